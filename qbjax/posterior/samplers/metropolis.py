"""Metropolis steps that mix a random walk with independent proposals. Sampling and tempering share them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from qbjax.posterior.density import Density, Points
from qbjax.posterior.samplers.mixture import Mixture, fit, standard
from qbjax.runtime.compilation import batched, compiled, optimised
from qbjax.runtime.tracing import collect, namespace

T = TypeVar("T")

BLOCK = 50
"""Draws that a chain keeps in one call of the compiled program."""

CHAINS = 64
"""Chains in warm-up and tempering."""

_FITTED = 3200  # draws that a proposal is fitted to


class Moves(NamedTuple):
    """How chains move. It is all data, so tuning never recompiles."""

    mixture: Mixture
    independent: Any
    """The probability that a step proposes from the mixture, rather than walks."""
    scale: Any
    """Of the walk, relative to the mixture's components."""
    thin: Any

    @property
    def step_factor(self) -> Any:
        """The Cholesky factor of the covariance of the walk's steps."""
        xp, (log_weights, _, factors, _) = namespace(self), self.mixture
        return self.scale * xp.linalg.cholesky(xp.einsum("k,kij,klj->il", xp.exp(log_weights), factors, factors))


class ChainDraws(NamedTuple):
    """Draws `[chain, draw]`, and counts `[chain, kind]` of walking and of independent steps."""

    points: Points
    tried: Any
    accepted: Any

    @property
    def last(self) -> Points:
        return self.points.take(np.s_[:, -1])


def first_moves(size: int) -> Moves:
    return Moves(standard(size), np.float64(0.5), np.float64(2.2 / np.sqrt(size)), np.int64(1))


class ChainState(NamedTuple):
    """A position with its log densities, so that none is ever computed twice."""

    position: Any
    log_densities: Any


def accept(uniform: Array, log_ratio: ArrayLike, current: T, proposed: T) -> tuple[T, Array]:
    """The Metropolis-Hastings decision: the next state, and whether it is the proposed one. A NaN ratio rejects.

    Of blackjax's rules this is the one that takes its uniform variate, so a sampler can draw many at once. With a new
    variate for each step it is the usual rule.
    """
    from blackjax.mcmc.proposal import nonreversible_slice_sampling

    state, (moved, _, _) = nonreversible_slice_sampling(uniform, log_ratio, current, proposed)
    return state, moved


def positive_uniform(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
    """For `accept`, which at zero would take a point of zero density."""
    return jax.random.uniform(key, shape, minval=2.0**-53)


def metropolis_step(
    log_densities: Callable[[Array], Any], moves: Moves, temperature: Any, state: ChainState, keys: PRNGKeyArray
) -> tuple[ChainState, Array, Array]:
    """The new state, which of the two kinds of step was tried, and whether it moved. It takes two keys.

    `log_densities` gives those of the prior, the likelihood and the mixture, and may add more.
    """
    for_noise, for_verdict = keys
    noise = moves.mixture.noise(for_noise)
    independent = noise.uniform < moves.independent

    def log_weight(prior: Array, likelihood: Array, proposal: Array, *_: Any) -> Any:
        return prior + temperature * likelihood - jnp.where(independent, proposal, 0.0)

    position = jnp.where(independent, noise.draw, state.position + moves.scale * noise.step)
    proposed = ChainState(position, log_densities(position))
    log_ratio = log_weight(*proposed.log_densities) - log_weight(*state.log_densities)
    state, moved = accept(positive_uniform(for_verdict), log_ratio, state, proposed)
    return state, jnp.arange(2) == independent, moved


@batched(cpu_rows=32)
def _advance(shared: tuple[Density, Moves, Array, PRNGKeyArray], start: Points, chain: Array) -> ChainDraws:
    density, moves, temperature, key = shared
    key = jax.random.fold_in(key, chain)

    def log_densities(z: Array) -> Any:
        return (*density.at(z)[1:], moves.mixture.log_prob(z))

    def step(_: int, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, key, tried, accepted = carry
        keys = jax.random.split(key, 3)
        state, kind, moved = metropolis_step(log_densities, moves, temperature, state, keys[1:])
        return state, keys[0], tried + kind, accepted + (kind & moved)

    def keep(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Points]:
        carry = lax.fori_loop(0, moves.thin, step, carry)
        return carry, Points(carry[0].position, *carry[0].log_densities[:2])

    first = ChainState(start.z, (start.log_prior, start.log_likelihood, moves.mixture.log_prob(start.z)))
    (_, _, tried, accepted), points = lax.scan(keep, (first, key, jnp.zeros(2), jnp.zeros(2)), length=BLOCK)
    return ChainDraws(points, tried, accepted)


def run_chains(
    density: Density, start: Points, moves: Moves, temperature: Any, key: PRNGKeyArray, blocks: int, label: str = ""
) -> ChainDraws:
    """`blocks * BLOCK` draws from each start, of the prior times the likelihood to the power `temperature`."""
    chains = np.arange(len(start.z))

    def one_block(points: Points, block: Any) -> tuple[Points, ChainDraws]:
        run: ChainDraws = _advance((density, moves, temperature, jax.random.fold_in(key, block)), points, chains)
        return run.last, run

    _, runs = collect(one_block, start, blocks, label)
    return ChainDraws(join_blocks(runs.points), runs.tried.sum(0), runs.accepted.sum(0))


def join_blocks(blocks: Any) -> Any:
    """From `[block, chain, draw]` to `[chain, draw]`."""
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(x.shape[1], -1, *x.shape[3:]), blocks)


def fit_mixture(z: Any, log_weights: Any, key: PRNGKeyArray) -> Mixture:
    """A mixture fitted to evenly spaced rows. Their number is fixed, so that one program serves every sample."""
    count = len(z)
    size = _FITTED if count <= 4 * _FITTED else 4 * _FITTED
    rows = np.arange(size) * count // size
    return _fit(z[rows], log_weights[rows], key)


_fit = optimised(fit)


@compiled
def retune(moves: Moves, run: ChainDraws, longest_memory: ArrayLike, most_thin: ArrayLike) -> Moves:
    """Adjust the walk and the mix of moves, and thin until kept draws forget within `longest_memory` of them."""
    walk, independent = (run.accepted.sum(0) + 1) / (run.tried.sum(0) + 4)
    # For a normal target the acceptance rate is 2Φ(-c scale), which this inverts.
    target = 0.234 + 0.2 / run.points.z.shape[-1]
    change = jax.scipy.special.ndtri(target / 2) / jax.scipy.special.ndtri(walk / 2)
    scale = moves.scale * jnp.clip(change, 0.2, 3.0)
    share = jnp.where(moves.independent == 0, 0.0, jnp.clip(8 * independent, 0.2, 0.75))
    thin = jnp.clip(jnp.ceil(moves.thin * memory(run.points) / longest_memory), 1, most_thin).astype(int)
    return Moves(moves.mixture, share, scale, thin)


def memory(points: Points) -> Array:
    """The longest autocorrelation time, in kept draws, from the spread of chain means. It cannot exceed a chain."""
    series = jnp.concatenate([points.z, points.log_likelihood[..., None]], -1)
    between, total = series.mean(1).var(0, ddof=1), series.var((0, 1))
    varies = total > 1e-24 * series.mean((0, 1)) ** 2
    return jnp.max(jnp.where(varies, series.shape[1] * between / total, 1.0))
