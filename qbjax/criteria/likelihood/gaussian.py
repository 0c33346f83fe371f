"""The public `Likelihood`: the Gaussian likelihood of a state space, with smoothing and forecasts."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.criteria.base import all_values
from qbjax.criteria.likelihood.filtering import SINGULAR, Filtering
from qbjax.criteria.likelihood.kalman_problem import KalmanProblem
from qbjax.criteria.likelihood.observations import Periods
from qbjax.criteria.scale import Scale, digest
from qbjax.criteria.scores import Derivatives, differentiate, long_run
from qbjax.results.status import Code, inherited, verdict
from qbjax.runtime.parameters import Params
from qbjax.statespace.paths import Paths
from qbjax.statespace.spectrum import information_root
from qbjax.statespace.system import Dynamics


class Likelihood(Filtering):
    """The exact Gaussian log likelihood of time series, from the Kalman filter.

    For a model from a `.mod` file, an argument that is left out follows the file's `varobs`, `shocks` and `estimation`.
    The defaults below hold otherwise.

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
    initial : {"stationary", "wide"} or float, optional
        The states' distribution in the first period. The default is the stationary one. With "wide" the states are
        independent with variance 10, and a number sets another such variance.
    presample : int, optional
        The number of first periods that update the filter but do not count. The default is none.
    demean : bool, optional
        Whether to remove the mean from the data and from the model. The default is to keep it.
    hac_lags : int, optional
        For the sandwich, the lags of the Newey-West estimator. The default is 4 (T/100)^(2/9), rounded down.
    sequential : bool, default False
        Whether to filter every period in turn. Data that are traced need this if they have missing values.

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
        return self._problem.run(KalmanProblem.contributions, all_values(self, params))

    def smooth(self, params: Params) -> Paths:
        """Estimate the model's variables and shocks in each period, given the whole sample.

        Parameters
        ----------
        params : dict
            A number for each parameter that is not fixed. A model's calibration supplies those that are left out.

        Returns
        -------
        Paths
            The variables in levels, the shocks in their own units, and any other series.
        """
        return self._paths("Smoothed paths", params, np.zeros((0, len(self.series))), self._periods)

    def forecast(self, params: Params, periods: int, *, given: Mapping[str, Any] | None = None) -> Paths:
        """Forecast the periods after the sample.

        Parameters
        ----------
        params : dict
            A number for each parameter that is not fixed. A model's calibration supplies those that are left out.
        periods : int
            How many periods to forecast.
        given : dict, optional
            Future values of some series, from the first period on. NaN leaves one open.

        Returns
        -------
        Paths
            The series, and then the other variables and the shocks.
        """
        future = self._problem.future(periods, given)
        return self._paths("Forecasts", params, future, Periods(self._periods.after(len(future))))

    def _paths(self, kind: str, params: Params, future: Any, periods: Periods) -> Paths:
        names, belief, defined = self._problem.run(KalmanProblem.expected_paths, all_values(self, params), future)
        status = verdict(inherited(self.status(params)), (~defined, Code.UNDEFINED, SINGULAR))
        return Paths(kind, names.value, belief.mean, belief.variance, status, periods)

    def _value_of(self, dynamics: Dynamics) -> Array:
        return self._problem.log_likelihood(dynamics)

    def _comparison_scale(self, names: Sequence[str]) -> Scale:
        sample = self._problem.sample
        return Scale(digest(sample.values[sample.presample :]), "likelihood")

    def _derivatives(self, params: Params, names: Sequence[str]) -> Derivatives:
        """The curvature is the exact Hessian, since the model may be wrong."""
        problem = self._problem
        (terms, system), (scores, changes), curvature = differentiate(
            lambda at: (problem.contributions(at), problem.dynamics(at).system), self._value, params, names
        )
        undefined = jnp.where(jnp.isfinite(terms).all(), 0.0, jnp.nan)
        root = information_root(system, changes, self.nobs)
        return Derivatives(root + undefined, curvature + undefined, long_run(scores.T, self.hac_lags), scores.T)

    def __repr__(self) -> str:
        fixed = f", fixed={list(self._fixed)}" if self._fixed else ""
        return f"Likelihood({self.nobs} periods of {', '.join(self.series)}{fixed})"
