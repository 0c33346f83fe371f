"""A model's state space together with its data: all that the Kalman filter needs, as a function of the parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.criteria.likelihood.observations import MeasurementErrors
from qbjax.results.errors import InputError, check_count, check_names
from qbjax.results.status import Status
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params
from qbjax.runtime.tracing import namespace
from qbjax.statespace.kalman import run_filter
from qbjax.statespace.paths import expectations
from qbjax.statespace.responses import propagate
from qbjax.statespace.sample import Sample
from qbjax.statespace.source import Expanded, Source
from qbjax.statespace.state_space import StateSpace, state_space_of
from qbjax.statespace.system import Belief, Dynamics, draw

REMEDIES = (
    "Add measurement error to some series with measurement_error=, add shocks, or drop series. Or use a composite "
    "likelihood of smaller blocks of them, with qb.Blocks."
)


class Names(eqx.Module):
    """Names that a compiled program can return."""

    value: tuple[str, ...] = eqx.field(static=True)


class KalmanProblem(eqx.Module):
    """Every `params` here includes the fixed parameters."""

    series: tuple[str, ...] = eqx.field(static=True)
    demean: bool = eqx.field(static=True)
    most_series: int = eqx.field(static=True)
    """That pass through one filter together."""
    source: Source
    errors: MeasurementErrors
    sample: Sample
    wide_variance: Any
    """Of the first period's states, or None if they have their stationary distribution."""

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

    def check(self, free: Sequence[str], fixed: Params) -> str:
        """Refuse these parameters, or give a fingerprint of the user's code."""
        given = [*free, *fixed]
        version = self.source.check(given, self.errors.parameters)
        self.with_defaults(dict.fromkeys(given))
        self.check_shocks(free, fixed)
        return version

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
                + REMEDIES
            )

    def run(self, method: Callable[..., Any], params: Params, *arguments: Any, on: Any = None) -> Any:
        """Call `method(on, params, *arguments)` as a compiled program. By default it is a method of this class."""
        version = "" if self.declared_parameters is not None else self.check(tuple(params), {})
        return _call(method, self if on is None else on, version, self.with_defaults(params), *arguments)

    def _with_errors(self, dynamics: Dynamics, params: Params) -> Dynamics:
        if self.demean:
            dynamics = dynamics._replace(system=dynamics.system._replace(constant=jnp.zeros(len(self.series))))
        return dynamics.with_errors(self.errors.root(params)) if self.errors.sizes() else dynamics

    def dynamics(self, params: Params, *, margin: bool = False) -> Dynamics:
        complete = self.with_defaults(params)
        return self._with_errors(self.source.dynamics(complete, margin=margin), complete)

    def start(self, dynamics: Dynamics) -> tuple[Belief, Array]:
        """The states' first distribution, and whether both it and the model's solution exist."""
        first, exists = dynamics.start(self.wide_variance)
        return first, exists & Status(dynamics.code).ok

    def log_likelihood(self, dynamics: Dynamics) -> Array:
        first, sound = self.start(dynamics)
        value = self.sample.log_likelihood(dynamics.system, first, wide=self.wide_variance is not None)
        return jnp.where(sound, value, -jnp.inf)

    def contributions(self, params: Params) -> Float[Array, " period"]:
        first, sound = self.start(dynamics := self.dynamics(params))
        return jnp.where(sound, self.sample.contributions(dynamics.system, first), -jnp.inf)

    def state_space(self, params: Params) -> StateSpace:
        dynamics = self.dynamics(params)
        return state_space_of(jax.tree.map(lambda x: jnp.where(Status(dynamics.code).ok, x, jnp.nan), dynamics.system))

    def simulate(self, params: Params, key: PRNGKeyArray, periods: int) -> Array:
        first, sound = self.start(dynamics := self.dynamics(params))
        return jnp.where(sound, draw(dynamics.system, first, key, periods), jnp.nan)

    def forecast_errors(self, params: Params) -> Float[Array, "period series"]:
        """One period ahead. They are NaN where a value is missing."""
        first, sound = self.start(dynamics := self.dynamics(params))
        errors = run_filter(dynamics.system, first, self.sample.values).errors
        return jnp.where(sound & ~jnp.isnan(self.sample.values), errors, jnp.nan)[self.sample.presample :]

    def future(self, periods: int, given: Mapping[str, Any] | None) -> Float[Array, "period series"]:
        """The periods after the sample, with NaN where no value is given."""
        count, given = check_count(periods, "periods"), {} if given is None else given
        check_names(given, self.series, "series", "given")
        xp, columns = namespace(given), []
        for name in self.series:
            if (path := xp.atleast_1d(xp.asarray(given.get(name, []), float))).shape > (count,) or path.ndim > 1:
                raise InputError(f"given has shape {path.shape} for {name!r}. It takes up to {count} values.")
            columns.append(xp.pad(path, (0, count - len(path)), constant_values=np.nan))
        future: Array = xp.stack(columns, 1)
        return future

    def expected_paths(self, params: Params, future: Array) -> tuple[Names, Belief, Array]:
        """Over the `future` if there is one. A name that is both a series and a variable then means the series."""
        complete = self.with_defaults(params)
        expanded = self.source.expanded(complete)
        expanded = expanded._replace(dynamics=self._with_errors(expanded.dynamics, complete))
        first, sound = self.start(expanded.dynamics)
        (mean, variance), regular = expectations(expanded, first, jnp.concatenate([self.sample.values, future]))
        own = {name: k for k, name in enumerate((*expanded.variables, *expanded.shocks))}
        series = {name: len(own) + k for k, name in enumerate(self.series)}
        first_choice, others = (series, own) if len(future) else (own, series)
        places = first_choice | {name: k for name, k in others.items() if name not in first_choice}
        rows, columns = np.s_[-len(future) :], np.array(list(places.values()))
        chosen = Belief(mean[rows][:, columns], variance[rows][:, columns[:, None], columns])
        return Names(tuple(places)), jax.tree.map(lambda x: jnp.where(sound & regular, x, jnp.nan), chosen), regular

    def forecast(self, params: Params, future: Array) -> Belief:
        """The series alone over the `future`. It is NaN where the likelihood is undefined."""
        first, sound = self.start(dynamics := self.dynamics(params))
        values = jnp.concatenate([self.sample.values, future])
        belief, regular = expectations(Expanded(dynamics, (), (), np.zeros(0)), first, values)
        return jax.tree.map(lambda x: jnp.where(sound & regular, x[-len(future) :], jnp.nan), belief)

    def responses(self, params: Params, shock: str, max_horizon: int, unit: bool) -> Float[Array, "horizon series"]:
        expanded = self.source.expanded(self.with_defaults(params))
        check_names([shock], expanded.shocks, "shock")
        system, column = expanded.dynamics.system, expanded.shocks.index(shock)
        impact = system.noise[:, column : column + 1]
        impact /= impact[system.states - len(expanded.shocks) + column] if unit else 1.0
        return propagate(system.lag, impact, 0, max_horizon)[:, system.states :, 0]


@compiled
def _call(method: Callable[..., Any], owner: Any, _version: str, *arguments: Any) -> Any:
    return method(owner, *arguments)
