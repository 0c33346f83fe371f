"""`read_table`, which reads time series from a file into a DataFrame."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qbjax.results.errors import InputError, check_names, warn
from qbjax.tables.across import columns_across
from qbjax.tables.calendars import columns_by_calendar
from qbjax.tables.columns import Column, parse_columns
from qbjax.tables.frequencies import FREQUENCIES, at_one_frequency, on_periods, periods_of
from qbjax.tables.grid import Grid, Source, read_grid
from qbjax.tables.header import find_table
from qbjax.tables.layout import backward_dates, columns_down, find_dates, without_repeats
from qbjax.tables.lookup import named_column
from qbjax.tables.missing import declared_codes, warn_of_codes, without_texts
from qbjax.tables.stacked import columns_stacked, standard_dates
from qbjax.tables.table import find_column, is_words, simplify
from qbjax.tables.text import fold
from qbjax.tables.transformations import transformed
from qbjax.tables.vocabulary import DATES, PERIODS


def read_table(
    source: Source,
    *,
    columns: Sequence[str] | None = None,
    sheet: str | int | None = None,
    dates: str | Sequence[str] | bool | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    frequency: str | None = None,
    transform: bool | Mapping[str, int] = False,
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
    missing : float, str or sequence of them, optional
        The file's own codes for a missing value, such as -999. An empty list says that it has none, so that a number
        which looks like one gives no warning.
    frequency : {"annual", "quarterly", "monthly"}, optional
        Which values to read from a table that has several frequencies. A table of years by months or quarters becomes
        one series. Nothing is averaged or interpolated.
    transform : bool or mapping of str to int, optional
        True applies the transformation codes of a FRED-MD or FRED-QD file. A mapping gives codes for some columns,
        and leaves the others as they are. The codes are 1 for the level, 2 and 3 for its first and second difference,
        4 for the log, 5 and 6 for its first and second difference, and 7 for the difference of the growth rate.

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
    if frequency is not None:
        check_names([frequency], FREQUENCIES, "frequency")
    options: dict[str, Any] = {"frequency": frequency, "missing": missing, "transform": transform}
    return series_of(grid, columns=columns, dates=dates, dayfirst=dayfirst, decimal=decimal, **options)


def series_of(
    grid: Grid,
    *,
    columns: Sequence[str] | None = None,
    dates: str | Sequence[str] | bool | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    frequency: str | None = None,
    missing: Any = None,
    transform: Any = False,
    row_by_row: bool = False,
) -> pd.DataFrame:
    """`read_table`, for cells that have been read. With `row_by_row`, each row of the file is one of the result."""
    texts, codes = declared_codes(missing)
    whole, (grid, found, doubt) = grid, _columns(grid, dates, row_by_row)
    found = [without_texts(column, texts) for column in found]
    if (dates is None or dates is True) and not row_by_row:
        found = columns_by_calendar(found, whole, dayfirst, frequency)
    if columns is None:
        kept = _series(grid, [column for column in found if column.listed])
        doubts = [doubt, *(column.notice for column in kept)]
    else:
        named = {title: named_column(title, found, grid, whole=row_by_row) for title in _names(columns, "columns")}
        kept, doubts = [dataclasses.replace(column, name=title) for title, column in named.items()], []
    if not row_by_row:
        kept = at_one_frequency(kept, frequency, grid.name, asked=columns is not None)
    if frequency and not kept[0].timeline:
        raise InputError(f"frequency needs dates, and none were read in {grid.name}. Name their column with dates=.")
    indexes = periods_of(kept, grid, dayfirst, frequency, business_days=not row_by_row) if kept[0].timeline else None
    names = _lower_case(grid, kept) if columns is None else [column.name for column in kept]
    remedy = "declare it with missing=, or leave the series out with columns="
    values = parse_columns(
        kept, grid.name, grid.delimiter, decimal, others=remedy, for_dates=lambda x: _stray_dates(x, dates)
    )
    for message in filter(None, dict.fromkeys([*doubts, *(each.doubt for each in kept)])):
        warn(message)
    values = [np.where(np.isin(series, codes), np.nan, series) for series in values]
    frame = on_periods(names, values, indexes) if indexes else _undated(names, values, kept[0].lines, grid)
    if missing is None or texts or codes:
        warn_of_codes(
            frame, grid.name, "Declare it with missing=[{code}] in read_table, or missing=[] if it is a value."
        )
    return frame if transform is False else transformed(frame, transform, [each.code for each in kept], grid.name)


def _columns(grid: Grid, dates: Any, row_by_row: bool) -> tuple[Grid, list[Column], str]:
    """The grid from its header on, its columns whatever its layout, and any doubt about their names."""
    search = dates is None or dates is True
    if search and not row_by_row and (across := columns_across(grid)):
        return grid, across, ""
    table = find_table(grid)
    if search:
        dated = standard_dates(table) or find_dates(table, table.used())
    else:
        dated = (
            [] if dates is False else [find_column(each, table.header, grid.name) for each in _names(dates, "dates")]
        )
    if len(dated) > 2 or (dates is True and not dated):
        raise InputError(f"dates must name one column of {grid.name}, or two: the years, and the quarters or months.")
    found = columns_down(table, dated, one_timeline=row_by_row or not search)
    if search and not dated and (backward := backward_dates(table)):
        found = [dataclasses.replace(column, doubt=backward) for column in found]
    if dated and not row_by_row:
        found = columns_stacked(table, dated, without_repeats(found))
    return table.grid, found, table.doubt


def _stray_dates(column: Column, dates: Any) -> str:
    """The remedy for dates in a column that is read as a series."""
    if dates is False:
        return "dates=False reads dates as a series. Leave out that option, or pick the other columns with columns=."
    if not (dates is None or dates is True) or simplify(column.name) in DATES | PERIODS:
        return "To date the series by this column, name it with dates=. Otherwise leave it out with columns=."
    return "If the column dates the series beside it, name it 'date'. Otherwise leave it out with columns=."


def _holders(columns: list[Column]) -> str:
    """What the table has for each series."""
    return "rows" if columns[0].timeline and columns[0].timeline.across else "columns"


def _undated(names: list[str], values: list[np.ndarray], lines: list[int], grid: Grid) -> pd.DataFrame:
    """Without dates only its place tells a row's period, so an empty row among the values is a missing period."""
    frame = pd.DataFrame(np.column_stack(values), lines, names)
    if grid.has_header:  # all the empty rows of a DataFrame are periods
        return frame.reindex(range(2, max(grid.rows[-1][0], *grid.empty, 0) + 1)).reset_index(drop=True)
    if empty := [line for line in grid.empty if grid.rows[0][0] < line < lines[-1]]:
        warn(
            f"{grid.name} has no dates, and {len(empty)} empty row(s) from line {empty[0]} on. Each is read as a "
            "period with missing values. Delete any that is only spacing."
        )
    return frame.reindex(sorted(lines + empty)).reset_index(drop=True)


def _names(given: Any, option: str) -> list[str]:
    names = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"{option} must be a column's name, or a list of different names, not {given!r}.")
    return names


def _series(grid: Grid, columns: list[Column]) -> list[Column]:
    """Without columns of remarks."""
    remarks = [is_words(column.cells) for column in columns]
    if any(remarks) and not all(remarks):
        titles = ", ".join(repr(column.name) for column in itertools.compress(columns, remarks))
        holders = _holders(columns)
        warn(f"Left out the {holders} of {grid.name} that hold only words: {titles}. Pick {holders} with columns=.")
        columns = [column for column, remark in zip(columns, remarks, strict=True) if not remark]
    for column in columns:
        if not column.name:
            raise InputError(f"{column.place} of {grid.name} has no name. Name it, or pick others with columns=.")
    if not columns:
        raise InputError(f"{grid.name} has no columns of values. Check its delimiter, or pass dates=False.")
    return columns


def _lower_case(grid: Grid, columns: list[Column]) -> list[str]:
    written = ["_".join(column.name.split()) for column in columns]
    grid.announce_encoding(written)
    for title, count in Counter(written).items():
        if count > 1:
            raise InputError(
                f"{grid.name} has {count} {_holders(columns)} named {title!r}. Rename or remove all but one."
            )
    alike = Counter(map(fold, written))
    return [title if alike[fold(title)] > 1 else fold(title) for title in written]
