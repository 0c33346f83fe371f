"""Modified harmonic means: 1/m is the posterior mean of w/kernel, for any density w inside the posterior's support.

Each w is a simple density, cut down to a region. Draws from the simple density measure the mass that is left, which
also accounts for the part of it where the posterior is zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, PRNGKeyArray

from qbjax.posterior.density import Density, Points
from qbjax.posterior.samplers.mixture import moments
from qbjax.runtime.compilation import compiled
from qbjax.runtime.keys import normal
from qbjax.runtime.portable import cholesky, portable
from qbjax.runtime.tracing import namespace
from qbjax.selection.estimators import (
    Estimate,
    halves,
    highest,
    log_normal_density,
    probe,
    reciprocal_mean,
    squared_distances,
)

_CAP = 0.99
_FOR_QUANTILES = 1024  # draws


def _thinned(points: Points) -> Points:
    return points.flatten().take(np.s_[:: max(1, points.log_prior.size // _FOR_QUANTILES)])


@portable
def geweke(density: Density, points: Points, key: PRNGKeyArray, share: float) -> Estimate:
    """w is a normal, cut to the ellipse that holds `share` of it, and cut again where w/kernel is extreme."""
    xp, size, count = namespace(points), points.z.shape[-1], max(2048, points.log_prior.size // 16)
    radius = scipy.special.chdtri(size, 1 - share)
    fitted = [moments(z := half.flatten().z, np.full(len(z), 1 / len(z))) for half in halves(points)]
    means, covariances = map(xp.stack, zip(*fitted, strict=True))
    factors = cholesky(covariances)
    drawn = means[:, None] + normal(key, (2, count, size)) @ factors.mT

    def one_way(own: Points, other: Points, mean: Array, factor: Array, z: Array, log_kernel: Array) -> Any:
        def log_ratios(z: Array, log_kernel: Array) -> tuple[Array, Array]:
            distances = squared_distances(z, mean, factor)
            return log_normal_density(distances, factor) - log_kernel, distances < radius

        sample = _thinned(own)
        ratios, inside = log_ratios(sample.z, sample.log_kernel)
        cap = xp.quantile(xp.where(inside, ratios, ratios.min()), _CAP)
        ratios, inside = log_ratios(z, log_kernel)
        left = xp.sum(inside & (ratios <= cap)) / inside.sum()
        ratios, kept = log_ratios(other.z, other.log_kernel)
        terms = xp.where(kept & (ratios <= cap), ratios - xp.log(share * left), -np.inf)
        return terms, (1 - left) / (left * inside.sum())

    return reciprocal_mean(one_way, points, means, factors, drawn, probe(density, drawn))


class _Elliptical(NamedTuple):
    """The density whose Mahalanobis radius r has density `power r^(power-1) / (outer^power - inner^power)`."""

    centre: Array
    factor: Array
    power: Array
    inner: Array
    outer: Array

    def log_prob(self, z: Array) -> Array:
        size, squares = len(self.centre), squared_distances(z, self.centre, self.factor)
        sphere = np.log(2) + size / 2 * np.log(np.pi) - scipy.special.gammaln(size / 2)
        radial = jnp.log(self.power / (1 - (self.inner / self.outer) ** self.power)) - self.power * jnp.log(self.outer)
        value = radial + (self.power - size) / 2 * jnp.log(squares) - sphere - jnp.log(jnp.diagonal(self.factor)).sum()
        return jnp.where((squares > self.inner**2) & (squares < self.outer**2), value, -jnp.inf)

    def sample(self, key: PRNGKeyArray, count: int) -> Array:
        for_direction, for_radius = jax.random.split(key)
        directions = jax.random.normal(for_direction, (count, len(self.centre)))
        shares = jax.random.uniform(for_radius, (count, 1), minval=(self.inner / self.outer) ** self.power)
        lengths = self.outer * shares ** (1 / self.power) / jnp.linalg.norm(directions, axis=1, keepdims=True)
        return self.centre + (lengths * directions) @ self.factor.T


def sims_waggoner_zha(density: Density, points: Points, key: PRNGKeyArray, share: float) -> Estimate:
    """w is elliptical about the mode, and cut to where the kernel is as high as at `share` of the draws.

    The highest draw stands for the mode. It is in the space of the draws, and exists when a mode does not.
    """
    ellipticals, z = _draw_ellipticals(points, key, max(2048, points.log_prior.size // 4))
    return _sims_waggoner_zha(points, ellipticals, probe(density, z), np.float64(share))


@compiled
def _draw_ellipticals(points: Points, key: PRNGKeyArray, count: int) -> tuple[_Elliptical, Array]:
    def fit(half: Points, key: PRNGKeyArray) -> tuple[_Elliptical, Array]:
        centre = highest(half).z
        gaps = half.flatten().z - centre
        factor = jnp.linalg.cholesky(gaps.T @ gaps / len(gaps))
        radii = jnp.sqrt(squared_distances(_thinned(half).z, centre, factor))
        first, tenth, ninetieth = jnp.quantile(radii, np.array([0.01, 0.1, 0.9]))
        power = np.log(1 / 9) / jnp.log(tenth / ninetieth)
        elliptical = _Elliptical(centre, factor, power, first, ninetieth / 0.9 ** (1 / power))
        return elliptical, elliptical.sample(key, count)

    return jax.vmap(fit)(jax.tree.map(lambda *pair: jnp.stack(pair), *halves(points)), jax.random.split(key))


@compiled
def _sims_waggoner_zha(points: Points, ellipticals: _Elliptical, log_kernel: Array, share: Any) -> Estimate:
    def one_way(own: Points, other: Points, elliptical: _Elliptical, log_kernel: Array) -> Any:
        level = jnp.quantile(_thinned(own).log_kernel, 1 - share)
        left = jnp.mean(log_kernel >= level, dtype=float)
        ratios = elliptical.log_prob(other.z) - other.log_kernel - jnp.log(left)
        return jnp.where(other.log_kernel >= level, ratios, -jnp.inf), (1 - left) / (left * len(log_kernel))

    return reciprocal_mean(one_way, points, ellipticals, log_kernel)
