"""Moving entries about: indexing, assignment, deletion and concatenation, for every kind of array."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from qbjax.modfile.matlab.values import (
    EMPTY,
    MOST_CELLS,
    MOST_ENTRIES,
    CellArray,
    Entries,
    Lost,
    StructArray,
    Unknown,
    boxed,
    cells,
    characters,
    checked,
    is_logical,
    is_number,
    is_text,
    is_traced,
    is_tracer,
    known,
    matrix,
    numbers,
    objects,
    operand,
    packed,
    shape_of,
    size_of,
    trimmed,
)

_MOST_SEPARATE = 5000  # entries that are kept as separate scalars


def rearranged(move: Callable[..., np.ndarray], *values: Any) -> Any:
    """The result of `move`, a function of NumPy arrays that only moves their entries, on values of any one kind."""

    def moved(arrays: Sequence[np.ndarray]) -> np.ndarray:
        result = move(*arrays)
        checked(result.shape, MOST_CELLS if result.dtype == object else MOST_ENTRIES)
        return result.reshape(trimmed(result.shape))

    if all(type(value) is np.ndarray and value.dtype.kind != "U" for value in values):
        return moved(values)
    if any(isinstance(known(value), CellArray) for value in values):
        return CellArray(moved([_as_cells(value).data for value in values]))
    if any(isinstance(value, dict | StructArray) for value in values):
        fields = tuple(dict.fromkeys(name for value in values for name in fields_of(value)))
        return structures(moved([records_of(value) for value in values]), fields)
    if any(map(is_text, values)):
        return boxed(moved([characters(value) for value in values]))
    if not all(map(is_number, values)):
        raise Lost("makes an array of function handles")
    if not any(map(is_tracer, values)) and sum(map(size_of, values)) <= _MOST_SEPARATE:
        return packed(moved([v.data if isinstance(v, Entries) else v.astype(object) for v in values]))
    # Moving the entries' positions shows where each entry of the result comes from.
    starts = np.cumsum([0, *map(size_of, values)])
    places = moved([k + np.arange(size_of(v)).reshape(shape_of(v)) for k, v in zip(starts, values, strict=False)])
    result = jnp.concatenate([part.ravel() for part in [*map(numbers, values)]])[places]
    return boxed(result != 0 if all(map(is_logical, values)) else result)


def _as_cells(value: Any) -> CellArray:
    return value if isinstance(value, CellArray) else cells([value])


def fields_of(value: Any) -> tuple[str, ...]:
    if not isinstance(known(value), dict | StructArray):
        raise Lost("uses something else where a structure is needed")
    return tuple(value) if isinstance(value, dict) else value.fields


def records_of(value: Any) -> np.ndarray:
    fields_of(value)
    return objects([value]) if isinstance(value, dict) else np.asarray(value.data)


def structures(data: np.ndarray, fields: tuple[str, ...]) -> Any:
    """A structure or an array of them, in which each element has every field."""
    full = [item if len(item) == len(fields) else dict.fromkeys(fields, EMPTY) | item for item in data.ravel("F")]
    return full[0] if len(full) == 1 else StructArray(objects(full, data.shape), fields)


def reshaped(value: Any, shape: Sequence[int]) -> Any:
    if is_tracer(value):
        return boxed(value.reshape(shape, order="F"))
    return rearranged(lambda x: x.reshape(shape, order="F"), value)


def transposed(value: Any) -> Any:
    if len(shape_of(value)) > 2:
        raise Lost("transposes an array of more than two dimensions")
    return value.T if is_tracer(value) else rearranged(np.transpose, value)


def joined(values: Sequence[Any], axis: int) -> Any:
    """`[a, b]` or `[a; b]`. Empty parts are left out."""
    if len(values) == 1:
        return values[0]
    checked([sum(map(size_of, values))])
    if axis == 1 and values and all(isinstance(value, str) for value in values):
        return "".join(values)
    parts = [value for value in values if size_of(value)] or [value for value in values if any(shape_of(value))]
    if not parts:
        return next((value for value in values if not is_number(value)), EMPTY)
    if any(isinstance(value, CellArray) for value in values):
        parts = [_as_cells(part) for part in parts]
    depth = max(axis + 1, *(len(shape_of(part)) for part in parts))
    if len({_padded(shape_of(p), depth)[:axis] + _padded(shape_of(p), depth)[axis + 1 :] for p in parts}) > 1:
        if any(map(size_of, parts)):
            raise Lost("joins arrays whose sizes do not fit")
        return EMPTY
    return rearranged(lambda *xs: np.concatenate([x.reshape(_padded(x.shape, depth)) for x in xs], axis), *parts)


def _padded(shape: tuple[int, ...], depth: int) -> tuple[int, ...]:
    return shape + (1,) * (depth - len(shape))


def folded(shape: tuple[int, ...], count: int) -> tuple[int, ...]:
    """The shape as `count` indices see it: the last runs over all the remaining dimensions."""
    return (*_padded(shape, count)[: count - 1], math.prod(shape[count - 1 :]))


def _is_all(index: Any) -> bool:
    return isinstance(index, str) and index == ":"


def _positions(index: Any, size: int) -> np.ndarray:
    """An index as positions from zero."""
    if _is_all(index):
        return np.arange(size)
    flat = matrix(index).ravel("F")
    if is_logical(index):
        return np.flatnonzero(flat)
    if flat.size == 1 and 1 <= (one := float(flat[0])) <= MOST_ENTRIES and one.is_integer():
        return np.array([int(one) - 1])
    checked([int(np.nanmax(flat, initial=0))])
    if not np.all((flat >= 1) & (flat == np.floor(flat))):
        raise Lost("has an index that is not a positive whole number")
    return flat.astype(int) - 1


def _within(indices: Sequence[Any], shape: tuple[int, ...]) -> list[np.ndarray]:
    places = [_positions(index, size) for index, size in zip(indices, shape, strict=True)]
    if any(len(place) and place.max() >= size for place, size in zip(places, shape, strict=True)):
        raise Lost("has an index beyond the end of the array")
    return places


def _mesh(places: list[np.ndarray]) -> tuple[Any, ...]:
    """Slices where they will do, since JAX differentiates them far more cheaply than lists of positions."""
    if all(len(place) == 1 or (len(place) and (np.diff(place) == 1).all()) for place in places):
        return tuple(slice(int(place[0]), int(place[-1]) + 1) for place in places)
    return np.ix_(*places)


def _one_entry(base: Any, indices: Sequence[Any]) -> int | None:
    """The position of one existing entry of a plain matrix, which is what loops mostly ask for."""
    if type(base) is not np.ndarray or base.dtype.char != "d" or base.ndim != 2 or len(indices) > 2:
        return None
    position, stride = 0, 1
    for index, size in zip(indices, base.shape if len(indices) == 2 else [base.size], strict=True):
        if type(index) is not np.ndarray or index.size != 1 or index.dtype.char != "d":
            return None
        if not (1 <= (number := index.item()) <= size and number.is_integer()):
            return None
        position, stride = position + stride * (int(number) - 1), size
    return position


def indexed(base: Any, indices: Sequence[Any]) -> Any:
    """`base(indices)`."""
    if not indices:
        return base
    if (entry := _one_entry(base, indices)) is not None:
        return base.T.flat[entry].reshape(1, 1)
    own = shape_of(base)
    shape = folded(own, len(indices))
    places = _within(indices, shape)
    result = checked([len(place) for place in places])
    if len(indices) == 1:
        (index,), (count,) = indices, result
        given = (count, 1) if _is_all(index) else shape_of(index)
        if is_logical(index):
            given = (count, count) if given == (1, 1) else (1, count) if given == (1, size_of(index)) else (count, 1)
        follows_base = not _is_all(index) and 1 in given and len(given) == 2 and sum(n != 1 for n in own) == 1
        result = tuple(count if n != 1 else 1 for n in own) if follows_base else given

    def pick(x: Any) -> Any:
        return (x if x.shape == shape else x.reshape(shape, order="F"))[_mesh(places)].reshape(result, order="F")

    return boxed(pick(base)) if is_tracer(base) else rearranged(pick, base)


def _blank(like: Any) -> Any:
    """What fills the gaps when an array grows."""
    if isinstance(like, CellArray):
        return cells([EMPTY])
    if isinstance(like, dict | StructArray):
        return dict.fromkeys(fields_of(like), EMPTY)
    return " " if is_text(like) else np.zeros((1, 1), bool if is_logical(like) else float)


def _grown(base: Any, shape: tuple[int, ...]) -> Any:
    checked(shape, MOST_ENTRIES if is_number(base) else MOST_CELLS)

    def grow(old: np.ndarray, blank: np.ndarray) -> np.ndarray:
        new = np.broadcast_to(blank.reshape(()), shape).copy()
        if old.size:
            new[tuple(map(slice, _padded(old.shape, len(shape))))] = old.reshape(_padded(old.shape, len(shape)))
        return new

    return rearranged(grow, base, _blank(base))


def _reach(own: tuple[int, ...], indices: Sequence[Any], given: tuple[int, ...]) -> tuple[list[np.ndarray], Any]:
    """The positions that an assignment of a value of the shape `given` reaches, and the shape that the array needs."""
    sizes = list(folded(own, len(indices)))
    if not any(own) and len(indices) > 1:
        # A colon takes its length from the value, as in x(1, :) = row for a new x.
        free = [k for k, index in enumerate(indices) if _is_all(index) or size_of(index) != 1]
        lengths = given if len(free) >= len(given) else tuple(n for n in given if n != 1)
        sizes = [0] * len(indices)
        for k, length in zip(free, _padded(lengths, len(free)), strict=False):
            sizes[k] = length if _is_all(indices[k]) else 0
    places = [_positions(index, size) for index, size in zip(indices, sizes, strict=True)]
    needed = tuple(max(size, int(place.max(initial=-1)) + 1) for place, size in zip(places, sizes, strict=True))
    if needed == folded(own, len(indices)):
        return places, own
    if len(indices) == 1 and len(own) == 2 and (own[0] <= 1 or own[1] == 1):
        return places, (1, *needed) if own[0] <= 1 else (*needed, 1)
    if len(indices) < len(own):
        raise Lost("assigns beyond the end of a matrix with too few indices")
    return places, trimmed(needed)


def assigned(base: Any, indices: Sequence[Any], value: Any) -> Any:
    """`base` after `base(indices) = value`. It is None for a new variable, and grows as needed."""
    if len(indices) == 1 and is_traced(indices[0]) and is_logical(indices[0]) and size_of(value) == 1:
        return boxed(jnp.where(numbers(indices[0]).reshape(shape_of(base)) != 0, operand(value), numbers(base)))
    is_scalar = type(value) is np.ndarray and value.size == 1 and value.dtype.char == "d"
    if is_scalar and indices and (entry := _one_entry(base, indices)) is not None:
        (result := base.copy()).T.flat[entry] = value.item()
        return result
    if isinstance(value, Unknown):
        if base is None or not is_number(base) or not size_of(base) or size_of(base) > _MOST_SEPARATE:
            return value
        value = Entries(objects([value]))
    if base is None or (is_number(base) and not any(shape_of(base))):
        base = rearranged(lambda x: x[:0, :0], _blank(value))
    if isinstance(base, CellArray):
        value = _as_cells(value)
    elif isinstance(value, CellArray):
        raise Lost("puts a cell array into an array of another kind")
    elif is_text(base) != is_text(value):
        base, value = numbers(base), numbers(value)
    elif is_logical(base) and not is_logical(value) and is_number(value):
        value = boxed(numbers(value) != 0)
    places, shape = _reach(shape_of(base), indices, shape_of(value))
    counts, single = checked([len(place) for place in places]), size_of(value) == 1
    fits = [n for n in counts if n != 1] == [n for n in shape_of(value) if n != 1]
    if not (single or fits or (size_of(value) == math.prod(counts) and (len(indices) == 1 or not size_of(value)))):
        raise Lost("assigns a value whose size does not fit")
    base, view = base if shape == shape_of(base) else _grown(base, shape), folded(shape, len(indices))
    if is_tracer(base) and not is_logical(base) and all(len(set(place)) == len(place) for place in places):
        new = operand(value) if single else numbers(value).reshape(counts, order="F")
        if view == shape:
            return base.at[_mesh(places)].set(new)
        return base.reshape(view, order="F").at[_mesh(places)].set(new).reshape(shape, order="F")

    def put(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        result = np.array(old.reshape(view, order="F"), np.result_type(old, new), order="F")
        result[_mesh(places)] = new.reshape((1,) * len(counts) if single else counts, order="F")
        return result.reshape(shape, order="F")

    return rearranged(put, base, value)


def deleted(base: Any, indices: Sequence[Any]) -> Any:
    """`base` after `base(indices) = []`."""
    own = shape_of(base)
    shape = folded(own, len(indices))
    places = _within(indices, shape)
    if not all(map(len, places)):
        return base
    partial = [k for k, place in enumerate(places) if len(set(place)) < shape[k]]
    if len(partial) > 1:
        raise Lost("deletes something other than whole rows or columns")
    axis = (partial or [k for k, index in enumerate(indices) if not _is_all(index)] or [0])[0]

    def remove(x: np.ndarray) -> np.ndarray:
        kept = np.delete(x.reshape(shape, order="F"), places[axis], axis)
        return kept[:, None] if len(indices) == 1 and own[1:] == (1,) and own[0] > 1 else kept

    return rearranged(remove, base)
