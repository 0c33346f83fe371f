"""A second look at a closed form whose residuals are small, but larger than rounding error.

A residual has its equation's units, so a small one proves nothing: marginal utility may be 1e-7 throughout. The step
that Newton's method would still take has the variables' units.
"""

from typing import Any

import jax
import numpy as np

from qbjax.dsge.equations import Equations, StaticExpansion
from qbjax.dsge.root_finding import find_root, newton_step, row_weights, typical_sizes
from qbjax.dsge.steady_state import ROUNDING, SteadyState
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params
from qbjax.runtime.tracing import is_traced

_SHARE = 1e-3  # of a variable or a derivative; files round their steady states to less
_NEAR_ZERO = 1e-4
_MOST_LISTED = 4


def doubt_of_closed_form(rule: SteadyState, params: Params) -> str:
    """Why the closed form is not the steady state at these parameters, or nothing if it is."""
    if not rule.needs_review or is_traced(params):
        return ""
    local, params = _at_closed_form(rule, dict(params))
    if not np.isfinite(local.residuals).all() or np.all(
        abs(local.residuals) <= ROUNDING * local.terms @ abs(local.values)
    ):
        return ""
    step, moved = _newton(rule.equations, local, params)
    sizes = np.maximum(abs(local.values), _NEAR_ZERO * typical_sizes(local.values, local.terms, np))
    weights = row_weights(local.terms, sizes, np)
    # A move that is tiny in absolute terms still matters if the derivatives change with it.
    curved = not np.all(weights * (abs(moved.terms - local.terms) @ sizes) <= _SHARE)
    wrong = (abs(step) > _SHARE * sizes) & (curved | (abs(step) > _NEAR_ZERO))
    if not wrong.any() or not np.isfinite(step).all():
        return ""

    root, found = _root(rule.equations, local.values, params)
    listed = [k for k in np.argsort(-abs(step) / sizes, kind="stable") if wrong[k]][:_MOST_LISTED]
    names, worst = rule.equations.variables, int(np.argmax(abs(weights * local.residuals)))
    if found:
        values = ", ".join(f"{names[k]} = {root[k]:.6g} (not {local.values[k]:.6g})" for k in listed)
        finding = f"The equations give {values}"
    else:
        finding = f"Newton's method would move {', '.join(f'{names[k]} by {step[k]:.3g}' for k in listed)}"
    lenient = ", although its residuals are small enough for Dynare" * bool(abs(local.residuals).max() < rule.slack)
    return (
        f"The closed form is not the steady state{lenient}. {finding}. Correct it: equation "
        f"{rule.equations.structure.names[worst]!r} fails most, with a residual of {local.residuals[worst]:.3g}."
    )


@compiled
def _at_closed_form(rule: SteadyState, params: Params) -> tuple[StaticExpansion, dict[str, Any]]:
    values, params = rule(params)
    return rule.equations.expand_static(values, params), params


@compiled
def _newton(equations: Equations, local: StaticExpansion, params: Params) -> tuple[jax.Array, StaticExpansion]:
    step, _ = newton_step(local, typical_sizes(local.values, local.terms))
    return step, equations.expand_static(local.values + step, params)


@compiled
def _root(equations: Equations, guess: jax.Array, params: Params) -> tuple[jax.Array, jax.Array]:
    return find_root(equations.expand_static, guess, params, None)
