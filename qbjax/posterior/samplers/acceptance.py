"""One Metropolis-Hastings step, whose random numbers have been drawn already."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

T = TypeVar("T")


class ChainState(NamedTuple):
    """A position with its log densities, so that none is ever computed twice."""

    position: Any
    log_densities: Any


class Proposal(NamedTuple):
    """The random inputs of a step."""

    move: Any
    """The point that is proposed if the step is `independent`, and otherwise the shift from the current one."""
    independent: Any
    uniform: Any


def accept(uniform: Array, log_ratio: ArrayLike, current: T, proposed: T) -> tuple[T, Array]:
    """The Metropolis-Hastings decision: the next state, and whether it is the proposed one. A NaN ratio rejects.

    Of blackjax's rules this is the one that takes its uniform variate, so a sampler can draw many at once. With a new
    variate for each step it is the usual rule. A variate of zero would accept a point of zero density.
    """
    from blackjax.mcmc.proposal import nonreversible_slice_sampling

    state, (moved, _, _) = nonreversible_slice_sampling(uniform, log_ratio, current, proposed)
    return state, moved


def metropolis_step(
    log_densities: Callable[[Array], Any], temperature: Any, state: ChainState, proposal: Proposal, forced: Any = False
) -> tuple[ChainState, Array]:
    """The new state, and whether it moved, which it always does if `forced`.

    `log_densities` gives those of the prior, the likelihood and the independent proposals, and may add more.
    """

    def log_weight(prior: Array, likelihood: Array, proposing: Array, *_: Any) -> Any:
        return prior + temperature * likelihood - jnp.where(proposal.independent, proposing, 0.0)

    position = proposal.move + jnp.where(proposal.independent, 0.0, state.position)
    proposed = ChainState(position, log_densities(position))
    log_ratio = log_weight(*proposed.log_densities) - log_weight(*state.log_densities)
    return accept(proposal.uniform, jnp.where(forced, 0.0, log_ratio), state, proposed)
