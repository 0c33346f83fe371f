"""The one compiled program that gives a posterior's density, for Metropolis steps and at given points alike.

It is handed its random numbers, and the number of steps is data. So it holds little besides the model.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from qbjax.posterior.density import Density, Points, Vector, prior_positions
from qbjax.posterior.samplers.acceptance import ChainState, Proposal, metropolis_step
from qbjax.posterior.samplers.mixture import Mixture, standard
from qbjax.runtime.compilation import batched, on_a_cpu
from qbjax.runtime.tracing import is_traced

BLOCK = 50
"""The most steps that a chain takes in one call of the compiled program."""

CHAINS = 64
"""Chains in warm-up and tempering."""


class _Settings(NamedTuple):
    mixture: Mixture
    temperature: Any
    steps: Any
    forced: Any


@batched(cpu_rows=32)
def _advance(shared: tuple[Density, _Settings], start: ChainState, proposals: Proposal) -> Array:
    """A row for each step: the position, its two log densities, and whether it moved."""
    density, settings = shared

    def log_densities(z: Array) -> Any:
        return (*density.at(z)[1:], settings.mixture.log_prob(z))

    def step(index: Any, carry: tuple[ChainState, Array]) -> tuple[ChainState, Array]:
        proposal = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), proposals)
        state, moved = metropolis_step(log_densities, settings.temperature, carry[0], proposal, settings.forced)
        row = jnp.concatenate([state.position, jnp.stack([*state.log_densities[:2], moved])])
        return state, lax.dynamic_update_index_in_dim(carry[1], row, index, 0)

    # One table for all results is one operation to compile.
    _, table = lax.fori_loop(
        0, settings.steps, step, (start, jnp.zeros((len(proposals.move), len(start.position) + 3)))
    )
    return table


def _run(density: Density, settings: _Settings, start: ChainState, proposals: Proposal) -> tuple[Points, Any]:
    steps = proposals.uniform.shape[1]
    if steps < BLOCK and not is_traced():
        proposals = Proposal(*(x.take(np.minimum(np.arange(BLOCK), steps - 1), 1) for x in proposals))
    table = _advance((density, settings), start, proposals)[:, :steps]
    return Points(table[..., :-3], table[..., -3], table[..., -2]), table[..., -1] > 0


def advance(
    density: Density, mixture: Mixture, temperature: Any, start: Points, proposals: Proposal
) -> tuple[Points, Any]:
    """Each chain's state after each of its proposals, of which it has at most `BLOCK`, and whether it moved."""
    settings = _Settings(mixture, temperature, np.int64(proposals.uniform.shape[1]), np.False_)
    first = ChainState(start.z, (start.log_prior, start.log_likelihood, mixture.log_prob(start.z)))
    return _run(density, settings, first, proposals)


@batched(cpu_rows=256, pad=True)
def _side_by_side(density: Density, z: Vector) -> Points:
    return density.at(z)


def evaluate(density: Density, z: Any) -> Points:
    """The log densities at each row of `z`. On a CPU the rows are the proposals of chains that accept them all."""
    if is_traced(density, z) or not on_a_cpu():
        points: Points = _side_by_side(density, z)
        return points
    z, size, parts = np.asarray(z, float), len(density.names), []
    start = ChainState(np.zeros((CHAINS, size)), (np.zeros(CHAINS),) * 3)
    for first in range(0, len(z), CHAINS * BLOCK):
        steps = min(-(-(len(z) - first) // CHAINS), BLOCK)
        moves = z[np.arange(first, first + CHAINS * steps) % len(z)].reshape(CHAINS, steps, size)
        proposals = Proposal(moves, np.ones((CHAINS, steps), bool), np.full((CHAINS, steps), 0.5))
        settings = _Settings(standard(size), np.float64(1), np.int64(steps), np.True_)
        parts.append(_run(density, settings, start, proposals)[0].flatten()[1:])
    return Points(z, *(np.concatenate(values)[: len(z)] for values in zip(*parts, strict=True)))


def draw_from_prior(density: Density, key: PRNGKeyArray, count: int) -> Points:
    return evaluate(density, prior_positions(density, key, count))
