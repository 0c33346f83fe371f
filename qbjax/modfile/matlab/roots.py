"""Searches for a root, written once for NumPy and JAX so that both find the same one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MOST_STEPS = 200
_EPSILON = 2.0**-52


class Found(NamedTuple):
    x: Any
    residual: Any
    is_root: Any


def _loop(xp: Any, going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    if xp is jnp:
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def _either(xp: Any, condition: Any, first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(xp.where(condition, a, b) for a, b in zip(first, second, strict=True))


def _solve(xp: Any, matrix: Any, right: Any) -> Any:
    """By least squares unless the matrix is square. A singular one gives numbers that are not finite."""
    if matrix.shape == (1, 1):
        return right / matrix[0, 0]
    if len(matrix) != matrix.shape[1]:
        return xp.linalg.pinv(matrix) @ right
    try:
        return xp.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)


def dogleg(xp: Any, expand: Callable[[Any], tuple[Any, Any]], start: Any, count: int, wanted: Any = True) -> Found:
    """Powell's trust-region method, as in `fsolve`. `expand` gives the `count` residuals and their Jacobian.

    The first region has a radius of one, as in MATLAB. If that search fails, a second starts with far longer steps.
    """

    def search(state: tuple[Any, Found]) -> tuple[Any, Found]:
        radius = xp.where(state[0] == 0, 1.0, 100 * (1 + xp.abs(start).max()))
        return state[0] + 1, _search(xp, expand, start, count, radius)

    first = xp.asarray(0), Found(start, xp.full(count, np.inf), xp.asarray(False))
    found: Found = _loop(xp, lambda state: wanted & (state[0] < 2) & ~state[1].is_root, search, first)[1]
    return found


def _search(xp: Any, expand: Callable[[Any], tuple[Any, Any]], start: Any, count: int, first_radius: Any) -> Found:
    def length(vector: Any) -> Any:
        return xp.sqrt(xp.sum(vector**2))

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, _, x, f, jacobian, move, radius = state
        new_f, new_jacobian = expand(x + move)
        finite = xp.isfinite(new_f).all()
        predicted = xp.sum(f**2) - xp.sum((f + jacobian @ move) ** 2)
        gain = xp.where(finite, (xp.sum(f**2) - xp.sum(new_f**2)) / predicted, -1.0)
        good = finite & ((steps == 0) | (length(new_f) < length(f)))
        changed = xp.where(
            gain > 0.75, xp.maximum(radius, 2.5 * length(move)), xp.where(gain > 0.1, radius, length(move) / 4)
        )
        radius = xp.where(steps == 0, radius, xp.where(good, changed, length(move) / 4))
        new = (x + move, new_f, xp.where(xp.isfinite(new_jacobian), new_jacobian, 0.0))
        x, f, jacobian = _either(xp, good, new, (x, f, jacobian))

        gradient = jacobian.T @ f
        cauchy = -gradient * xp.sum(gradient**2) / xp.sum((jacobian @ gradient) ** 2)
        newton = -_solve(xp, jacobian, f)
        newton = xp.where(xp.isfinite(newton).all(), newton, cauchy)
        leg = newton - cauchy
        along, room = cauchy @ leg, radius**2 - cauchy @ cauchy
        bent = xp.where(
            room > 0,
            cauchy + leg * room / (along + xp.sqrt(along**2 + room * (leg @ leg))),
            cauchy * radius / length(cauchy),
        )
        move = xp.where(length(newton) <= radius, newton, bent)
        going = xp.isfinite(move).all() & (xp.abs(move) > 4 * _EPSILON * xp.abs(x)).any() & (length(f) > 0)
        # Near a root, a full step that does not help has met the limit of rounding.
        going = going & (good | ~_is_small(xp, x, f, jacobian, 1e-13)) & (radius > 1e-30)
        return steps + 1, going & (steps < MOST_STEPS), x, f, jacobian, move, radius

    blank = (xp.full(count, np.inf), xp.zeros((count, len(start))), xp.zeros(len(start)))
    first = (xp.asarray(0), xp.asarray(True), start, *blank, first_radius)
    _, _, x, f, jacobian, _, _ = _loop(xp, lambda state: state[1], step, first)
    return Found(x, f, _is_small(xp, x, f, jacobian, 1e-9))


def _is_small(xp: Any, x: Any, f: Any, jacobian: Any, tolerance: float) -> Any:
    """Whether each residual is negligible beside the size of its terms, as its derivatives show that."""
    return (xp.abs(f) <= tolerance * (xp.abs(jacobian) @ (xp.abs(x) + 1e-3)) + 1e-5 * tolerance).all()


def bracketed(xp: Any, both: Callable[[Any], Any], start: Any, wanted: Any = True) -> Found:
    """A zero where the sign changes, as in `fzero`. `both` gives the function at each entry of a vector.

    `start` is an interval, or one point from which the search for one widens. Chandrupatla's method then narrows it.
    """
    centre = start[0]

    def widen(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, _, ends, values, reach, _ = state
        trial = centre + xp.array([-1.0, 1.0]) * reach if len(start) == 1 else start
        new = both(trial)
        crossed = xp.sign(new) * xp.sign(values if len(start) == 1 else new[::-1]) <= 0
        found, side = crossed.any() & xp.isfinite(new[xp.argmax(crossed)]), xp.argmax(crossed)
        inner = (ends[side], values[side]) if len(start) == 1 else (trial[1 - side], new[1 - side])
        usable = xp.isfinite(new)
        outer = xp.where(usable, trial, ends), xp.where(usable, new, values)
        ends, values = _either(xp, found, (xp.stack([trial[side], inner[0]]), xp.stack([new[side], inner[1]])), outer)
        reach = xp.where(steps == 0, xp.where(centre == 0, 1.0, xp.abs(centre)) / 50, reach) * 2**0.5
        return steps + 1, ~found & usable.any() & (steps < 150) & (len(start) == 1), ends, values, reach, found

    nothing = xp.full(2, np.nan)
    first = (xp.asarray(0), xp.asarray(wanted), nothing, nothing, xp.zeros(()), xp.asarray(False))
    _, _, (a, b), (fa, fb), _, found = _loop(xp, lambda state: state[1], widen, first)
    size = xp.maximum(xp.abs(fa), xp.abs(fb))

    def narrow(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, _, a, fa, b, fb, share = state
        x = a + share * (b - a)
        f = both(x[None])[0]
        c, fc, b, fb = _either(xp, xp.sign(f) == xp.sign(fa), (a, fa, b, fb), (b, fb, a, fa))
        least = (2 * _EPSILON * xp.abs(x) + 1e-300) / xp.abs(b - x)
        xi, phi = (x - b) / (c - b), (f - fb) / (fc - fb)
        curve = f / (fb - f) * fc / (fb - fc) + (c - x) / (b - x) * f / (fc - f) * fb / (fc - fb)
        share = xp.clip(xp.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), curve, 0.5), least, 1 - least)
        return steps + 1, (least < 0.5) & (xp.abs(f) > 0) & (steps < MOST_STEPS), x, f, b, fb, share

    first_narrow = (xp.asarray(0), found & (fa != 0) & (fb != 0), a, fa, b, fb, xp.full((), 0.5))
    _, _, a, fa, b, fb, _ = _loop(xp, lambda state: state[1], narrow, first_narrow)
    x, f = _either(xp, xp.abs(fa) <= xp.abs(fb), (a, fa), (b, fb))
    # The sign changes at a pole or a jump too.
    return Found(x[None], f[None], found & (xp.abs(f) <= 1e-6 * size + 1e-14))


def host_root(residuals: Callable[[np.ndarray], np.ndarray], start: np.ndarray, count: int, *, scalar: bool) -> Found:
    def expand(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not np.isfinite(f := residuals(x)).all():
            return f, np.zeros((count, len(x)))
        steps = 1.5e-8 * np.maximum(np.abs(x), 1e-3)
        return f, np.stack([residuals(x + step) - f for step in np.diag(steps)], 1) / steps

    with np.errstate(all="ignore"):
        if scalar:
            return bracketed(np, lambda points: np.concatenate([residuals(x[None]) for x in points]), start)
        return dogleg(np, expand, start, count)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def traced_root(residuals: Callable[[Any, Any], Any], scalar: bool, start: Any, wanted: Any, given: Any) -> Found:
    """A root of `residuals(x, given)`, with implicit derivatives. Its flags are numbers, which have tangents."""
    if scalar:
        found = bracketed(jnp, jax.vmap(lambda x: residuals(x[None], given)[0]), start, wanted > 0)
    else:
        jacobian = jax.jacfwd(lambda x: (residuals(x, given),) * 2, has_aux=True)
        found = dogleg(
            jnp, lambda x: jacobian(x)[::-1], start, jax.eval_shape(residuals, start, given).size, wanted > 0
        )
    return found._replace(is_root=found.is_root.astype(float))


@traced_root.defjvp
def _traced_root_jvp(residuals: Any, scalar: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    found = traced_root(residuals, scalar, *primals)
    is_root = found.is_root > 0

    def guarded(x: Any) -> Any:
        """Without a root the derivatives below may be NaN, and must not reach a branch that does without one."""
        return jnp.where(is_root, x, lax.stop_gradient(x))

    x, given = guarded(found.x), [guarded(part) for part in primals[2]]
    pushed = [jnp.where(is_root, part, 0.0) for part in tangents[2]]
    _, moved = jax.jvp(lambda parts: residuals(x, parts), (given,), (pushed,))
    jacobian = jax.jacfwd(residuals)(x, given)
    tangent = jnp.where(is_root, -_solve(jnp, jacobian, jnp.eye(len(jacobian))) @ moved, 0.0)
    return found, Found(tangent, jnp.zeros_like(found.residual), jnp.zeros(()))
