"""Reads Excel's `.xlsx` files."""

import io
import itertools
import re
import warnings
import zipfile
from typing import Any

from qbjax.results.errors import InputError, suggest
from qbjax.tables.numbers import is_number
from qbjax.tables.text import TABLE_LIMIT_MB, fold

_MOST_ROWS = 2**20
_MOST_CELLS = 3 * 10**7
_GLANCE = 200  # the rows that show whether a sheet holds a table
_NO_VALUE = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")


def read_sheet(content: bytes, name: str, sheet: str | int | None, prefer: str | None) -> list[list[Any]]:
    """The cells of `sheet`, or of the sheet named `prefer`, or of the only one with rows of numbers."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # A member is never unpacked beyond the size that it declares.
            if sum(member.file_size for member in archive.infolist()) > TABLE_LIMIT_MB * 10**6:
                raise InputError(
                    f"{name} unpacks to more than the limit of {TABLE_LIMIT_MB} MB. Save the table on its own."
                )
            options = {"read_only": True, "keep_links": False}
            book = openpyxl.load_workbook(io.BytesIO(content), data_only=True, **options)
            chosen = _choose(book.worksheets, name, sheet, prefer)
            rows = _cells(chosen, name)
            if any(_NO_VALUE.search(archive.read(part)) for part in archive.namelist() if "worksheets/" in part):
                formulas = openpyxl.load_workbook(io.BytesIO(content), **options)[chosen.title]
                _check_computed(rows, _cells(formulas, name), name)
            return rows
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, the XML parser or openpyxl
        raise InputError(
            f"{name} is not an Excel workbook that can be read ({error}). Save it again as .xlsx or .csv."
        ) from None


def _choose(sheets: list[Any], name: str, sheet: str | int | None, prefer: str | None) -> Any:
    titles = [each.title for each in sheets]
    if isinstance(sheet, int):
        if not 0 <= sheet < len(sheets):
            raise InputError(f"{name} has no sheet {sheet}. Counting from 0, its sheets are {', '.join(titles)}.")
        return sheets[sheet]
    for each in sheets:
        if fold(each.title) == fold(sheet or prefer or ""):
            return each
    if sheet is not None:
        raise InputError(f"{name} has no sheet {sheet!r}. {suggest(sheet, titles)}")
    if len(sheets) == 1:
        return sheets[0]
    counts = {each: sum(any(map(is_number, row)) for row in _cells(each, name, _GLANCE)) for each in sheets}
    tables = [each for each, count in counts.items() if count > 1]
    if len(tables) != 1:
        remedy = f"Name the one to read {prefer!r}." if prefer else "Say which to read with sheet=."
        raise InputError(f"{name} has the sheets {', '.join(map(repr, titles))}. {remedy}")
    return tables[0]


def _cells(sheet: Any, name: str, most: int | None = None) -> list[list[Any]]:
    sheet.reset_dimensions()  # some programs write a wrong range
    rows: list[list[Any]] = []
    count = 0
    for row in itertools.islice(sheet.iter_rows(values_only=True), most):
        count += len(row)
        if len(rows) == _MOST_ROWS or count > _MOST_CELLS:
            raise InputError(f"The sheet {sheet.title!r} of {name} is too large. Copy the table to a new workbook.")
        rows.append(["" if cell is None else cell for cell in row])
    return rows


def _check_computed(values: list[list[Any]], formulas: list[list[Any]], name: str) -> None:
    for line, (found, written) in enumerate(zip(values, formulas, strict=True), 1):
        for value, formula in zip(found, written, strict=True):
            if value == "" and formula != "" and '""' not in str(formula):
                raise InputError(
                    f"{name}, line {line}: the formula {formula} has no saved value. Open the workbook in a "
                    "spreadsheet program and save it again."
                )
