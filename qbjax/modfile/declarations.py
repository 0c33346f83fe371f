"""Reads a file's declarations of variables, shocks and parameters."""

import dataclasses
import re
from typing import NamedTuple

from qbjax.modfile.inline_names import declared_inline
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import MOST_VARIABLES, Span
from qbjax.modfile.syntax import parse
from qbjax.results.errors import suggest

_KINDS = {"var": "variable", "varexo": "shock", "varexo_det": "deterministic shock", "parameters": "parameter"}
_TRENDS = {"trend_var": "growth_factor", "log_trend_var": "log_growth_factor"}
_LISTS = (*_KINDS, *_TRENDS, "predetermined_variables", "model_local_variable", "change_type", "var_remove")
_VAR_OPTIONS = re.compile(r"\s*(?:(log)\s*(?:,|\Z))?\s*(?:((?:log_)?deflator)\s*=|\Z)", re.IGNORECASE)


class WrittenTrend(NamedTuple):
    """A growth factor or a deflator."""

    expression: Span
    additive: bool


@dataclasses.dataclass
class Declarations:
    kinds: dict[str, str] = dataclasses.field(default_factory=dict)
    long_names: dict[str, str] = dataclasses.field(default_factory=dict)
    tex_names: dict[str, str] = dataclasses.field(default_factory=dict)
    predetermined: set[str] = dataclasses.field(default_factory=set)
    growth: dict[str, WrittenTrend] = dataclasses.field(default_factory=dict)
    deflators: dict[str, WrittenTrend] = dataclasses.field(default_factory=dict)
    logged: list[str] = dataclasses.field(default_factory=list)
    """Those of `var(log)`."""
    removed: set[str] = dataclasses.field(default_factory=set)
    nostrict: bool = False
    _variables: int = 0

    def names(self, kind: str) -> tuple[str, ...]:
        return tuple(name for name, declared in self.kinds.items() if declared == kind)

    def require(self, name: str, kinds: tuple[str, ...], span: Span) -> str:
        """The kind of `name`, which must be one of `kinds`."""
        if (kind := self.kinds.get(name)) in kinds:
            return str(kind)
        if kind is not None:
            raise span.at(name).error(f"{name} is a {kind}, and this place needs a {' or a '.join(kinds)}.")
        if name in self.removed:
            raise span.at(name).error(f"{name} has been removed from the model. Remove it here too.")
        known = [other for other, declared in self.kinds.items() if declared in kinds]
        raise span.at(name).error(f"{name} is not declared. Names are case-sensitive. {suggest(name, known)}")

    def change(self, name: str, kind: str | None) -> None:
        """The name keeps its place in the order of declaration. With no kind it is removed."""
        if kind is not None:
            self.kinds[name] = kind
        else:
            self.removed.add(name)
            for table in (self.kinds, self.long_names, self.tex_names):
                table.pop(name, None)

    def read(self, statement: Statement) -> None:
        """Any statement may be given. Those that declare nothing are left alone."""
        word = statement.word
        for row in statement.body if word in ("model", "model_replace") else ():
            for name, kind in declared_inline(row):
                self._declare(name, kind, row)
        if word not in _LISTS:
            return
        options, span = _split(statement.span)
        if word == "var" and span.text.count("\n") > 20 * MOST_VARIABLES:
            raise too_many(span)
        names = []
        for _, _, token, tex, labels in parse(span, "declaration"):
            names.append(name := str(token))
            if word in _KINDS or word in _TRENDS:
                self._declare(name, _KINDS.get(word, "trend variable"), span)
                self.tex_names |= {name: str(tex)[1:-1]} if tex else {}
                self.long_names |= {name: labels["long_name"]} if labels and "long_name" in labels else {}
            elif word != "model_local_variable":
                self.require(name, ("variable",) if word == "predetermined_variables" else tuple(_KINDS.values()), span)
        self._apply(word, options, names, statement.span)

    def _apply(self, word: str, options: Span | None, names: list[str], span: Span) -> None:
        text = options.text if options else ""
        if word in _TRENDS:
            if not options or not (head := re.match(rf"\s*{_TRENDS[word]}\s*=", text, re.IGNORECASE)):
                raise span.error(f"Write this as {word}({_TRENDS[word]} = expression), and then the names.")
            self.growth |= dict.fromkeys(names, WrittenTrend(options.after(head.end()), word == "log_trend_var"))
        elif word == "change_type":
            if (kind := _KINDS.get(text.strip().lower())) is None:
                raise span.error(f"change_type needs one of {', '.join(_KINDS)} in brackets.")
            for name in names:
                self.change(name, kind)
        elif options and word == "var" and (head := _VAR_OPTIONS.match(text)):
            self.logged += names if head[1] else []
            if head[2]:
                self.deflators |= dict.fromkeys(
                    names, WrittenTrend(options.after(head.end()), head[2].lower() != "deflator")
                )
        elif options:
            known = "Its options are log, deflator and log_deflator." if word == "var" else "Remove it."
            raise span.error(f"The option {text.strip()[:40]} of {word} is refused. {known}")
        elif word == "predetermined_variables":
            self.predetermined.update(names)
        elif word == "var_remove":
            for name in names:
                self.change(name, None)

    def _declare(self, name: str, kind: str, span: Span) -> None:
        if self.kinds.get(name, kind) != kind:
            raise span.at(name).error(
                f"{name} is declared as a {self.kinds[name]} and as a {kind}. Rename one, or add a semicolon."
            )
        self._variables += kind == "variable" and name not in self.kinds
        self.kinds[name] = kind
        if self._variables > MOST_VARIABLES:
            raise too_many(span)


def _split(span: Span) -> tuple[Span | None, Span]:
    """What is in the brackets after the keyword, if anything, and the rest."""
    if not (opening := re.match(r"\s*\(", span.text)):
        return None, span
    inside, depth = span.after(opening.end()), 1
    for bracket in re.finditer("[()]", inside.text):
        if not (depth := depth + (1 if bracket[0] == "(" else -1)):
            return dataclasses.replace(inside, text=inside.text[: bracket.start()]), inside.after(bracket.end())
    raise span.error("This bracket is never closed. Add ).")


def too_many(span: Span) -> Exception:
    return span.error(
        f"The model has more than the limit of {MOST_VARIABLES:,} variables, counting one for each extra lead or lag."
    )
