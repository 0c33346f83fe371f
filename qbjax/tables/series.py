"""Checks on the time series that an estimator is given."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from qbjax.results.errors import InputError

_FORMS = "data must be a DataFrame, a dict of series by name, or an array with a row for each period."


def as_series(data: Any, *, missing: bool = False) -> tuple[tuple[str, ...], np.ndarray, pd.Index]:
    """The names, finite values `[time, variable]` and the index. An array's columns are named y1, y2, and so on.

    With `missing`, a value may be NaN.
    """
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(data)):
        return _traced_series(data)
    if isinstance(data, Mapping):
        _check_lengths(data)
        data = pd.DataFrame({name: x if isinstance(x, pd.Series) else np.asarray(x) for name, x in data.items()})
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame):
        if np.ndim(data) != 2:
            raise InputError(_FORMS)
        data = pd.DataFrame(np.asarray(data)).rename(columns=lambda k: f"y{k + 1}")
    names = tuple(str(name) for name in data.columns)
    if not names or len(set(names)) < len(names):
        raise InputError("data needs at least one column, and a different name for each.")
    for name, dtype in zip(names, data.dtypes, strict=True):
        if not pd.api.types.is_numeric_dtype(dtype):
            raise InputError(
                f"The column {name!r} does not hold numbers. Drop it, or make it the index if it has dates."
            )
    values = data.to_numpy(float, na_value=np.nan)
    if len(invalid := np.argwhere(np.isinf(values) if missing else ~np.isfinite(values))):
        row, column = invalid[0]
        raise InputError(
            f"The column {names[column]!r} is {values[row, column]} at {data.index[row]}. Fill it in, or choose a "
            "sample without missing values."
        )
    dated = isinstance(data.index, pd.PeriodIndex | pd.DatetimeIndex)
    if dated and not (data.index.is_monotonic_increasing and data.index.is_unique):
        raise InputError("The data's dates must run forward, without repeats. Sort them with sort_index().")
    if len(gaps := _gaps(data.index)):
        row = gaps[0]
        raise InputError(f"The data jump from {data.index[row]} to {data.index[row + 1]}. Use a sample without gaps.")
    return names, values, data.index


def _check_lengths(data: Mapping[str, Any]) -> None:
    shapes = {np.shape(series) for series in data.values()}
    if len(shapes) != 1 or len(shapes.pop()) != 1:
        raise InputError("A dict of data must hold one series for each name, all of the same length.")


def _traced_series(data: Any) -> tuple[tuple[str, ...], Any, pd.Index]:
    """Values that are not known yet cannot be checked. A bad one then shows as NaN in the results."""
    if isinstance(data, Mapping):
        _check_lengths(data)
        names, values = tuple(map(str, data)), jnp.stack(list(data.values()), 1, dtype=float)
    elif np.ndim(data) == 2:
        names, values = tuple(f"y{k + 1}" for k in range(data.shape[1])), jnp.asarray(data, float)
    else:
        raise InputError(_FORMS)
    return names, values, pd.RangeIndex(len(values))


def _gaps(index: pd.Index) -> np.ndarray:
    """The rows after which a period is missing. Daily dates may skip weekends and holidays."""
    if isinstance(index, pd.PeriodIndex):
        return np.flatnonzero(np.diff(index.asi8) != index.freq.n)
    if isinstance(index, pd.DatetimeIndex) and len(index) > 1 and (index[1:] - index[:-1]).days.min() >= 28:
        steps = np.diff(12 * index.year + index.month)
        if steps.min() > 0:
            return np.flatnonzero(steps != steps.min())
    return np.array([], int)


def check_independent(columns: np.ndarray, names: Sequence[str]) -> None:
    """Refuse the first column that the ones before it explain exactly."""
    left = np.abs(np.diagonal(np.linalg.qr(columns, mode="r")))
    if len(collinear := np.flatnonzero(left <= 1e-10 * np.linalg.norm(columns, axis=0))):
        k = collinear[0]
        raise InputError(
            f"The variable {names[k]!r} is constant, or an exact combination of other variables and their lags. "
            "Drop it, or one of the others."
        )
