"""Determinacy by the winding number (Onatski, 2006; Auclert, Rognlie and Straub, 2023).

Far from period 0 a Jacobian has constant diagonals. With j(k) on the one that lags by k periods, its symbol is the sum
of j(k) z^k. The winding number counts the turns that the determinant of the system's symbol makes around zero.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.sequence.frequencies import MARGIN, Waves, library_of, parts_of

_SLOWEST_STEP = 0.995  # a diagonal that settles more slowly than this, from one reading to the next, is noise
_SECOND_RATE = 1e-7  # less evidence of one is rounding error
_MATERIAL = 1e-3  # a smaller tail may be the error of a numerical derivative, which does not fade


def symbol(matrix: Float[Array, "period period"], waves: Waves) -> Float[Array, "2 point"]:
    """At all the points of `waves`. Half of the diagonals are read, and the rest follow as geometric tails."""
    xp, periods = library_of(matrix), waves.periods
    step = max(periods // 20, 1)
    reach = min(periods // 2, periods - 1 - 4 * step)
    lags, leads = (_limits(x, reach, step) for x in (matrix, matrix.T))
    peak, z = xp.maximum(xp.abs(lags).max(), xp.abs(leads).max()), waves.points
    powers = z ** np.arange(1, reach + 1)[:, None]
    inner = xp.concatenate([lags[1:], leads[1:]]) @ parts_of(np.r_[powers, 1 / powers]).reshape(2 * reach, -1)
    # Lags that never fade are a unit root, which counts as stable. Leads that never fade are a sum over the future.
    back = _rate(lags, step, peak, 1.0, periods) * z
    ahead = _rate(leads, step, peak, 1 - 2 * MARGIN, periods) / z
    tails = lags[-1] * powers[-1] * back / (1 - back) + leads[-1] / powers[-1] * ahead / (1 - ahead)
    return inner.reshape(2, -1) + parts_of(lags[0] + tails)


def winding_number(direction: Float[Array, "2 point"], waves: Waves) -> Array:
    """`direction` is the determinant's. The lower half of the circle mirrors the upper."""
    x, y = direction[:, np.argsort(waves.angles)]
    turns = jnp.arctan2(x[:-1] * y[1:] - y[:-1] * x[1:], x[:-1] * x[1:] + y[:-1] * y[1:])
    return jnp.round(turns.sum() / np.pi)


def _limits(matrix: Any, reach: int, step: int) -> Any:
    """Of the main diagonal and those below it, from five readings near the end of each (Shanks, 1955).

    A representative agent's settle only at the rate of discount, and sticky expectations add a rate of their own. So
    the changes between readings are continued as a sum of two geometric series, or else of one.
    """
    xp, ends = library_of(matrix), len(matrix) - 1 - step * np.arange(5)[::-1]
    readings = xp.stack([matrix[end, end - reach : end + 1][::-1] for end in ends])
    a, b, c, d = readings[1:] - readings[:-1]

    def ratio(top: Any, bottom: Any, sound: Any) -> Any:
        return xp.where(sound, top / xp.where(sound, bottom, 1.0), 0.0)

    by_one = ratio(d * d, c - d, (c * d > 0) & (xp.abs(d) < _SLOWEST_STEP * xp.abs(c)))
    distinct = xp.abs(b * b - a * c) > _SECOND_RATE * b * b + 1e-26 * xp.abs(readings).max() ** 2
    total, product = ratio(b * c - a * d, b * b - a * c, distinct), ratio(c * c - b * d, b * b - a * c, distinct)
    spread = total**2 - 4 * product
    two = (product > 0) & (total > 0) & (spread > -_SECOND_RATE) & (total + xp.abs(spread) ** 0.5 < 2 * _SLOWEST_STEP)
    return readings[-1] + xp.where(two, ratio(total * d - product * (c + d), 1 - total + product, two), by_one)


def _rate(terms: Any, step: int, peak: Any, most: float, periods: int) -> Any:
    """At which they fade at their end, or zero if they grow or change sign there."""
    xp, last, before = library_of(terms), terms[-1], terms[-1 - step]
    fades = (last * before > 0) & (xp.abs(last) < 1.01 * xp.abs(before))
    rate = xp.where(fades, last / xp.where(fades, before, 1.0), 0.0) ** (1 / step)
    return xp.minimum(rate, xp.where(xp.abs(last) > _MATERIAL * peak, most, 1 - 2 / periods))
