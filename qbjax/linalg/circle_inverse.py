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
    directions: Float[Array, "group 2 point"]
    """The determinant of each group's diagonal block, times some positive number."""
    smallest_pivot: Float[Array, " point"]


class TriangularOrder(NamedTuple):
    """Rows and columns in an order that leaves only zeros below some diagonal blocks."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    groups: tuple[int, ...]
    """For each place, the number of its diagonal block, or -1 if that block's determinant is not wanted."""


def circle_inverse(
    matrices: tuple[Array, Array, Array],
    points: Float[Array, "2 point"],
    entries: Float[Array, "entry 2 point"],
    places: tuple[int, ...],
    order: TriangularOrder,
    kept: int,
) -> CircleInverse:
    """Of `lead / z + current + lag * z`, with `entries` added at these distinct `places` of the flattened matrix.

    The inverse is given at the first `kept` points.
    """
    return CircleInverse(*_kernel(*matrices, points, entries, places=places, kept=kept, **order._asdict()))


def _in_jax(*operands: Array, places: Any, kept: int, rows: Any, columns: Any, groups: Any) -> Any:
    lead, current, lag, points, entries = operands
    size, z = len(current), lax.complex(*points)[:, None, None]
    added = jnp.zeros((len(z), size * size), complex)
    added = added.at[:, np.array(places, int)].set(lax.complex(entries[:, 0], entries[:, 1]).T)
    matrices = lead / z + current + lag * z + added.reshape(-1, size, size)
    factors, swaps, order = lax.linalg.lu(matrices[:, np.array(rows)[:, None], np.array(columns)])
    pivots = jnp.diagonal(factors, axis1=1, axis2=2)
    turns = jnp.where(swaps == np.arange(size), 1, -1) * pivots / jnp.abs(pivots)
    directions = jnp.where(np.equal.outer(np.arange(max(groups) + 1), groups)[:, None], turns, 1).prod(2)
    inverse = jnp.eye(size, dtype=complex)[np.array(rows)][order[:kept]]
    for lower in (True, False):
        inverse = lax.linalg.triangular_solve(factors[:kept], inverse, left_side=True, lower=lower, unit_diagonal=lower)
    parts = jnp.stack([inverse.real, inverse.imag])[:, :, np.argsort(columns)].transpose(2, 3, 0, 1)
    return parts, jnp.stack([directions.real, directions.imag], 1), jnp.abs(pivots).min(1)


def _shapes(lead: Any, current: Any, lag: Any, points: Any, entries: Any, kept: int, groups: Any, **_: Any) -> Any:
    return (*current, 2, kept), (max(groups) + 1, *points), points[1:]


_kernel = Kernel("circle_inverse", [2, 2, 2, 2, 3], _shapes, _in_jax)
