"""Reads Excel's `.xlsx` and `.xls` files."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable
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
            sheets = book.worksheets
            titles = [each.title for each in sheets]
            chosen = sheets[_choose(titles, lambda k: _cells(sheets[k], name, _GLANCE), name, sheet, prefer)]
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


def read_old_sheet(content: bytes, name: str, sheet: str | int | None, prefer: str | None) -> list[list[Any]]:
    """As `read_sheet`, for the binary format of Excel 97 to 2003."""
    import python_calamine

    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))

        def cells(position: int, most: int | None = None) -> list[list[Any]]:
            return book.get_sheet_by_index(position).to_python(skip_empty_area=False, nrows=most)

        return cells(_choose(book.sheet_names, lambda k: cells(k, _GLANCE), name, sheet, prefer))
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # a panic in the library's Rust code is not an Exception
        raise InputError(
            f"{name} is a damaged or password-protected Excel file. Save it as a plain .xlsx or .csv."
        ) from None


def _choose(
    titles: list[str], glance: Callable[[int], list[list[Any]]], name: str, sheet: str | int | None, prefer: str | None
) -> int:
    """The position of the sheet to read. `glance` gives the first rows of one."""
    if isinstance(sheet, int):
        if not 0 <= sheet < len(titles):
            raise InputError(f"{name} has no sheet {sheet}. Counting from 0, its sheets are {', '.join(titles)}.")
        return sheet
    for position, title in enumerate(titles):
        if fold(title) == fold(sheet or prefer or ""):
            return position
    if sheet is not None:
        raise InputError(f"{name} has no sheet {sheet!r}. {suggest(sheet, titles)}")
    if len(titles) == 1:
        return 0
    tables = [k for k in range(len(titles)) if sum(any(map(is_number, row)) for row in glance(k)) > 1]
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
