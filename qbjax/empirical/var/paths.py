"""The responses of many VARs at once. It is portable, so draws from a posterior compile nothing."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from qbjax.runtime.tracing import is_traced, namespace
from qbjax.statespace.responses import var_responses


def by_lag(slopes: Float[Any, "*draw state n"]) -> Float[Any, "*draw lag n n"]:
    """The slopes on the lags, as the matrices that multiply each lag."""
    size = slopes.shape[-1]
    return slopes.reshape(*slopes.shape[:-2], -1, size, size).mT


def at_one(slopes: Float[Any, "*draw state n"]) -> Float[Any, "*draw n n"]:
    """The lag polynomial at one. Its inverse turns an impact into the sum of all the responses."""
    return namespace(slopes).eye(slopes.shape[-1]) - by_lag(slopes).sum(-3)


def paths_of(
    slopes: Float[Any, "*draw state n"], impact: Float[Any, "*draw n shock"], last: int
) -> Float[Any, "*draw horizon n shock"]:
    """The responses at horizons 0 to `last`, from the slopes on the lags."""
    if is_traced(slopes, impact):
        one = jnp.vectorize(lambda lags, start: var_responses(lags, start, last), signature="(p,n,n),(n,s)->(h,n,s)")
        return one(by_lag(slopes), impact)
    (*draws, states, size), shocks = slopes.shape, impact.shape[-1]
    # Time runs backwards along the last axis, so that the lags of each period lie side by side, nearest first.
    table = np.empty((*draws, shocks, (last + 1) * size))
    table[..., last * size :] = impact.mT
    for start in range(last * size, 0, -size):
        past = table[..., start : start + states]
        np.matmul(past, slopes[..., : past.shape[-1], :], out=table[..., start - size : start])
    return np.moveaxis(table.reshape(*draws, shocks, last + 1, size)[..., ::-1, :], -3, -1)
