"""R-hat, effective sample sizes and Monte Carlo errors for draws `[chain, draw]`."""

from typing import Any

import jax
import numpy as np
import scipy.special
import scipy.stats
from jaxtyping import Array, Float

from qbjax.runtime.compilation import optimised
from qbjax.runtime.tracing import is_traced, namespace

_FEWEST_BATCHES = 32


def convergence(draws: Any) -> tuple[Any, Any]:
    """Rank-normalised split R-hat and bulk effective sample size (Vehtari and others, 2021) of each parameter.

    blackjax has the formulas. The ranks come from SciPy, which sorts many times faster than XLA on a CPU.
    Under a transformation that sort would cost more than sampling, so the draws are taken as they are, and
    the effective size comes from batch means.
    """
    half = draws.shape[2] // 2
    split = namespace(draws).concatenate([draws[..., :half], draws[..., -half:]], 1)
    if is_traced(draws):
        from blackjax.diagnostics import potential_scale_reduction

        return jax.vmap(potential_scale_reduction)(split), split.var((1, 2)) / jax.vmap(variance_of_mean)(draws)
    flat = split.reshape(len(split), -1)

    def normal_scores(values: np.ndarray) -> Any:
        ranks = scipy.stats.rankdata(values, axis=1)
        return scipy.special.ndtri((ranks - 3 / 8) / (values.shape[1] + 1 / 4)).reshape(split.shape)

    folded = np.abs(flat - np.median(flat, 1, keepdims=True))
    results = [_formulas(*scores) for scores in zip(normal_scores(flat), normal_scores(folded), strict=True)]
    rhat, ess = np.transpose(results)
    return rhat, ess


@optimised
def _formulas(bulk: Array, tails: Array) -> tuple[Array, Array]:
    from blackjax.diagnostics import effective_sample_size, potential_scale_reduction

    return potential_scale_reduction(bulk).clip(potential_scale_reduction(tails)), effective_sample_size(bulk)


def variance_of_mean(series: Float[Array, "chain draw"]) -> Array:
    """From the spread of batch means, so it allows for autocorrelation. With many chains a batch is a whole chain."""
    chains, length = series.shape
    batches = min(-(-_FEWEST_BATCHES // chains), length)
    means = series[:, : length // batches * batches].reshape(chains * batches, -1).mean(1)
    return means.var(ddof=1) / len(means)
