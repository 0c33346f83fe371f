"""The Laplace approximation of the QML, with the curvature of the posterior or of the criterion alone."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.posterior.density import Density
from qbjax.posterior.mode import Mode, describe_rivals, has_rivals, search_of
from qbjax.posterior.optimize.newton import LocalOptimum
from qbjax.posterior.quasi_posterior import QuasiPosterior, density_of
from qbjax.results.status import Check, Code, inherited, name_direction, verdict
from qbjax.runtime.compilation import compiled
from qbjax.runtime.portable import inverse, portable, special
from qbjax.runtime.tracing import namespace, to_python
from qbjax.selection.result import Figure

REMEDY = 'The Laplace approximation does not apply: use method="auto".'

_MOST_OUTSIDE = 0.25  # of the approximation's mass, outside the prior's support
_SINGULAR = 1e-7  # an eigenvalue of the criterion's Hessian, scaled by the posterior's diagonal


def laplace(posterior: QuasiPosterior, mode: Mode, *, criterion_alone: bool = False) -> Figure:
    """With `criterion_alone` it is equation 11 of Inoue and Shintani (2014)."""
    density, optimum, xp = density_of(posterior), search_of(mode).best, namespace(mode)
    value, hessian, checks = optimum.log_mass, optimum.hessian, [inherited(mode.status, remedy=REMEDY)]
    if criterion_alone:
        value, hessian, flattest = _without_prior(density.prior_only(), optimum)

        def flat() -> str:
            direction = name_direction(flattest, density.names)
            return f"At the mode, the criterion alone is flat or curves upwards along {direction}. {REMEDY}"

        checks.append((xp.isnan(value), Code.NOT_IDENTIFIED, flat))
    checks.append((has_rivals(mode), Code.UNRELIABLE, lambda: f"{describe_rivals(mode)} {REMEDY}"))
    checks.append(_check_support(density, optimum.x, hessian))
    return Figure(to_python(xp.where(mode.status.ok, value, np.nan)), math.nan, verdict(*checks))


@compiled
def _without_prior(density: Density, optimum: LocalOptimum) -> tuple[Array, Array, Array]:
    priors = jax.hessian(
        lambda x: jnp.where(density.free, density.log_priors(x), 0.0).sum() + density.log_prior_ratio(x)
    )(optimum.x)
    hessian, scale = optimum.hessian - priors, jnp.abs(jnp.diagonal(optimum.hessian)) ** -0.5
    eigenvalues, vectors = jnp.linalg.eigh(-hessian * scale * scale[:, None])
    log_volume = jnp.sum(jnp.log(scale) + jnp.log(2 * np.pi / eigenvalues) / 2)
    return jnp.where(eigenvalues[0] > _SINGULAR, optimum.value + log_volume, jnp.nan), hessian, vectors[:, 0]


def _check_support(density: Density, x: Any, hessian: Any) -> Check:
    outside = _mass_outside(density, x, hessian)

    def message() -> str:
        worst = f"{np.nanmax(outside):.0%} of {density.names[np.nanargmax(outside)]}"
        return f"The normal approximation puts {worst} outside the prior's support. {REMEDY}"

    return (outside > _MOST_OUTSIDE).any(), Code.UNRELIABLE, message


@portable
def _mass_outside(density: Density, x: Any, hessian: Any) -> Any:
    (lower, upper), sd, ndtr = density.bounds(), inverse(-hessian).diagonal() ** 0.5, special(hessian).ndtr
    return ndtr((lower - x) / sd) + ndtr((x - upper) / sd)
