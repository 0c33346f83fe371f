"""The border of a confidence set's projection on two parameters."""

from typing import TYPE_CHECKING, Any, NamedTuple

import contourpy
import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Outline(NamedTuple):
    names: tuple[str, str]
    rings: list[np.ndarray]
    """Closed lines, as `[point, 2]`. A hole runs against the sense of the ring around it."""
    centre: Any
    window: Any
    """The range of each parameter that was searched."""

    @classmethod
    def trace(
        cls, names: tuple[str, str], across: Any, up: Any, values: Any, least: float, critical: float, centre: Any
    ) -> "Outline":
        """Where `values[across, up]` meets the critical value. The root of a quadratic interpolates well."""
        heights = np.sqrt(np.clip((values - least) / max(critical - least, 1e-300), 0, 9))
        heights = np.where(np.isfinite(values), heights, 1.5)
        filled: Any = contourpy.contour_generator(across, up, heights.T, fill_type="OuterOffset").filled(-1, 1)
        rings = [ring for line, cuts in zip(*filled, strict=True) for ring in np.split(line, cuts[1:-1])]
        return cls(names, rings, centre, np.array([across[[0, -1]], up[[0, -1]]]))

    def plot(self, ax: "Axes | None", label: str) -> "Axes":
        from matplotlib import pyplot
        from matplotlib.patches import PathPatch
        from matplotlib.path import Path

        ax = pyplot.gca() if ax is None else ax
        (cross,) = ax.plot(*self.centre, "+", markersize=9, scalex=False, scaley=False)
        shape = Path.make_compound_path(*(Path(ring, closed=True) for ring in self.rings))
        ax.add_patch(PathPatch(shape, facecolor=(cross.get_color(), 0.25), edgecolor=cross.get_color(), label=label))
        limits = [self.window.T, *([ax.viewLim.get_points()] if len(ax.patches) > 1 else [])]
        across, up = np.stack([np.vstack(limits).min(0), np.vstack(limits).max(0)], 1).tolist()
        ax.set(xlim=across, ylim=up, xlabel=self.names[0], ylabel=self.names[1])
        return ax
