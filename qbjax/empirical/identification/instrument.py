"""External instruments and observed shocks: their alignment with the data, their strength, and their impact."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from qbjax.empirical.var.ols import centred
from qbjax.results.errors import InputError, warn
from qbjax.runtime.portable import inverse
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
        raise InputError(_no_overlap(what, own[~np.isnan(values)], index))
    return aligned


def _no_overlap(what: str, own: pd.Index, index: pd.Index) -> str:
    span = f"Its values run from {own[0]} to {own[-1]}, so it does not overlap the sample. " if len(own) else ""
    return f"The {what} has no value from {index[0]} to {index[-1]}. {span}Give it the same index as the data."


def align_instruments(instruments: Any, index: pd.Index) -> tuple[tuple[str, ...], Any]:
    """What messages call each, and their values `[period, instrument]`. Several come as a table or a dict."""
    several = _one_by_one(instruments)
    if not several:
        raise InputError("instrument is empty. Give a series, or a table or a dict of several.")
    columns = [align(series, index, what) for what, series in several.items()]
    return tuple(several), namespace(columns).stack(columns, 1)


def count_instruments(instruments: Any) -> int:
    return len(_one_by_one(instruments))


def _one_by_one(instruments: Any) -> dict[str, Any]:
    if isinstance(instruments, Mapping | pd.DataFrame):
        return {f"instrument {name!r}": series for name, series in instruments.items()}
    if getattr(instruments, "ndim", 1) == 2:
        return {f"instrument {k + 1}": series for k, series in enumerate(instruments.T)}
    return {"instrument": instruments}


def instrumented_impact(covariances: Any, products: Any, root: Any, own: np.ndarray) -> Any:
    """The impact of shocks of one standard deviation, whose variables are in the columns `own`.

    The instruments have the `covariances` with the residuals, and the `products` with one another. It is portable,
    and all three arrays may have leading axes of draws.
    """
    xp = namespace(covariances, products, root)
    # The shocks span what the instruments predict of their variables' residuals.
    directions = covariances.mT @ xp.linalg.solve(products, covariances[..., own])
    basis = xp.linalg.qr(xp.linalg.solve(root, directions))[0]
    equations = xp.linalg.solve(root.mT, basis)[..., own, :]
    reverse = xp.linalg.qr(equations[..., ::-1, :].mT)[0]
    impact = root @ basis @ reverse[..., ::-1]
    return impact * xp.sign(impact[..., own, np.arange(len(own))])[..., None, :]


def check_varies(values: np.ndarray, what: str) -> None:
    seen = values[~np.isnan(values)]
    if len(seen) >= _FEWEST and np.ptp(seen) == 0:
        raise InputError(
            f"The {what} is {seen[0] + 0:g} in all its {len(seen)} periods after the first lags, and it must vary. "
            "Choose a sample in which it does."
        )
    if len(seen) < _FEWEST:
        raise InputError(
            f"The {what} has {len(seen)} values in the sample after the first lags. It needs at least {_FEWEST}, and "
            "they must vary."
        )


def first_stage(instruments: np.ndarray, residuals: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
    """The regression of each of these residuals on the instruments and a constant, over the periods that have any.

    With several residuals, each is first freed of the others (Sanderson and Windmeijer, 2016): instruments that
    predict them all alike cannot tell their shocks apart.
    """
    seen = ~np.isnan(instruments).all(1)
    basis = np.linalg.qr(centred(instruments)[seen])[0]
    residuals, (periods, count) = residuals[seen] - residuals[seen].mean(0), basis.shape
    tested, freedom, rows = count - len(names) + 1, periods - count - 1, []
    for k in range(len(names)):
        others = np.delete(residuals, k, 1)
        x = residuals[:, k] - others @ np.linalg.lstsq(basis.T @ others, basis.T @ residuals[:, k])[0]
        slopes = basis.T @ x
        errors = x - basis @ slopes
        with np.errstate(divide="ignore"):
            plain = slopes @ slopes / (errors @ errors) * freedom / tested
        rows.append((plain, robust_wald(basis, x) * freedom / periods / tested, slopes @ slopes / (x @ x), periods))
    return pd.DataFrame(rows, pd.Index(names, name="variable"), ["f", "robust_f", "r_squared", "nobs"])


def robust_wald(instruments: np.ndarray, x: np.ndarray) -> float:
    """That of the regression of x on the instruments, for series from which the other regressors have been removed."""
    products = instruments.T @ x
    scores = instruments * (x - instruments @ np.linalg.solve(instruments.T @ instruments, products))[:, None]
    wald = products @ inverse(scores.T @ scores) @ products
    return float(np.inf if np.isnan(wald) else wald)  # a perfect fit leaves no errors to divide by


def warn_if_weak(statistic: float, variable: str) -> None:
    if statistic < WEAK_F:
        warn(
            f"The instrument is weak: its first-stage F statistic for {variable} is {statistic:.1f}, below {WEAK_F}. "
            "The responses may be biased, and their errors unreliable. Check its dates, or find a stronger one."
        )
