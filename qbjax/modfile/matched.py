"""Reads the blocks `matched_irfs` and `matched_irfs_weights`."""

import functools
import re
from typing import Any

import numpy as np

from qbjax.dsge.matched_irfs import MatchedIrfs
from qbjax.modfile.blocks import keyword
from qbjax.modfile.matlab.values import Unknown, attempt, matrix
from qbjax.modfile.restrictions import period_range
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import Span
from qbjax.modfile.steps import Step
from qbjax.modfile.syntax import Node, parse
from qbjax.modfile.workspace import Workspace
from qbjax.target import Label

_RESPONSE = r"\s*(\w+)\s*\(([\d\s:]+)\)\s*,\s*(\w+)\s*,"
_WEIGHT_ROW = re.compile(_RESPONSE * 2)
_LAST_PERIOD = 9999

_Rows = dict[Label, tuple[float, float]]


def matched_irfs_at(step: Step) -> MatchedIrfs:
    """A block adds to those before it, and replaces any entry that they have too."""
    rows: _Rows = {}
    weights: dict[tuple[Label, Label], float] = {}
    for block in step.blocks("matched_irfs"):
        rows |= _read_responses(*block)
    for block in step.blocks("matched_irfs_weights"):
        weights |= _read_weights(*block)
    return MatchedIrfs(rows, weights)


def _read_responses(statement: Statement, space: Workspace) -> _Rows:
    rows: _Rows = {}
    entry: dict[str, Span] = {}
    for span in statement.body:
        word, rest = keyword(span)
        if word not in ("var", "varexo", "periods", "values", "weights"):
            raise span.error("Expected var, varexo, periods, values or weights.")
        if word in entry or (word.startswith("var") and "values" in entry):
            _add(entry, space, rows)
            entry = {}
        entry[word] = rest
    if entry:
        _add(entry, space, rows)
    return rows


def _add(entry: dict[str, Span], space: Workspace, rows: _Rows) -> None:
    if missing := [word for word in ("var", "varexo", "periods", "values") if word not in entry]:
        raise next(iter(entry.values())).error(
            f"This response has no {missing[0]}. It needs var, varexo, periods and values."
        )
    variable, shock = entry["var"].text.strip(), entry["varexo"].text.strip()
    space.declarations.require(variable, ("variable",), entry["var"])
    space.declarations.require(shock, ("shock",), entry["varexo"])
    periods = _groups(entry["periods"], space)
    if not all(group.size and np.all((group >= 1) & (group <= _LAST_PERIOD) & (group % 1 == 0)) for group in periods):
        raise entry["periods"].error(f"Periods are whole numbers up to {_LAST_PERIOD:,}, and the impact is period 1.")
    values = _by_period(entry["values"], periods, space)
    weights = _by_period(entry["weights"], periods, space) if "weights" in entry else np.ones(len(values))
    for period, value, weight in zip(np.concatenate(periods), values, weights, strict=True):
        if (label := Label(shock, variable, int(period) - 1)) in rows:
            raise entry["periods"].error(f"Period {period:g} of {variable} to {shock} is given twice. Keep one.")
        rows[label] = float(value), float(weight)


def _groups(span: Span, space: Workspace) -> list[np.ndarray]:
    return [_vector(node, span, space, "matched_irfs") for node in parse(span, "values")]


def _vector(node: Node, span: Span, space: Workspace, block: str) -> np.ndarray:
    value: Any = space.evaluate(node, span.line, dynare=True)
    value = value if isinstance(value, Unknown) else attempt(functools.partial(matrix, value), span.line)
    if isinstance(value, Unknown):
        raise value.refusal(block)
    return np.ravel(value, order="F")


def _by_period(span: Span, periods: list[np.ndarray], space: Workspace) -> np.ndarray:
    """One number for each period. A group may give one number for all of its periods."""
    groups = _groups(span, space)
    groups = groups * len(periods) if len(groups) == 1 and groups[0].size == 1 else groups
    if len(groups) != len(periods) or any(g.size not in (1, p.size) for g, p in zip(groups, periods, strict=True)):
        raise span.error("These do not line up with the periods. Give one entry for each period or range.")
    return np.concatenate([np.broadcast_to(group, period.shape) for group, period in zip(groups, periods, strict=True)])


def _read_weights(statement: Statement, space: Workspace) -> dict[tuple[Label, Label], float]:
    """Two ranges of periods are paired in turn."""
    weights = {}
    for span in statement.body:
        if not (row := _WEIGHT_ROW.match(span.text)):
            raise span.error("Expected `y(period), shock, x(period), shock, weight;`.")
        firsts, seconds = (_labels(row[k], row[k + 1], row[k + 2], span, space) for k in (1, 4))
        values = _vector(parse(span.after(row.end()), "expression")[0], span, space, "matched_irfs_weights")
        if len(firsts) != len(seconds) or values.size not in (1, len(firsts)):
            raise span.error("The two ranges of periods and the weights do not line up. Give them the same length.")
        for first, second, value in zip(firsts, seconds, np.broadcast_to(values, len(firsts)), strict=True):
            weights[min(first, second), max(first, second)] = float(value)
    return weights


def _labels(variable: str, periods: str, shock: str, span: Span, space: Workspace) -> list[Label]:
    space.declarations.require(variable, ("variable",), span)
    space.declarations.require(shock, ("shock",), span)
    if min(found := period_range(periods, span)) < 1:
        raise span.error("The impact is period 1, and there is none before it.")
    return [Label(shock, variable, period - 1) for period in found]
