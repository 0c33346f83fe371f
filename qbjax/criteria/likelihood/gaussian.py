"""The Gaussian likelihood of a state space."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.criteria.base import Derivatives
from qbjax.criteria.likelihood.filtering import SINGULAR, Filtering
from qbjax.criteria.likelihood.observations import Periods
from qbjax.criteria.moments.quadratic import digest
from qbjax.criteria.scores import differentiate, long_run
from qbjax.results.errors import InputError, check_count, check_names
from qbjax.results.status import Code, inherited, verdict
from qbjax.runtime.parameters import Params
from qbjax.runtime.tracing import namespace
from qbjax.statespace.kalman import run_filter
from qbjax.statespace.paths import Paths, expectations
from qbjax.statespace.responses import propagate
from qbjax.statespace.source import Expanded
from qbjax.statespace.spectrum import information_root
from qbjax.statespace.system import Belief, Dynamics


class Likelihood(Filtering):
    """The exact Gaussian log likelihood of time series, from the Kalman filter.

    For a model from a `.mod` file, an argument that is left out follows the file's `varobs`, `shocks` and `estimation`.

    Args:
        model: A `Model`, or a pure JAX function from a dict of parameters to a `StateSpace`.
        data: A DataFrame, a dict of series, an array `[period, series]` or a file. NaN is a missing value.
        observables: The series to use, each named after a variable or a response of the model. Or formulas by series,
            such as `{"growth": "100*diff(log(y))"}`. The default is every column.
        measurement_error: Standard deviations by series, each a number or the name of a parameter, new or not.
        initial: The states' distribution in the first period: "stationary", or "wide" for independent ones with
            variance 10, or another such variance.
        presample: The first periods, which update the filter but do not count.
        demean: Remove the mean from the data and from the model.
        hac_lags: For the sandwich, the lags of the Newey-West estimator. The default is 4 (T/100)^(2/9), rounded down.
        sequential: Filter every period in turn. Data that are traced need this if they have missing values.
    """

    __init__ = Filtering.__init__  # type checkers would otherwise take the fields for its arguments

    def contributions(self, params: Params) -> Float[Array, " period"]:
        """The log density of each period after the presample, given the earlier ones. They add up to the whole."""
        return self._run(Likelihood._contributions, self._complete(params))

    def smooth(self, params: Params) -> Paths:
        """The variables in levels, the shocks in their own units, and any other series, given the whole sample."""
        return self._paths("Smoothed paths", params, np.zeros((0, len(self.series))), self._periods)

    def forecast(self, params: Params, periods: int, *, given: Mapping[str, Any] | None = None) -> Paths:
        """The series, and then the other variables and the shocks, in the periods after the sample.

        Args:
            given: Future values of some series, from the first period on. NaN leaves one open.
        """
        future = self._future(periods, given)
        return self._paths("Forecasts", params, future, Periods(self._periods.after(len(future))))

    def _future(self, periods: int, given: Mapping[str, Any] | None) -> Float[Array, "period series"]:
        count, given = check_count(periods, "periods"), {} if given is None else given
        check_names(given, self.series, "series", "given")
        xp, columns = namespace(given), []
        for name in self.series:
            if (path := xp.atleast_1d(xp.asarray(given.get(name, []), float))).shape > (count,) or path.ndim > 1:
                raise InputError(f"given has shape {path.shape} for {name!r}. It takes up to {count} values.")
            columns.append(xp.pad(path, (0, count - len(path)), constant_values=np.nan))
        future: Array = xp.stack(columns, 1)
        return future

    def _paths(self, kind: str, params: Params, future: Any, periods: Periods) -> Paths:
        names, (mean, covariance), defined = self._run(Likelihood._expect, self._complete(params), future)
        status = verdict(inherited(self.status(params)), (~defined, Code.UNDEFINED, SINGULAR))
        return Paths(kind, names.value, mean, covariance, status, periods)

    def _of(self, dynamics: Dynamics) -> Array:
        first, sound = self._start(dynamics)
        value = self._sample.log_likelihood(dynamics.system, first, wide=self._wide_variance is not None)
        return jnp.where(sound, value, -jnp.inf)

    def _contributions(self, params: Params) -> Array:
        first, sound = self._start(dynamics := self._dynamics(params))
        return jnp.where(sound, self._sample.contributions(dynamics.system, first), -jnp.inf)

    def _surprises(self, params: Params) -> Float[Array, "period series"]:
        """The errors of the forecasts one period ahead. They are NaN where a value is missing."""
        first, sound = self._start(dynamics := self._dynamics(params))
        errors = run_filter(dynamics.system, first, self._sample.values).errors
        return jnp.where(sound & ~jnp.isnan(self._sample.values), errors, jnp.nan)[self._sample.presample :]

    def _expect(self, params: Params, future: Array) -> tuple["_Names", Belief, Array]:
        """Over the `future` if there is one. A name that is both a series and a variable then means the series."""
        complete = self._with_defaults(params)
        expanded = self._source.expanded(complete)
        expanded = expanded._replace(dynamics=self._finish(expanded.dynamics, complete))
        first, sound = self._start(expanded.dynamics)
        (mean, variance), regular = expectations(expanded, first, jnp.concatenate([self._sample.values, future]))
        own = {name: k for k, name in enumerate((*expanded.variables, *expanded.shocks))}
        series = {name: len(own) + k for k, name in enumerate(self.series)}
        first_choice, others = (series, own) if len(future) else (own, series)
        places = first_choice | {name: k for name, k in others.items() if name not in first_choice}
        rows, columns = np.s_[-len(future) :], np.array(list(places.values()))
        chosen = Belief(mean[rows][:, columns], variance[rows][:, columns[:, None], columns])
        return _Names(tuple(places)), jax.tree.map(lambda x: jnp.where(sound & regular, x, jnp.nan), chosen), regular

    def _ahead(self, params: Params, future: Array) -> Belief:
        """The series over the `future`, in which NaN is open. It is NaN where the likelihood is undefined."""
        first, sound = self._start(dynamics := self._dynamics(params))
        values = jnp.concatenate([self._sample.values, future])
        belief, regular = expectations(Expanded(dynamics, (), (), np.zeros(0)), first, values)
        return jax.tree.map(lambda x: jnp.where(sound & regular, x[-len(future) :], jnp.nan), belief)

    def _responses(self, params: Params, shock: str, max_horizon: int, unit: bool) -> Float[Array, "horizon series"]:
        complete = self._with_defaults(params)
        expanded = self._source.expanded(complete)
        check_names([shock], expanded.shocks, "shock")
        system, column = expanded.dynamics.system, expanded.shocks.index(shock)
        impact = system.noise[:, column : column + 1]
        impact /= impact[system.states - len(expanded.shocks) + column] if unit else 1.0
        return propagate(system.lag, impact, 0, max_horizon)[:, system.states :, 0]

    def _scale(self, names: Sequence[str]) -> tuple[str, str]:
        return digest(self._sample.values[self._sample.presample :]), "likelihood"

    def _derivatives(self, params: Params, names: Sequence[str]) -> Derivatives:
        """The curvature is the exact Hessian, since the model may be wrong."""
        (terms, system), (scores, changes), curvature = differentiate(
            lambda at: (self._contributions(at), self._dynamics(at).system), self._value, params, names
        )
        undefined = jnp.where(jnp.isfinite(terms).all(), 0.0, jnp.nan)
        root = information_root(system, changes, self.nobs)
        return Derivatives(root + undefined, curvature + undefined, long_run(scores.T, self.hac_lags), scores.T)

    def __repr__(self) -> str:
        fixed = f", fixed={list(self._fixed)}" if self._fixed else ""
        return f"Likelihood({self.nobs} periods of {', '.join(self.series)}{fixed})"


class _Names(eqx.Module):
    value: tuple[str, ...] = eqx.field(static=True)
