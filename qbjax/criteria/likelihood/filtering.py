"""The base class of the criteria that run a Kalman filter: `Likelihood`, `Blocks` and `Panel`."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.criteria.base import all_values, with_fixed
from qbjax.criteria.likelihood.kalman_problem import HIDDEN_GAPS, KalmanProblem
from qbjax.criteria.likelihood.observations import MeasurementErrors, Periods, make_sample, most_at_once, read_series
from qbjax.criteria.likelihood.toeplitz_problem import ToeplitzProblem
from qbjax.criteria.protocols import HasSandwich, ReviewsEstimate
from qbjax.criteria.scores import Calendar
from qbjax.linalg.hac import chosen_lags
from qbjax.model_protocol import (
    ModelMoments,
    MovingAverageSource,
    StructuralModel,
    likelihood_setup,
    state_space_source,
)
from qbjax.results.errors import InputError, check_count, check_number, warn
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.runtime.keys import as_key
from qbjax.runtime.memory import check_memory
from qbjax.runtime.parameters import Params, replace_field
from qbjax.runtime.programs import jit_by_model
from qbjax.runtime.snapshot import hashable
from qbjax.runtime.tracing import is_traced
from qbjax.statespace.initial import Initial
from qbjax.statespace.source import Setup, check_first_order, check_not_higher
from qbjax.statespace.state_space import StateSpace, Written
from qbjax.statespace.system import Dynamics

_UNIT_ROOT = (
    "The model has a unit root or an explosive one, so its states have no stationary distribution to start from. "
    'Write it in stationary variables, or pass initial="diffuse", which in a .mod file is the option diffuse_filter.'
)
_NOT_FINITE = "A trend or an initial state that the file gives is not finite at these parameters."


class Filtering(HasSandwich, ReviewsEstimate):
    """A model's state space, and the data to hold against it. `Likelihood` describes the arguments."""

    hac_lags: int | None = eqx.field(static=True)
    _problem: KalmanProblem
    _periods: Any = eqx.field(static=True)

    def __init__(
        self,
        model: Any,
        data: Any = None,
        *,
        observables: Sequence[str] | Mapping[str, str] | None = None,
        measurement_error: Mapping[str, float | str] | None = None,
        initial: Literal["stationary", "wide", "diffuse", "riccati"] | float | None = None,
        presample: int | None = None,
        demean: bool | None = None,
        hac_lags: int | None = None,
        sequential: bool = False,
        order: int = 1,
    ) -> None:
        check_first_order(order)
        if isinstance(model, ModelMoments) or not callable(model):
            check_not_higher(model)
        is_model = isinstance(model, StructuralModel)
        if not is_model and (not callable(model) or isinstance(observables, Mapping)):
            raise InputError(
                "A likelihood needs a qb.Model, or a function from the parameters to a qb.StateSpace. Only a Model "
                "takes formulas as observables."
            )
        if isinstance(observables, str) or len(set(observables or ())) < len(observables or ()):
            raise InputError(f'observables must list different series, such as ["y", "pi"], not {observables!r}.')
        setup: Setup = likelihood_setup(model) if is_model else Setup()
        series, values, self._periods = self._read(data, list(observables or setup.series), setup)
        if is_model:
            formulas = {name: f"log(`{name}`)" for name in series if setup.in_logs}
            source = state_space_source(model, series, observables if isinstance(observables, Mapping) else formulas)
        else:
            source = Written(hashable(model), len(series))
        errors = MeasurementErrors(series, measurement_error, setup)
        start = _initial(initial, setup)
        demean = bool(setup.demean if demean is None else demean)
        sample = make_sample(
            values,
            setup.presample if presample is None else presample,
            logs=setup.take_logs and not isinstance(observables, Mapping),
            demean=demean,
            sequential=sequential,
        )
        periods, first_obs = sample.values.shape[-2], setup.first_obs if data is None else 1
        in_logs = setup.in_logs and not isinstance(observables, Mapping)
        source = source.following(
            dataclasses.replace(setup, initial=start.kind, in_logs=in_logs, first_obs=first_obs), periods
        )
        origin = np.array((1 - periods) / 2 if demean else first_obs, float) if setup.trends else None
        most = min(self._most_series(series), most_at_once(sample.values))
        if isinstance(source, MovingAverageSource):
            missing = int(np.isnan(values).sum()) if isinstance(values, np.ndarray) else None if sequential else 0
            self._problem = ToeplitzProblem(series, demean, most, source, errors, sample, start, None, missing)
        else:
            self._problem = KalmanProblem(series, demean, most, source, errors, sample, start, origin)
        self.hac_lags = None if hac_lags is None else chosen_lags(check_count(hac_lags, "hac_lags", 0), self.nobs)
        for notice in setup.notices:
            warn(notice)
        if is_model:
            self._problem.check_shocks(self._declared_parameters() or (), {})

    def _read(self, data: Any, requested: Sequence[str], setup: Setup) -> tuple[tuple[str, ...], Any, Periods]:
        return read_series(data, requested, setup)

    def _most_series(self, series: Sequence[str]) -> int:
        return len(series)

    @abc.abstractmethod
    def _value_of(self, dynamics: Dynamics) -> Array: ...

    @property
    def series(self) -> tuple[str, ...]:
        """The names of the observed series."""
        return self._problem.series

    @property
    def demean(self) -> bool:
        """Whether the mean is removed from the data and from the model."""
        return self._problem.demean

    @property
    def nobs(self) -> int:
        """The number of periods that count, which are those after the presample."""
        return self._problem.sample.periods

    def state_space(self, params: Params) -> StateSpace:
        """The model's state space, in the states that the series need.

        Parameters
        ----------
        params : dict
            A number for each parameter that is not fixed. A model's calibration supplies those that are left out.

        Returns
        -------
        StateSpace
            Its entries are NaN where the model has no solution.
        """
        return self._problem.run(KalmanProblem.state_space, all_values(self, params))

    def simulate(self, params: Params, key: PRNGKeyArray, periods: int | None = None) -> Float[Array, "period series"]:
        """Draw new data, with their means and measurement errors.

        Parameters
        ----------
        params : dict
            A number for each parameter that is not fixed. A model's calibration supplies those that are left out.
        key : JAX key or int
            The source of the random numbers.
        periods : int, optional
            By default the data are as long as the sample.

        Returns
        -------
        array
            `[period, series]`, in the order of `series`.
        """
        count = self._problem.sample.values.shape[-2] if periods is None else check_count(periods, "periods")
        check_memory(
            count * len(self._problem.series), f"Simulating {count:,} periods", "Lower periods.", on_device=True
        )
        return self._problem.run(type(self._problem).simulate, all_values(self, params), as_key(key), count)

    def evaluate(self, params: Params) -> Float[Array, ""]:
        params, problem = self._with_fixed_values(params), self._problem
        if problem.source.defaults is not None:
            return _evaluate(self._bare(), problem.with_defaults(params))
        # The user's function may read a global, so its trace cannot be kept.
        return (
            self._value(params) if is_traced(self, params) else problem.run(Filtering._value, params, on=self._bare())
        )

    def _value(self, params: Params) -> Array:
        return self._value_of(self._problem.dynamics(params))

    def _bare(self) -> Self:
        return with_fixed(self._for_kernels(), {})

    def _declared_parameters(self) -> Sequence[str] | None:
        return self._problem.declared_parameters

    def _parameters_read(self) -> Sequence[str] | None:
        own = self._problem.source.reads()
        return None if own is None else [*own, *self._problem.errors.parameters]

    def _calendar(self) -> Calendar:
        return self._periods.calendar

    def _pinned(self, names: Sequence[str]) -> Self:
        return replace_field(self, "_problem", self._problem.pinned(names, self._fixed))

    def _status_at(self, params: Params) -> Status:
        problem = self._problem
        if isinstance(problem, ToeplitzProblem):
            return verdict(inherited(problem.source.status(problem.with_defaults(params))), *problem.checks(params))
        stated, exists, finite, gaps = problem.run(Filtering._diagnose, params, on=self._bare())
        return verdict(
            inherited(problem.source.status(problem.with_defaults(params))),
            (~stated, Code.UNDEFINED, _NOT_FINITE),
            (~exists, Code.UNDEFINED, _UNIT_ROOT),
            (gaps, Code.UNDEFINED, HIDDEN_GAPS),
            (~finite, Code.UNDEFINED, problem.why_singular),
        )

    def _diagnose(self, params: Params) -> tuple[Array, Array, Array, Array]:
        dynamics, sample = self._problem.dynamics(params), self._problem.sample
        gaps = jnp.isnan(sample.values[..., slice(*sample.stretch), :]).any()
        value, exists = self._value_of(dynamics), self._problem.initial.start(dynamics, len(self.series))[1]
        return Status(dynamics.code).ok, jnp.asarray(exists), jnp.isfinite(value), gaps & jnp.isinf(value)

    def _review_estimate(self, params: Params) -> None:
        if is_traced(self, params):
            return
        self._problem.review(all_values(self, params))
        if not self._problem.is_stationary:
            return
        values = self._problem.sample.values.reshape(-1, len(self.series))
        distant = np.abs(np.nanmean(values, 0)) > 1.5 * np.nanstd(values, 0)
        if distant.any() and (without_mean := distant & (self._problem.means(all_values(self, params)) == 0)).any():
            listed = ", ".join(np.array(self.series)[without_mean])
            warn(
                f"The model gives {listed} a mean of zero, and the data are far from that. It can fit them only "
                "through false persistence. Give the series a constant, or pass demean=True, which in a .mod file is "
                "the option prefilter=1."
            )

    def _for_kernels(self) -> Self:
        return replace_field(self, "_periods", None)


def kalman_problem(criterion: Filtering) -> KalmanProblem:
    return criterion._problem


def periods_of(criterion: Filtering) -> Periods:
    periods: Periods = criterion._periods
    return periods


def _initial(given: Any, setup: Setup) -> Initial:
    if given is not None and not isinstance(given, str):
        return Initial("wide", np.array(check_number(given, 'initial, unless it is a word such as "wide",', above=0)))
    kind = setup.initial if given is None else given
    if kind not in ("stationary", "diffuse", "wide", "riccati"):
        raise InputError(f'initial must be "stationary", "diffuse", "wide", "riccati" or a variance, not {kind!r}.')
    if (given is None and setup.conditional) or (kind == "wide" and setup.wide_variance == 0):
        return Initial("known")
    return Initial(kind, np.array(setup.wide_variance, float) if kind == "wide" else None)


@jit_by_model
def _evaluate(criterion: Filtering, params: Params) -> Array:
    return criterion._value(params)
