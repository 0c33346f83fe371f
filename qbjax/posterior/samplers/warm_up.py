"""From a tempered population to tuned chains."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.posterior.density import Density, Points
from qbjax.posterior.evaluation import BLOCK, CHAINS, evaluate
from qbjax.posterior.optimize.multistart import Multistart
from qbjax.posterior.samplers.metropolis import (
    Moves,
    first_moves,
    fit_mixture,
    join_blocks,
    memory,
    retune,
    run_chains,
    walking_less,
)
from qbjax.posterior.samplers.mixture import COMPONENTS, Mixture, fit, from_moments, moments, single
from qbjax.runtime.keys import fold_in, split
from qbjax.runtime.portable import inverse, portable, where_rows
from qbjax.runtime.tracing import choose, collect, namespace

LONGEST_MEMORY = np.float64(10)  # gives R-hat near 1.01 with 1,000 draws in a chain
MOST_THIN = np.int64(8)

_MOST_ROUNDS, _POOLED = 5, 200
_SLOW = 15  # a memory, in draws that are thinned as far as they can be


class Schedule(NamedTuple):
    rounds: int
    length: int
    """Of a round, in draws."""
    longest_memory: Any


USUAL = Schedule(4, 2 * BLOCK, LONGEST_MEMORY)
BRIEF = Schedule(2, BLOCK, np.float64(4))
"""For chains of a few hundred draws."""


class Warm(NamedTuple):
    """Draws `[chain, draw]` from near the posterior, and moves that are tuned to it."""

    points: Points
    moves: Moves


def from_modes(density: Density, found: Multistart, key: PRNGKeyArray) -> Warm:
    """Chains that start at the regular modes, and propose from their Laplace approximations."""
    mixture = _laplace_mixture(density, found)
    start = evaluate(density, mixture.means[np.arange(CHAINS) % COMPONENTS])
    moves = first_moves(len(density.names))._replace(mixture=mixture)
    run = run_chains(density, start, moves, np.float64(1), key, BLOCK)
    return Warm(run.points, retune(moves, run, np.inf, 1))


def with_modes(density: Density, warm: Warm, found: Multistart, worth: Any, key: PRNGKeyArray) -> Warm:
    """If `worth`, put half of the chains at the regular modes, in case tempering passed a narrow one by."""
    return Warm(_interleave(warm.points, from_modes(density, found, key).points, worth), warm.moves)


@portable
def _laplace_mixture(density: Density, found: Multistart) -> Mixture:
    xp, distinct = namespace(found), found.leader == np.arange(len(found.leader))
    masses = xp.where(distinct & xp.isfinite(found.ends.log_mass), found.ends.log_mass, -np.inf)
    order = xp.argsort(-masses, stable=True)[np.arange(COMPONENTS) % len(masses)]
    chosen = xp.where(masses[order] > masses.max() - 10, order, order[0])
    slopes = xp.exp(density.log_jacobians(found.z[chosen]))
    precisions = -found.ends.hessian[chosen] * slopes[:, None] * slopes[..., None]
    # Near a bound the linearised bijection overstates the spread in z without limit.
    lower, upper = density.bounds()
    floor = xp.diag(xp.where(xp.isfinite(lower) | xp.isfinite(upper), 0.25, 0.0))
    return from_moments(np.zeros(COMPONENTS), found.z[chosen], inverse(precisions + floor))


def _interleave(first: Points, second: Points, worth: Any) -> Points:
    step, (have, length) = len(first.z) // CHAINS, (points.z.shape[1] for points in (first, second))
    kept = first.take(np.s_[::step, np.arange(-length, 0) % have])
    return where_rows(worth & (np.arange(CHAINS) % 2 == 1), second, kept)


def warm_up(density: Density, warm: Warm, key: PRNGKeyArray, schedule: Schedule = USUAL) -> Warm:
    """Run chains at the posterior, with a proposal that is fitted to the round before."""
    for_rounds, for_last = split(key)

    def refit(moves: Moves, z: Any, key: PRNGKeyArray) -> Moves:
        return moves._replace(mixture=fit_mixture(z, np.zeros(len(z)), key))

    def one_round(state: tuple[Points, Moves, Any], index: Any) -> tuple[tuple[Points, Moves, Any], Points]:
        (start, moves, z), (for_fit, for_moves) = state, split(fold_in(for_rounds, index))
        moves = refit(moves, z, for_fit)
        run = run_chains(density, start, moves, np.float64(1), for_moves, schedule.length)
        return (run.last, retune(moves, run, 3 * LONGEST_MEMORY, np.int64(4)), run.points.flatten().z), run.points

    start = warm.points.take((np.arange(CHAINS) * len(warm.points.z) // CHAINS, -1))
    z, count = warm.points.flatten().z, CHAINS * schedule.length
    first = start, warm.moves._replace(thin=np.int64(1)), z[np.arange(count) * len(z) // count]
    (_, moves, _), rounds = collect(one_round, first, schedule.rounds, "Warming up")
    points = join_blocks(jax.tree.map(lambda values: values[1:], rounds))
    return Warm(points, refit(moves, points.flatten().z, for_last))


def is_slow(warm: Warm) -> bool:
    """Whether the chains mix too slowly for thinning to make up for it."""
    return bool(warm.moves.thin * memory(warm.points) > _SLOW * MOST_THIN)


def persist(density: Density, warm: Warm, key: PRNGKeyArray) -> Warm:
    """Warm up in long rounds until the chains are no longer slow. It cannot be traced.

    With dozens of parameters a round is worth too few draws to shape a proposal, so the rounds are pooled.
    """

    def pooled(*parts: np.ndarray) -> np.ndarray:
        joined = np.concatenate(parts, 1)
        return joined[:, np.linspace(0, joined.shape[1] - 1, min(joined.shape[1], _POOLED)).astype(int)]

    points, moves = jax.tree.map(pooled, warm.points.take(np.s_[:CHAINS])), warm.moves
    for count in range(_MOST_ROUNDS):
        (for_moves, for_fit), moves = split(fold_in(key, count)), moves._replace(thin=MOST_THIN)
        label = f"Warming up, long round {count + 1}"
        run = run_chains(density, points.take(np.s_[:, -1]), moves, np.float64(1), for_moves, 2 * BLOCK, label)
        points = jax.tree.map(pooled, points, run.points)
        z = points.flatten().z
        mixture = fit(z, np.zeros(len(z)), for_fit, max(memory(points), 4))
        moves = retune(moves, run, LONGEST_MEMORY, MOST_THIN)._replace(mixture=mixture)
        if not memory(run.points) > _SLOW:
            break
    return Warm(points, moves)


def tune(
    density: Density,
    warm: Warm,
    key: PRNGKeyArray,
    schedule: Schedule = USUAL,
    *,
    walk_only: bool,
    most_thin: int,
    regular: Any = True,
) -> Warm:
    """Settle the step size and the thinning for a proposal that no longer changes.

    Unless the mode is `regular`, the walk keeps its share. A ridge has thin ends that only the walk reaches, and with
    fewer such steps the QML's error is understated.
    """
    moves = warm.moves._replace(thin=np.int64(1))
    if walk_only:
        moves = first_moves(len(density.names))._replace(mixture=single_normal(warm.points), independent=np.float64(0))

    def one_round(state: tuple[Points, Moves], index: Any) -> tuple[tuple[Points, Moves], Points]:
        run = run_chains(density, *state, np.float64(1), fold_in(key, index), schedule.length)
        moves = retune(state[1], run, schedule.longest_memory, np.int64(most_thin))
        return (run.last, choose(regular, walking_less(moves, run), moves)), run.points

    start = warm.points.take(np.s_[:, -1]), moves
    (_, moves), rounds = collect(one_round, start, 4 if walk_only else 1, "Warming up")
    return Warm(rounds.take(-1), moves)


@portable
def single_normal(points: Points) -> Mixture:
    """The mean and the covariance of the draws."""
    z = points.flatten().z
    return single(*moments(z, np.full(len(z), 1 / len(z))))


def spread_starts(points: Points, chains: int) -> Points:
    """The ends of the chains, and then earlier draws, as far apart as they can be."""
    have, length = points.log_prior.shape
    index = np.arange(chains)
    return points.take((index % have, length - 1 - (index // have * max(1, length // -(-chains // have))) % length))
