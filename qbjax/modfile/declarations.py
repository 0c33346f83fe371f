"""Reads a file's declarations of variables, shocks and parameters."""

import dataclasses
import re

from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import MOST_VARIABLES, Span
from qbjax.modfile.syntax import parse
from qbjax.results.errors import suggest

_KINDS = {"var": "variable", "varexo": "shock", "varexo_det": "deterministic shock", "parameters": "parameter"}


@dataclasses.dataclass
class Declarations:
    kinds: dict[str, str] = dataclasses.field(default_factory=dict)
    long_names: dict[str, str] = dataclasses.field(default_factory=dict)
    tex_names: dict[str, str] = dataclasses.field(default_factory=dict)
    predetermined: set[str] = dataclasses.field(default_factory=set)
    _variables: int = 0

    def names(self, kind: str) -> tuple[str, ...]:
        return tuple(name for name, declared in self.kinds.items() if declared == kind)

    def require(self, name: str, kinds: tuple[str, ...], span: Span) -> str:
        """The kind of `name`, which must be one of `kinds`."""
        if (kind := self.kinds.get(name)) in kinds:
            return str(kind)
        if kind is not None:
            raise span.at(name).error(f"{name} is a {kind}, and this place needs a {' or a '.join(kinds)}.")
        known = [other for other, declared in self.kinds.items() if declared in kinds]
        raise span.at(name).error(f"{name} is not declared. Names are case-sensitive. {suggest(name, known)}")

    def read(self, statement: Statement) -> None:
        span = statement.span
        if options := re.match(r"\s*\(([^)]*)\)", span.text):
            # var(log) only adds the logarithm as a further variable, which changes nothing at first order.
            if options[1].strip().lower() != "log":
                raise span.error(
                    "Deflators in a declaration are not supported. Write the model in detrended variables."
                )
            span = span.after(options.end())
        if statement.word == "var" and span.text.count("\n") > 20 * MOST_VARIABLES:
            raise too_many(span)
        for _, _, token, tex, labels in parse(span, "declaration"):
            name = str(token)
            if statement.word == "predetermined_variables":
                self.require(name, ("variable",), span)
                self.predetermined.add(name)
            elif statement.word in _KINDS:
                self._declare(name, _KINDS[statement.word], span)
                self.tex_names |= {name: str(tex)[1:-1]} if tex else {}
                self.long_names |= {name: labels["long_name"]} if labels and "long_name" in labels else {}

    def _declare(self, name: str, kind: str, span: Span) -> None:
        if self.kinds.get(name, kind) != kind:
            raise span.at(name).error(
                f"{name} is declared as a {self.kinds[name]} and as a {kind}. Rename one, or add a semicolon."
            )
        self._variables += kind == "variable" and name not in self.kinds
        self.kinds[name] = kind
        if self._variables > MOST_VARIABLES:
            raise too_many(span)


def too_many(span: Span) -> Exception:
    return span.error(
        f"The model has more than the limit of {MOST_VARIABLES:,} variables, counting one for each extra lead or lag."
    )
