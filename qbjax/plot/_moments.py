"""Plots of a model's autocorrelations and variance decompositions."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from qbjax.dsge.analysis.moments import Moments
from qbjax.dsge.analysis.variance_decomposition import VarianceDecomposition
from qbjax.empirical.var.analysis import VARAnalysis
from qbjax.plot._panels import GREY, add_legend, draw_band, is_new, one_panel, panels, shown, warn_of_status
from qbjax.results.errors import InputError
from qbjax.results.levels import band_columns


def autocorrelations(
    result: Moments, *, label: str | None = None, tex_names: Mapping[str, str] | None = None, ax: Any = None
) -> np.ndarray:
    """Plot each variable's autocorrelations against the lag, in a panel of its own.

    Parameters
    ----------
    result : Moments
        The result of `Solution.moments`, which also chooses the variables and the lags.
    label : str, optional
        The result's name in the legend, which appears when plots are overlaid.
    tex_names : dict of str to str, optional
        Mathematical symbols by name, without dollar signs, such as `model.file.tex_names`.
    ax : array of matplotlib Axes, optional
        The axes to draw on, one for each panel. The default is a new figure.

    Returns
    -------
    array of matplotlib Axes
        The panels. Pass them as `ax` to overlay another plot.

    Examples
    --------
    >>> import qbjax as qb
    >>> def equations(next, current, previous, shocks, params):
    ...     return [current.y - params.rho * previous.y - shocks.e]
    >>> model = qb.Model(equations, variables=["y"], shocks=["e"], parameters={"rho": 0.5}, steady_state=0)
    >>> qb.plot.autocorrelations(model.solve().moments(lags=8))[0].get_title()
    'y'
    """
    if not isinstance(result, Moments):
        raise InputError(f"This plot needs the result of solution.moments(), not a {type(result).__name__}.")
    warn_of_status(result.status)
    table = result.autocorrelations
    axes = panels(ax, len(table))
    for panel, (name, row) in zip(axes, table.iterrows(), strict=True):
        if is_new(panel, "zero"):
            panel.axhline(0, color=GREY, linewidth=0.5, gid="zero")
        draw_band(panel, row.index.to_numpy(), row, row.to_numpy(), row, label=label or "model")
        panel.set_title(shown(name, tex_names), fontsize="medium")
    add_legend(axes[0])
    return axes


def variance_decomposition(
    result: VarianceDecomposition | VARAnalysis, *, tex_names: Mapping[str, str] | None = None, ax: Any = None
) -> np.ndarray:
    """Plot the shocks' shares as stacked bars.

    Unconditional variances share one panel. For forecast errors each variable has a panel, with a bar for each period.
    A VAR's shares are uncertain and need not add up, so each is a line within its bands, in a panel of its own.

    Parameters
    ----------
    result : VarianceDecomposition or VARAnalysis
        The result of `Solution.variance_decomposition`, which also chooses the variables, or of a VAR's `analyse`.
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
    >>> def equations(next, current, previous, shocks, params):
    ...     return [current.y - params.rho * previous.y - shocks.e - 2 * shocks.u]
    >>> model = qb.Model(equations, variables=["y"], shocks=["e", "u"], parameters={"rho": 0.5}, steady_state=0)
    >>> qb.plot.variance_decomposition(model.solve().variance_decomposition(periods=[1, 4]))[0].get_title()
    'y'
    """
    if isinstance(result, VARAnalysis):
        return _shares_with_bands(result, tex_names, ax)
    if not isinstance(result, VarianceDecomposition):
        raise InputError(
            f"This plot needs the result of solution.variance_decomposition() or var.analyse, not a "
            f"{type(result).__name__}."
        )
    warn_of_status(result.status)
    table = result.to_frame()
    if table.index.nlevels == 1:
        axes = np.array([one_panel(ax, (max(5.0, 2 + 0.3 * len(table)), 3.6))], object)
        _stack(axes[0], table, tex_names)
    else:
        names = table.index.unique("variable")
        axes = panels(ax, len(names))
        for panel, name in zip(axes, names, strict=True):
            _stack(panel, table.loc[name], tex_names)
            panel.set_xlabel("Periods ahead")
            panel.set_title(shown(name, tex_names), fontsize="medium")
    axes[-1].legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), reverse=True)
    return axes


def _shares_with_bands(result: VARAnalysis, tex_names: Mapping[str, str] | None, ax: Any) -> np.ndarray:
    warn_of_status(result.status)
    table, levels = result.variance_decomposition, result.levels
    if table.empty:
        raise InputError("There is no variance decomposition to plot, since no response is linear in the variables.")
    variables, shocks = table["variable"].unique(), table["shock"].unique()
    axes = panels(ax, len(variables) * len(shocks), len(shocks) if min(len(variables), len(shocks)) > 1 else None)
    for panel, (variable, shock) in zip(axes, itertools.product(variables, shocks), strict=True):
        rows = table[(table["variable"] == variable) & (table["shock"] == shock)]
        lower, upper = (rows[[band_columns(level)[end] for level in levels]].to_numpy().T for end in (0, 1))
        draw_band(
            panel, rows["horizon"].to_numpy(), lower, rows["share"].to_numpy(), upper, levels or None, label="VAR"
        )
        panel.set_title(f"{shown(variable, tex_names)} due to {shown(shock, tex_names)}", fontsize="medium")
        panel.set(xlabel="Horizon", ylabel="Percent")
    add_legend(axes[0])
    return axes


def _stack(ax: Axes, shares: pd.DataFrame, tex_names: Mapping[str, str] | None) -> None:
    places, bottoms = np.arange(len(shares)), shares.cumsum(axis=1) - shares
    colours = colormaps["tab10" if len(shares.columns) <= 10 else "tab20"]
    for k, shock in enumerate(shares):
        ax.bar(
            places, shares[shock], bottom=bottoms[shock], color=colours(k % colours.N), label=shown(shock, tex_names)
        )
    ax.set_xticks(places, [shown(str(name), tex_names) for name in shares.index], rotation=90 * (len(shares) > 8))
    ax.set(ylim=(0, 100), ylabel="Percent")
