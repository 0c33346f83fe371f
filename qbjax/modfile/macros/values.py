"""The values of Dynare's macro language, with its casts and built-in functions.

A value is a float, a `Truth`, text, a list or a tuple.
"""

import enum
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from qbjax.results.errors import InputError


class Truth(enum.Enum):
    """Unlike Python's booleans, these equal no number."""

    FALSE = False
    TRUE = True

    def __bool__(self) -> bool:
        return self.value


class BracketedRange(list[Any]):
    """`[1:4]`, which is a list in a list since Dynare 4.6, and was the range itself before."""


def show(value: Any) -> str:
    """The text that `@{value}` stands for."""
    if isinstance(value, Truth):
        return value.name.lower()
    if isinstance(value, list | tuple):
        return ("[{}]" if isinstance(value, list) else "({})").format(", ".join(map(show, value)))
    return value if isinstance(value, str) else f"{value:.15g}"


def number(value: Any) -> float:
    """A boolean counts as 0 or 1, as in Dynare 4. Later versions stop there."""
    if isinstance(value, float):
        return value
    if not isinstance(value, Truth):
        raise TypeError(f"{show(value)[:40]!r} is not a number")
    return float(value.value)


def whole(value: Any) -> int:
    if not number(value).is_integer():
        raise TypeError(f"{show(value)} is not a whole number")
    return int(number(value))


def from_python(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple | range):
        items = [from_python(name, item) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    if isinstance(value, bool | np.bool_):
        return Truth(bool(value))
    try:
        return value if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        raise InputError(f"The macro {name!r} must be a number, a boolean, text or a list, not {value!r}.") from None


def _real(value: Any) -> float:
    if isinstance(value, list | tuple):
        if len(value) != 1:
            raise TypeError(f"{show(value)[:40]} does not hold exactly one value")
        return _real(value[0])
    if isinstance(value, str) and not re.search(r"_|\s\Z", value):
        return float(value)
    return number(value)


def _boolean(value: Any) -> Truth:
    if isinstance(value, list | tuple) and len(value) == 1:
        return _boolean(value[0])
    if isinstance(value, str) and value.upper() in Truth.__members__:
        return Truth[value.upper()]
    return Truth(_real(value) != 0)


CASTS: dict[str, Callable[[Any], Any]] = {
    "bool": _boolean,
    "real": _real,
    "string": show,
    "tuple": lambda value: tuple(value) if isinstance(value, list | tuple) else (value,),
    "array": lambda value: list(value) if isinstance(value, list | tuple) else [value],
}


def of_numbers(function: Callable[..., Any], *counts: int) -> Callable[..., float]:
    """Outside its domain the function gives an infinity or NaN, as in Dynare."""

    def apply(*values: Any) -> float:
        if len(values) not in counts:
            raise TypeError(f"the function takes {' or '.join(map(str, counts))} argument(s), not {len(values)}")
        with np.errstate(all="ignore"):
            return float(function(*(np.float64(number(value)) for value in values)))

    return apply


def _density(x: Any, mean: Any = 0.0, sd: Any = 1.0) -> Any:
    return 1 / (sd * math.sqrt(2 * math.pi) * np.exp(((x - mean) / sd) ** 2 / 2))


def _distribution(x: Any, mean: Any = 0.0, sd: Any = 1.0) -> Any:
    return (1 + math.erf((x - mean) / sd / math.sqrt(2))) / 2


def _length(value: Any) -> float:
    if not isinstance(value, str | list | tuple):
        raise TypeError(f"{show(value)} has no length")
    return float(len(value))


def _sum(values: Any) -> float:
    if not isinstance(values, list):
        raise TypeError("sum needs a list")
    total = 0.0
    for value in values:  # Python's own sum compensates for rounding, and Dynare's does not
        total += number(value)
    return total


def _is(kind: type) -> Callable[[Any], Truth]:
    return lambda value: Truth(isinstance(value, kind))


_FROM_NUMPY = "exp log log10 sqrt cbrt floor ceil trunc sin cos tan asin acos atan abs"

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: of_numbers(getattr(np, name), 1) for name in _FROM_NUMPY.split()},
    "ln": of_numbers(np.log, 1),
    "erf": of_numbers(math.erf, 1),
    "erfc": of_numbers(math.erfc, 1),
    "gamma": of_numbers(scipy.special.gamma, 1),
    "lgamma": of_numbers(scipy.special.gammaln, 1),
    "sign": of_numbers(lambda x: int(x > 0) - int(x < 0), 1),
    "round": of_numbers(lambda x: np.copysign(np.floor(abs(x) + 0.5), x), 1),
    "min": of_numbers(min, 2),
    "max": of_numbers(max, 2),
    "mod": of_numbers(np.fmod, 2),
    "normpdf": of_numbers(_density, 1, 3),
    "normcdf": of_numbers(_distribution, 1, 3),
    "length": _length,
    "isempty": lambda value: Truth(not _length(value)),
    "sum": _sum,
    "isboolean": _is(Truth),
    "isreal": _is(float),
    "isstring": _is(str),
    "istuple": _is(tuple),
    "isarray": _is(list),
}
