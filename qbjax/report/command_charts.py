"""The geometry of the charts of a Dynare file's commands: lines with bands, and stacked bars."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from qbjax.report.charts import HEIGHT, WIDTH, Axis, Chart, points

_LINES = ("value", "lower", "upper", "data")
COLOURS = 12
"""The style sheet has so many, as `bar0` and on."""


def bars_of(panels: Mapping[str, pd.DataFrame]) -> list[str]:
    """The legend of a group of panels."""
    return list(dict.fromkeys(str(name) for frame in panels.values() for name in frame if name not in _LINES))


def paths(panels: Mapping[str, pd.DataFrame]) -> Iterator[Chart]:
    legend = bars_of(panels)
    for title, frame in panels.items():
        if len(frame) and np.isfinite(frame.to_numpy(float)).any():
            yield _panel(str(title), frame.rename(columns=str).astype(float), legend)


def _panel(title: str, frame: pd.DataFrame, legend: list[str]) -> Chart:
    numbered = pd.api.types.is_numeric_dtype(frame.index)
    time = frame.index.to_numpy(float) if numbered else np.arange(len(frame), dtype=float)
    bars, lines = frame.filter([name for name in legend if name in frame]).fillna(0), frame.filter(_LINES)
    above, below = bars.clip(lower=0).cumsum(axis=1), bars.clip(upper=0).cumsum(axis=1)
    heights = np.concatenate([part.to_numpy(float).ravel() for part in (above, below, lines)])
    low, high = heights[np.isfinite(heights)].min(), heights[np.isfinite(heights)].max()
    margin = 0.5 if len(bars.columns) or len(time) == 1 else 0.0
    x, y = Axis(time[0] - margin, time[-1] + margin, 0, WIDTH), Axis(low, high, HEIGHT - 2, 2)

    def area(at: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> str:
        return points(x(np.r_[at, at[::-1]]), y(np.r_[lower, upper[::-1]]))

    shapes, edges = [], (time[:, None] + [-0.5, 0.5]).ravel()
    for name in bars:
        for top, own in ((above[name], bars[name].clip(lower=0)), (below[name], bars[name].clip(upper=0))):
            steps = (np.repeat(level.to_numpy(), 2) for level in (top - own, top))
            shapes += [(f"bar{legend.index(name) % COLOURS}", area(edges, *steps))] if own.any() else []
    if "lower" in lines and "upper" in lines:
        known = lines[["lower", "upper"]].notna().all(axis=1).to_numpy()
        shapes.append(("model-band", area(time[known], *lines[["lower", "upper"]].to_numpy()[known].T)))
    if low < 0 < high:
        shapes.append(("zero", points(np.array([0, WIDTH]), y(np.zeros(2)))))
    for name, style in (("data", "dashed"), ("value", "total" if len(bars.columns) else "model")):
        if name in lines:
            rows = np.flatnonzero(lines[name].notna())
            # A sum of bars breaks off where they do.
            for known in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if style == "total" else [rows]:
                shapes.append((style, points(x(time[known]), y(lines[name].to_numpy()[known]))))
    places = [0, len(time) // 2, len(time) - 1]
    dated = [(round(float(x(time[k])), 1), str(frame.index[k])) for k in places]
    return Chart(title, shapes, x.ticks(smallest_step=1) if numbered else dated, y.ticks())
