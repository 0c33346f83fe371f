"""A grid with a header: columns by name, as text or as numbers."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qbjax.results.errors import InputError
from qbjax.tables.columns import Column, parse_columns
from qbjax.tables.dates import is_year
from qbjax.tables.grid import Grid, Row
from qbjax.tables.numbers import is_formula, is_missing, is_number
from qbjax.tables.stamps import has_short_year, read_stamp
from qbjax.tables.suggestions import listing, suggest_column
from qbjax.tables.text import fold

KEYED = re.compile(r"(.+?)[ _]*[(\[](\w+(?:\.[\w-]+)+)[)\]]")
"""A title, and the key that the ECB and others put in brackets after it."""


def simplify(name: Any) -> str:
    """A column's name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", str(name)).casefold()


def matching_columns(name: str, header: Sequence[str]) -> list[int]:
    """The closest matches: as written, or in any letter case, or without spaces and underscores."""
    forms: list[Callable[[str], str]] = [str, fold, lambda title: re.sub(r"[ _]", "", fold(title))]
    matches = ([k for k, title in enumerate(header) if form(title) == form(name)] for form in forms)
    return next(filter(None, matches), [])


def find_column(name: str, header: Sequence[str], where: str) -> int:
    found = matching_columns(name, header)
    if not found:
        keys = {k: keyed[2] for k, title in enumerate(header) if (keyed := KEYED.fullmatch(title))}
        found = [k for k, key in keys.items() if fold(key) == fold(name)]
    if not found:
        raise InputError(f"There is no column {name!r} in {where}. {suggest_column(name, header)}")
    if len(found) > 1:
        titles = listing([header[k] for k in found], "and")
        raise InputError(f"In {where}, {name!r} could mean the columns {titles}. Rename one, or spell it exactly.")
    return found[0]


def is_value(cell: Any) -> bool:
    return is_number(cell) or bool(read_stamp(cell)) or has_short_year(cell) or is_formula(cell)


def is_words(cells: Sequence[Any]) -> bool:
    """Whether there is text, and nothing that is a value or starts like one."""
    words = False
    for cell in cells:
        if not is_missing(cell):
            if not isinstance(cell, str) or re.match(r"\W*\d", cell) or is_value(cell):
                return False
            words = True
    return words


def _is_note(cells: list[Any]) -> bool:
    """Words, with at most a date or a year after them, as in "Source: BEA, 2024"."""
    first, *rest = (cell for cell in cells if cell != "")
    if not isinstance(first, str) or is_value(first) or is_missing(first) or first[0].isdigit():
        return False
    values = sum(map(is_value, rest))
    return (not values and (" " in first or ":" in first)) or (values == 1 and ": " in first)


def _legend(rows: list[Row]) -> int:
    """Where the text at the end begins: at a note, after a blank line, or where the dates stop."""

    def is_text(cells: list[Any]) -> bool:
        first, *rest = (cell for cell in cells if cell != "")
        worded = any(isinstance(cell, str) and not is_missing(cell) and not is_value(cell) for cell in cells)
        return _is_note(cells) or (worded and not read_stamp(first) and not any(map(is_value, rest)))

    start = len(rows)
    while start and is_text(rows[start - 1][1]):
        start -= 1
    for k in range(start, len(rows)):
        line, cells = rows[k]
        first = next(cell for cell in cells if cell != "")
        column, (above, earlier) = cells.index(first), rows[max(k - 1, 0)]
        undated = column < len(earlier) and bool(read_stamp(earlier[column]) or is_year(earlier[column]))
        if _is_note(cells) or (k and not is_value(first) and (line > above + 1 or undated)):
            return k
    return len(rows)


@dataclasses.dataclass(frozen=True)
class Table:
    grid: Grid
    header: list[str]
    rows: list[Row]
    """Each as long as the header."""
    about: list[list[Any]] = dataclasses.field(default_factory=list)
    """The other rows above the data, such as units and codes."""
    doubt: str = ""
    """A warning, if another row could be the header."""

    @classmethod
    def below(cls, grid: Grid, header_row: int) -> "Table":
        """The rows under the header, less a row of units, repeats of the header and notes or a legend at the end."""
        header = grid.rows[header_row][1]
        rows = [row for row in grid.rows[header_row + 1 :] if row[1] != header]
        if len(rows) > 1 and rows[0][1][0] == "" and (is_words(rows[0][1]) or set(rows[0][1]) <= {"", "-"}):
            rows.pop(0)
        rows = rows[: _legend(rows)]
        if not rows:
            raise InputError(f"{grid.name} has a header but no rows below it.")
        for line, cells in rows:
            # Between spaces an empty cell leaves no trace, so a short row cannot be lined up.
            if len(cells) > len(header) or (grid.delimiter == " " and len(cells) < len(header)):
                raise InputError(
                    f"{grid.name}, line {line}, has {len(cells)} cells, but the header has {len(header)}. Look for a "
                    "delimiter inside a value, such as a decimal comma, or a column without a name."
                )
        padded = [(line, cells + [""] * (len(header) - len(cells))) for line, cells in rows]
        return cls(grid, [str(name) for name in header], padded)

    def column(self, column: int, most: int | None = None) -> list[Any]:
        return [cells[column] for _, cells in self.rows[:most]]

    def lines(self) -> list[int]:
        return [line for line, _ in self.rows]

    def used(self) -> list[int]:
        """The columns that have a name or a cell."""
        return [k for k, title in enumerate(self.header) if title or any(cells[k] != "" for _, cells in self.rows)]

    def text(self, column: int) -> list[str]:
        values = [str(cell) for cell in self.column(column)]
        self.grid.announce_encoding(values)
        return values

    def numbers(self, columns: Sequence[int], decimal: str | None = None) -> np.ndarray:
        """`[row, column]`, with NaN for a missing value."""
        lines = self.lines()
        found = [Column(self.header[k], self.column(k), lines) for k in columns]
        return np.column_stack(parse_columns(found, self.grid.name, self.grid.delimiter, decimal))
