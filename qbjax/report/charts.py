"""The geometry of the report's small charts. The template draws them as inline SVG.

A report has hundreds of panels. Drawn with matplotlib, they took a tenth of a whole study's time.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qbjax.inference.sets.contour import Contour
from qbjax.labels import Label, panel_frame, split_label
from qbjax.target import Target, band_of
from qbjax.workflows.fit import Fit, details_of

WIDTH, HEIGHT = 160, 84

Ticks = list[tuple[float, str]]


class Chart(NamedTuple):
    title: str
    shapes: list[tuple[str, str]]
    """A style's name, and points in the panel's own coordinates."""
    x_ticks: Ticks
    y_ticks: Ticks


class Axis(NamedTuple):
    low: float
    high: float
    start: float
    end: float

    def __call__(self, values: np.ndarray) -> np.ndarray:
        share = (np.nan_to_num(values) - self.low) / (self.high - self.low or 1.0)
        return self.start + (self.end - self.start) * share.clip(0, 1)

    def ticks(self, smallest_step: float = 0.0) -> Ticks:
        rough = (self.high - self.low) / 4.5
        if not 0 < rough < math.inf:
            return [(self.start, f"{self.low:g}")]
        unit = 10 ** math.floor(math.log10(rough))
        step = max(smallest_step, next(k * unit for k in (1, 2, 5, 10) if k * unit >= rough))
        values = np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1) * step
        return [(round(position, 1), f"{value:g}") for position, value in zip(self(values), values, strict=True)]


def points(x: np.ndarray, y: np.ndarray) -> str:
    return " ".join(f"{across:.1f},{up:.1f}" for across, up in zip(x, y, strict=True))


def priors_and_posteriors(fit: Fit) -> Iterator[Chart]:
    for name, draws in fit.draws.params.items():
        curve = details_of(fit).prior_curves[name]
        heights, edges = np.histogram(draws, 40, range=tuple(np.quantile(draws, [0.0005, 0.9995])), density=True)
        x = Axis(curve.grid[0], curve.grid[-1], 0, WIDTH)
        y = Axis(0, 1.05 * max(heights.max(), np.sort(curve.density)[-5]), HEIGHT, 0)
        bars = points(x(np.repeat(edges, 2)), y(np.pad(np.repeat(heights, 2), 1)))
        yield Chart(name, [("posterior", bars), ("dashed", points(x(curve.grid), y(curve.density)))], x.ticks(), [])


def confidence_set(contour: Contour) -> Chart:
    (left, right), (bottom, top) = contour.window
    x, y = Axis(left, right, 0, WIDTH), Axis(bottom, top, HEIGHT, 0)
    across, up = x(contour.centre[:1]), y(contour.centre[1:])
    cross = points(across + np.array([-3, 3, 0, 0, 0]), up + np.array([0, 0, 0, -3, 3]))
    # One line through all the rings, back to its start after each, so that a hole is left unfilled.
    tour = np.vstack([contour.centre, *(np.vstack([ring, contour.centre]) for ring in contour.rings)])
    shapes = [("model-band", points(x(tour[:, 0]), y(tour[:, 1])))]
    shapes += [("model", points(x(ring[:, 0]), y(ring[:, 1]))) for ring in contour.rings]
    shapes += [("model", points(x(a) + np.array([-0.5, 0.5]), y(np.array([b, b])))) for a, b in contour.specks]
    return Chart(f"{contour.names[1]} against {contour.names[0]}", [*shapes, ("model", cross)], x.ticks(), y.ticks())


def heading(target: Target) -> str:
    are_responses = [isinstance(split_label(label)[1], Label) for label in target.labels or [0]]
    return "Responses" if all(are_responses) else "Responses and other moments" if any(are_responses) else "Moments"


def responses(target: Target | None, band: Any, level: float) -> Iterator[tuple[str, list[Chart]]]:
    """The panels of each part and shock, with a caption."""
    if target is None or band is None:
        return
    below, above = band_of(target, level)
    frame = panel_frame(target.labels, len(target))
    frame = frame.assign(estimate=target.estimate, below=below, above=above, low=band[0], middle=band[1], high=band[2])
    for (part, shock), rows in frame.groupby(["part", "shock"], sort=False):
        groups, names = rows.sort_values("horizon").groupby("variable"), rows["variable"].unique()
        caption = f"Shock: {shock}" if shock else "Moments, in the target's order"
        panels = [_response(name, groups.get_group(name)) for name in names]
        if rows["steady"].all():
            caption, panels = "Steady state", [panel._replace(x_ticks=[]) for panel in panels]
        yield f"Part {part}. {caption}" if part else caption, panels


def _response(title: str, rows: pd.DataFrame) -> Chart:
    table = rows[["horizon", "estimate", "below", "above", "low", "middle", "high"]].to_numpy()
    if len(table) == 1:  # a lone point is drawn as a short level stretch
        table = table + np.outer([-0.4, 0.4], np.eye(7)[0])
    horizon, estimate, below, above, low, middle, high = table.T
    x = Axis(math.floor(horizon[0]) if horizon[0] > 1 else min(horizon[0], 0), horizon[-1], 0, WIDTH)
    y = Axis(min(0, below.min(), low.min()), max(0, above.max(), high.max()), HEIGHT - 2, 2)

    def band(lower: np.ndarray, upper: np.ndarray) -> str:
        return points(x(np.r_[horizon, horizon[::-1]]), y(np.r_[lower, upper[::-1]]))

    shapes = [
        ("data-band", band(below, above)),
        ("zero", points(np.array([0, WIDTH]), y(np.zeros(2)))),
        ("dashed", points(x(horizon), y(estimate))),
        ("model-band", band(low, high)),
        ("model", points(x(horizon), y(middle))),
    ]
    return Chart(title, shapes, x.ticks(smallest_step=1), y.ticks())
