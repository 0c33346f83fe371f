"""Reads the `matched_irfs` block as the rows of a target."""

import functools
import re
from typing import Any

import numpy as np

from qbjax.modfile.blocks import keyword
from qbjax.modfile.matlab.values import Unknown, attempt, matrix
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import Span
from qbjax.modfile.syntax import parse
from qbjax.modfile.workspace import Workspace, refuse

Matched = dict[tuple[str, str, int], tuple[float, float]]
"""For a shock, a variable and a horizon, the response and its weight. Dynare's period 1 is horizon 0."""

_WEIGHT_ROW = re.compile(r"\s*(\w+)\s*\(\s*(\d+)\s*\)\s*,\s*(\w+)\s*,\s*(\w+)\s*\(\s*(\d+)\s*\)\s*,\s*(\w+)\s*,")


def read_matched(statement: Statement, space: Workspace, matched: Matched) -> None:
    if "overwrite" in statement.options:
        matched.clear()
    entry: dict[str, Span] = {}
    for span in statement.body:
        word, rest = keyword(span)
        if word not in ("var", "varexo", "periods", "values", "weights"):
            raise span.error("Expected var, varexo, periods, values or weights.")
        if word in entry or (word.startswith("var") and "values" in entry):
            _add(entry, space, matched)
            entry = {}
        entry[word] = rest
    if entry:
        _add(entry, space, matched)


def _add(entry: dict[str, Span], space: Workspace, matched: Matched) -> None:
    if missing := [word for word in ("var", "varexo", "periods", "values") if word not in entry]:
        raise next(iter(entry.values())).error(
            f"This response has no {missing[0]}. It needs var, varexo, periods and values."
        )
    variable, shock = entry["var"].text.strip(), entry["varexo"].text.strip()
    space.declarations.require(variable, ("variable",), entry["var"])
    space.declarations.require(shock, ("shock",), entry["varexo"])
    periods = _groups(entry["periods"], space)
    if not all(np.all((group >= 1) & (group % 1 == 0)) for group in periods):
        raise entry["periods"].error("Periods are whole numbers, and the impact is period 1.")
    values = _by_period(entry["values"], periods, space)
    weights = _by_period(entry["weights"], periods, space) if "weights" in entry else np.ones(len(values))
    for period, value, weight in zip(np.concatenate(periods), values, weights, strict=True):
        if (label := (shock, variable, int(period) - 1)) in matched:
            raise entry["periods"].error(f"Period {period:g} of {variable} to {shock} is given twice. Keep one.")
        matched[label] = float(value), float(weight)


def _groups(span: Span, space: Workspace) -> list[np.ndarray]:
    groups: list[Any] = []
    for node in parse(span, "values"):
        value = space.evaluate(node, span.line, dynare=True)
        groups.append(value if isinstance(value, Unknown) else attempt(functools.partial(matrix, value), span.line))
        if isinstance(groups[-1], Unknown):
            raise refuse(groups[-1], "matched_irfs")
    return [group.ravel() for group in groups]


def _by_period(span: Span, periods: list[np.ndarray], space: Workspace) -> np.ndarray:
    """One number for each period. A group may give one number for all of its periods."""
    groups = _groups(span, space)
    groups = groups * len(periods) if len(groups) == 1 and groups[0].size == 1 else groups
    if len(groups) != len(periods) or any(g.size not in (1, p.size) for g, p in zip(groups, periods, strict=True)):
        raise span.error("These do not line up with the periods. Give one entry for each period or range.")
    return np.concatenate([np.broadcast_to(group, period.shape) for group, period in zip(groups, periods, strict=True)])


def read_matched_weights(statement: Statement, space: Workspace, matched: Matched) -> None:
    for span in statement.body:
        if not (row := _WEIGHT_ROW.match(span.text)):
            raise span.error("Expected `y(period), shock, y(period), shock, weight;`.")
        first, second = ((row[k + 2], row[k], int(row[k + 1]) - 1) for k in (1, 4))
        if first != second or first not in matched:
            raise span.error(
                "Only the weight of a matched response with itself can be read. Pass a full matrix as weighting= to "
                "MinimumDistance."
            )
        weight = space.required(parse(span.after(row.end()), "expression")[0], span, "matched_irfs_weights")
        matched[first] = matched[first][0], weight
