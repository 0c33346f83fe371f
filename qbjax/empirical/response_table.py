"""Reads the rows of a table of impulse responses, which is long or wide."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qbjax.results.errors import InputError, nearest, warn
from qbjax.tables.grid import Grid
from qbjax.tables.header import find_table
from qbjax.tables.numbers import is_missing
from qbjax.tables.table import Table, is_words, simplify
from qbjax.target import Label

_COLUMNS = ("shock", "variable", "horizon", "estimate", "se")
_SPREADS = dict.fromkeys(("se", "stderr", "stderror", "standarderror", "sd", "std", "stdev", "stddev"), "se")
_SPREADS |= dict.fromkeys(("var", "variance"), "variance")
_OTHER_NAMES = {"stderr": "se", "stderror": "se", "standarderror": "se"}
_COUNTERS = {
    "h",
    "horizons",
    "period",
    "periods",
    "step",
    "steps",
    "quarter",
    "month",
    "lag",
    "t",
    "time",
    "",
    "unnamed0",
}
"""Names of a column that counts the horizons, but may give the impact as 1."""
_GAP = r"[\W_]+"


class ResponseRows(NamedTuple):
    labels: list[Label]
    estimate: np.ndarray
    se: np.ndarray | None


def read_responses(grid: Grid, shock: Any, decimal: str | None, *, need_se: bool) -> ResponseRows:
    """A table is long if a column names the variables or holds the estimates. Otherwise it is wide."""
    shocks = [] if shock is None else list(shock) if isinstance(shock, list | tuple) else [shock]
    if not all(isinstance(name, str) and name.strip() for name in shocks):
        raise InputError(f"shock must be a shock's name, or a list of names, not {shock!r}.")
    if not grid.rows:
        raise InputError(f"{grid.name} is empty. It needs the columns {', '.join(_COLUMNS)}.")
    known = [set(_known(cells)) & set(_COLUMNS) for _, cells in grid.rows[:100]]
    header_row = max(range(len(known)), key=lambda k: len(known[k]))
    if known[header_row] & {"variable", "estimate"}:
        return _long(grid, header_row, shocks, decimal, need_se)
    table = Table.below(grid, header_row) if "horizon" in known[header_row] else find_table(grid)
    return _wide(table, shocks, decimal, need_se)


def _known(cells: Sequence[Any]) -> list[str]:
    return [_OTHER_NAMES.get(simplify(cell), simplify(cell)) for cell in cells]


def _long(grid: Grid, header_row: int, shocks: list[str], decimal: str | None, need_se: bool) -> ResponseRows:
    header = grid.rows[header_row][1]
    names = _known(header)
    # Beside a covariance matrix the errors are optional, and a column of variances is not looked at.
    spread = "variance" if need_se and "se" not in names and "variance" in names else "se"
    optional = {"se": not need_se, "shock": bool(shocks)}
    for name in (*_COLUMNS[:-1], spread):
        if names.count(name) > 1:
            raise InputError(f"{grid.name} has {names.count(name)} columns named {name!r}. Keep one.")
        if name not in names and not optional.get(name):
            others = [str(cell) for cell, simple in zip(header, names, strict=True) if simple not in _COLUMNS]
            close = nearest(name, others)
            raise InputError(
                f"{grid.name} has no column {name!r}. A table of responses needs {', '.join(_COLUMNS)}."
                + (f" Is it {close!r}?" if close else " Or name the one shock with shock=." * (name == "shock"))
            )
    table = Table.below(grid, header_row)
    if "shock" not in names and len(shocks) > 1:
        raise InputError(f"{grid.name} has no column 'shock' to tell {' from '.join(shocks[:2])}. Add one.")
    values = table.numbers([names.index(name) for name in ("horizon", "estimate", spread) if name in names], decimal)
    labels = _labels(
        table, _shocks(table, shocks) or shocks * len(values), table.text(names.index("variable")), values[:, 0]
    )
    se = _errors(table, names.index(spread), values[:, 2], spread) if spread in names else None
    return ResponseRows(labels, values[:, 1], se)


def _shocks(table: Table, given: list[str]) -> list[str]:
    """The column of shocks, if there is one."""
    if "shock" not in (names := _known(table.header)):
        return []
    if given:
        raise InputError(f"{table.grid.name} names its shocks in a column. Leave out shock=.")
    return table.text(names.index("shock"))


def _labels(table: Table, shocks: list[str], variables: list[str], horizons: np.ndarray) -> list[Label]:
    for line, shock, variable, horizon in zip(table.lines(), shocks, variables, horizons, strict=True):
        if not (shock and variable and horizon >= 0 and horizon.is_integer()):
            raise InputError(
                f"{table.grid.name}, line {line}: each row needs a shock, a variable, and a whole horizon of 0 or "
                f"more. This one has {shock!r}, {variable!r} and {horizon:g}."
            )
    return [Label(*row) for row in zip(shocks, variables, map(int, horizons), strict=True)]


def _errors(table: Table, column: int, values: np.ndarray, kind: str) -> np.ndarray:
    if kind == "se":
        return values
    if (negative := values < 0).any():
        raise InputError(
            f"{table.grid.name}, line {table.lines()[negative.argmax()]}, column {table.header[column]!r}: the "
            f"variance {values[negative][0]:g} is negative. Correct it, or write 0 if the response is fixed."
        )
    return np.sqrt(values)


def _wide(table: Table, shocks: list[str], decimal: str | None, need_se: bool) -> ResponseRows:
    """The responses come column after column. One that ends early leaves its cells empty."""
    names, file = _known(table.header), table.grid.name
    table.grid.announce_encoding(table.header)
    used = [k for k in table.used() if names[k] != "shock"]
    counter = [k for k in used if names[k] == "horizon"] or [k for k in used[:1] if names[k] in _COUNTERS]
    if len(counter) > 1:
        raise InputError(f"{file} has {len(counter)} columns named 'horizon'. Keep one.")
    row_numbers = [k for k in used[:1] if names[k] in ("", "unnamed0")]
    if counter and (rows := [row for row in table.rows if not all(map(is_missing, row[1]))]):
        table = dataclasses.replace(table, rows=rows)
    if remarks := [k for k in used if k not in counter and is_words(table.column(k))]:
        warn(
            f"Left out the columns of {file} that hold only words: {', '.join(repr(table.header[k]) for k in remarks)}."
        )
    pairs = _pairs(table, [k for k in used if k not in counter + row_numbers + remarks], need_se)
    numeric = [*counter, *pairs, *(spread[0] for spread in pairs.values() if spread)]
    values = dict(zip(numeric, table.numbers(numeric, decimal).T, strict=True))
    by_row = _shocks(table, shocks)
    horizons = values[counter[0]] if counter else _counted(table, by_row)
    if counter and names[counter[0]] != "horizon" and not (horizons == 0).any():
        raise InputError(
            f"The column {table.header[counter[0]]!r} of {file} has no 0, so the impact is not clear. Name it "
            "'horizon', and count from 0 at the impact."
        )
    labels, estimates, errors = [], [], []
    for column, spread in pairs.items():
        shock, variable = ("", table.header[column]) if by_row else _split(table.header[column], shocks, file)
        found = _labels(table, by_row or [shock] * len(horizons), [variable] * len(horizons), horizons)
        se = _errors(table, spread[0], values[spread[0]], spread[1]) if spread else np.full(len(found), np.nan)
        if not (filled := np.flatnonzero(~(np.isnan(values[column]) & np.isnan(se)))).size:
            raise InputError(f"The column {table.header[column]!r} of {file} is empty. Fill it in, or delete it.")
        labels += [found[k] for k in filled]
        estimates.append(values[column][filled])
        errors.append(se[filled])
    return ResponseRows(labels, np.concatenate(estimates), np.concatenate(errors) if all(pairs.values()) else None)


def _counted(table: Table, by_row: list[str]) -> np.ndarray:
    """Without a column of horizons, the first row is the impact."""
    lines = table.lines()
    if len(set(by_row)) > 1 or any(lines[0] < line < lines[-1] for line in table.grid.empty):
        raise InputError(f"{table.grid.name} has empty rows or several shocks, and needs a column 'horizon'. Add one.")
    return np.arange(len(lines), dtype=float)


def _pairs(table: Table, columns: list[int], need_se: bool) -> dict[int, tuple[int, str] | None]:
    """Each column of responses, with the column of its errors or variances and which of the two that is."""
    header, file = table.header, table.grid.name
    spreads: dict[int, tuple[int, str]] = {}
    for left, k in zip([None, *columns], columns, strict=False):
        if not header[k]:
            raise InputError(f"Column {k + 1} of {file} has no name. Name it, or delete it.")
        for kind, rest in _as_spread(header[k]):
            others = [j for j in columns if j != k and rest and simplify(header[j]) == simplify(rest)]
            beside = [] if rest or left is None else [left]
            owners = [j for j in others if header[j] == rest] or others or beside
            if len(owners) > 1:
                raise InputError(f"In {file}, {header[k]!r} could belong to {len(owners)} columns. Name them apart.")
            if owners:
                if (owner := owners[0]) in spreads:
                    raise InputError(
                        f"{file} gives the error of {header[owner]!r} twice, as {header[spreads[owner][0]]!r} and "
                        f"{header[k]!r}. Keep one."
                    )
                spreads[owner] = (k, kind)
                break
    taken = {k for k, _ in spreads.values()}
    pairs = {k: spreads.get(k) for k in columns if k not in taken}
    alone = [header[k] for k, spread in pairs.items() if spread is None] + [header[k] for k in taken if k in spreads]
    if not pairs or (alone and (need_se or spreads)):
        title = alone[0] if alone else "y"
        raise InputError(
            f"{file} has no standard error or variance for {title!r}. A wide table has a column such as '{title}_se' "
            f"or '{title}_var' for each response, and a long one has the columns {', '.join(_COLUMNS)}."
        )
    return pairs


def _as_spread(title: str) -> list[tuple[str, str]]:
    """The ways to read a name as that of an error: its kind, and the response's name, which may be left out."""
    title = re.sub(r"(?<=[a-z])\.\d+\Z", "", title)  # pandas numbers a name that is repeated
    cuts = [("", title)] + [
        pair
        for gap in re.finditer(_GAP, title)
        for pair in ((title[: gap.start()], title[gap.end() :]), (title[gap.end() :], title[: gap.start()]))
        if simplify(pair[0])
    ]
    return [(_SPREADS[simplify(word)], rest.rstrip(")]")) for rest, word in cuts if simplify(word) in _SPREADS]


def _split(title: str, shocks: list[str], file: str) -> tuple[str, str]:
    """The shock and the variable of a column such as `y`, `y_money`, `money_y` or `y to money`."""
    for shock in sorted(shocks, key=len, reverse=True):
        name = re.escape(shock)
        for form in (rf"(.+?)(?: to |{_GAP}){name}\W*", rf"{name}{_GAP}(.+)"):
            if found := re.fullmatch(form, title, re.IGNORECASE):
                return shock, found[1]
    if len(shocks) == 1:
        return shocks[0], title
    if not shocks and (found := re.fullmatch(r"(\S+) to (\S+)", title)):
        return found[2], found[1]
    raise InputError(
        f"{file} does not say to which shock {title!r} responds. Name the shock with shock=. For several, list them "
        f"there and name the columns as in '{title}_{shocks[0] if shocks else 'monetary'}'."
    )
