"""The normal-inverse-Wishart distribution of a VAR's slopes and covariance. It is portable."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from qbjax.empirical.var.ols import VARDraws
from qbjax.runtime import keys
from qbjax.runtime.portable import inverse_of_lower, special
from qbjax.runtime.tracing import namespace


class NormalInverseWishart(NamedTuple):
    """The posterior after observations, real or dummy, of the regressors and the current values side by side."""

    factor: Float[Any, "*draw column column"]
    """Upper triangular, with the observations' sums of products, and a positive diagonal."""
    size: int
    freedom: int

    @classmethod
    def of(cls, observations: Float[Any, "*draw row column"], size: int, freedom: int) -> "NormalInverseWishart":
        xp = namespace(observations)
        factor = xp.linalg.qr(observations, mode="r")
        return cls(factor * xp.sign(xp.linalg.diagonal(factor))[..., None], size, freedom)

    @property
    def _spread(self) -> Any:
        """A root of the slopes' covariance across regressors."""
        return inverse_of_lower(self.factor[..., : -self.size, : -self.size].mT).mT

    @property
    def _scale_root(self) -> Any:
        return self.factor[..., -self.size :, -self.size :].mT

    def mean(self) -> tuple[Any, Any]:
        """That of the slopes, and the Cholesky factor of that of the covariance."""
        slopes = self._spread @ self.factor[..., : -self.size, -self.size :]
        return slopes, self._scale_root / (self.freedom - self.size - 1) ** 0.5

    def log_constant(self) -> Any:
        """The log of the kernel's integral, less the terms that a prior and its posterior share."""
        xp = namespace(self.factor)
        logs, halves = xp.log(xp.linalg.diagonal(self.factor)), (self.freedom - np.arange(self.size)) / 2
        determinants = self.size * logs[..., : -self.size].sum(-1) + self.freedom * logs[..., -self.size :].sum(-1)
        return special().gammaln(halves).sum() - determinants - self.size * self.freedom / 2 * np.log(np.pi)

    def expansion(self, rows: Float[Any, "row column"]) -> tuple[Any, Any]:
        """The gradient and the Hessian of `log_constant` in the logs of the squared weights of these observations.

        The derivative of a log determinant by such a weight is the observation's leverage.
        """
        xp, whitened = namespace(self.factor, rows), rows @ inverse_of_lower(self.factor.T).T
        on_regressors, on_all = whitened[:, : -self.size] @ whitened[:, : -self.size].T, whitened @ whitened.T
        first, second = (self.freedom - self.size) / 2, -self.freedom / 2
        gradient = first * on_regressors.diagonal() + second * on_all.diagonal()
        return gradient, xp.diag(gradient) - first * on_regressors**2 - second * on_all**2

    def draw(self, key: PRNGKeyArray, count: int) -> VARDraws:
        """Reduced forms, each with the Cholesky factor of its covariance."""
        xp, size, (for_normals, for_squares) = namespace(key, self.factor), self.size, keys.split(key)
        normals, scale = keys.normal(for_normals, (count, self.factor.shape[-1], size)), self._scale_root
        squares = 2 * xp.exp(keys.log_gamma(for_squares, (self.freedom - np.arange(size)[::-1]) / 2, count))
        # The root is `scale` times the inverse of Bartlett's lower-triangular matrix. With the draws on the last axis,
        # substitution is several times as fast as a call of LAPACK for each.
        below, diagonal = xp.moveaxis(normals[:, -size:], 0, -1).copy(), xp.sqrt(squares.T)
        scale, columns = (
            (scale[..., None] if scale.ndim == 2 else xp.moveaxis(scale, 0, -1)),
            xp.zeros((0, size, count)),
        )
        for k in reversed(range(size)):
            column = (scale[:, k] - xp.einsum("ijd,id->jd", columns, below[k + 1 :, k])) / diagonal[k]
            columns = xp.concatenate([column[None], columns])
        transposed = xp.moveaxis(columns, -1, 0).copy()
        centred = normals[:, :-size] @ transposed + self.factor[..., :-size, -size:]
        return VARDraws(self._spread @ centred, transposed.mT)
