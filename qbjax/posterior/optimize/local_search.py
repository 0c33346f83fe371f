"""One local search: BFGS on the real line, then Newton steps on the exact Hessian, then a verdict."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from qbjax.posterior.density import Density, Vector
from qbjax.results.status import Code
from qbjax.runtime.compilation import Polish, batched

_ROWS = 16
_NEWTON_STEPS = 12
_CONVERGED = 1e-6  # twice the gain in log density that a Newton step promises
_SINGULAR = 1e-7  # an eigenvalue of the Hessian, scaled to a unit diagonal
_NO_CURVATURE = 1e-3  # an eigenvalue of the Hessian, scaled by the prior's spreads


class Objective(NamedTuple):
    """The log likelihood, plus weights times the log prior and the log Jacobian."""

    density: Density
    prior_weight: Any
    jacobian_weight: Any
    z_spread: Any
    x_spread: Any

    def at(self, x: Vector) -> Array:
        weights = jnp.where(self.density.free, self.prior_weight, 1.0)
        log_priors = self.density.log_priors(x)
        total = self.density.log_likelihood(x) + jnp.where(weights == 0, 0.0, weights * log_priors).sum()
        if self.density.powers is not None:
            total += jnp.where(self.prior_weight == 0, 0.0, self.prior_weight * self.density.shift(x))
        return jnp.where(jnp.isfinite(total) & jnp.all(log_priors > -jnp.inf), total, -jnp.inf)


@batched(cpu_rows=_ROWS)
def climb(objective: Objective, z: Vector) -> Vector:
    """Where BFGS ends, from each row of `z`."""
    from qbjax.posterior.optimize.bfgs import run_bfgs  # slow to import, and a kept trace does not need it

    density = objective.density

    def loss(scaled: Vector, _: None) -> Array:
        z = scaled * objective.z_spread
        return -objective.at(density.constrain(z)) - objective.jacobian_weight * density.log_jacobians(z).sum()

    flat = 1e-7 + 0.01 * objective.jacobian_weight  # a pass with a barrier is only a step on the way
    found = run_bfgs(loss, z / objective.z_spread, flat)
    return jnp.where(jnp.all(jnp.isfinite(found)), found * objective.z_spread, z)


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
    flattest: Any
    """The direction of least curvature, in scaled parameters."""
    log_mass: Any
    """The Laplace approximation of the integral around `x`. It is NaN unless `code` is OK."""


class _Taylor(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    hessian: Array


class _Newton(NamedTuple):
    step: Array
    decrement: Array
    at_edge: Array
    eigenvalues: Array
    eigenvectors: Array
    scale: Array


def _newton(objective: Objective, local: _Taylor) -> _Newton:
    """The Newton step in the parameters that are not held by a bound."""
    x, _, gradient, hessian = local
    lower, upper = objective.density.bounds()
    room, curvature = jnp.minimum(x - lower, upper - x), -jnp.diagonal(hessian)
    outward = jnp.where(x - lower < upper - x, -gradient, gradient)
    # The bound is within a hundredth of a standard deviation, or the density rises to it without limit.
    close = (room * jnp.sqrt(jnp.abs(curvature)) < 1e-2) & (jnp.abs(outward) * room < 1e-2)
    pushed = outward > -1e-2 * jnp.sqrt(jnp.abs(curvature)) - 1e-6 / objective.x_spread
    unbounded = (outward > 0) & (curvature < 0) & (room < 1e-6 * objective.x_spread)
    at_edge = ((room < 1e-3 * objective.x_spread) & close & pushed) | unbounded

    scale = jnp.where(at_edge, 0.0, lax.rsqrt(jnp.abs(curvature) + _NO_CURVATURE / objective.x_spread**2))
    scaled = jnp.where(at_edge | at_edge[:, None], jnp.eye(len(x)), -hessian * scale * scale[:, None])
    eigenvalues, eigenvectors = jnp.linalg.eigh(scaled)
    slope = jnp.where(at_edge, 0.0, gradient * scale) @ eigenvectors
    move = slope / jnp.maximum(jnp.abs(eigenvalues), _SINGULAR)
    return _Newton(scale * (eigenvectors @ move), slope @ move, at_edge, eigenvalues, eigenvectors, scale)


@batched(cpu_rows=_ROWS, polish=Polish.NONE)
def settle(objective: Objective, z: Vector) -> LocalOptimum:
    """Polish each row of `z` in the user's own parameters, and judge where it ends."""
    lower, upper = objective.density.bounds()

    def expand(x: Vector) -> _Taylor:
        def slope(x: Vector) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(objective.at)(x)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
        return _Taylor(x, value, gradient, (hessian + hessian.T) / 2)

    def unfinished(state: tuple[Any, ...]) -> Array:
        count, _, newton, _, blocked = state
        return (count == 0) | ((count < _NEWTON_STEPS) & (newton.decrement > 1e-14) & ~blocked)

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, local, newton, length, _ = state
        x = local.x
        trial = expand(jnp.clip(x + length * newton.step, x + 0.999 * (lower - x), x + 0.999 * (upper - x)))
        better = (count == 0) | (trial.value >= local.value - 1e-13 * jnp.abs(local.value))
        blocked = (count > 0) & (trial.value == -jnp.inf) & (length**2 * newton.decrement < 1e-4)
        local = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, local)
        return (
            count + 1,
            local,
            _newton(objective, local),
            jnp.where(better, jnp.minimum(1.0, 3 * length), length / 10),
            blocked,
        )

    x = objective.density.constrain(z)
    vector, matrix, zero = jnp.zeros_like(x), jnp.zeros((len(x), len(x))), jnp.zeros(())
    idle = _Newton(vector, zero, vector > 0, vector, matrix, vector)
    start = (jnp.asarray(0), _Taylor(x, zero, vector, matrix), idle, zero + 1, jnp.asarray(False))
    _, local, newton, _, blocked = lax.while_loop(unfinished, improve, start)

    least, flattest = newton.eigenvalues[0], newton.eigenvectors[:, 0]
    reach = jnp.sum((flattest * newton.scale / objective.x_spread) ** 2)
    code = jnp.select(
        [
            local.value == -jnp.inf,
            ~((newton.decrement < _CONVERGED) & (least > -1e-4)),
            jnp.any(newton.at_edge),
            (least < _SINGULAR) | (least < _NO_CURVATURE * reach),
        ],
        [int(c) for c in (Code.UNDEFINED, Code.NOT_CONVERGED, Code.AT_EDGE, Code.NOT_IDENTIFIED)],
        int(Code.OK),
    )
    log_volume = jnp.sum(jnp.log(newton.scale) + jnp.log(2 * jnp.pi / newton.eigenvalues) / 2)
    log_mass = jnp.where(code == int(Code.OK), local.value + log_volume, jnp.nan)
    return LocalOptimum(local.x, local.value, local.hessian, code, newton.at_edge, blocked, flattest, log_mass)
