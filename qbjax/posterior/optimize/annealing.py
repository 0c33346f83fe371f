"""Simulated annealing, for a likelihood that is highest against the wall where the model stops having a solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qbjax.posterior.density import Density, Points, constrain, unconstrain
from qbjax.posterior.evaluation import BLOCK, CHAINS, evaluate
from qbjax.posterior.optimize.classical import LABEL, LikelihoodMaximum
from qbjax.posterior.samplers.metropolis import ChainDraws, Moves, retune, run_chains
from qbjax.posterior.samplers.warm_up import single_normal
from qbjax.runtime import progress
from qbjax.runtime.compilation import compiled
from qbjax.runtime.keys import fold_in
from qbjax.runtime.tracing import repeat

_MOST_STAGES = 60
_PRECISION = 0.01  # of the log likelihood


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
    """Carry on from `rough`, where a gradient method has stalled short of the top, and from posterior draws."""
    posterior = posterior.take(np.s_[:CHAINS])
    if density.joint_prior is not None:
        density = density.without_joint_prior()
        posterior = evaluate(density, posterior.z)
    start = _first_points(evaluate(density, _towards(unconstrain(density, rough.x[None])[0], posterior.z)), posterior)

    def stage(now: _Annealing) -> _Annealing:
        run = run_chains(density, now.points, now.moves, now.temperature, fold_in(key, now.stages), BLOCK)
        return _cool(now._replace(moves=retune(now.moves, run, np.float64(np.inf), np.int64(1))), run)

    progress.report(LABEL)
    moves = moves._replace(independent=np.float64(0.3), thin=np.int64(1), scale=moves.scale / 2)
    first = _Annealing(start, moves, np.float64(8), np.float64(-np.inf), rough.log_likelihood, np.int64(0), np.False_)
    last = repeat(lambda now: ~now.settled & (now.stages < _MOST_STAGES), stage, first)
    return LikelihoodMaximum(
        constrain(density, last.points.z[:1])[0][0],
        last.highest,
        last.settled & (last.highest - last.level < 3 * _PRECISION),
        np.False_,
    )


@compiled
def _towards(top: Array, z: Array) -> Array:
    """Points between posterior draws and the rough maximum, which is first pulled back from any bound."""
    centre, spread = z.mean(0), z.std(0)
    top = jnp.clip(top, centre - 30 * spread, centre + 30 * spread)
    return z + jnp.linspace(0.0, 1.0, len(z))[:, None] ** 0.25 * (top - z)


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
