"""External instruments and observed shocks: their alignment with the data, and the first-stage F statistic."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from qbjax.results.errors import InputError, warn
from qbjax.runtime.tracing import namespace
from qbjax.target import WEAK_F

_FEWEST = 5


def align(series: Any, index: pd.Index, what: str) -> Any:
    """Its value in each period of the data, or NaN. An array has no dates, and must be as long as the data."""
    if isinstance(series, jax.core.Tracer):
        if series.shape != (len(index),):
            raise InputError(f"The {what} must have one value for each of the {len(index)} periods.")
        return series
    if isinstance(series, pd.DataFrame) and series.shape[1] == 1:
        series = series.iloc[:, 0]
    try:
        values = series.to_numpy(float, na_value=np.nan) if isinstance(series, pd.Series) else np.array(series, float)
    except (TypeError, ValueError):
        raise InputError(f"The {what} must be one series of numbers, with NaN where it is missing.") from None
    if values.ndim != 1 or np.isinf(values).any():
        raise InputError(f"The {what} must be one series of finite numbers, with NaN where it is missing.")
    if not isinstance(series, pd.Series):
        if len(values) != len(index):
            raise InputError(
                f"The {what} has {len(values)} values, and the data have {len(index)} periods. Give it as a Series "
                "with dates, or fill it up with NaN."
            )
        return values
    own = series.index
    if isinstance(index, pd.PeriodIndex) and isinstance(own, pd.DatetimeIndex):
        own = own.tz_localize(None).to_period(index.freq)
    elif isinstance(index, pd.DatetimeIndex) and isinstance(own, pd.PeriodIndex):
        index = index.tz_localize(None).to_period(own.freq)
    periods = isinstance(index, pd.PeriodIndex) and isinstance(own, pd.PeriodIndex)
    if not (own.is_unique and index.is_unique) or (periods and own.freq != index.freq):
        raise InputError(f"The {what} must have one value for each period of the data. Bring it to their frequency.")
    aligned: np.ndarray = pd.Series(values, own).reindex(index).to_numpy()
    if np.isnan(aligned).all():
        raise InputError(f"The {what} has no value from {index[0]} to {index[-1]}. Give it the same index as the data.")
    return aligned


def align_instruments(instruments: Any, index: pd.Index) -> tuple[tuple[str, ...], Any]:
    """What messages call each, and their values `[period, instrument]`. Several come as a table or a dict."""
    if isinstance(instruments, Mapping | pd.DataFrame):
        several = {f"instrument {name!r}": series for name, series in instruments.items()}
    elif getattr(instruments, "ndim", 1) == 2:
        several = {f"instrument {k + 1}": series for k, series in enumerate(instruments.T)}
    else:
        several = {"instrument": instruments}
    if not several:
        raise InputError("instrument is empty. Give a series, or a table or a dict of several.")
    columns = [align(series, index, what) for what, series in several.items()]
    return tuple(several), namespace(columns).stack(columns, 1)


def check_varies(values: np.ndarray, what: str) -> None:
    seen = values[~np.isnan(values)]
    if len(seen) < _FEWEST or np.ptp(seen) == 0:
        raise InputError(
            f"The {what} has {len(seen)} values in the sample after the first lags. It needs at least {_FEWEST}, and "
            "they must vary."
        )


def residual_strength(instrument: np.ndarray, residual: np.ndarray) -> float:
    """The F statistic of a regression on the instrument and a constant, robust to heteroskedasticity."""
    seen = ~np.isnan(instrument)
    z, x = instrument[seen] - instrument[seen].mean(), residual[seen] - residual[seen].mean()
    return strength(z, x, 2)


def strength(z: np.ndarray, x: np.ndarray, regressors: int) -> float:
    """The same for series from which the other regressors have been removed."""
    scores = z * (x - z * (z @ x) / (z @ z))
    with np.errstate(divide="ignore"):
        return float((z @ x) ** 2 / (scores @ scores) * (len(z) - regressors) / len(z))


def warn_if_weak(statistic: float, variable: str) -> None:
    if statistic < WEAK_F:
        warn(
            f"The instrument is weak: its first-stage F statistic for {variable} is {statistic:.1f}, below {WEAK_F}. "
            "The responses may be biased, and their errors unreliable. Check its dates, or find a stronger one."
        )
