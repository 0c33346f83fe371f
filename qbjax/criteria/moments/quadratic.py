"""What minimum distance and GMM share: each is a quadratic form in moments that should be zero."""

import abc
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.criteria.base import Criterion, Derivatives
from qbjax.runtime.parameters import Params
from qbjax.runtime.tracing import namespace


class Quadratic(Criterion):
    """`-k/2 log 2π + 1/2 log|W| - 1/2 d'Wd`."""

    @abc.abstractmethod
    def _distance(self, params: Params) -> Float[Array, ""]: ...

    def distance(self, params: Params) -> Float[Array, ""]:
        """`1/2 d'Wd`. It is infinite where the moments are not finite."""
        return self._distance(self._complete(params))

    def _log_likelihood(self, params: Params) -> Float[Array, ""]:
        return self._ceiling(tuple(params)) - self._distance(params)


def log_constant(root: Any) -> Any:
    """`-k/2 log 2π + 1/2 log|W|`, from the root of W."""
    return namespace(root).log(root if root.ndim == 1 else root.diagonal()).sum() - len(root) / 2 * np.log(2 * np.pi)


def linearise(
    moments: Callable[[Params], Array], params: Params, names: Sequence[str], root: Array, covariance: Array | None
) -> Derivatives:
    """`covariance` is the sampling covariance of the moments."""

    def of_free(free: Array) -> Array:
        return moments({**params, **dict(zip(names, jnp.unstack(free), strict=True))})

    values, slopes = jax.vmap(
        lambda direction: jax.jvp(of_free, (jnp.stack([params[name] for name in names]),), (direction,)),
        out_axes=(None, 0),
    )(jnp.eye(len(names)))
    slopes = jnp.where(jnp.isfinite(values), slopes, jnp.nan)
    whitened = slopes * root if root.ndim == 1 else slopes @ root.T
    weighted = whitened * root if root.ndim == 1 else whitened @ root
    curvature = whitened @ whitened.T
    scores = jnp.full_like(curvature, jnp.nan) if covariance is None else weighted @ covariance @ weighted.T
    return Derivatives(whitened.T, curvature, scores)


def digest(values: Any) -> str:
    """Of the values in any order and of either sign. Single precision forgives a round trip through a file."""
    if isinstance(values, jax.core.Tracer):
        return ""
    return hashlib.sha256(np.sort(np.abs(np.asarray(values, np.float32)).ravel()).tobytes()).hexdigest()[:16]


def digest_weights(root: Any) -> str:
    return digest(root if root.ndim == 1 else (root**2).sum(0) ** 0.5)
