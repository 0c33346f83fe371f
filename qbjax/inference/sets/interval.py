"""Confidence intervals, and the quantiles of bootstrap draws behind them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from qbjax.results.display import Tabular, format_number
from qbjax.results.errors import InputError
from qbjax.results.levels import as_level, percent
from qbjax.results.status import Status
from qbjax.runtime.tracing import namespace


class Interval(Tabular):
    """A confidence interval. It unpacks as `lower, upper`.

    The `interval` methods of `ConfidenceSet` and `DoubleBootstrap` return it.

    Attributes
    ----------
    lower, upper : float
        The ends. They are NaN if the interval is empty.
    status : Status
        Whether the interval holds, and what sets its ends if the test does not.
    level : float or None
        The probability with which it is meant to cover.

    Examples
    --------
    >>> import qbjax as qb
    >>> import jax.numpy as jnp
    >>> def moments(params):
    ...     return jnp.array([params["a"], params["b"], params["a"] + params["b"]])
    >>> target = qb.Target([0.9, 1.1, 2.3], [[0.02, 0, 0], [0, 0.02, 0], [0, 0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(moments, target, weighting="optimal")
    >>> matched = qb.match(criterion, {"a": (0, 5), "b": (0, 5)}, key=0)
    >>> region = qb.wald_set(matched, key=0, progress=False)
    >>> interval = region.interval("a")
    >>> round(interval.lower, 2), round(interval.upper, 2), interval.contains(1.0)
    (0.75, 1.25, True)
    """

    lower: float
    upper: float
    status: Status
    level: float | None = eqx.field(static=True, default=None)

    def __iter__(self) -> Iterator[float]:
        return iter((self.lower, self.upper))

    def contains(self, value: Any) -> Any:
        """Say whether a value lies in the interval, ends included.

        Parameters
        ----------
        value : float or array
            The value or values to check.

        Returns
        -------
        bool or array of bool
            The answer for each value.
        """
        return (self.lower <= value) & (value <= self.upper)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the interval.

        Returns
        -------
        DataFrame
            One row, with the columns `lower`, `upper` and `status`.
        """
        return pd.DataFrame([{"lower": self.lower, "upper": self.upper, "status": self.status.name}])

    def _heading(self) -> str:
        return "Confidence interval" if self.level is None else f"{percent(self.level)} interval"

    def _remarks(self) -> list[str]:
        return [self.status.message]

    def __repr__(self) -> str:
        if not isinstance(self.lower, float):
            return "Interval(traced)"
        return f"Interval({format_number(self.lower)} to {format_number(self.upper)}, {self.status})"


def interval_warnings(intervals: Mapping[str, Interval], said: Sequence[str], preface: str = "") -> list[str]:
    """Each message that has not been `said`, once, with the names of the intervals that have it."""
    names: dict[str, list[str]] = {}
    for name, interval in intervals.items():
        if interval.status.message not in ("", *said):
            names.setdefault(interval.status.message, []).append(name)
    return [f"{preface}{', '.join(group)}: {message}" for message, group in names.items()]


def check_level(level: Any, draws: int | None = None, *, tails: int = 1) -> float:
    """Refuse a level whose quantile would lie beyond the last of so many draws."""
    number = as_level(level)
    if draws is not None and draws < (needed := int(np.ceil(tails / (1 - number) - 1 - 1e-9))):
        raise InputError(
            f"A level of {number:g} needs at least {needed} bootstrap draws, and there are {draws}. Raise replications."
        )
    return number


def quantile(draws: Any, probability: float) -> Any:
    """The order statistic of rank `(count + 1) * probability`, interpolated, among the draws that are not NaN.

    For a pivotal statistic a test based on it has its exact size. It is NaN if that rank is beyond the draws.
    """
    xp = namespace(draws)
    count = (~xp.isnan(draws)).sum()
    rank = (count + 1) * probability
    ordered, place = xp.sort(draws), xp.clip(xp.round(rank, 9), 1, xp.maximum(count, 1)) - 1
    below, above = ordered[xp.floor(place).astype(int)], ordered[xp.ceil(place).astype(int)]
    share = xp.where(below == above, 0.0, place % 1)  # a draw may be infinite
    between = xp.where(share > 0, (1 - share) * below, below) + share * xp.where(share > 0, above, 0.0)
    return xp.where((rank > 1 - 1e-9) & (rank < count + 1e-9), between, np.nan)
