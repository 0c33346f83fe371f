"""Sequential Monte Carlo from the prior to the posterior, which needs no mode and no derivative.

It is the waste-free form of Dau and Chopin (2022): a few resampled particles start Metropolis chains,
and every draw of those chains is a particle of the next stage. The spread between chains then gives a
standard error from one run. blackjax's driver is not used, because it would be compiled with each model, and
evaluates each likelihood again for the weights.

A proposal fitted to the particles that it moves biases the integral down, by whole log points in 16
dimensions. So the particles live on two islands, and each moves by a proposal fitted to the other.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.posterior.density import Density, Points
from qbjax.posterior.evaluation import BLOCK, CHAINS
from qbjax.posterior.feasible import Feasible, require_feasible
from qbjax.posterior.samplers.metropolis import Moves, first_moves, fit_mixture, memory, retune, run_chains
from qbjax.runtime import progress
from qbjax.runtime.keys import fold_in, split, uniform
from qbjax.runtime.portable import logsumexp, portable, softmax
from qbjax.runtime.tracing import collect, is_traced, namespace, repeat

_SMALLEST_LOG_STEP = -680.0  # of the temperature. Under a wide prior the first step can be as small as a float.
_BISECTIONS = 22
_MOST_STAGES = 500


class Effort(NamedTuple):
    islands: int
    """One serves to explore. An integral needs two."""
    length: int
    """Of each chain, in draws."""
    kept_share: float
    """Of the effective sample, at each stage."""
    longest_memory: float
    """In kept draws. Chains are thinned to meet it."""
    most_thin: int

    @property
    def particles(self) -> int:
        return self.islands * CHAINS * self.length


EXPLORE = Effort(islands=1, length=BLOCK, kept_share=0.35, longest_memory=np.inf, most_thin=1)
GLANCE = EXPLORE._replace(length=15)
"""It often misses mass that `EXPLORE` finds, so its result must be checked."""


class Population(NamedTuple):
    """Equally weighted particles `[chain, draw]` at one temperature, and the integral up to it."""

    points: Points
    moves: Moves
    temperature: Any
    log_integrals: Any
    """One for each island."""
    variances: Any
    """Of `log_integrals`."""
    stages: Any
    memory: Any
    """The sum over stages of the longest autocorrelation time, as a share of a chain's length."""
    parents: Any
    """`[island, chain]`: the chain of the stage before that each chain descends from."""
    surplus: Any
    """`[island, chain]`: the weight that each chain of the stage before had, less its equal share."""


def _longest_step(centred: Any, wanted: Any, remaining: Any) -> Any:
    """The rise in temperature, up to `remaining`, whose weights have the effective sample size `wanted`."""
    xp = namespace(centred)

    def keeps_enough(step: Any) -> Any:
        weights = xp.exp(step * centred)
        return weights.sum() ** 2 >= wanted * (weights @ weights)

    def halve(ends: tuple[Any, Any], _: Any) -> tuple[tuple[Any, Any], None]:
        enough = keeps_enough(xp.exp(middle := (ends[0] + ends[1]) / 2))
        return (xp.where(enough, middle, ends[0]), xp.where(enough, ends[1], middle)), None

    (low, _), _ = collect(halve, (np.float64(_SMALLEST_LOG_STEP), xp.log(remaining)), _BISECTIONS)
    return xp.where(keeps_enough(remaining), remaining, xp.exp(low))


def _reweight(population: Population, kept_share: float, key: PRNGKeyArray) -> tuple[Population, Any, Any]:
    """Raise the temperature as far as the effective sample allows. Also gives log weights and ancestors by island."""
    xp, islands, remaining = namespace(population), len(population.log_integrals), 1 - population.temperature
    flat = population.points.log_likelihood.ravel()
    feasible, highest = xp.isfinite(flat), xp.max(flat)
    centred = xp.where(feasible, xp.maximum(flat - highest, -1e300), -np.inf)
    step = _longest_step(centred, kept_share * feasible.sum(), remaining)
    log_weights = (step * centred).reshape(islands, -1)
    weights, count = softmax(log_weights, 1), log_weights.shape[1]
    # Systematic resampling.
    marks = (np.arange(CHAINS) + uniform(key, (islands, 1))) / CHAINS
    sums = xp.cumsum(weights, 1)
    ancestors = xp.stack([xp.searchsorted(own, own[-1] * at) for own, at in zip(sums, marks, strict=True)])
    ancestors = xp.minimum(ancestors, count - 1).astype(int)
    # A chain's error is correlated with its parent's and its siblings', so the variance is summed by family.
    surplus = weights.reshape(islands, CHAINS, -1).sum(2) - 1 / CHAINS
    families = (surplus[..., None] * (population.parents[..., None] == np.arange(CHAINS))).sum(1)
    variances = xp.sum(families * (families + 2 * population.surplus), 1) * CHAINS / (CHAINS - 1)
    raised = population._replace(
        temperature=xp.where(step >= remaining * (1 - 1e-12), 1.0, population.temperature + step),
        log_integrals=population.log_integrals + logsumexp(log_weights, 1) - np.log(count) + step * highest,
        variances=population.variances + variances,
        parents=ancestors * CHAINS // count,
        surplus=surplus,
        stages=population.stages + 1,
    )
    return raised, log_weights, ancestors


@portable
def temper(density: Density, prior_draws: Points, key: PRNGKeyArray, effort: Effort, label: str) -> Population:
    """Carry `effort.particles` draws from the prior to the posterior. It has arrived if the temperature is one.

    Draws where the likelihood is zero get no weight, which adds the log of the others' share to the integral.
    """

    def stage(population: Population) -> Population:
        if not is_traced(population):
            progress.report(label, max(0.0, 1 + np.log10(population.temperature + 1e-5) / 5))
        keys = split(fold_in(key, population.stages), 1 + 2 * effort.islands)
        population, log_weights, ancestors = _reweight(population, effort.kept_share, keys[0])
        islands = [population.points.take(slice(k * CHAINS, (k + 1) * CHAINS)).flatten() for k in range(effort.islands)]
        runs = []
        for k, island in enumerate(islands):
            mixture = fit_mixture(islands[k - 1].z, log_weights[k - 1], keys[1 + 2 * k])
            population = population._replace(moves=population.moves._replace(mixture=mixture))
            start = island.take(ancestors[k])
            runs.append(
                run_chains(density, start, population.moves, population.temperature, keys[2 + 2 * k], effort.length)
            )
        run = jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), *runs)
        return population._replace(
            points=run.points,
            moves=retune(population.moves, run, effort.longest_memory, effort.most_thin),
            memory=population.memory + memory(run.points) / run.points.z.shape[1],
        )

    start = Population(
        Points(*(x.reshape(effort.islands * CHAINS, -1, *x.shape[1:]) for x in prior_draws)),
        first_moves(len(density.names)),
        np.float64(0),
        density.log_prior_masses().sum() + np.zeros(effort.islands),
        np.zeros(effort.islands),
        np.int64(0),
        np.float64(0),
        np.tile(np.arange(CHAINS), (effort.islands, 1)),
        np.zeros((effort.islands, CHAINS)),
    )
    return repeat(lambda now: (now.temperature < 1) & (now.stages < _MOST_STAGES), stage, start)


def explore_posterior(density: Density, key: PRNGKeyArray) -> Population:
    """A short tempering run. Its particles are roughly right, but its integral is not."""
    for_prior, for_tempering = split(key)
    return explore_from(density, require_feasible(density, for_prior, EXPLORE.particles), for_tempering, EXPLORE)


def explore_from(density: Density, feasible: Feasible, key: PRNGKeyArray, effort: Effort) -> Population:
    """The particles are repeated to the number that `EXPLORE` has."""
    found = temper(density, feasible.points.take(np.s_[: effort.particles]), key, effort, "Exploring")
    return found._replace(
        points=found.points.take(np.s_[:, np.arange(EXPLORE.length) * effort.length // EXPLORE.length]),
        log_integrals=found.log_integrals + namespace(feasible).log(feasible.share),
    )
