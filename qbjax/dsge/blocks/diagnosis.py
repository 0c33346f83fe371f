"""Explains why a model with blocks has no solution, and warns of blocks that do not fit the model."""

from collections.abc import Sequence

import numpy as np

from qbjax.dsge.blocks.rules import SequenceRules
from qbjax.dsge.diagnosis import place_of
from qbjax.dsge.solver import Solver
from qbjax.results.errors import warn
from qbjax.results.status import Code, Status
from qbjax.runtime.parameters import Params
from qbjax.sequence.system import StackedLayout, StackedSystem
from qbjax.sequence.walras import Redundancy, own_budget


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
            f"A block's Jacobians are not finite {place}. Check its function, that a friction lies between 0 and "
            "1, and that no parameter lies outside a grid of Jacobians.",
        )
    turns, layout = np.asarray(elimination.turns), rules.stacked.layout
    if not elimination.regular_symbol or (code == Code.INDETERMINATE and turns.sum() == 0):
        return Status(
            code,
            f"The system is singular {place}: with the blocks, the equations do not determine every path. Look for an "
            "equation that the others imply, such as two markets that clear by one budget constraint. If the interest "
            "rate is high, clear the asset market and not the goods market.",
        )
    if code == Code.EXPLOSIVE and turns.sum() <= 0:
        variables = [
            k for part, own in zip(layout.dynamic_parts, turns, strict=True) if own > 0 for k in part.variables
        ]
        listed = ", ".join(rules.solver.equations.ordered[k] for k in variables[:4])
        return Status(
            code,
            f"No stable solution {place}: {listed} would explode, and nothing that looks ahead can offset that. Check "
            "the persistence of shocks, and that taxes repay debt.",
        )
    count = f"the winding number is {int(turns.sum())}, where a unique solution has 0"
    inputs = (
        f"Also check that the Jacobians are not transposed, that {rules.periods} periods are enough for them, and that "
        "you do not clear both the goods market and the asset market where one implies the other."
    )
    if code == Code.INDETERMINATE:
        return Status(
            code, f"Many stable solutions {place}: {count}. Check that policy reacts enough to inflation. {inputs}"
        )
    return Status(
        code,
        f"No stable solution {place}: {count}. Check that taxes repay debt, the timing of stocks, and the persistence "
        "of shocks. If a block gives spending, check that its income and interest are those that the rest of the "
        f"model pays, since any gap piles up as wealth. {inputs}",
    )


def warn_of_budget(solver: Solver, system: StackedSystem, units: np.ndarray, found: Sequence[Redundancy]) -> None:
    """Jacobians that keep a budget are a household's, and a closed economy must then obey Walras's law."""
    # With several outputs, such as hours too, spending alone may nearly keep a budget that the model need not.
    for block in () if found or len(system.layout.dense) > 1 else system.layout.dense:
        output = solver.equations.ordered[block.output]
        if (rate := own_budget(system, units, block)) is not None:
            warn(
                f"The Jacobians of {output} keep a budget at an interest rate of {rate:.2%}, and the model does not "
                "pay the income that they assume. So the agents' wealth matches no asset, and responses may be wrong. "
                "Check the units, the timing of the rate, and that taxes cover the interest on public debt. If the "
                "gap is lent abroad, add the equation for that wealth."
            )
        elif own_budget(system, units, block, transposed=True) is not None:
            warn(
                f"The Jacobians of {output} keep a budget only if they are transposed. Give each a row for each period "
                "of its output, and a column for each period of its input."
            )


def warn_of_shocks(solver: Solver, layout: StackedLayout, redundancies: Sequence[Redundancy]) -> None:
    structure, replaced = solver.equations.structure, [block.row for block in layout.blocks]
    uses, inputs = structure.pattern[:, structure.splits[-1] :], {k for block in layout.blocks for k, _ in block.shocks}
    for k, shock in enumerate(solver.equations.shocks):
        if uses[replaced, k].any() and not np.delete(uses[:, k], replaced).any() and k not in inputs:
            warn(
                f"The shock {shock} appears only in an equation that a block replaces, so it now has no effect. To "
                "keep it, give the block a Jacobian by it."
            )
        if rates := [one.interest for one in redundancies if k in one.breaking]:
            warn(
                f"The shock {shock} adds to demand or income with nobody paying for it, so wealth and the responses to "
                f"it grow by {rates[0]:.2%} a period. Let it enter the block's income, as a tax does."
            )
