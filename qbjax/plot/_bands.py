"""Plots of any table with intervals: posterior bands, forecasts and smoothed paths."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from qbjax.plot._panels import add_legend, chosen, draw_band, note_level, panels, shown, warn_of_status
from qbjax.results.bands import Bands, entry_labels
from qbjax.results.errors import InputError
from qbjax.results.levels import LEVEL, as_level, check_own_level, normal_reach
from qbjax.statespace.paths import Paths


def bands(
    result: Bands | Paths,
    *,
    variables: str | Sequence[str] | None = None,
    shocks: str | Sequence[str] | None = None,
    label: str | None = None,
    tex_names: Mapping[str, str] | None = None,
    ax: Any = None,
    level: float | None = None,
) -> np.ndarray:
    """Plot the median of a table within its band, with a panel for each column.

    The rows run along the horizontal axis. If they have several levels, each group of rows has its own panels.

    Parameters
    ----------
    result : Bands or Paths
        The result of `qb.bands` or of a forecast, or smoothed paths.
    variables, shocks : str or sequence of str, optional
        Those to show. The default is all. Among paths, a shock counts as a variable.
    label : str, optional
        The result's name in the legend, which also states the band's level.
    tex_names : dict of str to str, optional
        Mathematical symbols by name, without dollar signs, such as `model.file.tex_names`.
    ax : array of matplotlib Axes, optional
        The axes to draw on, one for each panel. The default is a new figure.
    level : float, optional
        The probability within the band of `Paths`, by default 0.9. `Bands` have the level that they were computed at.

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
    >>> axes = qb.plot.bands(model.solve().forecast(8, start={"y": 4.0}))
    >>> axes[0].get_title()
    'y'
    """
    entries, level = _entries(result, level)
    names = list(entries.index.names)
    for kind, wanted in (("variable", variables), ("shock", shocks)):
        if wanted is not None:
            if kind == "shock" and kind not in names:
                raise InputError("This table is not laid out by shock. Choose its columns with variables=.")
            labels = entries.index.get_level_values(names.index(kind) if kind in names else 0).astype(str)
            entries = pd.concat([entries[labels == name] for name in chosen(wanted, labels, kind)])
    groups = list(entries.groupby([entries.index.get_level_values(k) for k in range(len(names) - 1)], sort=False))
    axes = panels(ax, len(groups))
    for panel, (key, rows) in zip(axes, groups, strict=True):
        _draw(panel, rows.index.get_level_values(-1), rows, label or "model", level, tex_names)
        title = (" to " if "horizon" in names else ", ").join(shown(str(part), tex_names) for part in key)
        panel.set_title(title, fontsize="medium")
    add_legend(axes[0])
    return axes


def _entries(result: Any, level: float | None) -> tuple[pd.DataFrame, float]:
    if not isinstance(result, Bands | Paths):
        raise InputError(f"This plot needs bands, forecasts or smoothed paths, not a {type(result).__name__}.")
    warn_of_status(result.status)
    if isinstance(result, Bands):
        check_own_level(level, result.level, "table of bands")
        return result.to_frame(), result.level
    table, level = result.to_frame(), LEVEL if level is None else as_level(level)
    mean, sd = table.to_numpy().ravel("F"), np.concatenate([result.sd[name] for name in table])
    reach = normal_reach(level) * sd
    return pd.DataFrame({"lower": mean - reach, "median": mean, "upper": mean + reach}, entry_labels(table)), level


def _draw(
    ax: Axes, x: pd.Index, rows: pd.DataFrame, label: str, level: float, tex_names: Mapping[str, str] | None
) -> None:
    lower, median, upper = rows[["lower", "median", "upper"]].to_numpy().T
    x = x.to_timestamp() if isinstance(x, pd.PeriodIndex) else x
    if x.dtype.kind in "ifM":
        draw_band(ax, x.to_numpy(), lower, median, upper, level, label=label)
        return
    # Rows that are names have no order, so no line joins them.
    (dots,) = ax.plot(median, "o", label=label)
    note_level(dots, level)
    ax.vlines(range(len(x)), lower, upper, color=dots.get_color(), alpha=0.3, linewidth=6)
    ax.set_xticks(range(len(x)), [shown(str(name), tex_names) for name in x], rotation=90 * (len(x) > 4))
    ax.set_xlim(-0.5, len(x) - 0.5)
