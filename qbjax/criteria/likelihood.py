"""The Gaussian likelihood of a state space."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.criteria.base import Criterion, Derivatives
from qbjax.criteria.observations import MeasurementErrors, Periods, make_sample, read_series
from qbjax.criteria.quadratic import digest
from qbjax.devices import as_key, compiled
from qbjax.errors import InputError, check_count, check_names, check_number, warn
from qbjax.linalg.hac import chosen_lags, newey_west
from qbjax.parameters import Params, replace_field
from qbjax.statespace.kalman import run_filter
from qbjax.statespace.paths import Paths, expectations
from qbjax.statespace.sample import Sample
from qbjax.statespace.source import Setup, Source
from qbjax.statespace.spectrum import information_root
from qbjax.statespace.state_space import StateSpace, Written
from qbjax.statespace.system import Belief, Dynamics, draw
from qbjax.status import Code, Status, inherited, verdict
from qbjax.tracing import is_traced, namespace

_WIDE = 10.0  # as in Dynare's lik_init=2

_UNIT_ROOT = (
    "The model has a unit root or an explosive one, so its states have no stationary distribution to start from. "
    'Write it in stationary variables, or pass initial="wide" and a presample.'
)
_REMEDIES = (
    "Add measurement error to some series with measurement_error=, add shocks, or drop series. Or use a composite "
    "likelihood of smaller blocks of them."
)
_SINGULAR = (
    f"The likelihood is singular: in the model, some series are exact functions of the others and the past. {_REMEDIES}"
)


class Likelihood(Criterion):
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

    series: tuple[str, ...] = eqx.field(static=True)
    hac_lags: int | None = eqx.field(static=True)
    demean: bool = eqx.field(static=True)
    _source: Source
    _errors: MeasurementErrors
    _sample: Sample
    _wide_variance: Any
    _periods: Any = eqx.field(static=True)

    def __init__(
        self,
        model: Any,
        data: Any = None,
        *,
        observables: Sequence[str] | Mapping[str, str] | None = None,
        measurement_error: Mapping[str, float | str] | None = None,
        initial: Literal["stationary", "wide"] | float | None = None,
        presample: int | None = None,
        demean: bool | None = None,
        hac_lags: int | None = None,
        sequential: bool = False,
    ) -> None:
        is_model = hasattr(model, "_likelihood_setup")
        if not is_model and (not callable(model) or isinstance(observables, Mapping)):
            raise InputError(
                "A likelihood needs a qb.Model, or a function from the parameters to a qb.StateSpace. Only a Model "
                "takes formulas as observables."
            )
        if isinstance(observables, str) or len(set(observables or ())) < len(observables or ()):
            raise InputError(f'observables must list different series, such as ["y", "pi"], not {observables!r}.')
        setup: Setup = model._likelihood_setup() if is_model else Setup()
        self.series, values, self._periods = read_series(data, list(observables or setup.series), setup)
        if is_model:
            formulas = {name: f"log(`{name}`)" for name in self.series if setup.in_logs}
            self._source = model._source(self.series, observables if isinstance(observables, Mapping) else formulas)
        else:
            hashable: Any = model if isinstance(model, eqx.Module | Hashable) else functools.partial(model)
            self._source = Written(hashable, len(self.series))
        self._errors, self._fixed = MeasurementErrors(self.series, measurement_error, setup), {}
        self._wide_variance = _wide_variance(setup.initial if initial is None else initial)
        self.demean = bool(setup.demean if demean is None else demean)
        options = {"logs": setup.take_logs and not isinstance(observables, Mapping), "demean": self.demean}
        self._sample = make_sample(
            values, setup.presample if presample is None else presample, sequential=sequential, **options
        )
        self.hac_lags = None if hac_lags is None else chosen_lags(check_count(hac_lags, "hac_lags", 0), self.nobs)
        for notice in setup.notices:
            warn(notice)
        if is_model:
            self._check_shocks(self._known_names() or ())

    @property
    def nobs(self) -> int:
        """The periods that count."""
        return self._sample.periods

    def contributions(self, params: Params) -> Float[Array, " period"]:
        """The log density of each period after the presample, given the earlier ones. They add up to the whole."""
        return self._run(Likelihood._contributions, self._complete(params))

    def state_space(self, params: Params) -> StateSpace:
        """In the states that the series need. It is NaN where the model has no solution."""
        return self._run(Likelihood._state_space, self._complete(params))

    def simulate(self, params: Params, key: PRNGKeyArray, periods: int | None = None) -> Float[Array, "period series"]:
        """New data, with their means and measurement errors. By default they are as long as the sample."""
        count = len(self._sample.values) if periods is None else check_count(periods, "periods")
        return self._run(Likelihood._simulate, self._complete(params), as_key(key), count)

    def smooth(self, params: Params) -> Paths:
        """The variables in levels, the shocks in their own units, and any other series, given the whole sample."""
        return self._paths("Smoothed paths", params, np.zeros((0, len(self.series))), self._periods)

    def forecast(self, params: Params, periods: int, *, given: Mapping[str, Any] | None = None) -> Paths:
        """The series, and then the other variables and the shocks, in the periods after the sample.

        Args:
            given: Future values of some series, from the first period on. NaN leaves one open.
        """
        count, given = check_count(periods, "periods"), {} if given is None else given
        check_names(given, self.series, "series", "given")
        xp, columns = namespace(given), []
        for name in self.series:
            if (path := xp.atleast_1d(xp.asarray(given.get(name, []), float))).shape > (count,) or path.ndim > 1:
                raise InputError(f"given has shape {path.shape} for {name!r}. It takes up to {count} values.")
            columns.append(xp.pad(path, (0, count - len(path)), constant_values=np.nan))
        return self._paths("Forecasts", params, xp.stack(columns, 1), Periods(self._periods.after(count)))

    def _paths(self, kind: str, params: Params, future: Any, periods: Periods) -> Paths:
        names, (mean, covariance), defined = self._run(Likelihood._expect, self._complete(params), future)
        status = verdict(inherited(self.status(params)), (~defined, Code.UNDEFINED, _SINGULAR))
        return Paths(kind, names.value, mean, covariance, status, periods)

    def _run(self, method: Callable[..., Any], params: Params, *arguments: Any) -> Any:
        """A compiled call. `params` includes the fixed ones."""
        bare = self._lean()._with_fixed({})
        version = "" if self._known_names() is not None else bare._check(tuple(params))
        return _call(method, bare, version, self._with_defaults(params), *arguments)

    def _with_defaults(self, params: Params) -> dict[str, Any]:
        if (known := self._known_names()) is not None:
            check_names(params, known, "parameter")
        complete = {**(self._source.defaults or {}), **params}
        for name in self._errors.parameters:
            if name not in complete:
                raise InputError(
                    f"The measurement error's parameter {name!r} has no value. Give it a prior, or fix it."
                )
        return complete

    def _finish(self, dynamics: Dynamics, params: Params) -> Dynamics:
        if self.demean:
            dynamics = dynamics._replace(system=dynamics.system._replace(constant=jnp.zeros(len(self.series))))
        return dynamics.with_errors(self._errors.root(params)) if self._errors.sizes() else dynamics

    def _dynamics(self, params: Params, *, margin: bool = False) -> Dynamics:
        complete = self._with_defaults(params)
        return self._finish(self._source.dynamics(complete, margin=margin), complete)

    def _start(self, dynamics: Dynamics) -> tuple[Belief, Array]:
        """Also whether the model has a solution, and the states that distribution."""
        first, exists = dynamics.start(self._wide_variance)
        return first, exists & Status(dynamics.code).ok

    def _of(self, dynamics: Dynamics) -> Array:
        first, sound = self._start(dynamics)
        value = self._sample.log_likelihood(dynamics.system, first, wide=self._wide_variance is not None)
        return jnp.where(sound, value, -jnp.inf)

    def _log_likelihood(self, params: Params) -> Float[Array, ""]:
        if self._source.defaults is None:  # the user's function may read a global, so its trace cannot be kept
            return self._value(params) if is_traced(self, params) else self._run(Likelihood._value, params)
        return _evaluate(self._lean()._with_fixed({}), self._with_defaults(params))

    def _value(self, params: Params) -> Array:
        return self._of(self._dynamics(params))

    def _contributions(self, params: Params) -> Array:
        first, sound = self._start(dynamics := self._dynamics(params))
        filtered = run_filter(dynamics.system, first, self._sample.values)
        return jnp.where(
            sound & filtered.gains.regular.all(), filtered.contributions[self._sample.presample :], -jnp.inf
        )

    def _state_space(self, params: Params) -> StateSpace:
        dynamics = self._dynamics(params)
        return StateSpace._of(jax.tree.map(lambda x: jnp.where(Status(dynamics.code).ok, x, jnp.nan), dynamics.system))

    def _simulate(self, params: Params, key: PRNGKeyArray, periods: int) -> Array:
        first, sound = self._start(dynamics := self._dynamics(params))
        return jnp.where(sound, draw(dynamics.system, first, key, periods), jnp.nan)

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

    def _known_names(self) -> Sequence[str] | None:
        defaults = self._source.defaults
        return None if defaults is None else [*defaults, *self._errors.parameters]

    def _check(self, names: Sequence[str]) -> str:
        given = [*names, *self._fixed]
        version = self._source.check(given, self._errors.parameters)
        self._with_defaults(dict.fromkeys(given))
        self._check_shocks(names)
        return version

    def _check_shocks(self, free: Sequence[str]) -> None:
        values = {**(self._source.defaults or {}), **self._fixed}

        def is_zero(size: Any) -> bool:
            value = (1.0 if size in free else values.get(size, 1.0)) if isinstance(size, str) else size
            return not isinstance(value, jax.core.Tracer) and bool(value == 0)

        sizes = self._source.shock_sizes([*free, *self._fixed]), self._errors.sizes()
        shocks, errors = (sum(not is_zero(size) for size in group) for group in sizes)
        if len(self.series) > shocks + errors:
            raise InputError(
                f"The likelihood is singular: there are {len(self.series)} series, and only {shocks} shocks and "
                f"{errors} measurement errors that are not zero. Some combination of the series could never move. "
                + _REMEDIES
            )

    def _scale(self, names: Sequence[str]) -> tuple[str, str]:
        return digest(self._sample.values[self._sample.presample :]), "likelihood"

    def _status(self, params: Params) -> Status:
        exists, finite, gaps = self._run(Likelihood._diagnose, params)
        hidden = "The data are traced and have missing values. Pass sequential=True."
        return verdict(
            inherited(self._source.status(self._with_defaults(params))),
            (~exists, Code.UNDEFINED, _UNIT_ROOT),
            (gaps, Code.UNDEFINED, hidden),
            (~finite, Code.UNDEFINED, _SINGULAR),
        )

    def _diagnose(self, params: Params) -> tuple[Array, Array, Array]:
        dynamics = self._dynamics(params)
        gaps = jnp.isnan(self._sample.values[slice(*self._sample.stretch)]).any()
        value = self._of(dynamics)
        return jnp.asarray(dynamics.start(self._wide_variance)[1]), jnp.isfinite(value), gaps & jnp.isinf(value)

    def _check_estimate(self, params: Params) -> None:
        if is_traced(self, params) or self._wide_variance is not None:
            return
        values = self._sample.values
        distant = np.abs(np.nanmean(values, 0)) > 1.5 * np.nanstd(values, 0)
        if distant.any() and (stray := distant & (self.state_space(params).constant == 0)).any():
            warn(
                f"The model gives {', '.join(np.array(self.series)[stray])} a mean of zero, and the data are far from "
                "that. It can fit them only through false persistence. Pass demean=True, or give the series a constant."
            )

    def _sandwich_obstacle(self) -> str:
        return ""

    def _lean(self) -> Self:
        return replace_field(self, "_periods", None)

    def _derivatives(self, params: Params, names: Sequence[str]) -> Derivatives:
        """The curvature is the exact Hessian, since the model may be wrong."""
        x = jnp.stack([params[name] for name in names])

        def at(x: Array) -> Params:
            return {**params, **dict(zip(names, jnp.unstack(x), strict=True))}

        def parts(x: Array) -> tuple[Any, Any]:
            moving = self._contributions(at(x)), self._dynamics(at(x)).system, jax.grad(lambda x: self._value(at(x)))(x)
            return moving, moving

        (scores, changes, hessian), (terms, system, _) = jax.vmap(
            lambda way: jax.jvp(parts, (x,), (way,), has_aux=True)[1:], out_axes=(0, None)
        )(jnp.eye(len(x)))
        undefined = jnp.where(jnp.isfinite(terms).all(), 0.0, jnp.nan)
        return Derivatives(
            information_root(system, changes, self.nobs) + undefined,
            -(hessian + hessian.T) / 2 + undefined,
            newey_west(scores.T - scores.mean(1), chosen_lags(self.hac_lags, self.nobs)),
        )

    def __repr__(self) -> str:
        fixed = f", fixed={list(self._fixed)}" if self._fixed else ""
        return f"Likelihood({self.nobs} periods of {', '.join(self.series)}{fixed})"


class _Names(eqx.Module):
    value: tuple[str, ...] = eqx.field(static=True)


def _wide_variance(initial: Any) -> Any:
    if not isinstance(initial, str):
        return np.array(check_number(initial, 'initial, unless it is "stationary" or "wide",', above=0))
    check_names([initial], ("stationary", "wide"), "initial state")
    return np.array(_WIDE) if initial == "wide" else None


@compiled
def _call(method: Callable[..., Any], likelihood: Likelihood, _version: str, *arguments: Any) -> Any:
    return method(likelihood, *arguments)


@eqx.filter_jit
def _evaluate(likelihood: Likelihood, params: Params) -> Array:
    return likelihood._value(params)
