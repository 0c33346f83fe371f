"""Parses and evaluates the expressions of Dynare's macro language."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import lark

from qbjax.modfile.macros.values import (
    CASTS,
    FUNCTIONS,
    BracketedRange,
    Truth,
    from_python,
    number,
    of_numbers,
    show,
    whole,
)
from qbjax.modfile.source import MOST_LINES
from qbjax.results.errors import InputError, suggest

_GRAMMAR = r"""
define: NAME ("=" either)? | NAME "(" [names] ")" "=" either -> function
loop: pattern "in"i either ["when"i either]
names: NAME ("," NAME)*
?pattern: NAME | "(" names ")"
value: either

?either: both | either "||" both -> either
?both: equal | both "&&" equal -> both
?equal: ordered | equal EQUAL ordered -> binary
?ordered: member | ordered ORDER member -> binary
?member: span | span "in"i span -> member
?span: union | union ":" union (":" union)? -> span
?union: common | union UNION common -> binary
?common: sum | common INTERSECTION sum -> binary
?sum: product | sum SIGN product -> binary
?product: signed | product TIMES signed -> binary
?signed: power | SIGN signed -> unary | NOT signed -> unary | CAST signed -> cast
?power: indexed | indexed POWER signed -> binary
?indexed: atom | indexed "[" either ("," either)* "]" -> index
?atom: NUMBER -> number | TEXT -> text | NAME -> name | "(" either ")"
     | NAME "(" (either ("," either)*)? ")" -> call
     | "(" (either "," | either ("," either)+)? ")" -> tuple
     | "[" (either ("," either)* ","?)? "]" -> list
     | "[" either "for"i loop "]" -> mapped
     | "[" either "when"i either "]" -> filtered

EQUAL: "==" | "!="
ORDER: "<=" | ">=" | "<" | ">"
UNION: /\|(?!\|)/
INTERSECTION: /&(?!&)/
SIGN: "+" | "-"
TIMES: "*" | "/"
POWER: "^"
NOT: /!(?!=)/
CAST.2: /\(\s*(bool|real|string|tuple|array)\s*\)/i
NAME: /[A-Za-z_][A-Za-z_0-9]*/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?/
TEXT: /"[^"]*"/
%ignore /\s+/
%ignore /(\/\/|%).*/
%ignore /\/\*.*?\*\//
%ignore ";"
"""

_MOST_STEPS = 3 * MOST_LINES
_CONSTANTS = {"true": Truth.TRUE, "false": Truth.FALSE, "inf": math.inf, "nan": math.nan}
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_ARITHMETIC: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": of_numbers(operator.truediv, 2),
    "^": of_numbers(operator.pow, 2),
}

Scope = dict[str, Any] | None
"""The arguments of the function that is being evaluated, if one is."""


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
        self.values: dict[str, Any] = {name: from_python(name, value) for name, value in given.items()}
        self.read: set[str] = set()
        self.doubts: set[str] = set()
        """What the author is unlikely to have meant, in the expressions since this was last emptied."""
        self._steps = 0

    def spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > _MOST_STEPS:
            raise InputError(f"The macros expand beyond the limit of {MOST_LINES:,} lines. Check the loops' ranges.")

    def defined(self, name: str) -> bool:
        self.read.add(name)
        return name in self.values

    def holds(self, tree: Any, scope: Scope = None) -> bool:
        return bool(number(self.evaluate(tree, scope)))

    def turns(self, loop: Any) -> list[dict[str, Any]]:
        """The values of the variables of `@#for`, for each turn that its condition lets through."""
        pattern, source, condition = loop.children
        items = self.evaluate(source)
        if isinstance(items, BracketedRange):
            self.doubts.add("this loop is read as in Dynare 4, where [a:b] is a range. Later versions need a:b.")
            items = items[0]
        return [bound for _, bound in self._bind(_names(pattern), items, condition, None)]

    def _bind(self, names: list[str], items: Any, condition: Any, scope: Scope) -> Iterator[tuple[Any, dict[str, Any]]]:
        """As in Dynare, the names keep their last values afterwards."""
        if not isinstance(items, list):
            raise TypeError("a loop needs a list or a range")
        for item in items:
            self.spend(1)
            if len(names) > 1 and not (isinstance(item, tuple | list) and len(item) == len(names)):
                raise TypeError(f"{show(item)[:40]} is not a tuple of {len(names)} values")
            bound = dict(zip(names, item, strict=True)) if len(names) > 1 else {names[0]: item}
            (self.values if scope is None else scope).update(bound)
            if condition is None or self.holds(condition, scope):
                yield item, bound

    def evaluate(self, tree: Any, scope: Scope = None) -> Any:
        self.spend(1)
        parts = tree.children
        match tree.data:
            case "value":
                return self.evaluate(parts[0], scope)
            case "number":
                return float(parts[0].lower().replace("d", "e"))
            case "text":
                return str(parts[0][1:-1])
            case "name":
                return self._look_up(str(parts[0]), scope)
            case "either":
                return Truth(self.holds(parts[0], scope) or self.holds(parts[1], scope))
            case "both":
                return Truth(self.holds(parts[0], scope) and self.holds(parts[1], scope))
            case "call":
                return self._call(str(parts[0]), parts[1:], scope)
            case "list" if len(parts) == 1 and parts[0].data == "span":
                return BracketedRange([self.evaluate(parts[0], scope)])
            case "mapped":
                pattern, source, condition = parts[1].children
                turns = self._bind(_names(pattern), self.evaluate(source, scope), condition, scope)
                return [self._held(self.evaluate(parts[0], scope)) for _ in turns]
            case "filtered":
                if parts[0].data != "member":
                    raise TypeError("write a filter as [x in list when condition]")
                pattern, source = parts[0].children
                return [item for item, _ in self._bind(_names(pattern), self.evaluate(source, scope), parts[1], scope)]
        values = [self.evaluate(part, scope) if isinstance(part, lark.Tree) else part for part in parts]
        return self._combine(tree.data, values)

    def _held(self, value: Any) -> Any:
        """Lists share their items, so without this charge a short file could build one too large to print."""
        level = [value]
        while level:
            self.spend(sum(len(item) // 20 if isinstance(item, str) else 2 for item in level))
            level = [item for items in level if isinstance(items, list | tuple) for item in items]
        return value

    def _look_up(self, name: str, scope: Scope) -> Any:
        if scope and name in scope:
            return scope[name]
        if self.defined(name) and not isinstance(self.values[name], Function):
            return self.values[name]
        if name.lower() in _CONSTANTS:
            return _CONSTANTS[name.lower()]
        raise InputError(
            f"The macro variable {name!r} is not defined. Define it, or pass it in macros. {suggest(name, self.values)}"
        )

    def _call(self, name: str, arguments: list[Any], scope: Scope) -> Any:
        if name.lower() == "defined":
            if [argument.data for argument in arguments] != ["name"]:
                raise TypeError("defined needs one name")
            asked = str(arguments[0].children[0])
            return Truth(self.defined(asked) or asked in (scope or ()))
        values = [self.evaluate(argument, scope) for argument in arguments]
        if isinstance(function := self.values.get(name), Function):
            if len(values) != len(function.arguments):
                raise TypeError(f"{name} takes {len(function.arguments)} argument(s), not {len(values)}")
            self.spend(20)
            return self.evaluate(function.body, dict(zip(function.arguments, values, strict=True)))
        if name.lower() not in FUNCTIONS:
            raise InputError(f"Unknown macro function {name!r}. {suggest(name, FUNCTIONS)}")
        self.spend(sum(len(value) for value in values if isinstance(value, list)) // 4 if name.lower() == "sum" else 2)
        return FUNCTIONS[name.lower()](*values)

    def _combine(self, kind: str, values: list[Any]) -> Any:
        match kind, values:
            case "list" | "tuple", _:
                return (list if kind == "list" else tuple)(map(self._held, values))
            case "unary", [sign, value]:
                return Truth(not number(value)) if sign == "!" else -number(value) if sign == "-" else number(value)
            case "cast", [cast, value]:
                return CASTS[cast[1:-1].strip().lower()](self._held(value))
            case "member", [item, collection]:
                if not isinstance(collection, list | tuple):
                    raise TypeError("in needs a list or a tuple on its right")
                self.spend(len(collection) // 50)
                return Truth(item in collection and item == item)  # NaN equals nothing
            case "span", [first, *middle, last]:
                return self._range(number(first), number(middle[0]) if middle else 1.0, number(last))
            case "index", [collection, *indices]:
                return self._pick(collection, [whole(k) for index in indices for k in CASTS["array"](index)])
        return self._binary(values[0], str(values[1]), values[2])

    def _range(self, first: float, step: float, last: float) -> list[float]:
        """Dynare adds the step again and again, so rounding can drop the last value, as in 0:0.1:0.3."""
        count = (last - first) / step if step else -1.0
        if not count >= 0:
            return []
        self.spend(int(count) if count <= MOST_LINES else _MOST_STEPS + 1)
        values = itertools.accumulate(itertools.repeat(step, int(count) + 2), initial=first)
        return [value for value in values if (value <= last if step > 0 else value >= last)]

    def _pick(self, collection: Any, positions: list[int]) -> Any:
        if not isinstance(collection, list | tuple | str):
            raise TypeError(f"{show(collection)} is not a list or text, and takes no index")
        if not all(1 <= k <= len(collection) for k in positions):
            raise IndexError(f"an index is outside 1 to {len(collection)}")
        self.spend(len(positions))
        picked = [collection[k - 1] for k in positions]
        if isinstance(collection, str):
            return "".join(picked)
        return picked[0] if len(picked) == 1 else list(map(self._held, picked))

    def _binary(self, left: Any, sign: str, right: Any) -> Any:
        if sign in ("==", "!="):
            if {type(left), type(right)} == {Truth, float}:
                self.doubts.add(
                    "true and false equal no number, as in Dynare. Test the boolean itself, or use 0 and 1."
                )
            self.spend(len(left) // 50 if isinstance(left, list) else 0)
            return Truth((left == right) == (sign == "=="))
        if isinstance(left, str) and isinstance(right, str) and sign in ("+", *_ORDERS):
            return self._held(left + right) if sign == "+" else Truth(_ORDERS[sign](left, right))
        if isinstance(left, list) and sign == "^":
            return self._product([left] * min(whole(right), 64)) if whole(right) > 1 else left
        if isinstance(left, list) and isinstance(right, list) and sign in "+-|&*":
            return self._product([left, right]) if sign == "*" else self._sets(left, sign, right)
        if sign in "|&":
            raise TypeError(f"{sign} needs two lists. Between conditions, write {sign}{sign}")
        if sign in _ORDERS:
            return Truth(_ORDERS[sign](number(left), number(right)))
        return _ARITHMETIC[sign](number(left), number(right))

    def _sets(self, left: list[Any], sign: str, right: list[Any]) -> list[Any]:
        if sign == "+":
            self.spend((len(left) + len(right)) // 4)
            self._held([item for item in left + right if isinstance(item, list | tuple)])
            return left + right
        self.spend((len(left) + len(right) * (sign == "|")) * len(right) // 50)
        if sign == "-":
            return [item for item in left if item not in right]
        if sign == "&":
            return [item for item in right if item in left]
        return left + [item for k, item in enumerate(right) if item not in left and right.index(item) == k]

    def _product(self, factors: list[list[Any]]) -> list[Any]:
        self.spend(math.prod(map(len, factors)))
        rows = itertools.product(*([item if isinstance(item, tuple) else (item,) for item in f] for f in factors))
        return [self._held(sum(row, ())) for row in rows]


def _names(pattern: Any) -> list[str]:
    """The variables of a loop. A filter's are parsed as an expression."""
    if not isinstance(pattern, lark.Tree):
        return [str(pattern)]
    if pattern.data not in ("name", "names", "tuple") or not pattern.children:
        raise TypeError("a loop needs a name, or a tuple of names, before in")
    return [name for part in pattern.children for name in _names(part)]
