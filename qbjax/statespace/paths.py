"""The public `Paths`: smoothed and forecast distributions of a model's variables and shocks."""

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
    """Smoothed or forecast paths, as `Likelihood.smooth` and `Likelihood.forecast` return them.

    They are normal distributions at given parameters, one for each period. They are NaN unless `status.ok`.

    Attributes
    ----------
    names : tuple of str
        The series, variables and shocks that have a path.
    mean, sd : dict of str to array
        The means and the standard deviations by name, with an entry for each period.
    covariance : array, [period, name, name]
        The covariances within each period, in the order of `names`.
    status : Status
        Whether the paths exist at these parameters, and if not, why.

    Examples
    --------
    >>> import qbjax as qb
    >>> likelihood = qb.Likelihood(lambda p: qb.StateSpace(p["rho"], 1.0, 1.0), {"y": [0.5, -1.0, 1.0, 2.0]})
    >>> paths = likelihood.forecast({"rho": 0.5}, 2)
    >>> [round(float(value), 3) for value in paths.mean["y"]]
    [1.0, 0.5]
    """

    _kind: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    _mean: Any
    covariance: Any
    status: Status
    _periods: Any = eqx.field(static=True)

    @property
    def mean(self) -> dict[str, Any]:
        """The means by name, with an entry for each period."""
        return {name: self._mean[..., k] for k, name in enumerate(self.names)}

    @property
    def sd(self) -> dict[str, Any]:
        """The standard deviations by name, with an entry for each period."""
        xp = namespace(self.covariance)
        return {name: xp.sqrt(self.covariance[..., k, k].clip(0)) for k, name in enumerate(self.names)}

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the means.

        Returns
        -------
        DataFrame
            A row for each period and a column for each name.
        """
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
