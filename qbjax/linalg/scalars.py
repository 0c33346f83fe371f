"""Arithmetic on tiny arrays, written out as nested lists of scalars so that it vectorises over a batch.

Under `vmap` the batch is the first axis, so XLA's inner loops run along an array's few entries, and each product
or sum is a call of its own. Scalar arithmetic fuses into one loop along the batch. XLA cancels a `stack`
against a later `unstack`, so code in between may still pass arrays.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

T = TypeVar("T")

_LONGEST = 6


def is_tiny(value: Any) -> bool:
    return eqx.is_array(value) and value.size > 0 and max(value.shape, default=1) <= _LONGEST and value.ndim <= 2


def unpack(array: Any) -> Any:
    return [unpack(part) for part in jnp.unstack(array)] if array.ndim else array


def pack(nested: Any) -> Array:
    return jnp.stack([pack(part) for part in nested]) if isinstance(nested, list) else nested


def add_up(vector: Array) -> Array:
    return functools.reduce(operator.add, unpack(vector)) if is_tiny(vector) else vector.sum()


def elementwise(function: Callable[..., Array], *vectors: Any) -> Array:
    vectors = tuple(jnp.broadcast_arrays(*vectors))
    return jnp.stack(list(map(function, *map(unpack, vectors)))) if is_tiny(vectors[0]) else function(*vectors)


where = functools.partial(elementwise, jnp.where)


def triangular_product(lower: Array, vector: Array) -> Array:
    """`lower @ vector`, for a lower-triangular matrix."""
    if not is_tiny(vector):
        return vector @ lower.T
    rows, entries = unpack(lower), unpack(vector)
    return jnp.stack([sum(map(operator.mul, row[: k + 1], entries)) for k, row in enumerate(rows)])


def hoisted(tree: T) -> Callable[[], T]:
    """A function that gives `tree` inside a loop. Its tiny arrays are taken apart once, before the loop."""
    leaves, structure = jax.tree.flatten(tree)
    parts = [unpack(leaf) if is_tiny(leaf) else leaf for leaf in leaves]
    return lambda: jax.tree.unflatten(structure, map(pack, parts))
