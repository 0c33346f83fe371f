"""The Kalman filter, one period at a time. A NaN in the data is a missing observation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qbjax.linalg.small import invert
from qbjax.statespace.system import Belief, System, predict

Data = Float[Array, "period series"]

SINGULAR = 1e-11  # a series' variance given the past and the other series, over its variance in the first period
ROUNDING = 1e-3  # how far below zero a weighted sum of squared errors may come out

_SETTLED = 1e-14  # the change of a covariance in one period, over the product of its two standard deviations


class Gain(NamedTuple):
    """The part of an update that does not depend on the data's values."""

    precision: Any
    """Of the forecast errors. It is zero in the rows and columns of missing series."""
    gain: Any
    variance: Any
    """Of the states, after the update."""
    log_constant: Any
    regular: Any


def gain_of(joint: Array, seen: Any, scale: Array) -> Gain:
    """`joint` is the variance of the states and the series, and `scale` the series' variances in the first period."""
    n, both = len(joint) - len(seen), seen & seen[:, None]
    precision, log_size = invert(jnp.where(both, joint[n:, n:], np.eye(len(seen))))
    own = jnp.diagonal(precision)
    regular = jnp.all(~seen | ((own > 0) & (own * scale < 1 / SINGULAR)))
    precision = jnp.where(both & regular, (precision + precision.T) / 2, 0.0)
    gain = joint[:n, n:] @ precision
    variance = joint[:n, :n] - gain @ joint[n:, :n]
    return Gain(precision, gain, (variance + variance.T) / 2, -(log_size + seen.sum() * np.log(2 * np.pi)) / 2, regular)


def refine(gain: Gain, system: System, before: Array) -> Gain:
    """With the variance in Joseph's form, from that of the states `before`.

    As a difference it has a rounding error that the next period's precision magnifies. This form squares the error.
    """
    transition, impact, loading, direct = system.matrices()
    carry, missed = transition - gain.gain @ loading, impact - gain.gain @ direct
    variance = carry @ before @ carry.T + missed @ missed.T
    return gain._replace(variance=(variance + variance.T) / 2)


class Filtered(NamedTuple):
    """All but `last` have a row for each period."""

    contributions: Any
    """To the log likelihood. They are -inf where the forecast errors are singular."""
    errors: Any
    gains: Gain
    last: Belief
    """The states of the last period."""


def run_filter(
    system: System, first: Any, data: Data, scale: Any = None, *, settle: bool = True, complete: bool = False
) -> Filtered:
    """With `settle`, a gain that has stopped changing is kept for as long as the same series are seen."""
    n, seen = system.states, jnp.ones(data.shape, bool) if complete else ~jnp.isnan(data)
    scale = jnp.diagonal(first.variance)[n:] if scale is None else scale
    settle = settle and len(data) > 4 * n

    def renew(variance: Array, seen: Array, before: Array, is_first: Array) -> tuple[Gain, Array]:
        gain = gain_of(variance, seen, scale)
        if len(data) > 1:
            gain = gain._replace(variance=jnp.where(is_first, gain.variance, refine(gain, system, before).variance))
        return gain, predict(system, Belief(np.zeros(n), gain.variance)).variance

    def step(state: Any, row: Any) -> Any:
        (now, calm, old), (values, seen, same, is_first) = state, row
        inputs = now.variance, seen, old.variance, is_first
        if settle:
            # Derivatives can still be moving when the values stand still, for as many periods as there are states.
            calm = jnp.where(same, calm, 0)
            gain, ahead = lax.cond(calm > n + 1, lambda *_: (old, now.variance), renew, *inputs)
            sizes = jnp.abs(jnp.diagonal(ahead))
            calm = jnp.where(jnp.all((ahead - now.variance) ** 2 <= _SETTLED**2 * sizes * sizes[:, None]), calm + 1, 0)
        else:
            gain, ahead = renew(*inputs)
        error = jnp.where(seen, values - system.constant - now.mean[n:], 0.0)
        squares = error @ gain.precision @ error
        contribution = jnp.where(gain.regular & (squares > -ROUNDING), gain.log_constant - squares / 2, -jnp.inf)
        following = Belief(system.lag @ (now.mean[:n] + gain.gain @ error), ahead)
        return (following, calm, gain), (contribution, now.mean, error, gain)

    shapes = jax.eval_shape(gain_of, first.variance, seen[0], scale)
    start = (
        Belief(first.mean, first.variance),
        jnp.asarray(0),
        jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes),
    )
    rows = jnp.where(seen, data, 0.0), seen, jnp.all(seen == jnp.roll(seen, 1, 0), 1), np.arange(len(data)) == 0
    _, (contributions, predicted, errors, gains) = lax.scan(step, start, rows)
    last = Belief(predicted[-1, :n] + gains.gain[-1] @ errors[-1], gains.variance[-1])
    return Filtered(contributions, errors, gains, last)
