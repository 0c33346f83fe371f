"""blackjax's HMC and NUTS over many chains, with the metric from the warm-up and a step size they tune together."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from qbjax.posterior.density import Density, Points, Vector
from qbjax.posterior.evaluation import BLOCK
from qbjax.posterior.samplers.metropolis import join_blocks
from qbjax.runtime.compilation import batched
from qbjax.runtime.tracing import collect, namespace

_ACCEPTANCE = 0.8
_MOST_DOUBLINGS = 7
_TUNING_BLOCKS = 2


class _Settings(NamedTuple):
    method: str
    factor: Any
    """Of the posterior's covariance. Chains move in coordinates that it makes round."""
    step_size: Any
    adapt: Any
    thin: Any


class Flow(NamedTuple):
    points: Points
    acceptance: Any
    divergences: Any
    step_size: Any


@batched(cpu_rows=32)
def _advance(shared: tuple[Density, _Settings, PRNGKeyArray], start: Vector, chain: Array) -> Flow:
    import blackjax
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    density, settings, key = shared
    for_lengths, for_chains = jax.random.split(key)
    begin, update, finish = dual_averaging_adaptation(_ACCEPTANCE)
    metric = jnp.ones(len(start))

    def log_density(position: Vector) -> Array:
        return density.at(start + settings.factor @ position).log_kernel

    def step(_: int, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, state, tuning, accepted, divergences = carry
        key = jax.random.fold_in(jax.random.fold_in(for_chains, chain), count)
        size = jnp.where(settings.adapt, jnp.exp(tuning.log_step_size), settings.step_size)
        if settings.method == "nuts":
            state, info = blackjax.nuts.build_kernel()(key, state, log_density, size, metric, _MOST_DOUBLINGS)
        else:
            # Up to half a period of a unit normal. Chains share the length, so none waits for another.
            longest = jnp.clip(jnp.ceil(jnp.pi / settings.step_size), 2, 2**_MOST_DOUBLINGS)
            length = jnp.ceil(longest * jax.random.uniform(jax.random.fold_in(for_lengths, count), minval=0.2))
            state, info = blackjax.hmc.build_kernel()(key, state, log_density, size, metric, length.astype(int))
        rate = jnp.nan_to_num(info.acceptance_rate)
        return count + 1, state, update(tuning, rate), accepted + rate, divergences + info.is_divergent

    def keep(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Any]:
        carry = lax.fori_loop(0, settings.thin, step, carry)
        return carry, (start + settings.factor @ carry[1].position, carry[1].logdensity)

    state = blackjax.hmc.init(jnp.zeros_like(start), log_density)
    carry = (jnp.asarray(0), state, begin(settings.step_size), jnp.zeros(()), jnp.asarray(0))
    (count, _, tuning, accepted, divergences), (z, log_kernel) = lax.scan(keep, carry, length=BLOCK)
    log_prior = jax.vmap(density.log_prior_unconstrained)(z)
    return Flow(Points(z, log_prior, log_kernel - log_prior), accepted / count, divergences, finish(tuning))


def run_hamiltonian(
    density: Density, start: Points, factor: Any, key: PRNGKeyArray, *, method: str, blocks: int, thin: int
) -> Flow:
    """`blocks * BLOCK` draws from each start, after tuning."""
    xp, chains = namespace(start), np.arange(len(start.z))

    def one_block(state: tuple[Any, Any], index: Any) -> tuple[tuple[Any, Any], Flow]:
        z, step_size = state
        adapt = index < _TUNING_BLOCKS
        settings = _Settings(method, factor, step_size, adapt, 1 + (thin - 1) * ~adapt)
        flow: Flow = _advance((density, settings, jax.random.fold_in(key, index)), z, chains)
        return (flow.points.z[:, -1], xp.where(adapt, xp.median(flow.step_size), step_size)), flow

    first = np.float64(len(density.names) ** -0.25)
    (_, step_size), flows = collect(one_block, (start.z, first), _TUNING_BLOCKS + blocks, "Sampling")
    kept = jax.tree.map(lambda values: values[_TUNING_BLOCKS:], flows)
    return Flow(join_blocks(kept.points), kept.acceptance.mean(0), kept.divergences.sum(0), step_size)
