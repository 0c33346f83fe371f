"""A series as a file holds it, whatever the table's layout: a name, cells, and the cells of their dates."""

import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from qbjax.results.errors import InputError, check_names
from qbjax.tables.numbers import check_thousands, decimal_mark, is_formula, is_number, parse_number
from qbjax.tables.stamps import read_stamp
from qbjax.tables.workbook import RECALCULATE

_OTHER_DATES = "If the column dates the series beside it, name it 'date'. Otherwise leave it out with columns=."


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """Dates as they are written. The series that run along them share one object."""

    cells: list[Any]
    lines: list[int]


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

    def at(self, rows: Sequence[int], timeline: Timeline) -> "Column":
        """Only these rows, whose dates are `timeline`."""
        cells, lines = [self.cells[k] for k in rows], [self.lines[k] for k in rows]
        return dataclasses.replace(self, cells=cells, lines=lines, timeline=timeline)


def parse_columns(
    columns: Sequence[Column], name: str, delimiter: str | None, decimal: str | None, *, others: str = ""
) -> list[np.ndarray]:
    """The numbers of each, with NaN for a missing value. `others` is a further remedy for text."""
    if decimal is not None:
        check_names([decimal], (".", ","), "decimal mark")
    cells = (pair for column in columns for pair in zip(column.lines, column.cells, strict=True))
    mark = decimal or decimal_mark(cells, name, delimiter)
    parsed = []
    for column in columns:
        values = [parse_number(cell, mark) for cell in column.cells]
        for line, cell, value in zip(column.lines, column.cells, values, strict=True):
            if value is None or math.isinf(value):
                cause = f"{cell!r} is not a number. Write it without units or other signs{others and ', '}{others}."
                if others and read_stamp(cell):
                    cause = f"{cell!r} is not a number. {_OTHER_DATES}"
                cause = f"the formula {cell} was never computed. {RECALCULATE}" if is_formula(cell) else cause
                raise InputError(f"{name}, line {line}, column {column.name!r}: {cause}")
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
