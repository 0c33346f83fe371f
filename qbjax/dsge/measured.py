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
from qbjax.results.status import Status
from qbjax.runtime.parameters import Params
from qbjax.statespace.source import Expanded, Source
from qbjax.statespace.system import Dynamics, System


class Measured(Source):
    """A series that reaches k periods back adds k states: what the past has already put into its next k values."""

    calibrated: CalibratedModel
    observed: Observed = eqx.field(static=True)
    kept: tuple[int, ...] = eqx.field(static=True)
    """The model's states that the series need."""

    def __init__(
        self, calibrated: CalibratedModel, series: Sequence[str], observables: Mapping[str, str] | None
    ) -> None:
        self.calibrated, self.observed = calibrated, Observed.in_levels(calibrated, series, observables)
        self.kept = needed_states(calibrated.solver.equations, self.observed.variables_used, calibrated.calibration)

    def _solve(self, params: Params, margin: bool = False) -> DecisionRules:
        return self.calibrated.solver.solve({name: params[name] for name in self.calibrated.calibration}, margin=margin)

    def _build(self, rules: DecisionRules, kept: Sequence[int], reported: Sequence[int] | None = None) -> Dynamics:
        """With `reported`, those variables and all shocks are added as states on which nothing depends."""
        policy, impact, first = rules.system()
        weights, constant = self.observed.around(rules)
        slots = [(k, lag) for k, memory in enumerate(self.observed.memories) for lag in range(1, memory + 1)]
        count, extra, shocks = len(policy), len(slots), impact.shape[1]
        current = [(k, 0) for k in range(len(constant))]
        carried = np.array([[float(slot == (k, lag + 1)) for slot in slots] for k, lag in slots + current])

        def rows(variables: Array, memory: Any, of_shocks: Any) -> Array:
            """From each variable's and each memory's response to something, those of the states and the series."""
            if weights is None:
                sums = variables[np.array(self.observed.variables_used)]
            else:
                sums = jnp.stack([weights[lag, k] for k, lag in slots + current]) @ variables + carried @ memory
            parts = [variables[first + np.array(kept)], sums[:extra]]
            if reported is not None:
                parts += [variables[np.array(reported)], jnp.broadcast_to(of_shocks, (shocks, variables.shape[1]))]
            return jnp.concatenate([*parts, sums[extra:]])

        lagged = jnp.pad(policy[:, np.array(kept)], ((0, 0), (0, extra)))
        lag = rows(lagged, np.eye(extra, len(kept) + extra, len(kept)), 0.0)
        root = rules.shock_sd[:, None] * (np.eye(shocks) if rules.shock_root is None else rules.shock_root)
        no_memory = np.zeros((extra, shocks))
        system = System(
            jnp.pad(lag, ((0, 0), (0, len(lag) - len(constant) - lag.shape[1]))),
            rows(impact, no_memory, root),
            constant,
        )
        return Dynamics(
            jax.tree.map(lambda x: jnp.where(rules.ok, x, 0.0), system),
            rules.status.code,
            rows(jnp.eye(count, count + extra), np.eye(extra, count + extra, count), 0.0),
            rows(jnp.zeros_like(impact), no_memory, root),
            1.0 if rules.margin is None else rules.margin,
        )

    def dynamics(self, params: Params, *, margin: bool = False) -> Dynamics:
        return self._build(self._solve(params, margin), self.kept)

    def expanded(self, params: Params) -> Expanded:
        rules, calibrated = self._solve(params), self.calibrated
        states = range(rules.policy.shape[1])
        dynamics = self._build(
            rules, states, np.argsort(calibrated.solver.equations.structure.order)[: len(calibrated.variables)].tolist()
        )
        if len(self.kept) < len(states):
            memory = sum(self.observed.memories)
            needed = np.r_[
                np.isin(states, self.kept),
                np.ones(memory),
                np.zeros(len(calibrated.variables) + len(calibrated.shocks)),
            ]
            dynamics = dynamics._replace(needed=needed)
        levels = rules.steady_state[: len(calibrated.variables)]
        return Expanded(dynamics, calibrated.variables, calibrated.shocks, levels)

    def check(self, names: Sequence[str], optional: Sequence[str]) -> str:
        check_names(names, [*self.calibrated.calibration, *optional], "parameter")
        self.calibrated.warn_of_constants(names)
        return ""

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
