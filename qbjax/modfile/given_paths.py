"""Reads the blocks that give values by period: `histval`, `conditional_forecast_paths` and `shocks`."""

import functools
import re

import numpy as np

from qbjax.modfile.blocks import keyword
from qbjax.modfile.matlab.values import Unknown, attempt, matrix
from qbjax.modfile.source import Span
from qbjax.modfile.syntax import parse
from qbjax.modfile.workspace import Block, Workspace

_HISTORY_ROW = re.compile(r"\s*([A-Za-z_]\w*)\s*\(\s*([+-]?)\s*(\d{1,9})\s*\)\s*=(?!=)")
_LAST_PERIOD = 100_000


def read_history(block: Block) -> dict[tuple[str, int], float]:
    """The values of `histval`, by name and period. Period 0 is the last before the start."""
    values = {}
    for span in block.statement.body:
        if not (row := _HISTORY_ROW.match(span.text)):
            raise span.error("Each row of histval must be `name(period) = value;`, such as `k(0) = 10;`.")
        block.space.declarations.require(row[1], ("variable", "shock", "deterministic shock"), span)
        if (period := int(row[2] + row[3])) > 0:
            raise span.error("histval gives the periods before the start. Number them 0, -1, -2 and so on.")
        if (row[1], period) in values:
            raise span.error(f"{row[1]}({period}) is given twice. Keep one.")
        value = block.space.required(parse(span.after(row.end()), "expression")[0], span, "histval")
        if not np.isfinite(value):
            raise span.error(f"{row[1]}({period}) is {value}. Give it a finite value.")
        values[row[1], period] = value
    return values


def read_conditions(block: Block) -> dict[str, np.ndarray]:
    """The paths of `conditional_forecast_paths` from period 1, with NaN in a period that is left out.

    They come in the order of the variables' declaration, in which Dynare pairs them with the controlled shocks.
    """
    rows, space = block.statement.body, block.space
    paths: dict[str, np.ndarray] = {}
    for first in range(0, len(rows), 3):
        words, parts = zip(*map(keyword, rows[first : first + 3]), strict=True)
        if words != ("var", "periods", "values"):
            raise rows[first].error("Each path must be `var y; periods 1:3 4; values 0.5 0.2;`.")
        space.declarations.require(name := parts[0].text.strip(), ("variable",), parts[0])
        if name in paths:
            raise parts[0].error(f"{name} has two paths. Join them.")
        paths[name] = _path(parts[1], parts[2], space)
    return {name: paths[name] for name in space.declarations.names("variable") if name in paths}


def read_announcements(block: Block) -> dict[str, np.ndarray]:
    """The paths that a `shocks` block gives to deterministic shocks, from period 1, with NaN where it gives none."""
    paths, name, periods = {}, "", None
    for span in block.statement.body:
        word, rest = keyword(span)
        if word == "var":
            name, periods = rest.text.strip(), None
        elif block.space.declarations.kinds.get(name) != "deterministic shock":
            continue
        elif word == "periods" and name not in paths:
            periods = rest
        elif word == "values" and periods is not None:
            paths[name] = _path(periods, rest, block.space)
        else:
            raise span.error(f"Give {name} one path in this block, as in `var {name}; periods 1:3; values 0.5;`.")
    return paths


def _path(periods: Span, values: Span, space: Workspace) -> np.ndarray:
    ranges, levels = _groups(periods, space), _groups(values, space)
    if not all(x.size and np.all((x >= 1) & (x <= _LAST_PERIOD) & (x % 1 == 0)) for x in ranges):
        raise periods.error(f"Periods are whole numbers from 1 to {_LAST_PERIOD:,}.")
    if len(ranges) != len(levels) or any(v.size not in (1, p.size) for p, v in zip(ranges, levels, strict=True)):
        raise values.error("These do not line up with the periods. Give one entry for each period or range.")
    path = np.full(int(max(map(np.max, ranges))), np.nan)
    for places, level in zip(ranges, levels, strict=True):
        path[places.astype(int) - 1] = level
    return path


def _groups(span: Span, space: Workspace) -> list[np.ndarray]:
    groups = []
    for node in parse(span, "values"):
        value = space.evaluate(node, span.line, dynare=True)
        value = value if isinstance(value, Unknown) else attempt(functools.partial(matrix, value), span.line)
        if isinstance(value, Unknown):
            raise value.refusal("this path")
        groups.append(np.asarray(value, float).ravel())
    return groups
