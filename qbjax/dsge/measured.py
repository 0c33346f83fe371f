"""A model with its observed series, as the state space of a likelihood."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.dsge.observed import Observed
from qbjax.dsge.relevance import needed_states
from qbjax.dsge.solution import Solution
from qbjax.results.errors import check_names
from qbjax.results.status import Status
from qbjax.runtime.parameters import Params
from qbjax.statespace.source import Expanded, Source
from qbjax.statespace.system import Dynamics, System

if TYPE_CHECKING:
    from qbjax.dsge.model import Model


class Measured(Source):
    """A series that reaches k periods back adds k states: what the past has already put into its next k values."""

    model: "Model"
    observed: Observed = eqx.field(static=True)
    kept: tuple[int, ...] = eqx.field(static=True)
    """The model's states that the series need."""

    def __init__(self, model: "Model", series: Sequence[str], observables: Mapping[str, str] | None) -> None:
        self.model, self.observed = model, Observed.in_levels(model, series, observables)
        self.kept = needed_states(model._solver.equations, self.observed.variables_used, model._calibration)

    def _solve(self, params: Params, margin: bool = False) -> Solution:
        return self.model._solver.solve({name: params[name] for name in self.model._calibration}, margin=margin)

    def _build(self, solution: Solution, kept: Sequence[int], reported: Sequence[int] | None = None) -> Dynamics:
        """With `reported`, those variables and all shocks are added as states on which nothing depends."""
        policy, impact, first = solution._system()
        weights, constant = self.observed.around(solution)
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
        root = solution.shock_sd[:, None] * (np.eye(shocks) if solution._shock_root is None else solution._shock_root)
        no_memory = np.zeros((extra, shocks))
        system = System(
            jnp.pad(lag, ((0, 0), (0, len(lag) - len(constant) - lag.shape[1]))),
            rows(impact, no_memory, root),
            constant,
        )
        return Dynamics(
            jax.tree.map(lambda x: jnp.where(solution.ok, x, 0.0), system),
            solution.status.code,
            rows(jnp.eye(count, count + extra), np.eye(extra, count + extra, count), 0.0),
            rows(jnp.zeros_like(impact), no_memory, root),
            1.0 if solution._margin is None else solution._margin,
        )

    def dynamics(self, params: Params, *, margin: bool = False) -> Dynamics:
        return self._build(self._solve(params, margin), self.kept)

    def expanded(self, params: Params) -> Expanded:
        solution, model = self._solve(params), self.model
        states = range(solution._policy.shape[1])
        dynamics = self._build(
            solution, states, np.argsort(model._solver.equations.structure.order)[: len(model.variables)].tolist()
        )
        if len(self.kept) < len(states):
            memory = sum(self.observed.memories)
            needed = np.r_[
                np.isin(states, self.kept), np.ones(memory), np.zeros(len(model.variables) + len(model.shocks))
            ]
            dynamics = dynamics._replace(needed=needed)
        return Expanded(dynamics, model.variables, model.shocks, solution.steady_state)

    def check(self, names: Sequence[str], optional: Sequence[str]) -> str:
        check_names(names, [*self.model._calibration, *optional], "parameter")
        self.model._warn_of_constants(names)
        return ""

    def shock_sizes(self, names: Sequence[str]) -> Sequence[float | str]:
        solver = self.model._solver
        return [1.0 if size in solver.steady_state.sets else size for size in solver.shock_sd]

    def status(self, params: Params) -> Status:
        calibration = self.model._calibration
        return self.model.solve(
            {k: v for k, v in params.items() if k in calibration and v is not calibration[k]}
        ).status

    @property
    def defaults(self) -> Mapping[str, Any]:
        return self.model._calibration

    @property
    def rule(self) -> Any:
        rule = self.model._solver.steady_state
        return rule if rule.sets else None
