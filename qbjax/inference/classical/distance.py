"""Minimum-distance estimates for many targets, starts or bounds at once."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qbjax.criteria.moments.minimum_distance import MinimumDistance
from qbjax.inference.classical.parameter_space import Space
from qbjax.linalg.levenberg_marquardt import BoundedMinimum, QuadraticModel, Vector, levenberg_marquardt
from qbjax.model_protocol import ModelMoments
from qbjax.runtime.compilation import batched, compiled
from qbjax.runtime.parameters import replace_field
from qbjax.runtime.tracing import namespace

ROWS = 16


class Moments(eqx.Module):
    """A criterion's `f`, as a function of one vector."""

    _criterion: MinimumDistance
    names: tuple[str, ...] = eqx.field(static=True)
    _version: str = eqx.field(static=True)

    def __init__(self, criterion: MinimumDistance, names: tuple[str, ...]) -> None:
        self._criterion, self.names, self._version = criterion._lean(), names, criterion._check(names)
        # The weights come with each row, so criteria that differ only in those share their programs.
        for field in ("_root", "_constant", "weighting"):
            self._criterion = replace_field(self._criterion, field, None)

    def _params(self, x: Vector) -> dict[str, Any]:
        return self._criterion._complete(dict(zip(self.names, jnp.unstack(x), strict=True)))

    def __call__(self, x: Vector) -> Float[Array, " moment"]:
        return self._criterion._moments(self._params(x))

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
        return criterion._root, 1.0
    unit = ((criterion._root * criterion.target.se) ** 2).sum() / len(criterion.target)
    return criterion._root / unit**0.5, unit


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
