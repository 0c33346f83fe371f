"""Explains why a model has no solution. This runs once, outside compiled code, so it may use eigenvalues."""

import jax
import numpy as np
import scipy.linalg

from qbjax.dsge.higher.solving import exact_equations
from qbjax.dsge.solver import Solver
from qbjax.linalg.doubling import STABLE_BELOW, StructuralForm, VariablePartition
from qbjax.results.status import Code, Status
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params, describe

_MOST_LISTED = 4


def diagnose(solver: Solver, params: Params, changed: Params, code: Code) -> Status:
    """The status of a failure at `params`, of which `changed` differ from the calibration."""
    place = place_of(changed)
    if code == Code.UNDEFINED:
        return Status(code, f"The shocks' correlations {place} are not those of any distribution. Check their values.")
    residuals, holds, system = map(jax.device_get, _linearise(solver, dict(params)))
    names = solver.equations.structure.names
    if code == Code.NO_STEADY_STATE:
        if holds.all():
            return Status(
                code,
                f"No steady state {place}. The search ended where the residuals are small, but Newton's method would "
                "still move on, so a variable may be running off to zero or infinity. Give a better guess.",
            )
        failed = [f"{names[k]!r} ({residuals[k]:.3g})" for k in np.flatnonzero(~holds)[:_MOST_LISTED]]
        remedy = (
            "Check the closed form: a variable that it leaves out is taken as zero."
            if solver.steady_state.exact
            else "Give a better guess, or a closed form."
        )
        return Status(code, f"No steady state {place}. Equations with a residual: {', '.join(failed)}. {remedy}")
    finite = np.isfinite(np.concatenate(system, 1)).all(1)
    if not finite.all():
        return Status(
            code,
            f"The derivatives of equation {names[int(np.argmin(finite))]!r} are not finite {place}. "
            "Look for a division by zero, or a root or a log of zero.",
        )
    counts = _count_roots(solver.discounted(system), solver.equations.structure.blocks)
    return Status(code, f"No unique stable solution {place}: {counts}")


def diagnose_higher_order(solver: Solver, changed: Params, order: int, singular: np.ndarray) -> Status:
    """The status where only the first order succeeds. `singular` flags the equations that lack derivatives."""
    if singular.any():
        name = exact_equations(solver.equations).structure.names[int(np.argmax(singular))]
        cause = f"the derivatives of equation {name!r} are not finite. Look for a fractional power of zero."
    else:
        cause = (
            "the expected effects of its nonlinear terms have no finite sum. A stable root lies too near an explosive "
            "one, or above one."
        )
    return Status(Code.UNDEFINED, f"No solution of order {order} {place_of(changed)}: {cause} Or use order=1.")


def place_of(changed: Params) -> str:
    if not changed:
        return "at the calibration"
    return f"at {describe(changed)}" if len(changed) <= _MOST_LISTED else "at these parameters"


@compiled
def _linearise(solver: Solver, params: Params) -> tuple[jax.Array, jax.Array, StructuralForm]:
    values, params = solver.steady_state(params)
    residuals, system = solver.equations.linearise_sparsely(values, params)
    return residuals, solver.steady_state.holds(values, residuals, system), system.dense()


def roots(solver: Solver, params: Params) -> tuple[np.ndarray, int] | None:
    """One for each lagged variable and each expected one, by modulus, and the count of the latter.

    There are none if the derivatives are not finite.
    """
    structure, system = solver.equations.structure, _linearise(solver, dict(params))[2]
    if not np.isfinite(np.concatenate(system, 1)).all():
        return None
    top, bottom = scipy.linalg.eigvals(*_pencil(system, structure.blocks), homogeneous_eigvals=True)
    with np.errstate(all="ignore"):
        values = np.where(abs(bottom) > 1e-13 * abs(top), top / bottom, np.inf)
    lead, _, lag, _ = (int(part.any(0).sum()) for part in np.split(structure.pattern, structure.splits, 1))
    idle = system.lag.shape[1] - lag  # the solver's stand-in for a missing block
    return values[np.argsort(abs(values), kind="stable")][idle:][: lag + lead], lead


def _pencil(system: StructuralForm, blocks: VariablePartition) -> tuple[np.ndarray, np.ndarray]:
    """It takes (y[states](t-1), y(t)) one period on."""
    size, states = len(system.current), system.lag.shape[1]
    identity = np.eye(size)
    now = np.block([[-system.lag, -system.current], [np.zeros((states, states)), identity[blocks.states]]])
    later = np.block(
        [[np.zeros((size, states)), system.lead @ identity[blocks.forward]], [np.eye(states, states + size)]]
    )
    return now, later


def _count_roots(system: StructuralForm, blocks: VariablePartition) -> str:
    (now, later), states, forward = _pencil(system, blocks), system.lag.shape[1], system.lead.shape[1]
    top, bottom = np.abs(scipy.linalg.eigvals(now, later, homogeneous_eigvals=True))
    if np.any((top < 1e-11 * np.abs(now).max()) & (bottom < 1e-11 * np.abs(later).max())):
        return "the equations do not determine every variable. Look for an equation that the others imply."
    explosive = forward + states - int(np.sum(top < STABLE_BELOW * bottom))
    expected = int(np.any(system.lead != 0, axis=0).sum())
    counts = f"{explosive - (forward - expected)} explosive roots for {expected} forward-looking variables."
    if explosive < forward:
        return f"{counts} Check that policy reacts enough to inflation."
    if explosive > forward:
        return f"{counts} Check the timing of stocks and the persistence of shocks."
    return (
        f"{counts} The counts agree, so a root lies on the threshold, or the forward-looking variables cannot offset "
        "the explosive roots, or the equations named in the information restrictions do not set their variables."
    )
