"""One model's steady state and responses, against an answer that was stored from Dynare.

In the answer, `steady_state` maps variables to values, and `irf` maps a shock and a variable to the responses to a
shock of size one at horizons 0, 1, 4 and 12. `needs` may list "steadystate_m" (a refusal with the remedy is then
accepted) and "unit_root" (any steady state is).
"""

from pathlib import Path
from typing import Any

import numpy as np

import qbjax as qb

_HORIZONS = [0, 1, 4, 12]
_TOLERANCE = 1e-6


def check(file: Path, answer: dict[str, Any]) -> tuple[str, str]:
    """The verdict, which is "match", "refused" or "FAILED", and its detail."""
    needs = answer.get("needs", [])
    try:
        model = qb.read_mod(file)
        solution = model.solve()
    except qb.InputError as error:
        excused = "steadystate_m" in needs and "steady_state=" in str(error)
        return ("refused", "needs a Python steady state") if excused else ("FAILED", " ".join(str(error).split()))
    if not solution.ok:
        return "FAILED", str(solution.status)
    try:
        responses = np.asarray(solution.irf(max(_HORIZONS), size="unit"))[_HORIZONS]
        pairs = [
            (responses[:, model.variables.index(variable), model.shocks.index(shock)], path)
            for shock, paths in answer["irf"].items()
            for variable, path in paths.items()
        ]
        levels = [(solution.steady_state[model.variables.index(name)], v) for name, v in answer["steady_state"].items()]
    except ValueError:
        return "FAILED", "the answer has a variable or a shock that the model lacks"
    errors = {"responses": _relative_error(pairs, 1e-300)}
    if "unit_root" not in needs:
        errors["steady state"] = _relative_error(levels, 1.0)
    detail = f"{len(model.variables)} variables, " + ", ".join(f"{name} {error:.0e}" for name, error in errors.items())
    return "match" if all(error <= _TOLERANCE for error in errors.values()) else "FAILED", detail


def _relative_error(pairs: list[tuple[Any, Any]], floor: float) -> float:
    ours, theirs = np.array(pairs, float).swapaxes(0, 1)
    return float(np.abs(ours - theirs).max() / max(np.abs(theirs).max(), floor))
