"""The inverse of a matrix polynomial at many complex points. It has no derivatives."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qbjax.linalg.native.primitive import Kernel


class CircleInverse(NamedTuple):
    """An axis of length two has the real and the imaginary part."""

    inverse: Float[Array, "n n 2 kept"]
    direction: Float[Array, "2 point"]
    """The determinant, times some positive number."""
    smallest_pivot: Float[Array, " point"]


def circle_inverse(
    matrices: tuple[Array, Array, Array],
    points: Float[Array, "2 point"],
    entries: Float[Array, "entry 2 point"],
    places: tuple[int, ...],
    kept: int,
) -> CircleInverse:
    """Of `lead / z + current + lag * z`, with `entries` added at these distinct `places` of the flattened matrix.

    The inverse is given at the first `kept` points.
    """
    return CircleInverse(*_kernel(*matrices, points, entries, places=places, kept=kept))


def _in_jax(lead: Array, current: Array, lag: Array, points: Array, entries: Array, places: Any, kept: int) -> Any:
    size, z = len(current), lax.complex(*points)[:, None, None]
    added = (
        jnp.zeros((len(z), size * size), complex)
        .at[:, np.array(places, int)]
        .set(lax.complex(*entries.T.swapaxes(0, 1)))
    )
    factors, swaps, order = lax.linalg.lu(lead / z + current + lag * z + added.reshape(-1, size, size))
    pivots = jnp.diagonal(factors, axis1=1, axis2=2)
    direction = jnp.prod(jnp.where(swaps == np.arange(size), 1, -1) * pivots / jnp.abs(pivots), 1)
    inverse = jnp.eye(size, dtype=complex)[order[:kept]]
    for lower in (True, False):
        inverse = lax.linalg.triangular_solve(factors[:kept], inverse, left_side=True, lower=lower, unit_diagonal=lower)
    parts = jnp.stack([inverse.real, inverse.imag]).transpose(2, 3, 0, 1)
    return parts, jnp.stack([direction.real, direction.imag]), jnp.abs(pivots).min(1)


_kernel = Kernel(
    "circle_inverse",
    [2, 2, 2, 2, 3],
    lambda lead, current, lag, points, entries, places, kept: [(*current, 2, kept), points, points[1:]],
    _in_jax,
)
