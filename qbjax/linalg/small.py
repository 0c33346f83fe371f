"""The inverse of a small matrix, which stays fast under `vmap` and has derivatives of any order.

It is a primitive because JAX drops a `custom_jvp` rule when it linearises a loop, and the filter's loops are
differentiated twice.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from qbjax.linalg import lanes
from qbjax.linalg.native.primitive import Kernel
from qbjax.runtime import kernels

LARGEST_IN_LANES = 48  # rows; LAPACK wins on larger matrices


def _eliminate(matrix: Array) -> tuple[Array, Array]:
    identity = jnp.broadcast_to(lanes.like(np.eye(len(matrix)), matrix), matrix.shape)
    inverse, pivots = lanes.solve_with_pivots(matrix, identity)
    return inverse, jnp.log(pivots).sum(0)


def _invert_stack(stack: Array) -> tuple[Array, Array]:
    """With any number of leading batch axes."""
    if stack.ndim == 2:
        return _eliminate(stack)
    inverses, log_sizes = lanes.in_lanes(_eliminate, stack.reshape(-1, *stack.shape[-2:]))
    return inverses.reshape(stack.shape), log_sizes.reshape(stack.shape[:-2])


def _jvp(function: Any, primals: Any, tangents: Any) -> Any:
    (inverse, log_size), (change,) = function(*primals), tangents
    return (inverse, log_size), (-inverse @ change @ inverse, jnp.sum(inverse.mT * change, (-2, -1)))


_invert = Primitive("invert")
_invert.multiple_results = True
_invert.def_impl(jax.jit(_invert_stack))
_invert.def_abstract_eval(
    lambda stack: (
        stack,
        stack.update(shape=stack.shape[:-2], sharding=stack.sharding.update(spec=stack.sharding.spec[:-2])),
    )
)
ad.primitive_jvps[_invert] = functools.partial(_jvp, _invert.bind)
batching.primitive_batchers[_invert] = lambda stacks, axes: (_invert.bind(jnp.moveaxis(stacks[0], axes[0], 0)), (0, 0))
mlir.register_lowering(_invert, mlir.lower_fun(_invert_stack))


def invert(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """The inverse, and the log of the size of the determinant."""
    inverse, log_size = _native(matrix) if len(matrix) > 2 and kernels.are_native() else _invert_in_jax(matrix)
    return inverse, log_size


def _invert_in_jax(matrix: Array) -> Any:
    return _invert.bind(matrix) if 2 < len(matrix) <= LARGEST_IN_LANES else _invert_plainly(matrix)


_native = Kernel("invert", [2], lambda shape: [shape, ()], _invert_in_jax)
_native.define_jvp(functools.partial(_jvp, _native))


@jax.custom_jvp
def _invert_plainly(matrix: Array) -> tuple[Array, Array]:
    """These formulas are differentiable themselves, so their rule only saves work."""
    if len(matrix) == 1:
        return 1 / matrix, jnp.log(jnp.abs(matrix[0, 0]))
    if len(matrix) == 2:
        determinant = matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]
        return matrix[::-1, ::-1].T * np.array([[1, -1], [-1, 1]]) / determinant, jnp.log(jnp.abs(determinant))
    return _eliminate(matrix)


_invert_plainly.defjvp(functools.partial(_jvp, _invert_plainly))
