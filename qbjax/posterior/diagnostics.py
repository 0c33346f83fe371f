"""R-hat, effective sample sizes and Monte Carlo errors for draws `[chain, draw]`."""

from typing import Any

import jax
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from qbjax.runtime.portable import portable
from qbjax.runtime.tracing import is_traced, namespace

_FEWEST_BATCHES = 32


@portable
def convergence(draws: Any) -> tuple[Any, Any]:
    """Rank-normalised split R-hat and bulk effective sample size (Vehtari and others, 2021) of each parameter.

    Under a transformation the ranks would cost more than sampling, since XLA sorts slowly. The draws are then taken as
    they are, and the effective size comes from batch means.
    """
    half = draws.shape[2] // 2
    split = namespace(draws).concatenate([draws[..., :half], draws[..., -half:]], 1)
    if is_traced(draws):
        return jax.vmap(_rhat)(split), split.var((1, 2)) / jax.vmap(variance_of_mean)(draws)
    count = split[0].size
    scores = scipy.special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))  # of each half rank

    def one(values: np.ndarray) -> tuple[Any, Any]:
        if np.isnan(values).any():
            return np.nan, np.nan
        bulk, tails = (scores[ranks].reshape(values.shape) for ranks in _doubled_ranks(values.ravel()))
        return np.maximum(_rhat(bulk), _rhat(tails)), _effective_size(bulk)

    rhat, ess = np.transpose([one(values) for values in split])
    return rhat, ess


def _doubled_ranks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Twice the rank, counted from zero, of each value and of its distance from the median. Ties share their mean rank.

    A chain repeats its draw at each step that it rejects, so only the first of each run is sorted.
    """
    firsts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    distinct, lengths = values[firsts], np.diff(firsts, append=len(values))

    def ranks_of(keys: np.ndarray, order: np.ndarray) -> np.ndarray:
        ordered, ranks = keys[order], np.empty(len(keys), int)
        edges = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True])
        below = np.r_[0, np.cumsum(lengths[order])][edges]
        ranks[order] = np.repeat(below[:-1] + below[1:] - 1, np.diff(edges))
        return np.repeat(ranks, lengths)

    order = np.argsort(distinct)
    middle = np.searchsorted(np.cumsum(lengths[order]), [(len(values) - 1) // 2, len(values) // 2], "right")
    distances = np.abs(distinct - distinct[order[middle]].mean())
    return ranks_of(distinct, order), ranks_of(distances, np.argsort(distances))


def _variances(series: Any) -> tuple[Any, Any]:
    """The mean variance within chains, and the estimate of the posterior's that adds the variance between them."""
    within, length = series.var(1, ddof=1).mean(), series.shape[1]
    return within, within * (length - 1) / length + series.mean(1).var(ddof=1)


def _rhat(series: Any) -> Any:
    within, total = _variances(series)
    return (total / within) ** 0.5


def _effective_size(series: np.ndarray) -> Any:
    """The autocorrelations are summed in pairs, for as long as those are positive, and made to fall (Geyer, 1992)."""
    (within, total), length = _variances(series), series.shape[1]
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(series - series.mean(1, keepdims=True), padded)
    covariances = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(0), padded)[:length] / length
    correlations = np.r_[1.0, 1 - (within - covariances[1:]) / total]
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return series.size / np.maximum(time, 1 / np.log10(series.size))


def variance_of_mean(series: Float[Array, "chain draw"]) -> Array:
    """From the spread of batch means, so it allows for autocorrelation. With many chains a batch is a whole chain."""
    chains, length = series.shape
    batches = min(-(-_FEWEST_BATCHES // chains), length)
    means = series[:, : length // batches * batches].reshape(chains * batches, -1).mean(1)
    return means.var(ddof=1) / len(means)
