"""`read_table`, which reads time series from a file into a DataFrame."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qbjax.results.errors import InputError, warn
from qbjax.tables.dates import as_number, read_periods
from qbjax.tables.grid import Grid, Source, read_grid
from qbjax.tables.layout import date_cells, find_dates, find_table
from qbjax.tables.table import Table, find_column, is_words
from qbjax.tables.text import fold


def read_table(
    source: Source,
    *,
    columns: Sequence[str] | None = None,
    sheet: str | int | None = None,
    dates: str | Sequence[str] | bool | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    r"""Read time series from a file.

    Names are put in lower case, with underscores for spaces. Those that differ only in case, such as r and R, keep it.

    Parameters
    ----------
    source : str, Path or DataFrame
        A delimited text file, an `.xlsx`, `.xls` or `.mat` file, or a DataFrame.
    columns : sequence of str, optional
        The columns to keep, in this order and with this spelling. Letter case need not match the file's.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0, or a MAT file's variable.
    dates : str, sequence of str or bool, optional
        The column of dates, or the columns of years and of quarters or months. False reads no dates. The default
        looks for them.
    dayfirst : bool, optional
        Whether 01/02/1959 is in February, for a file that could be read either way.
    decimal : {".", ","}, optional
        The decimal mark, for a file that could be read either way.
    encoding : str, optional
        The encoding of a file that is neither Unicode nor Windows-1252.

    Returns
    -------
    DataFrame
        The series as floats, with NaN for a missing value. A dated table gets a PeriodIndex, oldest first.

    Examples
    --------
    >>> import qbjax as qb
    >>> from pathlib import Path
    >>> _ = Path("data.csv").write_text("Quarter;Real GDP\n2001Q1;100,5\n2001Q2;101,2\n2001Q3;101,9\n")
    >>> qb.read_table("data.csv")
            real_gdp
    date
    2001Q1     100.5
    2001Q2     101.2
    2001Q3     101.9
    """
    if dayfirst is not None and not isinstance(dayfirst, bool):
        raise InputError(f"dayfirst must be True or False, not {dayfirst!r}.")
    needed = [] if columns is None else _names(columns, "columns")
    needed += _names(dates, "dates") if needed and not isinstance(dates, bool | None) else []
    grid = read_grid(source, sheet=sheet, encoding=encoding, needed=needed)
    return series_of(grid, columns=columns, dates=dates, dayfirst=dayfirst, decimal=decimal)


def series_of(
    grid: Grid,
    *,
    columns: Sequence[str] | None = None,
    dates: str | Sequence[str] | bool | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """`read_table`, for cells that have been read."""
    table = find_table(grid)
    name, lines = table.grid.name, [line for line, _ in table.rows]
    used = [k for k, title in enumerate(table.header) if title or any(cells[k] != "" for _, cells in table.rows)]
    if dates is None or isinstance(dates, bool):
        dated = [] if dates is False else find_dates(table, used)
    else:
        dated = [find_column(title, table.header, name) for title in _names(dates, "dates")]
    if len(dated) > 2 or (dates is True and not dated):
        raise InputError(f"dates must name one column of {name}, or two: the years, and the quarters or months.")
    index = read_periods(date_cells(table, dated), lines, name, dayfirst) if dated else None
    if columns is None:
        kept = _series(table, [k for k in used if k not in dated])
        names = _lower_case(table, kept)
    else:
        names = _names(columns, "columns")
        kept = [find_column(title, table.header, name) for title in names]
    frame = pd.DataFrame(table.numbers(kept, decimal, others="or leave the column out with columns="), index, names)
    if index is not None:
        return frame.sort_index().rename_axis("date")
    if grid.has_header:  # all the empty rows of a DataFrame are periods
        return frame.set_axis(np.array(lines) - 2).reindex(pd.RangeIndex(max(grid.rows[-1][0], *grid.empty, 0) - 1))
    return _with_empty_rows(frame, table)


def _with_empty_rows(frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Without dates only its place tells a row's period, so an empty row among the values is a missing period."""
    lines = [line for line, _ in table.rows]
    empty = [line for line in table.grid.empty if table.grid.rows[0][0] < line < lines[-1]]
    if not empty:
        return frame
    warn(
        f"{table.grid.name} has no dates, and {len(empty)} empty row(s) from line {empty[0]} on. Each is read as a "
        "period with missing values. Delete any that is only spacing."
    )
    return frame.set_axis(lines).reindex(sorted(lines + empty)).reset_index(drop=True)


def _names(given: Any, option: str) -> list[str]:
    names = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"{option} must be a column's name, or a list of different names, not {given!r}.")
    return names


def _series(table: Table, columns: list[int]) -> list[int]:
    """Without the row numbers that pandas and R write, and without columns of remarks."""
    if columns and table.header[columns[0]] in ("", "Unnamed: 0"):
        numbers = np.array([as_number(cell) for cell in table.column(columns[0])])
        if all(number.is_integer() for number in numbers) and (np.diff(numbers) == 1).all():
            columns = columns[1:]
    remarks = [k for k in columns if is_words(table.column(k))]
    if remarks and len(remarks) < len(columns):
        titles = ", ".join(repr(table.header[k]) for k in remarks)
        warn(f"Left out the columns of {table.grid.name} that hold only words: {titles}. Pick columns with columns=.")
        columns = [k for k in columns if k not in remarks]
    for k in columns:
        if not table.header[k]:
            raise InputError(f"Column {k + 1} of {table.grid.name} has no name. Name it, or pick others with columns=.")
    if not columns:
        raise InputError(f"{table.grid.name} has no columns of values. Check its delimiter, or pass dates=False.")
    return columns


def _lower_case(table: Table, columns: list[int]) -> list[str]:
    written = ["_".join(table.header[k].split()) for k in columns]
    table.announce_encoding(written)
    for title, count in Counter(written).items():
        if count > 1:
            raise InputError(f"{table.grid.name} has {count} columns named {title!r}. Rename or remove all but one.")
    alike = Counter(map(fold, written))
    return [title if alike[fold(title)] > 1 else fold(title) for title in written]
