"""Bridge sampling and SMC estimators of the log QML, and the pieces that the other estimators share."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qbjax.linalg import scalars
from qbjax.posterior.density import Density, Points
from qbjax.posterior.diagnostics import variance_of_mean
from qbjax.posterior.evaluation import evaluate
from qbjax.posterior.samplers.metropolis import fit_mixture
from qbjax.posterior.samplers.smc import Population
from qbjax.runtime.keys import split
from qbjax.runtime.portable import inverse_of_lower, logsumexp, portable, special
from qbjax.runtime.tracing import is_traced, namespace, repeat


class Estimate(NamedTuple):
    value: Any
    se: Any


def halves(points: Points) -> tuple[Points, Points]:
    """The earlier and the later half of each chain."""
    half = points.log_prior.shape[1] // 2
    return points.take(np.s_[:, :half]), points.take(np.s_[:, -half:])


def reciprocal_mean(one_way: Callable[..., tuple[Array, Array]], points: Points, *arguments: Any) -> Estimate:
    """The log of m, where 1/m is the posterior mean of terms that were tuned to the draws.

    Tuning to the same draws would bias it. So `one_way(own, other, ...)` tunes to one half and gives the log terms
    for the other, with the variance of any constant in them that it measured. Each argument has a row for each way.
    """
    xp, pair = namespace(points), halves(points)
    later, earlier = (one_way(pair[k], pair[1 - k], *jax.tree.map(operator.itemgetter(k), arguments)) for k in (0, 1))
    terms = xp.concatenate([earlier[0], later[0]], 1)
    log_mean = logsumexp(terms) - np.log(terms.size)
    return Estimate(-log_mean, xp.sqrt(variance_of_mean(xp.exp(terms - log_mean)) + (earlier[1] + later[1]) / 4))


def highest(points: Points) -> Points:
    flat = points.flatten()
    return flat.take(flat.log_kernel.argmax())


def squared_distances(z: Array, centre: Array, factor: Array) -> Array:
    """Mahalanobis distances along the last axis, for the scale matrix with this Cholesky factor."""
    inverse = inverse_of_lower(factor)
    if not is_traced(z, factor):
        return (((z - centre) @ inverse.T) ** 2).sum(-1)

    def one(z: Array) -> Array:
        standard = scalars.triangular_product(inverse, scalars.elementwise(jnp.subtract, z, centre))
        return scalars.add_up(scalars.elementwise(jnp.square, standard))

    return jnp.vectorize(one, signature="(p)->()")(z)


def log_normal_density(distances: Array, factor: Array) -> Array:
    return -distances / 2 - namespace(factor).log(factor.diagonal()).sum() - len(factor) / 2 * np.log(2 * np.pi)


def probe(density: Density, z: Any) -> Any:
    """The log kernel along the last axis of `z`."""
    return evaluate(density, z.reshape(-1, z.shape[-1])).log_kernel.reshape(z.shape[:-1])


@portable
def bridge(density: Density, points: Points, key: PRNGKeyArray) -> Estimate:
    """Meng and Wong's (1996) bridge, between the later half of the draws and a mixture fitted to the earlier."""
    xp, expit, (for_fit, for_draws) = namespace(points), special(points).expit, split(key)
    earlier, later = halves(points)
    z = earlier.flatten().z
    mixture = fit_mixture(z, np.zeros(len(z)), for_fit)
    proposed = evaluate(density, mixture.noise(for_draws, (max(2048, len(z) // 2),)).draw)

    def log_ratios(points: Points) -> Any:
        ratios = points.log_kernel - mixture.log_prob(points.z)
        return xp.where(xp.isnan(ratios), -np.inf, ratios)

    from_draws, from_mixture = log_ratios(later), log_ratios(proposed)

    # The bridge weighs the two samples equally: the draws are more, but autocorrelated.
    def terms(log_integral: Any) -> tuple[Any, Any]:
        return expit(from_mixture - log_integral), expit(log_integral - from_draws)

    def improve(state: Any) -> Any:
        count, log_integral, _ = state
        above, below = terms(log_integral)
        change = xp.log(above.mean() / below.mean())
        return count + 1, log_integral + change, change

    start = np.int64(0), from_draws.mean(), np.float64(1)
    _, log_integral, change = repeat(lambda state: (state[0] < 200) & (abs(state[2]) > 1e-7), improve, start)
    above, below = terms(log_integral)
    variance = above.var() / above.mean() ** 2 / len(above) + variance_of_mean(below) / below.mean() ** 2
    return Estimate(xp.where(abs(change) < 1e-4, log_integral, np.nan), xp.sqrt(variance))


@portable
def smc(population: Population) -> Estimate:
    """The mean of the islands' integrals. A wide gap between them raises its error."""
    xp, islands = namespace(population), len(population.log_integrals)
    variance = xp.maximum(population.variances.mean(), population.log_integrals.var(ddof=1) / 4) / islands
    value = logsumexp(population.log_integrals) - np.log(islands)
    return Estimate(xp.where(population.temperature == 1, value, np.nan), xp.sqrt(variance))
