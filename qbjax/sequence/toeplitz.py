"""The exact Gaussian density of a stretch of a stationary process, whose covariance is block Toeplitz.

Whittle's (1963) form of the Levinson recursion takes work that grows with the square of the periods. A few missing
values are integrated out of its result, and many take a Cholesky factor, whose work grows with the cube. In both
cases the log density's gradient has a closed form, so only second derivatives and those of the periods' terms pass
through the algorithm.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from qbjax.linalg.small import invert
from qbjax.runtime.row_blocks import marked_as_large
from qbjax.sequence.moving_average import lagged_products

Lagged = Float[Array, "period series series"]
"""`E y(t) y(t-lag)'`, with as many lags as the data have periods."""
Gaps = Float[Array, "period series"]
"""The data less their mean. NaN is a missing value."""

_SINGULAR = 1e-11  # a series' variance given the past and the other series, over its variance
_MOST_MISSING = 0.4  # values for each period; below one half, some complete periods must follow each other


class _Evaluated(NamedTuple):
    total: Array
    terms: Float[Array, " period"]
    regular: Array
    by_covariances: Lagged
    by_gaps: Gaps
    """These two are the total's slopes. A compiled program that does not use them skips their work."""


def log_densities(covariances: Lagged, gaps: Gaps, missing: int | None) -> Float[Array, " period"]:
    """Of each period given the earlier ones, or all -inf if the covariance is singular.

    At most `missing` values are NaN. None promises nothing.
    """
    density = _density(covariances, gaps, missing)
    # The sandwich knows a period without data by a score of exactly zero.
    return jnp.where(density.regular, jnp.where(jnp.isnan(gaps).all(1), 0.0, density.terms), -jnp.inf)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def log_density(covariances: Lagged, gaps: Gaps, missing: int | None) -> Array:
    """The sum of `log_densities`. Where it is -inf, its derivatives are zero."""
    density = _density(covariances, gaps, missing)
    return jnp.where(density.regular, density.total, -jnp.inf)


@log_density.defjvp
def _jvp(missing: int | None, primals: Any, tangents: Any) -> Any:
    total, _, regular, *slopes = _density(primals[0], primals[1], missing)
    change = sum((jnp.where(regular, slope, 0.0) * own).sum() for slope, own in zip(slopes, tangents, strict=True))
    return jnp.where(regular, total, -jnp.inf), change


class _Residual(NamedTuple):
    """Of the first or the last period of a stretch, given the others."""

    weights: Float[Array, "series period*series"]
    variance: Float[Array, "series series"]


def _density(covariances: Lagged, gaps: Gaps, missing: int | None) -> _Evaluated:
    """The recursion needs the complete data to be regular. With few gaps, complete stretches would show if not."""
    covariances = marked_as_large(covariances)
    if missing is None or missing > _MOST_MISSING * len(gaps):
        return _by_factor(covariances, gaps)
    return _by_recursion(covariances, gaps, missing)


def _by_recursion(covariances: Lagged, gaps: Gaps, missing: int) -> _Evaluated:
    periods, count = gaps.shape
    data, places = jnp.ravel(gaps), jnp.zeros(0, int)
    if missing:
        (places,) = jnp.nonzero(jnp.isnan(data), size=missing, fill_value=len(data))
        data = data.at[places].set(0.0, mode="drop")
    steps, solved, ends = _levinson(covariances, data, places)
    terms = -(count * np.log(2 * np.pi) + steps.log_size + (steps.errors[..., 0] * steps.weighted[..., 0]).sum(1)) / 2
    total, left, right = terms.sum(), solved, solved
    if missing:
        dates = jnp.minimum(places // count, periods)
        gains, total_gain, variance, fills = _integrate_out(steps, dates)
        terms, total, own = terms + gains, total + total_gain, solved[:1] + fills @ solved[1:]
        # The score is the mean of the complete data's, over the missing values given the others.
        left, right = jnp.concatenate([own, solved[1:]]), jnp.concatenate([own, variance @ solved[1:]])
    left, right = (x.T.reshape(periods, count, -1) for x in (left, right))
    slopes = lagged_products(left, right, periods - 1) - _sums_of_inverse(*ends)
    regular, halves = steps.regular.all() & jnp.isfinite(total), np.r_[0.5, np.ones(periods - 1)][:, None, None]
    return _Evaluated(total, terms, regular, slopes * halves, -left[..., 0])


class _Steps(NamedTuple):
    """A row for each period. The first column is for the data, and the others are for a one in each missing place."""

    errors: Float[Array, "period series column"]
    weighted: Float[Array, "period series column"]
    """Times the errors' precision."""
    log_size: Float[Array, " period"]
    regular: Array


def _levinson(covariances: Lagged, data: Array, places: Array) -> tuple[_Steps, Array, tuple[_Residual, _Residual]]:
    """The forecast errors, each column times the inverse covariance, and the residuals of the whole sample's ends."""
    periods, count, _ = covariances.shape
    stacked, scale = covariances.reshape(-1, count), jnp.diagonal(covariances[0])

    def step(state: Any, _: Any) -> Any:
        first, last, solved = state
        (of_first, _), (of_last, log_size) = invert(first.variance), invert(last.variance)
        regular = jnp.all((jnp.diagonal(of_last) > 0) & (jnp.diagonal(of_last) * scale < 1 / _SINGULAR))
        errors = jnp.column_stack([last.weights @ data, jnp.take(last.weights, places, 1, fill_value=0.0)])
        weighted, later = of_last @ errors, _delayed(last.weights)
        shared = later @ stacked
        backward, forward = shared.T @ of_last, shared @ of_first
        longer = (
            _Residual(first.weights - backward @ later, _symmetric(first.variance - backward @ shared)),
            _Residual(later - forward @ first.weights, _symmetric(last.variance - forward @ shared.T)),
        )
        return (*longer, solved + weighted.T @ last.weights), _Steps(errors, weighted, log_size, regular)

    alone = _Residual(jnp.eye(count, len(data)), _symmetric(covariances[0]))
    state, steps = lax.scan(step, (alone, alone, jnp.zeros((1 + len(places), len(data)))), None, periods - 1)
    (_, _, solved), final = step(state, None)  # outside the loop, which would overwrite the residuals
    return jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), steps, final), solved, state[:2]


def _integrate_out(steps: _Steps, dates: Array) -> tuple[Array, Array, Array, Array]:
    """What that adds to each period's term and to their sum, and the missing values' variance and mean."""

    def gain(products: Array, period: Any) -> tuple[Array, Array, Array]:
        so_far = dates <= period
        variance, log_size = invert(products[1:, 1:] + jnp.diag(~so_far * 1.0))
        fills = -variance @ products[1:, 0]
        return (so_far.sum() * np.log(2 * np.pi) - log_size - fills @ products[1:, 0]) / 2, variance, fills

    def add(products: Array, row: Any) -> tuple[Array, Array]:
        errors, weighted, period = row
        return (products := products + errors.T @ weighted), gain(products, period)[0]

    whole, periods = jnp.tensordot(steps.errors, steps.weighted, ((0, 1), (0, 1))), len(steps.errors)
    _, gains = lax.scan(add, jnp.zeros(whole.shape), (steps.errors, steps.weighted, jnp.arange(periods)))
    return jnp.diff(gains, prepend=0.0), *gain(whole, periods - 1)


def _sums_of_inverse(first: _Residual, last: _Residual) -> Lagged:
    """Along each block diagonal of the inverse covariance, by the formula of Gohberg and Heinig (1974)."""
    count, later = len(first.variance), _delayed(last.weights)
    plain = jnp.concatenate([first.weights, later]).T.reshape(-1, count, 2 * count)
    weighted = jnp.concatenate([invert(first.variance)[0] @ first.weights, -invert(last.variance)[0] @ later])
    repeats = jnp.arange(len(plain), 0, -1)[:, None, None]
    return lagged_products(repeats * plain, weighted.T.reshape(plain.shape), len(plain) - 1)


def _delayed(weights: Array) -> Array:
    return lax.pad(weights, 0.0, [(0, 0, 0), (len(weights), -len(weights), 0)])


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _by_factor(covariances: Lagged, gaps: Gaps) -> _Evaluated:
    """A missing value becomes an independent zero with a variance of one."""
    seen = ~jnp.isnan(gaps).ravel()
    data, both = jnp.where(seen, gaps.ravel(), 0.0), seen & seen[:, None]
    matrix = jnp.where(both, _whole(covariances), jnp.eye(len(seen)))
    root = jnp.linalg.cholesky(matrix)
    pivots, errors = jnp.diagonal(root), solve_triangular(root, data, lower=True)
    terms = -(seen * np.log(2 * np.pi) + errors**2) / 2 - jnp.log(pivots)
    regular = jnp.all(pivots**2 > _SINGULAR * jnp.diagonal(matrix)) & jnp.isfinite(terms.sum())
    inverse = _inverse(matrix, lax.stop_gradient(root))
    solved = inverse @ data
    (slopes,) = jax.linear_transpose(_whole, covariances)(jnp.where(both, jnp.outer(solved, solved) - inverse, 0.0) / 2)
    return _Evaluated(terms.sum(), terms.reshape(gaps.shape).sum(1), regular, slopes, -solved.reshape(gaps.shape))


def _whole(covariances: Lagged) -> Float[Array, "period*series period*series"]:
    periods, count, _ = covariances.shape
    both_ways = jnp.concatenate([covariances[:0:-1].mT, covariances])
    blocks = both_ways[periods - 1 + jnp.arange(periods)[:, None] - jnp.arange(periods)]
    return blocks.swapaxes(1, 2).reshape(periods * count, -1)


@jax.custom_jvp
def _inverse(matrix: Array, root: Array) -> Array:
    inverse: Array = cho_solve((root, True), jnp.eye(len(matrix)))
    return inverse


@_inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse
