"""The geometry of the charts in the report on a target: lines within nested bands, and a VAR's history."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from qbjax.empirical.var.analysis import VARAnalysis
from qbjax.labels import panel_frame
from qbjax.report.charts import HEIGHT, WIDTH, Axis, Chart, points
from qbjax.report.description import parts_of_shocks, with_gaps
from qbjax.results.levels import band_columns
from qbjax.target import Target

_HORIZONS_LISTED = (0, 1, 4, 8, 12, 20, 40)

Figures = Iterator[tuple[str, list[Chart]]]
"""Groups of panels, each with its caption."""


def responses(target: Target, levels: Sequence[float]) -> Figures:
    numbers = target.to_frame(levels=levels)[["estimate", *(end for level in levels for end in band_columns(level))]]
    for (part, shock), rows in (
        panel_frame(target.labels, len(target)).join(numbers).groupby(["part", "shock"], sort=False)
    ):
        caption, panels = (
            f"Shock: {shock}" if shock else "Moments, in the target's order",
            _panels(rows, "estimate", levels),
        )
        if rows["steady"].all():
            caption, panels = "Steady state", [panel._replace(x_ticks=[]) for panel in panels]
        yield f"Part {part}. {caption}" if part else caption, panels


def by_shock(table: pd.DataFrame, middle: str, levels: Sequence[float]) -> Figures:
    """For a table with a row for each shock, variable and horizon."""
    for shock, rows in table.groupby("shock", sort=False):
        yield f"Shock: {shock}", _panels(rows, middle, levels)


def _panels(table: pd.DataFrame, middle: str, levels: Sequence[float]) -> list[Chart]:
    columns = ["horizon", middle, *(end for level in levels for end in band_columns(level))]
    return [
        _panel(str(name), rows.sort_values("horizon").dropna(subset=middle)[columns].to_numpy(float))
        for name, rows in table.groupby("variable", sort=False)
        if rows[middle].notna().any()
    ]


def _panel(title: str, table: np.ndarray) -> Chart:
    """The columns are the horizon, the line, and the ends of each band. An infinite end reaches the panel's edge."""
    if len(table) == 1:  # a lone point is drawn as a short level stretch
        table = table + np.outer([-0.4, 0.4], np.eye(table.shape[1])[0])
    (horizon, middle, *ends), heights = table.T, table[:, 1:][np.isfinite(table[:, 1:])]
    x = Axis(min(horizon[0], 0), horizon[-1], 0, WIDTH)
    y = Axis(heights.min(initial=0), heights.max(initial=0), HEIGHT - 2, 2)
    shapes = [
        ("model-band", points(x(np.r_[horizon, horizon[::-1]]), y(np.r_[lower, upper[::-1]].clip(y.low, y.high))))
        for lower, upper in zip(ends[::2], ends[1::2], strict=True)
    ]
    shapes += [("zero", points(np.array([0, WIDTH]), y(np.zeros(2)))), ("model", points(x(horizon), y(middle)))]
    return Chart(title, shapes, x.ticks(smallest_step=1), y.ticks())


def shares(analysis: VARAnalysis) -> pd.DataFrame:
    """The variance decomposition at a few horizons, with its widest band."""
    table = analysis.variance_decomposition
    table = table[table["horizon"].isin([*_HORIZONS_LISTED, table["horizon"].max()])]
    rows = table[["share", *band_columns(analysis.levels[-1])]].to_numpy()
    cells = ["-" if np.isnan(share) else f"{share:.1f} ({lower:.1f} to {upper:.1f})" for share, lower, upper in rows]
    order = pd.MultiIndex.from_frame(table[["shock", "variable"]].drop_duplicates())
    return table.assign(cell=cells).pivot(index=["shock", "variable"], columns="horizon", values="cell").loc[order]


def history(analysis: VARAnalysis) -> dict[str, pd.DataFrame]:
    """Panels in the layout of a command's. A space keeps a shock's name from being taken for a line's."""
    return {
        name: table.add_suffix(" ").assign(value=table.sum(axis=1, skipna=False))
        for name, table in parts_of_shocks(analysis).items()
    }


def shocks(analysis: VARAnalysis) -> dict[str, pd.DataFrame]:
    table = with_gaps(analysis.shocks)
    return {str(name): table[[name]].add_suffix(" ") for name in table}
