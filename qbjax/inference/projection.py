"""The extent of the region in which a statistic stays below a critical value.

Walkers spread over the region first. Their range is always too short, so each end is then refined by constrained
optimisation, and accepted only if it meets the first-order conditions.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float

from qbjax import progress
from qbjax.inference.space import Quantity, Space
from qbjax.inference.statistic import Statistic, values_at, with_slope
from qbjax.status import Code

Points = Float[np.ndarray, "point parameter"]

_WALKERS = 256
_STEPS = 240
_STARTS = 3
_FAR = 1e4  # in units of the estimate, or of one; a region that gets so far is taken to have no end
_SLACK = 1e-6  # as a share of the critical value's height above the minimum
_STATIONARY = 1e-2


class Region(NamedTuple):
    statistic: Statistic
    critical: float
    least: float
    space: Space
    lower: Any
    upper: Any
    """The bounds, with open sides closed far away."""
    points: Points
    """Inside the region. The first is where the statistic is least."""

    def holds(self, points: Points) -> np.ndarray:
        within = ((points >= self.lower) & (points <= self.upper)).all(1)
        values = values_at(self.statistic, np.where(within[:, None], points, self.points[0]))
        return np.asarray(within & (values <= self.critical))


def explore(
    statistic: Statistic, critical: float, least: float, space: Space, seeds: Points, rng: np.random.Generator
) -> Region:
    """Differential evolution Metropolis (ter Braak, 2006) on the uniform density, from seeds in any of its pieces."""
    reach = _FAR * np.maximum(np.abs(seeds).max(0), 1)
    lower, upper = (np.where(np.isinf(b), seeds[0] + np.sign(b) * reach, b) for b in (space.lower, space.upper))
    region = Region(statistic, critical, least, space, lower, upper, seeds)
    walkers, visited = seeds[np.arange(_WALKERS) % len(seeds)], [seeds]
    for step in range(_STEPS):
        progress.report("Exploring the set", step / _STEPS)
        first, second = (walkers[rng.permutation(_WALKERS)] for _ in range(2))
        stride = 10 ** rng.uniform(-1, 0.5, (_WALKERS, 1)) / walkers.shape[1] ** 0.5
        jitter = 10 ** rng.uniform(-9, -2, (_WALKERS, 1)) * reach / _FAR * rng.normal(size=walkers.shape)
        # Some moves change only a few parameters, so that one which is free to run does not wait for the others.
        moving = rng.uniform(size=walkers.shape) < np.where(rng.uniform(size=(_WALKERS, 1)) < 0.8, 1, 0.3)
        proposal = walkers + moving * (stride * (first - second) + jitter)
        proposal = np.clip(proposal, 2 * lower - proposal, 2 * upper - proposal)  # reflected at the bounds
        walkers = np.where(region.holds(proposal)[:, None], proposal, walkers)
        if step >= _STEPS // 2 and step % 15 == 0:
            visited.append(walkers)
    return region._replace(points=np.concatenate(visited))


class End(NamedTuple):
    value: float
    x: Any
    code: Code
    cause: str = ""
    """With `AT_EDGE`, what stops it in place of the test: "bound", "wall" or "nothing"."""


def extreme(region: Region, quantity: Quantity, sign: int) -> End:
    """The highest value of the quantity in the region, or with `sign=-1` the lowest."""
    heights = sign * quantity.at(region.points)
    if not np.isfinite(heights).all():
        return End(np.nan, region.points[0], Code.UNDEFINED)
    problem = _Problem(region, quantity, sign, heights)
    groups = np.arange(len(heights)) % _WALKERS % _STARTS
    for group in range(_STARTS):
        problem.climb(region.points[np.where(groups == group, heights, -np.inf).argmax()])
    if (end := problem.judge()) is None:
        settled = problem.evolve()
        problem.climb(problem.best)
        if (end := problem.judge()) is None:
            code, cause = (Code.AT_EDGE, "wall") if settled and problem.is_at_wall() else (Code.NOT_CONVERGED, "")
            end = End(sign * problem.highest, problem.best, code, cause)
    return end


class _Problem:
    """The search for one end. It remembers the best point of the region that any method has visited."""

    def __init__(self, region: Region, quantity: Quantity, sign: int, heights: np.ndarray) -> None:
        self.region, self.quantity, self.sign, self.heights = region, quantity, sign, heights
        self.best, self.highest = region.points[heights.argmax()], float(heights.max())
        self.unit, self.depth = heights.std() or 1.0, max(region.critical - region.least, 1e-12)
        self.spreads = np.maximum(region.points.std(0), 1e-12 * (1 + np.abs(region.points[0])))
        standard = (region.points - region.points.mean(0)) / self.spreads
        correlation = standard.T @ standard / len(standard) + 1e-10 * np.eye(len(self.best))
        self.shape = self.spreads[:, None] * np.linalg.cholesky(correlation)
        self._last: tuple[bytes, Any] = b"", None

    def local(self, x: np.ndarray) -> tuple[float, np.ndarray, float, np.ndarray]:
        """The height and the room below the critical value, with their slopes along the columns of `shape`."""
        x = np.clip(x, self.region.lower, self.region.upper)
        if self._last[0] != x.tobytes():
            (height, rise), (value, slope) = with_slope(self.quantity, x), with_slope(self.region.statistic, x)
            height, room = self.sign * float(height), (self.region.critical - float(value)) / self.depth
            if np.isfinite([height, room, *rise, *slope]).all():
                if room > -_SLACK and height > self.highest:
                    self.best, self.highest = x, height
                parts = (
                    height / self.unit,
                    self.sign * rise @ self.shape / self.unit,
                    room,
                    -slope @ self.shape / self.depth,
                )
            else:
                parts = self.heights.min() / self.unit, 0 * x, -1e3, 0 * x
            self._last = x.tobytes(), parts
        return self._last[1]

    def climb(self, start: np.ndarray) -> None:
        """Sequential quadratic programming, in coordinates in which the region is about round."""
        region, scaled = self.region, self.shape / self.spreads[:, None]

        def at(u: np.ndarray) -> Any:
            return self.local(start + self.shape @ u)

        def rooms(u: np.ndarray) -> np.ndarray:
            x = start + self.shape @ u
            return np.r_[at(u)[2], (x - region.lower) / self.spreads, (region.upper - x) / self.spreads]

        scipy.optimize.minimize(
            lambda u: (-at(u)[0], -at(u)[1]),
            np.zeros(len(start)),
            jac=True,
            method="SLSQP",
            constraints={"type": "ineq", "fun": rooms, "jac": lambda u: np.vstack([at(u)[3], scaled, -scaled])},
            options={"maxiter": 150, "ftol": 1e-8},
        )

    def judge(self) -> End | None:
        """The best point as an end, if the constraints that hold there balance the way uphill."""
        region, x = self.region, self.best
        _, rise, room, inward = self.local(x)
        low, high = (gap < 1e-6 * self.spreads for gap in (x - region.lower, region.upper - x))
        x = np.select([low, high], [region.lower, region.upper], x)
        faces = np.vstack([self.shape[low], -self.shape[high]])
        scale = max(np.linalg.norm(rise), 0.1)

        def is_balanced_by(normals: np.ndarray) -> bool:
            normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
            rest = scipy.optimize.nnls(-normals.T, rise)[1] if len(normals) else np.linalg.norm(rise)
            return bool(rest <= _STATIONARY * scale)

        height = float(with_slope(self.quantity, x)[0])
        far = (low & np.isinf(region.space.lower)) | (high & np.isinf(region.space.upper))
        if np.linalg.norm(rise) > _STATIONARY * scale and is_balanced_by(faces):
            if not is_balanced_by(np.vstack([self.shape[low & ~far], -self.shape[high & ~far]])):
                return End(self.sign * np.inf, x, Code.AT_EDGE, "nothing")
            return End(height, x, Code.AT_EDGE, "bound")
        return End(height, x, Code.OK) if is_balanced_by(np.vstack([faces, *[inward] * (room < 1e-4)])) else None

    def evolve(self) -> bool:
        """Differential evolution, which needs no slopes. They are no guide where the model stops having a solution."""
        region, size = self.region, 128

        def loss(columns: np.ndarray) -> np.ndarray:
            points = np.resize(columns.T, (size, len(self.best)))
            heights = np.where(region.holds(points), self.sign * self.quantity.at(points), -np.inf)
            return np.where(np.isnan(heights), np.inf, -heights / self.unit)[: columns.shape[1]]

        found = scipy.optimize.differential_evolution(
            loss,
            list(zip(region.lower, region.upper, strict=True)),
            strategy="currenttobest1bin",
            init=np.vstack([self.best, region.points[np.argsort(-self.heights)[: size - 1]]]),
            mutation=(0.5, 0.9),
            recombination=0.95,
            maxiter=1500,
            tol=0,
            atol=1e-4,
            polish=False,
            vectorized=True,
            updating="deferred",
            seed=0,
        )
        if -found.fun * self.unit > self.highest:
            self.best, self.highest = found.x, -found.fun * self.unit
        return bool(found.success)

    def is_at_wall(self) -> bool:
        steps = 0.02 * np.vstack([self.shape.T, -self.shape.T])
        nearby = np.clip(self.best + steps, self.region.lower, self.region.upper)
        return bool(np.isinf(values_at(self.region.statistic, nearby)).any())


def profile(region: Region, pair: tuple[int, int], grids: tuple[np.ndarray, np.ndarray], known: Points) -> np.ndarray:
    """The least statistic over the other parameters, at each point of a grid for two. `known` are points to start at."""
    places = list(pair)
    cells = np.stack(np.meshgrid(*grids, indexing="ij"), -1).reshape(-1, 2)
    gaps = (cells[:, None] - known[:, places]) / [np.ptp(grid) or 1.0 for grid in grids]
    starts = known[(gaps**2).sum(2).argmin(1)]
    starts[:, places] = cells
    if starts.shape[1] == 2:
        return np.asarray(values_at(region.statistic, starts)).reshape(len(grids[0]), -1)
    lower, upper = (np.where(np.isin(np.arange(len(b)), places), starts, b) for b in (region.lower, region.upper))
    return np.asarray(region.statistic.minimise(starts, lower, upper).value).reshape(len(grids[0]), -1)
