"""The samples of several targets on one calendar."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qbjax.target import Derivation


def overlap(first: Derivation, second: Derivation) -> bool:
    """Whether the spans of two samples meet. Both have dates, or else both have row numbers that count alike."""
    (start, end), (other_start, other_end) = _span(first), _span(second)
    return start <= other_end and other_start <= end


def common_rows(samples: Sequence[Derivation]) -> list[np.ndarray]:
    """For each sample, the row of each period in a calendar of the coarsest frequency among them.

    The calendar has only periods that some sample has, so weekends do not count as lags.
    """
    periods = [np.asarray(sample.periods) for sample in samples]
    if len({sample.frequency for sample in samples}) > 1:
        coarsest = max(samples, key=_days_in_a_period).frequency
        periods = [np.array(_dates(sample).asfreq(coarsest, "end").asi8) for sample in samples]
    calendar = np.unique(np.concatenate(periods))
    return [np.searchsorted(calendar, own) for own in periods]


def _dates(sample: Derivation) -> pd.PeriodIndex:
    return pd.PeriodIndex.from_ordinals(np.asarray(sample.periods), freq=sample.frequency)


def _span(sample: Derivation) -> tuple[int, int]:
    """Its first and its last day, or row."""
    if not sample.frequency:
        return int(np.min(sample.periods)), int(np.max(sample.periods))
    dates = _dates(sample)
    return dates.min().asfreq("D", "start").ordinal, dates.max().asfreq("D", "end").ordinal


def _days_in_a_period(sample: Derivation) -> int:
    period = _dates(sample)[0]
    return int(period.asfreq("D", "end").ordinal - period.asfreq("D", "start").ordinal)
