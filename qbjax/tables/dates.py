"""A column of dates as periods. The column as a whole settles the frequency, and what one cell leaves open."""

import dataclasses
import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qbjax.results.errors import InputError
from qbjax.tables.numbers import parse_number
from qbjax.tables.stamps import (
    DAY_FIRST,
    EXCEL,
    MATLAB,
    MONTH_FIRST,
    PLAIN,
    Readings,
    Stamp,
    has_short_year,
    read_number,
    read_stamp,
)

_MONTHS = {"M": 1, "Q": 3, "Y": 12}
_EXAMPLES = "1959Q1, 1959M01 or 1959-01-31"
_LONGEST_HOLIDAY = 7  # in weekdays


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """Dates as they are written. The series that run along them share one object."""

    cells: list[Any]
    places: Sequence[int]
    """The line of each, or its column if they run `across`."""
    across: bool = False

    @property
    def holder(self) -> str:
        """What the table has for each period."""
        return "column" if self.across else "row"

    def place(self, k: int) -> str:
        return f"{'column' if self.across else 'line'} {self.places[k]}"

    def where(self, k: int) -> str:
        return f"{'in' if self.across else 'on'} {self.place(k)}"

    def at(self, rows: Sequence[int]) -> "Timeline":
        return Timeline([self.cells[k] for k in rows], [self.places[k] for k in rows], self.across)


def as_number(cell: Any) -> float:
    """A cell of a column of dates as a number, or NaN. A year has no thousands separator."""
    value = parse_number(cell.replace(",", ".") if isinstance(cell, str) else cell, ".")
    return np.nan if value is None else value


def is_year(cell: Any) -> bool:
    return (value := as_number(cell)).is_integer() and 1500 < value < 2200


def plain_text(cell: Any) -> str:
    """A whole number without the decimals that a workbook gives it."""
    return f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell)


def read_date(cell: Any, *, from_1904: bool = False) -> Readings:
    return read_stamp(cell) or read_number(as_number(cell), from_1904=from_1904)


def join_dates(years: Sequence[Any], parts: Sequence[Any], mark: str) -> list[str]:
    """Years with their quarters or months, and `mark` before a bare number. A year written once holds for the next."""

    def text(cell: Any) -> str:
        return plain_text(value if (value := as_number(cell)).is_integer() else cell)

    cells, year = [], ""
    for written, part in zip(map(text, years), map(text, parts), strict=True):
        year = written or year
        cells.append(f"{year}{mark if part.isdigit() else ' '}{part}")
    return cells


def run_evenly(cells: Sequence[Any], *, day_numbers: bool = False) -> bool:
    """Whether nearly every step, up or down, is one year, quarter or month. A series does not do that by chance."""
    cells = [cell for cell in cells if cell != ""]
    if len(cells) < (2 if day_numbers else 4):
        return False
    for key, index in _readings(cells).items():
        steps = np.diff(index.asi8)
        counted = key in (EXCEL, MATLAB)
        if (day_numbers or not counted) and max(np.mean(steps == 1), np.mean(steps == -1)) >= 0.8:
            return 1500 < index[0].year < 2200 and not (counted and index.freqstr == "D")
    return False


def same_dates(cells: Sequence[Any], others: Sequence[Any]) -> bool:
    """Whether two columns can be read as the same periods, row by row."""
    if list(cells) == list(others):
        return True
    readings = _readings(others).values()
    return any(index.equals(other) for index in _readings(cells).values() for other in readings)


def _readings(cells: Sequence[Any]) -> dict[str, pd.PeriodIndex]:
    try:
        conventions = _conventions(Timeline(list(cells), range(len(cells))), "", None)
        return {key: _periods(stamps) for key, stamps in conventions.items()}
    except InputError:
        return {}


def read_periods(
    timeline: Timeline, name: str, dayfirst: bool | None, *, from_1904: bool = False, business_days: bool = False
) -> pd.PeriodIndex:
    """The period of each cell. In some order they run without gaps or repeats, though `business_days` skip some."""
    cells = timeline.cells
    if all(isinstance(cell, pd.Period) and cell.freq == cells[0].freq for cell in cells):
        candidates = {PLAIN: pd.PeriodIndex(cells)}
    else:
        conventions = _conventions(timeline, name, dayfirst, from_1904)
        found = {key: _periods(stamps) for key, stamps in conventions.items()}
        if len(cells) == 1 and all(index.freqstr == "D" for index in found.values()):
            raise InputError(f"{name} has one date, which does not show the frequency. Write it as in 1959Q1.")
        # Whole years also read as first quarters, with gaps.
        candidates = {"years": found["years"]} if "years" in found else found
    best = min(candidates, key=lambda key: _faults(candidates[key]))
    index = candidates[best]
    if _faults(index):
        if not (business_days and index.freqstr == "D" and _steps(index).min() > 0):
            raise _irregular(index, timeline, name)
        _check_business_days(index, timeline, name)
        # Months with a gap, read the other way round, can pass for the days of a week or two.
        if any(not other.equals(index) for other in candidates.values()):
            raise InputError(
                f"The dates in {name} have gaps, and could be the business days from {index.min()} to {index.max()}. "
                "Say whether the day comes first with dayfirst=True or False."
            )
    for key, other in candidates.items():
        if not _faults(other) and not other.equals(index):
            remedy = "Say which with dayfirst=True or False." if key == MONTH_FIRST else f"Write them as {_EXAMPLES}."
            raise InputError(
                f"The dates in {name} are ambiguous: {str(cells[-1])!r} {timeline.where(-1)} could be {index[-1]} "
                f"({best}) or {other[-1]} ({key}). {remedy}"
            )
    return index


def _conventions(timeline: Timeline, name: str, dayfirst: bool | None, from_1904: bool = False) -> dict[str, Any]:
    """The cells' stamps, under each convention that fits them all."""
    cells = timeline.cells
    # 1959.9 and 1959.11 together are months that were typed with no leading zero, and 1959.10 is then not 1959.1.
    if all(any(re.fullmatch(form, str(cell)) for cell in cells[:30]) for form in (r"\d{4}\.1[12]", r"\d{4}\.[2-9]")):
        cells = [str(cell).replace(".", "M") for cell in cells]
    barred = {None: None, True: MONTH_FIRST, False: DAY_FIRST}[dayfirst]
    readings = []
    shared: list[str] | None = None
    for k, cell in enumerate(cells):
        found = {key: stamp for key, stamp in read_date(cell, from_1904=from_1904).items() if key != barred}
        if not found and has_short_year(cell):
            raise InputError(
                f"{name}, {timeline.place(k)}: {'the heading ' * timeline.across}{str(cell)!r} has a year of two "
                f"digits, which leaves the century open. Write the years with four digits, as in {_EXAMPLES}."
            )
        if not found:
            raise InputError(
                f"{name}, {timeline.place(k)}: {str(cell)!r} is no date. Give each {timeline.holder} a date such as "
                + _EXAMPLES
                + (", and check dayfirst=." if barred else ".")
            )
        if PLAIN not in found:
            shared = [key for key in (found if shared is None else shared) if key in found]
            if not shared:
                raise InputError(
                    f"{name}, {timeline.place(k)}: the date {str(cell)!r} is not written like those "
                    f"{'before' if timeline.across else 'above'} it. Use one form."
                )
        readings.append(found)
    return {key: [found.get(PLAIN) or found[key] for found in readings] for key in shared or [PLAIN]}


def _usual_step(values: np.ndarray) -> int:
    steps, counts = np.unique(np.diff(np.unique(values)), return_counts=True)
    return int(steps[counts.argmax()]) if steps.size else 0


def _periods(stamps: Sequence[Stamp]) -> pd.PeriodIndex:
    """At the frequency that the usual distance shows, and no finer than the dates are written."""
    units = {stamp.unit for stamp in stamps}
    months = np.array([12 * (stamp.year - 1970) + stamp.month - 1 for stamp in stamps])
    if units == {"D"}:
        epoch = datetime.date(1970, 1, 1).toordinal()
        days = np.array([datetime.date(*stamp[1:]).toordinal() - epoch for stamp in stamps])
        if (step := _usual_step(days)) < 25:
            daily = pd.PeriodIndex.from_ordinals(days, freq="D")
            weekday = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")[daily[0].day_of_week]
            return daily.asfreq(f"W-{weekday}") if step == 7 else daily
    step = _usual_step(months)
    unit = "Q" if "Q" in units else "Y" if "Y" in units or step >= 12 else "Q" if step >= 3 else "M"
    return pd.PeriodIndex.from_ordinals(months // _MONTHS[unit], freq=unit)


def _steps(index: pd.PeriodIndex) -> np.ndarray:
    return np.diff(np.sort(index.asi8)) / index.freq.n


def _faults(index: pd.PeriodIndex) -> int:
    return int(np.sum(_steps(index) != 1))


def _check_business_days(index: pd.PeriodIndex, timeline: Timeline, name: str) -> None:
    """Days may skip every weekend, and a few holidays besides."""
    order = np.argsort(index.asi8)
    days = index.asi8[order].astype("datetime64[D]")
    skipped = np.busday_count(days[:-1] + 1, days[1:])
    weekends = (_steps(index) - 1 > skipped).any()
    few = skipped.max() <= _LONGEST_HOLIDAY and skipped.sum() <= max(len(days) / 5, 2)
    if not (weekends and few and np.is_busday(days).all()):
        at = int(np.argmax(skipped if skipped.any() else _steps(index)))
        raise InputError(
            f"{_gap(index, timeline, name, order[at], order[at + 1])} Days may skip only every weekend and a few "
            f"holidays. Give the missing days a {timeline.holder}"
            + ("." if timeline.across else ", or take the rows as they stand with dates=False and columns=.")
        )


def _gap(index: pd.PeriodIndex, timeline: Timeline, name: str, first: int, second: int) -> str:
    return (
        f"{name} has a gap: its dates jump from {index[first]} {timeline.where(first)} to {index[second]} "
        f"{timeline.where(second)}."
    )


def _irregular(index: pd.PeriodIndex, timeline: Timeline, name: str) -> InputError:
    steps, order = _steps(index), np.argsort(index.asi8, kind="stable")
    at = int(np.argmax(steps == 0 if (steps == 0).any() else steps != 1))
    first, second = order[at], order[at + 1]
    if steps[at] == 0:
        blocks = " If two tables stand side by side, delete one." if timeline.across else ""
        return InputError(
            f"{name} has a repeated date: {index[first]} is {'in columns' if timeline.across else 'on lines'} "
            f"{timeline.places[first]} and {timeline.places[second]}. Keep one {timeline.holder} for each period."
            + blocks
        )
    return InputError(
        f"{_gap(index, timeline, name, first, second)} Give every period a {timeline.holder}, with empty cells where "
        "values are missing."
    )
