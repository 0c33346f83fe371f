"""The highest likelihood over the prior's support, edges included. The modified QML needs it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qbjax.posterior.density import Density, Points, evaluate
from qbjax.posterior.optimize.local_search import LocalOptimum, climb, settle
from qbjax.posterior.optimize.multistart import Multistart, rank
from qbjax.posterior.samplers.metropolis import CHAINS, ChainDraws, Moves, retune, run_chains
from qbjax.posterior.samplers.warm_up import single_normal
from qbjax.priors import Flat, Uniform
from qbjax.results.status import Code
from qbjax.runtime import progress
from qbjax.runtime.compilation import compiled
from qbjax.runtime.tracing import collect, repeat

_LABEL = "Minimising the criterion"
_FADE = 30.0
_MOST_STAGES = 60
_PRECISION = 0.01  # of the log likelihood


class LikelihoodMaximum(NamedTuple):
    z: Any
    log_likelihood: Any
    converged: Any
    interior: Any
    """Whether it is an isolated maximum, clear of every edge."""


def climb_likelihood(found: Multistart) -> LikelihoodMaximum:
    """An interior-point method: from each start the prior and its Jacobian, which act as a barrier, fade out."""
    objective, density = found.objective, found.objective.density
    if density.powers is None and all(isinstance(family, Flat | Uniform) for family in density.families):
        return _peak(density.prior_only(), found.best, found.z[0], np.float64(1))

    def one_pass(z: Any, index: Any) -> tuple[Any, None]:
        weight = (index < 2) * _FADE ** (-1.0 - index)
        return climb(objective._replace(prior_weight=weight, jacobian_weight=weight), z), None

    z, _ = collect(one_pass, found.interior, 3, _LABEL)
    ends, z, _, _ = rank(density.prior_only(), settle(objective._replace(prior_weight=np.float64(0)), z))
    return _peak(density.prior_only(), LocalOptimum(*(values[0] for values in ends)), z[0], np.float64(0))


@compiled
def _peak(density: Density, end: LocalOptimum, z: Array, prior_weight: Any) -> LikelihoodMaximum:
    stalled = (end.code == int(Code.NOT_CONVERGED)) | (end.code == int(Code.UNDEFINED))
    log_prior = jnp.where(~density.free | (prior_weight > 0), density.log_priors(end.x), 0.0).sum()
    return LikelihoodMaximum(z, end.value - log_prior, ~stalled, end.code == int(Code.OK))


class _Annealing(NamedTuple):
    points: Points
    moves: Moves
    temperature: Any
    level: Any
    """The mean log likelihood of the last stage."""
    highest: Any
    stages: Any
    settled: Any


def anneal_likelihood(
    density: Density, posterior: Points, moves: Moves, rough: LikelihoodMaximum, key: PRNGKeyArray
) -> LikelihoodMaximum:
    """Simulated annealing, for a peak against the wall where the model stops having a solution.

    Gradient methods stall at such a wall, short of the top.
    """
    posterior = posterior.take(np.s_[:CHAINS])
    if density.powers is not None:
        density = density.without_shift()
        posterior = evaluate(density, posterior.z)
    start = _first_points(evaluate(density, _towards(rough.z, posterior.z)), posterior)

    def stage(now: _Annealing) -> _Annealing:
        run = run_chains(density, now.points, now.moves, now.temperature, jax.random.fold_in(key, now.stages), 1)
        return _cool(now._replace(moves=retune(now.moves, run, np.float64(np.inf), np.int64(1))), run)

    progress.report(_LABEL)
    moves = moves._replace(independent=np.float64(0.3), thin=np.int64(1), scale=moves.scale / 2)
    first = _Annealing(start, moves, np.float64(8), np.float64(-np.inf), rough.log_likelihood, np.int64(0), np.False_)
    last = repeat(lambda now: ~now.settled & (now.stages < _MOST_STAGES), stage, first)
    return LikelihoodMaximum(
        last.points.z[0], last.highest, last.settled & (last.highest - last.level < 3 * _PRECISION), np.False_
    )


@compiled
def _towards(peak: Array, z: Array) -> Array:
    """Points between posterior draws and the rough peak, which is first pulled back from any bound."""
    centre, spread = z.mean(0), z.std(0)
    peak = jnp.clip(peak, centre - 30 * spread, centre + 30 * spread)
    return z + jnp.linspace(0.0, 1.0, len(z))[:, None] ** 0.25 * (peak - z)


@compiled
def _first_points(candidates: Points, fallback: Points) -> Points:
    better = candidates.log_likelihood > fallback.log_likelihood
    return Points(*(jnp.where(better, new.T, old.T).T for new, old in zip(candidates, fallback, strict=True)))


@compiled
def _cool(now: _Annealing, run: ChainDraws) -> _Annealing:
    """Keep the better half of the chains, twice over, and shape the proposal like their draws."""
    kept = jnp.tile(jnp.argsort(-run.last.log_likelihood)[: CHAINS // 2], 2)
    level = run.points.log_likelihood.mean()
    # Chains in equilibrium lie about this far below the top. If they gained much more, they are still climbing.
    depth = run.points.z.shape[-1] / (2 * now.temperature)
    caught_up = level - now.level < 2 * depth
    return _Annealing(
        run.last.take(kept),
        now.moves._replace(mixture=single_normal(run.points.take(kept))),
        now.temperature * jnp.where(caught_up, 2.0, 1.0),
        level,
        jnp.maximum(now.highest, run.points.log_likelihood.max()),
        now.stages + 1,
        caught_up & (depth < _PRECISION / 4),
    )
