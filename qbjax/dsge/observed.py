"""The series of a data set, as a model sees them: moving sums of a few periods of its variables."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.devices import compiled
from qbjax.dsge.solution import Solution
from qbjax.errors import InputError, check_names, suggest
from qbjax.expressions.formula import steady_state_of
from qbjax.expressions.responses import NamedResponses
from qbjax.statespace.moments import autocovariances, simulate

if TYPE_CHECKING:
    from qbjax.dsge.model import Model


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
        lag, first, second = np.ogrid[: max_lag + 1, :memory, :memory]
        matrices = jnp.einsum("aiv,kabvw,bjw->kij", self.weights, both[lag - first + second], self.weights)
        return matrices, self.ok & stationary

    def simulate(self, key: PRNGKeyArray, periods: int) -> Float[Array, "period series"]:
        memory = len(self.weights) - 1
        path = simulate(self.policy, self.impact, self.first_state, key, periods + memory)
        series = sum(path[memory - k :][:periods] @ weights.T for k, weights in enumerate(self.weights))
        return jnp.where(self.ok, series, jnp.nan)


@dataclasses.dataclass(frozen=True)
class Observed:
    """The series of a VAR, as formulas in a model's responses and variables."""

    responses: NamedResponses
    formulas: NamedResponses

    @classmethod
    def of(cls, model: "Model", series: Sequence[str], observables: Mapping[str, str] | None) -> "Observed":
        given, known = {} if observables is None else observables, [*model.response_names, *model.variables]
        if not isinstance(given, Mapping):
            raise InputError(
                'observables must map the VAR\'s variables to formulas, such as {"growth": "100*diff(y)"}.'
            )
        if len(series) > len(model.shocks):
            raise InputError(
                f"The VAR has {len(series)} variables and the model only {len(model.shocks)} shocks, so in the model "
                "some of them would be exact functions of the others. Use a VAR with fewer variables, or match the "
                "model's own responses and bootstrap from the VAR."
            )
        check_names(given, series, "variable of the VAR", "observables")
        for name in series:
            if name not in given and name not in known:
                raise InputError(
                    f"The model has no variable or response {name!r}, which the VAR has. Give its formula, as in "
                    f'observables={{"{name}": "100*diff(y)"}}. {suggest(name, known)}'
                )
        equations = model._solver.equations
        constants = [*equations.parameters, *map(steady_state_of, equations.variables)]
        parsed = NamedResponses.parse({name: given.get(name, name) for name in series}, known, constants)
        used = tuple(dict.fromkeys(name for _, formula in parsed.formulas for name in formula.names if name in known))
        observed = cls(model._responses, dataclasses.replace(parsed, variables=used))
        observed._check_filters(constants)
        return observed

    def _impulses(self, spare: int) -> Float[np.ndarray, "horizon variable variable"]:
        """A blip in each variable, followed for as long as the formulas remember it, and for some periods to spare."""
        memory = max(self.formulas.memories(self.responses.memories({})).values())
        return np.eye(1 + memory + spare, 1)[..., None] * np.eye(len(self.responses.variables))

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
        values, mix = {name: noise(0.3, 0.7) for name in constants}, noise(0.1, 0.4, (impulses.shape[1], 1))
        with jax.core.eval_context():
            found = compiled(Observed._evaluate)(
                self, np.concatenate([impulses, impulses @ mix], 2), jax.tree.map(np.array, values)
            )
        for name, paths in zip(self.formulas.names, found.swapaxes(0, 1), strict=True):
            weights, mixed = paths[:, :-1], paths[:, -1:]
            if not np.abs(mixed - weights @ mix).max() <= 1e-9 * np.abs(weights).max():
                raise InputError(f"The formula of {name!r} is not linear in the model's variables. Linearise it.")
            if np.abs(weights[-1]).max() > 1e-9 * np.abs(weights).max():
                raise InputError(
                    f"The formula of {name!r} cumulates, so in the model it is not stationary and no VAR fits it. "
                    "Put its growth rate in the VAR, and use diff(...) here."
                )

    def process(self, solution: Solution) -> Process:
        policy, impact, first_state = solution._system()
        weights = self._evaluate(self._impulses(spare=0), solution._constants())
        return Process(policy, impact, weights, solution.ok, first_state)
