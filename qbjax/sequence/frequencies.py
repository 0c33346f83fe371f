"""Paths as sums of waves, on which leads and lags act as numbers.

A path is `x(t) = Re Σ a(z) z^-t`, so a lag multiplies its coefficients by z. The points z lie just inside the unit
circle, half a step away from z = 1, where unit roots are. An axis of length two has real and imaginary parts.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.linalg.wedges import PADDED_TO

MARGIN = 1e-4
"""A root counts as stable unless its modulus exceeds one by this."""

RADIUS = 1 - MARGIN

_NEAR_ONE = 22


class Waves:
    """Those that span the paths of so many periods, and idle copies of the last that fill a vector register."""

    def __init__(self, periods: int) -> None:
        self.periods, live = periods, (periods + 1) // 2
        self.count = live + -live % PADDED_TO
        wave = np.minimum(np.arange(self.count), live - 1)
        # With an even number of periods, the points of every other wave fill the circle and need half the transform.
        steps = 2 * wave + 1 if periods % 2 else 4 * wave + 1
        own = steps * np.pi / periods
        self.angles = np.r_[own, 0.0, np.geomspace(MARGIN / 8, 0.3, _NEAR_ONE), np.pi]
        """The waves', and then those that the winding number needs too."""
        self.points = RADIUS * np.exp(1j * self.angles)
        dates, is_live = np.arange(-1, periods + 1)[:, None], np.arange(self.count) < live
        readings = parts_of(RADIUS**-dates * np.exp(1j * dates * own)) * is_live
        shares = np.where(steps == periods, 1.0, 2.0) / periods * is_live
        self.basis, self.decay = readings[1:-1], RADIUS ** (2 * np.arange(periods))
        self.ends = np.stack([[shares, shares], readings[0], readings[-1]])

    def weights(self, matrix: Float[Array, "*rows period"]) -> Float[Array, "*rows 2 wave"]:
        """Those on a path's coefficients that give the matrix times the path."""
        xp, live = library_of(matrix), (self.periods + 1) // 2
        twisted = matrix * self.points[0] ** -np.arange(self.periods)
        folded = twisted if self.periods % 2 else twisted[..., :live] + twisted[..., live:]
        parts = parts_of(xp.fft.fft(folded)[..., :live].conj())
        return xp.pad(parts, [(0, 0)] * (parts.ndim - 1) + [(0, self.count - live)])


@functools.lru_cache(maxsize=8)
def waves_of(periods: int) -> Waves:
    return Waves(periods)


def library_of(values: Any) -> Any:
    """NumPy for its own arrays, even under a transformation, so that what is constant is computed only once."""
    return np if isinstance(values, np.ndarray | np.generic) else jnp


def parts_of(values: Any) -> Any:
    return library_of(values).stack([values.real, values.imag], -2)
