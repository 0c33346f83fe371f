"""A model's first-order solution with its exact derivatives by some parameters, as NumPy arrays."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.solver import Solver
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params
from qbjax.statespace.sensitivity import Rules, Tangents

_BROKEN = 1e-5  # the derivative of a static residual, for a proportional change if the parameter is below one


def solution_tangents(
    calibrated: CalibratedModel, params: Params, names: Sequence[str]
) -> tuple[Tangents, tuple[str, ...]] | None:
    """By the parameters `names`, with the variables in the solver's order. It is None if the model has no solution.

    It also gives those of `names` whose change makes a closed form stop being the steady state.
    """
    solver, complete = calibrated.solver, calibrated.complete(params)
    directions = {name: np.array([float(name == moved) for moved in names]) for name in complete}
    (value, _), (slopes, drift), ok = _expand(solver, complete, directions)
    sizes = np.abs(drift).max(1) * [min(abs(complete[name]), 1.0) or 1.0 for name in names]
    checked = solver.steady_state.exact and solver.steady_state.slack < np.inf
    unsettling = tuple(name for name, size in zip(names, sizes, strict=True) if checked and size > _BROKEN)
    return (Tangents(value, slopes, solver.equations.structure.blocks.first_state), unsettling) if ok else None


@compiled
def _expand(solver: Solver, params: Params, directions: Params) -> Any:
    def solve(params: Params) -> tuple[tuple[Rules, Array], Array]:
        rules, equations = solver.solve(params), solver.equations
        root = np.eye(len(rules.shock_sd)) if rules.shock_root is None else rules.shock_root
        covariance = root @ root.T * jnp.outer(rules.shock_sd, rules.shock_sd)
        value = Rules(rules.steady_state[equations.structure.order], rules.policy, rules.impact, covariance)
        return (value, equations.static_residuals(rules.steady_state, rules.params)), rules.ok

    def along(direction: Params) -> Any:
        return jax.jvp(solve, (params,), (direction,), has_aux=True)

    return jax.vmap(along, out_axes=(None, 0, None))(directions)
