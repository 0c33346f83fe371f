"""The exact diffuse filter and smoother, which take one series at a time (Koopman and Durbin, 2000 and 2003).

A variance is `P + k L L'` as k grows without limit. Each observation that loads on L removes one of its directions,
and contributes the log of that loading in place of a density. With no L these are the ordinary filter and smoother.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from qbjax.statespace.initial import Start
from qbjax.statespace.kalman import SINGULAR, Data
from qbjax.statespace.system import Belief, System, predict

_FAINT = 1e-6  # a loading on the diffuse numbers that is put down to rounding, over the size of the row's slopes


class DiffuseBelief(NamedTuple):
    """A mean, with the P and the L of its variance."""

    mean: Any
    variance: Any
    diffuse: Any

    def ahead(self, lag: Any, noise: Any) -> "DiffuseBelief":
        """All rows of the next period. There may be an axis of periods in front."""
        n = lag.shape[1]
        variance = None if self.variance is None else lag @ self.variance[..., :n, :n] @ lag.T + noise @ noise.mT
        return DiffuseBelief(self.mean[..., :n] @ lag.T, variance, lag @ self.diffuse[..., :n, :])


class _Update(NamedTuple):
    """What one observation did. The gain and the error's precision are series in 1/k."""

    error: Any
    gains: Any
    precisions: Any


class Pass(NamedTuple):
    """All but `unrevealed` have a row for each period."""

    contributions: Any
    regular: Any
    errors: Any
    """Of the forecasts from earlier periods. They are NaN where a series is missing or still diffuse."""
    states: DiffuseBelief
    """Given the data so far."""
    updates: _Update
    unrevealed: Any
    """The projector on those diffuse numbers of which the data say nothing."""


def rounding_in_loadings(lag: Any) -> Any:
    """For each row, the squared loading on the diffuse numbers below which it has none."""
    return _FAINT**2 * ((lag**2).sum(1) + 1e-8 * (lag**2).max())


def series_scale(system: System, first: Start) -> Array:
    """The series' usual variances, against which a forecast error's is held to be zero."""
    variance = first.variance
    if first.diffuse is not None:  # the finite part of a trending series may start at zero
        impact = system.matrices()[1]
        variance += predict(system, Belief(np.zeros(len(impact)), impact @ impact.T)).variance
    return jnp.diagonal(variance)[system.states :]


def _opening(first: Start) -> DiffuseBelief:
    diffuse = jnp.zeros((len(first.mean), 0)) if first.diffuse is None else first.diffuse
    return DiffuseBelief(first.mean, first.variance, diffuse)


def run_univariate(system: System, first: Start, data: Data, noises: Any = None) -> Pass:
    """`noises` replaces the system's noise in each period. That of the first is already in `first`."""
    n, opening = system.states, _opening(first)
    faint, least = rounding_in_loadings(system.lag)[n:], SINGULAR * series_scale(system, first)

    def observe(state: tuple[DiffuseBelief, Array], row: Any) -> Any:
        ((mean, variance, diffuse), unrevealed), (k, value, seen, faint, least) = state, row
        error, finite, loading = jnp.where(seen, value - mean[k], 0.0), variance[k, k], diffuse[k]
        reveals = seen & (loading @ loading > faint)
        counts = seen & ~reveals & (finite > least)
        size = jnp.where(reveals, loading @ loading, jnp.where(counts, finite, 1.0))
        precision, diffuse_precision = counts / size, reveals / size
        gain = precision * variance[k] + diffuse_precision * diffuse @ loading
        update = _Update(
            error,
            (gain, diffuse_precision * (variance[k] - finite * gain)),
            (precision, diffuse_precision, -finite * diffuse_precision**2),
        )
        # This is Joseph's form, which holds for either kind of gain and keeps the variance positive.
        variance -= jnp.outer(gain, variance[k])
        variance -= jnp.outer(variance[:, k], gain)
        after = DiffuseBelief(
            mean + gain * error, (variance + variance.T) / 2, diffuse - reveals * jnp.outer(gain, loading)
        )
        term = -(jnp.log(size) + seen * np.log(2 * np.pi) + precision * error**2) / 2
        unrevealed -= diffuse_precision * jnp.outer(loading, loading)
        return (after, unrevealed), (term, ~seen | reveals | counts, update)

    def step(state: tuple[DiffuseBelief, Array], row: Any) -> Any:
        (values, seen, noise), before = row, state[0]
        errors = jnp.where(seen & ((before.diffuse[n:] ** 2).sum(1) <= faint), values - before.mean[n:], jnp.nan)
        rows = n + np.arange(len(values)), values, seen, faint, least
        (now, unrevealed), (terms, regular, updates) = lax.scan(observe, state, rows)
        states = DiffuseBelief(now.mean[:n], now.variance[:n, :n], now.diffuse[:n])
        following = states.ahead(system.lag, system.noise if noise is None else noise)
        contribution = jnp.where(regular.all(), terms.sum(), -jnp.inf)
        return (following, unrevealed), (contribution, regular.all(), errors, states, updates)

    seen = ~jnp.isnan(data)
    rows = jnp.where(seen, data, 0.0) - system.constant, seen, None if noises is None else jnp.roll(noises, -1, 0)
    (_, unrevealed), by_period = lax.scan(step, (opening, jnp.eye(opening.diffuse.shape[1])), rows)
    return Pass._make((*by_period, unrevealed))


class _DataSlopes(NamedTuple):
    """The slope and the curvature of the log density of some data in a mean, as series in 1/k."""

    slopes: Any
    curvatures: Any


def _take_in(later: _DataSlopes, updates: _Update) -> _DataSlopes:
    """Add a period's observations, from its last to its first. The evidence is on its states and series."""
    size, series = len(later.slopes[0]), len(updates.error)

    def step(later: _DataSlopes, row: Any) -> Any:
        ((r0, r1), (n0, n1, n2)), (unit, (error, (gain, next_gain), (f0, f1, f2))) = later, row
        l0, l1, own = np.eye(size) - jnp.outer(gain, unit), -jnp.outer(next_gain, unit), jnp.outer(unit, unit)
        first_order, second_order = l1.T @ n0 @ l0, l1.T @ n1 @ l0
        slopes = unit * error * f0 + r0 @ l0, unit * error * f1 + r1 @ l0 + r0 @ l1
        curvatures = (
            own * f0 + l0.T @ n0 @ l0,
            own * f1 + l0.T @ n1 @ l0 + first_order + first_order.T,
            own * f2 + l0.T @ n2 @ l0 + second_order + second_order.T + l1.T @ n0 @ l1,
        )
        return _DataSlopes(slopes, curvatures), None

    return lax.scan(step, later, (np.eye(series, size, size - series), updates), reverse=True)[0]


def _condition(prior: DiffuseBelief, evidence: _DataSlopes, rows: np.ndarray) -> DiffuseBelief:
    """`rows` are those that the evidence is about."""
    ((r0, r1), (n0, n1, n2)), finite = evidence, prior.variance[:, rows]
    mean, variance = prior.mean + finite @ r0, prior.variance - finite @ n0 @ finite.T
    if not prior.diffuse.size:
        return DiffuseBelief(mean, variance, prior.diffuse)
    infinite = prior.diffuse @ prior.diffuse[rows].T
    mixed = infinite @ n1 @ finite.T
    variance -= mixed + mixed.T + infinite @ n2 @ infinite.T
    return DiffuseBelief(mean + infinite @ r1, variance, prior.diffuse - infinite @ n1 @ prior.diffuse[rows])


def estimate_rows(
    system: System, first: Start, data: Data, noises: Any = None
) -> tuple[DiffuseBelief, DiffuseBelief, Array, Array]:
    """Every row of the system in each period, given all the data and given those so far, and whether they exist.

    The data are of the last rows. The rows between those and the states do not pass through the filter, so they cost
    little. Means are deviations from the constant. Diffuse numbers that the data never reveal are taken to be zero,
    and the last result marks the rows that depend on those.
    """
    n, rows = system.states, system.observed_rows(data.shape[1])
    observed = system.select(rows)
    filtered = run_univariate(observed, first.select(rows), data, None if noises is None else noises[:, rows])
    earlier = jax.tree.map(lambda x: x[:-1], filtered.states)
    later = earlier.ahead(system.lag, system.noise if noises is None else noises[1:])
    priors = jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), _opening(first), later)

    def step(later: _DataSlopes, updates: _Update) -> tuple[_DataSlopes, _DataSlopes]:
        evidence, lag = _take_in(later, updates), jnp.pad(observed.lag, ((0, 0), (0, len(rows) - n)))
        return jax.tree.map(lambda x: x @ lag if x.ndim == 1 else lag.T @ x @ lag, evidence), evidence

    nothing = _DataSlopes((jnp.zeros(len(rows)),) * 2, (jnp.zeros((len(rows),) * 2),) * 3)
    from_now_on = lax.scan(step, nothing, filtered.updates, reverse=True)[1]
    of_now = jax.vmap(lambda updates: _take_in(nothing, updates))(filtered.updates)
    smoothed, updated = (jax.vmap(functools.partial(_condition, rows=rows))(priors, x) for x in (from_now_on, of_now))
    updated = updated._replace(diffuse=updated.diffuse - updated.diffuse @ filtered.unrevealed)
    undetermined = ((priors.diffuse[-1] @ filtered.unrevealed) ** 2).sum(1) > rounding_in_loadings(system.lag)
    return smoothed._replace(diffuse=smoothed.diffuse[..., :0]), updated, filtered.regular.all(), undetermined
