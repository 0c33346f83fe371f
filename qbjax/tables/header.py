"""Finds the row of names in a table, among titles, units and other rows that describe the series."""

import dataclasses
import itertools
import re
from collections import Counter
from typing import Any

from qbjax.results.errors import InputError, warn
from qbjax.tables.dates import read_date
from qbjax.tables.grid import Grid
from qbjax.tables.numbers import is_missing, is_number
from qbjax.tables.stamps import has_short_year, is_part, read_stamp
from qbjax.tables.table import Table, is_value, is_words, simplify
from qbjax.tables.vocabulary import DATES, IDENTIFIERS, PERIODS, describes_series, is_unit

_GLANCE = 1000
_BROKEN = re.compile(r"#[A-Z/0]+[!?]|[+-]?inf(inity)?|\d+\W\d+", re.IGNORECASE)
"""What stands for a number and is none. In a table of one column it would pass for the header."""


def find_table(grid: Grid) -> Table:
    """The header is a row of names above the first values. Titles may precede it, and units and the like follow it."""
    rows = [cells for _, cells in grid.rows[:_GLANCE]]
    if not rows:
        raise InputError(f"{grid.name} is empty. It needs a row of names, and rows of numbers below it.")
    if table := _above_dates(grid, rows):
        return table
    return Table.below(grid, 0) if grid.has_header else _above_values(grid, rows)


def _above_dates(grid: Grid, rows: list[list[Any]]) -> Table | None:
    """Where rows begin with a date, all that is above the first date is about the series, and one row names them."""
    start, margin = _first_date(rows)
    if start < 2 or not (read_date(rows[start][margin]) or has_short_year(rows[start][margin])):
        return None
    held = {k for cells in rows[start : start + 200] for k, cell in enumerate(cells) if k != margin and is_number(cell)}
    if is_part(_cell(rows[start], margin + 1)) or not any(_cell(cells, margin + 1) for cells in rows[:start]):
        held.discard(margin + 1)
    names = {k: [_cell(cells, column) for column in sorted(held)] for k, cells in enumerate(rows[:start])}
    labels = [_cell(cells, margin) for cells in rows[:start]]
    if not held or not (choices := [0] if grid.has_header else _rows_of_names(names, labels)):
        return None
    chosen, kept = choices[-1], []
    for k in range(chosen + 1, start):
        line, label, numbers = grid.rows[k][0], labels[k], any(map(is_number, names[k]))
        if is_missing(label):
            described = not numbers and not all(map(is_missing, rows[k]))
        else:
            described = is_words([label]) and not _is_broken([label]) and not re.search(r"\d{4}", label)
        if not described:
            kept.append(grid.rows[k])
        elif numbers and not describes_series(simplify(label)):
            warn(f"Left out line {line} of {grid.name}, which has {label!r} for a date. If it holds data, date it.")
    table = Table.below(dataclasses.replace(grid, rows=[grid.rows[chosen], *kept, *grid.rows[start:]]), 0)
    about = [cells for k, cells in enumerate(rows[:start]) if k != chosen and grid.rows[k] not in kept]
    return dataclasses.replace(table, about=about, doubt=_two_headers(grid, choices[0], chosen) if choices[1:] else "")


def _two_headers(grid: Grid, upper: int, lower: int) -> str:
    return (
        f"{grid.name} has rows of names on lines {grid.rows[upper][0]} and {grid.rows[lower][0]}, and the lower one is "
        "used. Delete the other, or pick columns by either name with columns=."
    )


def _first_date(rows: list[list[Any]]) -> tuple[int, int]:
    """Its row and column, if the table has dates. They come first in a row, or below the head of a row of codes."""
    start = next((k for k, cells in enumerate(rows) if _begins_with_value(cells) and _has_data(rows[k : k + 2])), 0)
    for column, cell in enumerate(rows[start]):
        if is_words([cell]) and describes_series(simplify(cell)):
            for k in range(start, min(start + 20, len(rows))):
                if column < len(rows[k]) and read_stamp(rows[k][column]):
                    return k, column
    return start, next(k for k, cell in enumerate(rows[start]) if cell != "")


def _has_data(rows: list[list[Any]]) -> bool:
    """A date that stands alone above words is a title."""
    return any(map(is_number, rows[0][1:])) or _begins_with_value(rows[-1]) or is_part(_cell(rows[0], 1))


def _cell(cells: list[Any], column: int) -> str:
    return str(cells[column]) if column < len(cells) else ""


def _rows_of_names(names: dict[int, list[str]], labels: list[str]) -> list[int]:
    """The row that names the series, or those that do so equally well. `labels` are the cells above the dates."""
    simple = [simplify(label) for label in labels]
    dated = {k for k in names if simple[k] in DATES | PERIODS}
    rows = [
        k
        for k, cells in names.items()
        if all(cells)
        and not describes_series(simple[k])
        and not any(read_stamp(cell) for cell in cells)
        and (k in dated or not (any(map(is_number, cells)) or all(map(is_missing, cells))))
    ]
    # A row that is headed like a column of dates gives way only to names that stand right above its units.
    headed = [k for k in rows if k in dated and not (_are_units(names[k]) and k - 1 in rows and not labels[k - 1])]
    if headed:
        return [([k for k in headed if not _are_units(names[k])] or headed)[-1]]
    for suits in (
        lambda k: not _are_units(names[k]),
        lambda k: len(set(names[k])) == len(names[k]),
        lambda k: simple[k] in IDENTIFIERS,
        lambda k: not labels[k],
        lambda k: not any(" " in name for name in names[k]),
    ):
        rows = list(filter(suits, rows)) or rows
    return rows


def _are_units(cells: list[Any]) -> bool:
    filled = [str(cell) for cell in cells if cell != ""]
    currencies = all(cell.lower() in ("usd", "eur", "gbp") for cell in filled) and len(set(filled)) > 1
    return 2 * sum(map(is_unit, filled)) > len(filled) and not currencies


def _above_values(grid: Grid, rows: list[list[Any]]) -> Table:
    widths = Counter(len(cells) for cells in rows if any(map(is_value, cells[:50])))
    if not widths:
        raise InputError(f"{grid.name} has no numbers. It needs a row of names, and rows of numbers below it.")
    width = widths.most_common(1)[0][0]

    def names(k: int) -> bool:
        cells = rows[k]
        # R leaves out the header's first cell when the rows have names.
        short = len(cells) == width - 1 and k + 1 < len(rows) and bool(read_stamp(rows[k + 1][0]))
        numbered = simplify(cells[0]) in DATES and not any(isinstance(c, str) and "." in c for c in cells)
        plain = not any(map(is_value, cells)) and not all(map(is_missing, cells)) and not _is_broken(cells)
        return (len(cells) >= width or short) and (plain or numbered)

    # Notes such as "Updated, 2024" also follow a row of words. The data's own rows tend to begin with a value.
    data = next((k for k, cells in enumerate(rows) if len(cells) >= width and _begins_with_value(cells)), 0)
    headers = (k for k in range(len(rows) - 1) if names(k) and not names(k + 1) and _starts(rows[k + 1]))
    last = next(headers, None)
    last = max(itertools.takewhile(lambda k: k < data, headers), default=last)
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
    table = Table.below(dataclasses.replace(grid, rows=kept), 0)
    about = rows[first + 1 : last + 1]
    # Single words above phrases may be names above their descriptions.
    if first and width > 1 and names(first - 1) and _has_phrases(header) and not _has_phrases(rows[first - 1]):
        return dataclasses.replace(table, about=[rows[first - 1], *about], doubt=_two_headers(grid, first - 1, first))
    return dataclasses.replace(table, about=about)


def _has_phrases(cells: list[Any]) -> bool:
    return any(" " in str(cell) for cell in cells)


def _starts(cells: list[Any]) -> bool:
    values = any(map(is_value, cells)) or _is_broken(cells)
    return values or all(map(is_missing, cells)) or (cells[0] == "" and is_words(cells))


def _is_broken(cells: list[Any]) -> bool:
    return len(cells) == 1 and bool(_BROKEN.fullmatch(str(cells[0])))


def _begins_with_value(cells: list[Any]) -> bool:
    return is_value(next(cell for cell in cells if cell != ""))


def _is_units(cells: list[Any], above: list[Any]) -> bool:
    filled = [str(cell) for cell in cells if cell != ""]
    worded = all(cell[0] in "([" for cell in filled) or (
        _are_units(cells) and (len(above) > 1 or not _has_phrases(above)) and simplify(cells[0]) not in DATES
    )
    unnamed_dates = simplify(above[0]) in DATES and simplify(cells[0]) not in DATES
    return len(above) >= len(cells) and (worded or unnamed_dates or len(set(filled)) < len(set(above) - {""}) - 1)
