"""The public `Solution`: a model's decision rules, with their responses, moments, forecasts and simulation."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbjax.dsge.analysis.filters import chosen_filter
from qbjax.dsge.analysis.forecasts import forecast, starting_point
from qbjax.dsge.analysis.impulse_responses import ImpulseResponses, impulse_responses
from qbjax.dsge.analysis.linear_solution import LinearSolution
from qbjax.dsge.analysis.moments import Moments, theoretical_moments
from qbjax.dsge.analysis.variance_decomposition import VarianceDecomposition, variance_decomposition
from qbjax.dsge.solver import DecisionRules, ShockSize
from qbjax.results.bands import Bands
from qbjax.results.display import Tabular
from qbjax.results.errors import check_count, check_names
from qbjax.results.levels import as_level
from qbjax.results.status import Status
from qbjax.results.wording import Paper
from qbjax.runtime.array_labels import labelled
from qbjax.runtime.compilation import compiled
from qbjax.runtime.keys import as_key
from qbjax.runtime.memory import check_memory
from qbjax.runtime.parameters import replace_field
from qbjax.statespace.moments import simulate


class Solution(Tabular):
    """A model's first-order solution, as `Model.solve` returns it.

    It is `y(t) = transition @ y(t-1) + impact @ e(t)`, in deviations from `steady_state`. Arrays follow the model's
    order of variables and shocks. They are NaN unless `ok`, except that a steady state is kept if there is one.
    `transition` and `impact` also cover the model's auxiliary variables.

    `responses`, `moments`, `variance_decomposition` and `forecast` give labelled tables. They are computed in NumPy,
    so they need no compiling, and do not work under `jit`, `vmap` or `grad`. `qb.bands` gives their posterior bands.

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
        numbers = (check_count(max_horizon, "max_horizon", 0) + 1) * self._declared_size * self.shock_sd.shape[-1]
        check_memory(numbers, f"Responses up to horizon {max_horizon:,}", "Lower max_horizon.", on_device=True)
        paths = _irf(_without_message(self._rules), int(max_horizon), size)
        equations, declared = self._rules.solver.equations, self._rules.solver.declared
        axes = {
            "horizon": range(max_horizon + 1),
            "variable": equations.variables[:declared],
            "shock": equations.shocks,
        }
        return labelled(paths, axes)

    def responses(
        self,
        max_horizon: int,
        *,
        size: ShockSize = "sd",
        variables: str | Sequence[str] | None = None,
        shocks: str | Sequence[str] | None = None,
    ) -> ImpulseResponses:
        """Tabulate the impulse responses. This does not trace, as `irf` does.

        Parameters
        ----------
        max_horizon : int
            The last horizon. Horizon 0 is the impact.
        size : {"sd", "unit"}, default "sd"
            Whether the shocks are of one standard deviation or of size one, as for `irf`.
        variables, shocks : str or sequence of str, optional
            Those to report. The default is all.

        Returns
        -------
        ImpulseResponses
            The responses at horizons 0 to `max_horizon`, for printing and for `qb.plot.responses`.
        """
        check_names([size], ("sd", "unit"), "shock size")
        check_count(max_horizon, "max_horizon", 0)
        return impulse_responses(linear_solution_of(self), max_horizon, size=size, variables=variables, shocks=shocks)

    def moments(
        self,
        *,
        lags: int = 5,
        hp_filter: float | None = None,
        band_pass: tuple[float, float] | None = None,
        variables: str | Sequence[str] | None = None,
    ) -> Moments:
        """Compute the theoretical means, variances and correlations. This does not trace.

        Parameters
        ----------
        lags : int, default 5
            The number of autocorrelations.
        hp_filter : float, optional
            The smoothing parameter of a Hodrick-Prescott filter, such as 1600. The second moments are then the cycle's.
        band_pass : pair of float, optional
            The shortest and the longest cycle that an ideal band-pass filter keeps, in periods, such as `(6, 32)`.
        variables : str or sequence of str, optional
            Those to report. The default is all.

        Returns
        -------
        Moments
            The moments. Without a filter, those of a variable with a unit root are NaN.
        """
        cycle, lags = chosen_filter(hp_filter, band_pass), check_count(lags, "lags", 0)
        return theoretical_moments(linear_solution_of(self), lags=lags, cycle=cycle, variables=variables)

    def variance_decomposition(
        self,
        *,
        periods: int | Sequence[int] | None = None,
        hp_filter: float | None = None,
        band_pass: tuple[float, float] | None = None,
        variables: str | Sequence[str] | None = None,
    ) -> VarianceDecomposition:
        """Split each variable's variance among the shocks. This does not trace.

        Correlated shocks are made orthogonal in their declared order.

        Parameters
        ----------
        periods : int or sequence of int, optional
            Split the variance of forecast errors so many periods ahead, where 1 is the impact. This is Dynare's
            conditional variance decomposition. The default is the unconditional variance.
        hp_filter, band_pass : optional
            A filter for the unconditional variance, as for `moments`.
        variables : str or sequence of str, optional
            Those to report. The default is all.

        Returns
        -------
        VarianceDecomposition
            The shares, in percent.
        """
        cycle = chosen_filter(hp_filter, band_pass)
        return variance_decomposition(linear_solution_of(self), periods=periods, cycle=cycle, variables=variables)

    def forecast(
        self,
        periods: int,
        *,
        start: Mapping[str, float] | None = None,
        given: Mapping[str, ArrayLike | Sequence[float]] | None = None,
        controlled: str | Sequence[str] | None = None,
        level: float = 0.9,
        variables: str | Sequence[str] | None = None,
    ) -> Bands:
        """Forecast from a known state, with exact normal bands for the future shocks. This does not trace.

        To forecast from the end of a sample, whose state is uncertain, use `Likelihood.forecast`.

        Parameters
        ----------
        periods : int
            How many periods to forecast.
        start : dict of str to float, optional
            The variables' levels in the period before the first. One that is left out is at its steady state.
        given : dict, optional
            Levels that some variables must take, from the first period on. NaN leaves a period free.
        controlled : str or sequence of str, optional
            For each variable in `given`, in that order, the shock that keeps it on its path. Agents do not foresee
            these shocks. As in Dynare, each is zero in the periods in which its variable is free.
        level : float, default 0.9
            The probability within the bands.
        variables : str or sequence of str, optional
            Those to report. The default is all.

        Returns
        -------
        Bands
            The variables in levels and then the controlled shocks, with a row for each period from 1.
        """
        solution = linear_solution_of(self)
        return forecast(
            solution,
            check_count(periods, "periods"),
            start=starting_point(solution, start),
            given=given,
            controlled=controlled,
            level=as_level(level),
            variables=variables,
        )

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
        numbers = check_count(periods, "periods") * (self._declared_size + self.shock_sd.shape[-1])
        check_memory(numbers, f"Simulating {periods:,} periods", "Lower periods.", on_device=True)
        return _simulate(_without_message(self._rules), as_key(key), int(periods))

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the decision rules.

        Returns
        -------
        DataFrame
            A column for each variable, with its steady state, and its slopes on lags and shocks.
        """
        return decision_rules_table(linear_solution_of(self))

    @property
    def _declared_size(self) -> int:
        """The variables, times the solutions if this is a batch of them."""
        return int(np.size(self.status.code)) * self._rules.solver.declared

    def _paper(self, level: float | None) -> Paper:
        return Paper("Decision rules", of_variables=True)

    def _heading(self) -> str:
        return f"Decision rules: {self.status.name}"

    def _remarks(self) -> list[str]:
        return [] if self.ok else [self.status.message]

    def __repr__(self) -> str:
        solver = self._rules.solver
        return f"Solution({solver.declared} variables, {len(solver.shock_sd)} shocks, {self.status!r})"


def linear_solution_of(solution: Solution) -> LinearSolution:
    return LinearSolution.of(solution._rules)


def decision_rules_table(solution: LinearSolution) -> pd.DataFrame:
    declared = solution.declared
    rows = np.column_stack([solution.steady_state, solution.policy, solution.impact])[:declared].T
    names = ["steady state", *(f"{solution.variables[k]}(-1)" for k in solution.states), *solution.shocks]
    return pd.DataFrame(rows, names, list(solution.variables[:declared]))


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
