"""Small-matrix algebra with the batch on the last axis.

A library call for each 7 x 7 matrix costs more than its arithmetic. With the batch last, a product or
an elimination step is one elementwise loop that fills the vector registers. Every function here takes
a matrix `[rows, columns]`, which goes to LAPACK, or a stack `[rows, columns, lanes]`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from qbjax.runtime.arguments import on_a_cpu

CPU_LANES = 32
"""Lanes in one block on a CPU: the working set stays in cache, and a slow lane delays few others."""

_FEWEST_LANES = 4
_LONGEST_SUM = 11  # terms; with more, XLA recomputes a product inside the next one, and its own routine wins

_at = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)


def like(matrix: np.ndarray, other: Array) -> np.ndarray:
    """A constant matrix, shaped to broadcast against `other`."""
    return matrix.reshape(matrix.shape + (1,) * (other.ndim - matrix.ndim))


def matmul(a: Array, b: Array) -> Array:
    if a.ndim == 2:
        return a @ b
    if a.shape[1] > _LONGEST_SUM:
        return jnp.einsum("ikl,kjl->ijl", a, b)
    # Written out, the sum fuses into one loop. As a reduction it is three times slower.
    columns, rows = lax.split(a, [1] * a.shape[1], 1), lax.split(b, [1] * b.shape[0], 0)
    return functools.reduce(lax.add, map(lax.mul, columns, rows))


def largest(values: Array, axes: tuple[int, ...] = (0, 1)) -> Array:
    """The largest absolute entry of the matrix, or of each row or column."""
    if values.ndim == 2:
        return jnp.max(jnp.abs(values), axes)
    # Only one axis is written out: XLA would repeat a wholly elementwise maximum for each entry that uses it.
    first = functools.reduce(lax.max, lax.split(jnp.abs(values), [1] * values.shape[axes[0]], axes[0]))
    return jnp.max(first, axes)


def solve(a: Array, b: Array) -> tuple[Array, Array]:
    """The solution of `a x = b` by partial pivoting, and the size of the smallest pivot."""
    solution, pivots = solve_with_pivots(a, b)
    return solution, jnp.min(pivots, 0)


def solve_with_pivots(a: Array, b: Array) -> tuple[Array, Array]:
    """The solution of `a x = b`, and the sizes of all pivots, whose product is that of the determinant."""
    if a.ndim == 2:
        factors = lu_factor(a)
        return lu_solve(factors, b), jnp.abs(jnp.diagonal(factors[0]))
    size = a.shape[0]
    rows = np.arange(size, dtype=np.int32)[:, None]

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivots = state
        column = _at(table, k, 1, keepdims=False)
        best = lax.argmax(jnp.where(rows >= k, jnp.abs(column), -1.0), 0, np.int32)
        index = jnp.broadcast_to(best, (1, *table.shape[1:]))
        chosen = jnp.take_along_axis(table, index, 0, mode="promise_in_bounds")[0]
        pivot = _at(chosen, k, 0, keepdims=False)
        pivot_row = chosen / pivot
        displaced = _at(table, k, 0)
        swapped = jnp.where((rows == best)[:, None], displaced, table)
        factor = jnp.where(rows == best, _at(column, k, 0), column)
        table = jnp.where((rows == k)[:, None], pivot_row, swapped - factor[:, None] * pivot_row)
        return table, jnp.where(rows == k, jnp.abs(pivot), pivots)

    start = jnp.concatenate([a, b], 1), jnp.zeros(a.shape[1:])
    table, pivots = lax.fori_loop(0, size, eliminate, start)
    return table[:, size:], pivots


def sweep(products: Array, count: int) -> tuple[Array, Array]:
    """Regress on the first `count` columns of a stack of sums of products: the slopes, and the residuals' products."""
    rows = np.arange(len(products))[:, None, None]

    def eliminate(k: Array, table: Array) -> Array:
        row = _at(table, k, 0)
        row = row / _at(row, k, 1)
        return jnp.where(rows == k, row, table - _at(table, k, 1) * row)

    table = lax.fori_loop(0, count, eliminate, products)
    return table[:count, count:], table[count:, count:]


def cholesky(matrix: Array) -> Array:
    """The lower-triangular factors of a stack of a few rows."""
    columns, rows = [], np.arange(len(matrix))[:, None]
    for k in range(len(matrix)):
        columns.append(jnp.where(rows >= k, matrix[:, k] * lax.rsqrt(matrix[k, k]), 0.0))
        matrix = matrix - columns[-1][:, None] * columns[-1]
    return jnp.stack(columns, 1)


def in_lanes(kernel: Callable[..., Any], *arrays: Array) -> Any:
    """`kernel` for each row of the arrays, which it gets in blocks with the rows on the last axis."""
    count = arrays[0].shape[0]
    if count < _FEWEST_LANES:
        return lax.map(lambda row: kernel(*row), arrays)
    blocks = -(-count // CPU_LANES) if on_a_cpu() else 1
    width = -(-count // blocks)

    def split(x: Array) -> Array:
        padded = jnp.concatenate([x, x[: blocks * width - count]])
        return jnp.moveaxis(padded.reshape(blocks, width, *x.shape[1:]), 1, -1)

    def join(x: Array) -> Array:
        return jnp.moveaxis(x, -1, 1).reshape(blocks * width, *x.shape[1:-1])[:count]

    return jax.tree.map(join, lax.map(lambda block: kernel(*block), [split(x) for x in arrays]))


def with_lanes(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap`, however nested, call `kernel` with one trailing batch axis on every argument.

    Give the result a derivative rule.
    """
    stacked = functools.partial(in_lanes, kernel)
    one, many = custom_vmap(kernel), custom_vmap(stacked)

    def flatten_batch(inner_axes: int, size: int, batched: list[bool], *arrays: Array) -> Any:
        if not any(batched):  # JAX is differentiating the kernel itself, and would come back here without end
            results = (stacked if inner_axes else kernel)(*arrays)
            return results, jax.tree.map(lambda _: False, results)
        full = [x if has else jnp.broadcast_to(x, (size, *x.shape)) for x, has in zip(arrays, batched, strict=True)]
        batch = full[0].shape[: 1 + inner_axes]
        flat = many(*(x.reshape(int(np.prod(batch)), *x.shape[len(batch) :]) for x in full))
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), flat), jax.tree.map(lambda _: True, flat)

    one.def_vmap(functools.partial(flatten_batch, 0))
    many.def_vmap(functools.partial(flatten_batch, 1))
    return one
