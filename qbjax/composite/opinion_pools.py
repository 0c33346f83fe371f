"""The results of combining forecasts or responses: the logarithmic pool, the linear pool and the model average."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
import scipy.special

from qbjax.composite.calendar import is_dated
from qbjax.results.display import Result, without_status
from qbjax.results.errors import InputError, check_names
from qbjax.results.levels import percent
from qbjax.results.status import Status
from qbjax.results.wording import Paper

_COLUMNS = ("mean", "sd", "lower", "median", "upper")


class Normals(NamedTuple):
    """For each period, a mixture of normal distributions of the series."""

    weights: Any
    """`[component, period]`. They add up to one in each period."""
    mean: Any
    covariance: Any
    """`[component, period, series, series]`, or None for points."""


class Pool(Result):
    """One way of combining the models' forecasts or responses: the `log`, `linear` or `average` of a `Pools`.

    Attributes
    ----------
    mean, sd, median : DataFrame
        The mean, standard deviation and median, with a row for each period and a column for each series.
    lower, upper : DataFrame
        The ends of the band, in the same form.
    level : float
        The probability within the band.
    status : Status
        Whether the draws and the data behind this pool can be trusted.
    notes : tuple of str
        The diagnostics, in plain words.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> def ar1(params):
    ...     return qb.StateSpace(transition=params["rho"], impact=params["sd"], loading=1.0)
    >>> likelihood = qb.Likelihood(ar1, {"y": np.array([0.5, 1.0, 0.0, 1.0])}, sequential=True)
    >>> models = {"calm": likelihood.fix(sd=1.0), "volatile": likelihood.fix(sd=1.4)}
    >>> composite = qb.Composite(models, shared=["rho"])
    >>> posterior = qb.QuasiPosterior(composite, {"rho": qb.priors.Normal(0.5, 0.01)})
    >>> draws = qb.sample(posterior, key=0)
    >>> pool = qb.pool_forecasts(posterior, draws, periods=1).linear
    >>> pool.sd["y"].round(1).tolist(), pool.log_density({"y": [0.5]}).round(1).tolist()
    ([1.2], [-1.1])
    """

    mean: pd.DataFrame
    sd: pd.DataFrame
    lower: pd.DataFrame
    median: pd.DataFrame
    upper: pd.DataFrame
    level: float = eqx.field(static=True)
    status: Status
    _normals: Normals
    _open: Any
    """`[period, series]`: false where a value was given."""

    def log_density(self, values: Any) -> pd.Series:
        """Compute the log predictive density of each period's series, jointly. Responses have none.

        Parameters
        ----------
        values : DataFrame, dict or array
            A table or a dict with some of the series, or an array `[period, series]`, from the first period of the
            forecast on. It may stop early. Dated values are matched by date. NaN is left out, and so is a value that
            the forecast was given.

        Returns
        -------
        Series
            The log density of each period.
        """
        weights, means, covariances = self._normals
        if covariances is None:
            raise InputError("Responses have no predictive density. Use their bands.")
        columns = self.mean.columns
        if isinstance(values, pd.DataFrame | Mapping):
            check_names(values if isinstance(values, Mapping) else [], columns, "series")
            values = pd.DataFrame(values).reindex(columns=columns)
        if isinstance(values, pd.DataFrame | pd.Series) and is_dated(values.index) and is_dated(self.mean.index):
            values = values.reindex(self.mean.index)
        rows = np.asarray(values, float)
        rows = rows[:, None] if rows.ndim == 1 and len(columns) == 1 else rows
        if rows.ndim != 2 or rows.shape[1] != len(columns) or len(rows) > len(self.mean) or np.isnan(rows).all():
            raise InputError(
                f"values needs up to {len(self.mean)} periods of {', '.join(columns)}, or of some of them."
            )
        densities = []
        for period, row in enumerate(rows):
            seen = np.flatnonzero(self._open[period] & ~np.isnan(row))
            errors, own = (row - means[:, period])[:, seen], covariances[:, period][:, seen][:, :, seen]
            squares = (errors * np.linalg.solve(own, errors[..., None])[..., 0]).sum(1)
            each = -(squares + np.linalg.slogdet(2 * np.pi * own)[1]) / 2
            densities.append(scipy.special.logsumexp(each, b=weights[:, period]) if len(seen) else np.nan)
        return pd.Series(densities, self.mean.index[: len(rows)], name="log density")

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the mean, the standard deviation, the median and the band.

        Returns
        -------
        DataFrame
            One row for each series and period.
        """
        return pd.DataFrame({name: getattr(self, name).unstack() for name in _COLUMNS})

    def _paper(self, level: float | None) -> Paper:
        return Paper(self._heading(), "Series, Period")

    def _heading(self) -> str:
        return f"Pooled means and {percent(self.level)} bands"

    def _remarks(self) -> list[str]:
        return [self.status.message]


def summarise_pool(
    normals: Normals, is_open: Any, level: float, index: pd.Index, series: tuple[str, ...], status: Status
) -> Pool:
    weights, means = np.broadcast_arrays(normals.weights[..., None], normals.mean)
    levels = np.array([0.5 - level / 2, 0.5, 0.5 + level / 2])
    if normals.covariance is None:
        variances = np.zeros(means.shape)
        band = np.quantile(means, levels, 0, weights=weights, method="inverted_cdf")
    else:
        variances = np.where(is_open, np.diagonal(normals.covariance, 0, -2, -1), 0.0)
        band = np.where(is_open, _quantiles(weights, means, np.where(is_open, variances, 1.0) ** 0.5, levels), means[0])
    mean = (weights * means).sum(0)
    sd = (weights * (variances + (means - mean) ** 2)).sum(0) ** 0.5
    tables: Any = [pd.DataFrame(x, index, list(series)) for x in (mean, sd, *band)]
    return Pool(*tables, level, status, normals, is_open)  # type: ignore[call-arg]


def _quantiles(weights: Any, means: Any, sds: Any, levels: Any) -> Any:
    """`[level, period, series]`."""
    flat = [x.reshape(len(x), -1) for x in (weights, means, sds)]

    def excess(x: Any, level: Any, cell: Any) -> Any:
        own_weights, own_means, own_sds = (part[:, cell.astype(int)] for part in flat)
        return (own_weights * scipy.special.ndtr((x - own_means) / own_sds)).sum(0) - level

    ends = (flat[1] - 9 * flat[2]).min(0), (flat[1] + 9 * flat[2]).max(0)
    from scipy.optimize.elementwise import find_root  # slow to import

    found = find_root(excess, ends, args=(levels[:, None], np.arange(flat[0].shape[1])))
    return found.x.reshape(len(levels), *means.shape[1:])


class Pools(Result):
    """The result of `pool_forecasts` or `pool_responses`: the models combined in up to three ways.

    Attributes
    ----------
    log : Pool
        The logarithmic pool, which multiplies the models' densities to the power of their weights.
    linear : Pool
        The linear pool, which adds up the weighted densities.
    average : Pool or None
        The average of the models' own posteriors, if they were also estimated alone.
    level : float
        The probability within the bands.
    status : Status
        The first failure among the pools.
    notes : tuple of str
        The diagnostics, in plain words.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> def ar1(params):
    ...     return qb.StateSpace(transition=params["rho"], impact=params["sd"], loading=1.0)
    >>> likelihood = qb.Likelihood(ar1, {"y": np.array([0.5, 1.0, 0.0, 1.0])}, sequential=True)
    >>> models = {"calm": likelihood.fix(sd=1.0), "volatile": likelihood.fix(sd=1.4)}
    >>> composite = qb.Composite(models, shared=["rho"])
    >>> posterior = qb.QuasiPosterior(composite, {"rho": qb.priors.Normal(0.5, 0.01)})
    >>> draws = qb.sample(posterior, key=0)
    >>> pools = qb.pool_forecasts(posterior, draws, periods=1)
    >>> pools.log.mean["y"].round(1).tolist(), pools.average is None
    ([0.5], True)
    """

    _kind: str = eqx.field(static=True)
    log: Pool
    linear: Pool
    average: Pool | None
    level: float = eqx.field(static=True)
    status: Status

    def to_frame(self) -> pd.DataFrame:
        """Put the pools' means and bands side by side.

        Returns
        -------
        DataFrame
            One row for each series and period.
        """
        pools = {"log": self.log, "linear": self.linear, "average": self.average}
        return pd.concat(
            {k: x.to_frame()[["mean", "lower", "upper"]] for k, x in pools.items() if x is not None}, axis=1
        )

    def _paper(self, level: float | None) -> Paper:
        groups = {"log": "Logarithmic pool", "linear": "Linear pool", "average": "Model average"}
        headings = {(pool, end): (groups[pool], end.capitalize()) for pool, end in self.to_frame().columns}
        return Paper(without_status(self), "Series, Period", headings=headings)

    def _heading(self) -> str:
        return f"{self._kind}, with {percent(self.level)} bands: {self.status.name}"

    def _remarks(self) -> list[str]:
        return [self.status.message]
