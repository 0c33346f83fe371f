"""The values of MATLAB, and conversions between them. None is ever changed in place.

| MATLAB | Here |
|---|---|
| numbers, logicals | an array of two or more dimensions, of floats or booleans: NumPy's, or a JAX tracer |
| the same, entry by entry | `Entries` |
| text | `str` for one row, and otherwise an array of single characters |
| cell array | `CellArray` |
| structure | `dict`, or `StructArray` unless it has one element |
| function handle | `Handle` |
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qbjax.modfile.source import Line
from qbjax.results.errors import InputError

MOST_ENTRIES = 2_000_000
MOST_CELLS = 100_000
EMPTY = np.zeros((0, 0))
FAILURES = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError, NotImplementedError)
"""What NumPy and JAX raise where MATLAB would refuse the operands too, or knows a use that we do not."""


@dataclasses.dataclass(frozen=True)
class Unknown:
    """A value that could not be followed. It is an error only if a result comes to depend on it."""

    line: Line
    why: str
    remedy: str = ""
    """Given where the line itself is understood, but has no result."""

    def refusal(self, what: str) -> InputError:
        if self.remedy:
            return self.line.error(f"{what[:1].upper()}{what[1:]} depends on this line: it {self.why}. {self.remedy}")
        return self.line.error(
            f"Cannot follow this line, and {what} depends on it: it {self.why}. Replace it with plain numbers or "
            "arithmetic, or compute the value in MATLAB and load it from a MAT file."
        )


class Lost(Exception):
    """Ends an evaluation. It holds the reason, which completes "This line ...", or an `Unknown` that it met."""


@dataclasses.dataclass(frozen=True, eq=False)
class Entries:
    """A matrix of separate scalars, some of them tracers or `Unknown`.

    Moving them about then costs no operation of JAX, and a known entry stays known beside the others.
    """

    data: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class CellArray:
    data: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class StructArray:
    data: np.ndarray
    fields: tuple[str, ...]


class PartialStruct(dict[str, Any]):
    """A structure of Dynare's, which has more fields than are known here."""


class Deferred:
    """A field of such a structure that is worked out only if it is read."""

    def __init__(self, compute: Callable[[], Any]) -> None:
        self.get = functools.cache(lambda: boxed(compute()))


class TableColumns(PartialStruct):
    """One of MATLAB's tables. Only its columns by name are known, and not even its size."""


@dataclasses.dataclass(frozen=True, eq=False)
class Handle:
    """`@name`, or an anonymous function with the variables that it captured. `home` is the file that made it."""

    name: str
    home: Any = None
    inputs: tuple[str, ...] = ()
    body: Any = None
    captured: dict[str, Any] = dataclasses.field(default_factory=dict)
    line: Line | None = None


def unknown_from(error: Exception, line: Line) -> Unknown:
    if isinstance(error, InputError):
        raise error
    if not isinstance(error, Lost):
        return Unknown(line, "has an operation that cannot be followed")
    return error.args[0] if isinstance(error.args[0], Unknown) else Unknown(line, error.args[0])


def attempt(action: Callable[[], Any], line: Line) -> Any:
    """The result of an action on values, or `Unknown` if it fails."""
    try:
        with np.errstate(all="ignore"):
            return action()
    except (Lost, *FAILURES) as error:
        return unknown_from(error, line)


def known(value: Any) -> Any:
    if isinstance(value, Unknown):
        raise Lost(value)
    return value


def checked(shape: Sequence[int], most: int = MOST_ENTRIES) -> tuple[int, ...]:
    if math.prod(max(size, 1) for size in shape) > most or len(shape) > 16:
        raise Lost(f"makes an array of more than the limit of {most:,} entries")
    return tuple(shape)


def is_tracer(value: Any) -> bool:
    return type(value) is not np.ndarray and isinstance(value, jax.core.Tracer)


def is_traced(value: Any) -> bool:
    return is_tracer(value) or (isinstance(value, Entries) and any(map(is_tracer, value.data.flat)))


def is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, np.ndarray) and value.dtype.kind == "U")


def is_number(value: Any) -> bool:
    """Logicals count too."""
    return value.dtype.kind != "U" if isinstance(value, np.ndarray) else isinstance(value, Entries) or is_tracer(value)


def is_logical(value: Any) -> bool:
    if isinstance(value, Entries):
        return all(getattr(entry, "dtype", type(entry)) in (bool, np.dtype(bool)) for entry in value.data.flat)
    return bool(is_number(value) and value.dtype == bool)


def shape_of(value: Any) -> tuple[int, ...]:
    if type(value) is np.ndarray:
        return value.shape
    if isinstance(value, str):
        return (1, len(value)) if value else (0, 0)
    if isinstance(value, TableColumns):
        raise Lost("uses a table other than by the name of a column")
    if isinstance(value, dict | Handle):
        return (1, 1)
    return tuple(value.data.shape if isinstance(value, Entries | CellArray | StructArray) else known(value).shape)


def size_of(value: Any) -> int:
    return math.prod(shape_of(value))


def trimmed(shape: Sequence[int]) -> tuple[int, ...]:
    """A shape as MATLAB has it: two dimensions at least, and no further ones of length 1 at the end."""
    sizes = [*[1] * (2 - len(shape)), *shape]
    while len(sizes) > 2 and sizes[-1] == 1:
        sizes.pop()
    return tuple(sizes)


def objects(items: Iterable[Any], shape: Sequence[int] = (1, -1)) -> np.ndarray:
    """An array that holds the items as they are, column by column."""
    array = np.fromiter(items, object)
    checked(array.shape, MOST_CELLS)
    return array.reshape(shape, order="F")


def cells(items: Iterable[Any], shape: Sequence[int] = (-1, 1)) -> CellArray:
    return CellArray(objects(items, shape))


def contents(value: CellArray | StructArray | Entries) -> list[Any]:
    return list(value.data.ravel("F"))


def packed(data: np.ndarray) -> Any:
    """The value of an array of separate scalars."""
    if not any(isinstance(entry, Unknown | jax.core.Tracer) for entry in data.flat):
        return data.astype(bool if data.size and is_logical(Entries(data)) else float)
    return data.flat[0] if data.size == 1 and isinstance(data.flat[0], Unknown) else Entries(data)


def boxed(value: Any) -> Any:
    """A value from what NumPy, JAX or Python gives. A vector becomes a row, and a list a column of cells."""
    if type(value) is np.ndarray and value.ndim == 2 and value.dtype.char in "d?":
        return value
    if isinstance(value, str | dict | Unknown | Entries | CellArray | StructArray | Handle):
        return value
    if isinstance(value, Deferred):
        return value.get()
    if isinstance(value, list):
        return cells(map(boxed, value))
    if is_tracer(value):
        value = value if value.dtype in (bool, float) else value.astype(float)
        return Entries(objects([value.reshape(())])) if value.size == 1 else value.reshape(trimmed(value.shape))
    array = np.asarray(value)
    array = array.reshape(trimmed(array.shape))
    if array.dtype == object:
        return cells(map(boxed, array.ravel("F")), array.shape)
    if array.dtype.kind == "U":
        return "".join(array.flat) if array.shape in ((1, array.size), (0, 0)) else array
    if array.dtype.kind == "c" and array.imag.any():
        raise Lost("gives something that is not a real number")
    return array if array.dtype == bool else array.real.astype(float)


def characters(value: Any) -> np.ndarray:
    if isinstance(value, str):
        return np.array(list(value), "U1").reshape(shape_of(value))
    if is_text(value):
        return np.asarray(value)
    codes = matrix(value)
    return np.array([chr(int(code)) for code in codes.flat], "U1").reshape(codes.shape)


def numbers(value: Any) -> Any:
    """An array of floats, which may be a tracer."""
    if type(value) is np.ndarray and value.ndim == 2 and value.dtype.char == "d":
        return value
    if is_text(value):
        return np.ascontiguousarray(characters(value)).view(np.uint32).astype(float)
    if isinstance(value, Entries):
        entries = [jnp.asarray(entry, float) for entry in [*map(known, value.data.flat)]]
        return jnp.stack(entries).reshape(value.data.shape)
    if not is_number(value := boxed(known(value))):
        raise Lost("uses something that is not a number")
    return value if value.dtype == float else value.astype(float)


def matrix(value: Any) -> np.ndarray:
    """An array of floats that are known now."""
    if is_tracer(result := numbers(value)):
        raise Lost("needs a fixed number, as for a size, an index or a text, and has one that varies with parameters")
    return np.asarray(result)


def scalar(value: Any) -> float:
    if isinstance(value, str) or (array := matrix(value)).size != 1:
        raise Lost("gives a matrix or a text where one number is needed")
    return float(array.item())


def whole(value: Any) -> int:
    if not (number := scalar(value)).is_integer():
        raise Lost("has a fraction where a whole number is needed")
    return int(number)


def operand(value: Any) -> Any:
    """As `numbers`, but one number has no dimensions."""
    if isinstance(value, Entries) and value.data.size == 1:
        entry = known(value.data.flat[0])
        return entry if entry.dtype == float else entry.astype(float)
    array = numbers(value)
    return array.reshape(()) if array.size == 1 else array


def text_of(value: Any) -> str:
    if isinstance(value, str):
        return value
    if size_of(value):
        raise Lost("uses something else where a text is needed")
    return ""


def texts_of(value: Any) -> list[str]:
    """The texts in a cell array, or the rows of a matrix of characters."""
    if isinstance(value, CellArray):
        return [text_of(item) for item in contents(value)]
    return ["".join(row) for row in value] if isinstance(value, np.ndarray) and is_text(value) else [text_of(value)]


def library_for(*arrays: Any) -> Any:
    """NumPy unless an array is a tracer, so that what is known stays known and nothing is compiled for it."""
    return jnp if any(map(is_tracer, arrays)) else np


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())
