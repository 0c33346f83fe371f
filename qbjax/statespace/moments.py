"""Second moments and simulated paths of `y(t) = policy @ states(t-1) + impact @ e(t)`, for standard normal e.

The states are a run of y, from `first_state`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.statespace.responses import propagate
from qbjax.statespace.system import stationary_variance, symmetric_root


def state_variance(
    policy: Float[Array, "n state"], impact: Float[Array, "n shock"], first_state: int
) -> tuple[Float[Array, "state state"], Array]:
    """The stationary variance of the states, and whether there is one. If not, the matrix is finite and meaningless."""
    states = slice(first_state, first_state + policy.shape[1])
    return stationary_variance(policy[states], impact[states])


def autocovariances(
    policy: Float[Array, "n state"], impact: Float[Array, "n shock"], first_state: int, max_lag: int
) -> tuple[Float[Array, "lag n n"], Array]:
    """`E y(t) y(t-lag)'` at lags 0 to `max_lag`, and whether the system is stationary."""
    variance, stationary = state_variance(policy, impact, first_state)
    return propagate(policy, policy @ variance @ policy.T + impact @ impact.T, first_state, max_lag), stationary


def simulate(
    policy: Float[Array, "n state"], impact: Float[Array, "n shock"], first_state: int, key: PRNGKeyArray, periods: int
) -> Float[Array, "period n"]:
    """A path that starts from the stationary distribution, or from zero if there is none."""
    for_start, for_shocks = jax.random.split(key)
    variance, stationary = state_variance(policy, impact, first_state)
    start = symmetric_root(variance) @ jax.random.normal(for_start, (len(variance),))

    def step(states: Array, push: Array) -> tuple[Array, Array]:
        now = policy @ states + push
        return now[first_state : first_state + len(states)], now

    pushes = jax.random.normal(for_shocks, (periods, impact.shape[1])) @ impact.T
    return lax.scan(step, jnp.where(stationary, start, 0.0), pushes)[1]


def or_white_noise(matrices: Float[Array, "lag n n"], exist: Array) -> Float[Array, "lag n n"]:
    """These autocovariances if they exist. The stand-in keeps derivatives finite."""
    return jnp.where(exist, matrices, np.eye(len(matrices), 1)[..., None] * np.eye(matrices.shape[1]))
