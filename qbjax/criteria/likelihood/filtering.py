"""What the criteria that run a Kalman filter share: a model's state space, and data to hold against it."""

import abc
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.criteria.base import Calendar, Criterion
from qbjax.criteria.likelihood.observations import MeasurementErrors, Periods, make_sample, read_series
from qbjax.linalg.hac import chosen_lags
from qbjax.model_protocol import StructuralModel, likelihood_setup, state_space_source
from qbjax.results.errors import InputError, check_count, check_names, check_number, warn
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.runtime.compilation import as_key, compiled
from qbjax.runtime.parameters import Params, replace_field
from qbjax.runtime.tracing import is_traced
from qbjax.statespace.sample import Sample
from qbjax.statespace.source import Setup, Source
from qbjax.statespace.state_space import StateSpace, Written
from qbjax.statespace.system import Belief, Dynamics, draw

_WIDE = 10.0  # as in Dynare's lik_init=2

_UNIT_ROOT = (
    "The model has a unit root or an explosive one, so its states have no stationary distribution to start from. "
    'Write it in stationary variables, or pass initial="wide" and a presample.'
)
_REMEDIES = (
    "Add measurement error to some series with measurement_error=, add shocks, or drop series. Or use a composite "
    "likelihood of smaller blocks of them, with qb.Blocks."
)
SINGULAR = (
    f"The likelihood is singular: in the model, some series are exact functions of the others and the past. {_REMEDIES}"
)


class Filtering(Criterion):
    """`Likelihood` describes the arguments."""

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
        is_model = isinstance(model, StructuralModel)
        if not is_model and (not callable(model) or isinstance(observables, Mapping)):
            raise InputError(
                "A likelihood needs a qb.Model, or a function from the parameters to a qb.StateSpace. Only a Model "
                "takes formulas as observables."
            )
        if isinstance(observables, str) or len(set(observables or ())) < len(observables or ()):
            raise InputError(f'observables must list different series, such as ["y", "pi"], not {observables!r}.')
        setup: Setup = likelihood_setup(model) if is_model else Setup()
        self.series, values, self._periods = self._read(data, list(observables or setup.series), setup)
        if is_model:
            formulas = {name: f"log(`{name}`)" for name in self.series if setup.in_logs}
            self._source = state_space_source(
                model, self.series, observables if isinstance(observables, Mapping) else formulas
            )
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

    def _read(self, data: Any, wanted: Sequence[str], setup: Setup) -> tuple[tuple[str, ...], Any, Periods]:
        return read_series(data, wanted, setup)

    @property
    def nobs(self) -> int:
        """The periods that count."""
        return self._sample.periods

    def state_space(self, params: Params) -> StateSpace:
        """In the states that the series need. It is NaN where the model has no solution."""
        return self._run(Filtering._state_space, self._complete(params))

    def simulate(self, params: Params, key: PRNGKeyArray, periods: int | None = None) -> Float[Array, "period series"]:
        """New data, with their means and measurement errors. By default they are as long as the sample."""
        count = self._sample.values.shape[-2] if periods is None else check_count(periods, "periods")
        return self._run(Filtering._simulate, self._complete(params), as_key(key), count)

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

    @abc.abstractmethod
    def _of(self, dynamics: Dynamics) -> Array:
        """The criterion's value."""

    def _log_likelihood(self, params: Params) -> Float[Array, ""]:
        if self._source.defaults is None:  # the user's function may read a global, so its trace cannot be kept
            return self._value(params) if is_traced(self, params) else self._run(Filtering._value, params)
        return _evaluate(self._lean()._with_fixed({}), self._with_defaults(params))

    def _value(self, params: Params) -> Array:
        return self._of(self._dynamics(params))

    def _state_space(self, params: Params) -> StateSpace:
        dynamics = self._dynamics(params)
        return StateSpace._of(jax.tree.map(lambda x: jnp.where(Status(dynamics.code).ok, x, jnp.nan), dynamics.system))

    def _simulate(self, params: Params, key: PRNGKeyArray, periods: int) -> Array:
        first, sound = self._start(dynamics := self._dynamics(params))
        return jnp.where(sound, draw(dynamics.system, first, key, periods), jnp.nan)

    def _known_names(self) -> Sequence[str] | None:
        defaults = self._source.defaults
        return None if defaults is None else [*defaults, *self._errors.parameters]

    def _reads(self) -> Sequence[str] | None:
        own = self._source.reads()
        return None if own is None else [*own, *self._errors.parameters]

    def _calendar(self) -> Calendar:
        return self._periods.calendar

    def _data_points(self) -> int:
        return self.nobs * self._most_series()

    def _check(self, names: Sequence[str]) -> str:
        given = [*names, *self._fixed]
        version = self._source.check(given, self._errors.parameters)
        self._with_defaults(dict.fromkeys(given))
        self._check_shocks(names)
        return version

    def _most_series(self) -> int:
        """That pass through one filter together."""
        return len(self.series)

    def _check_shocks(self, free: Sequence[str]) -> None:
        values = {**(self._source.defaults or {}), **self._fixed}

        def is_zero(size: Any) -> bool:
            value = (1.0 if size in free else values.get(size, 1.0)) if isinstance(size, str) else size
            return not isinstance(value, jax.core.Tracer) and bool(value == 0)

        sizes = self._source.shock_sizes([*free, *self._fixed]), self._errors.sizes()
        shocks, errors = (sum(not is_zero(size) for size in group) for group in sizes)
        if (count := self._most_series()) > shocks + errors:
            raise InputError(
                f"The likelihood is singular: there are {count} series, and only {shocks} shocks and "
                f"{errors} measurement errors that are not zero. Some combination of the series could never move. "
                + _REMEDIES
            )

    def _status(self, params: Params) -> Status:
        exists, finite, gaps = self._run(Filtering._diagnose, params)
        hidden = "The data are traced and have missing values. Pass sequential=True."
        return verdict(
            inherited(self._source.status(self._with_defaults(params))),
            (~exists, Code.UNDEFINED, _UNIT_ROOT),
            (gaps, Code.UNDEFINED, hidden),
            (~finite, Code.UNDEFINED, SINGULAR),
        )

    def _diagnose(self, params: Params) -> tuple[Array, Array, Array]:
        dynamics = self._dynamics(params)
        gaps = jnp.isnan(self._sample.values[..., slice(*self._sample.stretch), :]).any()
        value = self._of(dynamics)
        return jnp.asarray(dynamics.start(self._wide_variance)[1]), jnp.isfinite(value), gaps & jnp.isinf(value)

    def _check_estimate(self, params: Params) -> None:
        if is_traced(self, params) or self._wide_variance is not None:
            return
        values = self._sample.values.reshape(-1, len(self.series))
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


def _wide_variance(initial: Any) -> Any:
    if not isinstance(initial, str):
        return np.array(check_number(initial, 'initial, unless it is "stationary" or "wide",', above=0))
    check_names([initial], ("stationary", "wide"), "initial state")
    return np.array(_WIDE) if initial == "wide" else None


@compiled
def _call(method: Callable[..., Any], criterion: Filtering, _version: str, *arguments: Any) -> Any:
    return method(criterion, *arguments)


@eqx.filter_jit
def _evaluate(criterion: Filtering, params: Params) -> Array:
    return criterion._value(params)
