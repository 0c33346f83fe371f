"""A series as a file holds it, whatever the table's layout: a name, cells, and the cells of their dates."""

import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qbjax.results.errors import InputError, check_names
from qbjax.tables.dates import Timeline
from qbjax.tables.numbers import check_thousands, decimal_mark, is_formula, is_number, parse_number
from qbjax.tables.stamps import read_stamp
from qbjax.tables.workbook import RECALCULATE


@dataclasses.dataclass(frozen=True)
class Column:
    name: str
    cells: list[Any]
    lines: list[int]
    timeline: Timeline | None = None
    aliases: tuple[str, ...] = ()
    """What else the file calls it, such as a code beside a title."""
    listed: bool = True
    """Whether it is read without being asked for. Dates, row numbers and flags are not."""
    code: Any = ""
    """Its cell in a row of transformation codes."""
    doubt: str = ""
    """A warning to give if it is read."""
    place: str = ""
    """Where it is, for a message about one that has no name."""
    notice: str = ""
    """A warning to give if it is read without being asked for."""
    headings: Sequence[str] = ()
    """What stands above each cell, if the cells are not all in one column of the file."""
    group: str = ""
    """The start of its name, which tells the member of a panel."""
    empty: bool = False
    """Whether it is a row with nothing under the dates, which is known only in order to say so."""

    def at(self, rows: Sequence[int], timeline: Timeline) -> "Column":
        """Only these rows, whose dates are `timeline`."""
        cells, lines = [self.cells[k] for k in rows], [self.lines[k] for k in rows]
        headings = [self.headings[k] for k in rows] if self.headings else ()
        return dataclasses.replace(self, cells=cells, lines=lines, timeline=timeline, headings=headings)


def parse_columns(
    columns: Sequence[Column],
    name: str,
    delimiter: str | None,
    decimal: str | None,
    *,
    others: str = "",
    for_dates: Callable[[Column], str] | None = None,
) -> list[np.ndarray]:
    """The numbers of each, with NaN for a missing value. `others` is a remedy for text, `for_dates` for dates."""
    if decimal is not None:
        check_names([decimal], (".", ","), "decimal mark")
    cells = (pair for column in columns for pair in zip(column.lines, column.cells, strict=True))
    mark = decimal or decimal_mark(cells, name, delimiter)
    parsed = []
    for column in columns:
        values = [parse_number(cell, mark) for cell in column.cells]
        for k, (line, cell, value) in enumerate(zip(column.lines, column.cells, values, strict=True)):
            if value is None or math.isinf(value):
                cause = f"{cell!r} is not a number. Write it without units or other signs{others and ', '}{others}."
                if for_dates and not column.headings and read_stamp(cell):
                    cause = f"{cell!r} is not a number. {for_dates(column)}"
                cause = f"the formula {cell} was never computed. {RECALCULATE}" if is_formula(cell) else cause
                heading = f"{column.headings[k]!r} of the series " if column.headings else ""
                raise InputError(f"{name}, line {line}, column {heading}{column.name!r}: {cause}")
        parsed.append(np.array(values, float))
        if decimal is None:
            check_thousands(column.cells, column.lines, parsed[-1], mark, name)
    return parsed


def names_from(labels: Sequence[Sequence[str]]) -> list[str]:
    """A name for each series, from as few of its labels as tell it from the others. Words come before numbers."""
    kinds = sorted(zip(*labels, strict=True), key=lambda kind: all(is_number(cell) for cell in kind if cell))
    names = [""] * len(labels)
    for kind in kinds:
        alike = defaultdict(set)
        for name, label in zip(names, kind, strict=True):
            alike[name].add(label)
        helps = [len(alike[name]) > 1 for name in names]
        # What most need is given to all, so that the names have one form.
        everywhere = 2 * sum(helps) > len(names)
        names = [
            f"{name} {label}".strip() if everywhere or needed else name
            for name, label, needed in zip(names, kind, helps, strict=True)
        ]
        if max(Counter(names).values()) == 1:
            break
    return [name or next((kind[k] for kind in kinds if kind[k]), "") for k, name in enumerate(names)]
