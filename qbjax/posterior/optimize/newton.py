"""Newton steps on the exact Hessian, which finish a local search and judge where it ended."""

from typing import Any, NamedTuple

import jax
import numpy as np

from qbjax.posterior.optimize.objective import Objective, Taylor, taylor
from qbjax.results.status import Code
from qbjax.runtime.portable import at_rows, eigh, portable, where_rows
from qbjax.runtime.tracing import namespace, repeat

_SAME_START = 1e-6  # in the priors' spreads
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
    """For each row, the Newton step in the parameters that are not held by a bound."""
    xp, (x, _, gradient, hessian), (lower, upper, spread) = namespace(local), local, box
    room, curvature = xp.minimum(x - lower, upper - x), -xp.diagonal(hessian, 0, 1, 2)
    outward = xp.where(x - lower < upper - x, -gradient, gradient)
    # The bound is within a hundredth of a standard deviation, or the density rises to it without limit.
    close = (room * xp.sqrt(abs(curvature)) < 1e-2) & (abs(outward) * room < 1e-2)
    pushed = outward > -1e-2 * xp.sqrt(abs(curvature)) - 1e-6 / spread
    unbounded = (outward > 0) & (curvature < 0) & (room < 1e-6 * spread)
    at_edge = ((room < 1e-3 * spread) & close & pushed) | unbounded

    scale = xp.where(at_edge, 0.0, (abs(curvature) + NO_CURVATURE / spread**2) ** -0.5)
    held = at_edge[:, None] | at_edge[..., None]
    eigenvalues, vectors = eigh(xp.where(held, np.eye(x.shape[1]), -hessian * scale[:, None] * scale[..., None]))
    slope = (xp.where(at_edge, 0.0, gradient * scale)[:, None] @ vectors)[:, 0]
    move = slope / xp.maximum(abs(eigenvalues), SINGULAR)
    step = scale * (vectors @ move[..., None])[..., 0]
    return _Newton(step, (slope * move).sum(1), at_edge, eigenvalues, vectors, scale)


class _NewtonState(NamedTuple):
    steps: Any
    local: Taylor
    newton: _Newton
    length: Any
    """Of the next step, as a share of a full one."""
    blocked: Any
    trial: Any
    going: Any


def _advance(box: Box, now: _NewtonState, trial: Taylor) -> _NewtonState:
    xp = namespace(now)
    better = (now.steps == 0) | (trial.value >= now.local.value - 1e-13 * abs(now.local.value))
    blocked = (now.steps > 0) & (trial.value == -np.inf) & (now.length**2 * now.newton.decrement < 1e-4)
    local = where_rows(better, trial, now.local)
    newton, x = _newton(box, local), local.x
    length = xp.where(better, xp.minimum(1.0, 3 * now.length), now.length / 10)
    ahead = xp.clip(x + length[:, None] * newton.step, x + 0.999 * (box.lower - x), x + 0.999 * (box.upper - x))
    going = (now.steps + 1 < _NEWTON_STEPS) & (newton.decrement > 1e-14) & ~blocked
    new = _NewtonState(now.steps + 1, local, newton, length, blocked, where_rows(going, ahead, x), going)
    return where_rows(now.going, new, now)


@portable
def polish(objective: Objective, box: Box, x: Any) -> LocalOptimum:
    """Newton's method from each row of `x`, in the user's own parameters. Rows that coincide share one search."""
    count, size = x.shape
    leader, own = _first_alike(x / box.spread), np.arange(count)
    zero, vector, matrix = np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size))
    idle, going = _Newton(vector, zero, vector > 0, vector, matrix, vector), leader == own
    first = _NewtonState(np.zeros(count, int), Taylor(x, zero, vector, matrix), idle, zero + 1, zero > 0, x, going)

    def one_step(state: tuple[_NewtonState, Any]) -> tuple[_NewtonState, Any]:
        now, leader = state
        now = _advance(box, now, at_rows(now.going, lambda rows: taylor(objective, rows), now.trial))
        # Under a wide prior, rows that seemed to coincide can be many of the posterior's standard deviations apart.
        gaps = (x - x[leader])[:, None]
        apart = (leader != own) & ~(abs(gaps @ now.local.hessian[leader] @ gaps.mT)[:, 0, 0] < _CONVERGED)
        return now._replace(going=now.going | apart), namespace(now).where(apart, own, leader)

    last, leader = repeat(lambda state: state[0].going.any(), one_step, (first, leader))
    return _judge(box.spread, jax.tree.map(lambda values: values[leader], last))


def _first_alike(rows: Any) -> Any:
    """For each row, the first that lies with it. That one is its own."""
    xp, own = namespace(rows), np.arange(len(rows))
    near = (abs(rows[:, None] - rows).max(2) < _SAME_START) | (own[:, None] == own)
    leader = near.argmax(1)
    return xp.where(leader[leader] == leader, leader, own)


def _judge(spread: Any, last: _NewtonState) -> LocalOptimum:
    xp, local, newton, blocked = namespace(last), last.local, last.newton, last.blocked
    least, flattest = newton.eigenvalues[:, 0], newton.eigenvectors[..., 0]
    reach = ((flattest * newton.scale / spread) ** 2).sum(1)
    code = xp.select(
        [
            local.value == -np.inf,
            ~((newton.decrement < _CONVERGED) & (least > -1e-4)),
            newton.at_edge.any(1),
            (least < SINGULAR) | (least < NO_CURVATURE * reach),
        ],
        [int(c) for c in (Code.UNDEFINED, Code.NOT_CONVERGED, Code.AT_EDGE, Code.NOT_IDENTIFIED)],
        int(Code.OK),
    )
    log_volume = (xp.log(newton.scale) + xp.log(2 * np.pi / newton.eigenvalues) / 2).sum(1)
    log_mass = xp.where(code == int(Code.OK), local.value + log_volume, np.nan)
    finite = xp.isfinite(local.gradient).all(1) & xp.isfinite(local.hessian).all((1, 2))
    return LocalOptimum(local.x, local.value, local.hessian, code, newton.at_edge, blocked, finite, flattest, log_mass)
