"""Plots of impulse responses with their bands."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from qbjax.composite.opinion_pools import Pool
from qbjax.criteria.base import all_values
from qbjax.criteria.protocols import model_moments
from qbjax.dsge.analysis.impulse_responses import ImpulseResponses
from qbjax.dsge.solution import Solution
from qbjax.inference.classical.match import Match
from qbjax.plot._panels import GREY, add_legend, chosen, draw_band, is_new, level_around, panels, shown, warn_of_status
from qbjax.results.bands import Bands
from qbjax.results.errors import InputError
from qbjax.results.levels import LEVEL, as_level, check_own_level, normal_reach
from qbjax.target import Target
from qbjax.workflows.averaging import Average
from qbjax.workflows.fit import Fit

_KEYS = ["shock", "variable", "horizon"]
_LAST_HORIZON = 20


class _Layer(NamedTuple):
    rows: pd.DataFrame
    """With `_KEYS`, and the columns lower, middle and upper."""
    label: str
    level: float | None = None
    is_data: bool = False


def responses(
    result: Target | Fit | Match | Average | Pool | Solution | ImpulseResponses | Bands,
    *,
    shocks: str | Sequence[str] | None = None,
    variables: str | Sequence[str] | None = None,
    label: str | None = None,
    tex_names: Mapping[str, str] | None = None,
    ax: Any = None,
    level: float | None = None,
) -> np.ndarray:
    """Plot responses with pointwise bands.

    There is a panel for each variable and, within it, for each shock. Moments without labels share one panel.

    Parameters
    ----------
    result : Target, Fit, Match, Average, Pool, Solution, ImpulseResponses or Bands
        A target has a band from its standard errors. A fit adds the posterior's median and band to it, and a
        match its estimate. An average, a pool or the `bands` of responses have their median and their own band. A
        solution shows horizons 0 to 20: for others, give `solution.responses(max_horizon)`.
    shocks : str or sequence of str, optional
        The shocks to show. The default is all.
    variables : str or sequence of str, optional
        The variables to show. The default is all.
    label : str, optional
        The result's name in the legend, in place of one such as "data" or "model".
    tex_names : dict of str to str, optional
        Mathematical symbols by name, without dollar signs, such as `model.file.tex_names`.
    ax : array of matplotlib Axes, optional
        The axes to draw on, one for each panel. The default is a new figure.
    level : float, optional
        The probability within the bands of a target, a fit or a match, by default 0.9. Other results have the level
        that they were computed at. The legend states it.

    Returns
    -------
    array of matplotlib Axes
        The panels. Pass them as `ax` to overlay another plot.

    Examples
    --------
    >>> import qbjax as qb
    >>> labels = [("monetary", "output", horizon) for horizon in range(3)]
    >>> target = qb.Target([-0.2, -0.5, -0.3], se=[0.1, 0.2, 0.2], nobs=100, labels=labels)
    >>> axes = qb.plot.responses(target)
    >>> axes[0].get_title()
    'output to monetary'
    """
    layers = _layers(result, LEVEL if level is None else as_level(level))
    check_own_level(level, layers[0].level, type(result).__name__)
    every = layers[0].rows
    shocks, variables = chosen(shocks, every["shock"], "shock"), chosen(variables, every["variable"], "variable")
    present = set(zip(every["shock"], every["variable"], strict=True))
    pairs = [(shock, variable) for variable in variables for shock in shocks if (shock, variable) in present]
    if not pairs:
        raise InputError(f"There are no responses of {', '.join(variables)} to {', '.join(shocks)}. Choose others.")
    is_grid = min(len(shocks), len(variables)) > 1 and len(pairs) == len(shocks) * len(variables)
    axes = panels(ax, len(pairs), len(shocks) if is_grid else None)
    for panel, (shock, variable) in zip(axes, pairs, strict=True):
        if is_new(panel, "zero"):
            panel.axhline(0, color=GREY, linewidth=0.5, gid="zero")
        for layer in layers:
            rows = layer.rows[(layer.rows["shock"] == shock) & (layer.rows["variable"] == variable)]
            words = label if label is not None and layer is layers[-1] else layer.label
            # A fit's data are a backdrop, but targets by themselves are compared.
            _draw(panel, rows.sort_values("horizon"), words, layer.level, backdrop=layer.is_data and len(layers) > 1)
        panel.set_title(" to ".join(shown(name, tex_names) for name in (variable, shock) if name), fontsize="medium")
    add_legend(axes[0])
    return axes


def _draw(ax: Axes, rows: pd.DataFrame, label: str, level: float | None, *, backdrop: bool) -> None:
    x, middle = rows["horizon"].to_numpy(), rows["middle"].to_numpy()
    earlier = (line for line in ax.lines if line.get_gid() == "data" and level_around(line) == level)
    if backdrop and any(np.array_equal(line.get_ydata(), middle) for line in earlier):
        return
    style: dict[str, Any] = {"color": GREY, "linestyle": "--", "gid": "data"} if backdrop else {}
    draw_band(ax, x, rows["lower"], middle, rows["upper"], level, label=label, **style)


def _labelled(frame: pd.DataFrame, lower: Any, middle: Any, upper: Any) -> pd.DataFrame:
    if set(_KEYS) <= set(frame):
        keys = frame[_KEYS]
    elif isinstance(frame.index, pd.MultiIndex):  # an array without labels, whose first axis is taken for the horizon
        places = [f"[:, {', '.join(map(str, position[1:]))}]" for position in frame.index]
        keys = pd.DataFrame({"shock": "", "variable": places, "horizon": frame.index.get_level_values(0)}, frame.index)
    else:
        keys = pd.DataFrame({"shock": "", "variable": "", "horizon": frame.index})
    return keys.assign(lower=lower, middle=middle, upper=upper).reset_index(drop=True)


def _layers(result: Any, level: float) -> list[_Layer]:
    if isinstance(result, Target):
        frame, reach = result.to_frame(), normal_reach(level) * result.se
        rows = _labelled(frame, result.estimate - reach, result.estimate, result.estimate + reach)
        return [_Layer(rows, "data", level, True)]
    if isinstance(result, Fit) and result.target is not None and result.fitted is not None:
        warn_of_status(result.draws.status)
        rows = _labelled(result.target.to_frame(), *result.fitted_at(level=level))
        return [*_layers(result.target, level), _Layer(rows, "model", level)]
    if isinstance(result, Match):
        criterion = result.criterion
        fitted = np.asarray(model_moments(criterion, all_values(criterion, result.params)))
        warn_of_status(result.status)
        rows = _labelled(criterion.target.to_frame(), *[fitted] * 3)
        return [*_layers(criterion.target, level), _Layer(rows, "model")]
    if isinstance(result, Solution | ImpulseResponses):
        if not result.status.ok:
            raise InputError(f"There are no responses to plot. {result.status.message}")
        table = (result.responses(_LAST_HORIZON) if isinstance(result, Solution) else result).to_frame()
        frame = table.melt(ignore_index=False).reset_index()
        return [_Layer(_labelled(frame, *[frame["value"]] * 3), "model")]
    if isinstance(result, Bands) and set(_KEYS) <= set((frame := result.to_frame().reset_index()).columns):
        warn_of_status(result.status)
        return [_Layer(_labelled(frame, frame["lower"], frame["median"], frame["upper"]), "posterior", result.level)]
    if isinstance(result, Average):
        frame = result.to_frame()
        if "period" in frame:  # forecasts, or the variance decomposition of their errors
            frame = frame.assign(shock=frame.get("shock", ""), horizon=frame["period"])
        return [
            _Layer(_labelled(frame, frame["lower"], frame["median"], frame["upper"]), "model average", result.level)
        ]
    if isinstance(result, Pool):
        warn_of_status(result.status)
        frame = result.to_frame().rename_axis(["variable", "horizon"]).reset_index().assign(shock="")
        if isinstance(frame["horizon"].dtype, pd.PeriodDtype):
            frame["horizon"] = frame["horizon"].dt.to_timestamp()
        return [_Layer(_labelled(frame, frame["lower"], frame["median"], frame["upper"]), "pool", result.level)]
    raise InputError(
        f"This {type(result).__name__} holds no responses. Give a solution, a target, a fit or a match of one, an "
        "average, or one of the pools, such as pools.log. For any other fit, give "
        "qb.bands(fit, lambda p: model.solve(p).responses(20)). qb.plot.bands draws the bands of other tables."
    )
