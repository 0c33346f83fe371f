"""Climbing towards modes on the real line, by BFGS from many starts at once.

Only the gradient is compiled. The steps are portable, which those of optax and SciPy are not.
"""

from typing import Any, NamedTuple

import numpy as np

from qbjax.posterior.optimize.objective import Objective, loss_and_slope
from qbjax.runtime.arguments import Held
from qbjax.runtime.portable import at_rows, portable, where_rows
from qbjax.runtime.tracing import namespace, repeat

_MOST_EVALUATIONS = 600
_LONGEST_STEP = 2.0  # in the prior's spreads; longer ones overshoot to where the bijections are flat
_SHORTEST_STEP = 1e-8  # as a share of a full one
_GROWTH = 16  # of the step after a gain, so that a search against a wall does not shorten each step from a full one
_SUFFICIENT_GAIN = 1e-4  # Armijo's share of the gain that the slope promises
_ROUNDING = 1e-14  # a gain below this share of the loss cannot be seen


class Climb(NamedTuple):
    """With a row for each search."""

    z: Any
    inverse_hessian: Any
    """The estimate so far, in z over the priors' spreads."""

    @classmethod
    def at(cls, z: Any) -> "Climb":
        """Scaled first steps would be short and follow the gradient, which leads all starts to the same few modes."""
        return cls(z, np.tile(np.eye(z.shape[1]), (len(z), 1, 1)))


class _Iterate(NamedTuple):
    point: Any
    value: Any
    gradient: Any
    direction: Any
    step: Any
    inverse_hessian: Any


def _updated(inverse_hessian: Any, move: Any, change: Any) -> Any:
    """Where the loss curves downwards, the update would give a direction that leads uphill. It starts afresh there."""
    curvature, image = (move * change).sum(1, keepdims=True), (inverse_hessian @ change[..., None])[..., 0]
    other = ((1 + (change * image).sum(1, keepdims=True) / curvature) * move / 2 - image) / curvature
    half = move[:, None] * other[..., None]
    updated, fresh = inverse_hessian + half + half.mT, np.eye(move.shape[1])[None]
    return where_rows((curvature[:, 0] > 0) & namespace(move).isfinite(updated).all((1, 2)), updated, fresh)


@portable
def climb(objective: Objective, jacobian_weight: Any, start: Climb) -> Climb:
    """Where each search ends: once it is flat, or no step gains. The log Jacobian is added with this weight.

    Each turn evaluates the loss once, at a new direction or at a part of the last step. So no search waits for
    another's line search.
    """
    xp, count, shared = namespace(objective, start), len(start.z), Held((objective, jacobian_weight))
    flat = 1e-7 + 0.01 * jacobian_weight  # a pass with the Jacobian is only a step on the way

    def advance(state: tuple[Any, Any, _Iterate]) -> tuple[Any, Any, _Iterate]:
        turn, going, now = state
        move = now.step[:, None] * now.direction
        point = now.point + move
        both = at_rows(going, lambda rows: loss_and_slope(shared, rows), point)
        value, gradient = both[:, 0], both[:, 1:]
        enough = value < now.value + _SUFFICIENT_GAIN * (now.gradient * move).sum(1)
        gained = going & enough & xp.isfinite(gradient).all(1)
        shape = xp.where(turn == 0, now.inverse_hessian, _updated(now.inverse_hessian, move, gradient - now.gradient))
        direction = -(shape @ gradient[..., None])[..., 0]
        direction *= xp.minimum(1.0, _LONGEST_STEP / abs(direction).max(1, keepdims=True))
        moved = _Iterate(point, value, gradient, direction, xp.minimum(1.0, _GROWTH * now.step), shape)
        now = where_rows(gained, moved, now._replace(step=now.step / xp.where(value < np.inf, 2, 4)))
        promise = -now.step * (now.gradient * now.direction).sum(1)
        going &= (abs(now.gradient).max(1) >= flat) & (now.step >= _SHORTEST_STEP) & xp.isfinite(now.value)
        return turn + 1, going & (promise > _ROUNDING * abs(now.value)), now

    zeros, scaled = np.zeros(start.z.shape), start.z / objective.z_spread
    first = _Iterate(scaled, np.full(count, np.inf), zeros, zeros, np.ones(count), start.inverse_hessian)
    state = np.int64(0), np.ones(count, bool), first
    last = repeat(lambda state: state[1].any() & (state[0] < _MOST_EVALUATIONS), advance, state)[2]
    # A search can stall where its estimate turns it into a wall that the gradient leads away from.
    stalled = ~(abs(last.gradient).max(1) < flat)
    return Climb(
        last.point * objective.z_spread, where_rows(stalled, Climb.at(zeros).inverse_hessian, last.inverse_hessian)
    )
