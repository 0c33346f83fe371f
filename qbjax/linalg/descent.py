"""Minimising within bounds, where a good guess at the Hessian is cheap, as in least squares.

This is Levenberg-Marquardt with an active set, which the least-squares solvers of optimistix lack. A secant term
learns what the guess leaves out (Dennis, Gay and Welsch, 1981), so large residuals do not slow it down.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from qbjax.status import Code

Vector = Float[Array, " parameter"]

_MOST_STEPS = 300
_CONVERGED = 1e-9  # twice the gain that a full step promises, relative to one plus the value
_CLOSE_ENOUGH = 1e-6  # the same, where rounding lets no step succeed
_RIDGE = 1e-12
_LONGEST_STEP = 2.0  # in asinh(x / scale); where the function is flat, a longer one would spoil the others' steps
_MOST_DAMPING = 1e12


class Expansion(NamedTuple):
    value: Any
    """Not finite where the function is undefined."""
    gradient: Any
    curvature: Any
    """Positive semidefinite."""


class Descent(NamedTuple):
    x: Any
    value: Any
    code: Any
    """OK also on a bound."""
    blocked: Any
    """Whether it stopped against the region where the function is undefined."""


class _State(NamedTuple):
    steps: Array
    x: Vector
    local: Expansion
    secant: Array
    trust_secant: Array
    damping: Array
    promise: Array
    blocked: Array


def _solve(matrix: Array, rhs: Vector, free: Array) -> Vector:
    """NaN unless the free block is positive definite."""
    if len(rhs) == 1:
        return jnp.where(free, jnp.where(matrix[0] > 0, rhs / matrix[0], jnp.nan), 0.0)
    block = jnp.where(free & free[:, None], matrix, jnp.eye(len(rhs)))
    return cho_solve((jnp.linalg.cholesky(block), True), jnp.where(free, rhs, 0.0))


def _damped(hessian: Array, curvature: Array, damping: Any) -> Array:
    sizes = jnp.diagonal(curvature)
    return hessian + jnp.diag((damping + _RIDGE) * jnp.where(sizes > 0, sizes, 1.0))


def _is_free(x: Vector, gradient: Vector, lower: Vector, upper: Vector) -> Array:
    return ~(((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0)))


def _propose(now: _State, lower: Vector, upper: Vector, scale: Vector) -> Vector:
    """The damped Newton step. A parameter that it takes past a bound stops there, and the others adjust."""
    x, (_, gradient, curvature) = now.x, now.local
    matrix = _damped(curvature + now.trust_secant * now.secant, curvature, now.damping)
    least, most = (scale * jnp.sinh(jnp.arcsinh(x / scale) + side * _LONGEST_STEP) for side in (-1, 1))
    free, lower, upper = _is_free(x, gradient, lower, upper), jnp.maximum(lower, least), jnp.minimum(upper, most)

    def refine(_: Array, state: tuple[Vector, Array]) -> tuple[Vector, Array]:
        point, free = state
        held = jnp.where(free, 0.0, point - x)
        point = jnp.where(free, x + _solve(matrix, -gradient - matrix @ held, free), point)
        return jnp.clip(point, lower, upper), free & (point > lower) & (point < upper)

    point: Vector = lax.fori_loop(0, min(len(x), 3), refine, (x, free))[0]
    return point


def _learn(secant: Array, step: Vector, old: Expansion, new: Expansion) -> Array:
    """The least change after which the guess and the secant term together explain the change of the gradient."""
    change = new.gradient - old.gradient
    missing = change - new.curvature @ step
    secant = secant * jnp.nan_to_num(jnp.minimum(1.0, jnp.abs(step @ missing / (step @ secant @ step))), nan=1.0)
    rest, direction = missing - secant @ step, change / (change @ step)
    half = jnp.outer(rest - rest @ step / 2 * direction, direction)
    return jnp.where((change @ step > 0) & jnp.all(jnp.isfinite(half)), secant + half + half.T, secant)


def descend(
    expand: Callable[[Vector], Expansion], start: Vector, lower: Vector, upper: Vector, scale: Vector
) -> Descent:
    """A local minimum from `start`. Equal bounds hold a parameter. `scale` is its usual size."""

    def unfinished(now: _State) -> Array:
        going = (now.promise > _CONVERGED) & (now.damping < _MOST_DAMPING) & jnp.isfinite(now.local.value)
        return (now.steps == 0) | (going & (now.steps < _MOST_STEPS))

    def improve(now: _State) -> _State:
        first, old, proposal = now.steps == 0, now.local, _propose(now, lower, upper, scale)
        sound = jnp.all(jnp.isfinite(proposal)) & ~first
        x = jnp.where(sound, proposal, now.x)
        new, step = expand(x), x - now.x
        defined = jnp.isfinite(new.value + new.gradient.sum() + new.curvature.sum())
        gain = jnp.where(defined, old.value - new.value, -jnp.inf)
        plain = -step @ (old.gradient + old.curvature @ step / 2)
        corrected = plain - step @ now.secant @ step / 2
        ratio = gain / jnp.where(now.trust_secant, corrected, plain)
        better = defined & (first | (gain > 0))
        local = jax.tree.map(lambda a, b: jnp.where(better, a, b), new, old)
        x = jnp.where(better, x, now.x)
        free, matrix = _is_free(x, local.gradient, lower, upper), _damped(local.curvature, local.curvature, 0.0)
        promise = local.gradient @ _solve(matrix, local.gradient, free) / (1 + jnp.abs(local.value))
        tighter = jnp.maximum(now.damping * jnp.where(better, 2.0, 6.0), 1e-3)
        damping = jnp.where(better & (ratio > 0.25), now.damping / jnp.where(ratio > 0.7, 8.0, 1.0), tighter)
        return _State(
            now.steps + 1,
            x,
            local,
            jnp.where(better & ~first, _learn(now.secant, step, old, new), now.secant),
            sound & (jnp.abs(gain - corrected) < jnp.abs(gain - plain)),
            jnp.where(sound | ~(first | now.trust_secant), damping, now.damping),
            jnp.nan_to_num(promise, nan=jnp.inf),
            ~defined | (now.blocked & (damping > 1e-2)),
        )

    matrix, zero, no = jnp.zeros((len(start),) * 2), jnp.zeros(()), jnp.asarray(False)
    unknown = Expansion(zero + jnp.inf, matrix[0], matrix)
    first = _State(jnp.asarray(0), jnp.clip(start, lower, upper), unknown, matrix, no, zero, zero + jnp.inf, no)
    last = lax.while_loop(unfinished, improve, first)
    code = jnp.select(
        [~jnp.isfinite(last.local.value), last.promise > _CLOSE_ENOUGH],
        [int(Code.UNDEFINED), int(Code.NOT_CONVERGED)],
        int(Code.OK),
    )
    return Descent(last.x, last.local.value, code, last.blocked & (code == int(Code.NOT_CONVERGED)))
