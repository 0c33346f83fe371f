"""Plots of impulse responses with their bands."""

import itertools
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
from qbjax.empirical.var.analysis import VARAnalysis
from qbjax.inference.classical.match import Match
from qbjax.labels import InPart, Steady, kind_of, panel_frame
from qbjax.plot._panels import (
    GREY,
    Levels,
    add_legend,
    chosen,
    draw_band,
    is_new,
    level_around,
    panels,
    shown,
    warn_of_status,
)
from qbjax.results.bands import Bands
from qbjax.results.errors import InputError
from qbjax.results.levels import LEVEL, as_levels, check_own_level
from qbjax.target import Target, band_of, fixed_entries_of
from qbjax.workflows.averaging import Average
from qbjax.workflows.fit import Fit

_KEYS = ["shock", "variable", "horizon"]
_LAST_HORIZON = 20


class _Layer(NamedTuple):
    keys: pd.DataFrame
    """The part and the `_KEYS` of each entry."""
    lower: Any
    middle: Any
    upper: Any
    """The ends are `[entry]`, or `[band, entry]` for nested bands."""
    label: str
    level: Levels | None = None
    is_data: bool = False
    fixed: Mapping[tuple[str, str, str], Mapping[int, float]] | None = None
    """By part, variable and shock: the values at the horizons that a target leaves out."""


def responses(
    result: Target | VARAnalysis | Fit | Match | Average | Pool | Solution | ImpulseResponses | Bands,
    *,
    shocks: str | Sequence[str] | None = None,
    variables: str | Sequence[str] | None = None,
    label: str | None = None,
    tex_names: Mapping[str, str] | None = None,
    ax: Any = None,
    level: float | Sequence[float] | None = None,
) -> np.ndarray:
    """Plot responses with pointwise bands.

    There is a panel for each variable and, within it, for each shock. Moments without labels share one panel, and
    each steady-state value has its own. The parts of a joined target follow each other, and never share a panel.

    Parameters
    ----------
    result : Target, VARAnalysis, Fit, Match, Average, Pool, Solution, ImpulseResponses or Bands
        A target has a band from its draws if it has any, and otherwise from its standard errors. A fit adds the
        posterior's median and band to it, and a match its estimate. An average, a pool or the `bands` of responses
        have their median and their own band. A solution shows horizons 0 to 20: for others, give
        `solution.responses(max_horizon)`. A VAR's analysis shows its target, by default at its own `levels`. A band
        with infinite ends, as `VAR.weak_instrument_bands` may give, fills the panel.
    shocks : str or sequence of str, optional
        The shocks to show. The default is all.
    variables : str or sequence of str, optional
        The variables to show, or the formulas of steady-state values. The default is all.
    label : str, optional
        The result's name in the legend, in place of one such as "data" or "model".
    tex_names : dict of str to str, optional
        Mathematical symbols by name, without dollar signs, such as `model.file.tex_names`.
    ax : array of matplotlib Axes, optional
        The axes to draw on, one for each panel. The default is a new figure.
    level : float or sequence of float, optional
        The probability within the bands of a target, a fit or a match, by default 0.9. Several, such as `[0.68, 0.9]`,
        give nested bands. Other results have the level that they were computed at. The legend states it.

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
    if isinstance(result, VARAnalysis):
        warn_of_status(result.status)
        level = (result.levels or None) if level is None else level
        result = result.target
    if not (levels := as_levels(LEVEL if level is None else level)):
        raise InputError("level is empty. Give at least one probability, or leave it out.")
    layers = _layers(result, levels)
    if level is not None and not layers[0].is_data:
        for one in levels:
            check_own_level(one, getattr(result, "level", None), type(result).__name__)
    every = layers[0].keys
    shocks, variables = chosen(shocks, every["shock"], "shock"), chosen(variables, every["variable"], "variable")
    parts, present = every["part"].unique(), set(zip(every["part"], every["variable"], every["shock"], strict=True))
    places = [place for place in itertools.product(parts, variables, shocks) if place in present]
    if not places:
        raise InputError(f"There are no responses of {', '.join(variables)} to {', '.join(shocks)}. Choose others.")
    is_grid = min(len(shocks), len(variables)) > 1 and len(places) == len(parts) * len(shocks) * len(variables)
    axes = panels(ax, len(places), len(shocks) if is_grid else None)
    for panel, (part, variable, shock) in zip(axes, places, strict=True):
        if is_new(panel, "zero"):
            panel.axhline(0, color=GREY, linewidth=0.5, gid="zero")
        rows = every[(every["part"] == part) & (every["variable"] == variable) & (every["shock"] == shock)]
        for layer in layers:
            words = label if label is not None and layer is layers[-1] else layer.label
            # A fit's data are a backdrop, but targets by themselves are compared.
            _draw(panel, layer, rows.sort_values("horizon"), words, backdrop=layer.is_data and len(layers) > 1)
        if "steady" in rows and rows["steady"].all():
            panel.set_xticks([])
        title = " to ".join(shown(name, tex_names) for name in (variable, shock) if name)
        panel.set_title(": ".join(filter(None, (shown(part), title))), fontsize="medium")
    add_legend(axes[0])
    return axes


def _draw(ax: Axes, layer: _Layer, rows: pd.DataFrame, label: str, *, backdrop: bool) -> None:
    lower, middle, upper = (np.asarray(x)[..., rows.index] for x in (layer.lower, layer.middle, layer.upper))
    horizons = rows["horizon"].to_numpy()
    if fixed := (layer.fixed or {}).get(tuple(rows[["part", "variable", "shock"]].iloc[0])):
        horizons = np.r_[horizons, list(fixed)]
        order, values = horizons.argsort(), list(fixed.values())
        lower, middle, upper = (
            np.concatenate([x, np.broadcast_to(values, (*x.shape[:-1], len(values)))], -1)[..., order]
            for x in (lower, middle, upper)
        )
        horizons = horizons[order]
    earlier = (line for line in ax.lines if line.get_gid() == "data" and level_around(line) == layer.level)
    if backdrop and any(np.array_equal(line.get_ydata(), middle) for line in earlier):
        return
    style: dict[str, Any] = {"color": GREY, "linestyle": "--", "gid": "data"} if backdrop else {}
    draw_band(ax, horizons, lower, middle, upper, layer.level, label=label, **style)


def _fixed(target: Target) -> dict[tuple[str, str, str], dict[int, float]]:
    found: dict[tuple[str, str, str], dict[int, float]] = {}
    for name, part in (target.parts or {"": target}).items():
        entries = {scale[:3]: scale.size for scale in part.normalisation} | fixed_entries_of(part)
        for (shock, variable, horizon), value in entries.items():
            if (shock, variable, horizon) not in (part.labels or ()):
                found.setdefault((name, variable, shock), {})[horizon] = float(value)
    return found


def _keys(frame: pd.DataFrame) -> pd.DataFrame:
    if set(_KEYS) <= set(frame):
        keys = frame[_KEYS]
    elif isinstance(frame.index, pd.MultiIndex):  # an array without labels, whose first axis is taken for the horizon
        places = [f"[:, {', '.join(map(str, position[1:]))}]" for position in frame.index]
        keys = pd.DataFrame({"shock": "", "variable": places, "horizon": frame.index.get_level_values(0)}, frame.index)
    else:
        keys = pd.DataFrame({"shock": "", "variable": "", "horizon": frame.index})
    return keys.assign(part="").reset_index(drop=True)


def _of_table(keys: pd.DataFrame, frame: pd.DataFrame, label: str, level: float) -> list[_Layer]:
    return [_Layer(keys, frame["lower"], frame["median"], frame["upper"], label, level)]


def _layers(result: Any, levels: tuple[float, ...]) -> list[_Layer]:
    """All have the same keys."""
    if isinstance(result, Target):
        lower, upper = zip(*(band_of(result, level) for level in levels), strict=True)
        keys, stated = panel_frame(result.labels, len(result)), levels if levels[1:] else levels[0]
        return [_Layer(keys, lower, result.estimate, upper, "data", stated, True, _fixed(result))]
    if isinstance(result, Fit) and result.target is not None and result.fitted is not None:
        warn_of_status(result.draws.status)
        (data,) = _layers(result.target, levels)
        lower, middle, upper = zip(*(result.fitted_at(level=level) for level in levels), strict=True)
        return [data, _Layer(data.keys, lower, middle[0], upper, "model", data.level)]
    if isinstance(result, Match):
        criterion = result.criterion
        fitted = np.asarray(model_moments(criterion, all_values(criterion, result.params)))
        warn_of_status(result.status)
        (data,) = _layers(criterion.target, levels)
        return [data, _Layer(data.keys, fitted, fitted, fitted, "model")]
    if isinstance(result, Solution | ImpulseResponses):
        if not result.status.ok:
            raise InputError(f"There are no responses to plot. {result.status.message}")
        table = (result.responses(_LAST_HORIZON) if isinstance(result, Solution) else result).to_frame()
        frame = table.melt(ignore_index=False).reset_index()
        return [_Layer(_keys(frame), frame["value"], frame["value"], frame["value"], "model")]
    if isinstance(result, Bands) and set(_KEYS) <= set((frame := result.to_frame().reset_index()).columns):
        warn_of_status(result.status)
        return _of_table(
            _keys(frame), frame, "estimate" if result.mean.equals(result.median) else "posterior", result.level
        )
    if isinstance(result, Average):
        frame = result.to_frame()
        if "period" in frame:  # forecasts, or the variance decomposition of their errors
            frame = frame.assign(shock=frame.get("shock", ""), horizon=frame["period"])
        keys = panel_frame(result.labels, len(frame)) if kind_of(result.labels) in (InPart, Steady) else _keys(frame)
        return _of_table(keys, frame, "model average", result.level)
    if isinstance(result, Pool):
        warn_of_status(result.status)
        frame = result.to_frame().rename_axis(["variable", "horizon"]).reset_index().assign(shock="")
        if isinstance(frame["horizon"].dtype, pd.PeriodDtype):
            frame["horizon"] = frame["horizon"].dt.to_timestamp()
        return _of_table(_keys(frame), frame, "pool", result.level)
    raise InputError(
        f"This {type(result).__name__} holds no responses. Give a solution, a target, a fit or a match of one, an "
        "average, or one of the pools, such as pools.log. For any other fit, give "
        "qb.bands(fit, lambda p: model.solve(p).responses(20)). qb.plot.bands draws the bands of other tables."
    )
