"""The parameters that a test does not reject, and their projections."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from qbjax import progress
from qbjax.display import Result, format_number
from qbjax.errors import InputError, check_count, check_names
from qbjax.inference.interval import Interval, doubts
from qbjax.inference.outline import Outline
from qbjax.inference.projection import End, extreme
from qbjax.inference.region import Region, explore, profile
from qbjax.inference.space import Function, Quantity, Space, scatter
from qbjax.inference.statistic import Statistic, value_at, values_at
from qbjax.linalg.descent import Descent
from qbjax.parameters import Jittable, Params
from qbjax.status import Check, Code, Status, inherited, verdict
from qbjax.tracing import is_traced, to_python

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCATTERED = 2048
_GRID, _FINEST_PROFILE, _FINEST_GRID = 25, 50, 400
_CAUSES = {
    "bound": "is set by a bound",
    "wall": "lies where the model stops having a unique stable solution",
    "far": "is the limit as a parameter grows without end",
    "nothing": "is infinite: the data set no limit",
}


class ConfidenceSet(Result, Jittable):
    """All parameters within the bounds at which a statistic is at most its critical value.

    Its intervals are projections. They hold all together at `level`, so each is wider than it would need to be alone.
    """

    kind: str = eqx.field(static=True)
    level: float = eqx.field(static=True)
    critical_value: float
    minimum: float
    """The least value of the statistic that was found."""
    status: Status
    _space: Space
    _statistic: Statistic
    _region: Region | None = None
    """None if the set is empty, or under a transformation."""
    _ends: tuple[tuple[End, End], ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self._space.names

    @property
    def empty(self) -> bool:
        return self.minimum > self.critical_value

    def statistic(self, params: Params) -> float:
        """It is infinite where the model has no solution."""
        return to_python(value_at(self._statistic, self._space.vector(params)))

    def contains(self, params: Params) -> bool:
        """Whether the test accepts these values. It works under `jit` and `vmap`."""
        x = self._space.vector(params)
        return to_python(self._space.holds(x) & (value_at(self._statistic, x) <= self.critical_value))

    def __contains__(self, params: Params) -> bool:
        return bool(self.contains(params))

    def _explored(self) -> Region | None:
        if is_traced(self.critical_value, self.minimum) or (self._region is None and not self._is_void):
            raise InputError("A set that was made under jit has no intervals or plots. Only `contains` works there.")
        return self._region

    @property
    def _is_void(self) -> bool:
        return not self.minimum <= self.critical_value

    def interval(self, function: Function) -> Interval:
        """The range of a parameter, a formula such as `"1/(1 - xi_p)"`, or a smooth function of `params`."""
        quantity = None if function in self.names else Quantity(self._space, function)
        if (region := self._explored()) is None:
            return Interval(np.nan, np.nan, self.status)
        lower, upper = _both_ends(region, quantity) if quantity else self._ends[self.names.index(function)]

        def check(code: Code, words: str) -> Check:
            ends = {"lower": lower, "upper": upper}
            said = [f"The {side} end {words or _CAUSES[end.cause]}." for side, end in ends.items() if end.code == code]
            return bool(said), code, " ".join(said)

        status = verdict(
            check(Code.UNDEFINED, "is not known, since the function is not finite somewhere in the set"),
            check(Code.NOT_CONVERGED, "is only the furthest point found, so the interval may be too short"),
            inherited(self.status),
            check(Code.AT_EDGE, ""),
        )
        return Interval(float(lower.value), float(upper.value), status)

    def _outline(self, first: str, second: str, points: int = _GRID) -> Outline:
        check_names([first, second], self.names, "free parameter")
        if first == second:
            raise InputError(f"A plot needs two different parameters, not {first!r} twice.")
        if (region := self._explored()) is None:
            raise InputError(f"There is nothing to plot. {self.status.message}")
        pair = self.names.index(first), self.names.index(second)
        known = np.vstack([region.chart.x(region.points), *(end.x for k in pair for end in self._ends[k])])
        points, most = check_count(points, "points", 5), _FINEST_GRID if len(self.names) == 2 else _FINEST_PROFILE
        while True:  # a thin set can slip between the lines of the grid
            across, up = (self._grid(k, points) for k in pair)
            heights = (profile(region, pair, (across, up), known) - region.least) / (region.critical - region.least)
            outline, points = Outline.trace((first, second), across, up, heights, known[:, pair]), 2 * points - 1
            if not len(outline.specks) or points > most:
                return outline

    def _grid(self, k: int, points: int) -> np.ndarray:
        """A little wider than the interval. An infinite end is cut off where the picture still shows much."""
        space, ends = self._space, np.array([end.value for end in self._ends[k]])
        reach = 10 * max(np.abs(ends[np.isfinite(ends)]).max(initial=0), space.scale[k])
        low, high = np.where(np.isinf(ends), np.sign(ends) * reach, ends)
        margin = 0.06 * (high - low)
        return np.linspace(max(low - margin, space.floor[k]), min(high + margin, space.ceiling[k]), points)

    def plot(self, first: str, second: str, *, ax: "Axes | None" = None, points: int = _GRID) -> "Axes":
        """Draw the set's projection on two parameters, with a cross where the statistic is least.

        Args:
            points: On each side of the grid. At each of them the statistic is minimised over the other parameters.
                The grid is refined if it misses known points of the set, and any that it still misses show as dots.
        """
        return self._outline(first, second, points).plot(ax, f"{100 * self.level:g}% {self.kind} set")

    def to_frame(self) -> pd.DataFrame:
        intervals = [self.interval(name) for name in self.names]
        rows = [(*interval, interval.status.name) for interval in intervals]
        return pd.DataFrame(rows, index=list(self.names), columns=["lower", "upper", "status"])

    def _heading(self) -> str:
        figures = f"least statistic {format_number(self.minimum)}, critical value {format_number(self.critical_value)}"
        return f"{100 * self.level:g}% {self.kind} set: {figures}, {self.status.name}"

    def _remarks(self) -> list[str]:
        return [self.status.message, *doubts({name: self.interval(name) for name in self.names}, [self.status.message])]


def invert(
    kind: str,
    level: float,
    statistic: Statistic,
    critical: Any,
    space: Space,
    ends: Descent,
    checks: Sequence[Check],
    key: PRNGKeyArray,
) -> ConfidenceSet:
    """`ends` are those of searches for the statistic's minimum. Those that the test accepts seed the exploration."""
    least = ends.value.min()

    def empty() -> str:
        return (
            f"The set is empty: the statistic is at least {format_number(least)}, and its critical value is "
            f"{format_number(critical)}. So the data reject the model at every value of its parameters. This is no "
            "sign of precision. Widen the bounds, free more parameters, or match only the responses that the model is "
            "meant for."
        )

    status = verdict(*checks, (least > critical, Code.EMPTY, empty))
    parts = kind, level, to_python(critical), to_python(least), status, space, statistic
    if is_traced(critical, least) or not least <= critical:
        return ConfidenceSet(*parts)
    centre = ends.x[ends.value.argmin()]
    scattered = scatter(space, centre, key, _SCATTERED)
    scattered = scattered[values_at(statistic, scattered) <= critical][::-1][:128]
    seeds = np.vstack([centre, ends.x[ends.value <= critical], scattered])
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    region, extremes = explore(statistic, float(critical), float(least), space, seeds, rng), []
    for k, name in enumerate(space.names):
        progress.report("Projecting the set", k / len(space.names))
        extremes.append(_both_ends(region, Quantity(space, name)))
    return ConfidenceSet(*parts, region, tuple(extremes))


def _both_ends(region: Region, quantity: Quantity) -> tuple[End, End]:
    return extreme(region, quantity, -1), extreme(region, quantity, 1)
