"""A model's first-order solution: the kernel that computes it, and the result."""

import dataclasses
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.dsge.equations import Equations
from qbjax.dsge.information import Restriction
from qbjax.dsge.steady_state import SteadyState
from qbjax.expressions.formula import steady_state_of
from qbjax.linalg.first_order import determinacy_margin, first_order, impact_matrix
from qbjax.results.display import Tabular
from qbjax.results.errors import InputError, check_count, check_names
from qbjax.results.status import Code, Status
from qbjax.runtime.compilation import as_key, compiled
from qbjax.runtime.parameters import Params, replace_field
from qbjax.statespace.moments import simulate
from qbjax.statespace.responses import propagate

ShockSize = Literal["sd", "unit"]


class Solution(Tabular):
    """`y(t) = transition @ y(t-1) + impact @ e(t)`, in deviations from `steady_state`.

    Arrays follow the model's order of variables and shocks. They are NaN unless `ok`, except that a
    steady state is kept if there is one. `transition` and `impact` also cover the model's auxiliary variables.
    """

    status: Status
    shock_sd: Float[Array, " shock"]
    _steady_state: Float[Array, " variable"]
    _policy: Float[Array, "variable state"]
    _impact: Float[Array, "variable shock"]
    _shock_root: Float[Array, "shock shock"] | None
    """The Cholesky factor of the shocks' correlations, if they have any."""
    _params: dict[str, Array]
    _solver: "Solver" = eqx.field(static=True)
    _margin: Any = None
    """How far it is from indeterminacy, if that was asked for."""

    @property
    def ok(self) -> Array:
        return self.status.ok

    @property
    def steady_state(self) -> Float[Array, " variable"]:
        return self._steady_state[..., : self._solver.declared]

    @property
    def transition(self) -> Float[Array, "variable variable"]:
        structure = self._solver.equations.structure
        states = np.eye(len(structure.order))[structure.order[structure.blocks.states]]
        return self._in_order(self._policy @ states)

    @property
    def impact(self) -> Float[Array, "variable shock"]:
        """Of shocks of size one, under the model's information restrictions."""
        return self._in_order(self._impact)

    def irf(self, max_horizon: int, *, size: ShockSize = "sd") -> Float[Array, "horizon variable shock"]:
        """Responses at horizons 0 to `max_horizon`, to shocks of one standard deviation or of size one.

        Correlated shocks of one standard deviation are made orthogonal in their declared order, as in Dynare.
        """
        check_names([size], ("sd", "unit"), "shock size")
        bare = replace_field(self, "status", Status(self.status.code))
        return _irf(bare, check_count(max_horizon, "max_horizon", 0), size)

    def simulate(self, key: PRNGKeyArray, periods: int) -> Float[Array, "period variable"]:
        """A sample under normal shocks, in deviations from the steady state.

        It starts from the stationary distribution. A model with a unit root starts at the steady state.
        """
        bare = replace_field(self, "status", Status(self.status.code))
        return _simulate(bare, as_key(key), check_count(periods, "periods"))

    def to_frame(self) -> pd.DataFrame:
        """The decision rules, with a column for each variable: its steady state, and its slopes on lags and shocks."""
        if jnp.ndim(self.ok):
            raise InputError("This holds many solutions. Solve for one set of parameters to get a table.")
        equations, declared = self._solver.equations, self._solver.declared
        states = np.sort(equations.structure.order[equations.structure.blocks.states])
        rows = np.column_stack([self._steady_state, np.asarray(self.transition)[:, states], self.impact])[:declared].T
        names = ["steady state", *(f"{equations.variables[k]}(-1)" for k in states), *equations.shocks]
        return pd.DataFrame(rows, names, list(equations.variables[:declared]))

    def _heading(self) -> str:
        return f"Decision rules: {self.status.name}"

    def _remarks(self) -> list[str]:
        return [] if self.ok else [self.status.message]

    def _system(self, size: ShockSize = "sd") -> tuple[Array, Array, int]:
        """The policy, the impact and the first state's row, in the solver's order."""
        impact = self._impact
        if size == "sd":
            impact = impact * self.shock_sd if self._shock_root is None else impact * self.shock_sd @ self._shock_root
        return self._policy, impact, self._solver.equations.structure.blocks.first_state

    def _constants(self) -> dict[str, Array]:
        """What a formula may use besides variables."""
        levels = zip(self._solver.equations.variables, jnp.unstack(self._steady_state), strict=True)
        return self._params | {steady_state_of(name): level for name, level in levels}

    def _paths(self, max_horizon: int, size: ShockSize) -> Array:
        """Responses in the solver's order. They stay finite on failure, so that derivatives do."""
        return propagate(*self._system(size), max_horizon)

    def _in_order(self, values: Array) -> Array:
        ordered = values[..., np.argsort(self._solver.equations.structure.order), :]
        ok = jnp.reshape(self.ok, jnp.shape(self.ok) + (1,) * (values.ndim - jnp.ndim(self.ok)))
        return jnp.where(ok, ordered, jnp.nan)

    def __repr__(self) -> str:
        return f"Solution({self._solver.declared} variables, {len(self._solver.shock_sd)} shocks, {self.status!r})"


@compiled
def _irf(solution: Solution, max_horizon: int, size: ShockSize) -> Array:
    if jnp.ndim(solution.ok):
        return jax.vmap(lambda one: _irf(one, max_horizon, size))(solution)
    return solution._in_order(solution._paths(max_horizon, size))[:, : solution._solver.declared]


@compiled
def _simulate(solution: Solution, key: PRNGKeyArray, periods: int) -> Array:
    if jnp.ndim(solution.ok):
        return jax.vmap(lambda one: _simulate(one, key, periods))(solution)
    return solution._in_order(simulate(*solution._system(), key, periods).T)[: solution._solver.declared].T


@dataclasses.dataclass(frozen=True)
class Solver:
    """All of a model but its parameters' values. It is hashable, and equal solvers share compiled code."""

    equations: Equations
    steady_state: SteadyState
    restrictions: tuple[Restriction, ...]
    shock_sd: tuple[float | str, ...]
    shock_correlations: tuple[tuple[int, int, float | str], ...]
    declared: int
    """How many variables are the user's. The auxiliary ones follow them."""

    def solve(self, params: Params, *, margin: bool = False) -> Solution:
        """The pure kernel. `params` is complete."""
        return _solve(self, dict(params), margin)


@jax.jit(static_argnums=(0, 2))
def _solve(solver: Solver, params: Params, margin: bool) -> Solution:
    blocks = solver.equations.structure.blocks
    steady_state, params = solver.steady_state(params)
    residuals, system = solver.equations.linearise(steady_state, params)
    at_rest = jnp.all(solver.steady_state.holds(*jax.lax.stop_gradient((steady_state, residuals, system))))
    policy, code = first_order(system, blocks)
    states = system.lag.shape[1]
    impact = policy[:, states:]
    if solver.restrictions:
        matrix = jnp.where(code == int(Code.UNIQUE), impact_matrix(system, blocks, policy), 1 + jnp.eye(len(policy)))
        for restriction in solver.restrictions:
            restricted = restriction.impact(matrix, system.shock)
            impact = jnp.where(np.arange(impact.shape[1]) == restriction.shock, restricted[:, None], impact)
        code = jnp.where((code == int(Code.UNIQUE)) & ~jnp.all(jnp.isfinite(impact)), int(Code.INDETERMINATE), code)

    def value(given: float | str) -> Array:
        return params[given] if isinstance(given, str) else jnp.asarray(given, float)

    root, shocks = None, np.eye(len(solver.shock_sd))
    if solver.shock_correlations:
        upper = sum(value(given) * np.outer(shocks[i], shocks[j]) for i, j, given in solver.shock_correlations)
        root = jnp.linalg.cholesky(shocks * (1 + 1e-14) + upper + jnp.transpose(upper))
        code = jnp.where(jnp.all(jnp.isfinite(root)), code, int(Code.UNDEFINED))
    return Solution(
        Status(jnp.where(at_rest, code, int(Code.NO_STEADY_STATE))),
        jnp.stack([value(sd) for sd in solver.shock_sd]),
        jnp.where(at_rest, steady_state, jnp.nan),
        policy[:, :states],
        impact,
        root,
        dict(params),
        solver,
        determinacy_margin(system, blocks, policy, code == int(Code.UNIQUE)) if margin else None,
    )
