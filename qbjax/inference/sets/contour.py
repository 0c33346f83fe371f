"""The contour that bounds a confidence set's projection on two parameters."""

from typing import Any, NamedTuple

import contourpy
import numpy as np
import scipy

_MOST_SPECKS = 500


class Contour(NamedTuple):
    """A saved run stores these fields under their names."""

    names: tuple[str, str]
    rings: list[np.ndarray]
    """Closed lines, as `[point, 2]`. A hole runs against the sense of the ring around it."""
    centre: Any
    window: Any
    """The range of each parameter that was searched."""
    specks: Any
    """Known points of the set that the rings miss, as `[point, 2]`."""

    @classmethod
    def trace(cls, names: tuple[str, str], across: Any, up: Any, heights: Any, known: Any) -> "Contour":
        """`heights[across, up]` is zero at the least statistic, the first of `known`, and one at the critical value."""
        roots = np.where(np.isfinite(heights), np.sqrt(np.clip(heights, 0, 9)), 1.5)  # these interpolate well
        filled: Any = contourpy.contour_generator(across, up, roots.T, fill_type="OuterOffset").filled(-1, 1)
        rings = [ring for line, cuts in zip(*filled, strict=True) for ring in np.split(line, cuts[1:-1])]
        missed = known[scipy.interpolate.interpn((across, up), roots, known, bounds_error=False) > 1.25]
        specks = missed[:: 1 + len(missed) // _MOST_SPECKS] if len(missed) > 0.02 * len(known) else missed[:0]
        return cls(names, rings, known[0], np.array([across[[0, -1]], up[[0, -1]]]), specks)
