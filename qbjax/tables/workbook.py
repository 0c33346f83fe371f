"""Reads Excel's `.xlsx` and `.xls` files."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable
from typing import Any

from qbjax.results.errors import InputError, suggest, warn
from qbjax.tables.numbers import is_formula, is_number
from qbjax.tables.text import TABLE_LIMIT_MB, fold

_MOST_ROWS = 2**20
_MOST_CELLS = 3 * 10**7
_GLANCE = 200  # the rows that show whether a sheet holds a table
_NO_VALUE = re.compile(rb"(?:</f>|<f [^<>]*/>)(?:<v ?/>|<v></v>|<v>0</v>)?</c>")
_TO_COMPUTE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_STALE = re.compile(rb'(?:calcCompleted|calcOnSave)="(?:0|false)"')
_FROM_1904 = re.compile(rb'date1904="(?:1|true)"')
_OLD_FROM_1904 = bytes.fromhex("2200 0200 0100 0e00 0200")  # the record Date1904, set, and the head of the next
_COVERS = re.compile(r"read ?me|(table of )?contents|metadata.*|notes|structure")
RECALCULATE = "Open the workbook in a spreadsheet program, recalculate it and save it again."


def read_sheet(
    content: bytes, name: str, sheet: str | int | None, prefer: str | None, *, show_formulas: bool = False
) -> list[list[Any]]:
    """The cells of `sheet`, or of the sheet named `prefer`, or of the only one with rows of numbers.

    A formula that was saved with a zero in place of its value gives a warning. With `show_formulas` its cell has its
    text instead, so that it is an error only where it is used.
    """
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if "[Content_Types].xml" not in (parts := archive.namelist()) and not any("xl/" in part for part in parts):
                raise InputError(
                    f"{name} is an archive, and no Excel workbook. Unpack it, or save it as .xlsx or .csv."
                )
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
            settings, formulas = _settings(archive), rows
            sheet_parts = (archive.read(part) for part in parts if "worksheets/" in part)
            if _STALE.search(settings) or any(map(_NO_VALUE.search, sheet_parts)):
                formulas = _cells(openpyxl.load_workbook(io.BytesIO(content), **options)[chosen.title], name)
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, the XML parser or openpyxl
        raise InputError(
            f"{name} is not an Excel workbook that can be read ({error}). Save it again as .xlsx or .csv."
        ) from None
    if formulas is not rows:
        _check_computed(rows, formulas, name)
        _check_zeros(rows, formulas, name, settings, show_formulas)
    return rows


def counts_from_1904(content: bytes) -> bool:
    """Whether a workbook that could be read numbers its days as Excel for the Mac once did."""
    if not content.startswith(b"PK"):
        return _OLD_FROM_1904 in content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return bool(_FROM_1904.search(_settings(archive)))


def _settings(archive: zipfile.ZipFile) -> bytes:
    return b"".join(archive.read(part) for part in archive.namelist() if part.endswith("/workbook.xml"))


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
    # The Australian Bureau of Statistics lists its series on a sheet of their own.
    covers = [k for k in tables if _COVERS.fullmatch(fold(titles[k])) or (titles[k] == "Index" and "Data1" in titles)]
    tables = [k for k in tables if k not in covers] or tables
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
                raise InputError(f"{name}, line {line}: the formula {formula} has no saved value. {RECALCULATE}")


def _check_zeros(values: list[list[Any]], formulas: list[list[Any]], name: str, settings: bytes, show: bool) -> None:
    """Programs that write formulas without computing them save a zero for each, and most ask Excel to compute them."""
    texts = {
        (row, column): text
        for row, cells in enumerate(formulas)
        for column, cell in enumerate(cells)
        if is_formula(text := getattr(cell, "text", cell)) and text != values[row][column]
    }
    computed = {column for row, column in texts if values[row][column] != 0}
    zeros = [(row, column) for row, column in texts if column not in computed]
    asked = bool(_TO_COMPUTE.search(settings))
    if zeros and asked and show:
        for row, column in zeros:
            values[row][column] = texts[row, column]
    elif zeros and (asked or (not computed and len(zeros) > 2)):
        warn(
            f"{name}, line {zeros[0][0] + 1}: the formula {texts[zeros[0]]} and the others of its column are all zero, "
            f"as they are if they were never computed. {RECALCULATE}"
        )
    elif texts and _STALE.search(settings):
        warn(f"{name} was saved without computing its formulas, so their values may be old. {RECALCULATE}")
