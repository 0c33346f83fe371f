"""Chib and Jeliazkov's (2001) estimator: the kernel at one point, over the posterior density there.

By detailed balance, that density is the mean flow from the draws into the point, over the chance of leaving it.
This holds for a random walk with any covariance, whichever sampler made the draws.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qbjax.posterior.density import Density, Points
from qbjax.posterior.samplers.mixture import moments
from qbjax.runtime.compilation import compiled
from qbjax.selection.estimators import (
    Estimate,
    halves,
    highest,
    log_normal_density,
    probe,
    reciprocal_mean,
    squared_distances,
)


def chib_jeliazkov(density: Density, points: Points, key: PRNGKeyArray, step: Any, scale: float = 1.0) -> Estimate:
    """`step` is the Cholesky factor of the walk's covariance. Without one, it is `scale` times that of the draws.

    The point is the highest draw. The posterior mean would do as well, unless it lies off a curved ridge.
    """
    factors, z = _propose(points, step, np.float64(scale), key, max(2048, points.log_prior.size // 2))
    return _ordinate(points, factors, probe(density, z))


@compiled
def _propose(points: Points, step: Array | None, scale: Any, key: PRNGKeyArray, count: int) -> tuple[Array, Array]:
    def from_half(half: Points, key: PRNGKeyArray) -> tuple[Array, Array]:
        z = half.flatten().z
        factor = scale * jnp.linalg.cholesky(moments(z, jnp.full(len(z), 1 / len(z)))[1]) if step is None else step
        return factor, highest(half).z + jax.random.normal(key, (count, z.shape[1])) @ factor.T

    return jax.vmap(from_half)(jax.tree.map(lambda *pair: jnp.stack(pair), *halves(points)), jax.random.split(key))


@compiled
def _ordinate(points: Points, factors: Array, log_kernel: Array) -> Estimate:
    def one_way(own: Points, other: Points, factor: Array, log_kernel: Array) -> Any:
        point = highest(own)
        leaving = jnp.exp(jnp.minimum(0.0, log_kernel - point.log_kernel))
        arriving = log_normal_density(squared_distances(other.z, point.z, factor), factor)
        arriving += jnp.minimum(0.0, point.log_kernel - other.log_kernel)
        terms = arriving - jnp.log(leaving.mean()) - point.log_kernel
        return terms, leaving.var() / leaving.mean() ** 2 / len(leaving)

    return reciprocal_mean(one_way, points, factors, log_kernel)
