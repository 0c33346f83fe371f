"""The moments of simulated series, defined as Dynare's `stoch_simul` defines them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qbjax.dsge.analysis.filters import BandPass, Filter, Sample
from qbjax.results.errors import InputError

_CONSTANT_BELOW = 1e-10


class SampleMoments(NamedTuple):
    """The mean is that of the series, and the others those of their cycles. A constant has NaN for each ratio."""

    mean: Float[np.ndarray, " series"]
    covariance: Float[np.ndarray, "series series"]
    skewness: Float[np.ndarray, " series"]
    excess_kurtosis: Float[np.ndarray, " series"]
    correlations: Float[np.ndarray, "lag series series"]
    """Of the row's series with the column's, from lag 0."""


def cycles_of(sample: Sample, cycle: Filter | None, lags: int = 0) -> Sample:
    """Without a filter, the deviations from the mean."""
    needed = lags + 3 + (2 * cycle.leads if isinstance(cycle, BandPass) else 0)
    if len(sample) < needed:
        raise InputError(
            f"These moments need at least {needed} periods, and {len(sample)} are left. Raise periods, or lower drop."
        )
    cycles = sample - sample.mean(0) if cycle is None else cycle.cycle(sample)
    return cycles * (np.sqrt(np.mean(cycles**2, 0)) >= _CONSTANT_BELOW)


def sample_moments(sample: Sample, lags: int, cycle: Filter | None = None) -> SampleMoments:
    y = cycles_of(sample, cycle, lags)
    covariance = y.T @ y / len(y)
    standard = y / _nan_for_zero(np.sqrt(np.diag(covariance)))
    correlations, now = [standard.T @ standard / len(y)], y[lags:]
    for lag in range(1, lags + 1):  # every lag uses the same periods of the row's series
        before = y[lags - lag : -lag]
        correlations.append(
            now.T @ before / _nan_for_zero(len(now) * np.outer(now.std(0, ddof=1), before.std(0, ddof=1)))
        )
    return SampleMoments(
        sample.mean(0), covariance, np.mean(standard**3, 0), np.mean(standard**4, 0) - 3, np.array(correlations)
    )


def _nan_for_zero(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)
