"""A criterion's scores and Hessian, and the long-run covariance of the scores: the pieces of the sandwich."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from qbjax.linalg.hac import chosen_lags, newey_west
from qbjax.runtime.parameters import Params

_ROUNDING = 1e-6

Calendar: TypeAlias = pd.Index | int | None
"""The index of a criterion's data, or without one their length, or None if it has no score for each period."""


class LinearMoments(NamedTuple):
    """Moments to first order: a step in the parameters leaves `gap - jacobian @ step` of them unexplained."""

    gap: Any
    jacobian: Any
    root: Any
    """A lower-triangular R with R'R = W, or its diagonal if it is diagonal."""
    se: Any
    """Of the moments, or None if it is not known."""
    terms: Any = None
    """`[moment, term]`: further directions in which the moments are fitted, as by news, or None."""

    def directions(self) -> np.ndarray:
        """All in which the moments are fitted, the parameters' first."""
        return np.asarray(self.jacobian) if self.terms is None else np.hstack([self.jacobian, self.terms])


class Derivatives(NamedTuple):
    jacobian: Any
    """`[moment, parameter]`, of the weighted moments."""
    curvature: Any
    """Minus the Hessian of the log quasi-likelihood, or its expectation."""
    score_covariance: Any
    """NaN if it is not known."""
    scores: Any = None
    """`[period, parameter]`, for the last periods of the criterion's calendar, if it has one."""
    mismatch: Any = False
    """Whether the contributions behind the scores fail to add up to the criterion."""
    moments: LinearMoments | None = None
    """For a quadratic form in moments, as if their target were zero."""


def differentiate(
    parts: Callable[[Params], Any], value: Callable[[Params], Array], params: Params, names: Sequence[str]
) -> tuple[Any, Any, Array]:
    """`parts`, their derivatives along a new first axis, and minus the Hessian of `value`."""
    x = jnp.stack([params[name] for name in names])

    def at(x: Array) -> Params:
        return {**params, **dict(zip(names, jnp.unstack(x), strict=True))}

    def both(x: Array) -> tuple[Any, Any]:
        own = parts(at(x))
        return (own, jax.grad(lambda x: value(at(x)))(x)), own

    (changes, hessian), own = jax.vmap(
        lambda direction: jax.jvp(both, (x,), (direction,), has_aux=True)[1:], out_axes=(0, None)
    )(jnp.eye(len(x)))
    return own, changes, -(hessian + hessian.T) / 2


def centred(scores: Float[Array, "period parameter"]) -> Array:
    """Less their mean. A period without data has no score, and keeps none."""
    seen = (scores != 0).any(1, keepdims=True)
    return scores - seen * scores.sum(0) / jnp.maximum(seen.sum(), 1)


def long_run(scores: Float[Array, "period parameter"], lags: int | None) -> Any:
    """The HAC covariance of their sum."""
    return newey_west(centred(scores), chosen_lags(lags, len(scores)))


def from_contributions(
    contributions: Callable[[Params], Array],
    value: Callable[[Params], Array],
    params: Params,
    names: Sequence[str],
    lags: int | None,
) -> Derivatives:
    """The derivatives of a criterion whose `value` is the sum of its `contributions`."""
    (terms, total), (scores, _), curvature = differentiate(
        lambda at: (contributions(at), value(at)), value, params, names
    )
    undefined = jnp.where(jnp.isfinite(terms).all(), 0.0, jnp.nan)
    mismatch = abs(terms.sum() - total) > _ROUNDING * (1 + abs(terms).sum())
    return Derivatives(scores.T + undefined, curvature + undefined, long_run(scores.T, lags), scores.T, mismatch)
