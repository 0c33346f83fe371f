"""Intervals of highest posterior density, from draws."""

import numpy as np


def shortest_interval(values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the shortest interval that holds `level` of the draws, which run along the first axis."""
    ordered = np.sort(values, axis=0)
    span = min(int(level * len(ordered)), len(ordered) - 1)
    lower, upper = ordered[: len(ordered) - span], ordered[span:]
    best = np.argmin(upper - lower, axis=0, keepdims=True)
    return np.take_along_axis(lower, best, 0)[0], np.take_along_axis(upper, best, 0)[0]
