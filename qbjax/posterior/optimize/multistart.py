"""The search for the mode from many starts, and the distinct optima that they end at."""

from typing import Any, NamedTuple

import jax
import numpy as np

from qbjax.posterior.density import Density, Points, constrain
from qbjax.posterior.optimize.bfgs import Climb, climb
from qbjax.posterior.optimize.newton import Box, LocalOptimum, polish
from qbjax.posterior.optimize.objective import Objective
from qbjax.posterior.samplers.smc import Population
from qbjax.results.errors import check_count
from qbjax.results.status import Code
from qbjax.runtime import progress
from qbjax.runtime.memory import check_memory
from qbjax.runtime.portable import portable, where_rows
from qbjax.runtime.tracing import collect, namespace

_SAME_POINT = 0.1  # a squared distance, in standard deviations
_SAME_HEIGHT = 1e-4
_NEGLIGIBLE_MASS = 5.0  # log points below the best mode's Laplace mass: under 1%
_NEGLIGIBLE_HEIGHT = 10.0  # log points below the best mode, for an end that has no Laplace mass


class Multistart(NamedTuple):
    """The ends of all starts, best first."""

    ends: LocalOptimum
    z: Any
    leader: Any
    """For each end, the first end that is the same mode."""
    rival: Any
    """Whether an end is another mode, or a stalled search, that may hold a real share of the posterior."""
    objective: Objective
    box: Box
    interior: Any
    """Where the first pass ended, clear of the bounds."""
    starts: Any
    """Feasible draws from the prior, one for each search."""

    @property
    def best(self) -> LocalOptimum:
        return LocalOptimum(*(values[0] for values in self.ends))


def check_starts(starts: int, parameters: int) -> int:
    """Each search keeps its first and last points, its gradient and its Hessian."""
    count = check_count(starts, "starts")
    check_memory(count * (parameters + 1) * (parameters + 2), f"{count:,} starts", "Lower starts.")
    return count


@portable
def search(density: Density, prior_draws: Points, hints: Any, starts: int) -> Multistart:
    """Climb from `starts` points: the rows of `hints`, then feasible draws from the prior."""
    objective, box, first = _prepare(density, prior_draws, starts)
    hinted, given = np.arange(starts) < len(hints), Climb.at(namespace().concatenate([hints, first[len(hints) :]]))

    # The first pass includes the Jacobian. It acts as a barrier, which keeps distant starts from being
    # thrown against a bound, where the gradient in z vanishes. Hints are near a mode already.
    def one_pass(now: Climb, index: Any) -> tuple[Climb, Any]:
        now = climb(objective, 1.0 - index, where_rows(hinted, given, now))
        return now, now.z

    last, passes = collect(one_pass, given, 2, "Searching for the mode")
    progress.report("Computing Hessians")
    ends = polish(objective, box, constrain(density, last.z)[0])
    return Multistart(*_rank(density, ends), objective, box, passes[0], first)


def best_particles(density: Density, population: Population, count: int) -> Any:
    """The particle of highest posterior density from each of `count` groups of chains."""
    points = population.points.flatten()
    heights = (constrain(density, points.z)[1] + points.log_likelihood)[: len(points.z) // count * count]
    return points.z[heights.reshape(count, -1).argmax(1) + np.arange(count) * (len(points.z) // count)]


def _prepare(density: Density, prior_draws: Points, starts: int) -> tuple[Objective, Box, Any]:
    xp, some = namespace(prior_draws), prior_draws.z[:512]

    def spread(values: Any) -> Any:
        # A standard deviation need not exist. This is one for a normal prior.
        low, high = xp.quantile(values, np.array([0.1, 0.9]), axis=0)
        return xp.maximum((high - low) / 2.563, 1e-12 * abs(high) + 1e-100)

    feasible = xp.isfinite(prior_draws.log_kernel)
    rows = xp.searchsorted(xp.cumsum(feasible), 1 + np.arange(starts) % xp.maximum(feasible.sum(), 1))
    objective, box = (
        Objective(density, np.ones(()), spread(some)),
        Box(*density.bounds(), spread(density.constrain(some))),
    )
    return objective, box, prior_draws.z[xp.minimum(rows, len(feasible) - 1)]


def _rank(density: Density, ends: LocalOptimum) -> tuple[LocalOptimum, Any, Any, Any]:
    xp, stalled = namespace(ends), (ends.code == int(Code.NOT_CONVERGED)) | (ends.code == int(Code.UNDEFINED))
    order = xp.argsort(-(ends.value - _SAME_HEIGHT * stalled), stable=True)
    ends = jax.tree.map(lambda values: values[order], ends)
    regular = ends.code == int(Code.OK)

    # A regular mode claims the ends beside it. On a ridge or an edge, ends are alike if their heights are.
    gaps = ends.x[None] - ends.x[:, None]
    beside = -((gaps @ ends.hessian) * gaps).sum(2) < _SAME_POINT
    level = (abs(ends.value - ends.value[:, None]) < _SAME_HEIGHT) & ~regular
    leader = (xp.where(regular[:, None], beside, level) | np.eye(len(order), dtype=bool)).argmax(0)
    matters = xp.where(
        regular & regular[0],
        ends.log_mass > ends.log_mass[0] - _NEGLIGIBLE_MASS,
        ends.value > ends.value[0] - _NEGLIGIBLE_HEIGHT,
    )
    distinct = (leader == np.arange(len(order))) & (leader > 0)
    return ends, density.unconstrain(ends.x), leader, distinct & matters
