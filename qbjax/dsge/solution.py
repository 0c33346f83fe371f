"""The public `Solution`: a model's decision rules, with their responses, moments, forecasts and simulation."""

from collections.abc import Mapping, Sequence

import equinox as eqx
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
from qbjax.dsge.higher import tables
from qbjax.dsge.higher.impulses import Disturbance, Kind, Place, Size, StartingPoint
from qbjax.dsge.named_paths import responses_table, warn_of_start
from qbjax.dsge.news_array import news_array
from qbjax.dsge.solver import DecisionRules, without_message
from qbjax.expressions.responses import NamedResponses
from qbjax.results.bands import Bands
from qbjax.results.display import Tabular
from qbjax.results.errors import InputError, check_count, warn
from qbjax.results.levels import as_level
from qbjax.results.status import Status
from qbjax.results.wording import Paper
from qbjax.runtime.array_labels import labelled
from qbjax.runtime.compilation import compiled
from qbjax.runtime.keys import as_key
from qbjax.runtime.memory import check_memory
from qbjax.runtime.parameters import check_flags
from qbjax.runtime.tracing import is_traced
from qbjax.statespace.moments import simulate


class Solution(Tabular):
    """A model's solution, as `Model.solve` returns it.

    At first order it is `y(t) = transition @ y(t-1) + impact @ e(t)`, in deviations from `steady_state`. Higher orders
    add the further `derivatives`, and their paths, responses and moments are those of the pruned state space.

    Arrays follow the model's order of variables and shocks. They are NaN unless `ok`, except that a steady state is
    kept if there is one. `transition` and `impact` also cover the model's auxiliary variables.

    `responses`, `moments`, `variance_decomposition` and `forecast` give labelled tables. They do not work under `jit`,
    `vmap` or `grad`. `qb.bands` gives their posterior bands.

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
    order : int
        The order of the approximation.
    states : tuple of str
        The variables whose lags enter the decision rules.
    derivatives : dict of str to array
        Those of the decision rules, by Dynare's names without "gh": "x", "u", "xx", "xu", "uu", "ss", and so on to
        "uss". The first axis is the variable, and each "x" or "u" adds one of `states` or shocks.
    stochastic_steady_state, ergodic_mean : array, [variable]
        The levels at which the economy rests if shocks are expected and none come, and its mean levels under random
        shocks. At first order both are the steady state. A variable with a unit root has NaN.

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
    _named: NamedResponses = eqx.field(static=True)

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

    @property
    def order(self) -> int:
        """The order of the approximation."""
        return self._rules.order

    @property
    def states(self) -> tuple[str, ...]:
        """The variables whose lags enter the decision rules."""
        return self._rules.states

    @property
    def derivatives(self) -> dict[str, Array]:
        """Those of the decision rules, by Dynare's names without "gh"."""
        return dict(tables.evaluate(tables.derivatives, self._rules, self.states))

    @property
    def stochastic_steady_state(self) -> Float[Array, " variable"]:
        """The levels at which the economy rests if shocks are expected and none come."""
        return tables.evaluate(tables.resting_levels, self._rules, False)

    @property
    def ergodic_mean(self) -> Float[Array, " variable"]:
        """The mean levels under random shocks."""
        return tables.evaluate(tables.resting_levels, self._rules, True)

    def path(self, shocks: ArrayLike, *, start: Place = None, pruning: bool = True) -> Float[Array, "period variable"]:
        """Compute the path that given shocks lead to. Agents do not foresee them.

        Parameters
        ----------
        shocks : array, [period, shock]
            The shocks in their own units, which are not standard deviations. A DataFrame names its columns, and may
            leave out shocks that are zero.
        start : {"steady state", "stochastic steady state", "ergodic mean"} or dict of str to float, optional
            The period before the first. A dict gives the variables' levels, and one that it leaves out is at its
            steady state. The default is the steady state.
        pruning : bool, default True
            If false, the whole polynomial is applied in each period. Such a path may explode.

        Returns
        -------
        array, [period, variable]
            The deviations from the steady state.
        """
        check_flags(pruning=pruning)
        given = tables.as_shocks(shocks, self._rules.solver.equations.shocks)
        check_memory(len(given) * self._declared_size, f"{len(given):,} periods", "Give fewer.", on_device=True)
        point = StartingPoint.parse(start, self._rules.solver.variables_at(self.order), "steady state")
        point.warn_unless_any_of(self.states)
        path = tables.evaluate(tables.path, self._rules, given, point, pruning, long=len(given) > tables.BURN_IN)
        if not pruning and not is_traced(path) and np.all(self.ok) and not np.isfinite(path).all():
            warn("The path explodes, so its later periods are not finite. Leave pruning on, or give smaller shocks.")
        return path

    def irf(
        self, max_horizon: int, *, size: Size = "sd", kind: Kind = "deterministic", start: Place = None
    ) -> Float[Array, "horizon variable shock"]:
        """Compute the impulse responses.

        Parameters
        ----------
        max_horizon : int
            The last horizon. Horizon 0 is the impact.
        size : {"sd", "unit"}, float or dict of str to float, default "sd"
            Whether the shocks are of one standard deviation or of size one. A number of either sign counts standard
            deviations, and a dict gives that by shock. Correlated shocks that are sized by their standard deviation
            are made orthogonal in their declared order, as in Dynare.
        kind : {"deterministic", "generalised", "average"}, default "deterministic"
            Above first order, which paths are compared. The first kind has no other shocks, though agents expect them.
            A generalised response is the change in the expected path on learning the shock. An average one adds the
            shock to random ones in a random state, as Dynare's simulated responses do.
        start : {"stochastic steady state", "ergodic mean", "steady state"} or dict of str to float, optional
            Above first order, the state in which the shock hits. A dict gives the variables' levels in the period
            before, and one that it leaves out is at its steady state. The default is the stochastic steady state, or
            the ergodic mean for a generalised response.

        Returns
        -------
        array, [horizon, variable, shock]
            The responses at horizons 0 to `max_horizon`.
        """
        impulse = self._rules.solver.impulse(size, kind, start, self.order)
        numbers = (check_count(max_horizon, "max_horizon", 0) + 1) * self._declared_size * self.shock_sd.shape[-1]
        check_memory(numbers, f"Responses up to horizon {max_horizon:,}", "Lower max_horizon.", on_device=True)
        if self.order == 1:
            paths = _irf(without_message(self._rules), int(max_horizon), impulse)
        else:
            warn_of_start(self._rules, impulse, self.order)
            paths = tables.evaluate(tables.responses, self._rules, impulse, int(max_horizon) + 1)
        equations, declared = self._rules.solver.equations, self._rules.solver.declared
        axes = {
            "horizon": range(max_horizon + 1),
            "variable": equations.variables[:declared],
            "shock": equations.shocks,
        }
        return labelled(paths, axes)

    def news(self, shock: str, count: int, max_horizon: int) -> Float[Array, "horizon variable period"]:
        """Compute the responses to news: the announcement at horizon 0 that a shock will be of size one in some period.

        The solution must be of first order. Under an information restriction on the shock, only the variables that see
        it move at horizon 0, and the others learn all the news at horizon 1.

        Parameters
        ----------
        shock : str
            The shock's name.
        count : int
            The number of periods in which it may come. They run from 0, which is the usual surprise, to `count - 1`.
        max_horizon : int
            The last horizon.

        Returns
        -------
        array, [horizon, variable, period]
            The responses at horizons 0 to `max_horizon`. Multiply by a path of the shock, with `@`, for the response
            to the announcement of that path.

        Examples
        --------
        >>> import qbjax as qb
        >>> def equations(next, current, previous, shocks, params):
        ...     return [current.y - params.beta * next.y - shocks.e]
        >>> model = qb.Model(equations, variables=["y"], shocks=["e"], parameters={"beta": 0.5}, steady_state=0)
        >>> model.solve().news("e", 3, 3)[:, 0, 2].round(3).tolist()
        [0.25, 0.5, 1.0, 0.0]
        """
        return news_array(self._rules, shock, count, max_horizon)

    def responses(
        self,
        max_horizon: int,
        *,
        size: Size = "sd",
        kind: Kind = "deterministic",
        start: Place = None,
        variables: str | Sequence[str] | None = None,
        shocks: str | Sequence[str] | None = None,
    ) -> ImpulseResponses:
        """Tabulate the impulse responses. This does not trace, as `irf` does.

        Parameters
        ----------
        max_horizon : int
            The last horizon. Horizon 0 is the impact.
        size, kind, start : optional
            The shocks' size and, above first order, the kind of response and its starting state, as for `irf`.
        variables, shocks : str or sequence of str, optional
            Those to report. The default is all. A variable may also be one of the model's named responses.

        Returns
        -------
        ImpulseResponses
            The responses at horizons 0 to `max_horizon`, for printing and for `qb.plot.responses`.
        """
        impulse, last = (
            self._rules.solver.impulse(size, kind, start, self.order),
            check_count(max_horizon, "max_horizon", 0),
        )
        if variables is not None and not isinstance(variables, str):
            variables = list(variables)
        asked = [variables] if isinstance(variables, str) else variables or []
        if self.order > 1 or impulse.multiples is not None or any(name not in self._named.variables for name in asked):
            return responses_table(self._rules, self._named, impulse, last, variables, shocks)
        return impulse_responses(linear_solution_of(self), last, size=impulse.units, variables=variables, shocks=shocks)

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
            Filters need a first-order solution.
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
        if cycle is not None:
            self._need_first_order("Filtered moments are", "Filter a long sample from simulate, or solve")
        if self.order > 1:
            return tables.moments_table(self._rules, lags, variables)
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
        self._need_first_order("Shocks interact above first order, so their shares are", "Solve")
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
        self._need_first_order("Forecasts with normal bands are", "Give random shocks to path, or solve")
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

        It starts from the stationary distribution. A model with a unit root starts at the steady state. Above first
        order it is pruned, and its stationary states have first run for 1,000 periods.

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
        if self.order > 1:
            return tables.evaluate(tables.sample, self._rules, as_key(key), int(periods), long=True)
        return _simulate(without_message(self._rules), as_key(key), int(periods))

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the decision rules.

        Returns
        -------
        DataFrame
            A column for each variable, with its steady state, and its slopes on lags and shocks. Above first order,
            further rows have the correction for risk and the coefficient of each product of those.
        """
        return decision_rules_table(linear_solution_of(self)) if self.order == 1 else tables.rules_table(self._rules)

    def _need_first_order(self, what: str, remedy: str) -> None:
        if self.order > 1:
            raise InputError(f"{what} known for a first-order solution only. {remedy} with order=1.")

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
        order = f"order {self.order}, " * (self.order > 1)
        return f"Solution({solver.declared} variables, {len(solver.shock_sd)} shocks, {order}{self.status!r})"


def linear_solution_of(solution: Solution) -> LinearSolution:
    return LinearSolution.of(solution._rules)


def decision_rules_table(solution: LinearSolution) -> pd.DataFrame:
    declared = solution.declared
    rows = np.column_stack([solution.steady_state, solution.policy, solution.impact])[:declared].T
    names = ["steady state", *(f"{solution.variables[k]}(-1)" for k in solution.states), *solution.shocks]
    return pd.DataFrame(rows, names, list(solution.variables[:declared]))


@compiled
def _irf(rules: DecisionRules, max_horizon: int, impulse: Disturbance) -> Array:
    if jnp.ndim(rules.ok):
        return jax.vmap(lambda one: _irf(one, max_horizon, impulse))(rules)
    return rules.in_declared_order(impulse.scaled(rules.paths(max_horizon, impulse.units)))[:, : rules.solver.declared]


@compiled
def _simulate(rules: DecisionRules, key: PRNGKeyArray, periods: int) -> Array:
    if jnp.ndim(rules.ok):
        return jax.vmap(lambda one: _simulate(one, key, periods))(rules)
    return rules.in_declared_order(simulate(*rules.system(), key, periods).T)[: rules.solver.declared].T
