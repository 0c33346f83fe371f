"""Least squares for a VAR, through one QR factorisation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from qbjax.empirical.lags import lagged
from qbjax.runtime.tracing import namespace


class VARData(NamedTuple):
    """The sample that a VAR is fitted to."""

    data: Any
    deterministic: Any
    """The deterministic terms and the exogenous regressors, with one row for each residual."""
    instrument: Any = None
    """`[row, instrument]`, with NaN where one is missing."""
    rows: Any = None
    """If periods are left out: which of those after the first lags have a residual."""

    @property
    def identified_by(self) -> list[Any]:
        """For the digest of an experiment's design, in which a lone instrument has always been a vector."""
        is_lone = self.instrument is not None and self.instrument.shape[1] == 1
        return jax.tree.leaves(tuple(self._replace(instrument=self.instrument[:, 0]) if is_lone else self))


class Regression(NamedTuple):
    """`columns` holds the deterministic terms, the lags (nearest first), and then the current values.

    The columns of `factor` have the same inner products, so any regression among them can run on it.
    """

    columns: Float[Any, "time column"]
    factor: Float[Any, "column column"]
    terms: int
    lags: int
    size: int
    instrument: Float[Array, "time instrument"] | None = None
    """External instruments, with NaN where they are missing. In a population, their covariance with the residuals."""
    population: bool = False

    @classmethod
    def of(cls, sample: VARData, lags: int) -> "Regression":
        """It is in NumPy unless it is traced."""
        xp, own = namespace(sample), sample.data
        own = xp.concatenate([lagged(own, lags), own[lags:]], 1)
        columns = xp.concatenate([sample.deterministic, own if sample.rows is None else own[sample.rows]], 1)
        terms, size = sample.deterministic.shape[1], sample.data.shape[1]
        return cls(columns, xp.linalg.qr(columns, mode="r"), terms, lags, size, sample.instrument)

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

    def residuals(self, slopes: Float[Any, "*draw regressor n"]) -> Float[Any, "*draw time n"]:
        return self.columns[:, self.regressors :] - self.columns[:, : self.regressors] @ slopes

    def instrumented(self) -> tuple[Float[Array, "instrument n"], Float[Array, "instrument instrument"]]:
        """The instruments' covariances with the residuals and with one another, up to scale."""
        assert self.instrument is not None
        if self.population:
            return self.instrument, jnp.eye(len(self.instrument))
        instruments = centred(self.instrument)
        return instruments.T @ self.residuals(self.slopes), instruments.T @ instruments

    def fitted_var(self, slopes: Any, impact: Any, root: Any) -> "FittedVAR":
        coefficients = slopes[self.terms :].reshape(self.lags, self.size, self.size).swapaxes(1, 2)
        return FittedVAR(slopes[: self.terms], coefficients, self.residuals(slopes), impact, root)


def centred(instruments: Float[Any, "time instrument"]) -> Any:
    """Each less its mean, and zero where it is missing, which keeps it uncorrelated with the other shocks."""
    xp = namespace(instruments)
    return xp.nan_to_num(instruments - xp.nanmean(instruments, 0))


class FittedVAR(NamedTuple):
    """`y(t) = terms(t) @ drift + sum of coefficients[k] @ y(t-1-k) + residuals(t)`, and the shocks' impact."""

    drift: Any
    coefficients: Any
    residuals: Any
    impact: Any
    root: Any
    """A square matrix whose product with its transpose is the covariance of the residuals."""

    @property
    def slopes(self) -> Any:
        """`[regressor, equation]`, as a `Regression` has them."""
        on_lags = self.coefficients.swapaxes(1, 2).reshape(-1, self.coefficients.shape[1])
        return namespace(self).concatenate([self.drift, on_lags])


class VARDraws(NamedTuple):
    """Many VARs on one sample, with the draws along the first axis."""

    slopes: Float[Any, "draw regressor n"]
    root: Float[Any, "draw n n"]
    impact: Float[Any, "draw n shock"] | None = None
    """None for reduced forms."""

    @classmethod
    def join(cls, parts: Sequence["VARDraws"]) -> "VARDraws":
        joined: VARDraws = jax.tree.map(lambda *arrays: namespace(arrays).concatenate(arrays), *parts)
        return joined

    def take(self, rows: Any) -> "VARDraws":
        taken: VARDraws = jax.tree.map(lambda array: array[rows], self)
        return taken
