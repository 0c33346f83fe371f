"""The public `Solution`: a model's decision rules, with their impulse responses and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.dsge.solver import DecisionRules, ShockSize
from qbjax.results.display import Tabular
from qbjax.results.errors import InputError, check_count, check_names
from qbjax.results.status import Status
from qbjax.runtime.compilation import compiled
from qbjax.runtime.keys import as_key
from qbjax.runtime.parameters import replace_field
from qbjax.statespace.moments import simulate


class Solution(Tabular):
    """A model's first-order solution, as `Model.solve` returns it.

    It is `y(t) = transition @ y(t-1) + impact @ e(t)`, in deviations from `steady_state`. Arrays follow the model's
    order of variables and shocks. They are NaN unless `ok`, except that a steady state is kept if there is one.
    `transition` and `impact` also cover the model's auxiliary variables.

    Attributes
    ----------
    status : Status
        Whether the solution is unique and stable, and if not, why.
    ok : bool
        True if the solution is unique and stable.
    steady_state : array, [variable]
        The levels around which the model is linearised.
    transition : array, [variable, variable]
        The slopes on the lagged variables.
    impact : array, [variable, shock]
        The slopes on shocks of size one, under the model's information restrictions.
    shock_sd : array, [shock]
        The shocks' standard deviations.

    Examples
    --------
    >>> import qbjax as qb
    >>> def equations(next, current, previous, shocks, params):
    ...     return [current.y - params.rho * previous.y - shocks.e]
    >>> model = qb.Model(equations, variables=["y"], shocks=["e"], parameters={"rho": 0.5}, steady_state=0)
    >>> solution = model.solve()
    >>> solution.status.name
    'unique'
    >>> solution.irf(2)[:, 0, 0].round(3).tolist()
    [1.0, 0.5, 0.25]
    """

    _rules: DecisionRules

    @property
    def status(self) -> Status:
        """Whether the solution is unique and stable, and if not, why."""
        return self._rules.status

    @property
    def shock_sd(self) -> Float[Array, " shock"]:
        """The shocks' standard deviations."""
        return self._rules.shock_sd

    @property
    def ok(self) -> Array:
        """True if the solution is unique and stable."""
        return self.status.ok

    @property
    def steady_state(self) -> Float[Array, " variable"]:
        """The levels around which the model is linearised."""
        return self._rules.steady_state[..., : self._rules.solver.declared]

    @property
    def transition(self) -> Float[Array, "variable variable"]:
        """The slopes on the lagged variables."""
        structure = self._rules.solver.equations.structure
        states = np.eye(len(structure.order))[structure.order[structure.blocks.states]]
        return self._rules.in_declared_order(self._rules.policy @ states)

    @property
    def impact(self) -> Float[Array, "variable shock"]:
        """The slopes on shocks of size one, under the model's information restrictions."""
        return self._rules.in_declared_order(self._rules.impact)

    def irf(self, max_horizon: int, *, size: ShockSize = "sd") -> Float[Array, "horizon variable shock"]:
        """Compute the impulse responses.

        Parameters
        ----------
        max_horizon : int
            The last horizon. Horizon 0 is the impact.
        size : {"sd", "unit"}, default "sd"
            Whether the shocks are of one standard deviation or of size one. Correlated shocks of one standard
            deviation are made orthogonal in their declared order, as in Dynare.

        Returns
        -------
        array, [horizon, variable, shock]
            The responses at horizons 0 to `max_horizon`.
        """
        check_names([size], ("sd", "unit"), "shock size")
        return _irf(_without_message(self._rules), check_count(max_horizon, "max_horizon", 0), size)

    def simulate(self, key: PRNGKeyArray, periods: int) -> Float[Array, "period variable"]:
        """Simulate a sample under normal shocks.

        It starts from the stationary distribution. A model with a unit root starts at the steady state.

        Parameters
        ----------
        key : JAX key or int
            The source of the random numbers, such as `jax.random.key(0)`, or a seed.
        periods : int
            The length of the sample.

        Returns
        -------
        array, [period, variable]
            The sample, in deviations from the steady state.
        """
        return _simulate(_without_message(self._rules), as_key(key), check_count(periods, "periods"))

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the decision rules.

        Returns
        -------
        DataFrame
            A column for each variable, with its steady state, and its slopes on lags and shocks.
        """
        if jnp.ndim(self.ok):
            raise InputError("This holds many solutions. Solve for one set of parameters to get a table.")
        equations, declared = self._rules.solver.equations, self._rules.solver.declared
        states = np.sort(equations.structure.order[equations.structure.blocks.states])
        rows = np.column_stack([self._rules.steady_state, np.asarray(self.transition)[:, states], self.impact])[
            :declared
        ].T
        names = ["steady state", *(f"{equations.variables[k]}(-1)" for k in states), *equations.shocks]
        return pd.DataFrame(rows, names, list(equations.variables[:declared]))

    def _heading(self) -> str:
        return f"Decision rules: {self.status.name}"

    def _remarks(self) -> list[str]:
        return [] if self.ok else [self.status.message]

    def __repr__(self) -> str:
        solver = self._rules.solver
        return f"Solution({solver.declared} variables, {len(solver.shock_sd)} shocks, {self.status!r})"


def _without_message(rules: DecisionRules) -> DecisionRules:
    """A status's message is static, so each new one would compile a program."""
    return replace_field(rules, "status", Status(rules.status.code))


@compiled
def _irf(rules: DecisionRules, max_horizon: int, size: ShockSize) -> Array:
    if jnp.ndim(rules.ok):
        return jax.vmap(lambda one: _irf(one, max_horizon, size))(rules)
    return rules.in_declared_order(rules.paths(max_horizon, size))[:, : rules.solver.declared]


@compiled
def _simulate(rules: DecisionRules, key: PRNGKeyArray, periods: int) -> Array:
    if jnp.ndim(rules.ok):
        return jax.vmap(lambda one: _simulate(one, key, periods))(rules)
    return rules.in_declared_order(simulate(*rules.system(), key, periods).T)[: rules.solver.declared].T
