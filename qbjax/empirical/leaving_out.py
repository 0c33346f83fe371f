"""Reads the periods that an estimator is to leave out."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from qbjax.empirical.identification.instrument import align
from qbjax.empirical.periods import rows_of
from qbjax.results.errors import InputError, warn
from qbjax.runtime.tracing import is_traced, namespace
from qbjax.tables.series import as_series


def series_without(data: Any, leave_out: Any) -> tuple[tuple[str, ...], Any, pd.Index, np.ndarray | None]:
    """As `as_series`, with zeros in the left-out periods, and then whether each period is one, or None if none is."""
    variables, values, index = as_series(data, missing=leave_out is not None)
    if leave_out is None:
        return variables, values, index, None
    if (left_out := _periods_left_out(leave_out, index)) is not None:
        values = namespace(values).where(left_out[:, None], 0.0, values)
    if not is_traced(values):
        as_series(pd.DataFrame(values, index, variables))  # refuses any other missing value
    return variables, values, index, left_out


def _periods_left_out(leave_out: Any, index: pd.Index) -> np.ndarray | None:
    """For each period whether it is left out, or None if none is."""
    if isinstance(leave_out, tuple) and len(leave_out) == 2:
        raise InputError(
            f"leave_out={leave_out!r} could be a span or two periods. Write {[leave_out]!r} for the span, or "
            f"{list(leave_out)!r} for the two."
        )
    dates = list(leave_out) if isinstance(leave_out, Iterable) and not isinstance(leave_out, str) else [leave_out]
    left_out = np.zeros(len(index), bool)
    if len(dates) > 2 and all(isinstance(flag, numbers.Real | np.bool_) and flag in (0, 1) for flag in dates):
        flags = align(leave_out if isinstance(leave_out, pd.Series) else dates, index, "mask leave_out")
        left_out, dates = flags == 1, []
    if any(isinstance(date, bool | np.bool_) for date in dates):
        raise InputError("leave_out must give dates, or a truth value for each period of the data.")
    for date in dates:
        if not len(rows := rows_of(index, date, "leave_out")):
            warn(f"leave_out has {date}, but the sample runs from {index[0]} to {index[-1]}, so that has no effect.")
        left_out[rows] = True
    return left_out if left_out.any() else None
