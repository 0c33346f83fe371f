"""The plain random walk, with a fixed normal proposal.

For a cheap criterion, a step is mostly the cost of its random numbers. So they are drawn for many steps at once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from qbjax.linalg import scalars
from qbjax.posterior.density import Density, Points
from qbjax.posterior.samplers.acceptance import ChainState, accept
from qbjax.posterior.samplers.metropolis import join_blocks
from qbjax.runtime.compilation import Polish, batched
from qbjax.runtime.tracing import collect

_STRIDE = 250  # draws that a chain keeps in one call of the compiled program


class Walk(NamedTuple):
    points: Points
    acceptance: Any


def _noise(key: PRNGKeyArray, steps: int, size: int) -> tuple[Array, Array]:
    """Standard normals `[size, step]`, and a uniform for each step, which is never zero.

    Single precision is several times faster. The normals are exactly symmetric, so the walk stays reversible.
    """
    bits = jax.random.bits(key, (size // 2 + 1, steps), np.uint64)
    low, high = bits.astype(np.uint32), (bits >> 32).astype(np.uint32)

    def normal(words: Array) -> Array:
        return 2**0.5 * lax.erf_inv(((words >> 8).astype(np.float32) - (2**23 - 0.5)) * 2.0**-23)

    uniform = jnp.minimum((low[0].astype(np.float32) + 0.5) * 2.0**-32, 1 - 2.0**-24)
    return jnp.concatenate([normal(low[1:]), normal(high[: size + 1 - len(low)])]), uniform


@batched(cpu_rows=128, polish=Polish.FULL)
def _stride(shared: tuple[Density, Array, int, PRNGKeyArray], start: Points, chain: Array) -> Walk:
    density, factor, thin, key = shared
    normals, uniforms = _noise(jax.random.fold_in(key, chain), _STRIDE * thin, len(factor))
    loosen = scalars.unpack if scalars.is_tiny(start.z) else lambda vector: vector
    inside = scalars.hoisted(density)

    # XLA repeats cheap arithmetic, even a whole criterion, for each use of it. It stops at a division.
    one = uniforms[0] / uniforms[0]

    def step(state: ChainState, noise: tuple[Any, Array]) -> tuple[ChainState, ChainState]:
        shift, uniform = noise
        position = jax.tree.map(jnp.add, state.position, shift)
        proposed = ChainState(position, inside().at(scalars.pack(position)).log_kernel / one)
        state, _ = accept(uniform, proposed.log_densities - state.log_densities, state, proposed)
        return state, state

    first = ChainState(loosen(start.z), start.log_kernel)
    _, states = lax.scan(step, first, (jax.vmap(loosen, 1)(factor @ normals), uniforms))
    # The prior is cheaper to compute again, for all steps at once, than to carry through them.
    z = jax.vmap(scalars.pack)(states.position)
    log_prior = jax.vmap(density.log_prior_unconstrained)(z)
    points = Points(z, log_prior, states.log_densities - log_prior)
    return Walk(points.take(np.s_[thin - 1 :: thin]), jnp.mean(points.z[1:, 0] != points.z[:-1, 0], dtype=float))


def run_walk(
    density: Density, start: Points, factor: Any, key: PRNGKeyArray, *, draws: int, burn_in: int = 0, thin: int = 1
) -> Walk:
    """Chains from each start, whose steps are `factor` times a standard normal vector."""
    chains, (for_burn_in, for_draws) = np.arange(len(start.z)), jax.random.split(key)

    def stride(key: PRNGKeyArray, points: Points, index: Any) -> tuple[Points, Walk]:
        walk = _stride((density, factor, thin, jax.random.fold_in(key, index)), points, chains)
        return walk.points.take(np.s_[:, -1]), walk

    if burn_in:
        start, _ = collect(
            lambda *now: (stride(for_burn_in, *now)[0], None), start, -(-burn_in // _STRIDE), "Burning in"
        )
    _, walks = collect(lambda *now: stride(for_draws, *now), start, -(-draws // _STRIDE), "Sampling")
    return Walk(join_blocks(walks.points).take(np.s_[:, -draws:]), walks.acceptance.mean())
