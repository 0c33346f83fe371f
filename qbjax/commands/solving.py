"""The commands `steady`, `check` and `resid`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from qbjax.commands.output import Output
from qbjax.commands.session import Session
from qbjax.dsge.diagnosis import roots
from qbjax.dsge.steady_state import SteadyState
from qbjax.modfile.calibration import levels
from qbjax.modfile.steady_state import WithAuxiliaries
from qbjax.modfile.steps import Effects, Step
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params


def steady(step: Step, session: Session) -> Output:
    rules, names = step.calibrated.solve(None), step.calibrated.variables
    if rules.status == "no steady state":
        return Output(rules.status)
    values = dict(zip(names, np.asarray(rules.steady_state).tolist(), strict=False))
    table = pd.DataFrame({"value": values}) + 0.0
    if long_names := step.space.declarations.long_names:
        table["meaning"] = [long_names.get(name, "") for name in names]
    return Output(tables={"Steady state": table}, fields={"steady_state": values})


def check(step: Step, session: Session) -> Output:
    calibrated = step.calibrated
    status = calibrated.solve(None).status
    found = None if status == "no steady state" else roots(calibrated.solver, calibrated.calibration)
    if found is None:
        return Output(status)
    values, forward = found
    table = pd.DataFrame({"modulus": abs(values), "real": values.real, "imaginary": values.imag})
    explosive = int((abs(values) >= calibrated.solver.stable_below).sum())
    counts = f"There are {explosive} explosive roots for {forward} forward-looking variables."
    return Output(
        status if status.failed else Output().status,
        {"Eigenvalues": table.set_axis(range(1, len(table) + 1))},
        fields={"eigenvalue_moduli": abs(values), "determinate": bool(status.ok)},
        notes=[f"{counts} The model has one stable solution."] if status.ok else [],
        effects=Effects(results={"dr": {"eigval": abs(values)[:, None]}}),
    )


def resid(step: Step, session: Session) -> Output:
    """At the closed form, or the steady state that was last computed, or else the initial values."""
    calibrated = step.calibrated
    rule, given = calibrated.solver.steady_state, None
    if not rule.exact:
        known = step.space.solved() if step.space.solved else None
        known = (
            known
            if isinstance(known, dict)
            else levels(step.space, calibrated.variables, replaced=calibrated.variables)
        )
        given = {name: np.float64(value) for name, value in known.items()}
    residuals = _residuals(rule, calibrated.calibration, given)[: len(calibrated.variables)]
    names = [equation.name or "" for equation in step.assembler.blocks.static]
    table = pd.DataFrame({"residual": residuals}, pd.RangeIndex(1, len(residuals) + 1, name="equation"))
    table = table.assign(name=names[: len(table)]) if any(names) else table
    shown = table[~(abs(residuals) < 1e-9)] if step.options.flag("non_zero") else table
    notes = [] if len(shown) else ["All residuals are zero."]
    return Output(tables={"Residuals of the static equations": shown}, fields={"residuals": residuals}, notes=notes)


@compiled
def _residuals(rule: SteadyState, params: Params, given: dict[str, Any] | None) -> Array:
    if given is None:
        return rule.equations.static_residuals(*rule(params))
    reduced: Any = rule.equations.function
    values = WithAuxiliaries(lambda _: given, reduced)(params)
    return rule.equations.static_residuals(jnp.stack([values[name] for name in rule.equations.variables]), params)
