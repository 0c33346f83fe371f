"""The plot of a confidence set's projection on two parameters."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from qbjax.inference.sets.confidence_set import GRID, ConfidenceSet, confidence_set_details, contour_of
from qbjax.plot._panels import add_legend, one_panel, shown, warn_of_status
from qbjax.results.errors import InputError


def confidence_set(
    region: ConfidenceSet,
    first: str,
    second: str,
    *,
    points: int = GRID,
    label: str | None = None,
    tex_names: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a confidence set's projection on two parameters, with a cross where the statistic is least.

    Parameters
    ----------
    region : ConfidenceSet
        The result of `wald_set`, `lr_set` or `bayes_factor_set`.
    first, second : str
        The parameters on the horizontal and the vertical axis.
    points : int, default 25
        The number of points on each side of the grid. At each of them the statistic is minimised over the other
        parameters. The grid is refined if it misses known points of the set, and any that it still misses show as dots.
    label : str, optional
        The set's name in the legend. The default gives its level and its kind.
    tex_names : dict of str to str, optional
        Mathematical symbols by name, without dollar signs, such as `model.file.tex_names`.
    ax : matplotlib Axes, optional
        The axes to draw on. The default is a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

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
    >>> ax = qb.plot.confidence_set(region, "a", "b")
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('a', 'b')
    """
    if not isinstance(region, ConfidenceSet):
        raise InputError(f"This plot needs a confidence set, as from wald_set, not a {type(region).__name__}.")
    contour, ax = contour_of(region, first, second, points), one_panel(ax)
    warn_of_status(region.status)
    (cross,) = ax.plot(*contour.centre, "+", markersize=9, scalex=False, scaley=False)
    kind = confidence_set_details(region).kind
    colour, label = cross.get_color(), f"{100 * region.level:g}% {kind} set" if label is None else label
    ax.plot(*contour.specks.T, ".", markersize=2, color=colour, scalex=False, scaley=False)
    shape = Path.make_compound_path(*(Path(ring, closed=True) for ring in contour.rings))
    ax.add_patch(PathPatch(shape, facecolor=(colour, 0.25), edgecolor=colour, label=label))
    limits = np.vstack([contour.window.T, *([ax.viewLim.get_points()] if len(ax.patches) > 1 else [])])
    across, up = np.stack([limits.min(0), limits.max(0)], 1).tolist()
    ax.set(xlim=across, ylim=up, xlabel=shown(first, tex_names), ylabel=shown(second, tex_names))
    add_legend(ax, least=1)
    return ax
