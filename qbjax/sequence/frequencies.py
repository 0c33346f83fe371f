"""Paths as sums of waves, on which leads and lags act as numbers.

A path is `x(t) = Re Σ a(z) z^-t`, so a lag multiplies its coefficients by z. The points z lie just inside the unit
circle, half a step away from z = 1, where unit roots are. An axis of length two has real and imaginary parts.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

MARGIN = 1e-4
"""A root counts as stable unless its modulus exceeds one by this."""

RADIUS = 1 - MARGIN

_NEAR_ONE = 14


class Waves:
    """Those that span the paths of so many periods."""

    def __init__(self, periods: int) -> None:
        self.periods, self.count = periods, (periods + 1) // 2
        angles = (2 * np.arange(self.count) + 1) * np.pi / periods
        self.angles = np.r_[angles, 0.0, np.geomspace(MARGIN / 2, 2 * np.pi / periods, _NEAR_ONE), np.pi]
        """The waves', and then those that the winding number needs too."""
        self.points = RADIUS * np.exp(1j * self.angles)
        self._shares = np.where(2 * np.arange(self.count) + 1 == periods, 1.0, 2.0) / periods
        self._twist = self.points[0] ** np.arange(periods)

    def _powers(self, exponent: Any) -> np.ndarray:
        return RADIUS**exponent * np.exp(1j * exponent * self.angles[: self.count])

    def blip(self, period: int) -> Float[np.ndarray, "2 wave"]:
        """The coefficients of a path that is one in this period."""
        return parts_of(self._shares * self._powers(period))

    def reading(self, period: Any) -> Float[np.ndarray, "*periods 2 wave"]:
        """The weights on coefficients that give a path's value in this period, which may lie beyond either end."""
        return parts_of(self._powers(-np.asarray(period)[..., None]).conj())

    @functools.cached_property
    def identity(self) -> Float[np.ndarray, "period 2 wave"]:
        return self.reading(np.arange(self.periods))

    def weights(self, matrix: Float[Array, "row period"]) -> Float[Array, "row 2 wave"]:
        """Those on a path's coefficients that give the matrix times the path."""
        return parts_of(library_of(matrix).fft.fft(matrix / self._twist)[..., : self.count].conj())

    def coefficients(self, paths: Float[Array, "*axes period"]) -> Float[Array, "*axes 2 wave"]:
        return parts_of(jnp.fft.ifft(paths * self._twist)[..., : self.count]) * (self._shares * self.periods)

    def paths(self, coefficients: Float[Array, "*axes 2 wave"]) -> Float[Array, "*axes period"]:
        waves = coefficients[..., 0, :] + 1j * coefficients[..., 1, :]
        return (jnp.fft.fft(waves, self.periods) / self._twist).real


@functools.lru_cache(maxsize=8)
def waves_of(periods: int) -> Waves:
    return Waves(periods)


def library_of(values: Any) -> Any:
    """NumPy for its own arrays, even under a transformation, so that what is constant is computed only once."""
    return np if isinstance(values, np.ndarray | np.generic) else jnp


def parts_of(values: Any) -> Any:
    return library_of(values).stack([values.real, values.imag], -2)


def times(first: Any, second: Any) -> Any:
    """The product of complex numbers that are given by their parts."""
    (a, b), (c, d) = ((x[..., 0, :], x[..., 1, :]) for x in (first, second))
    return jnp.stack([a * c - b * d, a * d + b * c], -2)
