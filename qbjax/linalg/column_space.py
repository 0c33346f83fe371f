"""Least squares on columns that may be close to dependent, with derivatives of any order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.linalg.small import invert

_WORST_CONDITION = 1e10  # a projection then keeps six digits


class ColumnSpace(NamedTuple):
    """The span of a matrix's columns. If they are dependent its arrays are finite, and mean nothing."""

    basis: Float[Array, "row column"]
    """Its value is orthonormal, but not its derivatives."""
    change: Float[Array, "column column"]
    """`basis = matrix @ change`."""
    inverse_gram: Float[Array, "column column"]
    is_independent: Array

    @classmethod
    def of(cls, matrix: Float[Array, "row column"]) -> "ColumnSpace":
        """A projection is the same in every basis. So the change of basis is held fixed, and QR is not differentiated.

        The normal equations of the new basis are well conditioned, where those of `matrix` would square its condition.
        """
        identity = np.eye(matrix.shape[1])
        if not len(identity):
            return cls(matrix, jnp.asarray(identity), jnp.asarray(identity), jnp.asarray(True))
        triangle = jnp.linalg.qr(jax.lax.stop_gradient(matrix), mode="r")
        change = jax.scipy.linalg.solve_triangular(triangle, identity)
        is_independent = (abs(change) * abs(triangle).max() < _WORST_CONDITION).all()
        change = jnp.where(is_independent, change, 0.0)
        basis = matrix @ change
        return cls(basis, change, invert(jnp.where(is_independent, basis.T @ basis, identity))[0], is_independent)

    def project(self, values: Float[Array, "row ..."]) -> Array:
        return self.basis @ self._coordinates(values)

    def coefficients(self, values: Float[Array, "row ..."]) -> Array:
        """On the matrix's own columns."""
        return self.change @ self._coordinates(values)

    def _coordinates(self, values: Array) -> Array:
        return self.inverse_gram @ (self.basis.T @ values)
