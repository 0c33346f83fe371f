"""Evaluates numerical MATLAB expressions: matrices, indexing and built-in functions.

A value is a matrix, text, a list (a cell array), a dict (a structure), or `Unknown`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from qbjax.modfile.source import Line
from qbjax.modfile.syntax import Node, fold
from qbjax.modfile.tape import numpy_functions
from qbjax.results.errors import InputError

_LARGEST = 250_000  # entries of a matrix


@dataclasses.dataclass(frozen=True)
class Unknown:
    """A value that could not be followed. It is an error only if the model comes to depend on it."""

    line: Line
    why: str

    def refusal(self, what: str) -> InputError:
        return self.line.error(
            f"Cannot follow this line, and {what} depends on it: it {self.why}. Replace it with plain numbers or "
            "arithmetic, or compute the value in MATLAB and load it from a MAT file."
        )


class _Lost(Exception):
    """Raised inside an evaluation, with the reason."""


class _EndIndex(NamedTuple):
    """MATLAB's `end` in an index, plus an offset."""

    offset: float = 0.0


class _Range(NamedTuple):
    """A range whose ends may be `end`."""

    bounds: list[Any]


def _lost(why: str) -> Any:
    raise _Lost(why)


def _real(result: Any, operands: list[Any]) -> Any:
    """Where NumPy gives NaN, MATLAB may go on with complex numbers, and end with a real one."""
    if np.isnan(result).any() and not any(isinstance(x, np.ndarray) and np.isnan(x).any() for x in operands):
        raise _Lost("gives something that is not a real number")
    return result


def matrix(value: Any) -> np.ndarray:
    if isinstance(value, str | list | dict | _EndIndex | _Range):
        raise _Lost("uses something that is not a number")
    return np.atleast_2d(np.asarray(value, float))


def scalar(value: Any) -> float:
    if matrix(value).size != 1:
        raise _Lost("gives a matrix where one number is needed")
    return float(matrix(value).item())


def _sized(*sizes: Any) -> tuple[int, int]:
    shape = [int(size) for value in sizes for size in matrix(value).ravel()]
    rows, columns = shape * 2 if len(shape) == 1 else shape
    if rows * columns > _LARGEST:
        raise _Lost("makes too large a matrix")
    return rows, columns


def _shape(value: Any) -> tuple[int, ...]:
    return (
        (1, len(value))
        if isinstance(value, str)
        else (len(value), 1)
        if isinstance(value, list)
        else matrix(value).shape
    )


def _along(function: Callable[..., Any], keep: bool = True) -> Callable[..., Any]:
    def apply(value: Any, dimension: Any = None) -> Any:
        x = matrix(value)
        axis = int(x.shape[0] == 1) if dimension is None else int(scalar(dimension)) - 1
        return function(x, axis=axis, keepdims=True) if keep else function(x, axis=axis)

    return apply


def _extreme(pairwise: Any, reduce: Any) -> Callable[..., Any]:
    return lambda a, b=None: _along(reduce)(a) if b is None else pairwise(matrix(a), matrix(b))


def _numeric(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: function(*map(matrix, values))


def _positions_of(name: str, names: list[str], exact: str = "") -> list[list[int]]:
    return [[k] for k, other in enumerate(names, 1) if other == name or (not exact and other.startswith(name))]


@functools.cache
def _functions() -> dict[str, Callable[..., Any]]:
    numeric: dict[str, Any] = {
        **numpy_functions(),
        **{"floor": np.floor, "ceil": np.ceil, "fix": np.trunc, "mod": np.mod, "log2": np.log2, "real": np.real},
        **{"gamma": scipy.special.gamma, "gammaln": scipy.special.gammaln, "isnan": np.isnan, "power": np.power},
        "norminv": lambda p, mean=0.0, sd=1.0: mean + sd * scipy.special.ndtri(p),
        "round": lambda x: np.sign(x) * np.floor(np.abs(x) + 0.5),
        "inv": np.linalg.inv,
        "det": np.linalg.det,
        "trace": np.trace,
        "chol": lambda x: np.linalg.cholesky(x.T).T,
        "diag": lambda x: np.eye(*_sized(x.size)) * x.ravel() if 1 in x.shape else np.diagonal(x)[:, None],
    }
    return {
        **{name: _numeric(function) for name, function in numeric.items() if name.isidentifier()},
        **{name: _along(getattr(np, name)) for name in ("sum", "prod", "mean", "all", "any")},
        **{name: _along(getattr(np, name), keep=False) for name in ("cumsum", "cumprod")},
        **dict.fromkeys(("deblank", "strtrim", "char"), lambda text: text.strip()),
        "max": _extreme(np.fmax, np.nanmax),
        "min": _extreme(np.fmin, np.nanmin),
        "zeros": lambda *sizes: np.zeros(_sized(*sizes)),
        "ones": lambda *sizes: np.ones(_sized(*sizes)),
        "eye": lambda *sizes: np.eye(*_sized(*sizes)),
        "size": lambda value, axis=None: _shape(value) if axis is None else _shape(value)[int(scalar(axis)) - 1],
        "length": lambda value: max(_shape(value)) if min(_shape(value)) else 0,
        "numel": lambda value: math.prod(_shape(value)),
        "isempty": lambda value: not math.prod(_shape(value)),
        "strcmp": lambda a, b: (
            [[item == a] for item in b]
            if isinstance(b, list)
            else _functions()["strcmp"](b, a if isinstance(a, list) else [a])
        ),
        "strmatch": _positions_of,
        "find": lambda value: (
            1 + np.flatnonzero(matrix(value).T).reshape((1, -1) if len(matrix(value)) == 1 else (-1, 1))
        ),
        "isfield": lambda structure, name: isinstance(structure, dict) and name in structure,
        "fieldnames": lambda structure: _Cells(structure.keys()),
        "struct": lambda *pairs: dict(zip(pairs[::2], pairs[1::2], strict=True)),
        "num2str": lambda value: (
            f"{scalar(value):.0f}" if scalar(value).is_integer() else _lost("rounds a number as text")
        ),
        "int2str": lambda value: str(round(scalar(value))),
    }


def is_function(name: str) -> bool:
    return name in _functions()


class _Cells(list[Any]):
    """A list that a function returns as a cell array, and not as a matrix."""


_CONSTANTS = {"pi": math.pi, "inf": math.inf, "Inf": math.inf, "nan": math.nan, "NaN": math.nan}
_CONSTANTS |= {"true": 1.0, "false": 0.0, "eps": 2.0**-52}
_ELEMENTWISE: dict[str, Any] = {
    **{"+": np.add, "-": np.subtract, ".*": np.multiply, "./": np.divide, ".^": np.power},
    **{"==": np.equal, "!=": np.not_equal, "~=": np.not_equal, "<": np.less, "<=": np.less_equal},
    **{">": np.greater, ">=": np.greater_equal, "&": np.logical_and, "|": np.logical_or},
}


def evaluate(node: Node, look_up: Callable[[str], Any], call: Callable[[str, list[Any]], Any], line: Line) -> Any:
    """The value of an expression. `look_up` and `call` give None for a name or a function that they do not know."""

    def visit(kind: str, payload: Any, values: list[Any]) -> Any:
        variable = look_up(payload) if kind in ("name", "call") else None
        for value in (variable, *values):
            if isinstance(value, Unknown):
                return value
        if kind == "name" and variable is None:
            if payload not in (*_CONSTANTS, "end"):
                raise _Lost(f"uses {payload}, which has no value yet")
            return _EndIndex() if payload == "end" else matrix(_CONSTANTS[payload])
        if kind == "call" and variable is None:
            return _call(payload, values, call)
        if kind in ("name", "call"):
            return _index(variable, values) if values else variable
        return _combine(kind, payload, values)

    return attempt(lambda: fold(node, visit), line)


def attempt(action: Callable[[], Any], line: Line) -> Any:
    """The result of an action on values, or `Unknown` if it fails."""
    try:
        with np.errstate(all="ignore"):
            return action()
    except _Lost as lost:
        return Unknown(line, str(lost))
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError):
        return Unknown(line, "has an operation that cannot be followed")


def _call(name: str, values: list[Any], call: Callable[[str, list[Any]], Any]) -> Any:
    if (result := call(name, values)) is not None:
        return result
    if (function := _functions().get(name.lower())) is None:
        raise _Lost(f"calls {name}, which is not a function that can be followed")
    result = function(*values)
    result = _real(result, values) if isinstance(result, np.ndarray) else result
    if isinstance(result, _Cells | str | dict):
        return result
    return (
        matrix(np.array(result, float)).view(_Mask) if name in ("strcmp", "isnan") else matrix(np.array(result, float))
    )


class _Mask(np.ndarray):
    """A logical matrix, which selects entries when it is used as an index."""


def _combine(kind: str, payload: Any, values: list[Any]) -> Any:
    match kind, values:
        case "number", _:
            return matrix(payload)
        case "text", _:
            return payload
        case "all", _:
            return _Range([1.0, _EndIndex()])
        case "row" | "rows", _:
            return values
        case "cells", [rows]:
            return [cell for row in rows for cell in row]
        case "matrix", [rows]:
            rows = [row for row in rows if row]
            if len(rows) == 1 and all(isinstance(part, str) for part in rows[0]):
                return "".join(rows[0]) if sum(map(len, rows[0])) < _LARGEST else _lost("makes too long a text")
            _sized(1, sum(matrix(part).size for row in rows for part in row))
            return np.block([[matrix(part) for part in row] for row in rows]) if rows else np.zeros((0, 0))
        case "span", _:
            return _Range(values) if any(isinstance(value, _EndIndex) for value in values) else _span(values, 0)
        case "field", [structure]:
            return structure[payload]
        case "named_field", [structure, str(name)]:
            return structure[name]
        case "binary", [str(a), str(b)] if payload in ("==", "~=", "!=") and len(a) == len(b):
            return _binary(payload, *(matrix(np.array(list(map(ord, text)))) for text in (a, b)))
        case "index", [base, *indices]:
            return _index(base, indices)
        case "transpose", [value]:
            return matrix(value).T
        case "unary", [value]:
            return (
                matrix(matrix(value) == 0).view(_Mask)
                if payload in "~!"
                else matrix(value) * (-1 if payload == "-" else 1)
            )
        case "binary", [_EndIndex(offset), value] if payload in "+-":
            return _EndIndex(offset + scalar(value) * (-1 if payload == "-" else 1))
    return _binary(payload, matrix(values[0]), matrix(values[1]))


def _binary(sign: str, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    _sized(max(len(a), len(b)), max(a.shape[1], b.shape[1]))
    if sign == "*" and a.size > 1 and b.size > 1:
        return matrix(a @ b)
    if sign == "\\" or (sign == "/" and b.size > 1):
        return matrix(np.linalg.solve(a, b) if sign == "\\" else np.linalg.solve(b.T, a.T).T)
    if sign == "^" and a.size + b.size > 2:
        if not scalar(b).is_integer():
            raise _Lost("takes a fractional power of a matrix")
        return np.linalg.matrix_power(a, int(scalar(b)))
    result = _ELEMENTWISE[{"*": ".*", "/": "./", "^": ".^", "&&": "&", "||": "|"}.get(sign, sign)](a, b)
    result = _real(result, [a, b]) if "^" in sign else result
    return matrix(result).view(_Mask) if result.dtype == bool else matrix(result)


def _span(bounds: list[Any], size: int) -> np.ndarray:
    first, *middle, last = (size + value.offset if isinstance(value, _EndIndex) else scalar(value) for value in bounds)
    step = middle[0] if middle else 1.0
    count = max(0, math.floor((last - first) / step + 1e-10) + 1)
    return matrix(first + step * np.arange(_sized(1, count)[1]))


def _positions(index: Any, size: int) -> np.ndarray:
    """An index as positions from zero."""
    if isinstance(index, _Mask):
        return np.flatnonzero(np.asarray(index).T)
    numbers = (
        _span(index.bounds, size)
        if isinstance(index, _Range)
        else size + index.offset
        if isinstance(index, _EndIndex)
        else index
    )
    flat = matrix(numbers).ravel("F")
    if not np.all((flat >= 1) & (flat <= _LARGEST) & (flat == np.floor(flat))):
        raise _Lost("has an index that is not a positive whole number")
    return flat.astype(int) - 1


def _index(base: Any, indices: list[Any]) -> Any:
    if isinstance(base, list):
        # Dynare 4 kept names as the rows of a matrix, so names(k, :) is one of them too.
        picked = [base[k] for k in _positions(indices[0], len(base))]
        return picked[0] if len(picked) == 1 else picked
    x = matrix(base)
    if len(indices) == 2:
        rows, columns = (_positions(index, size) for index, size in zip(indices, x.shape, strict=True))
        return x[np.ix_(rows, columns)].reshape(_sized(len(rows), len(columns)))
    (index,) = indices
    whole = isinstance(index, _Range) and isinstance(index.bounds[0], float)
    as_row = (
        len(x) == 1
        if 1 in x.shape
        else isinstance(index, _Range) or len(matrix(index)) == 1
        if not isinstance(index, _EndIndex)
        else True
    )
    return x.ravel("F")[_positions(index, x.size)].reshape((1, -1) if as_row and not whole else (-1, 1))


def assigned(base: Any, indices: list[Any], value: Any) -> np.ndarray:
    """A copy of the matrix `base` with some entries replaced. It grows if they lie beyond it."""
    x = np.zeros((0, 0)) if base is None else matrix(base)
    if len(indices) == 1:
        (index,), column = indices, x.shape[1] == 1 and len(x) > 1
        if min(x.shape) > 1:
            flat = x.flatten("F")
            flat[_positions(index, x.size)] = matrix(value).ravel("F")
            return flat.reshape(x.shape, order="F")
        indices = [index, 1.0] if column else [1.0, index]
    rows, columns = (_positions(index, size) for index, size in zip(indices, x.shape, strict=True))
    grown = np.zeros(_sized(max(len(x), rows.max() + 1), max(x.shape[1], columns.max() + 1)))
    grown[: len(x), : x.shape[1]] = x
    new = matrix(value)
    grown[np.ix_(rows, columns)] = new.reshape(len(rows), len(columns)) if new.size > 1 and 1 in new.shape else new
    return grown
