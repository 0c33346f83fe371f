"""Samples from known VARs."""

import functools

import numpy as np
import pandas as pd

SLOPES = np.array([[0.6, 0.1, -0.1], [-0.2, 0.5, 0.1], [0.1, 0.2, 0.7]])
IMPACT = np.array([[1.0, 0.3, 0.5], [-0.6, 0.8, 0.2], [0.4, -0.5, 0.9]])
NAMES = ["r", "y", "p"]


@functools.cache
def _simulated(periods, size):
    shocks, values = np.random.default_rng(periods).normal(size=(periods, size)), np.zeros((periods, size))
    for t in range(1, periods):
        values[t] = 1 + SLOPES[:size, :size] @ values[t - 1] + IMPACT[:size, :size] @ shocks[t]
    index = pd.period_range("1980Q1", periods=periods, freq="Q") if periods < 1000 else None
    return pd.DataFrame(values, index, NAMES[:size]), pd.DataFrame(shocks, index)


def economy(periods=180, size=3):
    """The data, and the structural shocks behind them."""
    return tuple(frame.copy() for frame in _simulated(periods, size))


def noisy(series, seed=1):
    return series + np.random.default_rng(seed).normal(size=series.shape)


def regression(data, lags):
    """The constant and the lags, and the current values."""
    values = np.asarray(data)
    past = [values[lags - k : len(values) - k] for k in range(1, lags + 1)]
    return np.column_stack([np.ones(len(values) - lags), *past]), values[lags:]


def as_array(target, draws=False):
    """The estimates or their draws, by variable and horizon."""
    columns = pd.MultiIndex.from_tuples([label[1:] for label in target.labels])
    return pd.DataFrame(target.draws, columns=columns) if draws else pd.Series(target.estimate, columns)
