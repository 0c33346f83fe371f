"""The periods of a sample: their numbers, and the rows that a date stands for."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from qbjax.labels import Label, Pair, kind_of
from qbjax.results.errors import InputError
from qbjax.tables.dates import read_date
from qbjax.target import Target, derivation_of

_BY_MONTHS = {1: "M", 3: "Q", 12: "Y"}


def as_periods(index: pd.Index) -> pd.Index:
    """Dates that are a month, a quarter or a year apart as periods. Any other index is left as it is."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return index
    steps = set(np.diff(12 * index.year + index.month).tolist())
    return index.tz_localize(None).to_period(_BY_MONTHS[steps.pop()]) if steps in ({1}, {3}, {12}) else index


def numbered(index: pd.Index) -> tuple[np.ndarray, str]:
    """A whole number for each period, and the frequency, which is empty if the index has no dates."""
    index = as_periods(index)
    if isinstance(index, pd.PeriodIndex):
        return np.array(index.asi8), index.freqstr
    if isinstance(index, pd.DatetimeIndex):
        return np.array(index.tz_localize(None).to_period("D").asi8), "D"
    return (np.array(index, np.int64) if pd.api.types.is_integer_dtype(index) else np.arange(len(index))), ""


def describe_step(frequency: str, periods: int = 1) -> str:
    """The length of so many periods in words, or nothing unless they are months, quarters or years."""
    months = periods * next((count for count, unit in _BY_MONTHS.items() if frequency.split("-")[0] == unit), 0)
    return {0: "", 1: "a month", 3: "a quarter", 12: "a year"}.get(months, f"{months} months")


def step_of(target: Target) -> str:
    """The same for one horizon or lag of a target, if it has any and knows its dates."""
    own = derivation_of(target) if kind_of(target.labels) in (Label, Pair) else None
    return "" if own is None else describe_step(own.frequency, own.step)


def describe_unlike_steps(steps: Mapping[str, str]) -> str:
    """A sentence if the parts of one target count their horizons in different periods."""
    if len(known := {step: name for name, step in steps.items() if step}) < 2:
        return ""
    (step, name), (other_step, other) = list(known.items())[:2]
    return f"The part {name!r} counts in periods of {step}, and {other!r} of {other_step}, but a model has one period."


def rows_of(index: pd.Index, date: Any, what: str) -> np.ndarray:
    """The rows that a date covers, such as the quarters of 2020, or that a span such as "2020Q1 to 2021Q2" does.

    There are none if it lies outside the data. If those have no dates, it is a label of their index.
    """
    places, first, last = _span(index, date, what)
    return np.flatnonzero((places >= first) & (places <= last))


def is_within(index: pd.Index, date: Any) -> bool:
    """Whether the data hold all of a date that `rows_of` has read."""
    places, first, last = _span(index, date, "")
    return bool(places[0] <= first and last <= places[-1] and len(rows_of(index, date, "")))


def _span(index: pd.Index, date: Any, what: str) -> tuple[Any, Any, Any]:
    """The data's periods, and the first and the last that the date covers."""
    ends = date.split(" to ") if isinstance(date, str) else date if isinstance(date, list | tuple) else [date]
    if not 1 <= len(ends) <= 2:
        raise InputError(f'In {what}, {date!r} is neither a date nor a span such as "2020Q1 to 2020Q4".')
    index = as_periods(index)
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None).to_period("D")
    if isinstance(index, pd.PeriodIndex):
        places, first, last = index, period_of(ends[0], index, "start", what), period_of(ends[-1], index, "end", what)
    else:
        labels = {str(label): row for row, label in enumerate(index)}
        if len(labels) < len(index) or not all(str(end).strip() in labels for end in ends):
            raise InputError(
                f"{what} has {date!r}, but the data have no dates, and their index runs from {index[0]} to "
                f"{index[-1]}. Give them dates, or use a label of that index."
            )
        places, first, last = np.arange(len(index)), labels[str(ends[0]).strip()], labels[str(ends[-1]).strip()]
    if first > last:
        raise InputError(f"In {what}, the span {date!r} ends before it starts.")
    return places, first, last


def period_of(date: Any, index: pd.PeriodIndex, edge: Literal["start", "end"], what: str) -> pd.Period:
    """At the frequency of `index`. A longer period, such as a year, stands for its first or its last one."""
    if isinstance(date, pd.Period):
        return date.asfreq(index.freq, edge)
    readings = read_date(date.strip() if isinstance(date, str) else date)
    stamps = [readings["years"]] if "years" in readings else list(readings.values())
    stamps = [stamp for stamp in stamps if stamp.unit == index.freqstr[0]] or stamps
    periods = {
        pd.Period(year=year, month=month, day=day, freq="D").asfreq(unit).asfreq(index.freq, edge)
        for unit, year, month, day in stamps
    }
    if len(periods) != 1:
        raise InputError(f'{what} = {date!r} is not clearly a date. Write it as in "1959Q1", "1959M01" or 1959.')
    return periods.pop()
