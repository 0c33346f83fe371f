"""A model's state space together with its data: all that the Kalman filter needs, as a function of the parameters."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.criteria.likelihood.observations import MeasurementErrors
from qbjax.results.errors import InputError, check_count, check_names
from qbjax.results.status import Status
from qbjax.runtime.compilation import compiled
from qbjax.runtime.memory import check_memory
from qbjax.runtime.parameters import Params, replace_field
from qbjax.runtime.tracing import namespace
from qbjax.statespace.history import History
from qbjax.statespace.initial import Initial, Start
from qbjax.statespace.responses import propagate
from qbjax.statespace.sample import Sample
from qbjax.statespace.source import Source
from qbjax.statespace.state_space import StateSpace, state_space_of
from qbjax.statespace.system import Belief, Dynamics, draw
from qbjax.statespace.univariate import estimate_rows, run_univariate

_REMEDIES = (
    "Add measurement error to some series with measurement_error=, add shocks, or drop series. Or use a composite "
    "likelihood of smaller blocks of them, with {}."
)
HIDDEN_GAPS = "The data are traced and have missing values. Pass sequential=True."


class KalmanProblem(eqx.Module):
    """Every `params` here includes the fixed parameters."""

    series: tuple[str, ...] = eqx.field(static=True)
    demean: bool = eqx.field(static=True)
    most_series: int = eqx.field(static=True)
    """That pass through one filter together."""
    source: Source
    errors: MeasurementErrors
    sample: Sample
    initial: Initial
    origin: Any
    """The value of time in the first period, if there are trends."""

    composite: ClassVar[str] = "qb.Blocks"
    """What joins likelihoods of some of the series."""

    @property
    def why_singular(self) -> str:
        cause = "The likelihood is singular: in the model, some series are exact functions of the others and the past."
        return f"{cause} {_REMEDIES.format(self.composite)}"

    @property
    def is_stationary(self) -> bool:
        """Whether the data are a stretch of one stationary process, so that the system says all about them."""
        return self.initial.kind == "stationary" and self.source.is_stationary

    @property
    def declared_parameters(self) -> list[str] | None:
        defaults = self.source.defaults
        return None if defaults is None else [*defaults, *self.errors.parameters]

    def with_defaults(self, params: Params) -> dict[str, Any]:
        if (known := self.declared_parameters) is not None:
            check_names(params, known, "parameter")
        complete = {**(self.source.defaults or {}), **params}
        if missing := [name for name in self.errors.parameters if name not in complete]:
            raise InputError(
                f"The measurement error's parameter {missing[0]!r} has no value. Give it a prior, or fix it."
            )
        return complete

    def pinned(self, free: Sequence[str], fixed: Params) -> "KalmanProblem":
        """Refuse these parameters, or give a copy that holds the user's code to what it computes now."""
        given = [*free, *fixed]
        problem = replace_field(self, "source", self.source.pinned(given, self.errors.parameters))
        self.with_defaults(dict.fromkeys(given))
        problem.check_shocks(free, fixed)
        return problem

    def check_shocks(self, free: Sequence[str], fixed: Params) -> None:
        values = {**(self.source.defaults or {}), **fixed}

        def is_zero(size: Any) -> bool:
            value = (1.0 if size in free else values.get(size, 1.0)) if isinstance(size, str) else size
            return not isinstance(value, jax.core.Tracer) and bool(value == 0)

        sizes = self.source.shock_sizes([*free, *fixed]), self.errors.sizes()
        shocks, errors = (sum(not is_zero(size) for size in group) for group in sizes)
        if self.most_series > shocks + errors:
            raise InputError(
                f"The likelihood is singular: there are {self.most_series} series, and only {shocks} shocks and "
                f"{errors} measurement errors that are not zero. Some combination of the series could never move. "
                + _REMEDIES.format(self.composite)
            )

    def run(self, method: Callable[..., Any], params: Params, *arguments: Any, on: Any = None) -> Any:
        """Call `method(on, params, *arguments)` as a compiled program. By default it is a method of this class."""
        source = None if self.declared_parameters is not None else self.pinned(tuple(params), {}).source
        return _call(method, self if on is None else on, source, self.with_defaults(params), *arguments)

    def dynamics(self, params: Params, *, margin: bool = False) -> Dynamics:
        complete = self.with_defaults(params)
        dynamics = self.source.dynamics(complete, margin=margin)
        if self.demean:
            dynamics = dynamics._replace(system=dynamics.system._replace(constant=jnp.zeros(len(self.series))))
        return dynamics.with_errors(self.errors.root(complete)) if self.errors.sizes() else dynamics

    def start(self, dynamics: Dynamics) -> tuple[Start, Array]:
        """The states' first distribution, and whether both it and the model's solution exist."""
        first, exists = self.initial.start(dynamics, len(self.series))
        return first, exists & Status(dynamics.code).ok

    def _trend(self, dynamics: Dynamics, periods: int) -> Any:
        return 0.0 if dynamics.slopes is None else (self.origin + np.arange(periods))[:, None] * dynamics.slopes

    def _detrended(self, dynamics: Dynamics) -> Sample:
        if dynamics.slopes is None:
            return self.sample
        values = self.sample.values
        return dataclasses.replace(self.sample, values=values - self._trend(dynamics, len(values)))

    def log_likelihood(self, dynamics: Dynamics) -> Array:
        first, sound = self.start(dynamics)
        value = self._detrended(dynamics).log_likelihood(dynamics.system, first, dynamics.noises)
        return jnp.where(sound, value, -jnp.inf)

    def value(self, params: Params) -> Array:
        return self.log_likelihood(self.dynamics(params))

    def means(self, params: Params) -> Any:
        """Those that the model gives the series. It compiles its own program."""
        return self.run(KalmanProblem.state_space, params).constant

    def review(self, params: Params) -> None:
        """Warn of a fault of the model that shows at an estimate, which `params` is."""
        self.source.review(params)

    def contributions(self, params: Params) -> Float[Array, " period"]:
        first, sound = self.start(dynamics := self.dynamics(params))
        terms = self._detrended(dynamics).contributions(dynamics.system, first, dynamics.noises)
        return jnp.where(sound, terms, -jnp.inf)

    def state_space(self, params: Params) -> StateSpace:
        dynamics = self.dynamics(params)
        return state_space_of(jax.tree.map(lambda x: jnp.where(Status(dynamics.code).ok, x, jnp.nan), dynamics.system))

    def simulate(self, params: Params, key: PRNGKeyArray, periods: int) -> Array:
        first, sound = self.start(dynamics := self.dynamics(params))
        values = draw(dynamics.system, first, key, periods, dynamics.noises_over(periods))
        return jnp.where(sound, values + self._trend(dynamics, periods), jnp.nan)

    def forecast_errors(self, params: Params) -> Float[Array, "period series"]:
        """One period ahead. They are NaN where a value is missing."""
        first, sound = self.start(dynamics := self.dynamics(params))
        errors = run_univariate(dynamics.system, first, self._detrended(dynamics).values, dynamics.noises).errors
        return jnp.where(sound, errors, jnp.nan)[self.sample.presample :]

    def future(self, periods: int, given: Mapping[str, Any] | None) -> Float[Array, "period series"]:
        """The periods after the sample, with NaN where no value is given."""
        count, given = check_count(periods, "periods"), {} if given is None else given
        check_names(given, self.series, "series", "given")
        numbers = count * len(self.series) * (len(self.series) + 3)  # these values, their means and their covariances
        check_memory(numbers, f"Looking {count:,} periods ahead", "Ask for fewer.")
        xp, columns = namespace(given), []
        for name in self.series:
            if (path := xp.atleast_1d(xp.asarray(given.get(name, []), float))).shape > (count,) or path.ndim > 1:
                raise InputError(f"given has shape {path.shape} for {name!r}. It takes up to {count} values.")
            columns.append(xp.pad(path, (0, count - len(path)), constant_values=np.nan))
        future: Array = xp.stack(columns, 1)
        return future

    def history(self, params: Params, future: Array, variances: str | None) -> History:
        """Over the sample and the `future`. `variances` asks for those of the "smoothed" or the "updated" rows."""
        complete, count = self.with_defaults(params), len(self.series)
        dynamics, variables, shocks, impact, twins = self.source.expanded(complete)
        affected, n = self.errors.affected, dynamics.system.states
        if affected:
            root, place = self.errors.root(complete), len(impact) - count
            dynamics = dynamics.with_blank_rows(place, len(affected))
            dynamics = dynamics.with_errors(jnp.concatenate([root[np.array(affected)], root]))
            impact = jnp.concatenate([impact[:place], np.zeros((len(affected), len(shocks))), impact[place:]])
        system, (first, sound) = dynamics.system, self.start(dynamics)

        # A series' own mean and trend pass to the variable that it measures.
        between = np.zeros((count, len(shocks) + len(affected)))
        onto = jnp.concatenate([np.zeros((count, n)), twins, between, np.eye(count)], 1)
        slopes = np.zeros(count) if dynamics.slopes is None else dynamics.slopes
        shift = self.sample.means - system.constant[-count:] if self.demean else jnp.zeros(count)
        shift += 0.0 if dynamics.slopes is None else self.origin * slopes
        levels = jnp.pad(system.constant, (n, 0)) + shift @ onto

        values = jnp.concatenate([self.sample.values + (self.sample.means if self.demean else 0.0), future])
        values -= shift + np.arange(len(values))[:, None] * slopes
        noises = dynamics.noises_over(len(values))
        smoothed, updated, regular, undetermined = estimate_rows(system, first, values, noises)
        return History(
            variables,
            shocks,
            tuple(self.series[k] for k in affected),
            self.series,
            smoothed if variances == "smoothed" else smoothed._replace(variance=None),
            updated if variances == "updated" else updated._replace(variance=None, diffuse=smoothed.diffuse),
            system.lag,
            system.noise,
            dynamics.noises,
            impact,
            levels,
            slopes @ onto,
            system.constant[: len(variables)],
            sound & regular,
            regular,
            undetermined,
        )

    def forecast(self, params: Params, future: Array) -> Belief:
        """The series alone over the `future`. It is NaN where the likelihood is undefined."""
        first, sound = self.start(dynamics := self.dynamics(params))
        means, n, last = self.sample.means if self.demean else 0.0, dynamics.system.states, np.s_[-len(future) :]
        values = jnp.concatenate([self.sample.values, future - means])
        trend, noises = self._trend(dynamics, len(values)), dynamics.noises_over(len(values))
        (mean, variance, _), _, regular, _ = estimate_rows(dynamics.system, first, values - trend, noises)
        belief = Belief((mean[:, n:] + dynamics.system.constant + means + trend)[last], variance[last, n:, n:])
        return jax.tree.map(lambda x: jnp.where(sound & regular, x, jnp.nan), belief)

    def responses(self, params: Params, shock: str, max_horizon: int, unit: bool) -> Float[Array, "horizon series"]:
        expanded = self.source.expanded(self.with_defaults(params))
        check_names([shock], expanded.shocks, "shock")
        system, column = expanded.dynamics.system, expanded.shocks.index(shock)
        impact = system.noise[:, column : column + 1]
        impact /= impact[system.states + len(expanded.variables) + column] if unit else 1.0
        return propagate(system.lag, impact, 0, max_horizon)[:, -len(self.series) :, 0]


@compiled
def _call(method: Callable[..., Any], owner: Any, _pinned_source: Source | None, *arguments: Any) -> Any:
    """The source only looks up the program. It was pinned just now, so it agrees with the `owner`'s."""
    return method(owner, *arguments)
