"""The plot of a historical decomposition: stacked bars for the shocks, and a line for their sum."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from qbjax.empirical.var.analysis import VARAnalysis
from qbjax.plot._panels import chosen, panels, shown, warn_of_status
from qbjax.report.description import parts_of_shocks
from qbjax.results.errors import InputError
from qbjax.statespace.decomposition import INITIAL, HistoricalDecomposition


def historical_decomposition(
    result: HistoricalDecomposition | VARAnalysis,
    *,
    variables: str | Sequence[str] | None = None,
    tex_names: Mapping[str, str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot each shock's part in a variable as stacked bars, with a panel for each variable.

    Positive parts are stacked upwards and negative ones downwards. The line is their sum.

    Parameters
    ----------
    result : HistoricalDecomposition or VARAnalysis
        The result of `Likelihood.decompose`, or of a VAR's `analyse`. A VAR's initial values and trend would dwarf its
        shocks, so they are left out. To show them, give `analysis.historical_decomposition`.
    variables : str or sequence of str, optional
        Those to show. The default is all.
    tex_names : dict of str to str, optional
        Mathematical symbols by name, without dollar signs, such as `model.file.tex_names`.
    ax : array of matplotlib Axes, optional
        The axes to draw on, one for each panel. The default is a new figure.

    Returns
    -------
    array of matplotlib Axes
        The panels.

    Examples
    --------
    >>> import qbjax as qb
    >>> likelihood = qb.Likelihood(lambda p: qb.StateSpace(p["rho"], 1.0, 1.0), {"y": [2.0, 3.0, 1.0]})
    >>> axes = qb.plot.historical_decomposition(likelihood.decompose({"rho": 0.5}), variables="y")
    >>> axes[0].get_title()
    'y'
    """
    if not isinstance(result, HistoricalDecomposition | VARAnalysis):
        raise InputError(
            f"This plot needs the result of likelihood.decompose or var.analyse, not a {type(result).__name__}."
        )
    warn_of_status(result.status)
    tables = parts_of_shocks(result) if isinstance(result, VARAnalysis) else result.contributions
    names = chosen(variables, tables, "variable")
    axes = panels(ax, len(names))
    for panel, name in zip(axes, names, strict=True):
        _draw(panel, tables[name], tex_names)
        panel.set_title(shown(name, tex_names), fontsize="medium")
    style: dict[str, Any] = {"frameon": False, "fontsize": "small"}
    if ax is None:
        handles, labels = axes[0].get_legend_handles_labels()
        axes[0].figure.legend(handles, labels, loc="outside lower center", ncols=2 * min(len(axes), 3), **style)
    else:
        axes[0].legend(**style)
    return axes


def _draw(ax: Axes, table: pd.DataFrame, tex_names: Mapping[str, str] | None) -> None:
    x = table.index.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table.index
    x = x.to_numpy() if x.dtype.kind in "ifM" else np.arange(len(x))
    # Each part is one stepped area, which draws far faster than a rectangle for every period.
    steps = np.diff(x) if len(x) > 1 else np.ones(1, int)
    edges = np.r_[x[:1] - steps[0] / 2, x[:-1] + steps[: len(x) - 1] / 2, x[-1:] + steps[-1] / 2]
    values = np.nan_to_num(np.r_[table.to_numpy(), table.to_numpy()[-1:]])
    colours = matplotlib.colormaps["tab10" if table.shape[1] <= 11 else "tab20"]
    for side in (values.clip(min=0), values.clip(max=0)):
        tops, is_labelled = side.cumsum(1), bool(ax.collections)
        for k, part in enumerate(table):
            ax.fill_between(
                edges,
                tops[:, k] - side[:, k],
                tops[:, k],
                step="post",
                linewidth=0,
                color="0.8" if part == INITIAL else colours(k % colours.N),
                label=None if is_labelled else shown(str(part), tex_names),
            )
    ax.plot(x, table.sum(axis=1, skipna=False), color="black", linewidth=1, label="total")
    if x.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := matplotlib.dates.AutoDateLocator(minticks=2, maxticks=6))
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
