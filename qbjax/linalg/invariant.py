"""The invariant subspace that belongs to a matrix's unit roots, found without an eigenvalue routine."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qbjax.linalg.small import invert
from qbjax.linalg.stein import solve_stein

UNIT_WITHIN = 1e-6
"""A root counts as a unit root if its modulus is this close to one, or above it. It is Dynare's threshold too."""

# Rounding scatters a root of multiplicity k by the k-th root of the precision, but leaves the product of the
# scattered roots intact. So a wide margin is tried first, and is kept if the roots within it multiply to one.
_MARGINS = np.array([3.1e-3, 4.7e-5, UNIT_WITHIN])
_MOST_SQUARINGS = 40
_NEWTON_STEPS = 2

Square = Float[Array, "n n"]


def unit_root_projector(matrix: Square) -> Square:
    """The orthogonal projector on the subspace of the unit and explosive roots. It is zero if there are none.

    Each Newton step doubles the order of the error, so the derivatives are exact up to the third.
    """
    found = _search(lax.stop_gradient(matrix))
    return lax.scan(lambda projector, _: (_improve(matrix, projector), None), found, length=_NEWTON_STEPS)[0]


def inverse_within(matrix: Square, projector: Square) -> tuple[Square, Array]:
    """The inverse of `matrix` on an invariant subspace, and the log of the size of its determinant there."""
    inverse, log_size = invert(projector @ matrix @ projector + np.eye(len(matrix)) - projector)
    return projector @ inverse, log_size


def _search(matrix: Square) -> Square:
    def attempt(state: Any) -> Any:
        projector = _orthogonal(_outside_the_circle(matrix / (1 - jnp.asarray(_MARGINS)[state[0]])))
        return state[0] + 1, projector, jnp.abs(inverse_within(matrix, projector)[1]) < UNIT_WITHIN

    start = jnp.asarray(0), jnp.zeros_like(matrix), jnp.asarray(False)
    return lax.while_loop(lambda state: (state[0] < len(_MARGINS)) & ~state[2], attempt, start)[1]


def _outside_the_circle(matrix: Square) -> Square:
    """The spectral projector, from a high power that is held as `a^-1 b` (Bai, Demmel and Gu, 1997)."""
    size = len(matrix)

    def square(state: Any) -> Any:
        count, a, b, before, _ = state
        rotation, triangle = jnp.linalg.qr(jnp.concatenate([a, -b]), mode="complete")
        sizes = jnp.abs(jnp.diagonal(triangle))
        settled = jnp.all(jnp.abs(sizes - before) <= 1e-11 * sizes)
        return count + 1, rotation.T[size:, size:] @ a, rotation.T[size:, :size] @ b, sizes, settled

    start = jnp.asarray(0), jnp.eye(size), matrix, jnp.zeros(size), jnp.asarray(False)
    _, a, b, _, _ = lax.while_loop(lambda state: (state[0] < _MOST_SQUARINGS) & ~state[4], square, start)
    return invert(a + b)[0] @ b


def _orthogonal(oblique: Square) -> Square:
    """The orthogonal projector that has the range of this one."""
    projector = oblique @ invert(oblique + oblique.T - np.eye(len(oblique)))[0]
    return (projector + projector.T) / 2


def _improve(matrix: Square, projector: Square) -> Square:
    """Tilt the subspace so that, to first order, `matrix` maps it into itself."""
    rest, inverse = jnp.eye(len(matrix)) - projector, inverse_within(matrix, projector)[0]
    tilt = solve_stein(rest @ matrix @ rest, inverse, rest @ matrix @ inverse)
    return _orthogonal(projector + tilt)
