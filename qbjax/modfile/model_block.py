"""The `model` and `steady_state_model` blocks, as expressions on a tape."""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from qbjax.modfile.declarations import Declarations, too_many
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import MOST_VARIABLES, Span
from qbjax.modfile.syntax import Node, fold, parse
from qbjax.modfile.tape import ARITIES, Tape
from qbjax.results.errors import suggest

_OPERATORS = ("+", "-", "*", "/", "^", "<", "<=", ">", ">=", "==", "!=")
_TAGS = re.compile(r"""(?:\s*\[(?:'[^']*'|"[^"]*"|[^]'"])*+\])+""")
_ANY = ("variable", "shock", "deterministic shock", "parameter")


class Equation(NamedTuple):
    residual: int
    name: str | None
    span: Span


class _Expectation(NamedTuple):
    period: int


class ModelBlocks:
    """The equations so far. Variables may still have leads and lags of any length."""

    def __init__(self, declarations: Declarations) -> None:
        self.declarations, self.tape = declarations, Tape()
        self.dynamic: list[Equation] = []
        self.static: list[Equation] = []
        self.expectations: dict[str, int] = {}
        """Auxiliary variables, with the expressions that define them."""
        self.closed_form: dict[str, int] | None = None
        """What `steady_state_model` assigns. A "steady" leaf there is a value from `initval`."""
        self.notices: list[str] = []
        self._locals: dict[str, int] = {}

    def read_model(self, statement: Statement) -> None:
        for span in statement.body:
            if local := re.match(r"\s*#\s*([A-Za-z_]\w*)\s*=", span.text):
                if local[1] in self.declarations.kinds:
                    raise span.error(f"{local[1]} is already a {self.declarations.kinds[local[1]]}. Rename the local.")
                self._locals[local[1]] = self._compile(parse(span.after(local.end()), "expression")[0], span)
                continue
            tags: dict[str, str] = {}
            if tagged := _TAGS.match(span.text):
                for group in parse(dataclasses.replace(span, text=tagged[0]), "tagging"):
                    tags |= group
                span = span.after(tagged.end())
            left, right = parse(span, "equation")
            if "bind" in tags or "mcp" in tags:
                kind = "occasionally binding constraints" if "bind" in tags else "complementarity conditions"
                self.notices.append(f"The model has {kind}. It is read in its reference regime, where none binds.")
            if "bind" in tags:
                continue
            residual = self._compile(left if right is None else ("binary", "-", left, right), span)
            self.dynamic += [] if "static" in tags else [Equation(residual, tags.get("name"), span)]
            self.static += [] if "dynamic" in tags else [Equation(residual, tags.get("name"), span)]

    def read_steady_state(self, statement: Statement) -> None:
        self.closed_form = assigned = self.closed_form or {}
        for span in statement.body:
            if not (head := re.match(r"\s*([A-Za-z_]\w*)\s*=(?!=)", span.text)):
                raise span.error(
                    "Each statement here must assign to one name. For a function with several outputs, pass a Python "
                    "function as steady_state= to read_mod."
                )
            assigned[head[1]] = self._compile(parse(span.after(head.end()), "expression")[0], span, assigned)

    def _compile(self, node: Node, span: Span, assigned: Mapping[str, int] | None = None) -> int:
        """`assigned` is given inside `steady_state_model`."""
        tape = self.tape

        def visit(kind: str, payload: Any, values: list[Any]) -> Any:
            match kind, values:
                case "index", [_Expectation(period), int(inner)]:
                    return self._expectation(period, inner)
                case _ if not all(isinstance(value, int) for value in values):
                    pass
                case "number", _:
                    return tape.constant(payload)
                case "name", _:
                    return self._symbol(payload, 0, span, assigned)
                case "call", _:
                    return self._call(payload, values, span, assigned)
                case "binary", _ if payload in _OPERATORS:
                    return tape.add(payload, *values)
                case "unary", [value] if payload in "+-":
                    return tape.add("~", value) if payload == "-" else value
            raise span.error(
                "This is not an expression that a model may contain. Use + - * / ^ and Dynare's functions."
            )

        result = fold(node, visit)
        return int(visit("unary", "+", [result]))

    def _symbol(self, name: str, period: int, span: Span, assigned: Mapping[str, int] | None) -> int:
        if name in (self._locals if assigned is None else assigned):
            return (
                assigned[name]
                if assigned
                else self.tape.shift(self._locals[name], period)
                if period
                else self._locals[name]
            )
        if name not in self.declarations.kinds and name.lower() in ("inf", "nan"):
            return self.tape.constant(math.inf if name.lower() == "inf" else math.nan)
        kind = self.declarations.require(name, _ANY, span)
        if kind == "parameter":
            return self.tape.add("parameter", name, 0)
        if assigned is not None or kind == "deterministic shock":
            return self.tape.add("steady", name, 0)
        return self.tape.add(kind, name, period - (name in self.declarations.predetermined))

    def _call(self, name: str, values: list[int], span: Span, assigned: Mapping[str, int] | None) -> Any:
        tape, function = self.tape, name.lower()
        if name in self.declarations.kinds or name in self._locals:
            return self._symbol(name, self._period(name, values, span), span, assigned)
        if function == "expectation":
            return _Expectation(self._period(name, values, span))
        if function not in (*ARITIES, "steady_state", "diff"):
            raise span.at(name).error(
                f"{name} is neither declared nor one of Dynare's functions. "
                f"{suggest(name, [*self.declarations.kinds, *ARITIES])} "
                "For an external function in the steady state, pass a Python function as steady_state= to read_mod."
            )
        if len(values) not in (counts := ARITIES.get(function, (1,))):
            raise span.error(f"{name} takes {' or '.join(map(str, counts))} argument(s), not {len(values)}.")
        if function == "diff":
            return tape.add("-", values[0], tape.shift(values[0], -1))
        if function == "steady_state":
            return tape.rewrite(
                values, lambda kind, x, _: tape.add("steady" if kind in ("variable", "shock") else kind, x, 0)
            )[0]
        return tape.add(function, *values)

    def _period(self, name: str, values: list[int], span: Span) -> int:
        step = self.tape.steps[values[0]] if len(values) == 1 else ("",)
        if step[0] != "constant" or not step[1].is_integer():
            raise span.at(name).error(f"The lead or lag of {name} must be a whole number. For a product, add *.")
        if abs(step[1]) > MOST_VARIABLES:
            raise too_many(span)
        return int(step[1])

    def _expectation(self, period: int, inner: int) -> int:
        """What was expected of `inner`, `-period` periods ago, is a lag of today's forecast that far ahead."""
        forecast = self.tape.shift(inner, -period)
        known = (name for name, definition in self.expectations.items() if definition == forecast)
        name = next(known, f"expectation {len(self.expectations) + 1}")
        self.expectations[name] = forecast
        return self.tape.add("variable", name, period)
