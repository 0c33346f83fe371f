"""Plots of the criterion and the posterior along one parameter at a time."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from qbjax.plot._panels import GREY, add_legend, chosen, panels, shown
from qbjax.posterior.density import Density, Vector
from qbjax.posterior.mode import Mode
from qbjax.posterior.quasi_posterior import QuasiPosterior, check_posterior, density_of
from qbjax.priors.base import bounds_of
from qbjax.results.errors import InputError, check_count, check_names
from qbjax.runtime.compilation import Polish, batched
from qbjax.runtime.memory import check_memory
from qbjax.runtime.parameters import Params, as_finite_scalars, free_values
from qbjax.workflows.fit import Fit

_REACH = 4.0  # conditional standard deviations
_SHARE = 0.2  # of the value, where no curvature gives a scale


@batched(cpu_rows=64, pad=True, polish=Polish.NONE)
def _heights(density: Density, x: Vector) -> Vector:
    value = density.log_likelihood(x)
    log_prior = jnp.where(density.free, density.log_priors(x), 0.0).sum() + density.log_prior_ratio(x)
    return jnp.stack([value, value + log_prior])


def slices(
    posterior: QuasiPosterior,
    at: Fit | Mode | Params,
    *,
    names: str | Sequence[str] | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    points: int = 61,
    tex_names: Mapping[str, str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot the log quasi-likelihood and the log posterior along each parameter, less their values at a point.

    The other parameters stay at that point. Crosses on the axis mark where the likelihood is zero.

    Parameters
    ----------
    posterior : QuasiPosterior
        The criterion and its priors.
    at : Fit, Mode or dict of str to float
        The point. A fit stands for its mode.
    names : str or sequence of str, optional
        The parameters to show, each in its own panel. The default is all.
    ranges : dict, optional
        The pair `(lower, upper)` to cover, by parameter. The default is four conditional standard deviations each way
        from a mode, or else a fifth of the value, within the prior's support.
    points : int, default 61
        The number of points on each curve.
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
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> axes = qb.plot.slices(posterior, {"mu": 1.0})
    >>> axes[0].get_legend_handles_labels()[1]
    ['log posterior', 'log quasi-likelihood']
    """
    check_posterior(posterior)
    at = at.mode if isinstance(at, Fit) else at
    centre = free_values(as_finite_scalars(at.params if isinstance(at, Mode) else at), posterior.names)
    names, points = chosen(names, posterior.names, "parameter"), check_count(points, "points", 3)
    check_names(ranges or {}, posterior.names, "parameter", "ranges")
    check_memory(len(names) * points * (len(posterior.names) + 3), f"Slices of {points:,} points", "Lower points.")
    curvatures = dict(zip(at.names, -np.diagonal(at.hessian), strict=True)) if isinstance(at, Mode) else {}
    grids = [
        _grid(
            float(centre[x]), curvatures.get(x, np.nan), bounds_of(posterior.priors[x]), (ranges or {}).get(x), points
        )
        for x in names
    ]
    density = density_of(posterior)
    rows = np.tile([float(centre.get(name, 0.0)) for name in density.names], (1 + len(names) * points, 1))
    for k, (slot, grid) in enumerate(zip(density.slots(names), grids, strict=True)):
        rows[1 + k * points : 1 + (k + 1) * points, slot] = grid
    heights = _heights(density, rows)
    if not np.isfinite(heights[0]).all():
        cause = posterior.criterion.status(centre)
        raise InputError(f"The posterior is zero at this point. {'Check the priors.' if cause.ok else cause.message}")
    axes, curves = panels(ax, len(names)), (heights[1:] - heights[0]).reshape(len(names), points, 2)
    for panel, name, grid, curve in zip(axes, names, grids, curves, strict=True):
        panel.plot(grid, curve[:, 1], label="log posterior")
        panel.plot(grid, curve[:, 0], linestyle="--", label="log quasi-likelihood")
        panel.axvline(float(centre[name]), color=GREY, linewidth=0.5)
        if len(zero := grid[np.isneginf(curve[:, 0])]):
            panel.plot(
                zero, 0 * zero, "x", color="C3", transform=panel.get_xaxis_transform(), clip_on=False, gid="zero"
            )
        panel.set_title(shown(name, tex_names), fontsize="medium")
    add_legend(axes[0])
    return axes


def _grid(centre: float, curvature: float, bounds: Any, given: Any, points: int) -> np.ndarray:
    if given is not None:
        if np.shape(given) != (2,) or not -np.inf < given[0] < given[1] < np.inf:
            raise InputError(f"A range must be two finite numbers, the lower one first, not {given!r}.")
        return np.linspace(given[0], given[1], points)
    reach = _REACH / curvature**0.5 if 0 < curvature < np.inf else _SHARE * (abs(centre) or 1.0)
    lower, upper = max(centre - reach, float(bounds[0])), min(centre + reach, float(bounds[1]))
    return np.linspace(lower, upper, points + 2)[1:-1]  # a prior's density may be zero or infinite on its bound
