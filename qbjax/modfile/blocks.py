"""Reads the Dynare blocks that give numbers: `initval`, `endval`, `shocks` and `homotopy_setup`."""

import math
import re
from pathlib import Path
from typing import Any

from qbjax.modfile.matlab.values import Unknown
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import Span, read_lines
from qbjax.modfile.syntax import parse
from qbjax.modfile.workspace import Workspace
from qbjax.results.errors import InputError

_LEVELS = ("variable", "shock", "deterministic shock")
_SHOCK_ROW = re.compile(r"\s*(var|corr)\s+(\w+)\s*(?:,\s*(\w+)\s*)?(=|$)", re.IGNORECASE)


def keyword(span: Span) -> tuple[str, Span]:
    """A row's first word in lower case, and the rest."""
    match = re.match(r"\s*([A-Za-z_]\w*)?", span.text)
    assert match is not None
    return (match[1] or "").lower(), span.after(match.end())


def read_levels(statement: Statement, space: Workspace, doubt: Unknown | None) -> None:
    for span in statement.body:
        if not (head := re.match(r"\s*([A-Za-z_]\w*)\s*=(?!=)", span.text)):
            raise span.error(f"Each row of {statement.word} must be `name = value;`.")
        kind = space.declarations.require(head[1], _LEVELS, span)
        value = space.number(parse(span.after(head.end()), "expression")[0], span.line, guess=kind == "variable")
        space.levels[head[1]] = doubt if doubt and kind != "variable" else value
    space.solved = None


def read_shocks(statement: Statement, space: Workspace, doubt: Unknown | None) -> list[tuple[str, Span]]:
    """Set variances and covariances. The rows that give a path are returned with their shock's name, unused."""
    if statement.options & {"surprise", "learnt_in"}:
        return [("", span) for span in statement.body]
    if "overwrite" in statement.options:
        space.second_moments = dict.fromkeys(space.second_moments, ("covariance", doubt)) if doubt else {}
        space.correlations = {}
    unused, current = [], None
    correlated: set[tuple[str, str]] = set()
    order = {name: k for k, name in enumerate(space.declarations.kinds)}
    for span in statement.body:
        word, rest = keyword(span)
        if word == "skew":
            raise span.error("Shocks are normal here. Remove their skewness.")
        if row := _SHOCK_ROW.match(span.text):
            for name in filter(None, row.group(2, 3)):
                space.declarations.require(name, _LEVELS, span)
            current, rest = row[2], span.after(row.end())
            if not row[4] and not row[3] and word == "var":
                continue
            first, second = sorted([row[2], row[3] or row[2]], key=order.__getitem__)
        elif word == "stderr" and current:
            first = second = current
        elif word in ("periods", "values", "add", "multiply") and current:
            unused.append((current, span))
            continue
        else:
            raise span.error("Expected `var e; stderr x;`, `var e = x;`, `var e, u = x;` or `corr e, u = x;`.")
        (node,) = parse(rest, "expression")
        value = doubt or space.number(node, span.line)
        if word == "corr" and first == second:
            raise span.error("A correlation needs two different names: `corr e, u = x;`.")
        if word == "stderr" and isinstance(value, float):
            value *= value
        space.second_moments[first, second] = "correlation" if word == "corr" else "covariance", value
        if word == "corr":
            space.correlations[first, second] = value
        elif first != second:
            space.correlations.pop((first, second), None)
        space.computed_from[second_moment_name(first, second)] = space.sources(node)
        correlated |= {(first, second)}
    _fix_covariances(space, correlated)
    return unused


def _fix_covariances(space: Workspace, stated_here: set[tuple[str, str]]) -> None:
    """Dynare turns a correlation into a covariance with the variances in force at the end of its block.

    Without two such variances it stays a correlation.
    """
    for first, second in stated_here:
        kind, value = space.second_moments[first, second]
        a, b = (space.second_moments.get((name, name), ("", 0.0))[1] for name in (first, second))
        if kind != "correlation" or isinstance(value, Unknown) or isinstance(a, Unknown) or isinstance(b, Unknown):
            continue
        if a * b > 0:
            space.second_moments[first, second] = "covariance", value * math.sqrt(a * b)


def restate_covariances(space: Workspace) -> None:
    """After spreads were estimated, each stated correlation gives its covariance anew."""
    space.second_moments |= {pair: ("correlation", value) for pair, value in space.correlations.items()}
    _fix_covariances(space, set(space.correlations))


def second_moment_name(first: str, second: str) -> str:
    """The parameter that stands for a standard deviation or a correlation."""
    return f"stderr_{first}" if first == second else f"corr_{first}_{second}"


def read_homotopy(statement: Statement, space: Workspace, doubt: Unknown | None) -> None:
    """Only where the path ends matters."""
    for span in statement.body:
        name, *values = parse(span, "fields")
        if not name or name[0] != "name" or not values or values[-1] is None:
            raise span.error("Each row of homotopy_setup must be `name, first, last;` or `name, last;`.")
        value = doubt or space.number(values[-1], span.line)
        if space.declarations.require(name[1], ("parameter", *_LEVELS[1:]), span) == "parameter":
            space.set_parameter(name[1], value)
        else:
            space.levels[name[1]] = value


def _file_named(statement: Statement) -> str:
    return statement.span.text.strip(" ()'\"\n\t")


def save_values(statement: Statement, space: Workspace, doubt: Unknown | None) -> None:
    """`save_params_and_steady_state` writes no file here. A later statement can still load the values."""
    steady: Any = space.solved() if space.solved else {}
    if isinstance(steady, Unknown):
        steady = dict.fromkeys(space.declarations.names("variable"), steady)
    values = space.parameters | space.levels | steady
    space.saved[_file_named(statement)] = {name: doubt or value for name, value in values.items()}


def read_saved_values(statement: Statement, space: Workspace, folder: Path, doubt: Unknown | None) -> None:
    """`load_params_and_steady_state`, whose file has a name and a number on each line."""
    try:
        if (values := space.saved.get(_file_named(statement))) is None:
            rows = [line.text.split() for line in read_lines(folder / _file_named(statement))]
            values = {name: float(value) for name, value in filter(None, rows)}
    except InputError as error:
        raise statement.span.error(str(error)) from None
    except ValueError:
        raise statement.span.error("That file must have a name and a number on each line.") from None
    space.solved = None
    for name, value in values.items():
        if space.declarations.kinds.get(name) == "parameter":
            space.set_parameter(name, doubt or value)
        elif name in space.declarations.kinds:
            space.levels[name] = doubt or value
