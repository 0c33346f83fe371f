"""The responses of variables and of named formulas, at any order and for any kind of shock."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.dsge.analysis.impulse_responses import ImpulseResponses, without_rounding_error
from qbjax.dsge.analysis.linear_solution import check_tabular, chosen_names
from qbjax.dsge.higher.impulses import Disturbance
from qbjax.dsge.higher.unit_roots import SHARED_TREND, shares_a_trend
from qbjax.dsge.solver import DecisionRules, Solver, without_message
from qbjax.expressions.formula import Formula
from qbjax.expressions.responses import NamedResponses
from qbjax.results.errors import check_names, warn
from qbjax.runtime.compilation import compiled
from qbjax.runtime.tracing import is_traced


def named_paths(
    rules: DecisionRules,
    formulas: NamedResponses,
    impulse: Disturbance,
    order: int,
    names: Sequence[str],
    last: int,
    shocks: Sequence[int],
) -> Float[Array, "horizon name shock"]:
    """Up to horizon `last`. `formulas` is narrowed to the `names`. At first order all shocks must be asked for."""
    if order == 1:
        deviations = rules.paths(
            last, impulse.units, list(map(rules.solver.equations.ordered.index, formulas.variables))
        )
        return formulas.evaluate(names, impulse.scaled(deviations), rules.constants())
    expansion = rules.expansion(order).narrowed(formulas.variables)
    before, paths = impulse.paths(expansion, last + 1, shocks)
    if formulas.names:
        rows, rest = expansion.positions(formulas.variables), expansion.steady_state
        values = formulas.evaluate(
            names, (rest[:, None] + paths)[:, rows], rules.constants(), before=(rest + before)[rows]
        )
    else:  # adding the steady state would only cost digits
        values = paths[:, expansion.positions(names)]
    return values[..., 1:] - values[..., :1]


def check_formulas(solver: Solver, formulas: NamedResponses, order: int) -> None:
    """Object to those that have no meaning at this order."""
    check_names(formulas.variables, solver.variables_at(order), "variable", f"a solution of order {order}")
    if order > 1 or solver.steady_state.is_zero:
        return
    for name, formula in formulas.formulas:
        if isinstance(formula, Formula) and formula.needs_levels(formulas.variables):
            warn(
                f"The response {name} = {formula.text!r} takes the log of a variable or divides by one. At first order "
                "it gets deviations from the steady state, and not levels. For percent write 100*y/steady_state(y), or "
                "use order=2."
            )


def warn_of_start(rules: DecisionRules, impulse: Disturbance, order: int) -> None:
    """Where the responses of this order depend on a resting point that a unit root spoils. It is silent under jit."""
    matters = order > 2 and impulse.start.place != "steady state"
    if matters and not is_traced(rules) and not np.ndim(rules.ok) and rules.ok and shares_a_trend(rules.expansion(1)):
        warn(SHARED_TREND)


def responses_table(
    rules: DecisionRules,
    named: NamedResponses,
    impulse: Disturbance,
    last: int,
    variables: str | Sequence[str] | None,
    shocks: str | Sequence[str] | None,
) -> ImpulseResponses:
    """A variable comes before a named response of the same name."""
    check_tabular(rules)
    equations, order = rules.solver.equations, rules.order
    own = NamedResponses(named.variables, tuple(pair for pair in named.formulas if pair[0] not in named.variables))
    asked = equations.variables[: rules.solver.declared] if variables is None else variables
    names, _ = chosen_names(asked, (*equations.variables, *own.names), "variable")
    shocks, columns = chosen_names(equations.shocks if shocks is None else shocks, equations.shocks, "shock")
    formulas = own.narrowed(names, last + 1)
    check_formulas(rules.solver, formulas, order)
    warn_of_start(rules, impulse, order)
    values = without_rounding_error(
        np.asarray(_all_shocks(without_message(rules), formulas, impulse, tuple(names), last))
    )
    words = _words(impulse, order, columns)
    return ImpulseResponses(values[..., columns].transpose(2, 0, 1), tuple(shocks), tuple(names), words, rules.status)


@compiled
def _all_shocks(
    rules: DecisionRules, formulas: NamedResponses, impulse: Disturbance, names: Sequence[str], last: int
) -> Array:
    paths = named_paths(rules, formulas, impulse, rules.order, names, last, range(len(rules.shock_sd)))
    return jnp.where(rules.ok, paths, jnp.nan)


def _words(impulse: Disturbance, order: int, columns: Sequence[int]) -> str:
    sizes = {1.0} if impulse.multiples is None else set(np.asarray(impulse.multiples)[columns].tolist())
    size = "one standard deviation" if sizes == {1.0} else f"{min(sizes):g} standard deviations"
    size = "size one" if impulse.units == "unit" else size if len(sizes) == 1 else "the stated sizes"
    start = "the stated levels" if impulse.start.levels else f"the {impulse.start.place}"
    setting = {"deterministic": f"from {start}", "generalised": f"generalised, at {start}", "average": "on average"}
    return size if order == 1 else f"{size} (order {order}, {setting[impulse.kind]})"
