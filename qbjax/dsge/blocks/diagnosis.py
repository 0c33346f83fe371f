"""Explains why a model with blocks has no solution, and warns of shocks that a block leaves without a meaning."""

import numpy as np

from qbjax.dsge.blocks.rules import SequenceRules
from qbjax.dsge.diagnosis import place_of
from qbjax.dsge.solver import Solver
from qbjax.results.errors import warn
from qbjax.results.status import Code, Status
from qbjax.runtime.parameters import Params
from qbjax.sequence.structure import Redundancy
from qbjax.sequence.system import StackedLayout


def diagnose_blocks(rules: SequenceRules, changed: Params) -> Status:
    """Of a failure at a steady state, with possible shocks."""
    code, place, elimination = Code(int(rules.status.code)), place_of(changed), rules.elimination
    if code == Code.UNDEFINED:
        system, names = rules.stacked, rules.solver.equations.structure.names
        finite = np.isfinite(np.c_[system.lead, system.current, system.lag, system.shock]).all(1)
        if not finite.all():
            return Status(
                code,
                f"The derivatives of equation {names[int(np.argmin(finite))]!r} are not finite {place}. Look for a "
                "division by zero, or a root or a log of zero.",
            )
        return Status(
            code,
            f"A block's Jacobians are not finite {place}. Check its function, and that no parameter lies outside a "
            "grid of Jacobians.",
        )
    if elimination.explosive_process:
        return Status(code, f"No stable solution {place}: an exogenous process explodes. Check its persistence.")
    if not elimination.regular_symbol or rules.excess_turns == 0:
        return Status(
            code,
            f"The system is singular {place}: with the blocks, the equations do not determine every path. Look for an "
            "equation that the others imply, such as two markets that clear by one budget constraint.",
        )
    needed = int(elimination.winding - rules.excess_turns)
    count = f"the winding number is {int(elimination.winding)}, where a unique solution needs {needed}"
    count += ", since one market clears by Walras's law" * (needed > 0)
    if code == Code.INDETERMINATE:
        return Status(code, f"Many stable solutions {place}: {count}. Check that policy reacts enough to inflation.")
    return Status(
        code,
        f"No stable solution {place}: {count}. Check that taxes repay debt, the timing of stocks, and the persistence "
        "of shocks. If a block gives spending, check that its income and interest are those that the rest of the "
        "model pays, since any gap piles up as wealth.",
    )


def warn_of_shocks(solver: Solver, layout: StackedLayout, redundancy: Redundancy) -> None:
    structure, replaced = solver.equations.structure, [block.row for block in layout.blocks]
    uses, inputs = structure.pattern[:, structure.splits[-1] :], {k for block in layout.blocks for k, _ in block.shocks}
    for k, shock in enumerate(solver.equations.shocks):
        if uses[replaced, k].any() and not np.delete(uses[:, k], replaced).any() and k not in inputs:
            warn(
                f"The shock {shock} appears only in an equation that a block replaces, so it now has no effect. To "
                "keep it, give the block a Jacobian by it."
            )
        if k in redundancy.breaking:
            warn(
                f"The shock {shock} adds to demand or income with nobody paying for it, so wealth and the responses to "
                f"it grow by {redundancy.interest:.2%} a period. Let it enter the block's income, as a tax does."
            )
