"""Reads a file or a DataFrame as rows of cells."""

import csv
import dataclasses
import io
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from qbjax.results.errors import InputError, warn
from qbjax.tables.matlab import read_mat
from qbjax.tables.numbers import is_number
from qbjax.tables.text import TABLE_LIMIT_MB, PathLike, decode, read_bytes, unpack
from qbjax.tables.workbook import counts_from_1904, read_old_sheet, read_sheet
from qbjax.tables.workspace import workspace_rows

Source: TypeAlias = PathLike | pd.DataFrame
Row = tuple[int, list[Any]]
"""A line number and its cells."""

_SAMPLE_LINES = 200
_COMMENT = re.compile(r"#(?!N/A\Z|[A-Z/0]+[!?]\Z)")  # a spreadsheet's errors start alike


@dataclasses.dataclass(frozen=True)
class Grid:
    """Rows that are not blank. Text is stripped, and an empty cell is ""."""

    name: str
    rows: list[Row]
    delimiter: str | None = None
    guessed_encoding: bool = False
    has_header: bool = False
    """Whether the first row is known to be the header."""
    empty: tuple[int, ...] = ()
    """The lines that have cells, all of them empty. A line of text with no delimiter has none."""
    from_1904: bool = False
    """Whether it is from a workbook that counts its days from 1904."""

    def announce_encoding(self, values: Sequence[str]) -> None:
        if self.guessed_encoding:
            for value in [value for value in values if not value.isascii()][:1]:
                warn(f"{self.name} was read as Windows-1252. If {value!r} is wrong, pass encoding=.")


def read_grid(
    source: Source,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    prefer: str | None = None,
    needed: Sequence[str] = (),
) -> Grid:
    """A file's content decides its format.

    `prefer` names the sheet to take if there is one. `needed` names the columns that will be used, so that other
    variables of a MAT file do no harm.
    """
    if isinstance(source, pd.DataFrame | pd.Series):
        return _from_frame(pd.DataFrame(source))
    content = read_bytes(source, limit_mb=TABLE_LIMIT_MB, kind="table")
    name = Path(source).name
    if content.startswith(b"\x1f\x8b"):
        content = unpack(content, name)
    if content.startswith(b"PK\x03\x04"):
        cells = read_sheet(content, name, sheet, prefer, show_formulas=True)
        return grid_of(name, cells, from_1904=counts_from_1904(content))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return grid_of(name, read_old_sheet(content, name, sheet, prefer), from_1904=counts_from_1904(content))
    if name.lower().endswith(".mat") or re.match(rb"MATLAB \d\.\d MAT-file", content):
        return grid_of(name, workspace_rows(read_mat(content, name), name, sheet, needed))
    if sheet is not None:
        raise InputError(f"{name} is text, and has no sheets. Leave out sheet=.")
    text, guessed = decode(content, name, encoding)
    delimiter = _delimiter(text)
    try:
        rows, empty = _split(text, delimiter)
        return Grid(name, rows, delimiter, guessed, empty=empty)
    except csv.Error as error:
        raise InputError(
            f"Cannot read {name} as a table: {error}. Look for a quotation mark that is not closed."
        ) from None


def grid_of(name: str, cells: list[list[Any]], *, from_1904: bool = False) -> Grid:
    """The rows of a sheet, from its first. Those below the last value are no part of the table."""
    rows = _tidy(enumerate(cells, 1))
    filled = {line for line, _ in rows}
    empty = tuple(line for line in range(1, max(filled, default=0)) if line not in filled)
    return Grid(name, rows, empty=empty, from_1904=from_1904)


def _from_frame(frame: pd.DataFrame) -> Grid:
    index = frame.index
    # Unnamed integers are row numbers, unless they are all years.
    if index.names != [None] or index.dtype.kind not in "iu" or ((index > 1500) & (index < 2200)).all():
        frame = frame.reset_index(names=[name or "" for name in index.names], allow_duplicates=True)
    header = [str(name) for name in frame.columns]
    if frame.empty or not any(name.strip() for name in header):
        return Grid("the DataFrame", [])
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    rows = _tidy(enumerate([header, *cells], 1))
    empty = set(range(2, len(cells) + 2)) - {line for line, _ in rows}
    return Grid("the DataFrame", rows, has_header=True, empty=tuple(sorted(empty)))


def _tidy(rows: Any) -> list[Row]:
    tidy = []
    for line, cells in rows:
        cells = [cell.strip().strip("\u200b") if isinstance(cell, str) else _scalar(cell) for cell in cells]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            tidy.append((line, cells))
    return tidy


def _scalar(cell: Any) -> Any:
    return cell if isinstance(cell, float) or pd.api.types.is_scalar(cell) else str(cell)


def _split(text: str, delimiter: str) -> tuple[list[Row], tuple[int, ...]]:
    """The rows, and the lines whose cells are all empty."""
    text = re.sub(r'\A"?sep=."?\n', "\n", text)
    if delimiter == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    lines = [(reader.line_num, cells) for cells in reader]
    rows = _tidy(lines)
    filled = {line for line, _ in rows}
    # In a table of one column, an empty cell is an empty line.
    single = all(len(cells) < 2 for _, cells in lines)
    empty = tuple(
        line for line, cells in lines if line not in filled and (single or (len(cells) > 1 and delimiter != " "))
    )
    return [row for row in rows if len(row[1]) > 1 or not _COMMENT.match(row[1][0])], empty


def _delimiter(text: str) -> str:
    """The one that the file declares, or else the one that cuts it into the most even rows of numbers."""
    if declared := re.match(r'"?sep=([^"\n])"?\n', text):
        return declared[1]
    if re.match(r"[\w,]+\\(TIME_PERIOD|time) *\t", text):  # Eurostat's has commas and spaces inside its cells
        return "\t"
    sample = "\n".join(text[: 4 * 10**6].split("\n")[:_SAMPLE_LINES])

    def merit(delimiter: str) -> tuple[int, int]:
        try:
            rows = [cells for _, cells in _split(sample, delimiter)[0] if len(cells) > 1]
        except csv.Error:
            return 0, 0
        # A comma that is the decimal mark leaves the true delimiter inside the cells.
        clean = [
            cells
            for cells in rows
            if any(map(is_number, cells[:50])) and not any(";" in c or "\t" in c for c in cells[1:-1] or cells)
        ]
        return len(clean), max(Counter(map(len, rows)).values(), default=0)

    return max(["\t", ";", ",", "|", " "], key=merit) if any(merit(d)[0] for d in "\t;,| ") else ","
