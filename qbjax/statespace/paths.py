"""The public `Paths`: smoothed and forecast distributions of a model's variables and shocks."""

from typing import Any

import equinox as eqx
import pandas as pd

from qbjax.results.display import Result
from qbjax.results.status import Status
from qbjax.results.wording import Paper
from qbjax.runtime.tracing import namespace


class Paths(Result):
    """Smoothed, filtered or forecast paths, as a likelihood's `smooth`, `filter` and `forecast` return them.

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

    def _paper(self, level: float | None) -> Paper:
        return Paper(self._kind, "Period", of_variables=True)

    def _heading(self) -> str:
        return f"{self._kind}: {self.status.name}"

    def _remarks(self) -> list[str]:
        return [self.status.message]
