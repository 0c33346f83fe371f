"""Lining up the periods of several data sets on one calendar."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qbjax.criteria.scores import Calendar

_FREQUENCIES = {"Y": 360, "Q": 88, "M": 28, "W": 7, "D": 1, "ns": 0}  # by the least days between two rows


def is_dated(index: Calendar) -> bool:
    return isinstance(index, pd.PeriodIndex | pd.DatetimeIndex)


def line_up(calendars: Sequence[Calendar]) -> list[np.ndarray | None]:
    """For each row of each data set, its period on a common calendar. It is None for a set that has no clear place.

    Dates go to the lowest frequency among them. Data without dates are lined up by their rows' numbers if those are
    years or slices of one table, and otherwise only if they have one length.
    """
    known: list[Any] = [own for own in calendars if own is not None]
    labelled, lengths = [x for x in known if isinstance(x, pd.Index)], {np.size(x) if np.ndim(x) else x for x in known}
    places: list[Any]
    if len(labelled) == len(known) and _share_numbers(labelled):
        places = [None if own is None else np.asarray(own) for own in calendars]
    elif (
        len(lengths) == 1
        and _alike([x for x in labelled if not x.equals(pd.RangeIndex(len(x)))])
        and not all(map(is_dated, known))
    ):
        places = [None if own is None else np.arange(min(lengths)) for own in calendars]
    else:
        unit = frequency([own for own in known if is_dated(own)])
        places = [_stamps(own).to_period(unit).asi8 if is_dated(own) else None for own in calendars]
    every = np.unique(np.concatenate([[], *(own for own in places if own is not None)]))
    return [None if own is None else np.searchsorted(every, own) for own in places]


def frequency(dates: Sequence[pd.Index]) -> str:
    """The lowest among them."""
    days = max(((x[1:] - x[:-1]).days.min() for x in map(_stamps, dates) if len(x) > 1), default=1)
    return next(unit for unit, least in _FREQUENCIES.items() if days >= least)


def _alike(indexes: Sequence[pd.Index]) -> bool:
    return all(index.equals(indexes[0]) for index in indexes)


def _share_numbers(indexes: Sequence[pd.Index]) -> bool:
    """Rows that count from zero may do so by default. They belong with other numbers only if no gap parts them."""
    if not all(pd.api.types.is_integer_dtype(index) for index in indexes) or not any(index[0] for index in indexes):
        return False
    return all(index[0] for index in indexes) or bool((np.diff(np.unique(np.concatenate(indexes))) == 1).all())


def _stamps(index: Any) -> Any:
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)
