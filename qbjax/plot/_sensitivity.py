"""The plot of which moments drive which parameter."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap

from qbjax.inference.classical.match import Match
from qbjax.inference.classical.sensitivity import MomentGroup, sensitivity_grid
from qbjax.inference.classical.standard_errors import Sandwich
from qbjax.plot._panels import GREY, chosen, one_panel, shown, warn_of_status
from qbjax.results.errors import InputError
from qbjax.workflows.fit import Fit
from qbjax.workflows.mode_fit import ModeFit

_SHADES = LinearSegmentedColormap.from_list("share", ["white", "#f2c14e"])
_UP, _DOWN = "#1f5fa8", "#b2182b"
_MARGIN, _REACH = 0.08, 0.45  # of a cell: beside its bars, and from its middle to the end of the longest


def sensitivity(
    result: Sandwich | Fit | Match | ModeFit,
    *,
    names: str | Sequence[str] | None = None,
    tex_names: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot which responses drive which parameter, from the sensitivity of Andrews, Gentzkow and Shapiro (2017).

    Each parameter has a row, and each variable's response to a shock has a column, with a bar for each horizon. A bar
    is the change in the estimate if that response rises by one standard error, relative to the largest in the row. A
    cell's shade is its share of the row's absolute changes, which is also its share of the worst-case error.

    Parameters
    ----------
    result : Sandwich, Fit, Match or ModeFit
        The errors of a `MinimumDistance` or a `GMM`, worst-case or not, or an estimate that holds them.
    names : str or sequence of str, optional
        The parameters to show. The default is all.
    tex_names : dict of str to str, optional
        Mathematical symbols by name, without dollar signs, such as `model.file.tex_names`.
    ax : matplotlib Axes, optional
        The axes to draw on. The default is a new figure.

    Returns
    -------
    matplotlib Axes
        The axes.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([1.0, 0.5, 0.3], se=[0.1, 0.1, 0.2], labels=[("e", "y", h) for h in range(3)])
    >>> criterion = qb.MinimumDistance(lambda p: p["sigma"] * p["rho"] ** np.arange(3), target)
    >>> errors = qb.sandwich(criterion, {"rho": 0.5, "sigma": 1.0}, worst_case=True)
    >>> [label.get_text() for label in qb.plot.sensitivity(errors).get_yticklabels()]
    ['rho', 'sigma']
    """
    errors = _errors_of(result)
    names = chosen(names, errors.names, "parameter")
    warn_of_status(errors.status)
    (groups, heights, shares), rows = sensitivity_grid(errors), [errors.names.index(name) for name in names]
    ax = one_panel(ax, (max(5.0, 2.4 + 0.42 * len(groups)), max(3.2, 1.9 + 0.42 * len(rows))))
    mesh = ax.pcolormesh(100 * shares[rows], cmap=_SHADES, vmin=0, edgecolors="0.85", linewidth=0.5)
    ax.figure.colorbar(mesh, ax=ax, label="Share of the row's effects, percent", pad=0.015, aspect=30)
    _draw_bars(ax, groups, heights[rows])
    ax.set(xlim=(0, len(groups)), ylim=(len(rows), 0))
    ax.set_yticks(np.arange(len(rows)) + 0.5, [shown(name, tex_names) for name in names])
    _label_columns(ax, groups, tex_names)
    ax.tick_params(length=0)
    order = ", by horizon" * any(group.shock for group in groups)
    ax.set_xlabel(
        f"Effect of a rise by one standard error{order}:\nup (blue) raises the estimate, down (red) lowers it"
    )
    return ax


def _errors_of(result: Any) -> Sandwich:
    if not isinstance(result, Sandwich | Fit | Match | ModeFit):
        raise InputError(f"This plot needs the result of sandwich, estimate or match, not a {type(result).__name__}.")
    errors = result if isinstance(result, Sandwich) else result.worst_case or getattr(result, "sandwich", None)
    if errors is None:
        raise InputError(
            "This estimate has no sandwich or worst-case errors, and so no sensitivity. Its notes say why. To plot it "
            "at a point of your choice, pass qb.sandwich(criterion, params, worst_case=True)."
        )
    if errors.sensitivity is None:
        raise InputError(
            "These errors have no sensitivity. Only a MinimumDistance or a GMM has one, and runs that were saved by "
            "qbjax 0.1 lack it. For those, pass qb.sandwich(criterion, params)."
        )
    if np.ndim(errors.sensitivity) != 2:
        raise InputError("These are the errors of many estimates. Plot those of one.")
    if not np.isfinite(errors.sensitivity).all():
        raise InputError(f"There is no sensitivity to plot. {errors.status.message}")
    return errors


def _draw_bars(ax: Axes, groups: Sequence[MomentGroup], heights: np.ndarray) -> None:
    """One collection holds them all, row by row, since there may be thousands."""
    bars, colours = [], []
    for row, (column, group) in itertools.product(range(len(heights)), enumerate(groups)):
        edges = column + np.linspace(_MARGIN, 1 - _MARGIN, len(group.places) + 1)
        for (left, right), height in zip(itertools.pairwise(edges), heights[row, group.places], strict=True):
            base, end = row + 0.5, row + 0.5 - _REACH * height
            bars.append([(left, base), (left, end), (right, end), (right, base)])
            colours.append(_UP if height > 0 else _DOWN)
    ax.add_collection(PolyCollection(bars, facecolors=colours, linewidths=0, snap=False, gid="bars"))


def _label_columns(ax: Axes, groups: Sequence[MomentGroup], tex_names: Mapping[str, str] | None) -> None:
    labels = [shown(group.name, tex_names) for group in groups]
    ax.set_xticks(np.arange(len(groups)) + 0.5, labels, rotation=90 * (len(groups) > 3), fontsize="small")
    start = 0
    for (part, shock), members in itertools.groupby(groups, lambda group: (group.part, group.shock)):
        end = start + len(list(members))
        place = ax.get_xaxis_transform()
        heading = "\n".join(filter(None, (shown(part), shown(shock, tex_names))))
        ax.text((start + end) / 2, 1.01, heading, transform=place, ha="center", va="bottom")
        if start:
            ax.axvline(start, color=GREY, linewidth=1.2)
        start = end
