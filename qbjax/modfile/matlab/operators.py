"""MATLAB's operators, on NumPy's arrays and JAX's tracers alike."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from qbjax.modfile.matlab.values import (
    Entries,
    Lost,
    boxed,
    checked,
    is_logical,
    is_tracer,
    known,
    library_for,
    matrix,
    numbers,
    operand,
    shape_of,
    size_of,
    whole,
)

LARGEST_SIDE = 500
"""Of a matrix that is inverted or factorised, which takes time of the third order."""


def elementwise(function: Callable[..., Any], *values: Any) -> Any:
    """`function(xp, *arrays)`, where `xp` is NumPy or `jax.numpy`. Dimensions of length 1 expand."""
    if all(type(value) is np.ndarray and value.shape == (1, 1) and value.dtype.char == "d" for value in values):
        return boxed(function(np, *values))
    arrays = [operand(value) for value in values]
    depth = max(array.ndim for array in arrays)
    arrays = [x.reshape(x.shape + (1,) * (depth - x.ndim)) if 0 < x.ndim < depth else x for x in arrays]
    try:
        checked(np.broadcast_shapes(*(array.shape for array in arrays)))
    except ValueError:
        raise Lost("combines arrays whose sizes do not fit") from None
    return boxed(function(library_for(*arrays), *arrays))


def power(xp: Any, base: Any, exponent: Any) -> Any:
    if xp is not np and not is_tracer(exponent) and exponent.ndim == 0 and exponent % 1 == 0 and abs(exponent) < 64:
        return base ** int(exponent)  # its derivatives are finite at zero
    return xp.power(base, exponent)


def _plain(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda _, a, b: function(a, b)


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{"+": _plain(operator.add), "-": _plain(operator.sub), ".*": _plain(operator.mul), ".^": power},
    **{"./": _plain(operator.truediv), ".\\": lambda _, a, b: b / a},
    **{"==": _plain(operator.eq), "~=": _plain(operator.ne), "!=": _plain(operator.ne)},
    **{"<": _plain(operator.lt), "<=": _plain(operator.le), ">": _plain(operator.gt), ">=": _plain(operator.ge)},
    **{"&": lambda _, a, b: (a != 0) & (b != 0), "|": lambda _, a, b: (a != 0) | (b != 0)},
}


def binary(sign: str, a: Any, b: Any) -> Any:
    if sign in _ELEMENTWISE:
        return elementwise(_ELEMENTWISE[sign], a, b)
    left, right = size_of(a) == 1, size_of(b) == 1
    if {"*": left or right, "/": right, "\\": left, "^": left and right}[sign]:
        return elementwise(_ELEMENTWISE[f".{sign}"], a, b)
    if sign == "^":
        x = factorable(a)
        return boxed(library_for(x).linalg.matrix_power(x, int(np.clip(whole(b), -(2**62), 2**62))))
    x, y = numbers(a), numbers(b)
    if x.ndim > 2 or y.ndim > 2 or x.shape[sign != "\\"] != y.shape[sign == "/"]:
        raise Lost("combines matrices whose sizes do not fit")
    if sign == "*":
        checked((len(x), y.shape[1]))
        return boxed(x @ y)
    return boxed(_solve(x, y) if sign == "\\" else _solve(y.T, x.T).T)


def factorable(value: Any) -> Any:
    """The numbers of a matrix that is small enough to factorise."""
    if len(shape := shape_of(value)) > 2 or min(shape) > LARGEST_SIDE:
        raise Lost(f"factorises an array that is not a matrix within the limit of {LARGEST_SIDE} rows")
    return numbers(value)


def _solve(a: Any, b: Any) -> Any:
    xp = library_for(factorable(a), b)
    checked((a.shape[1], b.shape[1]))
    if len(a) == a.shape[1]:
        return xp.linalg.solve(a, b)
    if len(a) < a.shape[1] or (xp is np and (not np.isfinite(a).all() or np.linalg.matrix_rank(a) < a.shape[1])):
        raise Lost("solves a system that has no single solution")
    q, r = xp.linalg.qr(a)
    return xp.linalg.solve(r, q.T @ b)


def unary(sign: str, value: Any) -> Any:
    return elementwise(lambda _, x: -x if sign == "-" else x if sign == "+" else x == 0, value)


def truth(value: Any) -> Any:
    """Whether `if value` holds: a bool, or a tracer of one."""
    if isinstance(value, Entries) and value.data.size == 1 and is_logical(value):
        return value.data.flat[0]
    x = operand(known(value))
    return (x != 0).all() if is_tracer(x) and x.size else bool(x.size and x.all())


def span(*bounds: Any) -> np.ndarray:
    """`first:last` or `first:step:last`."""
    if not all(map(size_of, bounds)):
        return np.zeros((1, 0))
    first, *middle, last = (float(matrix(bound).flat[0]) for bound in bounds)
    step = middle[0] if middle else 1.0
    steps = (last - first) / step if step else -1.0
    count = 0 if steps < -0.5 else math.floor(min(steps, 1e18) * (1 + 4e-16) + 1e-10) + 1
    values = first + step * np.arange(checked((count,))[0], dtype=float)
    return np.asarray((np.minimum if step > 0 else np.maximum)(values, last))[None]
