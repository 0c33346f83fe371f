"""Puts series on their periods, where a table may hold several frequencies or several columns of dates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qbjax.results.errors import InputError, warn
from qbjax.tables.columns import Column
from qbjax.tables.dates import Timeline, as_number, is_year, read_periods
from qbjax.tables.grid import Grid
from qbjax.tables.numbers import is_missing
from qbjax.tables.stamps import PLAIN, Stamp, read_stamp

FREQUENCIES = {"annual": "Y", "quarterly": "Q", "monthly": "M"}
_WORDS = {unit: word for word, unit in FREQUENCIES.items()}


def at_one_frequency(columns: list[Column], frequency: str | None, name: str, *, asked: bool) -> list[Column]:
    """Offices list years, quarters and months together. Unless `asked` for, a series with none of those chosen goes."""
    timeline = columns[0].timeline
    if timeline is None or any(column.timeline is not timeline for column in columns):
        return columns
    if not (groups := _rows_by_unit(timeline)):
        return columns
    held = {
        unit: [not all(is_missing(column.cells[k]) for k in rows) for column in columns]
        for unit, rows in groups.items()
    }
    listing = " and ".join(_WORDS[unit] for unit in groups)
    unit = FREQUENCIES[frequency] if frequency else max(groups, key=lambda unit: (sum(held[unit]), "YQM".index(unit)))
    if unit not in groups:
        raise InputError(f"{name} has {listing} values, and no {frequency} ones. Choose one of those as frequency.")
    if not any(held[unit]) or (asked and not all(held[unit])):
        title = columns[held[unit].index(False)].name
        raise InputError(f"{name} has no {_WORDS[unit]} values of {title!r}. Choose other columns, or frequency=.")
    if frequency is None and sum(map(any, held.values())) > 1:
        warn(f"{name} has {listing} values, and the {_WORDS[unit]} ones are read. Choose with frequency=.")
    rows = groups[unit]
    chosen = timeline.at(rows)
    return [column.at(rows, chosen) for column, has in zip(columns, held[unit], strict=True) if has]


def _rows_by_unit(timeline: Timeline) -> dict[str, list[int]]:
    """The rows of years, quarters and months, if one period is among them both whole and in parts."""
    stamps = []
    for cell in timeline.cells:
        readings = {PLAIN: Stamp("Y", int(as_number(cell)))} if is_year(cell) else read_stamp(cell)
        if (stamp := readings.get(PLAIN) or readings.get("months")) is None or stamp.unit == "D":
            return {}
        stamps.append(stamp)
    known = set(stamps)
    if not any(
        (unit != "Y" and Stamp("Y", year) in known)
        or (unit == "M" and Stamp("Q", year, month - (month - 1) % 3) in known)
        for unit, year, month, _ in known
    ):
        return {}
    groups = {unit: [k for k, stamp in enumerate(stamps) if stamp.unit == unit] for unit in "YQM"}
    return {unit: rows for unit, rows in groups.items() if rows}


def periods_of(
    columns: Sequence[Column], grid: Grid, dayfirst: bool | None, frequency: str | None, *, business_days: bool
) -> list[pd.PeriodIndex]:
    """The periods of each column's cells, all of one frequency."""
    timelines = [column.timeline for column in columns if column.timeline]
    read = {
        each: read_periods(each, grid.name, dayfirst, from_1904=grid.from_1904, business_days=business_days)
        for each in dict.fromkeys(timelines)
    }
    indexes = [read[each] for each in timelines]
    for column, index in zip(columns, indexes, strict=True):
        if index.freq != indexes[0].freq:
            raise InputError(
                f"In {grid.name}, {columns[0].name!r} has dates such as {indexes[0][0]}, and {column.name!r} such as "
                f"{index[0]}. Pick series of one frequency with columns=."
            )
    if frequency and indexes[0].freqstr[0] != FREQUENCIES[frequency]:
        raise InputError(
            f"{grid.name} has dates such as {indexes[0][0]}, and no {frequency} ones. frequency picks dates and does "
            "not convert them, so leave it out and resample the result."
        )
    return indexes


def on_periods(names: Sequence[str], values: Sequence[np.ndarray], indexes: Sequence[pd.PeriodIndex]) -> pd.DataFrame:
    """From the first period of any series to the last, oldest first."""
    distinct = {id(index): index for index in indexes}
    first, last = min(each.min() for each in distinct.values()), max(each.max() for each in distinct.values())
    whole = pd.period_range(first, last, name="date")
    rows = {key: whole.get_indexer(index) for key, index in distinct.items()}
    table = np.full((len(whole), len(names)), np.nan)
    for k, (series, index) in enumerate(zip(values, indexes, strict=True)):
        table[rows[id(index)], k] = series
    return pd.DataFrame(table, whole, list(names))
