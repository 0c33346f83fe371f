"""The LU factors of a matrix with hundreds of rows. They have no derivatives, and serve `lax.custom_linear_solve`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from qbjax.linalg.native.primitive import Kernel

_PADDED_TO = 8


class LargeLU(NamedTuple):
    factors: Float[Array, "n padded"]
    order: Int[Array, " n"]
    """Of the rows."""

    @classmethod
    def of(cls, matrix: Float[Array, "n n"]) -> "LargeLU":
        return cls(*_factorise(matrix))

    @property
    def pivots(self) -> Float[Array, " n"]:
        """Their absolute values."""
        return jnp.abs(lax.slice(self.factors.ravel(), [0], [self.factors.size], [self.factors.shape[1] + 1]))

    def solve(self, right: Float[Array, "column n"]) -> Float[Array, "column n"]:
        """For each row of `right`. It can be transposed."""
        return _solve(*self, right, transposed=False)[0]


def _factorise_in_jax(matrix: Array) -> list[Array]:
    factors, _, order = lax.linalg.lu(matrix)
    return [jnp.pad(factors, ((0, 0), (0, -len(matrix) % _PADDED_TO))), order]


def _solve_in_jax(factors: Array, order: Array, right: Array, transposed: bool) -> list[Array]:
    x = right.T if transposed else right.T[order]
    for lower in (not transposed, transposed):
        x = lax.linalg.triangular_solve(
            factors[:, : len(order)], x, left_side=True, lower=lower, unit_diagonal=lower, transpose_a=transposed
        )
    return [(x[jnp.argsort(order)] if transposed else x).T]


_factorise = Kernel(
    "large_lu",
    [2],
    lambda shape: [(shape[0], shape[0] + -shape[0] % _PADDED_TO), jax.ShapeDtypeStruct(shape[:1], np.int32)],
    _factorise_in_jax,
)
_solve = Kernel("large_solve", [2, 1, 2], lambda factors, order, right, transposed: [right], _solve_in_jax)


@_solve.define_transpose
def _transpose(cotangents: Any, factors: Array, order: Array, _: None, transposed: bool) -> Any:
    return None, None, *_solve(factors, order, *cotangents, transposed=not transposed)
