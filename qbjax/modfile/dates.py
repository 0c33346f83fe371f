"""Dynare's dates, such as `1990Q1` and `2023M6+2`."""

import re
from typing import NamedTuple

import pandas as pd

_DATE = re.compile(r"\s*(-?[0-9]{1,6})(?:[YA]|([SHQM])([0-9]{1,2}))((?:\s*\+\s*[0-9]{1,6})*)\s*", re.IGNORECASE)
_FREQUENCIES = {"Y": 1, "S": 2, "H": 2, "Q": 4, "M": 12}
_LETTERS = {frequency: letter for letter, frequency in _FREQUENCIES.items()}


class Date(NamedTuple):
    frequency: int
    """Periods in a year."""
    periods: int
    """Since the start of the year 0."""

    @classmethod
    def of(cls, period: pd.Period) -> "Date | None":
        """None for a week or a day, which a `.mod` file cannot name."""
        frequency = {"Y": 1, "Q": 4, "M": 12}.get(period.freqstr[0])
        return None if frequency is None else cls(frequency, period.ordinal + 1970 * frequency)

    def __str__(self) -> str:
        year, part = divmod(self.periods, self.frequency)
        return f"{year}{_LETTERS[self.frequency]}{part + 1 if self.frequency > 1 else ''}"

    def labels(self, length: int) -> pd.Index:
        """From this date on. Half-years, and years that only count the rows, give row numbers."""
        if self.frequency == 2 or not 1000 < self.periods / self.frequency < 3000:
            return pd.RangeIndex(length)
        first = pd.Period(ordinal=self.periods - 1970 * self.frequency, freq=_LETTERS[self.frequency])
        return pd.period_range(first, periods=length, name="date")


UNDATED = Date(1, 1)
"""Where Dynare starts data that have no dates."""


def read_date(text: str) -> Date | None:
    if not (found := _DATE.fullmatch(text)):
        return None
    frequency, part = _FREQUENCIES[(found[2] or "Y").upper()], int(found[3] or 1)
    shift = sum(map(int, found[4].split("+")[1:]))
    return Date(frequency, int(found[1]) * frequency + part - 1 + shift) if 1 <= part <= frequency else None
