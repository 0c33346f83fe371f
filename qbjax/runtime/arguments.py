"""A program's arguments, split into arrays and the static rest, and the arrays' way onto the devices."""

import functools
import weakref
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


class Resident(eqx.Module):
    """A module that is made for one computation and passed to many calls. Its arrays go to the devices only once."""


class Held(Resident):
    """Any tree, for a loop that passes it to many calls. A `batched` piece gets the tree itself."""

    value: Any


class Static(NamedTuple):
    """All of a tree but its arrays, which have None in `leaves`. A `Resident` has a `Static` of its own there."""

    structure: Any
    leaves: tuple[Any, ...]
    shapes: tuple[Any, ...]
    """Of its own arrays, with their types."""


_residents: dict[int, tuple[list[Any], Static]] = {}


def on_a_cpu() -> bool:
    return jax.default_backend() == "cpu"


@functools.cache
def mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("rows",))


def split_static(tree: Any) -> tuple[list[Any], Static]:
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf, kept in zip(leaves, rest, strict=True) if kept is None]
    return arrays, Static(structure, rest, shapes_of(arrays))


def shapes_of(tree: Any) -> tuple[Any, ...]:
    return tuple((array.shape, array.dtype) for array in jax.tree.leaves(tree))


def combine(arrays: list[Any], static: Static) -> Any:
    given = iter(arrays)

    def rebuilt(part: Any) -> Any:
        if isinstance(part, Static):
            return jax.tree.unflatten(part.structure, [rebuilt(leaf) for leaf in part.leaves])
        return next(given) if part is None else part

    return rebuilt(static)


def replicate(tree: Any, *, reused: bool = True) -> tuple[list[Any], Static]:
    """As `split_static`, for every device. For a single call, `jit` copies NumPy's arrays several times faster."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda part: isinstance(part, Resident))
    arrays, rest = [], []
    for leaf in leaves:
        if isinstance(leaf, Resident):
            own, leaf = _settled(leaf)
            arrays += own
        elif eqx.is_array(leaf):
            arrays.append(_everywhere(leaf) if reused or isinstance(leaf, jax.Array) or not on_a_cpu() else leaf)
            leaf = None
        rest.append(leaf)
    return arrays, Static(structure, tuple(rest), shapes_of(list(filter(eqx.is_array, leaves))))


def _everywhere(arrays: Any) -> Any:
    return jax.device_put(arrays, NamedSharding(mesh(), PartitionSpec()))


def _settled(module: Resident) -> tuple[list[Any], Static]:
    if id(module) not in _residents:
        if isinstance(module, Held):
            _residents[id(module)] = replicate(module.value)
        else:
            arrays, static = split_static(module)
            _residents[id(module)] = _everywhere(arrays), static
        weakref.finalize(module, _residents.pop, id(module), None)
    return _residents[id(module)]
