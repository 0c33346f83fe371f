"""The public `Likelihood`: the Gaussian likelihood of a state space, with smoothing and forecasts."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.criteria.base import all_values
from qbjax.criteria.likelihood.filtering import Filtering, kalman_problem
from qbjax.criteria.likelihood.kalman_problem import KalmanProblem
from qbjax.criteria.likelihood.observations import Periods
from qbjax.criteria.likelihood.toeplitz_problem import ToeplitzProblem
from qbjax.criteria.scale import Scale, digest
from qbjax.criteria.scores import Derivatives, differentiate, long_run
from qbjax.results.errors import check_count
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.runtime.parameters import Params
from qbjax.runtime.tracing import is_traced
from qbjax.statespace.decomposition import Groups, HistoricalDecomposition, decompose
from qbjax.statespace.history import History
from qbjax.statespace.paths import Paths
from qbjax.statespace.spectrum import information_root
from qbjax.statespace.system import Belief, Dynamics


class Likelihood(Filtering):
    """The exact Gaussian log likelihood of time series, from the Kalman filter.

    For a model from a `.mod` file, an argument that is left out follows the file's `varobs`, `shocks` and `estimation`.
    The defaults below hold otherwise.

    A model from `Model.with_block` has no state space. Its likelihood comes from the series' autocovariances, has only
    the stationary start, and gives no smoothed paths or forecasts.

    Parameters
    ----------
    model : Model or callable
        A `Model`, or a pure JAX function from a dict of parameters to a `StateSpace`.
    data : DataFrame, dict, array or path, optional
        A table, a dict of series, an array `[period, series]` or a file. NaN is a missing value. It may be left out
        only if the model's file names a `datafile`.
    observables : sequence of str or dict of str to str, optional
        The series to use, each named after a variable or a response of the model. For a `Model` it may also give
        formulas by series, such as `{"growth": "100*diff(log(y))"}`. The default is every column.
    measurement_error : dict, optional
        Standard deviations by series, each a number or the name of a parameter, which may be a new one. The default is
        no error.
    initial : {"stationary", "diffuse", "wide", "riccati"} or float, optional
        The states' distribution in the first period. The default is the stationary one. "diffuse" is for a model with
        unit roots, and gives the exact diffuse filter and smoother. With "wide" the states are independent with
        variance 10, and a number sets another such variance. "riccati" is the variance at which the filter settles.
    presample : int, optional
        The number of first periods that update the filter but do not count. The default is none.
    demean : bool, optional
        Whether to remove the mean from the data and from the model. Smoothed paths and forecasts get the data's
        mean back. The default is to keep it.
    hac_lags : int, optional
        For the sandwich, the lags of the Newey-West estimator. The default is 4 (T/100)^(2/9), rounded down.
    sequential : bool, default False
        Whether to filter every period in turn. Data that are traced need this if they have missing values.
    order : int, default 1
        That of the model's solution. A higher one is refused, since the filter needs a linear state space. Match
        `model.responses`, `model.covariances` or `model.simulated_moments` of that order instead.

    Attributes
    ----------
    series : tuple of str
        The names of the observed series.
    nobs : int
        The number of periods that count, which are those after the presample.
    demean, hac_lags
        As above.
    fixed : dict
        The parameters that `fix` has made constants, with their values.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> def ar1(params):
    ...     return qb.StateSpace(transition=params["rho"], impact=1.0, loading=1.0)
    >>> likelihood = qb.Likelihood(ar1, {"y": np.array([0.5, 1.0, 0.0, 1.0])}, sequential=True)
    >>> round(float(likelihood.log_likelihood({"rho": 0.5})), 3)
    -4.82
    """

    __init__ = Filtering.__init__  # type checkers would otherwise take the fields for its arguments

    def contributions(self, params: Params) -> Float[Array, " period"]:
        """The log density of each period after the presample, given the earlier ones.

        Parameters
        ----------
        params : dict
            A number for each parameter that is not fixed. A model's calibration supplies those that are left out.

        Returns
        -------
        array
            One term for each period. They add up to the log likelihood.
        """
        return self._problem.run(type(self._problem).contributions, all_values(self, params))

    def smooth(self, params: Params) -> Paths:
        """Estimate the model's variables and shocks in each period, given the whole sample.

        Parameters
        ----------
        params : dict
            A number for each parameter that is not fixed. A model's calibration supplies those that are left out.

        Returns
        -------
        Paths
            The variables in levels, the shocks in their own units, and any other series. The measurement error of a
            series y has the name "error in y".
        """
        history, status = history_of(self, params, variances="smoothed")
        return _paths("Smoothed paths", history.in_hindsight(), _places(history), status, self._periods)

    def filter(self, params: Params, *, ahead: int = 0) -> Paths:
        """Estimate the model's variables and shocks from the data up to each period.

        Parameters
        ----------
        params : dict
            A number for each parameter that is not fixed. A model's calibration supplies those that are left out.
        ahead : int, default 0
            How far ahead of the data to look. Zero gives Dynare's updated variables, and one its filtered ones.

        Returns
        -------
        Paths
            The names are those of `smooth`. There is a row for each period of the sample, labelled with the period
            that it looks ahead to. Under a diffuse start, what the data have yet to reveal has an infinite variance.

        Examples
        --------
        >>> import qbjax as qb
        >>> likelihood = qb.Likelihood(lambda p: qb.StateSpace(p["rho"], 1.0, 1.0), {"y": [2.0, 3.0, 1.0]})
        >>> likelihood.filter({"rho": 0.5}, ahead=1).to_frame()["y"].round(3).to_dict()
        {1: 1.0, 2: 1.5, 3: 0.5}
        """
        ahead = check_count(ahead, "ahead", 0)
        history, status = history_of(self, params, variances="updated")
        belief, periods = history.in_real_time(ahead), self._periods.shifted(ahead)
        return _paths("Filtered paths", belief, _places(history), status, periods)

    def decompose(self, params: Params, *, groups: Groups | None = None) -> HistoricalDecomposition:
        """Split each variable's smoothed path into the effects of the shocks and of the initial values.

        Parameters
        ----------
        params : dict
            A number for each parameter that is not fixed. A model's calibration supplies those that are left out.
        groups : dict, optional
            Lists of shocks to add up, by the name of the group. Shocks that are in none form the group "others". By
            default each shock has its own part.

        Returns
        -------
        HistoricalDecomposition
            The contributions in each period, in the variables' own units.

        Examples
        --------
        >>> import qbjax as qb
        >>> likelihood = qb.Likelihood(lambda p: qb.StateSpace(p["rho"], 1.0, 1.0), {"y": [2.0, 3.0, 1.0]})
        >>> likelihood.decompose({"rho": 0.5}, groups={"demand": ["e1"]}).parts
        ('demand', 'initial values')
        """
        history, status = history_of(self, params)
        return HistoricalDecomposition(*decompose(history, groups), status, self._periods)

    def forecast(self, params: Params, periods: int, *, given: Mapping[str, Any] | None = None) -> Paths:
        """Forecast the periods after the sample.

        Parameters
        ----------
        params : dict
            A number for each parameter that is not fixed. A model's calibration supplies those that are left out.
        periods : int
            How many periods to forecast.
        given : dict, optional
            Future values of some series, from the first period on and in the data's units. NaN leaves one open.

        Returns
        -------
        Paths
            The series, and then the other variables and the shocks.
        """
        future = self._problem.future(periods, given)
        history, status = history_of(self, params, future=future, variances="smoothed")
        # A name that is both a series and a variable means the series here.
        series, own = history.rows("series"), history.rows("variables") | history.rows("shocks")
        places = series | {name: k for name, k in own.items() if name not in series}
        belief = Belief(*(part[-len(future) :] for part in history.in_hindsight()))
        return _paths("Forecasts", belief, places, status, Periods(self._periods.after(len(future))))

    def _value(self, params: Params) -> Array:
        return self._problem.value(params)

    def _value_of(self, dynamics: Dynamics) -> Array:
        return self._problem.log_likelihood(dynamics)

    def _comparison_scale(self, names: Sequence[str]) -> Scale:
        sample = self._problem.sample
        return Scale(digest(sample.values[sample.presample :]), "likelihood")

    def _derivatives(self, params: Params, names: Sequence[str]) -> Derivatives:
        """The curvature is the exact Hessian, since the model may be wrong."""
        problem = self._problem
        has_states = not isinstance(problem, ToeplitzProblem)
        (terms, system), (scores, changes), curvature = differentiate(
            lambda at: (problem.contributions(at), problem.dynamics(at).system if has_states else None),
            self._value,
            params,
            names,
        )
        undefined = jnp.where(jnp.isfinite(terms).all(), 0.0, jnp.nan)
        if has_states and problem.source.is_stationary and problem.initial.kind != "diffuse":
            root = information_root(system, changes, self.nobs)
        else:  # the spectral density would miss a trend, and see a mean that a unit root hides
            root = jnp.linalg.qr(scores.T, mode="r")
        return Derivatives(root + undefined, curvature + undefined, long_run(scores.T, self.hac_lags), scores.T)

    def _why_no_sandwich(self) -> str:
        return "" if self.nobs > 1 else "One period says nothing of the scores' variance. Give more data."

    def __repr__(self) -> str:
        fixed = f", fixed={list(self._fixed)}" if self._fixed else ""
        return f"Likelihood({self.nobs} periods of {', '.join(self.series)}{fixed})"


def history_of(
    likelihood: Likelihood, params: Params, *, future: Any = None, variances: str | None = None
) -> tuple[History, Status]:
    """The result of `KalmanProblem.history`, and why it failed if it did."""
    future = np.zeros((0, len(likelihood.series))) if future is None else future
    history = kalman_problem(likelihood).run(KalmanProblem.history, all_values(likelihood, params), future, variances)
    if not is_traced(history) and history.ok:  # the diagnosis is a program of its own
        return history, Status(Code.OK)
    singular = ~history.regular, Code.UNDEFINED, kalman_problem(likelihood).why_singular
    return history, verdict(inherited(likelihood.status(params)), singular)


def _places(history: History) -> dict[str, int]:
    places = history.rows("variables") | history.rows("shocks")
    places |= {name: k for name, k in history.rows("series").items() if name not in places}
    return places | {f"error in {name}": k for name, k in history.rows("errors").items()}


def _paths(kind: str, belief: Belief, places: Mapping[str, int], status: Status, periods: Periods) -> Paths:
    rows = np.array(list(places.values()))
    return Paths(kind, tuple(places), belief.mean[:, rows], belief.variance[:, rows[:, None], rows], status, periods)
