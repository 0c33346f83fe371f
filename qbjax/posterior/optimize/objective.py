"""The function that searches maximise, and the two programs that give its gradient and its exact Hessian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.posterior.density import Density, Vector, typical_row
from qbjax.runtime.compilation import Polish, batched

STARTS_AT_ONCE = 32
"""On an accelerator, or in a traced program. A CPU takes few, since searches drop out as they end."""


class Objective(NamedTuple):
    """The log likelihood plus `prior_weight` times the log prior."""

    density: Density
    prior_weight: Any
    z_spread: Any
    """The priors' spreads on the real line, which scale the steps."""

    def at(self, x: Vector) -> Array:
        weights = jnp.where(self.density.free, self.prior_weight, 1.0)
        log_priors = self.density.log_priors(x)
        total = self.density.log_likelihood(x) + jnp.where(weights == 0, 0.0, weights * log_priors).sum()
        if self.density.joint_prior is not None:
            total += jnp.where(self.prior_weight == 0, 0.0, self.prior_weight * self.density.log_prior_ratio(x))
        return jnp.where(jnp.isfinite(total) & jnp.all(log_priors > -jnp.inf), total, -jnp.inf)


@batched(cpu_rows=4, pad=True, polish=Polish.SEARCH, other_rows=STARTS_AT_ONCE)
def loss_and_slope(shared: tuple[Objective, Any], scaled: Vector) -> Array:
    """Minus the objective and then its gradient, at each row of z over its spread.

    `shared` also has a weight for the log Jacobian.
    """
    objective, jacobian_weight = shared

    def loss(scaled: Vector) -> Array:
        z, density = scaled * objective.z_spread, objective.density
        return -objective.at(density.constrain(z)) - jacobian_weight * density.log_jacobians(z).sum()

    return jnp.hstack(jax.value_and_grad(loss)(scaled))


class Taylor(NamedTuple):
    """The objective's expansion to second order about `x`."""

    x: Any
    value: Any
    gradient: Any
    hessian: Any


@batched(cpu_rows=1, pad=True, polish=Polish.NONE, other_rows=STARTS_AT_ONCE)
def taylor(objective: Objective, x: Vector) -> Taylor:
    """At each row of `x`. Searches that need Hessians call this, so their own steps are compiled without the model."""

    def slope(x: Vector) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(objective.at)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
    return Taylor(x, value, gradient, (hessian + hessian.T) / 2)


def compile_taylor(density: Density) -> None:
    size = len(density.names)
    taylor(Objective(density, np.ones(()), np.ones(size)), typical_row(density))
