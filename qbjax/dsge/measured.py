"""The state-space form of a model and its observed series, for the likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.observed import Observed
from qbjax.dsge.relevance import needed_states
from qbjax.dsge.solver import DecisionRules
from qbjax.dsge.steady_state import SteadyState
from qbjax.results.errors import check_names
from qbjax.results.status import Code, Status
from qbjax.runtime.parameters import Params, replace_field
from qbjax.statespace.source import Expanded, Formula, Setup, Source
from qbjax.statespace.system import Dynamics, System


class Measured(Source):
    """A series that reaches k periods back adds k states: what the past has already put into its next k values."""

    calibrated: CalibratedModel
    observed: Observed = eqx.field(static=True)
    kept: tuple[int, ...] = eqx.field(static=True)
    """The model's states that the series need."""
    in_logs: bool = eqx.field(static=True, default=False)
    """Whether the series are logs, and the start is stated for the logs of the variables."""
    trends: tuple[tuple[int, Formula], ...] = eqx.field(static=True, default=())
    initial_state: tuple[tuple[int, Formula], ...] = eqx.field(static=True, default=())
    """By position among the series, and among the model's states."""
    shock_scales: Any = None
    shock_values: Any = None
    """`[period, shock]`. A standard deviation is the scale times the value. A value of NaN means the usual one."""

    def __init__(
        self, calibrated: CalibratedModel, series: Sequence[str], observables: Mapping[str, str] | None
    ) -> None:
        self.calibrated, self.observed = calibrated, Observed.in_levels(calibrated, series, observables)
        self.kept = needed_states(calibrated.solver.equations, self.observed.variables_used, calibrated.calibration)

    def following(self, setup: Setup, periods: int) -> "Measured":
        equations, series = self.calibrated.solver.equations, self.observed.formulas.names
        states = [equations.variables[k] for k in equations.structure.order[equations.structure.blocks.states]]
        changes: dict[str, Any] = {
            "in_logs": setup.in_logs,
            "trends": tuple((k, setup.trends[name]) for k, name in enumerate(series) if name in setup.trends),
            "initial_state": tuple((states.index(name), level) for name, level in setup.initial_state.items()),
        }
        if setup.initial == "diffuse":  # its normalisation involves every state
            changes["kept"] = tuple(range(len(states)))
        if setup.shock_scales or setup.shock_values:
            for field, usual in (("shock_scales", 1.0), ("shock_values", np.nan)):
                changes[field] = np.full((periods, len(equations.shocks)), usual)
                for (shock, period), size in getattr(setup, field).items():
                    if 0 <= period - setup.first_obs < periods:
                        changes[field][period - setup.first_obs, equations.shocks.index(shock)] = abs(size)
        source = self
        for field, value in changes.items():
            source = replace_field(source, field, value)
        return source

    @property
    def is_stationary(self) -> bool:
        return not self.trends and not self.initial_state and self.shock_scales is None

    def _solve(self, params: Params, margin: bool = False) -> DecisionRules:
        return self.calibrated.rules({name: params[name] for name in self.calibrated.calibration}, margin=margin)

    def _units(self, rules: DecisionRules) -> Any:
        """The change in each variable that counts as one, in the solver's order. A lagged shock has no log."""
        levels = rules.steady_state[rules.solver.equations.structure.order]
        return jnp.where(levels > 0, levels, 1.0) if self.in_logs else np.ones(len(levels))

    def _build(self, rules: DecisionRules, kept: Sequence[int], reported: Any = None) -> tuple[Dynamics, Array]:
        """And the impact of unit shocks. With `reported`, those variables and all shocks are the first series."""
        policy, impact, first = rules.system("unit")
        weights, constant = self.observed.around(rules)
        slots = [(k, lag) for k, memory in enumerate(self.observed.memories) for lag in range(1, memory + 1)]
        count, extra, shocks, states = len(policy), len(slots), impact.shape[1], first + np.array(kept)
        current = [(k, 0) for k in range(len(constant))]
        carried = np.array([[float(slot == (k, lag + 1)) for slot in slots] for k, lag in slots + current])

        def rows(variables: Array, memory: Any, of_shocks: Any) -> Array:
            """From each variable's and each memory's response to something, those of the states and the series."""
            if weights is None:
                sums = variables[np.array(self.observed.variables_used)]
            else:
                sums = jnp.stack([weights[lag, k] for k, lag in slots + current]) @ variables + carried @ memory
            parts = [variables[states], sums[:extra]]
            if reported is not None:
                parts += [variables[reported], jnp.broadcast_to(of_shocks, (shocks, variables.shape[1]))]
            return jnp.concatenate([*parts, sums[extra:]])

        lagged = jnp.pad(policy[:, np.array(kept)], ((0, 0), (0, extra)))
        lag = rows(lagged, np.eye(extra, len(kept) + extra, len(kept)), 0.0)
        correlation_root = np.eye(shocks) if rules.shock_root is None else rules.shock_root
        root, no_memory = rules.shock_sd[:, None] * correlation_root, np.zeros((extra, shocks))
        per_unit, noises, units = rows(impact, no_memory, np.eye(shocks)), None, self._units(rules)
        if self.shock_scales is not None:
            sizes = self.shock_scales * jnp.where(jnp.isnan(self.shock_values), rules.shock_sd, self.shock_values)
            noises = per_unit * sizes[:, None] @ correlation_root
        if reported is not None:
            constant = jnp.concatenate([rules.steady_state[: len(reported)], np.zeros(shocks), constant])
        # A product of small matrices is slow in XLA, and most models have no correlated shocks.
        noise = per_unit * rules.shock_sd if rules.shock_root is None else per_unit @ root
        before, slopes = self._state_before(rules, kept, extra), self._slopes(rules)
        finite = jnp.isfinite(sum(part.sum() for part in (before, slopes) if part is not None))
        system, before, slopes, noises = jax.tree.map(
            lambda x: jnp.where(rules.ok & finite, x, 0.0),
            (System(lag, noise, constant), before, slopes, noises),
        )
        dynamics = Dynamics(
            system,
            jnp.where(finite | ~rules.ok, rules.status.code, int(Code.UNDEFINED)),
            rows(jnp.eye(count, count + extra) * units[:, None], np.eye(extra, count + extra, count), 0.0),
            rows(jnp.zeros_like(impact), no_memory, root),
            1.0 if rules.margin is None else rules.margin,
            units=jnp.concatenate([units[states], np.ones(extra)]),
            before=before,
            slopes=slopes,
            noises=noises,
        )
        return dynamics, per_unit

    def _state_before(self, rules: DecisionRules, kept: Sequence[int], extra: int) -> Array | None:
        if not self.initial_state:
            return None
        structure = rules.solver.equations.structure
        at_rest, gaps = rules.steady_state[structure.order[structure.blocks.states]], {}
        for k, formula in self.initial_state:
            level = formula(rules.params)
            gaps[k] = at_rest[k] * jnp.log(level / at_rest[k]) if self.in_logs else level - at_rest[k]
        return jnp.array([*(gaps.get(k, 0.0) for k in kept), *[0.0] * extra])

    def _slopes(self, rules: DecisionRules) -> Array | None:
        slopes = {k: formula(rules.params) for k, formula in self.trends}
        return jnp.array([slopes.get(k, 0.0) for k in range(len(self.observed.memories))], float) if slopes else None

    def dynamics(self, params: Params, *, margin: bool = False) -> Dynamics:
        return self._build(self._solve(params, margin), self.kept)[0]

    def expanded(self, params: Params) -> Expanded:
        rules, calibrated = self._solve(params), self.calibrated
        states, variables = range(rules.policy.shape[1]), calibrated.variables
        reported = np.argsort(calibrated.solver.equations.structure.order)[: len(variables)]
        dynamics, impact = self._build(rules, states, reported)
        if len(self.kept) < len(states):
            dynamics = dynamics._replace(needed=np.r_[np.isin(states, self.kept), np.ones(sum(self.observed.memories))])
        own = set(variables) - set(calibrated.responses.names)
        twins = [
            [name == variable and name in own and (self.in_logs or bare == name) for variable in variables]
            for name, bare in zip(self.observed.formulas.names, self.observed.bare_names, strict=True)
        ]
        return Expanded(dynamics, variables, calibrated.shocks, impact, np.array(twins) * self._units(rules)[reported])

    def pinned(self, names: Sequence[str], optional: Sequence[str]) -> Source:
        check_names(names, [*self.calibrated.calibration, *optional], "parameter")
        self.calibrated.warn_of_constants(names)
        return self

    def review(self, params: Params) -> None:
        self.calibrated.review_steady_state({k: x for k, x in params.items() if k in self.calibrated.calibration})

    def shock_sizes(self, names: Sequence[str]) -> Sequence[float | str]:
        solver = self.calibrated.solver
        return [1.0 if size in solver.steady_state.sets else size for size in solver.shock_sd]

    def status(self, params: Params) -> Status:
        calibration = self.calibrated.calibration
        return self.calibrated.solve(
            {k: v for k, v in params.items() if k in calibration and v is not calibration[k]}
        ).status

    @property
    def defaults(self) -> Mapping[str, Any]:
        return self.calibrated.calibration

    @property
    def rule(self) -> SteadyState | None:
        return self.calibrated.steady_state_rule
