"""Climbing towards a mode on the real line, with the L-BFGS directions of optax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from qbjax.posterior.density import Vector
from qbjax.posterior.optimize.objective import STARTS_AT_ONCE, Objective
from qbjax.runtime.compilation import Polish, batched

_MEMORY = 40
_MOST_EVALUATIONS = 600
_LONGEST_STEP = 2.0  # in the prior's spreads; longer ones overshoot to where the bijections are flat
_SHORTEST_STEP = 1e-8  # as a share of a full one
_SUFFICIENT_GAIN = 1e-4  # Armijo's share of the gain that the slope promises


class _Iterate(NamedTuple):
    evaluations: Array
    point: Vector
    value: Array
    gradient: Vector
    direction: Vector
    step: Array
    memory: Any


def run_lbfgs(loss: Callable[[Vector], Array], start: Vector, flat: Array) -> Vector:
    """Where the search ends: once no slope is above `flat`, or no step gains.

    Each turn of the loop evaluates the loss once, at a new direction or at half the last step. With optax's own line
    searches, which are inner loops, every start in a batch would wait for the one that backtracks longest.
    """
    import optax  # slow to import, and a kept trace does not need it

    # Scaled first steps are short and follow the gradient, which leads all starts to the same few modes.
    lbfgs = optax.scale_by_lbfgs(_MEMORY, scale_init_precond=False)

    def unfinished(now: _Iterate) -> Array:
        going = (jnp.max(jnp.abs(now.gradient)) >= flat) & (now.step >= _SHORTEST_STEP) & jnp.isfinite(now.value)
        return (now.evaluations == 0) | (going & (now.evaluations < _MOST_EVALUATIONS))

    def advance(now: _Iterate) -> _Iterate:
        move = now.step * now.direction
        value, gradient = jax.value_and_grad(loss)(point := now.point + move)
        gained = (value < now.value + _SUFFICIENT_GAIN * now.gradient @ move) & jnp.all(jnp.isfinite(gradient))
        # Where the loss curves downwards, the update would give a direction that leads uphill.
        convex = (gradient - now.gradient) @ move > 0
        memory = jax.tree.map(lambda kept, empty: jnp.where(convex, kept, empty), now.memory, lbfgs.init(start))
        direction, memory = lbfgs.update(gradient, memory, point)
        direction *= -jnp.minimum(1.0, _LONGEST_STEP / jnp.max(jnp.abs(direction)))
        moved = _Iterate(now.evaluations + 1, point, value, gradient, direction, jnp.ones(()), memory)
        stayed = now._replace(evaluations=now.evaluations + 1, step=now.step / 2)
        state: _Iterate = jax.tree.map(lambda a, b: jnp.where(gained, a, b), moved, stayed)
        return state

    zeros = jnp.zeros_like(start)
    first = _Iterate(jnp.asarray(0), start, jnp.asarray(jnp.inf), zeros, zeros, jnp.ones(()), lbfgs.init(start))
    return lax.while_loop(unfinished, advance, first).point


@batched(cpu_rows=STARTS_AT_ONCE, polish=Polish.SEARCH)
def climb(shared: tuple[Objective, Any], z: Vector) -> Vector:
    """From each row of `z`. `shared` holds the objective and a weight for the log Jacobian, which is added to it."""
    objective, jacobian_weight = shared
    density = objective.density

    def loss(scaled: Vector) -> Array:
        z = scaled * objective.z_spread
        return -objective.at(density.constrain(z)) - jacobian_weight * density.log_jacobians(z).sum()

    flat = 1e-7 + 0.01 * jacobian_weight  # a pass with the Jacobian is only a step on the way
    return run_lbfgs(loss, z / objective.z_spread, flat) * objective.z_spread
