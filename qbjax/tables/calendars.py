"""Reads a table of years by months, or of years by quarters, as the one series that it is."""

import dataclasses
import itertools
import re
from collections import defaultdict

import pandas as pd

from qbjax.results.errors import InputError
from qbjax.tables.columns import Column
from qbjax.tables.dates import Timeline, plain_text, read_periods
from qbjax.tables.frequencies import FREQUENCIES
from qbjax.tables.grid import Grid
from qbjax.tables.numbers import is_missing
from qbjax.tables.stamps import PLAIN, is_part, read_stamp
from qbjax.tables.suggestions import listing
from qbjax.tables.table import simplify
from qbjax.tables.vocabulary import HALF_YEARS, IDENTIFIERS, WHOLE_YEARS

_PER_YEAR = {"M": 12, "Q": 4}
_WORDS = {"M": ("months", "monthly"), "Q": ("quarters", "quarterly")}
_Parts = list[tuple[int, Column]]
"""Columns, each with the month in which its part of the year starts."""


def columns_by_calendar(
    columns: list[Column], grid: Grid, dayfirst: bool | None, frequency: str | None
) -> list[Column]:
    """At its own `frequency`, each series' months or quarters as one column. Otherwise they stay annual series."""
    if frequency == "annual":
        return columns
    groups = defaultdict(list)
    for column in columns:
        if column.listed:
            groups[column.group].append(column)
    read: dict[int, Column] = {}
    joined = []
    for group in groups.values():
        parts = {unit: _parts(group, unit) for unit in _PER_YEAR}
        unit = FREQUENCIES[frequency] if frequency else "M" if parts["M"] else "Q"
        timeline = group[0].timeline
        if not parts[unit] or timeline is None or any(column.timeline is not timeline for column in group):
            continue
        years = read_periods(timeline, grid.name, dayfirst, from_1904=grid.from_1904, business_days=True)
        if not years.freqstr.startswith("Y"):
            continue
        layout, cause = f"{grid.name} looks like a table of years by {_WORDS[unit][0]}", _obstacle(parts[unit], unit)
        if frequency and cause:
            raise InputError(f"{layout}, but {cause}. Rearrange the table, or leave out frequency.")
        if frequency:
            calendar = {id(column) for found in parts.values() for _, column in found}
            others = [column for column in group if id(column) not in calendar and _is_other_series(column)]
            joined.append(_joined(parts[unit], unit, years, others, grid))
        else:
            remedy = "" if cause else f' frequency="{_WORDS[unit][1]}" reads them as one series.'
            notice = f'{layout}. Each is read as an annual series, which frequency="annual" confirms.{remedy}'
            read |= {id(column): dataclasses.replace(column, notice=notice) for column in group}
    return joined or [read.get(id(column), column) for column in columns]


def _heading(column: Column) -> str:
    return column.name.removeprefix(column.group).strip()


def _parts(columns: list[Column], unit: str) -> _Parts:
    """None where they are more likely series: M1 to M3 are money, Q1 to Q3 quartiles, and Q1 to Q5 quintiles."""
    stamps = [(read_stamp(f"2000 {_heading(each)}")[PLAIN], each) for each in columns if is_part(_heading(each))]
    parts = [(stamp.month, column) for stamp, column in stamps if stamp.unit == unit]
    headings = {simplify(_heading(column)) for column in columns}
    if headings & ({"q0", "q5", "v"} if unit == "Q" else {"m0", "m14", "m24"}):
        return []
    in_words = unit == "M" and len(parts) > 2 and all(simplify(_heading(column)).isalpha() for _, column in parts)
    return parts if in_words or len(parts) >= _PER_YEAR[unit] else []


def _is_other_series(column: Column) -> bool:
    heading = simplify(_heading(column))
    summary = WHOLE_YEARS.fullmatch(heading) or HALF_YEARS.fullmatch(heading)
    return not summary and not all(map(is_missing, column.cells))


def _obstacle(parts: _Parts, unit: str) -> str:
    """Why the columns cannot safely be read as one series."""
    months, step = [month for month, _ in parts], 12 // _PER_YEAR[unit]
    if sorted(months) != list(range(1, 13, step)):
        return "it does not have each of them once"
    if months[0] != 1 and all((b - a) % 12 == step for a, b in itertools.pairwise(months)):
        return f"they start with {_heading(parts[0][1])!r}, which leaves their calendar years open"
    return ""


def _joined(parts: _Parts, unit: str, years: pd.PeriodIndex, others: list[Column], grid: Grid) -> Column:
    """From its first value to its last, since such a table has cells for the rest of the current year."""
    entries = [
        (pd.Period(year=years[k].year, month=month, freq=unit), k, column)
        for k in years.argsort()
        for month, column in sorted(parts, key=lambda part: part[0])
    ]
    filled = [at for at, (_, k, column) in enumerate(entries) if not is_missing(column.cells[k])]
    entries = entries[filled[0] : filled[-1] + 1] if filled else entries
    lines, first = [column.lines[k] for _, k, column in entries], parts[0][1]
    titles = [_heading(column) for column in others]
    beside = f"Left out what is beside the {_WORDS[unit][0]} in {grid.name}"
    return Column(
        first.group or _identifier(grid, min(lines)) or "value",
        [column.cells[k] for _, k, column in entries],
        lines,
        Timeline([period for period, _, _ in entries], lines),
        aliases=() if first.group else ("value",),
        doubt=first.doubt,
        notice=f'{beside}: {listing(titles, "and")}. Read it with frequency="annual".' if titles else "",
        headings=[column.headings[k] if column.headings else _heading(column) for _, k, column in entries],
    )


def _identifier(grid: Grid, line: int) -> str:
    """The name that a row above `line` gives, as the BLS's "Series Id:" does."""
    above = (" ".join(map(plain_text, cells)) for number, cells in grid.rows if number < line and len(cells) <= 2)
    pairs = (re.fullmatch(r"(.+?):? +(\S+)", text) for text in above)
    return next((pair[2] for pair in pairs if pair and simplify(pair[1]) in IDENTIFIERS), "")
