"""Entries of a vector at places that are known in advance.

On a CPU, XLA's gather takes nanoseconds for each entry, and its transpose becomes a loop that is slow to compile.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.linalg.native.primitive import Kernel
from qbjax.runtime import kernels


def pick(values: Float[Array, " entry"], places: np.ndarray) -> Float[Array, " place"]:
    """`values[places]`, for places that all differ and lie within the vector."""
    pick_from = _native if kernels.are_native() else _in_jax
    return pick_from(values, places=tuple(places.tolist()), length=len(values), transposed=False)[0]


def _in_jax(values: Array, places: tuple[int, ...], length: int, transposed: bool) -> list[Array]:
    index = np.array(places, int)
    if transposed:
        return [jnp.zeros(length).at[index].add(values, unique_indices=True, mode="promise_in_bounds")]
    return [values.at[index].get(unique_indices=True, mode="promise_in_bounds")]


_native = Kernel("pick", [1], lambda _, places, length, transposed: [(length if transposed else len(places),)], _in_jax)
_native.define_jvp(
    lambda primals, tangents, **settings: (_native(*primals, **settings), _native(*tangents, **settings))
)


@_native.define_transpose
def _transpose(cotangents: Any, _: None, transposed: bool, **settings: Any) -> Any:
    return _native(*cotangents, transposed=not transposed, **settings)
