"""A grid with a header: columns by name, as text or as numbers."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qbjax.results.errors import InputError, check_names, suggest, warn
from qbjax.tables.grid import Grid, Row
from qbjax.tables.numbers import decimal_mark, is_missing, is_number, parse_number
from qbjax.tables.stamps import has_short_year, read_stamp
from qbjax.tables.text import fold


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
        raise InputError(f"There is no column {name!r} in {where}. {suggest(name, header)}")
    if len(found) > 1:
        titles = " and ".join(repr(header[k]) for k in found[:2])
        raise InputError(f"In {where}, {name!r} could mean the columns {titles}. Rename one, or spell it exactly.")
    return found[0]


def is_value(cell: Any) -> bool:
    return is_number(cell) or bool(read_stamp(cell)) or has_short_year(cell)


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


@dataclasses.dataclass(frozen=True)
class Table:
    grid: Grid
    header: list[str]
    rows: list[Row]
    """Each as long as the header."""

    @classmethod
    def below(cls, grid: Grid, header_row: int) -> "Table":
        """The rows under the header, less a row of units, repeats of the header and any notes at the end."""
        header = grid.rows[header_row][1]
        rows = [row for row in grid.rows[header_row + 1 :] if row[1] != header]
        if len(rows) > 1 and rows[0][1][0] == "" and (is_words(rows[0][1]) or set(rows[0][1]) <= {"", "-"}):
            rows.pop(0)
        while rows and _is_note(rows[-1][1]):
            rows.pop()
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

    def text(self, column: int) -> list[str]:
        values = [str(cell) for cell in self.column(column)]
        self.announce_encoding(values)
        return values

    def announce_encoding(self, values: Sequence[str]) -> None:
        if self.grid.guessed_encoding:
            for value in [value for value in values if not value.isascii()][:1]:
                warn(f"{self.grid.name} was read as Windows-1252. If {value!r} is wrong, pass encoding=.")

    def numbers(self, columns: Sequence[int], decimal: str | None = None, *, others: str = "") -> np.ndarray:
        """`[row, column]`, with NaN for a missing value. `others` is a further remedy for text."""
        if decimal is not None:
            check_names([decimal], (".", ","), "decimal mark")
        cells = ((line, cells[k]) for line, cells in self.rows for k in columns)
        mark = decimal or decimal_mark(cells, self.grid.name, self.grid.delimiter)
        values = np.empty((len(self.rows), len(columns)))
        for row, (line, found) in zip(values, self.rows, strict=True):
            for position, column in enumerate(columns):
                if (value := parse_number(found[column], mark)) is None or math.isinf(value):
                    raise InputError(
                        f"{self.grid.name}, line {line}, column {self.header[column]!r}: {found[column]!r} is not a "
                        f"number. Write it without units or other signs{others and ', '}{others}."
                    )
                row[position] = value
        return values
