"""Bootstrap draws of a small VAR, hundreds at a time, with the draws on the last axis.

A double bootstrap fits millions of these, and a LAPACK call for each would cost more than all their arithmetic.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.empirical.identification.schemes import Rotation, rotated_impact
from qbjax.empirical.response_selection import ResponseSelection
from qbjax.empirical.var.bootstrap import Specification
from qbjax.empirical.var.ols import FittedVAR, VARData
from qbjax.empirical.var.resampling import Resampling
from qbjax.linalg import lanes
from qbjax.linalg.stein import is_explosive

_MOST_VARIABLES = 6
_MOST_STATES = 24
_PERIODS_AT_ONCE = 8


def is_small(specification: Specification) -> bool:
    size = len(specification.variables)
    fits = size <= _MOST_VARIABLES and size * specification.lags <= _MOST_STATES
    return fits and specification.plain and isinstance(specification.identification, Rotation)


def draw_many(
    specification: Specification,
    sample: VARData,
    fitted: FittedVAR,
    selection: ResponseSelection,
    resampling: Resampling,
    key: PRNGKeyArray,
    count: int,
) -> tuple[Float[Array, "draw response"], Array]:
    """The responses of VARs fitted to resampled data, and whether each is explosive."""
    data = _simulate(fitted, sample, resampling, key, count)
    return fit_many(specification, data, sample.deterministic, selection)


def fit_many(
    specification: Specification, data: Float[Array, "time n draw"], deterministic: Array, selection: ResponseSelection
) -> tuple[Float[Array, "draw response"], Array]:
    (periods, terms), lags, size = deterministic.shape, specification.lags, data.shape[1]
    scheme, variables = specification.identification, specification.variables
    assert isinstance(scheme, Rotation)
    slopes, products = lanes.sweep(_products(data, deterministic, lags), size * lags)
    root = lanes.cholesky(products / (periods - terms - size * lags))
    impact = jax.vmap(functools.partial(rotated_impact, scheme, variables=variables), -1, -1)(slopes, root)
    top = slopes.swapaxes(0, 1)

    def step(state: Array, _: None) -> tuple[Array, Array]:
        return jnp.concatenate([lanes.matmul(top, state), state[:-size]]), state[:size]

    paths = lax.scan(step, jnp.pad(impact, ((0, size * (lags - 1)), (0, 0), (0, 0))), length=selection.max_horizon + 1)[
        1
    ]
    shift = jnp.broadcast_to(np.eye(size * (lags - 1), size * lags)[..., None], (size * (lags - 1), *top.shape[1:]))
    return jax.vmap(lambda one: selection.evaluate(one).ravel(), -1)(paths), is_explosive(jnp.concatenate([top, shift]))


def _simulate(
    fitted: FittedVAR, sample: VARData, resampling: Resampling, key: PRNGKeyArray, count: int
) -> Float[Array, "time n draw"]:
    """With a constant in the VAR they are less the sample's mean, which the sums of products would lose digits to."""
    (lags, size, _), periods = fitted.coefficients.shape, len(fitted.residuals)
    centre = sample.data.mean(0) if sample.deterministic.shape[1] else jnp.zeros(size)
    drift = sample.deterministic @ fitted.drift + fitted.coefficients.sum(0) @ centre - centre
    residuals = resampling.draw_many(key, fitted.residuals, count)

    def step(t: Array, data: Array) -> Array:
        past, now = lax.dynamic_slice_in_dim(data, t, lags), residuals(t) + drift[t][:, None]
        for lag, column in np.ndindex(lags, size):
            now += fitted.coefficients[lag, :, column, None] * past[lags - 1 - lag, column]
        return lax.dynamic_update_index_in_dim(data, now, t + lags, 0)

    start = jnp.pad(sample.data[:lags] - centre, ((0, periods), (0, 0)))
    data: Array = lax.fori_loop(0, periods, step, jnp.broadcast_to(start[..., None], (*start.shape, count)))
    return data


def _products(data: Float[Array, "time n draw"], deterministic: Array, lags: int) -> Float[Array, "k k draw"]:
    """Sums of products of the lags, nearest first, and then the current values, net of the deterministic terms.

    The blocks at one distance in time differ only by a few terms at the ends of the sample, so one sum serves them all.
    """
    periods, (size, count), order = len(data) - lags, data.shape[1:], [*range(1, lags + 1), 0]

    def add(window: Array, total: Array) -> Array:
        for t in range(len(window) - lags):
            total += window[t + lags][:, None] * window[t : t + lags + 1, None]
        return total

    def add_block(block: Array, total: Array) -> Array:
        return add(lax.dynamic_slice_in_dim(data, block * _PERIODS_AT_ONCE, _PERIODS_AT_ONCE + lags), total)

    blocks = periods // _PERIODS_AT_ONCE
    sums = lax.fori_loop(0, blocks, add_block, jnp.zeros((lags + 1, size, size, count)))
    sums = add(data[blocks * _PERIODS_AT_ONCE :], sums)

    def move_back(sums: Array, back: Array) -> tuple[Array, Array]:
        """Both columns by one period: a term from before the sample comes in, and the last one goes."""
        gained, lost = (lax.dynamic_slice_in_dim(end, lags - back, lags + 1) for end in ends)
        return sums + gained[-1][:, None] * gained[:, None] - lost[-1][:, None] * lost[:, None], sums

    ends = [jnp.pad(end, ((lags, 0), (0, 0), (0, 0))) for end in (data[:lags], data[periods:])]
    table = lax.scan(move_back, sums, jnp.arange(1, lags + 2))[1]
    lag, variable = np.repeat(order, size)[:, None], np.tile(np.arange(size), lags + 1)[:, None]
    nearer = lag <= lag.T
    pair = np.where(nearer, variable, variable.T), np.where(nearer, variable.T, variable)
    places = np.ravel_multi_index((np.minimum(lag, lag.T), lags - abs(lag - lag.T), *pair), table.shape[:-1])
    products = table.reshape(-1, count).at[places].get(mode="promise_in_bounds")
    if not deterministic.shape[1]:
        return products
    basis = jnp.linalg.qr(deterministic)[0].T
    shifted = jnp.stack([jnp.pad(basis, ((0, 0), (lags - k, k))) for k in order], 1)
    explained = jnp.tensordot(shifted, data, 1).reshape(len(basis), -1, count)
    return products - lanes.matmul(explained.swapaxes(0, 1), explained)
