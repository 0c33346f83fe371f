"""Newton steps on the exact Hessian, which finish a local search and judge where it ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qbjax.posterior.density import Vector
from qbjax.posterior.optimize.objective import Objective, Taylor, taylor
from qbjax.results.status import Code
from qbjax.runtime.compilation import compiled
from qbjax.runtime.tracing import repeat

_NEWTON_STEPS = 12
_CONVERGED = 1e-6  # twice the gain in log density that a Newton step promises
SINGULAR = 1e-7  # an eigenvalue of the Hessian, scaled to a unit diagonal
NO_CURVATURE = 1e-3  # an eigenvalue of the Hessian, scaled by the prior's spreads


class Box(NamedTuple):
    """The priors' bounds and spreads."""

    lower: Any
    upper: Any
    spread: Any


class LocalOptimum(NamedTuple):
    """Where a search stopped, and why."""

    x: Any
    value: Any
    hessian: Any
    code: Any
    at_edge: Any
    """For each slot, whether it rests on a bound of its prior."""
    blocked: Any
    """Whether the way uphill leads at once to where the likelihood is zero."""
    differentiable: Any
    """Whether the gradient and the Hessian are finite there."""
    flattest: Any
    """The direction of least curvature, in scaled parameters."""
    log_mass: Any
    """The Laplace approximation of the integral around `x`. It is NaN unless `code` is OK."""


class _Newton(NamedTuple):
    step: Any
    decrement: Any
    at_edge: Any
    eigenvalues: Any
    eigenvectors: Any
    scale: Any


def _newton(box: Box, local: Taylor) -> _Newton:
    """The Newton step in the parameters that are not held by a bound."""
    x, _, gradient, hessian = local
    lower, upper, spread = box
    room, curvature = jnp.minimum(x - lower, upper - x), -jnp.diagonal(hessian)
    outward = jnp.where(x - lower < upper - x, -gradient, gradient)
    # The bound is within a hundredth of a standard deviation, or the density rises to it without limit.
    close = (room * jnp.sqrt(jnp.abs(curvature)) < 1e-2) & (jnp.abs(outward) * room < 1e-2)
    pushed = outward > -1e-2 * jnp.sqrt(jnp.abs(curvature)) - 1e-6 / spread
    unbounded = (outward > 0) & (curvature < 0) & (room < 1e-6 * spread)
    at_edge = ((room < 1e-3 * spread) & close & pushed) | unbounded

    scale = jnp.where(at_edge, 0.0, lax.rsqrt(jnp.abs(curvature) + NO_CURVATURE / spread**2))
    scaled = jnp.where(at_edge | at_edge[:, None], jnp.eye(len(x)), -hessian * scale * scale[:, None])
    eigenvalues, eigenvectors = jnp.linalg.eigh(scaled)
    slope = jnp.where(at_edge, 0.0, gradient * scale) @ eigenvectors
    move = slope / jnp.maximum(jnp.abs(eigenvalues), SINGULAR)
    return _Newton(scale * (eigenvectors @ move), slope @ move, at_edge, eigenvalues, eigenvectors, scale)


class _NewtonState(NamedTuple):
    steps: Any
    local: Taylor
    newton: _Newton
    length: Any
    """Of the next step, as a share of a full one."""
    blocked: Any
    trial: Any
    going: Any


@compiled
def _advance(box: Box, states: _NewtonState, trials: Taylor) -> _NewtonState:
    def one(now: _NewtonState, trial: Taylor) -> _NewtonState:
        better = (now.steps == 0) | (trial.value >= now.local.value - 1e-13 * jnp.abs(now.local.value))
        blocked = (now.steps > 0) & (trial.value == -jnp.inf) & (now.length**2 * now.newton.decrement < 1e-4)
        local = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, now.local)
        newton, x = _newton(box, local), local.x
        length = jnp.where(better, jnp.minimum(1.0, 3 * now.length), now.length / 10)
        ahead = jnp.clip(x + length * newton.step, x + 0.999 * (box.lower - x), x + 0.999 * (box.upper - x))
        going = (now.steps + 1 < _NEWTON_STEPS) & (newton.decrement > 1e-14) & ~blocked
        new = _NewtonState(now.steps + 1, local, newton, length, blocked, jnp.where(going, ahead, x), going)
        state: _NewtonState = jax.tree.map(lambda a, b: jnp.where(now.going, a, b), new, now)
        return state

    return jax.vmap(one)(states, trials)


def polish(objective: Objective, box: Box, x: Any) -> LocalOptimum:
    """Newton's method from each row of `x`, in the user's own parameters."""
    count, size = x.shape
    zero, vector, matrix = np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size))
    idle = _Newton(vector, zero, vector > 0, vector, matrix, vector)
    first = _NewtonState(np.zeros(count, int), Taylor(x, zero, vector, matrix), idle, zero + 1, zero > 0, x, zero == 0)
    last = repeat(lambda now: now.going.any(), lambda now: _advance(box, now, taylor(objective, now.trial)), first)
    return _judge_each(box.spread, last)


@compiled
def _judge_each(spread: Vector, last: _NewtonState) -> LocalOptimum:
    return jax.vmap(_judge, (None, 0))(spread, last)


def _judge(spread: Vector, last: _NewtonState) -> LocalOptimum:
    local, newton, blocked = last.local, last.newton, last.blocked
    least, flattest = newton.eigenvalues[0], newton.eigenvectors[:, 0]
    reach = jnp.sum((flattest * newton.scale / spread) ** 2)
    code = jnp.select(
        [
            local.value == -jnp.inf,
            ~((newton.decrement < _CONVERGED) & (least > -1e-4)),
            jnp.any(newton.at_edge),
            (least < SINGULAR) | (least < NO_CURVATURE * reach),
        ],
        [int(c) for c in (Code.UNDEFINED, Code.NOT_CONVERGED, Code.AT_EDGE, Code.NOT_IDENTIFIED)],
        int(Code.OK),
    )
    log_volume = jnp.sum(jnp.log(newton.scale) + jnp.log(2 * jnp.pi / newton.eigenvalues) / 2)
    log_mass = jnp.where(code == int(Code.OK), local.value + log_volume, jnp.nan)
    finite = jnp.isfinite(local.gradient).all() & jnp.isfinite(local.hessian).all()
    return LocalOptimum(local.x, local.value, local.hessian, code, newton.at_edge, blocked, finite, flattest, log_mass)
