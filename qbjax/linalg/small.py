"""Products and inverses of small matrices that stay fast under `vmap`, with derivatives of any order."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.linalg import lanes

LARGEST_IN_LANES = 48  # rows; LAPACK wins on larger matrices


def _invert(matrix: Array) -> tuple[Array, Array]:
    identity = jnp.broadcast_to(lanes.like(np.eye(len(matrix)), matrix), matrix.shape)
    inverse, pivots = lanes.solve_with_pivots(matrix, identity)
    return inverse, jnp.log(pivots).sum(0)


_invert_in_lanes = lanes.with_lanes(_invert)


@jax.custom_jvp
def invert(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """The inverse, and the log of the size of the determinant."""
    if len(matrix) == 1:
        return 1 / matrix, jnp.log(jnp.abs(matrix[0, 0]))
    if len(matrix) == 2:
        determinant = matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]
        return matrix[::-1, ::-1].T * np.array([[1, -1], [-1, 1]]) / determinant, jnp.log(jnp.abs(determinant))
    result: tuple[Array, Array] = (_invert_in_lanes if len(matrix) <= LARGEST_IN_LANES else _invert)(matrix)
    return result


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, log_size = invert(primals[0])
    return (inverse, log_size), (-inverse @ tangents[0] @ inverse, jnp.sum(inverse.T * tangents[0]))
