"""Plots of posterior draws: histograms beside the priors, and traces."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qbjax.composite.adjustment import Adjusted
from qbjax.plot._panels import GREY, add_legend, chosen, is_new, panels, shown, warn_of_status
from qbjax.posterior.draws import Draws
from qbjax.results.errors import InputError, check_count
from qbjax.workflows.fit import Fit, details_of

_BINS = 50


def _draws_of(result: Any) -> Draws | Adjusted:
    draws = result.draws if isinstance(result, Fit) else result
    if not isinstance(draws, Draws | Adjusted):
        raise InputError(f"This plot needs a result of estimate, sample or adjust, not a {type(result).__name__}.")
    return draws


def posteriors(
    result: Fit | Draws | Adjusted,
    *,
    names: str | Sequence[str] | None = None,
    label: str = "posterior",
    tex_names: Mapping[str, str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot a histogram of each parameter's draws, scaled as a density.

    Parameters
    ----------
    result : Fit, Draws or Adjusted
        The result of `estimate`, `sample` or `adjust`. A fit adds the prior.
    names : str or sequence of str, optional
        The parameters to show, each in its own panel. The default is all.
    label : str, default "posterior"
        The histogram's name in the legend.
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
    >>> draws = qb.sample(posterior, key=0, progress=False)
    >>> axes = qb.plot.posteriors(draws)
    >>> axes[0].get_title()
    'mu'
    """
    draws = _draws_of(result)
    names, params = chosen(names, draws.names, "parameter"), draws.params
    if not all(np.isfinite(params[name]).all() for name in names):
        raise InputError(f"There is nothing to plot. {draws.status.message}")
    warn_of_status(draws.status)
    axes = panels(ax, len(names))
    for panel, name in zip(axes, names, strict=True):
        values = np.ravel(params[name])
        # A few far draws would leave the rest in one bin. They still count in the scale.
        counts, edges = np.histogram(values, _BINS, range=tuple(np.quantile(values, [0.0005, 0.9995])))
        heights, top = counts / (len(values) * np.diff(edges)), panel.get_ylim()[1] if panel.has_data() else 0.0
        if isinstance(result, Fit) and is_new(panel, "prior"):
            prior = details_of(result).prior_curves[name]
            panel.plot(prior.grid, prior.density, color=GREY, linestyle="--", label="prior", gid="prior")
            top = max(top, 1.05 * np.sort(prior.density)[-5])  # which leaves out a pole at a bound
        panel.stairs(heights, edges, fill=True, alpha=0.55, label=label)
        panel.set(ylim=(0, max(top, 1.05 * heights.max())), yticks=[])
        panel.set_title(shown(name, tex_names), fontsize="medium")
    add_legend(axes[0])
    return axes


def traces(
    result: Fit | Draws,
    *,
    names: str | Sequence[str] | None = None,
    chains: int = 4,
    tex_names: Mapping[str, str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot each parameter's path in a few chains, under the R-hat of all.

    The chains are spread evenly from the one with the lowest mean to the one with the highest, so a stuck one shows.

    Parameters
    ----------
    result : Fit or Draws
        The result of `estimate` or `sample`.
    names : str or sequence of str, optional
        The parameters to show, each in its own panel. The default is all.
    chains : int, default 4
        How many chains to show.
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
    >>> draws = qb.sample(posterior, key=0, progress=False)
    >>> axes = qb.plot.traces(draws, chains=2)
    >>> len(axes[0].lines)
    2
    """
    draws = _draws_of(result)
    draws = draws.raw if isinstance(draws, Adjusted) else draws
    names, count = chosen(names, draws.names, "parameter"), check_count(chains, "chains")
    axes = panels(ax, len(names))
    for panel, name in zip(axes, names, strict=True):
        values = draws.params[name]
        ranks = np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))
        panel.plot(values[np.argsort(values.mean(1))[ranks]].T, linewidth=0.5, alpha=0.8)
        panel.set_title(f"{shown(name, tex_names)}, R-hat {draws.rhat[name]:.2f}", fontsize="medium")
        panel.margins(x=0)
    return axes
