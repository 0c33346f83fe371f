"""What the data say of a model's variables and shocks, period by period."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from qbjax.results.display import Result
from qbjax.results.status import Status
from qbjax.runtime.tracing import namespace
from qbjax.statespace.kalman import run_filter, smooth
from qbjax.statespace.source import Expanded
from qbjax.statespace.system import Belief


class Paths(Result):
    """Normal distributions at given parameters. `mean[name]` and `sd[name]` have an entry for each period.

    They are NaN unless `status.ok`.
    """

    _kind: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    _mean: Any
    covariance: Any
    """`[period, name, name]`."""
    status: Status
    _periods: Any = eqx.field(static=True)

    @property
    def mean(self) -> dict[str, Any]:
        return {name: self._mean[..., k] for k, name in enumerate(self.names)}

    @property
    def sd(self) -> dict[str, Any]:
        xp = namespace(self.covariance)
        return {name: xp.sqrt(self.covariance[..., k, k].clip(0)) for k, name in enumerate(self.names)}

    def to_frame(self) -> pd.DataFrame:
        """The means."""
        return pd.DataFrame(self.mean, self._periods.index)

    def _heading(self) -> str:
        return f"{self._kind}: {self.status.name}"

    def _remarks(self) -> list[str]:
        return [self.status.message]


def expectations(expanded: Expanded, first: Belief, data: Any) -> tuple[Belief, Any]:
    """Of the variables, the shocks and the series side by side, given all of `data`. Also whether they exist."""
    system, reported = expanded.dynamics.system, len(expanded.variables) + len(expanded.shocks)
    filtered = run_filter(system, first, data, settle=False)
    mean, variance = smooth(system, filtered)
    rows = np.s_[system.states - reported :]
    levels = jnp.concatenate([expanded.levels, jnp.zeros(len(expanded.shocks)), system.constant])
    return Belief(mean[:, rows] + levels, variance[:, rows, rows]), filtered.gains.regular.all()
