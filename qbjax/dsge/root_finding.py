"""The search for a root of the static equations, in a way that does not depend on their units.

It is Newton's method on scaled equations. Where that fails it follows the root from parameters at which the guess is
good. The solvers of optimistix cannot rescale between steps, and each further attempt with them would compile the
equations again. Here all attempts share one loop, so under `vmap` a draw waits only for the slowest of the others.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from qbjax.dsge.equations import StaticExpansion
from qbjax.runtime.parameters import Params
from qbjax.runtime.tracing import choose

Vector = Float[Array, " variable"]
Expand = Callable[[Vector, Params], StaticExpansion]

TOLERANCE = 1e-8  # of a residual, beside the size of its equation's terms

_SMALL = 1e-4  # below this share of its typical size, a variable is measured in that size and not in its own
_NOISE = 1e-12
_FLAT = 1e-9  # a smaller singular value of the scaled Jacobian counts as a unit root
_NEWTON_STEPS = 50
_MOST_STRIDES = 25


def typical_sizes(values: Any, terms: Any, xp: Any = jnp) -> Any:
    """The sizes of `values`, up to one. It is one for a zero, and for what rounding has left of a zero.

    Such a remnant is negligible in some equation that has it, whereas a variable in small units is not.
    """
    sizes = xp.where(values == 0, 1.0, xp.abs(values))
    for _ in range(3):
        negligible = (terms > 0) & (terms * sizes < _NOISE * (terms @ sizes)[:, None])
        sizes = xp.where((sizes < _NOISE) & negligible.any(0), 1.0, sizes)
    return xp.minimum(sizes, 1.0)


def row_weights(terms: Any, sizes: Any, xp: Any = jnp) -> Any:
    """They make each residual a share of its equation's terms."""
    total = terms @ sizes
    return 1 / xp.where(total > 0, total, 1.0)


def scaling(local: StaticExpansion, typical: Vector) -> tuple[Vector, Vector]:
    """Factors for the Jacobian's rows and columns that take the units out of it."""
    rows = row_weights(local.terms, jnp.abs(local.values) + _SMALL * typical)
    largest = jnp.max(rows[:, None] * local.terms, 0)
    return rows, 1 / jnp.where(largest > 0, largest, 1.0)


def own_sizes(local: StaticExpansion, guess: Vector) -> tuple[Vector, Array]:
    """The typical sizes of the values, however far below the guess, and whether the residuals are small in those."""
    typical = typical_sizes(jnp.where(guess == 0, 0.0, local.values), local.terms)
    sizes = jnp.abs(local.values) + _SMALL * jnp.where((guess != 0) & (local.values == 0), 0.0, typical)
    return typical, jnp.all(jnp.abs(local.residuals) <= TOLERANCE / _SMALL * local.terms @ sizes)


def newton_step(
    local: StaticExpansion, typical: Vector, damping: Any = 0.0, scaled: Any = True
) -> tuple[Vector, Array]:
    """What to add to the values, and whether the Jacobian is singular.

    A trace of damping, which vanishes at a root, keeps the step from following a unit root.
    """
    rows, columns = (jnp.where(scaled, factors, 1.0) for factors in scaling(local, typical))
    residuals, count = rows * local.residuals, len(rows)
    damping += jnp.where(scaled, _FLAT + 1e-3 * jnp.minimum(jnp.linalg.norm(residuals), 1.0), 0.0)
    top = jnp.column_stack([rows[:, None] * local.jacobian * columns, residuals])
    factor = jnp.linalg.qr(jnp.concatenate([top, damping * jnp.eye(count, count + 1)]), mode="r")
    step = -columns * jax.scipy.linalg.solve_triangular(factor[:count, :count], factor[:count, count])
    return step, jnp.min(jnp.abs(jnp.diagonal(factor)[:count])) < 100 * _FLAT


class _Attempt(enum.IntEnum):
    DIRECT = 0
    AT_ANCHOR = 1
    ALONG = 2
    """One stride from the anchor's parameters towards those that were asked for."""
    PLAIN = 3
    """Levenberg-Marquardt without scaling, which copes better with a guess that has the wrong sizes."""
    POLISH = 4
    FOUND = 5
    FAILED = 6


class _Search(NamedTuple):
    """One attempt, at one value of the parameters."""

    local: StaticExpansion
    """At the best point so far."""
    like: Vector
    """The variables are taken to have these sizes."""
    scaled: Any
    steps_left: Any
    is_first: Any
    length: Any
    damping: Any

    @classmethod
    def begin(cls, start: Vector, like: Vector, scaled: Any, steps: Any) -> "_Search":
        blank = jnp.zeros((len(start),) * 2)
        local, damping = (
            StaticExpansion(start, jnp.zeros_like(start), blank, blank),
            jnp.where(scaled, 0.0, jnp.ones(())),
        )
        return cls(local, like, jnp.asarray(scaled), jnp.asarray(steps, int), jnp.asarray(True), jnp.ones(()), damping)


def _advance(expand: Callable[[Vector], StaticExpansion], state: _Search, guess: Vector) -> tuple[_Search, Any, Any]:
    """One step, which is shortened and then damped until the residuals fall. Also whether it is over, and at a root."""
    local, is_first, scaled = state.local, state.is_first, state.scaled
    typical = typical_sizes(state.like, local.terms)
    step, singular = newton_step(local, typical, state.damping, scaled)
    step = jnp.where(is_first, 0.0, step)
    trial = expand(local.values + state.length * step)

    sizes = jnp.abs(local.values) + _SMALL * typical
    rows = jnp.where(scaled, row_weights(local.terms, jnp.maximum(sizes, jnp.abs(trial.values))), 1.0)
    before, after = (jnp.linalg.norm(rows * point.residuals) for point in (local, trial))
    better = is_first | (after < before)

    # The step that Newton's method would still take decides. Rounding can keep it from getting any shorter.
    distance, loose = (jnp.max(jnp.abs(step) / x) for x in (sizes, sizes + 100 * _SMALL * typical))
    near = (state.damping == 0) & ((distance < 1e-9) | ((loose < 1e-6) & ~(after < before / 2)))
    near &= jnp.all(rows * (jnp.abs(trial.terms - local.terms) @ sizes) < 1e-5)  # which holds in any units
    small = jnp.all(jnp.abs(local.residuals) <= TOLERANCE * local.terms @ (sizes + typical))
    exact = jnp.all(jnp.abs(local.residuals) <= 1e-14 * local.terms @ sizes)
    ends = ~is_first & scaled & ((near & small) | exact)
    # An Euler equation holds for any capital once marginal utility has fallen to nothing. That is no root.
    found = ends & (~singular | own_sizes(local, guess)[1])
    stuck = jnp.where(is_first, ~jnp.isfinite(trial.residuals).all(), ~(distance > 1e-13))

    shorten = ~better & scaled & (state.damping == 0) & (state.length > 0.01)
    eased = jnp.where(scaled & (state.damping < 1e-3), 0.0, jnp.maximum(state.damping / 2, _FLAT))
    stiffened = jnp.where(shorten, 0.0, jnp.where(state.damping == 0, 1e-2, 2 * state.damping))
    following = state._replace(
        local=choose(better & (~exact | near | is_first), trial, local),
        steps_left=state.steps_left - 1,
        is_first=jnp.asarray(False),
        length=jnp.where(shorten, state.length / 3, 1.0),
        damping=jnp.where(is_first, state.damping, jnp.where(better, eased, stiffened)),
    )
    return following, ends | stuck | (state.steps_left <= 1), found


class _Progress(NamedTuple):
    attempt: Any
    search: _Search
    share: Any
    """How far the search's parameters are along the way from the anchor."""
    last: tuple[Vector, Any]
    """The last root on the way, and its share."""
    earlier: tuple[Vector, Any]
    resting: Any
    """Which variables are zero at the anchor."""
    strides: Any


def find_root(
    expand: Expand, guess: Vector, params: Params, anchor: tuple[Vector, Params] | None
) -> tuple[Vector, Array]:
    """The last point that was tried, and whether it is a root. `anchor` is a guess, and the parameters it is for."""
    first_guess, first_params = anchor or (guess, params)
    ends = [jnp.array([values[name] for name in params], float) for values in (first_params, params)]
    can_follow = jnp.any(ends[0] != ends[1]) if anchor else False

    def next_attempt(state: _Progress, found: Array) -> _Progress:
        was, values = [state.attempt == int(kind) for kind in _Attempt], state.search.local.values
        at_anchor, on_the_way = was[_Attempt.AT_ANCHOR], found & (was[_Attempt.AT_ANCHOR] | was[_Attempt.ALONG])
        stride = jnp.where(at_anchor, 0.125, (state.share - state.last[1]) * jnp.where(found, 2.0, 0.25))
        last = choose(on_the_way, (values, state.share), state.last)
        earlier = choose(at_anchor, last, choose(on_the_way, state.last, state.earlier))
        resting = jnp.where(at_anchor, abs(values) <= _NOISE * abs(first_guess + (first_guess == 0)), state.resting)
        goes_on = (on_the_way | was[_Attempt.ALONG]) & (stride > 1e-3) & (state.strides < _MOST_STRIDES)
        attempt = jnp.select(
            [found & (state.share == 1), was[_Attempt.DIRECT] & can_follow, goes_on, *was[_Attempt.PLAIN :][:2]],
            [*map(int, (_Attempt.FOUND, _Attempt.AT_ANCHOR, _Attempt.ALONG, _Attempt.POLISH, _Attempt.FAILED))],
            int(_Attempt.PLAIN),
        )

        _, at_anchor, along, plain, polish = (attempt == int(kind) for kind in list(_Attempt)[:5])
        share = jnp.select([at_anchor, along], [0.0, jnp.minimum(last[1] + stride, 1.0)], 1.0)
        beyond = jnp.where(last[1] > earlier[1], (share - earlier[1]) / (last[1] - earlier[1]), 1.0)
        predicted = jnp.where(resting, last[0], _between(earlier[0], last[0], beyond))
        start = jnp.select([at_anchor, along, plain], [first_guess, predicted, guess], values)
        like = jnp.where(plain | polish | (along & resting), 0.0, start)
        steps = jnp.select([plain, along], [jnp.where(state.strides > 0, 100, 300), 10], _NEWTON_STEPS)
        search = _Search.begin(start, like, ~plain, steps)
        return _Progress(attempt, search, share, last, earlier, resting, state.strides + along)

    def advance(state: _Progress) -> _Progress:
        here = (
            dict(zip(params, jnp.unstack(_between(ends[0], ends[1], state.share)), strict=True)) if anchor else params
        )
        search, is_over, found = _advance(lambda values: expand(values, here), state.search, guess)
        state = state._replace(search=search)
        return choose(is_over, next_attempt(state, found), state)

    search, origin = _Search.begin(guess, guess, True, _NEWTON_STEPS), (guess, jnp.zeros(()))
    state = _Progress(
        jnp.asarray(int(_Attempt.DIRECT)), search, jnp.ones(()), origin, origin, guess == 0, jnp.asarray(0)
    )
    end = lax.while_loop(lambda state: state.attempt < int(_Attempt.FOUND), advance, state)
    return end.search.local.values, end.attempt == int(_Attempt.FOUND)


def _between(first: Any, last: Any, share: Any) -> Any:
    """In equal proportions where the sign stays, so that a change of units is as easy as any other."""
    path = jnp.where(first * last > 0, first * jnp.abs(last / first) ** share, first + share * (last - first))
    return jnp.where(share == 1, last, path)
