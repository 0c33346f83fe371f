"""A linear state space in ABCD form, and the initial distribution of its Kalman filter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.linalg.stein import is_explosive, solve_stein

_STATIONARY_BELOW = 1 - 1e-6


class System(NamedTuple):
    """`[s(t), y(t) - constant] = lag @ s(t-1) + noise @ e(t)`, for states s, series y and standard normal e.

    So `lag` stacks the A and C of the ABCD form, and `noise` its B and D. Measurement errors are among the e.
    """

    lag: Any
    noise: Any
    constant: Any

    @property
    def states(self) -> int:
        return int(self.lag.shape[-1])

    def matrices(self) -> tuple[Any, Any, Any, Any]:
        """A, B, C and D."""
        n = self.states
        return self.lag[:n], self.noise[:n], self.lag[n:], self.noise[n:]


class Belief(NamedTuple):
    """A normal distribution: of the states, or of the states and the series together."""

    mean: Any
    variance: Any


def predict(system: System, states: Belief) -> Belief:
    """The next period's states and series, the latter less their constant."""
    return Belief(system.lag @ states.mean, system.lag @ states.variance @ system.lag.T + system.noise @ system.noise.T)


def stationary_variance(transition: Float[Array, "n n"], impact: Float[Array, "n shock"]) -> tuple[Array, Array]:
    """The states' variance, and whether there is one. If not, the matrix is finite and meaningless."""
    stationary = ~is_explosive(lax.stop_gradient(transition) / _STATIONARY_BELOW)
    transition = jnp.where(stationary, transition, 0.0)
    return solve_stein(transition, transition.T, impact @ impact.T), stationary


class Dynamics(NamedTuple):
    """A system at some parameters. It is finite even if `code` is a failure, so that derivatives are."""

    system: System
    code: Any
    wide: Any
    own_noise: Any
    """Under a wide start, the first period's states and series are `wide` times wide numbers, plus `own_noise @ e`."""
    margin: Any = 1.0
    """How far the model is from indeterminacy."""
    needed: Any = None
    """For each state, whether the series depend on it. None means all."""

    def start(self, wide_variance: Any = None) -> tuple[Belief, Any]:
        """The first period's states and series, and whether they have that distribution. The default is stationary."""
        system = self.system
        if wide_variance is not None:
            variance = wide_variance * self.wide @ self.wide.T + self.own_noise @ self.own_noise.T
            return Belief(jnp.zeros(len(variance)), variance), np.True_
        transition, impact = system.matrices()[:2]
        variance, stationary = stationary_variance(transition, impact)
        if self.needed is not None:  # a state with a unit root that no series sees starts at zero
            part, stationary_part = stationary_variance(*(self.needed[:, None] * m for m in (transition, impact)))
            variance, stationary = jnp.where(stationary, variance, part), stationary_part
        return predict(system, Belief(np.zeros(system.states), variance)), stationary

    def with_errors(self, root: Float[Array, "series error"]) -> "Dynamics":
        """With `root` times new shocks added to the series."""
        columns = jnp.pad(root, ((self.system.states, 0), (0, 0)))
        noise, own_noise = (jnp.concatenate([part, columns], 1) for part in (self.system.noise, self.own_noise))
        return self._replace(system=self.system._replace(noise=noise), own_noise=own_noise)


def draw(system: System, first: Belief, key: PRNGKeyArray, periods: int) -> Float[Array, "period series"]:
    for_start, for_shocks = jax.random.split(key)
    now = first.mean + symmetric_root(first.variance) @ jax.random.normal(for_start, first.mean.shape)
    pushes = jax.random.normal(for_shocks, (periods, system.noise.shape[1])) @ system.noise.T
    path = lax.scan(lambda now, push: (system.lag @ now[: system.states] + push, now), now, pushes)[1]
    return path[:, system.states :] + system.constant


def symmetric_root(variance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """It exists for a singular variance too, and does not depend on the eigenvectors' signs."""
    sizes, vectors = jnp.linalg.eigh(lax.stop_gradient(variance))
    return vectors * jnp.sqrt(sizes.clip(0)) @ vectors.T
