"""A model's first-order solution with its exact derivatives by some parameters, as NumPy arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.solver import Solver
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params
from qbjax.statespace.sensitivity import Rules, Tangents


class _Expansion(NamedTuple):
    value: Rules
    slopes: Rules
    ok: Any


def solution_tangents(calibrated: CalibratedModel, params: Params, names: Sequence[str]) -> Tangents | None:
    """By the parameters `names`, with the variables in the solver's order. It is None if the model has no solution."""
    solver, complete = calibrated.solver, calibrated.complete(params)
    directions = {name: np.array([float(name == moved) for moved in names]) for name in complete}
    found = _expand(solver, complete, directions)
    return Tangents(found.value, found.slopes, solver.equations.structure.blocks.first_state) if found.ok else None


@compiled
def _expand(solver: Solver, params: Params, directions: Params) -> _Expansion:
    def solve(params: Params) -> tuple[Rules, Array]:
        rules = solver.solve(params)
        correlation = (
            jnp.eye(len(rules.shock_sd)) if rules.shock_root is None else rules.shock_root @ rules.shock_root.T
        )
        covariance = correlation * jnp.outer(rules.shock_sd, rules.shock_sd)
        levels = rules.steady_state[solver.equations.structure.order]
        return Rules(levels, rules.policy, rules.impact, covariance), rules.ok

    def along(direction: Params) -> Any:
        return jax.jvp(solve, (params,), (direction,), has_aux=True)

    return _Expansion(*jax.vmap(along, out_axes=(None, 0, None))(directions))
