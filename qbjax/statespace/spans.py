"""The exact log likelihood of a stretch of complete data, in about log2(T) steps.

Freeze the filter at the gain that it has when the stretch begins, with the states' variance at P. A span of periods
is then summed up as a function of the states' mean x at its start:

    log density = height + slope'x - x'Jx / 2,      mean at its end = L x + shift,      variance at its end = P + G.

Two spans join into one of twice the length, where G corrects exactly for the frozen gain (the associative filter of
Särkkä and García-Fernández, 2021, taken around P). L, G and J do not depend on the data, so all spans of one length
share them, and the data pass through a few matrix products. The gain need never settle, and it does not when a
series is overdifferenced.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from qbjax.linalg.small import invert
from qbjax.statespace.kalman import ROUNDING, SINGULAR, Data, Gain, gain_of, refine, run_filter
from qbjax.statespace.system import Belief, System, predict

_DOUBLINGS_TO_SETTLE = 24


class _SpanMatrices(NamedTuple):
    """L, G and J."""

    carry: Any
    growth: Any
    information: Any


class _Link(NamedTuple):
    """What an excess variance E at its start does to a span: `(I + E J)^-1`, that times E, and its log determinant."""

    damping: Any
    excess: Any
    log_size: Any
    regular: Any


def _link(excess: Array, information: Array) -> _Link:
    damping, log_size = invert(jnp.eye(len(excess)) + excess @ information)
    # The eigenvalues say how much better the earlier data predict the span than P allows for.
    total = jnp.trace(damping)
    regular = (total > 0) & (total < 1 / SINGULAR)
    damping = jnp.where(regular, damping, 0.0)
    return _Link(damping, damping @ excess, log_size, regular)


def _double(span: _SpanMatrices, _: None) -> tuple[_SpanMatrices, tuple[_SpanMatrices, _Link]]:
    carry, growth, information = span
    link = _link(growth, information)
    damped = link.damping @ carry
    doubled = _SpanMatrices(
        carry @ damped,
        growth + _symmetric(carry @ link.excess @ carry.T),
        information + _symmetric(carry.T @ information @ damped),
    )
    return doubled, (span, link)


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _order(count: int) -> np.ndarray:
    """The spans' order in which an odd one comes first, then the earlier of each pair, and then the later."""
    if count < 2:
        return np.arange(count)
    earlier = count % 2 + 2 * _order(count // 2)
    return np.r_[np.arange(count % 2), earlier, earlier + 1]


def _one_period(system: System, states: Belief, scale: Array) -> tuple[Gain, _SpanMatrices]:
    transition, _, loading, _ = system.matrices()
    gain = gain_of(predict(system, states).variance, np.ones(len(scale), bool), scale)
    gain = refine(gain, system, states.variance)
    return gain, _SpanMatrices(
        transition - gain.gain @ loading, gain.variance - states.variance, loading.T @ gain.precision @ loading
    )


def settled_variance(system: System, variance: Array) -> Array:
    """The states' variance given a long sample, which solves the Riccati equation. The filter starts at `variance`."""
    states = Belief(np.zeros(system.states), variance)
    one = _one_period(system, states, jnp.diagonal(predict(system, states).variance)[system.states :])[1]
    return variance + _symmetric(lax.scan(_double, one, length=_DOUBLINGS_TO_SETTLE)[0].growth)


def join_spans(system: System, states: Belief, data: Data, scale: Array) -> tuple[Array, Belief]:
    """The log density of `data`, given the states of the period before, and the states of its last period."""
    n, count, loading = system.states, len(data), system.matrices()[2]
    gain, one = _one_period(system, states, scale)
    levels = count.bit_length()
    longest, (spans, links) = lax.scan(_double, one, length=levels - 1)

    values = jnp.asarray(data)[_order(count)].T - system.constant[:, None]
    weighted = gain.precision @ values
    slopes, shifts = loading.T @ weighted, gain.gain @ values
    squares, log_size = jnp.sum(values * weighted), jnp.zeros(())
    odd = []  # the spans that have no partner: one for each binary digit of the count, from the front of the data
    for level in range(levels - 1):
        span, link = jax.tree.map(lambda x, level=level: x[level], (spans, links))
        single, pairs = (count >> level) % 2, count >> (level + 1)
        (slope, early_slopes, late_slopes), (shift, early, late) = (
            lax.split(x, [single, pairs, pairs], 1) for x in (slopes, shifts)
        )
        odd += [(span, slope[:, 0], shift[:, 0])] if single else []
        gaps = late_slopes - span.information @ early
        moves = link.excess @ gaps
        squares -= jnp.sum((late_slopes + gaps) * early + gaps * moves)
        log_size += pairs * link.log_size
        slopes = early_slopes + (link.damping @ span.carry).T @ gaps
        shifts = late + span.carry @ (early + moves)
    odd.append((longest, slopes[:, 0], shifts[:, 0]))

    def consume(now: Belief, row: Any) -> tuple[Belief, Any]:
        span, slope, shift = row
        link, gap = _link(now.variance, span.information), slope - span.information @ now.mean
        move = link.excess @ gap
        after = Belief(span.carry @ (now.mean + move) + shift, span.growth + span.carry @ link.excess @ span.carry.T)
        return after, ((slope + gap) @ now.mean + gap @ move, link.log_size, link.regular)

    rows = jax.tree.map(lambda *parts: jnp.stack(parts), *odd)
    last: Any
    end, last = lax.scan(consume, Belief(states.mean, jnp.zeros((n, n))), rows)
    squares, log_size = squares - last[0].sum(), log_size + last[1].sum()
    # Near a singularity, rounding can leave a variance indefinite, and the likelihood as large as it should be small.
    regular = gain.regular & links.regular.all() & last[2].all() & (squares > -ROUNDING)
    total = jnp.where(regular, count * gain.log_constant - (squares + log_size) / 2, -jnp.inf)
    return total, Belief(end.mean, states.variance + _symmetric(end.variance))


def join_and_finish(system: System, states: Belief, data: Data, count: int, scale: Array) -> Array:
    """The log density of `data`, whose first `count` periods are complete, given the states of the period before."""
    total, last = join_spans(system, states, data[:count], scale)
    if count < len(data):
        total += run_filter(system, predict(system, last), data[count:], scale).contributions.sum()
    return total
