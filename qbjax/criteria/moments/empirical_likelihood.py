"""Owen's empirical likelihood of moment conditions, for independent observations."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from qbjax.criteria.base import Criterion
from qbjax.criteria.moments.conditions import Conditions
from qbjax.criteria.scale import Scale
from qbjax.runtime.parameters import Params, replace_field

_MOST_STEPS = 60
_CONVERGED = 1e-13  # the Newton decrement


class EmpiricalLikelihood(Criterion):
    """The largest `sum of log(T p)`, over probabilities p for the T observations that give the conditions mean zero.

    It is -inf where zero lies outside the convex hull of the observations' conditions.
    """

    conditions: Conditions

    def evaluate(self, params: Params) -> Float[Array, ""]:
        return log_ratio(self.conditions(params))

    def _pinned(self, names: Sequence[str]) -> Self:
        return replace_field(self, "conditions", self.conditions.pinned([*names, *self._fixed]))

    def _comparison_scale(self, names: Sequence[str]) -> Scale:
        return Scale(self.conditions.digest([*names, *self._fixed]), "")


def _pseudo_log(values: Array) -> tuple[Array, Array, Array]:
    """The log, its slope, and minus its curvature. Below 1/T, where p would exceed one, a parabola continues it."""
    safe = jnp.maximum(values, 1 / len(values))
    below = jnp.where(values < safe, values / safe - 1, 0.0)
    return jnp.log(safe) + below - below**2 / 2, (1 - below) / safe, safe**-2


def _newton(terms: Array, multiplier: Array) -> tuple[Array, Array]:
    """The step for the dual problem, which maximises the sum of `log(1 + terms @ multiplier)`, and its decrement."""
    _, slopes, curvatures = _pseudo_log(1 + terms @ multiplier)
    gradient, hessian = slopes @ terms, terms.T @ (curvatures[:, None] * terms)
    step = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(hessian), True), gradient)
    return step, step @ gradient


def log_ratio(terms: Float[Array, "observation moment"]) -> Float[Array, ""]:
    fixed = lax.stop_gradient(terms)

    def dual(terms: Array, multiplier: Array) -> Array:
        return _pseudo_log(1 + terms @ multiplier)[0].sum()

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, multiplier, value, length, _ = state
        step, decrement = _newton(fixed, multiplier)
        trial = dual(fixed, multiplier + length * step)
        better = (trial >= value) | (decrement < 1e-6)
        moved = jnp.where(better, multiplier + length * step, multiplier), jnp.where(better, trial, value)
        return count + 1, *moved, jnp.where(better, 1.0, length / 4), decrement

    def unfinished(state: tuple[Any, ...]) -> Array:
        # A multiplier that has every observation on one side proves that zero is outside the hull.
        separated = jnp.all(fixed @ state[1] > 0)
        return (state[0] < _MOST_STEPS) & (state[4] > _CONVERGED) & ~separated

    start = jnp.asarray(0), jnp.zeros(terms.shape[1]), jnp.zeros(()), jnp.ones(()), jnp.ones(())
    _, multiplier, _, _, decrement = lax.while_loop(unfinished, improve, start)
    solved = decrement <= _CONVERGED
    # One more step, which is differentiated, gives the multiplier's exact slope, and so the value's exact Hessian.
    terms, multiplier = (
        jnp.where(solved, terms, jnp.eye(len(terms), terms.shape[1])),
        jnp.where(solved, multiplier, 0.0),
    )
    return jnp.where(solved, -dual(terms, multiplier + _newton(terms, multiplier)[0]), -jnp.inf)
