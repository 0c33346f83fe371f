"""The search for the mode from many starts, and the distinct optima that they end at."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.posterior.density import Density, Points, constrain
from qbjax.posterior.optimize.lbfgs import climb
from qbjax.posterior.optimize.newton import Box, LocalOptimum, polish
from qbjax.posterior.optimize.objective import Objective
from qbjax.posterior.samplers.smc import Population
from qbjax.results.errors import check_count
from qbjax.results.status import Code
from qbjax.runtime import progress
from qbjax.runtime.compilation import compiled
from qbjax.runtime.memory import check_memory
from qbjax.runtime.tracing import collect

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


def search(density: Density, prior_draws: Points, hints: Any, starts: int) -> Multistart:
    """Climb from `starts` points: the rows of `hints`, then feasible draws from the prior."""
    objective, box, first = _prepare(density.prior_only(), prior_draws, constrain(density, prior_draws.z)[0], starts)
    objective = objective._replace(density=density)

    # The first pass includes the Jacobian. It acts as a barrier, which keeps distant starts from being
    # thrown against a bound, where the gradient in z vanishes. Hints are near a mode already.
    def one_pass(z: Any, index: Any) -> tuple[Any, Any]:
        z = climb((objective, 1.0 - index), _with_hints(z, hints))
        return z, z

    z, passes = collect(one_pass, first, 2, "Searching for the mode")
    progress.report("Computing Hessians")
    ends = polish(objective, box, constrain(density, z)[0])
    return Multistart(*_rank(density.prior_only(), ends), objective, box, passes[0], first)


def best_particles(density: Density, population: Population, count: int) -> Any:
    """The particle of highest posterior density from each of `count` groups of chains."""
    points = population.points.flatten()
    heights = (constrain(density, points.z)[1] + points.log_likelihood)[: len(points.z) // count * count]
    return points.z[heights.reshape(count, -1).argmax(1) + np.arange(count) * (len(points.z) // count)]


@compiled
def _with_hints(z: Array, hints: Array) -> Array:
    return jnp.concatenate([hints, z[len(hints) :]])


@compiled
def _prepare(density: Density, prior_draws: Points, x: Array, starts: int) -> tuple[Objective, Box, Array]:
    def spread(values: Array) -> Array:
        # A standard deviation need not exist. This is one for a normal prior.
        low, high = jnp.quantile(values[:512], np.array([0.1, 0.9]), axis=0)
        return jnp.maximum((high - low) / 2.563, 1e-12 * jnp.abs(high) + 1e-100)

    feasible = jnp.isfinite(prior_draws.log_kernel)
    rows = jnp.searchsorted(jnp.cumsum(feasible), 1 + jnp.arange(starts) % jnp.maximum(feasible.sum(), 1))
    objective = Objective(density, jnp.ones(()), spread(prior_draws.z))
    return objective, Box(*density.bounds(), spread(x)), prior_draws.z[jnp.minimum(rows, len(feasible) - 1)]


@compiled
def _rank(density: Density, ends: LocalOptimum) -> tuple[LocalOptimum, Array, Array, Array]:
    stalled = (ends.code == int(Code.NOT_CONVERGED)) | (ends.code == int(Code.UNDEFINED))
    order = jnp.argsort(-(ends.value - _SAME_HEIGHT * stalled))
    ends, stalled = jax.tree.map(lambda values: values[order], (ends, stalled))
    regular = ends.code == int(Code.OK)

    # A regular mode claims the ends beside it. On a ridge or an edge, ends are alike if their heights are.
    gaps = ends.x[None] - ends.x[:, None]
    beside = -jnp.einsum("ijk,ikl,ijl->ij", gaps, ends.hessian, gaps) < _SAME_POINT
    level = (jnp.abs(ends.value - ends.value[:, None]) < _SAME_HEIGHT) & ~regular
    leader = jnp.argmax(jnp.where(regular[:, None], beside, level) | jnp.eye(len(order), dtype=bool), axis=0)
    matters = jnp.where(
        regular & regular[0],
        ends.log_mass > ends.log_mass[0] - _NEGLIGIBLE_MASS,
        ends.value > ends.value[0] - _NEGLIGIBLE_HEIGHT,
    )
    distinct = (leader == jnp.arange(len(order))) & (leader > 0)
    return ends, jax.vmap(density.unconstrain)(ends.x), leader, distinct & matters
