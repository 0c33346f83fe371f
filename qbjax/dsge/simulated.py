"""Moments of one long simulation, as a function of a model's parameters."""

import itertools
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.dsge.blocks.model import BlockModel
from qbjax.dsge.blocks.process import moving_average_of
from qbjax.dsge.blocks.rules import SequenceRules
from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.counterpart import UNIT_ROOT, AsModel, Counterpart
from qbjax.dsge.higher.expansion import Expansion
from qbjax.dsge.higher.paths import given_origin, pruned_paths
from qbjax.dsge.higher.unit_roots import stationary_part
from qbjax.dsge.solver import DecisionRules
from qbjax.expressions.path_function import PathsByName
from qbjax.labels import Pair, kind_of
from qbjax.results.errors import InputError, check_count, check_names, suggest
from qbjax.runtime import keys
from qbjax.runtime.memory import check_memory
from qbjax.runtime.snapshot import Snapshot, hashable
from qbjax.runtime.tracing import namespace
from qbjax.sequence.moving_average import convolve
from qbjax.simulation_noise import NO_SAMPLE_SIZE
from qbjax.target import Target, derivation_of

Statistic = Callable[[Any], Any]

_MULTIPLE = 10  # of the sample's length, at which the simulation adds 5% to a standard error


class Simulated(Counterpart):
    """Its random numbers are drawn once and held as data, so it is pure and as smooth as the solution."""

    labels: tuple[Any, ...] = eqx.field(static=True)
    noise: Float[Array, "period shock"]
    periods: int = eqx.field(static=True)
    burn_in: int = eqx.field(static=True)
    _order: int = eqx.field(static=True)

    def _draw(self, target: Target, key: PRNGKeyArray, order: int, periods: int | None, burn_in: int, lag: int) -> None:
        """`lag` is how many further periods the first of the moments' terms reaches back."""
        if target.nobs is None:
            raise InputError(NO_SAMPLE_SIZE)
        if periods is None and isinstance(target.nobs, jax.core.Tracer):
            raise InputError("The target's nobs is being traced, so it cannot set the length. Give periods.")
        self.labels = target.labels or tuple(range(len(target)))
        self.periods = _MULTIPLE * int(target.nobs) if periods is None else check_count(periods, "periods", 3)
        self.burn_in, self._order = check_count(burn_in, "burn_in", 0), self.calibrated.checked_order(order)
        length, shocks = self.burn_in + lag + self.periods, self.calibrated.shocks
        check_memory(2 * length * len(shocks), f"Simulating {length:,} periods", "Lower periods.", on_device=True)
        self.noise = standard_shocks(key, shocks, length)

    @property
    def order(self) -> int:
        return self._order

    @property
    def simulated_periods(self) -> tuple[int, ...]:
        return (self.periods,)

    def _levels(self, expansion: Expansion, names: Sequence[str]) -> Float[Array, "period name"]:
        deviations = self._deviations(expansion, self.noise @ expansion.shock_root.T)
        return (expansion.steady_state + deviations)[self.burn_in :, expansion.positions(names)]

    def _levels_in_sequence(self, rules: SequenceRules, names: Sequence[str]) -> tuple[Array, Array]:
        """And whether the responses have faded, without which a simulation longer than they are is unknown."""
        process, rows = moving_average_of(rules, names), np.array(list(map(self.calibrated.variables.index, names)))
        levels = rules.steady_state[rows] + convolve(process.coefficients, self.noise)[self.burn_in :]
        return levels, process.faded.all()

    def _deviations(self, expansion: Expansion, shocks: Float[Array, "period shock"]) -> Float[Array, "period row"]:
        """From the steady state. A draw from the stationary law would not be smooth where that law is singular."""
        return pruned_paths(expansion, given_origin(expansion).state, shocks[:, None])[1][:, 0]


class SimulatedCovariances(Simulated):
    """The pure function from parameters to a simulation's covariances, in the target's order.

    The vector is NaN where the model has no unique stationary solution, and `status` says why.
    """

    demean: bool = eqx.field(static=True)

    why_undefined = UNIT_ROOT

    def __init__(
        self,
        calibrated: CalibratedModel,
        as_model: AsModel,
        target: Target,
        key: PRNGKeyArray,
        order: int,
        periods: int | None,
        burn_in: int,
    ) -> None:
        if target.labels is None or kind_of(target.labels) is not Pair:
            raise InputError(
                "The target is not from qb.covariance_target, so the model cannot tell what it measures. Give "
                "statistic, a function from the simulated series to the target's moments."
            )
        names = [name for pair in target.labels for name in pair[:2]]
        check_names(names, calibrated.variables, "variable", "the target, for this model")
        self.calibrated, self.as_model = calibrated, as_model
        self.demean = (derivation := derivation_of(target)) is None or derivation.centred
        self._draw(target, key, order, periods, burn_in, max(pair.lag for pair in target.labels))

    def at_solution(self, rules: DecisionRules) -> Float[Array, " moment"]:
        firsts, seconds, lags = zip(*self.labels, strict=True)
        names, distinct = list(dict.fromkeys(firsts + seconds)), sorted(set(lags))
        if isinstance(rules, SequenceRules):
            levels, exist = self._levels_in_sequence(rules, names)
        else:
            expansion, stationary = stationary_part(rules.expansion(self.order).narrowed(names))
            levels, exist = self._levels(expansion, names), stationary[expansion.positions(names)].all()

        def lagged(lag: int) -> Array:
            series = levels[distinct[-1] - lag :][: self.periods]
            return series - series.mean(0) if self.demean else series

        matrices = jnp.stack([lagged(0).T @ lagged(lag) for lag in distinct]) / self.periods
        position = [list(map(distinct.index, lags)), *(list(map(names.index, x)) for x in (firsts, seconds))]
        return jnp.where(rules.ok & exist, matrices[tuple(np.array(position))], jnp.nan)


class SimulatedStatistic(Simulated):
    """The pure function from parameters to a user's statistic of the simulated series.

    The vector is NaN where the model has no unique stable solution or the statistic is not finite.
    """

    statistic: Statistic
    snapshot: Snapshot = eqx.field(static=True)
    used: tuple[str, ...] = eqx.field(static=True)
    """The variables that it reads. The others are not simulated."""

    @property
    def why_undefined(self) -> str:  # type: ignore[override]
        opening = f"{UNIT_ROOT} Or the" if isinstance(self.calibrated, BlockModel) else "The"
        return f"{opening} statistic of the simulated series is not finite at these parameters."

    def __init__(
        self,
        calibrated: CalibratedModel,
        as_model: AsModel,
        target: Target,
        key: PRNGKeyArray,
        order: int,
        periods: int | None,
        burn_in: int,
        statistic: Statistic,
    ) -> None:
        if not callable(statistic):
            raise InputError(f"statistic must be a function from a dict of series to a vector, not {statistic!r}.")
        self.calibrated, self.as_model = calibrated, as_model
        self._draw(target, key, order, periods, burn_in, 0)
        self.statistic = hashable(statistic)
        shapes = dict.fromkeys(calibrated.variables, jax.ShapeDtypeStruct((self.periods,), float))
        self.snapshot = Snapshot.take(_checked, (), shapes, self.statistic, len(target), name="statistic(series)")
        self.used = tuple(itertools.compress(sorted(shapes), self.snapshot.inputs_used))
        if not self.used:
            raise InputError('statistic uses none of the series. Write it in terms of them, as in series["y"].mean().')

    def at_solution(self, rules: DecisionRules) -> Float[Array, " moment"]:
        if isinstance(rules, SequenceRules):
            levels, faded = self._levels_in_sequence(rules, self.used)
            ok = rules.ok & faded
        else:
            levels, ok = self._levels(rules.expansion(self.order).narrowed(self.used), self.used), rules.ok
        series = dict.fromkeys(self.calibrated.variables, jnp.zeros(self.periods))
        series |= dict(zip(self.used, jnp.unstack(levels, axis=1), strict=True))
        values = self.snapshot({}, series, self.statistic, len(self.labels))
        return jnp.where(ok & jnp.isfinite(values).all(), values, jnp.nan)


def simulated_counterpart(
    calibrated: CalibratedModel,
    as_model: AsModel,
    target: Target,
    key: PRNGKeyArray,
    order: int,
    periods: int | None,
    burn_in: int,
    statistic: Statistic | None,
) -> Simulated:
    """What `model.simulated_moments` returns."""
    if not isinstance(target, Target):
        raise InputError(f"target must be a qb.Target, not a {type(target).__name__}.")
    if target.parts:
        raise InputError(
            "The parts of a joined target have samples of their own, so each is simulated by itself. Use "
            'model.responses(target, parts={"name": model.simulated_moments(part, key)}).'
        )
    if statistic is None:
        return SimulatedCovariances(calibrated, as_model, target, key, order, periods, burn_in)
    return SimulatedStatistic(calibrated, as_model, target, key, order, periods, burn_in, statistic)


def standard_shocks(key: PRNGKeyArray, names: Sequence[str], periods: int) -> Any:
    """`[period, name]`. The numbers follow the name, so rival models share those of the shocks that both have."""
    key = keys.as_key(key)
    columns = [keys.normal(keys.fold_in(key, zlib.crc32(name.encode())), (periods,)) for name in names]
    return namespace(*columns).stack(columns, 1)


@jax.tree_util.register_pytree_node_class
class _SimulatedSeries(PathsByName):
    """The dict that a statistic receives."""

    def __missing__(self, name: str) -> Any:
        raise InputError(f"statistic reads {name!r}, which is no variable of the model. {suggest(name, self)}")


def _checked(_: Any, series: Mapping[str, Any], statistic: Statistic, size: int) -> Array:
    result = statistic(_SimulatedSeries(series))
    try:
        moments = jnp.atleast_1d(jnp.asarray(result, float))
    except (TypeError, ValueError):
        raise InputError(f"statistic returns a {type(result).__name__}. Return one vector of numbers.") from None
    if moments.shape != (size,):
        raise InputError(
            f"statistic returns an array of shape {moments.shape}, but the target has {size} moments. "
            f"It must return a vector of shape ({size},), in the target's order."
        )
    return moments
