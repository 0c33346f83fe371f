"""The QML by quadrature on a grid, for up to three parameters.

With `z = centre + factor @ sinh(t)`, the integrand is smooth and dies off very fast in t. The trapezoid rule then
converges faster than any power of its step. The points of each parity form a rule of twice the step, so the spread
between those rules measures the error, and shows which axes need a finer step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.special import logsumexp
from jaxtyping import Array

from qbjax.posterior.density import Density, Points
from qbjax.posterior.evaluation import evaluate
from qbjax.posterior.optimize.multistart import Multistart
from qbjax.posterior.samplers.mixture import moments
from qbjax.results.status import Code
from qbjax.runtime import progress
from qbjax.runtime.compilation import compiled, optimised
from qbjax.runtime.tracing import namespace, repeat
from qbjax.selection.estimators import Estimate

MOST_PARAMETERS = 3

_REACH = 6.0  # in t, which is 200 standard deviations
_FEWEST = 32  # points along an axis
_MOST_POINTS = 2**24
_TOLERANCE = 1e-3  # on the rules of twice the step; a smooth integrand's true error is about its square
_BLOCK = 4096


class _QuadratureGrid(NamedTuple):
    centre: Any
    factor: Any
    counts: Any


class _Sums(NamedTuple):
    done: Any
    log_sums: Any
    """Over the points of each parity, and last over those at the rim of the grid."""


class _Refinement(NamedTuple):
    grid: _QuadratureGrid
    estimate: Estimate
    finished: Any


def quadrature(density: Density, pilot: Points, found: Multistart) -> Estimate:
    """The error is a bound from the coarser rules. `pilot`, draws from near the posterior, place the grid."""
    size, xp = len(density.names), namespace(density)

    def refine(now: _Refinement) -> _Refinement:
        def add_block(sums: _Sums) -> _Sums:
            progress.report("Integrating on a grid")
            z, log_weights, member = _nodes(now.grid, sums.done)
            return _accumulate(sums, evaluate(density, z).log_kernel + log_weights, member)

        empty = _Sums(np.int64(0), np.full(2**size + 1, -np.inf))
        return _estimate_and_refine(
            now.grid, repeat(lambda sums: sums.done < xp.prod(now.grid.counts), add_block, empty).log_sums
        )

    grid, resolved = _first_grid(density.prior_only(), pilot.flatten().z, found._replace(objective=None))  # type: ignore[arg-type]
    start = _Refinement(grid, Estimate(np.float64(0), np.float64(0)), np.False_)
    value, error = repeat(lambda now: ~now.finished, refine, start).estimate
    return Estimate(value, xp.where(resolved, error, np.inf))


@compiled
def _first_grid(density: Density, z: Array, found: Multistart) -> tuple[_QuadratureGrid, Array]:
    """A first grid that cannot step over a mode that the search found, and whether the budget allowed that."""
    centre, covariance = moments(z, jnp.full(len(z), 1 / len(z)))
    factor = jnp.linalg.cholesky(covariance)

    def curvatures(z: Array, hessian: Array) -> Array:
        stretch = jnp.hypot(1.0, jax.scipy.linalg.solve_triangular(factor, z - centre, lower=True))
        slopes = jnp.exp(density.log_jacobians(z))[:, None] * factor * stretch
        return jnp.abs(jnp.einsum("ij,ik,kj->j", slopes, hessian, slopes))

    optima = found.ends
    matters = (optima.code == int(Code.OK)) & (optima.log_mass > jnp.nanmax(optima.log_mass) - 10)
    sharpest = jnp.where(matters[:, None], jax.vmap(curvatures)(found.z, optima.hessian), 0.0).max(0)
    counts = 2 ** jnp.ceil(jnp.log2(jnp.clip(_REACH * jnp.sqrt(sharpest), _FEWEST, _MOST_POINTS)))
    resolved = counts.prod() <= _MOST_POINTS
    return _QuadratureGrid(centre, factor, jnp.where(resolved, counts, _FEWEST).round().astype(int)), resolved


@optimised
def _nodes(grid: _QuadratureGrid, first: Array) -> tuple[Array, Array, Array]:
    """A block of points, their log weights, and which of the sums each belongs to."""
    flat, size = first + jnp.arange(_BLOCK), len(grid.counts)
    index = flat[:, None] // (jnp.cumprod(grid.counts) // grid.counts) % grid.counts
    steps = 2 * _REACH / grid.counts
    t = (index + 0.5) * steps - _REACH
    log_weights = jnp.log(jnp.cosh(t) * steps * jnp.diagonal(grid.factor)).sum(1)
    parity = (index % 2) @ 2 ** np.arange(size)
    member = jnp.column_stack([parity[:, None] == np.arange(2**size), jnp.any(jnp.abs(t) > _REACH - 1, 1)])
    return grid.centre + jnp.sinh(t) @ grid.factor.T, log_weights, member & (flat < grid.counts.prod())[:, None]


@optimised
def _accumulate(sums: _Sums, log_terms: Array, member: Array) -> _Sums:
    log_terms = jnp.where(jnp.isfinite(log_terms), log_terms, -jnp.inf)
    top = jnp.maximum(log_terms.max(), -1e300)
    added = top + jnp.log(jnp.exp(log_terms - top) @ member.astype(float))
    return _Sums(sums.done + _BLOCK, jnp.logaddexp(sums.log_sums, added))


@compiled
def _estimate_and_refine(grid: _QuadratureGrid, log_sums: Array) -> _Refinement:
    size, value = len(grid.counts), logsumexp(log_sums[:-1])
    shares = jnp.exp(log_sums - value)
    # Row k of the Hadamard matrix picks out the error that doubling the step along the axes in k's bits would add.
    errors = jnp.abs(scipy.linalg.hadamard(2**size)[1:] @ shares[:-1])
    axes = (np.arange(1, 2**size)[:, None] >> np.arange(size)) % 2 == 1
    coarse = jnp.any(axes & (errors[:, None] > jnp.maximum(_TOLERANCE, errors.max() / 4)), 0)
    finer = grid._replace(counts=grid.counts * (1 + coarse))
    finished = ~coarse.any() | (finer.counts.prod() > _MOST_POINTS)
    return _Refinement(finer, Estimate(value, errors.max() + shares[-1]), finished)
