"""The model's expressions as one list of operations, in which equal parts are shared."""

import dataclasses
import functools
import hashlib
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from qbjax.results.errors import InputError

Step = tuple[Any, ...]
"""A leaf `(kind, name or number, period)`, or `(function, *positions of its arguments)`.

The function is a name, or for one of the user's the callable itself.
"""

LEAVES = ("constant", "parameter", "variable", "shock", "steady", "trend")

_MOST_STEPS = 10**6

_UNARY = ("exp", "log", "log10", "sqrt", "cbrt", "sign", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_INVERSES = ("asin", "acos", "atan", "asinh", "acosh", "atanh")
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}

ARITIES = {
    **dict.fromkeys((*_UNARY, *_INVERSES, "ln", "abs", "erf", "erfc"), (1,)),
    **dict.fromkeys(("max", "min"), (2,)),
    **dict.fromkeys(("normcdf", "normpdf"), (1, 3)),
}


def _functions(xp: Any, special: Any) -> dict[str, Callable[..., Any]]:
    def power(base: Any, exponent: Any) -> Any:
        whole = xp is jnp and isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 64
        return jnp.asarray(base) ** int(exponent) if whole else xp.power(base, exponent)

    def compare(test: Any) -> Callable[..., Any]:
        return lambda a, b: xp.where(test(a, b), 1.0, 0.0)

    return {
        **{name: getattr(xp, name) for name in (*_UNARY, *_INVERSES)},
        **{sign: compare(test) for sign, test in _COMPARISONS.items()},
        **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": power},
        **{"~": operator.neg, "ln": xp.log, "erf": special.erf, "erfc": special.erfc},
        # At a kink these take Dynare's derivative: zero for abs, and the second argument's for max and min.
        "abs": lambda x: x * xp.sign(x),
        "max": lambda a, b: xp.where(a > b, a, b),
        "min": lambda a, b: xp.where(b > a, a, b),
        "normcdf": lambda x, mean=0.0, sd=1.0: special.ndtr((x - mean) / sd),
        "normpdf": lambda x, mean=0.0, sd=1.0: xp.exp(-(((x - mean) / sd) ** 2) / 2) / (sd * math.sqrt(2 * math.pi)),
    }


@functools.cache
def numpy_functions() -> dict[str, Callable[..., Any]]:
    return _functions(np, scipy.special)


@functools.cache
def jax_functions() -> dict[str, Callable[..., Any]]:
    return _functions(jnp, jax.scipy.special)


class Tape:
    """Expressions under construction. Each is the position of its last step."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._positions: dict[Step, int] = {}

    def add(self, *step: Any) -> int:
        if isinstance(step[0], str) and step[0] not in LEAVES and all(self.steps[k][0] == "constant" for k in step[1:]):
            with np.errstate(all="ignore"):
                return self.constant(numpy_functions()[step[0]](*(np.float64(self.steps[k][1]) for k in step[1:])))
        if step not in self._positions:
            if len(self.steps) >= _MOST_STEPS:
                raise InputError(
                    f"The equations have more than the limit of {_MOST_STEPS:,} operations. Simplify them."
                )
            self._positions[step] = len(self.steps)
            self.steps.append(step)
        return self._positions[step]

    def constant(self, value: Any) -> int:
        return self.add("constant", float(value), 0)

    def reachable(self, roots: Iterable[int]) -> list[int]:
        found, stack = set(), list(roots)
        while stack:
            if (position := stack.pop()) not in found:
                found.add(position)
                stack.extend(() if self.steps[position][0] in LEAVES else self.steps[position][1:])
        return sorted(found)

    def leaves(self, roots: Iterable[int]) -> list[Step]:
        return [self.steps[k] for k in self.reachable(roots) if self.steps[k][0] in LEAVES]

    def rewrite(
        self, roots: Sequence[int], replace: Callable[[str, Any, int], int], onto: "Tape | None" = None
    ) -> list[int]:
        """The expressions with each leaf replaced."""
        new: dict[int, int] = {}
        for position in self.reachable(roots):
            kind, *rest = self.steps[position]
            new[position] = (
                replace(kind, *rest) if kind in LEAVES else (onto or self).add(kind, *(new[k] for k in rest))
            )
        return [new[root] for root in roots]

    def shift(self, root: int, periods: int) -> int:
        def moved(kind: str, name: Any, period: int) -> int:
            return self.add(kind, name, period + periods * (kind in ("variable", "shock", "trend")))

        return self.rewrite([root], moved)[0]

    def program(self, roots: Sequence[int]) -> "ExpressionProgram":
        compact = Tape()
        outputs = tuple(self.rewrite(roots, compact.add, compact))
        return ExpressionProgram(
            hashlib.sha256(repr((compact.steps, outputs)).encode()).hexdigest(), tuple(compact.steps), outputs
        )


@dataclasses.dataclass(frozen=True)
class ExpressionProgram:
    """Finished expressions. Equal ones compare equal, so reading a file again compiles nothing."""

    digest: str
    steps: tuple[Step, ...] = dataclasses.field(compare=False, repr=False)
    outputs: tuple[int, ...] = dataclasses.field(compare=False, repr=False)

    def run(self, leaf: Callable[[str, str, int], Any], functions: dict[str, Callable[..., Any]]) -> list[Any]:
        values: list[Any] = []
        for kind, *rest in self.steps:
            if kind in LEAVES:
                values.append(np.float64(rest[0]) if kind == "constant" else leaf(kind, *rest))
            else:
                values.append((kind if callable(kind) else functions[kind])(*(values[k] for k in rest)))
        return [values[k] for k in self.outputs]

    def vanishes_at_zero(self) -> bool:
        """Whether every output is zero when the variables and shocks are, at any parameters."""
        zero: list[bool] = []
        for kind, *rest in self.steps:
            if kind in LEAVES:
                zero.append(rest[0] == 0 if kind == "constant" else kind != "parameter")
            else:
                parts = [zero[k] for k in rest]
                zero.append(
                    any(parts) if kind == "*" else parts[0] if kind in ("/", "~") else kind in ("+", "-") and all(parts)
                )
        return all(zero[k] for k in self.outputs)

    def is_linear(self) -> bool:
        """Whether every output is written as a linear function of the variables and shocks, plus a constant."""
        degrees: list[int] = []  # 2 stands for anything that is not linear
        for kind, *rest in self.steps:
            parts = [] if kind in LEAVES else [degrees[k] for k in rest]
            if kind in LEAVES:
                degrees.append(int(kind in ("variable", "shock")))
            elif kind in ("+", "-", "~"):
                degrees.append(max(parts))
            elif kind == "*":
                degrees.append(0 if ("constant", 0, 0) in (self.steps[k] for k in rest) else min(sum(parts), 2))
            elif (kind == "/" and not parts[1]) or (kind == "^" and self.steps[rest[1]] == ("constant", 1, 0)):
                degrees.append(parts[0])
            else:
                degrees.append(2 * any(parts))
        return all(degrees[k] < 2 for k in self.outputs)
