"""Draws from the part of the prior where the likelihood is not zero."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.posterior.density import Density, Points, constrain
from qbjax.posterior.evaluation import draw_from_prior
from qbjax.results.errors import InputError
from qbjax.runtime.keys import fold_in
from qbjax.runtime.tracing import is_traced, namespace, repeat

_MOST_TRIED = 100_000


class Feasible(NamedTuple):
    points: Points
    """As many as were asked for. They repeat if fewer were found."""
    found: Any
    tried: Any

    @property
    def share(self) -> Any:
        return self.found / self.tried

    @property
    def log_share_variance(self) -> Any:
        return (1 - self.share) / self.found


def draw_feasible(density: Density, key: PRNGKeyArray, count: int) -> Feasible:
    """Draw until at least half of `count` are feasible. If none ever is, the points are infeasible ones."""
    xp, rows = namespace(density, key), np.arange(count)

    def add_batch(now: Feasible) -> Feasible:
        batch = draw_from_prior(density, fold_in(key, now.tried // count), count)
        running = now.found + xp.cumsum(xp.isfinite(batch.log_kernel))
        picked = xp.where(running[-1] > 0, xp.minimum(xp.searchsorted(running, rows + 1), count - 1), rows)
        source = xp.where(rows < now.found, rows, count + picked)
        points = Points(*(xp.concatenate(pair)[source] for pair in zip(now.points, batch, strict=True)))
        return Feasible(points, running[-1], now.tried + count)

    empty = Points(np.zeros((count, len(density.names))), np.zeros(count), np.zeros(count))
    start = Feasible(empty, np.int64(0), np.int64(0))
    points, found, tried = repeat(lambda now: (now.found < count / 2) & (now.tried < _MOST_TRIED), add_batch, start)
    return Feasible(points.take(rows % xp.where(found > 0, found, count)), found, tried)


def is_enough(feasible: Feasible) -> Any:
    """Whether the distinct points can give a proposal its shape."""
    return feasible.found >= 10 + 2 * feasible.points.z.shape[1]


def require_feasible(density: Density, key: PRNGKeyArray, count: int) -> Feasible:
    """Under a transformation nothing can be refused, and the methods that follow fail with a status."""
    feasible = draw_feasible(density, key, count)
    if is_traced() or is_enough(feasible):
        return feasible
    remedy = "Move the priors to where the model has a solution, and check the fixed parameters."
    if feasible.found:
        raise InputError(
            f"Too few feasible starts: the likelihood is zero at all but {feasible.found} of {feasible.tried} draws "
            f"from the priors. {remedy}"
        )
    (median,), _ = constrain(density, np.median(feasible.points.z, 0)[None])
    cause = density.criterion.status(density.params(median)).message
    raise InputError(
        f"No feasible start: the likelihood is zero at all {feasible.tried} draws from the priors. "
        + (f"At their median: {cause} If the model is as you meant it, move the priors." if cause else remedy)
    )
