"""Minimising within bounds, where a good guess at the Hessian is cheap, as in least squares.

This is Levenberg-Marquardt with an active set, which the least-squares solvers of optimistix lack. A secant term
learns what the guess leaves out (Dennis, Gay and Welsch, 1981), so large residuals do not slow it down.

The minimum may lie against a wall beyond which the function is undefined. If the function tells its margin from
that wall, the first step across turns on a logarithmic barrier, which then fades, and the search slides along.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from qbjax.results.status import Code

Vector = Float[Array, " parameter"]

_MOST_STEPS = 300
_RIDGE = 1e-12
_MOST_DAMPING = 1e12
_LONGEST_STEP = 2.0  # in asinh(x / scale); where the function is flat, a longer one would spoil the others' steps

# These are relative to one plus the value.
_CONVERGED = 1e-9  # twice the gain that a full step promises
_CLOSE_ENOUGH = 1e-6  # the same, where rounding lets no step succeed
_FIRST_BARRIER, _LAST_BARRIER = 1e-2, 2e-5


class QuadraticModel(NamedTuple):
    value: Any
    """Not finite where the function is undefined."""
    gradient: Any
    curvature: Any
    """Positive semidefinite."""
    margin: Any
    """Positive, and zero at the wall. It is constant if the wall is not known."""
    inward: Any
    """The gradient of the margin."""


class BoundedMinimum(NamedTuple):
    x: Any
    value: Any
    code: Any
    """OK also on a bound, or at the lowest point of a wall."""
    at_wall: Any
    """Whether it ended against the region where the function is undefined."""


class SearchState(NamedTuple):
    steps: Array
    x: Vector
    local: QuadraticModel
    secant: Array
    trust_secant: Array
    damping: Array
    barrier: Array
    stiffness: Array
    """The barrier's weight in the curvature. It lags a step, so that the step after a fade stops short of the wall."""
    promise: Array
    blocked: Array
    trial: Vector
    """Where the function is to be expanded next."""
    sound: Array
    """False if no step could be computed, so that the trial is `x` again."""


def _solve(matrix: Array, rhs: Vector, free: Array) -> Vector:
    """NaN unless the free block is positive definite."""
    if len(rhs) == 1:
        return jnp.where(free, jnp.where(matrix[0] > 0, rhs / matrix[0], jnp.nan), 0.0)
    block = jnp.where(free & free[:, None], matrix, jnp.eye(len(rhs)))
    return cho_solve((jnp.linalg.cholesky(block), True), jnp.where(free, rhs, 0.0))


def _with_barrier(local: QuadraticModel, barrier: Any, stiffness: Any) -> QuadraticModel:
    push = local.inward / local.margin
    return local._replace(
        value=local.value - barrier * jnp.log(local.margin),
        gradient=local.gradient - barrier * push,
        curvature=local.curvature + stiffness * jnp.outer(push, push),
    )


def _damping(local: QuadraticModel, weight: Any) -> Array:
    sizes = jnp.diagonal(local.curvature)
    return jnp.diag((weight + _RIDGE) * jnp.where(sizes > 0, sizes, 1.0))


def _is_free(x: Vector, gradient: Vector, lower: Vector, upper: Vector) -> Array:
    return ~(((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0)))


def _propose(now: SearchState, lower: Vector, upper: Vector, scale: Vector) -> Vector:
    """The damped Newton step. A parameter that it takes past a bound stops there, and the others adjust."""
    x, (_, gradient, curvature, _, _) = now.x, _with_barrier(now.local, now.barrier, now.stiffness)
    matrix = curvature + now.trust_secant * now.secant + _damping(now.local, now.damping)
    least, most = (scale * jnp.sinh(jnp.arcsinh(x / scale) + side * _LONGEST_STEP) for side in (-1, 1))
    free, lower, upper = _is_free(x, gradient, lower, upper), jnp.maximum(lower, least), jnp.minimum(upper, most)

    def refine(_: Array, state: tuple[Vector, Array]) -> tuple[Vector, Array]:
        point, free = state
        held = jnp.where(free, 0.0, point - x)
        point = jnp.where(free, x + _solve(matrix, -gradient - matrix @ held, free), point)
        return jnp.clip(point, lower, upper), free & (point > lower) & (point < upper)

    point: Vector = lax.fori_loop(0, min(len(x), 3), refine, (x, free))[0]
    return point


def _learn(now: SearchState, step: Vector, new: QuadraticModel) -> Array:
    """The least change after which the guess and the secant term together explain the Lagrangian's gradient."""
    change = new.gradient - now.local.gradient - now.barrier / new.margin * (new.inward - now.local.inward)
    missing = change - new.curvature @ step
    secant = now.secant * jnp.nan_to_num(
        jnp.minimum(1.0, jnp.abs(step @ missing / (step @ now.secant @ step))), nan=1.0
    )
    rest, direction = missing - secant @ step, change / (change @ step)
    half = jnp.outer(rest - rest @ step / 2 * direction, direction)
    return jnp.where((change @ step > 0) & jnp.all(jnp.isfinite(half)), secant + half + half.T, secant)


def _measure(now: SearchState, direction: Vector | None, lower: Vector, upper: Vector) -> Array:
    """A quadratic form in the inverse curvature, over the free parameters. The default is that of the gradient."""
    merit = _with_barrier(now.local, now.barrier, now.barrier)
    vector = merit.gradient if direction is None else direction
    return vector @ _solve(
        merit.curvature + _damping(merit, 0.0), vector, _is_free(now.x, merit.gradient, lower, upper)
    )


def _try(now: SearchState, new: QuadraticModel) -> tuple[SearchState, Array]:
    """Take the step if it gains, and adjust the damping. Also whether it crossed the wall."""
    first, x, sound, step = now.steps == 0, now.trial, now.sound, now.trial - now.x
    before, after = (_with_barrier(local, now.barrier, now.stiffness) for local in (now.local, new))
    defined = jnp.isfinite(after.value + after.gradient.sum() + after.curvature.sum())
    gain = jnp.where(defined, before.value - after.value, -jnp.inf)
    plain = -step @ (before.gradient + before.curvature @ step / 2)
    corrected = plain - step @ now.secant @ step / 2
    ratio, better = gain / jnp.where(now.trust_secant, corrected, plain), defined & (first | (gain > 0))
    tighter = jnp.maximum(now.damping * jnp.where(better, 2.0, 6.0), 1e-3)
    damping = jnp.where(better & (ratio > 0.25), now.damping / jnp.where(ratio > 0.7, 8.0, 1.0), tighter)
    return now._replace(
        steps=now.steps + 1,
        x=jnp.where(better, x, now.x),
        local=jax.tree.map(lambda a, b: jnp.where(better, a, b), new, now.local),
        secant=jnp.where(better & ~first, _learn(now, step, new), now.secant),
        trust_secant=sound & jnp.where(defined, jnp.abs(gain - corrected) < jnp.abs(gain - plain), now.trust_secant),
        damping=jnp.where(sound | ~(first | now.trust_secant), damping, now.damping),
        stiffness=jnp.where(better, now.barrier, now.stiffness),
        blocked=~defined | (now.blocked & (damping > 1e-2)),
    ), ~defined


def _height(now: SearchState) -> Any:
    return 1 + abs(now.local.value)


def first_state(start: Vector, lower: Vector, upper: Vector) -> SearchState:
    matrix, zero, no = jnp.zeros((len(start),) * 2), jnp.zeros(()), jnp.asarray(False)
    unknown, x = QuadraticModel(zero + jnp.inf, matrix[0], matrix, zero + 1, matrix[0]), jnp.clip(start, lower, upper)
    return SearchState(jnp.asarray(0), x, unknown, matrix, no, zero, zero, zero, zero + jnp.inf, no, x, no)


def is_unfinished(now: SearchState) -> Array:
    going = (now.promise > jnp.maximum(_CONVERGED, 1e-2 * now.barrier / _height(now))) & (now.damping < _MOST_DAMPING)
    return (now.steps == 0) | (going & jnp.isfinite(now.local.value) & (now.steps < _MOST_STEPS))


def next_state(now: SearchState, new: QuadraticModel, lower: Vector, upper: Vector, scale: Vector) -> SearchState:
    """One step, given the function's expansion at `now.trial`."""
    now, crossed = _try(now, new)
    arm = crossed & (now.barrier == 0) & jnp.any(now.local.inward != 0)
    first = _FIRST_BARRIER * _height(now)
    now = now._replace(barrier=jnp.where(arm, first, now.barrier), stiffness=jnp.where(arm, first, now.stiffness))
    promise = jnp.nan_to_num(_measure(now, None, lower, upper), nan=jnp.inf)
    fade = (promise < now.barrier / 2) & (now.barrier > _LAST_BARRIER * _height(now))
    now = now._replace(
        barrier=jnp.where(fade, now.barrier / 10, now.barrier),
        promise=jnp.where(fade, jnp.inf, promise / _height(now)),
    )
    sound = jnp.all(jnp.isfinite(proposal := _propose(now, lower, upper, scale)))
    return now._replace(trial=jnp.where(sound, proposal, now.x), sound=sound)


def conclude(last: SearchState, lower: Vector, upper: Vector) -> BoundedMinimum:
    faded = last.barrier <= _LAST_BARRIER * _height(last)
    settled = faded & (last.promise <= jnp.maximum(_CLOSE_ENOUGH, last.barrier / _height(last)))
    code = jnp.select(
        [~jnp.isfinite(last.local.value), ~settled], [int(Code.UNDEFINED), int(Code.NOT_CONVERGED)], int(Code.OK)
    )
    held = last.barrier * _measure(last, last.local.inward / last.local.margin, lower, upper) > 0.5
    at_wall = jnp.isfinite(last.local.value) & (held | (last.blocked & ~settled))
    return BoundedMinimum(last.x, last.local.value, code, at_wall)


def levenberg_marquardt(
    expand: Callable[[Vector], QuadraticModel], start: Vector, lower: Vector, upper: Vector, scale: Vector
) -> BoundedMinimum:
    """A local minimum from `start`. Equal bounds hold a parameter. `scale` is its usual size."""
    last = lax.while_loop(
        is_unfinished,
        lambda now: next_state(now, expand(now.trial), lower, upper, scale),
        first_state(start, lower, upper),
    )
    return conclude(last, lower, upper)
