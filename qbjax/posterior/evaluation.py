"""The one compiled program that gives a posterior's density, for Metropolis steps and at given points alike.

It is handed its random numbers, and the number of steps is data. So it holds little besides the model.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from qbjax.posterior.density import Density, Points, Vector, prior_positions
from qbjax.posterior.samplers.acceptance import ChainState, Proposal, metropolis_step
from qbjax.posterior.samplers.mixture import Mixture, standard
from qbjax.runtime.arguments import on_a_cpu
from qbjax.runtime.compilation import batched
from qbjax.runtime.tracing import is_traced, namespace

BLOCK = 50
"""The most steps that a chain takes in one call of the compiled program."""

CHAINS = 64
"""Chains in warm-up and tempering."""


@batched(cpu_rows=32)
def _advance(shared: tuple[Density, Mixture, Array], start: Array, table: Array) -> Array:
    """Each array that a call takes or gives costs as much as a few evaluations, so they come in tables.

    `start` is a position and its three log densities. `table` has a row for each step, with the three parts of its
    `Proposal`. The result has in their place the position, its two log densities, and whether it moved.
    """
    density, mixture, (temperature, steps, forced) = shared

    def log_densities(z: Array) -> Any:
        return (*density.at(z)[1:], mixture.log_prob(z))

    def step(index: Any, carry: tuple[ChainState, Array]) -> tuple[ChainState, Array]:
        given = lax.dynamic_index_in_dim(table, index, keepdims=False)
        proposal = Proposal(given[:-2], given[-2] > 0, given[-1])
        state, moved = metropolis_step(log_densities, temperature, carry[0], proposal, forced > 0)
        row = jnp.concatenate([state.position, jnp.stack([*state.log_densities[:2], moved])])
        return state, lax.dynamic_update_index_in_dim(carry[1], row, index, 0)

    first = ChainState(start[:-3], tuple(start[-3:])), jnp.zeros((len(table), len(start)))
    results: Array = lax.fori_loop(0, steps.astype(int), step, first)[1]
    return results


def _run(
    density: Density, mixture: Mixture, temperature: Any, start: Any, proposals: Proposal, *, forced: bool
) -> tuple[Points, Any]:
    xp, (move, independent, uniform) = namespace(start, proposals), proposals
    table, steps = xp.concatenate([move, independent[..., None], uniform[..., None]], -1), move.shape[1]
    if steps < BLOCK and xp is np:
        table = np.pad(table, ((0, 0), (0, BLOCK - steps), (0, 0)))
    results = _advance((density, mixture, xp.array([temperature, steps, forced], float)), start, table)[:, :steps]
    return Points(results[..., :-3], results[..., -3], results[..., -2]), results[..., -1] > 0


def advance(
    density: Density, mixture: Mixture, temperature: Any, start: Points, proposals: Proposal
) -> tuple[Points, Any]:
    """Each chain's state after each of its proposals, of which it has at most `BLOCK`, and whether it moved."""
    first = namespace(start, mixture).column_stack([*start, mixture.log_prob(start.z)])
    return _run(density, mixture, temperature, first, proposals, forced=False)


@batched(cpu_rows=256, pad=True)
def _side_by_side(density: Density, z: Vector) -> Points:
    return density.at(z)


def evaluate(density: Density, z: Any) -> Points:
    """The log densities at each row of `z`. On a CPU the rows are the proposals of chains that accept them all."""
    if is_traced(density, z) or not on_a_cpu():
        points: Points = _side_by_side(density, z)
        return points
    z, size, parts = np.asarray(z, float), len(density.names), []
    start, mixture = np.zeros((CHAINS, size + 3)), standard(size)
    for first in range(0, len(z), CHAINS * BLOCK):
        steps = min(-(-(len(z) - first) // CHAINS), BLOCK)
        moves = z[np.arange(first, first + CHAINS * steps) % len(z)].reshape(CHAINS, steps, size)
        proposals = Proposal(moves, np.ones((CHAINS, steps), bool), np.full((CHAINS, steps), 0.5))
        parts.append(_run(density, mixture, 1.0, start, proposals, forced=True)[0].flatten()[1:])
    return Points(z, *(np.concatenate(values)[: len(z)] for values in zip(*parts, strict=True)))


def draw_from_prior(density: Density, key: PRNGKeyArray, count: int) -> Points:
    return evaluate(density, prior_positions(density, key, count))
