"""Expressions of Dynare's macro language. A value is a number, a boolean, text, a list or a tuple."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import lark

from qbjax.modfile.source import MOST_LINES
from qbjax.results.errors import InputError, suggest

_GRAMMAR = r"""
define: NAME ("=" either)? | NAME "(" [names] ")" "=" either -> function
loop: pattern "in" either ["when" either]
names: NAME ("," NAME)*
?pattern: NAME | "(" names ")"
value: either

?either: both | either "||" both -> either
?both: compared | both "&&" compared -> both
?compared: member | compared COMPARE member -> binary
?member: span | span "in" span -> member
?span: union | union ":" union [":" union] -> span
?union: sum | union SET sum -> binary
?sum: product | sum SIGN product -> binary
?product: signed | product TIMES signed -> binary
?signed: power | SIGN signed -> unary | NOT signed -> unary | CAST signed -> cast
?power: indexed | indexed POWER signed -> binary
?indexed: atom | indexed "[" either ("," either)* "]" -> index
?atom: NUMBER -> number | TEXT -> text | NAME -> name | "(" either ")"
     | NAME "(" (either ("," either)*)? ")" -> call
     | "(" either ("," either)+ ")" -> tuple
     | "[" (either ("," either)*)? ","? "]" -> list
     | "[" either "for" loop "]" -> mapped
     | "[" either "when" either "]" -> filtered

COMPARE: "==" | "!=" | "<=" | ">=" | "<" | ">"
SET: /\|(?!\|)|&(?!&)/
SIGN: "+" | "-"
TIMES: "*" | "/"
POWER: "^"
NOT: /!(?!=)/
CAST.2: /\(\s*(bool|real|string|tuple|array)\s*\)/
NAME: /[A-Za-z_][A-Za-z_0-9]*/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?/
TEXT: /"[^"]*"/
%ignore /\s+/
%ignore /(\/\/|%).*/
%ignore /\/\*.*?\*\//
%ignore ";"
"""

_MOST_STEPS = 3 * MOST_LINES


def show(value: Any) -> str:
    """The text that `@{value}` stands for."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple):
        return ("[{}]" if isinstance(value, list) else "({})").format(", ".join(map(show, value)))
    return value if isinstance(value, str) else f"{value:.15g}"


def _number(value: Any) -> float:
    if not isinstance(value, bool | float):
        raise TypeError(f"{show(value)[:40]!r} is not a number")
    return float(value)


def _whole(value: Any) -> int:
    if not _number(value).is_integer():
        raise TypeError(f"{show(value)} is not a whole number")
    return int(value)


_NUMERIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in ("exp", "log", "log10", "sqrt", "cbrt", "floor", "ceil", "trunc")},
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "erf", "erfc", "gamma")},
    "lgamma": math.lgamma,
    "ln": math.log,
    "abs": abs,
    "min": min,
    "max": max,
    "mod": math.fmod,
    "sign": lambda x: (x > 0) - (x < 0),
    "round": lambda x: math.copysign(math.floor(abs(x) + 0.5), x),
    "normpdf": lambda x, mean=0.0, sd=1.0: math.exp(-(((x - mean) / sd) ** 2) / 2) / sd / math.sqrt(2 * math.pi),
    "normcdf": lambda x, mean=0.0, sd=1.0: math.erfc((mean - x) / sd / math.sqrt(2)) / 2,
}
_KINDS = {"isboolean": bool, "isreal": float, "isstring": str, "istuple": tuple, "isarray": list}
_OTHER: dict[str, Callable[[Any], Any]] = {
    "length": lambda value: float(len(value)),
    "isempty": lambda value: not len(value),
    "sum": lambda values: math.fsum(map(_number, values)),
}
_CASTS: dict[str, Callable[[Any], Any]] = {
    "bool": lambda value: {"true": True, "false": False}[value.lower()] if isinstance(value, str) else bool(value),
    "real": lambda value: float(value[0] if isinstance(value, list | tuple) and len(value) == 1 else value),
    "string": show,
    "tuple": lambda value: tuple(value) if isinstance(value, list | tuple) else (value,),
    "array": lambda value: list(value) if isinstance(value, list | tuple) else [value],
}
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    **{"==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": math.pow},
}


class Function(NamedTuple):
    arguments: list[str]
    body: Any


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_GRAMMAR, start=["value", "define", "loop"], parser="lalr")


@functools.lru_cache(maxsize=4096)
def parse(text: str, start: str) -> Any:
    try:
        return _parser().parse(text, start=start)
    except lark.UnexpectedInput:
        raise InputError(
            f'Cannot read the macro expression {text.strip()[:60]!r}. Text needs "double quotes".'
        ) from None


class Macros:
    """The macro variables, and a budget of work that makes a runaway expansion end quickly."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.values: dict[str, Any] = {name: _import(name, value) for name, value in given.items()}
        self.read: set[str] = set()
        self._steps = 0

    def spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > _MOST_STEPS:
            raise InputError(f"The macros expand beyond the limit of {MOST_LINES:,} lines. Check the loops' ranges.")

    def defined(self, name: str) -> bool:
        self.read.add(name)
        return name in self.values

    def holds(self, tree: Any, local: Mapping[str, Any]) -> bool:
        return bool(_number(self.evaluate(tree, local)))

    def bindings(self, loop: Any, local: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
        """The values of a loop's variables, for each turn that its condition lets through."""
        pattern, source, condition = loop.children
        names = [str(name) for name in (pattern.children if isinstance(pattern, lark.Tree) else [pattern])]
        items = self.evaluate(source, local)
        if not isinstance(items, list):
            raise TypeError("a loop needs a list or a range")
        for item in items:
            self.spend(1)
            bound = dict(zip(names, item, strict=True)) if len(names) > 1 else {names[0]: item}
            if condition is None or self.holds(condition, {**local, **bound}):
                yield bound

    def evaluate(self, tree: Any, local: Mapping[str, Any]) -> Any:
        self.spend(1)
        parts = tree.children
        match tree.data:
            case "value":
                return self.evaluate(parts[0], local)
            case "number":
                return float(parts[0].lower().replace("d", "e"))
            case "text":
                return str(parts[0][1:-1])
            case "name":
                return self._look_up(str(parts[0]), local)
            case "either":
                return self.holds(parts[0], local) or self.holds(parts[1], local)
            case "both":
                return self.holds(parts[0], local) and self.holds(parts[1], local)
            case "call":
                return self._call(str(parts[0]), parts[1:], local)
            case "list" if len(parts) == 1 and parts[0].data == "span":  # Dynare 4 wrote a range as [1:4]
                return self.evaluate(parts[0], local)
            case "mapped":
                return [self.evaluate(parts[0], {**local, **bound}) for bound in self.bindings(parts[1], local)]
            case "filtered":
                pattern, source = parts[0].children
                names = lark.Tree("names", [name.children[0] for name in pattern.find_data("name")])
                kept = self.bindings(lark.Tree("loop", [names, source, parts[1]]), local)
                return [tuple(bound.values()) if len(bound) > 1 else next(iter(bound.values())) for bound in kept]
        values = [self.evaluate(part, local) if isinstance(part, lark.Tree) else part for part in parts]
        return self._combine(tree.data, [value for value in values if value is not None])

    def _look_up(self, name: str, local: Mapping[str, Any]) -> Any:
        if name in local:
            return local[name]
        if self.defined(name) and not isinstance(self.values[name], Function):
            return self.values[name]
        if name.lower() in ("true", "false"):
            return name.lower() == "true"
        raise InputError(
            f"The macro variable {name!r} is not defined. Define it, or pass it in macros. {suggest(name, self.values)}"
        )

    def _call(self, name: str, arguments: list[Any], local: Mapping[str, Any]) -> Any:
        if name == "defined":
            return self.defined(str(arguments[0].children[0]))
        values = [self.evaluate(argument, local) for argument in arguments]
        if isinstance(function := self.values.get(name), Function):
            self.spend(20)
            return self.evaluate(function.body, dict(zip(function.arguments, values, strict=True)))
        if name in _NUMERIC:
            return float(_NUMERIC[name](*map(_number, values)))
        if name in _KINDS or name in _OTHER:
            return isinstance(values[0], _KINDS[name]) if name in _KINDS else _OTHER[name](*values)
        raise InputError(f"Unknown macro function {name!r}. {suggest(name, [*_NUMERIC, *_KINDS, *_OTHER])}")

    def _combine(self, kind: str, values: list[Any]) -> Any:
        match kind, values:
            case "list" | "tuple", _:
                self.spend(sum(len(show(value)) for value in values if isinstance(value, list | tuple)))
                return values if kind == "list" else tuple(values)
            case "unary", [sign, value]:
                return not _number(value) if sign == "!" else _number(value) * (-1 if sign == "-" else 1)
            case "cast", [cast, value]:
                return _CASTS[cast.strip("() \t")](value)
            case "member", [item, collection]:
                self.spend(len(collection) // 50)
                return item in collection
            case "span", [first, *middle, last]:
                step = _number(middle[0]) if middle else 1.0
                count = max(0, math.floor((_number(last) - _number(first)) / step + 1e-10) + 1)
                self.spend(count if count <= MOST_LINES else _MOST_STEPS + 1)
                return [first + k * step for k in range(count)]
            case "index", [collection, *indices]:
                positions = [_whole(k) for index in indices for k in _CASTS["array"](index)]
                if not all(1 <= k <= len(collection) for k in positions):
                    raise IndexError(f"an index is outside 1 to {len(collection)}")
                self.spend(len(positions))
                picked = [collection[k - 1] for k in positions]
                if isinstance(collection, str):
                    return "".join(picked)
                return picked[0] if len(indices) == 1 and not isinstance(indices[0], list) else picked
        return self._binary(values[0], str(values[1]), values[2])

    def _binary(self, left: Any, sign: str, right: Any) -> Any:
        if isinstance(left, list | str) and sign in "+-|&*^":
            if sign in "*^" and isinstance(left, list):
                factors = [left, right] if sign == "*" else [left] * min(_whole(right), 64)
                self.spend(math.prod(map(len, factors)))
                rows = itertools.product(*factors)
                return [sum((item if isinstance(item, tuple) else (item,) for item in row), ()) for row in rows]
            self.spend((len(left) + len(right)) // 4 if sign == "+" else len(left) * len(right) // 50)
            if sign == "+":
                return left + right
            if isinstance(left, list):
                if sign == "|":
                    return left + [item for item in right if item not in left]
                return [item for item in left if (item in right) == (sign == "&")]
        if sign in ("==", "!=") or (sign[0] in "<>" and isinstance(left, str)):
            return _OPERATORS[sign](left, right)
        return _OPERATORS[sign](_number(left), _number(right))


def _import(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple | range):
        items = [_import(name, item) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    if isinstance(value, bool | str):
        return value
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"The macro {name!r} must be a number, a boolean, text or a list, not {value!r}.") from None
