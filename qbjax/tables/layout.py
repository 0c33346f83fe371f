"""Finds the header and the dates in a table of series."""

import dataclasses
import re
from collections import Counter
from typing import Any

import numpy as np

from qbjax.results.errors import InputError
from qbjax.tables.dates import as_number, read_date
from qbjax.tables.grid import Grid
from qbjax.tables.numbers import is_missing
from qbjax.tables.stamps import has_short_year, read_stamp
from qbjax.tables.table import Table, is_value, is_words, simplify

_YEARS = {"year", "yr", "years", "jahr", "annee", "année", "año", "ano", "anno"}
_PARTS = dict.fromkeys(("quarter", "qtr", "quartal", "trimestre"), "Q") | dict.fromkeys(("month", "monat", "mois"), "M")
_DATES = {"date", "dates", "datum", "observationdate", "sasdate", "yearquarter", "yq", *_YEARS, *_PARTS}
_COUNTERS = {"", "time", "timeline", "timeperiod", "period", "obs", "t", "index"}
"""Names of a column that may hold dates, or just count the rows."""
_GLANCE = 1000
_BROKEN = re.compile(r"#[A-Z/0]+[!?]|[+-]?inf(inity)?|\d+\W\d+", re.IGNORECASE)
"""What stands for a number and is none. In a table of one column it would pass for the header."""


def find_table(grid: Grid) -> Table:
    """The header is the row of names above the first values. Titles may precede it, and a row of units follow it."""
    rows = [cells for _, cells in grid.rows[:_GLANCE]]
    if not rows:
        raise InputError(f"{grid.name} is empty. It needs a row of names, and rows of numbers below it.")
    if grid.has_header:
        return Table.below(grid, 0)
    widths = Counter(len(cells) for cells in rows if any(map(is_value, cells[:50])))
    if not widths:
        raise InputError(f"{grid.name} has no numbers. It needs a row of names, and rows of numbers below it.")
    width = widths.most_common(1)[0][0]

    def names(k: int) -> bool:
        cells = rows[k]
        # R leaves out the header's first cell when the rows have names.
        short = len(cells) == width - 1 and k + 1 < len(rows) and bool(read_stamp(rows[k + 1][0]))
        numbered = simplify(cells[0]) in _DATES and not any(isinstance(c, str) and "." in c for c in cells)
        plain = not any(map(is_value, cells)) and not all(map(is_missing, cells)) and not _is_broken(cells)
        return (len(cells) >= width or short) and (plain or numbered)

    headers = [k for k in range(len(rows) - 1) if names(k) and not names(k + 1) and _starts(rows[k + 1])]
    # Notes such as "Updated, 2024" also follow a row of words. The data's own rows tend to begin with a value.
    data = next((k for k, cells in enumerate(rows) if len(cells) >= width and _begins_with_value(cells)), 0)
    last = max((k for k in headers if k < data), default=min(headers, default=None))
    above = rows[:last] if last is not None else []
    if last is None or any(len(cells) >= max(width, 2) and all(map(is_value, cells)) for cells in above):
        raise InputError(
            f"{grid.name} has no header: a row with a name for each of its {width} columns, above the numbers. "
            "Add one, or look for a delimiter inside the values, such as a decimal comma."
        )
    first = last
    while first and names(first - 1) and _is_units(rows[first], rows[first - 1]):
        first -= 1
    line, header = grid.rows[first]
    kept = [(line, [""] * (width - len(header)) + header), *grid.rows[last + 1 :]]
    return Table.below(dataclasses.replace(grid, rows=kept), 0)


def _starts(cells: list[Any]) -> bool:
    values = any(map(is_value, cells)) or _is_broken(cells)
    return values or all(map(is_missing, cells)) or (cells[0] == "" and is_words(cells))


def _is_broken(cells: list[Any]) -> bool:
    return len(cells) == 1 and bool(_BROKEN.fullmatch(str(cells[0])))


def _begins_with_value(cells: list[Any]) -> bool:
    return is_value(next(cell for cell in cells if cell != ""))


def _is_units(cells: list[Any], above: list[Any]) -> bool:
    filled = [str(cell) for cell in cells if cell != ""]
    bracketed = all(cell[0] in "([" for cell in filled)
    unnamed_dates = simplify(above[0]) in _DATES and simplify(cells[0]) not in _DATES
    return len(above) >= len(cells) and (bracketed or unnamed_dates or len(set(filled)) < len(set(above) - {""}) - 1)


def find_dates(table: Table, columns: list[int]) -> list[int]:
    """The column of dates, or those of years and of quarters or months, or none."""
    names = {k: simplify(table.header[k]) for k in columns}
    for k in columns:
        cells = [cell for cell in table.column(k, _GLANCE) if cell != ""]
        if 2 * sum(bool(read_stamp(cell)) or has_short_year(cell) for cell in cells[:20]) > len(cells[:20]):
            return [k]
    years, parts = ([k for k in columns if names[k] in known] for known in (_YEARS, _PARTS))
    if years and parts:
        return [years[0], min(parts, key=lambda k: _PARTS[names[k]])]
    for k in columns:
        if k == columns[0] or names[k] in _DATES | _COUNTERS:
            cells = table.column(k, _GLANCE)
            values = np.array([as_number(cell) for cell in cells])
            steps = np.abs(np.diff(values[np.isfinite(values)]))
            if names[k] in _DATES and not (values < 1000).all():
                return [k]
            # Under another name, only the even steps of years tell dates from a series.
            even = any(np.mean(np.abs(steps - step) < 0.01) > 0.6 for step in (1, 1 / 4, 1 / 12) if len(steps) > 1)
            if even and 1500 < np.nanmedian(values) < 2200:
                return [k]
            if names[k] in _COUNTERS - {"t", "index"} and all(map(read_date, cells)):
                return [k]
    return []


def date_cells(table: Table, columns: list[int]) -> list[Any]:
    """One date for each row. A year that is written once holds for the rows below it."""
    if len(columns) == 1:
        return table.column(columns[0])
    mark = _PARTS.get(simplify(table.header[columns[1]]), ":")
    cells, year = [], ""
    for written, part in zip(*(map(_plain, table.column(k)) for k in columns), strict=True):
        year = written or year
        cells.append(f"{year}{mark if part.isdigit() else ' '}{part}")
    return cells


def _plain(cell: Any) -> str:
    return f"{value:.0f}" if (value := as_number(cell)).is_integer() else str(cell)
