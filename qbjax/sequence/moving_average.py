"""Second moments and paths of `y(t) = sum of coefficients[k] @ e(t-k)`, for standard normal e."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Bool, Float, PRNGKeyArray

MOST_LATE = 0.01
"""The share of a series' variance that may come from the last fifth of its coefficients."""


def not_faded(subject: str, periods: int) -> str:
    """The cause and the remedy."""
    return (
        f"The responses of {subject} have not faded by the end of the model's {periods} periods: over "
        f"{MOST_LATE:.0%} of the variance comes from the last fifth, so covariances and long paths are unknown. For a "
        "unit root, use the growth rate, as in diff(p), or write the model in stationary variables. For a series that "
        "is only persistent, compute the Jacobians over more periods."
    )


class MovingAverage(eqx.Module):
    """Its coefficients are finite even unless `ok`, so that derivatives are. Those after the last count as zero."""

    coefficients: Any
    """`[horizon, series, shock]`."""
    ok: Any
    rounding: Any = 0.0
    """The size up to which a coefficient may be rounding error, which never fades."""

    @property
    def faded(self) -> Bool[Array, " series"]:
        squares = (self.coefficients**2).sum(2)
        late = squares[len(squares) - len(squares) // 5 :]
        faded: Array = (late.sum(0) <= MOST_LATE * squares.sum(0)) | (late.max(0) <= self.rounding**2)
        return faded

    def autocovariances(self, max_lag: int) -> tuple[Float[Array, "lag series series"], Array]:
        """`E y(t) y(t-lag)'` at lags 0 to `max_lag`, and whether they exist."""
        return lagged_products(self.coefficients, self.coefficients, max_lag), self.ok & self.faded.all()

    def on_impact(self, shocks: Sequence[int]) -> Float[Array, "series shock"]:
        return self.responses(shocks, 0)[0]

    def responses(self, shocks: Sequence[int], max_horizon: int) -> Float[Array, "horizon series shock"]:
        return self.coefficients[: max_horizon + 1, :, np.array(shocks, int)]

    def path(self, shocks: Float[Array, "period shock"]) -> Float[Array, "period series"]:
        """From rest. A series that has not faded is NaN once the first shock has outlived the coefficients."""
        known = self.faded | (np.arange(len(shocks))[:, None] < len(self.coefficients))
        return jnp.where(self.ok & known, convolve(self.coefficients, shocks), jnp.nan)

    def simulate(self, key: PRNGKeyArray, periods: int) -> Float[Array, "period series"]:
        """From the stationary distribution. A series that has not faded is NaN."""
        before, _, shocks = self.coefficients.shape
        return self.path(jax.random.normal(key, (before + periods, shocks)))[before:]


def filtered(
    weights: Float[Array, "lag series variable"], paths: Float[Array, "horizon variable shock"]
) -> Float[Array, "horizon series shock"]:
    """The coefficients of moving sums. They end with `paths`, after which a level would seem to fall to zero."""
    padded = jnp.pad(paths, ((len(weights), 0), (0, 0), (0, 0)))
    lagged = jnp.stack([padded[len(weights) - lag :][: len(paths)] for lag in range(len(weights))])
    return jnp.einsum("kiv,khvs->his", weights, lagged)


def lagged_products(
    later: Float[Array, "period row k"], earlier: Float[Array, "period column k"], max_lag: int
) -> Float[Array, "lag row column"]:
    """The sums over t of `later[t + lag] @ earlier[t].T`."""
    length = scipy.fft.next_fast_len(len(later) + max_lag, real=True)
    spectrum = (_waves(later, length)[:, None] * _waves(earlier, length).conj()).sum(2)
    return jnp.moveaxis(jnp.fft.irfft(spectrum, length)[..., : max_lag + 1], -1, 0)


def convolve(
    coefficients: Float[Array, "horizon series shock"], shocks: Float[Array, "period shock"]
) -> Float[Array, "period series"]:
    coefficients = coefficients[: len(shocks)]
    length = scipy.fft.next_fast_len(len(shocks) + len(coefficients), real=True)
    return jnp.fft.irfft((_waves(coefficients, length) * _waves(shocks, length)).sum(1), length)[:, : len(shocks)].T


def _waves(paths: Array, length: int) -> Array:
    """The transform of the first axis, which becomes the last."""
    return jnp.fft.rfft(jnp.moveaxis(paths, 0, -1), length)
