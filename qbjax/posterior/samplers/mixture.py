"""A mixture of Student t densities, fitted to draws. Samplers and bridge sampling propose from it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import PRNGKeyArray

from qbjax.runtime import keys
from qbjax.runtime.portable import cholesky, inverse_of_lower, logsumexp, portable, softmax
from qbjax.runtime.tracing import collect, namespace

COMPONENTS = 4
_DEGREES = 6  # even, so that a chi-squared variate is the log of a product of uniforms
_ITERATIONS = 15
_NEGLIGIBLE = 1e-16  # a weight, where all add up to one


class Mixture(NamedTuple):
    log_weights: Any
    means: Any
    factors: Any
    """Cholesky factors of the scale matrices."""
    inverse_factors: Any
    log_heights: Any
    """Of the weighted components, at their centres."""

    @portable
    def log_prob(self, z: Any) -> Any:
        """Along the last axis of `z`."""
        return logsumexp(self._components(z.reshape(-1, z.shape[-1]).T)[0], 0).reshape(z.shape[:-1])

    def _components(self, columns: Any) -> tuple[Any, Any]:
        """Weighted log densities and squared distances, `[component, n]`, of the points `[parameter, n]`."""
        xp, (count, size) = namespace(self, columns), self.means.shape
        standard = (self.inverse_factors.reshape(count * size, size) @ columns).reshape(count, size, -1)
        standard -= self.inverse_factors @ self.means[..., None]
        distances = xp.einsum("kin,kin->kn", standard, standard)
        return self.log_heights[:, None] - (_DEGREES + size) / 2 * xp.log(1 + distances / _DEGREES), distances

    @portable
    def noise(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> "Noise":
        """Random inputs for proposals. One call draws them all, which is cheaper to compile and to run."""
        xp, (components, size), count = namespace(self, key), self.means.shape, int(np.prod(shape))
        uniform = keys.uniform(key, (size + _DEGREES // 2 + 3, count))
        normal, for_scale, (for_choice, *spare) = keys.to_normal(uniform[:size]).T, uniform[size:-3], uniform[-3:]
        chosen = (for_choice > xp.cumsum(xp.exp(self.log_weights))[:-1, None]).sum(0)
        steps = normal @ self.factors.reshape(components * size, size).T
        step = steps.reshape(count, components, size)[np.arange(count), chosen]
        stretch = (-2 * xp.log(for_scale.prod(0)) / _DEGREES) ** -0.5
        parts = xp.asarray(self.means)[chosen] + stretch[:, None] * step, step, *spare
        return Noise(*(part.reshape((*shape, *part.shape[1:])) for part in parts))


class Noise(NamedTuple):
    draw: Any
    """From the mixture."""
    step: Any
    """Normal with mean zero, and the scale matrix of a random component. It is not independent of `draw`."""
    uniform: Any
    another_uniform: Any


def _log_peak(size: int) -> float:
    """The log density of a standard t at its centre."""
    ratio = scipy.special.gammaln((_DEGREES + size) / 2) - scipy.special.gammaln(_DEGREES / 2)
    return float(ratio - size / 2 * np.log(_DEGREES * np.pi))


@portable
def from_moments(log_weights: Any, means: Any, scales: Any) -> Mixture:
    xp, size = namespace(log_weights, means, scales), means.shape[1]
    # The floor keeps a factor invertible when every draw is the same point.
    floor = 1e-12 * xp.diagonal(scales, 0, 1, 2) + 1e-28 * means**2 + 1e-200
    factors, log_weights = cholesky(scales + floor[..., None] * np.eye(size)), log_weights - logsumexp(log_weights)
    log_heights = log_weights + _log_peak(size) - xp.log(xp.diagonal(factors, 0, 1, 2)).sum(1)
    return Mixture(log_weights, means, factors, inverse_of_lower(factors), log_heights)


def standard(size: int) -> Mixture:
    identity, log_weights = np.tile(np.eye(size), (COMPONENTS, 1, 1)), np.full(COMPONENTS, -np.log(COMPONENTS))
    return Mixture(log_weights, np.zeros((COMPONENTS, size)), identity, identity, log_weights + _log_peak(size))


def single(mean: Any, scale: Any) -> Mixture:
    """One component, repeated so that it has the shapes of a fitted mixture."""
    xp = namespace(mean, scale)
    return from_moments(np.zeros(COMPONENTS), xp.tile(mean, (COMPONENTS, 1)), xp.tile(scale, (COMPONENTS, 1, 1)))


def moments(z: Any, weights: Any) -> tuple[Any, Any]:
    """The mean and the covariance of the rows of `z`."""
    mean = weights @ z
    return mean, (weights[:, None] * (z - mean)).T @ (z - mean)


@portable
def fit(z: Any, log_weights: Any, key: PRNGKeyArray, memory: Any = 4) -> Mixture:
    """Weighted EM on the rows of `z`, from centres that are spread out as in k-means++.

    `memory` of the rows are worth one independent draw.
    """
    xp, weights = namespace(z, log_weights, key), softmax(log_weights)
    borrowed = memory * (z.shape[1] + 2) * xp.sum(weights**2)  # a small component borrows its shape
    if xp is np:
        z, weights = _merged(z, weights)
    centre, (count, size) = weights @ z, z.shape
    columns, uniform = (z - centre).T.copy(), keys.uniform(key, (COMPONENTS,))
    spread = columns**2 @ weights + 1e-200

    def seed(nearest: Any, index: Any) -> tuple[Any, Any]:
        cumulative = xp.cumsum(weights * xp.minimum(nearest, 1e6))
        point = columns[:, xp.minimum(xp.sum(cumulative < uniform[index] * cumulative[-1]), count - 1)]
        distances = (1 / spread) @ (columns - point[:, None]) ** 2
        return xp.minimum(nearest, distances), distances

    _, distances = collect(seed, np.full(count, np.inf), COMPONENTS)
    membership = (distances.argmin(0) == np.arange(COMPONENTS)[:, None]).astype(float)

    def improve(state: tuple[Mixture, Any, Any], _: Any) -> tuple[tuple[Mixture, Any, Any], None]:
        _, membership, precision = state
        shares, pull = membership @ weights, weights * membership * precision
        means = pull @ columns.T / xp.maximum(pull.sum(1), 1e-300)[:, None]
        scatter = xp.stack([_scatter(columns, *own) for own in zip(means, pull, strict=True)])
        pooled = scatter.sum(0) + 1e-10 * xp.diag(spread)
        scales = (scatter + borrowed * pooled) / (shares + borrowed)[:, None, None]
        mixture = from_moments(xp.log(shares + 0.01), means, scales)
        log_probs, distances = mixture._components(columns)
        return (mixture, softmax(log_probs, 0), (_DEGREES + size) / (_DEGREES + distances)), None

    (mixture, _, _), _ = collect(improve, (standard(size), membership, xp.ones_like(membership)), _ITERATIONS)
    return mixture._replace(means=mixture.means + centre)


def _merged(z: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same weighted sample in fewer rows. A chain repeats its draw at each step that it rejects."""
    firsts = np.flatnonzero(np.r_[True, (z[1:] != z[:-1]).any(1)])
    weights = np.add.reduceat(weights, firsts)
    kept = ~(weights < _NEGLIGIBLE)
    return z[firsts[kept]], weights[kept]


def _scatter(columns: Any, mean: Any, weights: Any) -> Any:
    gaps = columns - mean[:, None]
    gaps *= weights**0.5
    return gaps @ gaps.T
