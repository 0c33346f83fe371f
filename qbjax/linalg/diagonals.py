"""A recursion along the diagonals of a square matrix."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from qbjax.linalg.native.primitive import Kernel
from qbjax.runtime import kernels


def along_diagonals(rate: Any, matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The y with `y[t, s] = matrix[t, s] + rate * y[t-1, s-1]`."""
    return (_native if kernels.are_native() else _scan)(jnp.asarray(rate, float), matrix, backward=False)[0]


def shifted(matrix: Float[Array, "*batch n n"], by: int = 1) -> Float[Array, "*batch n n"]:
    """Moved down its diagonals, with zeros where nothing arrives."""
    return lax.pad(matrix, 0.0, [(0, 0, 0)] * (matrix.ndim - 2) + [(by, -by, 0)] * 2)


def _scan(rate: Array, matrix: Array, backward: bool) -> list[Array]:
    def step(before: Array, row: Array) -> tuple[Array, Array]:
        now = row + rate * lax.pad(before, 0.0, [(-1, 1, 0) if backward else (1, -1, 0)])
        return now, now

    return [lax.scan(step, jnp.zeros(len(matrix)), matrix, reverse=backward)[1]]


_native = Kernel("diagonals", [0, 2], lambda rate, matrix, backward: [matrix], _scan)


@_native.define_jvp
def _jvp(primals: Any, tangents: Any, backward: bool) -> Any:
    (result,), (change, forcing) = _native(*primals, backward=backward), tangents
    if change is not None:
        pushed = change[..., None, None] * shifted(result, -1 if backward else 1)
        forcing = pushed if forcing is None else forcing + pushed
    return [result], _native(primals[0], forcing, backward=backward)


@_native.define_transpose
def _transpose(cotangents: Any, rate: Array, _: None, backward: bool) -> Any:
    return None, *_native(rate, *cotangents, backward=not backward)
