"""Minimum-distance estimates for many targets, starts or bounds at once."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qbjax.criteria.base import all_values, check_parameters, for_kernels
from qbjax.criteria.moments.minimum_distance import MinimumDistance, weight_root_of, without_weights
from qbjax.criteria.protocols import model_moments
from qbjax.linalg.levenberg_marquardt import BoundedMinimum, QuadraticModel, Vector, levenberg_marquardt
from qbjax.model_protocol import ModelMoments
from qbjax.posterior.optimize.parameter_space import Space
from qbjax.runtime.compilation import batched, compiled
from qbjax.runtime.tracing import namespace

ROWS = 16


class Moments(eqx.Module):
    """A criterion's `f`, as a function of one vector."""

    _criterion: MinimumDistance
    names: tuple[str, ...] = eqx.field(static=True)
    _version: str = eqx.field(static=True)

    def __init__(self, criterion: MinimumDistance, names: tuple[str, ...]) -> None:
        self.names, self._version = names, check_parameters(criterion, names)
        self._criterion = without_weights(for_kernels(criterion))  # the weights come with each row

    def _params(self, x: Vector) -> dict[str, Any]:
        return all_values(self._criterion, dict(zip(self.names, jnp.unstack(x), strict=True)))

    def __call__(self, x: Vector) -> Float[Array, " moment"]:
        return model_moments(self._criterion, self._params(x))

    def _with_margin(self, x: Vector) -> tuple[Array, Array]:
        f = self._criterion.f
        return f.with_margin(self._params(x)) if isinstance(f, ModelMoments) else (self(x), jnp.ones(()))

    def expand(self, x: Vector, estimate: Array, root: Array) -> QuadraticModel:
        """Of `d'Wd`, with the curvature of Gauss and Newton."""
        along = jax.vmap(lambda way: jax.jvp(self._with_margin, (x,), (way,)), out_axes=(None, 0))
        (values, margin), (slopes, inward) = along(jnp.eye(len(x)))
        stacked = jnp.concatenate([(values - estimate)[None], slopes])
        whitened = stacked * root if root.ndim == 1 else stacked @ root.T
        products = whitened @ whitened.T
        return QuadraticModel(products[0, 0], 2 * products[0, 1:], 2 * products[1:, 1:], margin, inward)


def search_weights(criterion: MinimumDistance) -> tuple[Any, Any]:
    """The root of W over a unit, and that unit. Tolerances assume that noise adds about one for each moment."""
    if criterion.weighting != "matrix":
        return weight_root_of(criterion), 1.0
    unit = ((weight_root_of(criterion) * criterion.target.se) ** 2).sum() / len(criterion.target)
    return weight_root_of(criterion) / unit**0.5, unit


@compiled
def moments_at(moments: Moments, x: Vector) -> Array:
    return moments(x)


@batched(cpu_rows=ROWS, pad=True)
def _fit(shared: tuple[Moments, Vector], estimate: Array, root: Array, start: Vector, *box: Vector) -> BoundedMinimum:
    (moments, scale), (lower, upper) = shared, box
    return levenberg_marquardt(lambda x: moments.expand(x, estimate, root), start, lower, upper, scale)


def fit_rows(
    moments: Moments, space: Space, estimates: Any, roots: Any, starts: Any, box: Any = None
) -> BoundedMinimum:
    """Each array has a row for each problem, or one row for all. `box` holds other bounds. A value is `d'Wd`."""
    rows, xp = (estimates, roots, starts, *(box or (space.floor[None], space.ceiling[None]))), namespace()
    count = max(len(part) for part in rows)
    return _fit((moments, space.scale), *(xp.broadcast_to(part, (count, *part.shape[1:])) for part in rows))
