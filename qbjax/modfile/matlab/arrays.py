"""MATLAB's functions that make, measure, rearrange and search arrays."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qbjax.modfile.matlab.indexing import assigned, folded, indexed, joined, rearranged, reshaped, transposed
from qbjax.modfile.matlab.numeric import along
from qbjax.modfile.matlab.values import (
    EMPTY,
    MOST_CELLS,
    CellArray,
    Handle,
    Lost,
    StructArray,
    boxed,
    cells,
    checked,
    is_logical,
    is_number,
    is_text,
    library_for,
    matrix,
    numbers,
    operand,
    shape_of,
    size_of,
    texts_of,
    whole,
)


def sizes_from(*values: Any) -> tuple[int, ...]:
    """The shape that `zeros(values)` asks for."""
    sizes = [max(whole(boxed(size)), 0) for value in values for size in matrix(_not_text(value)).flat] or [1]
    return checked(sizes * 2 if len(sizes) == 1 else sizes)


def _not_text(value: Any) -> Any:
    if not is_number(value):
        raise Lost("gives a function an option that cannot be followed")
    return value


def _filled(entry: float | bool) -> Callable[..., Any]:
    return lambda *sizes: np.full(sizes_from(*sizes), entry)


def _size(value: Any, dimension: Any = None, *, nargout: int = 1) -> Any:
    shape = shape_of(value)
    if dimension is not None:
        if (wanted := matrix(dimension).astype(int).ravel()).min() < 1:
            raise Lost("names a dimension that does not exist")
        shape = tuple(shape[k - 1] if k <= len(shape) else 1 for k in wanted)
    return np.array(shape) if nargout < 2 else folded(shape, nargout)


def _reshape(value: Any, *sizes: Any) -> Any:
    shape = [n for size in sizes for n in ([whole(boxed(k)) for k in matrix(size).flat] or [-1])]
    return reshaped(value, checked(shape))


def _repmat(value: Any, *sizes: Any) -> Any:
    counts = sizes_from(*sizes)
    depth = max(len(counts), len(shape_of(value)))
    checked((size_of(value), *counts), *([] if is_number(value) or is_text(value) else [MOST_CELLS]))
    counts += (1,) * (depth - len(counts))
    return rearranged(lambda x: np.tile(x.reshape(x.shape + (1,) * (depth - x.ndim)), counts), value)


def _permute(value: Any, order: Any) -> Any:
    axes = matrix(order).astype(int).ravel() - 1
    return rearranged(lambda x: x.reshape(folded(x.shape, len(axes))).transpose(axes), value)


def _squeeze(value: Any) -> Any:
    shape = shape_of(value)
    return value if len(shape) == 2 else reshaped(value, (*(n for n in shape if n != 1), 1, 1))


def _axis(value: Any, dimension: Any) -> int:
    return along(np.broadcast_to(0.0, shape_of(value)), dimension)[1]


def _diag(value: Any, offset: Any = None) -> Any:
    k = 0 if offset is None else whole(offset)
    if 1 not in shape_of(value):
        return rearranged(lambda x: np.diagonal(x, k)[:, None], value)
    shape = checked((size_of(value) + abs(k),) * 2)
    places = np.flatnonzero(np.eye(shape[0], k=k).T) + 1.0
    return assigned(np.zeros(shape), [places[None]], value)


def _triangle(name: str) -> Callable[..., Any]:
    return lambda value, k=0.0: getattr(library_for(x := numbers(value)), name)(x, whole(k))


def _blkdiag(*values: Any) -> Any:
    ends = np.cumsum([(0, 0), *map(shape_of, values)], 0)
    result = np.zeros(checked(ends[-1].tolist()))
    for value, first, last in zip(values, ends, ends[1:], strict=False):
        result = assigned(result, [np.arange(a + 1.0, b + 1)[None] for a, b in zip(first, last, strict=True)], value)
    return result


def _linspace(first: Any, last: Any, count: Any = 100.0) -> Any:
    share = np.linspace(0, 1, checked((whole(count),))[0]) if whole(count) != 1 else np.ones(1)
    return operand(first) * (1 - share) + operand(last) * share


def _find(value: Any, count: Any = None, end: str = "first", *, nargout: int = 1) -> Any:
    x = matrix(value)
    places = np.flatnonzero(x.ravel("F"))
    if count is not None:
        places = {"first": places[: whole(count)], "last": places[-whole(count) :]}[end]
    shape = (
        (0, 0) if x.shape in ((0, 0), (1, 1)) and not places.size else (1, -1) if x.shape == (1, x.size) else (-1, 1)
    )
    parts = (places + 1,) if nargout < 2 else (places % len(x) + 1, places // len(x) + 1, x.ravel("F")[places])
    return tuple(part.reshape(shape) for part in parts)


def _sort(value: Any, *options: Any) -> Any:
    words = [option for option in options if isinstance(option, str)]
    sign = {"ascend": 1, "descend": -1}[words[0] if words else "ascend"]
    if isinstance(value, CellArray) and sign > 0:
        order = np.argsort(texts_of(value), kind="stable").reshape(value.data.shape) + 1.0
        return indexed(value, [order]), order
    x, axis = along(value, *(option for option in options if not isinstance(option, str)))
    xp = library_for(x)
    order = xp.argsort(xp.where(xp.isnan(x), sign * np.inf, sign * x), axis, stable=True)
    result = xp.take_along_axis(x, order, axis)
    return rearranged(lambda text: np.take_along_axis(text, order, axis), value) if is_text(
        value
    ) else result, order + 1.0


def _keys(*values: Any) -> list[list[Any]]:
    """The members of sets: texts if any set is a cell array, and otherwise numbers."""
    if any(isinstance(value, CellArray) for value in values):
        return [[text if isinstance(v, CellArray | str) else text.rstrip() for text in texts_of(v)] for v in values]
    return [matrix(value).ravel("F").tolist() for value in values]


def _ismember(value: Any, among: Any, *rows: str) -> Any:
    if rows and (rows != ("rows",) or not is_text(value)):
        raise Lost("gives ismember an option that cannot be followed")
    keys, others = [[text.rstrip() for text in texts_of(v)] for v in (value, among)] if rows else _keys(value, among)
    first = {key: k for k, key in reversed(list(enumerate(others, 1)))}
    shape = shape_of(value) if len(keys) == size_of(value) else (len(keys), 1)
    places = np.array([first.get(key, 0) for key in keys], float).reshape(shape, order="F")
    return places > 0, places


def _set_operation(keeps: Callable[..., Any], count: int) -> Callable[..., Any]:
    """`keeps(*sets)` gives the members of the result."""

    def apply(*values: Any) -> Any:
        sets, order = values[:count], {(): False, ("sorted",): False, ("stable",): True}[values[count:]]
        members = _keys(*sets)
        kept = keeps(*map(set, members))
        keys = [key for key in dict.fromkeys(key for part in members for key in part) if key in kept]
        if any(key != key for key in keys):
            raise Lost("makes a set that holds NaN")
        keys = keys if order else sorted(keys)
        rows = [shape_of(x)[0] == 1 or not any(shape_of(x)) for x in (sets[:1] if keeps is set.difference else sets)]
        shape = (1, -1) if all(rows) else (-1, 1)
        if any(isinstance(part, CellArray) for part in sets):
            result: Any = cells(keys, shape)
        else:
            result = "".join(chr(int(k)) for k in keys) if all(map(is_text, sets)) else np.reshape(keys, shape)
        if keeps is set.union:
            return result
        firsts = [{key: k for k, key in reversed(list(enumerate(part, 1)))} for part in members]
        places = [[first[key] for key in keys] for first in firsts[: 1 if keeps is set.difference else 2]]
        ranks = {key: k for k, key in enumerate(keys, 1)}
        places += [[ranks[key] for key in members[0]]] if count == 1 else []
        return result, *(np.reshape(place, (-1, 1)) for place in places)

    return apply


def _class(value: Any) -> str:
    kinds = {CellArray: "cell", dict: "struct", StructArray: "struct", Handle: "function_handle"}
    plain = "char" if is_text(value) else "logical" if is_logical(value) else "double"
    return next((name for kind, name in kinds.items() if isinstance(value, kind)), plain)


def _is_class(*names: str) -> Callable[[Any], bool]:
    return lambda value: _class(value) in names


def _sub2ind(shape: Any, *places: Any) -> Any:
    sizes = folded(sizes_from(shape), len(places))
    return np.ravel_multi_index([matrix(place).astype(int) - 1 for place in places], sizes, order="F") + 1


def _ind2sub(shape: Any, places: Any, *, nargout: int = 1) -> Any:
    sizes = folded(sizes_from(shape), max(nargout, 1))
    return tuple(part + 1 for part in np.unravel_index(matrix(places).astype(int) - 1, sizes, order="F"))


def _ndgrid(*vectors: Any, nargout: int = 1) -> tuple[np.ndarray, ...]:
    axes = [matrix(vector).ravel("F") for vector in (vectors * max(nargout, 2) if len(vectors) == 1 else vectors)]
    checked([len(axes), *map(len, axes)])
    return tuple(np.meshgrid(*axes, indexing="ij"))


def _lagmatrix(value: Any, lags: Any) -> Any:
    x = numbers(value)
    x = x.T if len(x) == 1 else x
    checked((x.size, size_of(lags) * 100), 100 * MOST_CELLS)
    xp, rows = library_for(x), [np.arange(len(x)) - whole(lag) for lag in matrix(lags).flat]
    return xp.concatenate([xp.where(((k >= 0) & (k < len(x)))[:, None], x[k % len(x)], np.nan) for k in rows], 1)


def _cat(dimension: Any, *values: Any) -> Any:
    return joined(values, _axis(EMPTY, dimension))


_CONSTANTS = {"nan": np.nan, "NaN": np.nan, "inf": np.inf, "Inf": np.inf, "pi": math.pi, "true": True, "false": False}
_CONSTANTS |= {"zeros": 0.0, "ones": 1.0, "realmax": np.finfo(float).max, "realmin": np.finfo(float).tiny}

ARRAYS: dict[str, Callable[..., Any]] = {
    **{name: _filled(entry) for name, entry in _CONSTANTS.items()},
    **{"size": _size, "reshape": _reshape, "repmat": _repmat, "permute": _permute, "squeeze": _squeeze, "cat": _cat},
    **{"diag": _diag, "tril": _triangle("tril"), "triu": _triangle("triu"), "blkdiag": _blkdiag, "find": _find},
    **{"linspace": _linspace, "sort": _sort, "ismember": _ismember, "sub2ind": _sub2ind, "ind2sub": _ind2sub},
    **{"numel": size_of, "transpose": transposed, "ctranspose": transposed, "class": _class},
    **{"vertcat": functools.partial(_cat, 1.0), "horzcat": functools.partial(_cat, 2.0)},
    **{"ischar": _is_class("char"), "iscell": _is_class("cell"), "isstruct": _is_class("struct")},
    **{"isnumeric": _is_class("double"), "isfloat": _is_class("double"), "islogical": _is_class("logical")},
    "isa": lambda value, name: _class(value) == {"numeric": "double", "float": "double"}.get(name, name),
    "ndgrid": _ndgrid,
    "meshgrid": lambda *vectors: tuple(grid.swapaxes(0, 1) for grid in _ndgrid(*vectors)),
    "lagmatrix": _lagmatrix,
    "unique": _set_operation(set, 1),
    "union": _set_operation(set.union, 2),
    "intersect": _set_operation(set.intersection, 2),
    "setdiff": _set_operation(set.difference, 2),
    "eps": lambda value=1.0: np.spacing(np.abs(matrix(_not_text(boxed(value))))),
    "eye": lambda *sizes: np.eye((shape := folded(sizes_from(*sizes), 2))[0], shape[1]),
    "logspace": lambda first, last, count=50.0: 10.0 ** _linspace(first, last, count),
    "length": lambda value: max(shape_of(value)) if size_of(value) else 0,
    "ndims": lambda value: len(shape_of(value)),
    "rows": lambda value: shape_of(value)[0],
    "columns": lambda value: shape_of(value)[1],
    "nnz": lambda value: (numbers(value) != 0).sum(),
    "isempty": lambda value: not size_of(value),
    "isscalar": lambda value: size_of(value) == 1,
    "isvector": lambda value: len(shape_of(value)) == 2 and 1 in shape_of(value),
    "ismatrix": lambda value: len(shape_of(value)) == 2,
    "isrow": lambda value: shape_of(value) == (1, size_of(value)),
    "iscolumn": lambda value: shape_of(value) == (size_of(value), 1),
    "vec": lambda value: reshaped(value, (size_of(value), 1)),
    "flipud": lambda value: rearranged(np.flipud, value),
    "fliplr": lambda value: rearranged(np.fliplr, value),
    "flip": lambda value, dimension=None: rearranged(lambda x: np.flip(x, _axis(value, dimension)), value),
    "circshift": lambda value, by, dimension=None: rearranged(
        lambda x: np.roll(x, whole(by), _axis(value, dimension)), value
    ),
}
