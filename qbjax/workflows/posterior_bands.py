"""Posterior bands for any labelled table that depends on the parameters."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qbjax.posterior.draws import Draws
from qbjax.posterior.hpd import shortest_interval
from qbjax.results.bands import Bands
from qbjax.results.display import Tabular
from qbjax.results.errors import InputError, check_count, warn
from qbjax.results.levels import as_level
from qbjax.results.status import doubted
from qbjax.runtime.array_labels import AxisLabels, with_labels
from qbjax.runtime.memory import check_memory
from qbjax.statespace.paths import Paths
from qbjax.workflows.fit import Fit

_PARAMETERS_ALONE = (
    "These are bands of the expected paths. They show the uncertainty about the parameters, and not that about shocks "
    "and states at given parameters."
)


class TableDraws(NamedTuple):
    """One table at many draws."""

    values: np.ndarray
    """`[draw, row, column]`."""
    index: pd.Index
    columns: pd.Index
    notes: tuple[str, ...]


def bands(
    fit: Fit | Draws,
    of: Callable[[dict[str, float]], Any],
    *,
    level: float = 0.9,
    hpd: bool = False,
    draws: int = 1000,
) -> Bands:
    """Compute pointwise posterior bands of a table, such as responses, moments or smoothed paths.

    Parameters
    ----------
    fit : Fit or Draws
        The result of `estimate` or of `sample`.
    of : callable
        A function from a dict of parameters to a result, a DataFrame or a Series, such as
        `lambda p: model.solve(p).responses(20)`. It is called once for each draw, and need not be written in JAX.
        A fit's fixed parameters are in the dict too.
    level : float, default 0.9
        The probability within the bands.
    hpd : bool, default False
        Whether each band is the shortest interval, as Dynare reports. By default it leaves out two equal tails.
    draws : int, default 1000
        How many draws to use, at most. They are evenly spaced over all chains.

    Returns
    -------
    Bands
        The mean, the median, the standard deviation and the two ends, each laid out as the table is.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> draws = qb.sample(qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)}), key=0)
    >>> def equations(next, current, previous, shocks, params):
    ...     return [current.y - 0.5 * previous.y - params.mu * shocks.e]
    >>> model = qb.Model(equations, variables=["y"], shocks=["e"], parameters={"mu": 1.0}, steady_state=0)
    >>> result = qb.bands(draws, lambda p: model.solve(p).responses(1))
    >>> result.lower.loc["e", "y"].round(1).tolist(), result.median.loc["e", "y"].round(1).tolist()
    ([0.8, 0.4], [1.0, 0.5])
    """
    if not isinstance(fit, Fit | Draws):
        raise InputError(f"bands needs the result of estimate or of sample first, not a {type(fit).__name__}.")
    if not callable(of):
        raise InputError("of must be a function of the parameters, such as lambda p: model.solve(p).responses(20).")
    level = as_level(level)
    chosen = parameter_draws(fit, check_count(draws, "draws", 2))
    tables = tabulate((with_labels(of, params) for params in chosen), len(chosen))
    sampled = (fit.draws if isinstance(fit, Fit) else fit).status
    result = summarise(tables, level, hpd=hpd, doubts=[] if sampled.ok else [sampled.message])
    if not result.status.ok:
        warn(result.status.message)
    return result


def parameter_draws(fit: Fit | Draws, most: int) -> list[dict[str, float]]:
    """Evenly spaced over all chains, with a fit's fixed parameters."""
    draws, fixed = (fit.draws, fit.fixed) if isinstance(fit, Fit) else (fit, {})
    rows = np.linspace(0, draws.log_density.size - 1, min(most, draws.log_density.size)).astype(int)
    values = np.array([column.ravel()[rows] for column in draws.params.values()])
    return [dict(zip(draws.names, row, strict=True)) | fixed for row in values.T.tolist()]


def tabulate(results: Iterable[tuple[Any, AxisLabels | None]], count: int = 1) -> TableDraws:
    """Stack the tables of results, each of which comes with its labels if it is a bare array."""
    values, first = [], None
    notes: tuple[str, ...] = ()
    for result, axes in results:
        table = _as_table(result, axes)
        if first is None:
            what = f"Bands for {table.size:,} figures at {count:,} draws"
            check_memory(2 * count * table.size, what, "Use fewer draws, or a shorter horizon.")
            first, notes = table, (_PARAMETERS_ALONE,) * isinstance(result, Bands | Paths)
            if isinstance(result, Tabular) and table.isna().any(axis=None):
                notes += result.notes
        elif not (table.index.equals(first.index) and table.columns.equals(first.columns)):
            raise InputError("The function gives tables with other rows or columns at other draws. Keep them alike.")
        try:
            values.append(table.to_numpy(float))
        except (TypeError, ValueError):
            raise InputError("The function's table holds more than numbers. Return its numeric columns.") from None
    assert first is not None
    return TableDraws(np.array(values), first.index, first.columns, notes)


def summarise(tables: TableDraws, level: float, *, hpd: bool, doubts: Iterable[str] = ()) -> Bands:
    """An entry that some draws lack is NaN, since leaving those draws out would change the posterior."""
    finite = np.isfinite(tables.values)
    values, always = np.where(finite, tables.values, 0.0), finite.all(0)
    lower, median, upper = np.quantile(values, [0.5 - level / 2, 0.5, 0.5 + level / 2], axis=0)
    if hpd:
        lower, upper = shortest_interval(values, level)
    doubts = list(doubts)
    if broken := int(np.sum(finite.any(0) & ~always)):
        doubts.append(f"{broken} of the entries are not finite at some draws, so their bands are NaN.")
    if not finite.any():
        doubts.append("No entry is finite at any draw.")
    mean, median, sd, lower, upper = (
        pd.DataFrame(np.where(always, part, np.nan), tables.index, tables.columns)
        for part in (values.mean(0), median, values.std(0, ddof=1), lower, upper)
    )
    title = f"Posterior bands: {100 * level:g}% {'HPD' if hpd else 'equal-tailed'} intervals from {len(values)} draws"
    return Bands(mean, median, sd, lower, upper, level, doubted(doubts), title, tables.notes)


def _as_table(result: Any, axes: AxisLabels | None) -> pd.DataFrame:
    if isinstance(result, Bands):
        return result.mean
    if isinstance(result, Tabular | pd.Series):
        return result.to_frame()
    if isinstance(result, pd.DataFrame):
        return result
    if isinstance(result, Mapping) and all(np.ndim(value) == 0 for value in result.values()):
        return pd.Series(dict(result), name="value").to_frame()
    if axes is not None:  # the middle axis gives the columns, as in the table of `Solution.responses`
        inner, across, outer = axes
        rows = pd.MultiIndex.from_product([axes[outer], axes[inner]], names=[outer, inner])
        values = np.moveaxis(np.asarray(result), 2, 0).reshape(len(rows), -1)
        return pd.DataFrame(values, rows, pd.Index(axes[across], name=across))
    raise InputError(
        "The function must return a result, a DataFrame, a Series or a dict of numbers, not a "
        f"{type(result).__name__}. For a bare array, use qb.average."
    )
