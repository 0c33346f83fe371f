"""The Stein equation, the spectral radius and stability, by repeated squaring."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qbjax.linalg import lanes
from qbjax.linalg.native.primitive import Kernel
from qbjax.runtime import kernels

_MOST_STEPS = 50
_SQUARINGS = 28


def solve_stein(left: Float[Array, "m m"], right: Float[Array, "n n"], c: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """The X in `X = left @ X @ right + c`, differentiable to any order.

    The product of the two spectral radii must be below one.
    """
    if kernels.are_native():
        return _native_stein(left, right, c)[0]
    return lax.custom_linear_solve(
        lambda x: x - left @ x @ right,
        c,
        solve=lambda _, rhs: _sum_series(left, right, rhs),
        transpose_solve=lambda _, rhs: _sum_series(left.T, right.T, rhs),
    )


def _sum_series(left: Array, right: Array, total: Array) -> Array:
    # The test ignores the right-hand side, so a batch of tangents shares the powers and the loop.
    def unfinished(state: Any) -> Array:
        count, left, right, _ = state
        return (count < _MOST_STEPS) & (jnp.sum(left**2) * jnp.sum(right**2) > 1e-32)

    def step(state: Any) -> Any:
        count, left, right, total = state
        return count + 1, left @ left, right @ right, total + left @ total @ right

    return lax.while_loop(unfinished, step, (jnp.asarray(0), left, right, total))[-1]


_native_stein = Kernel("stein", [2, 2, 2], lambda left, right, c: [c], lambda *operands: [_sum_series(*operands)])


@_native_stein.define_jvp
def _native_stein_jvp(primals: Any, tangents: Any) -> Any:
    (left, right, _), (left_change, right_change, c_change), (x,) = primals, tangents, _native_stein(*primals)
    terms = [] if c_change is None else [c_change]
    if left_change is not None:
        terms.append(left_change @ (x @ right))
    if right_change is not None:
        terms.append(left @ x @ right_change)
    return [x], _native_stein(left, right, sum(terms[1:], terms[0]))


@_native_stein.define_transpose
def _native_stein_transpose(cotangents: Any, left: Array, right: Array, _: None) -> Any:
    return None, None, *_native_stein(left.mT, right.mT, *cotangents)


def spectral_radius(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The largest modulus of an eigenvalue, to about 1e-7, from the norm of a high power. Runs on any device."""

    def square(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, log_radius = state
        norm = jnp.maximum(jnp.linalg.norm(power), 1e-300)
        power = power / norm
        return power @ power, log_radius + jnp.log(norm) * 0.5**k

    return jnp.exp(lax.fori_loop(0, _SQUARINGS, square, (matrix, jnp.zeros(())))[1])


def is_explosive(matrix: Float[Array, "n n *lanes"]) -> Array:
    """Whether the spectral radius exceeds one. Most matrices show it within a few squarings.

    A power whose norm is below one proves stability, and one whose trace exceeds the size proves the opposite.
    """
    if kernels.are_native():
        return _native_is_explosive(jnp.moveaxis(lax.stop_gradient(matrix), (0, 1), (-2, -1)))[0]
    return _is_explosive_in_jax(matrix)


def _is_explosive_in_jax(matrix: Array) -> Array:
    def square(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, power, _, _ = state
        power = lanes.matmul(power, power)
        norm = jnp.sum(power**2, (0, 1))
        stable, explosive = norm < 1, ~((jnp.abs(jnp.trace(power)) <= len(matrix)) & (norm < 1e100))
        # A decided lane keeps its verdict, and stays clear of overflow and of slow subnormal numbers.
        settled = 2.0 * explosive * lanes.like(np.eye(len(matrix)), matrix)
        return count + 1, jnp.where(stable | explosive, settled, power), stable, explosive

    undecided = jnp.zeros(matrix.shape[2:], bool)
    start = jnp.asarray(0), matrix, undecided, undecided
    return ~lax.while_loop(lambda s: (s[0] < _SQUARINGS) & ~jnp.all(s[2] | s[3]), square, start)[2]


_native_is_explosive = Kernel(
    "is_explosive", [2], lambda _: [jax.ShapeDtypeStruct((), bool)], lambda matrix: [_is_explosive_in_jax(matrix)]
)


def is_stable(matrix: Float[Array, "*batch n n"]) -> Array:
    """Whether every eigenvalue lies inside the unit circle, even a repeated one that is very near it.

    The power is held as `a^-1 b` and squared by orthogonal transformations (Bai, Demmel and Gu, 1997), so
    rounding errors do not grow. Unlike an eigenvalue routine, it can be exported for any device.
    """
    size = matrix.shape[-1]

    def square(_: Array, pencil: tuple[Array, Array]) -> tuple[Array, Array]:
        a, b = pencil
        rotation = jnp.linalg.qr(jnp.concatenate([a, -b], -2), mode="complete")[0].mT
        return rotation[..., size:, size:] @ a, rotation[..., size:, :size] @ b

    _, power = lax.fori_loop(0, 36, square, (jnp.broadcast_to(jnp.eye(size), matrix.shape), matrix))
    return jnp.max(jnp.abs(power), (-2, -1)) < 1e-100
