"""Least squares for a VAR, through one QR factorisation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float


class Regression(NamedTuple):
    """`columns` holds the deterministic terms, the lags (nearest first), and then the current values.

    The columns of `factor` have the same inner products, so any regression among them can run on it.
    """

    columns: Float[Array, "time column"]
    factor: Float[Array, "column column"]
    terms: int
    lags: int
    size: int
    instrument: Float[Array, " time"] | None = None
    """An external instrument, with NaN where it is missing. In a population, its covariance with the residuals."""
    population: bool = False

    @classmethod
    def of(cls, data: Float[Array, "time n"], deterministic: Float[Array, "kept term"], lags: int) -> "Regression":
        lagged = [data[lags - k : len(data) - k] for k in range(1, lags + 1)]
        columns = jnp.concatenate([deterministic, *lagged, data[lags:]], 1)
        return cls(columns, jnp.linalg.qr(columns, mode="r"), deterministic.shape[1], lags, data.shape[1])

    @classmethod
    def in_population(cls, autocovariances: Float[Array, "lag n n"], instrument: Array | None) -> "Regression":
        """The limit in a long sample, from `E y(t) y(t-lag)'` at lags 0 to p. It gives the Yule-Walker slopes."""
        lags, size = len(autocovariances) - 1, autocovariances.shape[1]
        both, order = jnp.concatenate([autocovariances, autocovariances[:0:-1].mT]), np.roll(np.arange(lags + 1), -1)
        moments = both[order - order[:, None]].swapaxes(1, 2).reshape((lags + 1) * size, -1)
        factor = jnp.linalg.cholesky(moments).T
        return cls(factor, factor, 0, lags, size, instrument, population=True)

    @property
    def regressors(self) -> int:
        return self.terms + self.lags * self.size

    @property
    def slopes(self) -> Float[Array, "regressor n"]:
        k = self.regressors
        return solve_triangular(self.factor[:k, :k], self.factor[:k, k:])

    @property
    def residual_factor(self) -> Float[Array, "n n"]:
        """The upper-triangular R for which R'R holds the residuals' sums of products, with a positive diagonal."""
        block = self.factor[self.regressors :, self.regressors :]
        return block * jnp.sign(jnp.diagonal(block))[:, None]

    @property
    def residual_root(self) -> Float[Array, "n n"]:
        """The Cholesky factor of the residuals' covariance."""
        return self.residual_factor.T / (1 if self.population else len(self.columns) - self.regressors) ** 0.5

    def spread(self, weights: Float[Array, "column k"]) -> Float[Array, " k"]:
        """The standard deviations of combinations of the columns."""
        series = self.columns @ weights
        return jnp.linalg.norm(series, axis=0) if self.population else jnp.std(series, 0, ddof=1)

    def instrumented(self) -> Float[Array, " n"]:
        """The covariance of the instrument with the residuals, up to scale."""
        assert self.instrument is not None
        if self.population:
            return self.instrument
        residuals = self.columns[:, self.regressors :] - self.columns[:, : self.regressors] @ self.slopes
        return jnp.nan_to_num(self.instrument - jnp.nanmean(self.instrument)) @ residuals

    def fitted_var(self, slopes: Float[Array, "regressor n"], impact: Float[Array, "n shock"]) -> "FittedVAR":
        k = self.regressors
        return FittedVAR(
            slopes[: self.terms],
            slopes[self.terms :].reshape(self.lags, self.size, self.size).swapaxes(1, 2),
            self.columns[:, k:] - self.columns[:, :k] @ slopes,
            impact,
        )


class FittedVAR(NamedTuple):
    """`y(t) = terms(t) @ drift + sum of coefficients[k] @ y(t-1-k) + residuals(t)`, and the shocks' impact."""

    drift: Any
    coefficients: Any
    residuals: Any
    impact: Any
