"""The posterior's height and curvature at a point that is given, with no search."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from qbjax.posterior.density import Density, constrain, unconstrain
from qbjax.posterior.evaluation import evaluate
from qbjax.posterior.optimize.objective import Objective, taylor
from qbjax.posterior.quasi_posterior import QuasiPosterior, density_of
from qbjax.priors.base import bounds_of
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params


def log_density_at(posterior: QuasiPosterior, params: Params, *, before_search: bool = False) -> float:
    """As `posterior.log_density`, in one program. A search compiles one anyway, which serves off the bounds."""
    density = density_of(posterior)
    parked = len(density.names) - len(posterior.names)  # such a slot holds a standard normal
    x = np.array([params[name] if name in posterior.names else 0.0 for name in density.names], float)
    if before_search and np.isfinite(z := unconstrain(density, x[None])).all():
        height = evaluate(density, z).log_likelihood[0] + constrain(density, z)[1][0]
        return float(height) if np.isfinite(height) else -np.inf
    return float(_height(density, x) + parked / 2 * np.log(2 * np.pi))


def usable_start(posterior: QuasiPosterior, start: Params | None) -> dict[str, float] | None:
    """A search cannot start on a bound, so it starts just inside. Nor can it start where the posterior is zero."""
    if start is None or not start.keys() >= set(posterior.names):
        return None
    moved = {}
    for name, prior in posterior.priors.items():
        (lower, upper), value = map(float, bounds_of(prior)), float(start[name])
        gap = 1e-6 * min(upper - lower, max(abs(value), 1.0))
        moved[name] = lower + gap if value == lower else upper - gap if value == upper else value
    return moved if np.isfinite(log_density_at(posterior, moved, before_search=True)) else None


@compiled
def _height(density: Density, x: Any) -> Array:
    return Objective(density, 1.0, None).at(x)


def gradient_at(posterior: QuasiPosterior, params: Params) -> Any:
    """In the order of the posterior's names. None of its parameters may be fixed."""
    density = density_of(posterior)
    return _slope(density, np.array([params[name] for name in density.names], float))[density.slots(posterior.names)]


@compiled
def _slope(density: Density, x: Any) -> Array:
    slope: Array = jax.grad(Objective(density, 1.0, None).at)(x)
    return slope


def hessian_at(posterior: QuasiPosterior, params: Params) -> Any:
    """As `gradient_at`."""
    density, slots = density_of(posterior), density_of(posterior).slots(posterior.names)
    x = np.array([[params[name] for name in density.names]], float)
    return taylor(Objective(density, np.ones(()), np.ones(len(slots))), x).hessian[0][np.ix_(slots, slots)]
