"""The posterior's height and curvature at a point that is given, with no search."""

from typing import Any

import numpy as np
from jaxtyping import Array

from qbjax.posterior.density import Density, Vector
from qbjax.posterior.optimize.objective import Objective, taylor
from qbjax.posterior.quasi_posterior import QuasiPosterior, density_of
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params


def log_density_at(posterior: QuasiPosterior, params: Params) -> float:
    """As `posterior.log_density`, in one program. No parameter of the posterior may be fixed."""
    density = density_of(posterior)
    return float(_height(density, np.array([params[name] for name in density.names], float)))


@compiled
def _height(density: Density, x: Vector) -> Array:
    return Objective(density, 1.0, None).at(x)


def derivatives_of_log_density(posterior: QuasiPosterior, params: Params) -> tuple[Any, Any]:
    """The gradient and the Hessian, in the order of the posterior's names."""
    density, slots = density_of(posterior), density_of(posterior).slots(posterior.names)
    x = np.array([[params[name] for name in density.names]], float)
    local = taylor(Objective(density, np.ones(()), np.ones(len(slots))), x)
    return local.gradient[0][slots], local.hessian[0][np.ix_(slots, slots)]
