"""The base class of minimum distance and GMM, each of which is a quadratic form in moments that should be zero."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.criteria.base import all_values
from qbjax.criteria.protocols import HasSandwich, WeightedDistance
from qbjax.criteria.scale import digest
from qbjax.criteria.scores import Derivatives, LinearMoments
from qbjax.runtime.parameters import Params
from qbjax.runtime.tracing import namespace


class Quadratic(WeightedDistance, HasSandwich):
    """`-k/2 log 2π + 1/2 log|W| - 1/2 d'Wd`."""

    @abc.abstractmethod
    def _distance(self, params: Params) -> Float[Array, ""]: ...

    def distance(self, params: Params) -> Float[Array, ""]:
        """The weighted distance `1/2 d'Wd`.

        Parameters
        ----------
        params : dict
            A number for each parameter that is not fixed.

        Returns
        -------
        scalar array
            It is infinite where the moments are not finite.
        """
        return self._distance(all_values(self, params))

    def evaluate(self, params: Params) -> Float[Array, ""]:
        params = self._with_fixed_values(params)
        return self._perfect_fit(tuple(params)) - self._distance(params)


def log_constant(root: Any) -> Any:
    """`-k/2 log 2π + 1/2 log|W|`, from the root of W."""
    return namespace(root).log(root if root.ndim == 1 else root.diagonal()).sum() - len(root) / 2 * np.log(2 * np.pi)


def linearise(
    moments: Callable[[Params], Array], params: Params, names: Sequence[str], root: Array, covariance: Array | None
) -> Derivatives:
    """`covariance` is the sampling covariance of the moments."""
    return from_slopes(*differentiate_moments(moments, params, names), root, covariance)


def differentiate_moments(
    moments: Callable[[Params], Array], params: Params, names: Sequence[str]
) -> tuple[Float[Array, " moment"], Float[Array, "parameter moment"]]:
    def of_free(free: Array) -> Array:
        return moments({**params, **dict(zip(names, jnp.unstack(free), strict=True))})

    values, slopes = jax.vmap(
        lambda direction: jax.jvp(of_free, (jnp.stack([params[name] for name in names]),), (direction,)),
        out_axes=(None, 0),
    )(jnp.eye(len(names)))
    return values, slopes


def from_slopes(values: Array, slopes: Array, root: Array, covariance: Array | None) -> Derivatives:
    slopes = jnp.where(jnp.isfinite(values), slopes, jnp.nan)
    whitened = slopes * root if root.ndim == 1 else slopes @ root.T
    weighted = whitened * root if root.ndim == 1 else whitened @ root
    curvature = whitened @ whitened.T
    scores = jnp.full_like(curvature, jnp.nan) if covariance is None else weighted @ covariance @ weighted.T
    se = None if covariance is None else jnp.diagonal(covariance) ** 0.5
    return Derivatives(whitened.T, curvature, scores, moments=LinearMoments(-values, slopes.T, root, se))


def digest_weights(root: Any) -> str:
    return digest(root if root.ndim == 1 else (root**2).sum(0) ** 0.5)
