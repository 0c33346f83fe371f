"""MATLAB's functions of cell arrays and structures. What these hold may be unknown."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from qbjax.modfile.matlab.arrays import sizes_from
from qbjax.modfile.matlab.indexing import fields_of, indexed, joined, records_of, structures
from qbjax.modfile.matlab.values import (
    EMPTY,
    MOST_CELLS,
    CellArray,
    Handle,
    Lost,
    PartialStruct,
    StructArray,
    boxed,
    cells,
    checked,
    contents,
    known,
    numbers,
    objects,
    shape_of,
    size_of,
    text_of,
    texts_of,
    whole,
)


def _all_fields(value: Any) -> tuple[str, ...]:
    if isinstance(value, PartialStruct):
        raise Lost("needs all the fields of a structure of which only some are known")
    return fields_of(value)


def _struct(*pairs: Any) -> Any:
    """A cell array gives each element of the result its own value."""
    if len(pairs) == 1 and not size_of(pairs[0]):
        return StructArray(objects([], (0, 0)), ())
    fields = dict(zip(map(text_of, pairs[::2]), pairs[1::2], strict=True))
    (shape,) = {shape_of(x) for x in fields.values() if isinstance(x, CellArray) and size_of(x) != 1} or {(1, 1)}
    spread = {name: contents(x) if isinstance(x, CellArray) else [x] for name, x in fields.items()}
    records = ({name: items[k % len(items)] for name, items in spread.items()} for k in range(np.prod(shape)))
    return structures(objects(records, shape), tuple(fields))


def _isfield(value: Any, names: Any) -> Any:
    def has(name: str) -> bool:
        if isinstance(value, dict) and name in value:
            known(value[name])  # it may have been made under a condition that is not known
            return True
        return isinstance(known(value), dict | StructArray) and name in _all_fields(value)

    found = np.array([has(name) for name in texts_of(names)], bool)
    return found.reshape(shape_of(names), order="F") if isinstance(names, CellArray) else found


def _rmfield(value: Any, names: Any) -> Any:
    gone, records = texts_of(names), records_of(value)
    kept = (type(item)({k: v for k, v in item.items() if k not in gone}) for item in records.ravel("F"))
    return structures(objects(kept, records.shape), tuple(name for name in fields_of(value) if name not in gone))


def _getfield(value: Any, *names: Any) -> Any:
    return functools.reduce(lambda inner, name: boxed(known(inner)[text_of(name)]), names, value)


def _struct2cell(value: Any) -> CellArray:
    names, records = _all_fields(value), records_of(value)
    shape = (len(names), *records.shape[: 1 if records.shape[1:] == (1,) else None])
    return cells((item[name] for item in records.ravel("F") for name in names), shape)


def _cell2struct(value: CellArray, names: Any, dimension: Any = 1.0) -> Any:
    fields = tuple(name.rstrip() for name in texts_of(names))
    rows = {1: value.data.T, 2: value.data}[whole(dimension)]
    return structures(objects((dict(zip(fields, row, strict=True)) for row in rows), (-1, 1)), fields)


def _cell2mat(value: CellArray) -> Any:
    if value.data.ndim > 2:
        raise Lost("joins a cell array of more than two dimensions")
    return joined([joined(list(row), 1) for row in value.data], 0)


def elements(value: Any) -> list[Any]:
    """Each entry of an array, column by column, as an array of its own."""
    return [indexed(value, [np.array([[k + 1.0]])]) for k in range(checked((size_of(value),), 20_000)[0])]


def _isequal(first: Any, *others: Any) -> Any:
    pairs, found, count = [(first, other) for other in others], [np.True_], 0
    while pairs:
        a, b = pairs.pop()
        checked((count := count + 1,), 10_000)
        if shape_of(a) != shape_of(b) and (size_of(a) or size_of(b)):
            return False
        if isinstance(a, Handle) or isinstance(b, Handle):
            raise Lost("compares function handles")
        kinds = {(isinstance(x, CellArray), isinstance(x, dict | StructArray)) for x in (a, b)}
        if len(kinds) > 1 or (kinds == {(False, True)} and set(_all_fields(a)) != set(_all_fields(b))):
            return False
        if isinstance(a, dict):
            pairs += [(a[name], b[name]) for name in a]
        elif isinstance(a, CellArray | StructArray):
            pairs += zip(contents(a), contents(b), strict=True)
        elif size_of(a):
            found.append((numbers(a) == numbers(b)).all())
    return functools.reduce(operator.and_, found)


def _deal(*values: Any, nargout: int = 1) -> tuple[Any, ...]:
    return values * max(nargout, 1) if len(values) == 1 else values


def _cell(*sizes: Any) -> CellArray:
    shape = checked(sizes_from(*sizes) if sizes else (0, 0), MOST_CELLS)
    return cells([EMPTY] * int(np.prod(shape)), shape)


def _fieldnames(value: Any) -> Any:
    return cells(_all_fields(value))


def _setfield(value: Any, name: Any, new: Any) -> Any:
    return type(known(value))({**value, text_of(name): new})


def _struct2array(value: Any) -> Any:
    return joined(contents(_struct2cell(value)), 1)


def _num2cell(value: Any) -> Any:
    return cells(elements(value), shape_of(value))


CONTAINERS: dict[str, Callable[..., Any]] = {
    **{"struct": _struct, "isfield": _isfield, "rmfield": _rmfield, "getfield": _getfield, "cell": _cell},
    **{"struct2cell": _struct2cell, "cell2struct": _cell2struct, "cell2mat": _cell2mat},
    **{"isequal": _isequal, "deal": _deal, "fieldnames": _fieldnames, "fields": _fieldnames},
    **{"setfield": _setfield, "struct2array": _struct2array, "num2cell": _num2cell},
}
