"""Measurement equations: the observed series as moving sums of a few periods of a model's variables."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.dsge.blocks.process import moving_sums
from qbjax.dsge.blocks.rules import SequenceRules
from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.solver import DecisionRules
from qbjax.expressions.formula import Formula
from qbjax.expressions.responses import NamedResponses
from qbjax.results.errors import InputError, check_names, suggest
from qbjax.runtime.compilation import compiled
from qbjax.sequence.moving_average import MovingAverage
from qbjax.statespace.moments import autocovariances, simulate
from qbjax.statespace.responses import propagate

_LONGEST_MEMORY = 400
_UNKNOWN_MEMORY = (
    "and an observed series must reach back a known number of periods. Write it as a formula, with lag, diff, sum or "
    "mean, or make it a variable of the model."
)


class Process(eqx.Module):
    """`series(t) = sum of weights[k] @ y(t-k)`, where y follows a solved model."""

    policy: Float[Array, "variable state"]
    impact: Float[Array, "variable shock"]
    weights: Float[Array, "lag series variable"]
    ok: Any
    first_state: int = eqx.field(static=True)

    def autocovariances(self, max_lag: int) -> tuple[Float[Array, "lag series series"], Array]:
        """At lags 0 to `max_lag`, and whether they exist."""
        memory = len(self.weights)
        own, stationary = autocovariances(self.policy, self.impact, self.first_state, max_lag + memory - 1)
        both = jnp.concatenate([own, own[:0:-1].mT])
        # The variables' covariances with the series come first, so that no array grows with both windows and the lags.
        lags = np.arange(memory)
        mixed = jnp.einsum("kbvw,bjw->kvj", both[np.arange(1 - memory, max_lag + 1)[:, None] + lags], self.weights)
        matrices = jnp.einsum("aiv,kavj->kij", self.weights, mixed[np.arange(max_lag + 1)[:, None] + lags[::-1]])
        return matrices, self.ok & stationary

    def on_impact(self, shocks: Sequence[int]) -> Float[Array, "series shock"]:
        return self.weights[0] @ self.impact[:, np.array(shocks)]

    def responses(self, shocks: Sequence[int], max_horizon: int) -> Float[Array, "horizon series shock"]:
        """They are also the series' covariances with those shocks, whose variances are one."""
        if not shocks:
            return jnp.zeros((max_horizon + 1, self.weights.shape[1], 0))
        memory = len(self.weights)
        paths = propagate(self.policy, self.impact[:, np.array(shocks)], self.first_state, max_horizon)
        paths = jnp.pad(paths, ((memory, 0), (0, 0), (0, 0)))
        horizon, lag = np.ogrid[: max_horizon + 1, :memory]
        return jnp.einsum("kiv,hkvs->his", self.weights, paths[memory + horizon - lag])

    def simulate(self, key: PRNGKeyArray, periods: int) -> Float[Array, "period series"]:
        memory = len(self.weights) - 1
        path = simulate(self.policy, self.impact, self.first_state, key, periods + memory)
        series = sum(path[memory - k :][:periods] @ weights.T for k, weights in enumerate(self.weights))
        return jnp.where(self.ok, series, jnp.nan)


@dataclasses.dataclass(frozen=True)
class Observed:
    """The series of a VAR or a likelihood, as formulas in a model's responses and variables."""

    responses: NamedResponses
    formulas: NamedResponses

    @classmethod
    def in_deviations(
        cls, calibrated: CalibratedModel, series: Sequence[str], observables: Mapping[str, str] | None
    ) -> "Observed":
        """For a VAR, whose slopes depend only on deviations."""
        observed = cls.for_var(calibrated, series, observables)
        observed._check_filters(calibrated.constants)
        return observed

    @classmethod
    def for_var(
        cls, calibrated: CalibratedModel, series: Sequence[str], observables: Mapping[str, str] | None
    ) -> "Observed":
        """The formulas need not be linear, and nothing has checked that they forget."""
        if len(series) > len(calibrated.shocks):
            raise InputError(
                f"The VAR has {len(series)} variables and the model only {len(calibrated.shocks)} shocks, so in the "
                "model some of them would be exact functions of the others. Use a VAR with fewer variables, or match "
                "the model's own responses and bootstrap from the VAR."
            )
        return cls._parse(calibrated, series, observables, "the VAR")

    @classmethod
    def for_projections(
        cls, calibrated: CalibratedModel, series: Sequence[str], observables: Mapping[str, str] | None
    ) -> "Observed":
        """In deviations too. Local projections may have more series than the model has shocks."""
        observed = cls._parse(calibrated, series, observables, "the projections")
        observed._check_filters(calibrated.constants)
        return observed

    @classmethod
    def in_levels(
        cls, calibrated: CalibratedModel, series: Sequence[str], observables: Mapping[str, str] | None
    ) -> "Observed":
        """For a likelihood. A variable stands for its level, and a formula is linearised at the steady state."""
        observed = cls._parse(calibrated, series, observables, "the data")
        if not observed._is_plain:
            noise = np.random.default_rng(0).uniform
            levels = noise(0.8, 1.2, len(observed.responses.variables))
            values = {name: np.array(noise(0.3, 0.7)) for name in calibrated.constants}
            with jax.core.eval_context():
                observed.check_forgetting(compiled(Observed._linearise)(observed, levels, values, 1)[0])
        return observed

    @classmethod
    def _parse(cls, calibrated: CalibratedModel, series: Sequence[str], observables: Any, holder: str) -> "Observed":
        given, known = {} if observables is None else observables, [*calibrated.responses.names, *calibrated.variables]
        if not isinstance(given, Mapping):
            raise InputError(
                f'observables must map series of {holder} to formulas, such as {{"growth": "100*diff(y)"}}.'
            )
        check_names(given, series, f"variable of {holder}", "observables")
        for name in series:
            if name not in given and name not in known:
                raise InputError(
                    f"The model has no variable or response {name!r}, which is in {holder}. Give its formula, as in "
                    f'observables={{"{name}": "100*diff(y)"}}. {suggest(name, known)}'
                )
        if functions := [name for name, formula in given.items() if callable(formula)]:
            raise InputError(f"The observable {functions[0]!r} is a function, {_UNKNOWN_MEMORY}")
        parsed = NamedResponses.parse({name: given.get(name, name) for name in series}, known, calibrated.constants)
        used = tuple(dict.fromkeys(name for _, formula in parsed.formulas for name in formula.names if name in known))
        needed = dataclasses.replace(calibrated.responses.narrowed(used), variables=calibrated.responses.variables)
        if needed.functions:
            raise InputError(
                f"A series of {holder} uses the response {needed.functions[-1]!r}. That is a function, "
                f"{_UNKNOWN_MEMORY}"
            )
        observed = cls(needed, dataclasses.replace(parsed, variables=used))
        for name, memory in zip(series, observed.memories, strict=True):
            if memory > _LONGEST_MEMORY:
                raise InputError(
                    f"The formula of {name!r} reaches {memory:,} periods back, and each of them adds a state. Use at "
                    f"most {_LONGEST_MEMORY}."
                )
        return observed

    @property
    def memories(self) -> tuple[int, ...]:
        """How many periods each series reaches back."""
        return tuple(self.formulas.memories(self.responses.memories({})).values())

    @property
    def bare_names(self) -> tuple[str | None, ...]:
        """For each series, the name that is its whole formula, or None."""
        return tuple(
            formula.tree[1] if isinstance(formula, Formula) and formula.tree[0] == "name" else None
            for _, formula in self.formulas.formulas
        )

    @property
    def _is_plain(self) -> bool:
        """Whether each series is just a variable."""
        plain = set(self.responses.variables) - set(self.responses.names)
        return all(name in plain for name in self.bare_names)

    @property
    def variables_used(self) -> tuple[int, ...]:
        """In the solver's order. If each series is just a variable, they are those."""
        if self._is_plain:
            return tuple(self.responses.variables.index(formula.names[0]) for _, formula in self.formulas.formulas)
        names = set(self.formulas.variables)
        for name, formula in reversed(self.responses.formulas):
            names |= set(formula.names) if name in names else set()
        return tuple(k for k, name in enumerate(self.responses.variables) if name in names)

    def around(
        self, rules: DecisionRules
    ) -> tuple[Float[Array, "lag series variable"] | None, Float[Array, " series"]]:
        """The weights on deviations from the steady state, or None if `variables_used` says all, and the means."""
        levels = rules.steady_state[rules.solver.equations.structure.order]
        if self._is_plain:
            return None, levels[np.array(self.variables_used)]
        return self._linearise(levels, rules.constants(), 0)

    def _linearise(self, levels: Any, constants: Mapping[str, Any], spare: int) -> tuple[Array, Array]:
        # The blip comes once the windows lie within the path. Until then a lag of zero would put a NaN in the
        # derivatives of log(y(-1)), so the series are at rest before the path begins.
        impulses, before = self._impulses(spare), max(self.memories)
        impulses = np.pad(impulses, ((before, 0), (0, 0), (0, 0)))
        plain = [name not in self.responses.names for name in self.formulas.variables]
        places = [
            self.responses.variables.index(name) if own else 0
            for name, own in zip(self.formulas.variables, plain, strict=True)
        ]
        offsets = jnp.where(np.array(plain), levels[np.array(places)], 0.0)[:, None]

        def series(paths: Array) -> Array:
            inner = self.responses.evaluate(self.formulas.variables, paths, constants, at_rest=True) + offsets
            return self.formulas.evaluate(self.formulas.names, inner, constants, at_rest=True)

        at_rest, weights = jax.jvp(series, (jnp.zeros(impulses.shape),), (jnp.asarray(impulses),))
        return weights[before:], at_rest[-1, :, 0]

    def _impulses(self, spare: int) -> Float[np.ndarray, "horizon variable variable"]:
        """A blip in each variable, followed for as long as the formulas remember it, and for some periods to spare."""
        return np.eye(1 + max(self.memories) + spare, 1)[..., None] * np.eye(len(self.responses.variables))

    def _evaluate(self, paths: Any, constants: Mapping[str, Any]) -> Float[Array, "horizon series shock"]:
        """Less the series' values at rest, since a VAR's slopes do not depend on means."""
        inner = (
            self.responses.evaluate(self.formulas.variables, jnp.asarray(x), constants) for x in (paths, 0 * paths)
        )
        moved, at_rest = (self.formulas.evaluate(self.formulas.names, values, constants) for values in inner)
        return moved - at_rest

    def _check_filters(self, constants: Sequence[str]) -> None:
        """At arbitrary values of the constants, a formula must be linear and forget."""
        noise, impulses = np.random.default_rng(0).uniform, self._impulses(spare=1)
        # The last path moves in every period, since a blip would not reveal a product such as y*y(-1).
        values, mix = {name: noise(0.3, 0.7) for name in constants}, noise(0.1, 0.4, impulses.shape[:2])
        with jax.core.eval_context():
            found = compiled(Observed._evaluate)(
                self, np.concatenate([impulses, mix[..., None]], 2), jax.tree.map(np.array, values)
            )
        for name, paths in zip(self.formulas.names, found.swapaxes(0, 1), strict=True):
            weights, mixed = paths[:, :-1], paths[:, -1]
            if_linear = np.sum(list(map(np.convolve, weights.T, mix.T)), 0)[: len(mixed)]
            if not np.abs(mixed - if_linear).max() <= 1e-9 * np.abs(weights).max():
                raise InputError(f"The formula of {name!r} is not linear in the model's variables. Linearise it.")
        self.check_forgetting(found[..., :-1])

    def check_forgetting(self, weights: Float[Array, "lag series variable"]) -> None:
        for name, own in zip(self.formulas.names, np.abs(weights).swapaxes(0, 1), strict=True):
            if own[-1].max() > 1e-9 * own.max():
                raise InputError(
                    f"The formula of {name!r} cumulates, so in the model it is not stationary. Put its growth rate in "
                    "the data, and use diff(...) here."
                )

    def as_process(self, rules: DecisionRules) -> Process | MovingAverage:
        """The stochastic process that the series follow under these decision rules."""
        weights = self._evaluate(self._impulses(spare=0), rules.constants())
        if isinstance(rules, SequenceRules):
            return moving_sums(rules, sorted(set(self.variables_used)), weights)
        policy, impact, first_state = rules.system()
        return Process(policy, impact, weights, rules.ok, first_state)
