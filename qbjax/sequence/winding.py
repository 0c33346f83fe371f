"""Determinacy by the winding number (Onatski, 2006; Auclert, Majic, Rognlie and Straub, 2025).

Far from period 0 a Jacobian has constant diagonals. With j(k) on the one that lags by k periods, its symbol is the sum
of j(k) z^k. The winding number counts the turns that the determinant of the system's symbol makes around zero.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.sequence.frequencies import MARGIN, Waves, library_of, parts_of

_SLOWEST_STEP = 0.995  # from one reading of a diagonal to the next
_SECOND_RATE = 1e-7  # less evidence of one is rounding error
_MATERIAL = 1e-3  # a smaller tail may be the error of a numerical derivative, which does not fade


def symbols(matrices: Float[Array, "map period period"], waves: Waves) -> Float[Array, "map 2 point"]:
    """At all the points of `waves`. Half of the diagonals are read, and the rest follow as geometric tails."""
    xp, periods, z = library_of(matrices), waves.periods, waves.points
    step = max(periods // 20, 1)
    reach, ends = min(periods // 2, periods - 1 - 5 * step), periods - 1 - step * np.arange(6)[::-1, None, None]
    earlier = ends - np.array([[[0], [1]], [[1], [0]]])[:, None] * np.arange(reach + 1)
    terms = _limits(matrices.reshape(len(matrices), -1)[:, earlier[0] * periods + earlier[1]])  # [map, lag or lead, k]
    powers = np.stack([z, 1 / z])[:, None] ** np.arange(reach + 1)[:, None]
    powers[1, 0] = 0  # the main diagonal counts once
    inner = xp.tensordot(terms, parts_of(powers), 2)
    ratios = _rates(terms, step, periods)[..., None] * powers[:, 1]
    return inner + parts_of((terms[..., -1:] * powers[:, -1] * ratios / (1 - ratios)).sum(1))


def winding_numbers(directions: Float[Array, "part 2 point"], waves: Waves) -> Float[Array, " part"]:
    """`directions` are the determinants'. The lower half of the circle mirrors the upper."""
    order = np.argsort(np.minimum(waves.angles, 2 * np.pi - waves.angles))
    x, y = directions[:, 0, order].T, (directions[:, 1, order] * np.where(waves.angles[order] > np.pi, -1.0, 1.0)).T
    turns = jnp.arctan2(x[:-1] * y[1:] - y[:-1] * x[1:], x[:-1] * x[1:] + y[:-1] * y[1:])
    return jnp.round(turns.sum(0) / np.pi)


def _limits(readings: Any) -> Any:
    """Of the diagonals, from six readings near the end of each, on the second axis (Shanks, 1955).

    A representative agent's settle only at the rate of discount, and sticky expectations add a rate of their own. So
    the changes between readings are continued as a sum of two geometric series, or else of one.
    """
    xp = library_of(readings)
    first, a, b, c, d = (readings[:, k + 1] - readings[:, k] for k in range(5))

    def ratio(top: Any, bottom: Any, sound: Any) -> Any:
        return xp.where(sound, top / xp.where(sound, bottom, 1.0), 0.0)

    def settles(rate: Any, miss: Any, room: Any) -> Any:
        """A rate near one magnifies noise, so it must also explain a change that it was not fitted to."""
        return (rate < _SLOWEST_STEP) | ((rate < 1) & (xp.abs(miss) < 1e-3 * xp.abs(room)))

    single = ratio(d, c, c * d > 0)
    by_one = ratio(d * single, 1 - single, settles(single, c - single * b, c * (1 - single)))
    distinct = (
        xp.abs(b * b - a * c) > _SECOND_RATE * b * b + 1e-26 * xp.abs(readings).max((1, 2, 3))[:, None, None] ** 2
    )
    total, product = ratio(b * c - a * d, b * b - a * c, distinct), ratio(c * c - b * d, b * b - a * c, distinct)
    spread = total**2 - 4 * product
    larger, miss = (total + xp.abs(spread) ** 0.5) / 2, b - total * a + product * first
    two = (product > 0) & (total > 0) & (spread > -_SECOND_RATE) & settles(larger, miss, b * (1 - total + product))
    return readings[:, -1] + xp.where(two, ratio(total * d - product * (c + d), 1 - total + product, two), by_one)


def _rates(terms: Any, step: int, periods: int) -> Any:
    """At which the lags and the leads fade at their end, or zero if they grow or change sign there."""
    xp, last, before = library_of(terms), terms[..., -1], terms[..., -1 - step]
    fades = (last * before > 0) & (xp.abs(last) < 1.01 * xp.abs(before))
    rates = xp.where(fades, last / xp.where(fades, before, 1.0), 0.0) ** (1 / step)
    # Lags that never fade are a unit root, which counts as stable. Leads that never fade are a sum over the future.
    material = xp.abs(last) > _MATERIAL * xp.abs(terms).max((1, 2))[:, None]
    return xp.minimum(rates, xp.where(material, np.array([1.0, 1 - 2 * MARGIN]), 1 - 2 / periods))
