"""The command `stoch_simul`: the decision rules, the responses, and theoretical or simulated moments."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from qbjax.commands.initial_state import stated_start
from qbjax.commands.linear_model import (
    by_shock,
    fitting_count,
    response_panels,
    responses_at,
    solution_at,
    units,
)
from qbjax.commands.moment_tables import Simulation, forecast_error_shares, simulated, theoretical
from qbjax.commands.output import Output
from qbjax.commands.session import Session
from qbjax.dsge.analysis.linear_solution import LinearSolution
from qbjax.dsge.solution import decision_rules_table
from qbjax.modfile.calibration import levels
from qbjax.modfile.matlab.values import Unknown
from qbjax.modfile.steps import Effects, Step
from qbjax.results.errors import InputError, warn


def stoch_simul(step: Step, session: Session) -> Output:
    solution = solution_at(step)
    if not solution.status.ok:
        return Output(solution.status)
    session.simulated = step
    output, sample = _model(step, solution), None
    if periods := fitting_count(step, "periods", 0, len(solution.variables) + 3 * len(solution.shocks)):
        sample, described = _simulation(step, session, solution, periods)
        output |= described
    if not step.options.flag("nomoments"):
        output |= _moments(step, solution, sample)
    elif sample is None:
        with contextlib.suppress(InputError):  # they are stored all the same, unless their options are at fault
            output |= Output(fields=theoretical(step, solution).fields)
    output |= _responses(step, solution)
    if step.order > 1:  # later statements must not take first-order figures for those that were asked for
        unknown = Unknown(step.line, f"asks for order {step.order}")
        output |= Output(effects=Effects(results=dict.fromkeys({"mean", "irfs"} & {*output.effects.results}, unknown)))
    return output


def _timing(step: Step) -> tuple[np.ndarray, np.ndarray]:
    """For each variable, whether the equations use its lag, and its lead."""
    structure = step.calibrated.solver.equations.structure
    size = len(structure.order)
    ahead, _, lagged = np.isin(np.arange(3 * size), structure.columns[structure.pattern.any(0)]).reshape(3, size)
    return lagged, ahead


def _model(step: Step, solution: LinearSolution) -> Output:
    (lagged, ahead), tables = _timing(step), {}
    if not step.options.flag("nomodelsummary"):
        counts = {
            "variables": len(solution.variables),
            "stochastic shocks": len(solution.shocks),
            "state variables": lagged.sum(),
            "jumpers": ahead.sum(),
            "static variables": np.sum(~lagged & ~ahead),
        }
        tables["Model summary"] = pd.DataFrame({"number": counts})
        tables["Covariance of the shocks"] = pd.DataFrame(solution.shock_covariance, *[list(solution.shocks)] * 2)
    if not step.options.flag("nofunctions"):
        rules = decision_rules_table(solution)[list(step.variables)].rename(index=_as_one_lag)
        # As in Dynare, a row of zeros is left out.
        shown = rules.abs().max(axis=1) > step.options.number("dr_display_tol", 1e-6)
        tables[f"Policy and transition functions{units(step)}"] = rules[shown] + 0.0
    results = {"dr": _decision_rules(step, solution, lagged, ahead), "var_list": list(step.variables)}
    return Output(tables=tables, effects=Effects(results=results, variables={"info": np.zeros((1, 1))}))


def _as_one_lag(label: str) -> str:
    """The lag of the auxiliary variable `k(-1)` is `k(-2)`."""
    name, *shifts = label.replace(")", "").split("(")
    return f"{name}({sum(map(int, shifts))})" if shifts and all(x.lstrip("+-").isdigit() for x in shifts) else label


def _decision_rules(step: Step, solution: LinearSolution, lagged: np.ndarray, ahead: np.ndarray) -> dict[str, Any]:
    """`oo_.dr`, whose rows are the static variables, the backward ones, those that are both, and the forward ones."""
    order = np.argsort(np.select([lagged & ahead, lagged, ahead], [2, 1, 3], 0), kind="stable")
    states = order[lagged[order]]
    fields: dict[str, Any] = {
        "ghx": solution.policy[order][:, np.searchsorted(solution.states, states)],
        "ghu": solution.impact[order],
        "order_var": order[:, None] + 1.0,
        "inv_order_var": np.argsort(order)[:, None] + 1.0,
        "state_var": states[None] + 1.0,
    }
    if len(solution.variables) > (declared := len(step.space.declarations.names("variable"))):
        fields = dict.fromkeys(fields, Unknown(step.line, "has auxiliary variables, which Dynare numbers otherwise"))
    return fields | {"ys": solution.steady_state[:declared, None]}


def _simulation(step: Step, session: Session, solution: LinearSolution, periods: int) -> tuple[Simulation, Output]:
    start, notes = stated_start(step, solution)
    sample = Simulation(start, session.generator.standard_normal((periods, len(solution.shocks))))
    shocks = sample.innovations @ solution.shock_root.T
    results = {
        "endo_simul": solution.simulate(shocks, start)[:, : len(step.space.declarations.names("variable"))].T,
        "exo_simul": shocks + list(levels(step.space, solution.shocks).values()),
    }
    notes.append(
        f"{periods:,} periods were simulated. The random numbers are not Dynare's, so the series and all that is "
        "computed from them differ from its own by sampling error."
    )
    return sample, Output(fields={"simulated_periods": periods}, notes=notes, effects=Effects(results=results))


def _moments(step: Step, solution: LinearSolution, sample: Simulation | None) -> Output:
    if sample is None:
        output = theoretical(step, solution)
    elif len(sample.innovations) > (drop := step.options.whole("drop", 100)):
        output = simulated(step, solution, sample, drop)
    else:
        warn(f"{step.line}: drop={drop} leaves none of the simulated periods, so there are no moments. Raise periods.")
        output = Output()
    return output | forecast_error_shares(step, solution)


def _responses(step: Step, solution: LinearSolution) -> Output:
    if (table := responses_at(step, solution, step.variables)) is None:
        idle = not solution.shock_covariance.any()
        return Output(fields={"irfs": {}}, notes=["No shock has a variance. Give them one in a shocks block."] * idle)
    irfs = by_shock(table)
    named = {f"{name}_{shock}": path[None] for shock, paths in irfs.items() for name, path in paths.items()}
    earlier = step.space.results.get("irfs")
    return Output(
        panels=response_panels(step, "Responses", value=table),
        fields={"irfs": irfs},
        effects=Effects(results={"irfs": (earlier if isinstance(earlier, dict) else {}) | named}),
    )
