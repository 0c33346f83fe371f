"""Local searches that begin where tempering ends, since gradients can lead away from most of the mass."""

from typing import Any

from jaxtyping import PRNGKeyArray

from qbjax.posterior.density import Density
from qbjax.posterior.feasible import Feasible
from qbjax.posterior.optimize.multistart import Multistart, best_particles, search
from qbjax.posterior.samplers.smc import EXPLORE, GLANCE, Effort, Population, explore_from
from qbjax.results.status import Code
from qbjax.runtime.keys import split
from qbjax.runtime.portable import portable
from qbjax.runtime.tracing import namespace, when

_EXPLORED_STARTS = 2
_LARGEST_GAP = 3.0  # in log points, between tempering's integral and Laplace's


def explore_and_search(
    density: Density, feasible: Feasible, given: Any, starts: int, key: PRNGKeyArray, *, brief: bool
) -> tuple[Multistart, Population]:
    """The first searches start at the rows of `given`. If `brief`, few particles are tried before the usual number."""

    def attempt(effort: Effort, key: PRNGKeyArray) -> tuple[Multistart, Population]:
        population = explore_from(density, feasible, key, effort)
        hints = namespace().concatenate([given, best_particles(density, population, _EXPLORED_STARTS)])
        return search(density, feasible.points, hints[:starts], starts), population

    if not brief:
        return attempt(EXPLORE, key)
    for_glance, for_more = split(key)
    first = attempt(GLANCE, for_glance)
    return when(~_agree(density, *first), lambda _: attempt(EXPLORE, for_more), first)


@portable
def _agree(density: Density, found: Multistart, population: Population) -> Any:
    """Whether the particles ended around a single regular mode, with the mass that its curvature implies.

    Searches that all end at one mode prove nothing. Particles that lose track of the mass fall short of its integral.
    """
    xp, best = namespace(found), found.best
    gaps = (population.points.flatten().z - found.z[0]) * xp.exp(density.log_jacobians(found.z[0]))
    distance = -xp.median(((gaps @ best.hessian) * gaps).sum(1))
    alone = (best.code == int(Code.OK)) & ~found.rival.any()
    return (
        alone & (distance < 2 * len(density.names)) & (abs(population.log_integrals[0] - best.log_mass) < _LARGEST_GAP)
    )
