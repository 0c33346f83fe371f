"""The periods of a sample, as a `Derivation` keeps them."""

import numpy as np
import pandas as pd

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
