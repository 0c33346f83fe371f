"""A mixture of Student t densities, fitted to draws. Samplers and bridge sampling propose from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

COMPONENTS = 4
_DEGREES = 6  # even, so that a chi-squared variate is the log of a product of uniforms
_ITERATIONS = 15


class Mixture(NamedTuple):
    log_weights: Any
    means: Any
    factors: Any
    """Cholesky factors of the scale matrices."""
    inverse_factors: Any

    def log_prob(self, z: Float[Array, " parameter"]) -> Array:
        return logsumexp(self._components(z[None])[0])

    def _components(self, z: Float[Array, "n parameter"]) -> tuple[Array, Array]:
        """Weighted log densities and squared distances, `[n, component]`."""
        count, size = self.means.shape
        standard = (z @ self.inverse_factors.reshape(count * size, size).T).reshape(-1, count, size)
        standard -= jnp.einsum("kij,kj->ki", self.inverse_factors, self.means)
        distances = (standard**2) @ jnp.ones(size)
        constant = scipy.special.gammaln((_DEGREES + size) / 2) - scipy.special.gammaln(_DEGREES / 2)
        constant -= size / 2 * jnp.log(_DEGREES * jnp.pi) + jnp.log(jnp.diagonal(self.factors, 0, 1, 2)).sum(1)
        return self.log_weights + constant - (_DEGREES + size) / 2 * jnp.log1p(distances / _DEGREES), distances

    def noise(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> "Noise":
        """Random inputs for proposals. One call draws them all, which is cheaper to compile and to run."""
        size = self.means.shape[1]
        uniform = jax.random.uniform(key, (*shape, size + _DEGREES // 2 + 2), minval=2.0**-53)
        for_normal, for_scale, for_choice, spare = lax.split(uniform, [size, _DEGREES // 2, 1, 1], len(shape))
        cumulative = jnp.cumsum(jnp.exp(self.log_weights))[:-1]
        chosen = jax.nn.one_hot(jnp.sum(for_choice > cumulative, -1), len(self.means))
        normal = jnp.sqrt(2.0) * lax.erf_inv(2 * for_normal - 1)
        step = jnp.einsum("...k,...ki->...i", chosen, jnp.einsum("kij,...j->...ki", self.factors, normal))
        stretch = lax.rsqrt(-2 * jnp.log(jnp.prod(for_scale, -1, keepdims=True)) / _DEGREES)
        return Noise(chosen @ self.means + stretch * step, step, spare[..., 0])


class Noise(NamedTuple):
    draw: Array
    """From the mixture."""
    step: Array
    """Normal with mean zero, and the scale matrix of a random component. It is not independent of `draw`."""
    uniform: Array


def from_moments(log_weights: Array, means: Array, scales: Array) -> Mixture:
    # The floor keeps a factor invertible when every draw is the same point.
    floor = 1e-12 * jnp.diagonal(scales, 0, 1, 2) + 1e-28 * means**2 + 1e-200
    factors = jnp.linalg.cholesky(scales + floor[..., None] * jnp.eye(means.shape[1]))
    identity = jnp.broadcast_to(jnp.eye(means.shape[1]), factors.shape)
    inverse = jax.scipy.linalg.solve_triangular(factors, identity, lower=True)
    return Mixture(log_weights - logsumexp(log_weights), means, factors, inverse)


def standard(size: int) -> Mixture:
    identity = np.tile(np.eye(size), (COMPONENTS, 1, 1))
    return Mixture(np.full(COMPONENTS, -np.log(COMPONENTS)), np.zeros((COMPONENTS, size)), identity, identity)


def single(mean: Array, scale: Array) -> Mixture:
    """One component, repeated so that it has the shapes of a fitted mixture."""
    return from_moments(jnp.zeros(COMPONENTS), jnp.tile(mean, (COMPONENTS, 1)), jnp.tile(scale, (COMPONENTS, 1, 1)))


def moments(z: Float[Array, "n parameter"], weights: Float[Array, " n"]) -> tuple[Array, Array]:
    mean = weights @ z
    return mean, (weights[:, None] * (z - mean)).T @ (z - mean)


def fit(z: Float[Array, "n parameter"], log_weights: Float[Array, " n"], key: PRNGKeyArray) -> Mixture:
    """Weighted EM, from centres that are spread out as in k-means++."""
    weights = jax.nn.softmax(log_weights)
    count, size = z.shape
    centre, covariance = moments(z, weights)
    z = z - centre
    spread = jnp.diagonal(covariance) + 1e-200
    uniform = jax.random.uniform(key, (COMPONENTS,))

    def seed(nearest: Array, u: Array) -> tuple[Array, Array]:
        cumulative = jnp.cumsum(weights * jnp.minimum(nearest, 1e6))
        point = z[jnp.minimum(jnp.sum(cumulative < u * cumulative[-1]), count - 1)]
        distances = (z - point) ** 2 @ (1 / spread)
        return jnp.minimum(nearest, distances), distances

    _, distances = lax.scan(seed, jnp.full(count, jnp.inf), uniform)
    membership = jax.nn.one_hot(jnp.argmin(distances, 0), COMPONENTS)
    # Draws from chains are worth a few times fewer independent ones. A small component borrows its shape.
    borrowed = 4 * (size + 2) * jnp.sum(weights**2)

    def improve(iteration: int, state: tuple[Mixture, Array, Array]) -> tuple[Mixture, Array, Array]:
        _, membership, precision = state
        shares = weights @ membership
        pull = (weights[:, None] * membership * precision).T
        means = pull @ z / jnp.maximum(pull.sum(1), 1e-300)[:, None]
        scatter = jnp.stack([(p[:, None] * (z - mean)).T @ (z - mean) for p, mean in zip(pull, means, strict=True)])
        pooled = scatter.sum(0) + 1e-10 * jnp.diag(spread)
        scales = (scatter + borrowed * pooled) / (shares + borrowed)[:, None, None]
        mixture = from_moments(jnp.log(shares + 0.01), means, scales)
        log_probs, distances = mixture._components(z)
        return mixture, jax.nn.softmax(log_probs, 1), (_DEGREES + size) / (_DEGREES + distances)

    mixture: Mixture = lax.fori_loop(0, _ITERATIONS, improve, (standard(size), membership, jnp.ones_like(membership)))[
        0
    ]
    return mixture._replace(means=mixture.means + centre)
