"""What the known paths of deterministic shocks add to a forecast, at first order.

With `A y(t+1) + C y(t) + ... + B d(t) = 0` and the policy P, the solution is `y(t) = P y(t-1) + x(t)`, where
`(C + A P) x(t) = -B d(t) - A x(t+1)`. That is solved backwards from the last period of any path.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qbjax.dsge.analysis.linear_solution import LinearSolution
from qbjax.modfile.calibration import levels
from qbjax.modfile.given_paths import read_announcements
from qbjax.modfile.reduction import reduce
from qbjax.modfile.steps import Step
from qbjax.modfile.tape import numpy_functions

_STEP = 1e-5  # of a central difference, whose error is then near 1e-10


def announced_effects(step: Step, solution: LinearSolution, periods: int) -> pd.DataFrame | None:
    """On each variable from period 1, or None if no path is given."""
    if not (blocks := step.blocks("shocks")):
        return None
    if step.options.flag("loglinear"):
        raise step.options.error("loglinear", "A forecast with a path of varexo_det is refused under loglinear.")
    names = step.space.declarations.names("deterministic shock")
    at_rest = levels(step.space, [*solution.shocks, *names])
    given = [(names.index(name), path - at_rest[name]) for x in blocks for name, path in read_announcements(x).items()]
    paths = np.zeros((max([periods, *(len(path) for _, path in given)]), len(names)))
    for column, path in given:
        paths[np.flatnonzero(np.isfinite(path)), column] = path[np.isfinite(path)]

    lead, current, direct = _slopes(step, solution, at_rest)
    current[:, solution.states] += lead @ solution.policy
    gain, push = np.split(-np.linalg.solve(current, np.hstack([lead, direct])), [len(lead)], 1)
    effects = np.zeros((len(paths) + 1, len(lead)))
    for period in reversed(range(len(paths))):
        effects[period] = push @ paths[period] + gain @ effects[period + 1]
    for period in range(1, periods):
        effects[period] += solution.policy @ effects[period - 1, solution.states]
    return pd.DataFrame(effects[:periods], range(1, periods + 1), solution.variables)


def _slopes(step: Step, solution: LinearSolution, at_rest: Mapping[str, float]) -> tuple[np.ndarray, ...]:
    """A, C and B."""
    params, rest = step.calibrated.solve(None).params, solution.steady_state
    rows, steps = {name: k for k, name in enumerate(solution.variables)}, _STEP * np.maximum(np.abs(rest), 0.01)

    def residuals(moved: Mapping[str, float], period: int = 0, change: Any = 0 * rest[:, None]) -> np.ndarray:
        def leaf(kind: str, name: str, when: int) -> Any:
            if kind in ("parameter", "shock"):
                return np.float64(params[name] if kind == "parameter" else 0)
            return rest[rows[name]] + change[rows[name]] * (kind == "variable" and when == period)

        values = reduce(step.assembler.blocks, at_rest, moved).dynamic.run(leaf, numpy_functions())
        return np.stack(np.broadcast_arrays(*values, change[0])[:-1])

    lead, current = (
        (residuals({}, period, np.diag(steps)) - residuals({}, period, -np.diag(steps))) / (2 * steps)
        for period in (1, 0)
    )
    sizes = {name: _STEP * max(abs(level), 0.01) for name, level in at_rest.items() if name not in solution.shocks}
    direct = [(residuals({name: size}) - residuals({name: -size})) / (2 * size) for name, size in sizes.items()]
    return lead, current, np.hstack(direct)
