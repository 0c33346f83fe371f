"""Places the blocks' Jacobians among a model's equations, and refuses what cannot be solved at any parameters."""

import itertools
from collections import Counter
from collections.abc import Sequence

import numpy as np

from qbjax.dsge.blocks.block import JacobianBlock
from qbjax.dsge.solver import Solver
from qbjax.results.errors import InputError, suggest
from qbjax.sequence.structure import parts_in, undetermined, with_feedback
from qbjax.sequence.system import BlockRow, StackedLayout

_RENAME = "To choose and rename Jacobians, use qb.read_jacobians."


def lay_out(solver: Solver, blocks: Sequence[JacobianBlock]) -> StackedLayout:
    """Only the last block is new."""
    equations, structure = solver.equations, solver.equations.structure
    names = equations.ordered
    _check_names(solver, blocks)
    rows, count = [], itertools.count()
    for one in blocks:
        for row, (output, inputs) in zip(one.rows, one.inputs, strict=True):
            places = {name: next(count) for name in inputs}
            shocks = tuple((k, places.pop(name)) for k, name in enumerate(equations.shocks) if name in places)
            variables = tuple(map(names.index, places))
            rows.append(BlockRow(row, names.index(output), variables, tuple(places.values()), shocks))
    pattern = structure.pattern.copy()
    pattern[[block.row for block in rows]] = False
    lead, uses, lag, _ = np.split(pattern, structure.splits, 1)
    uses[:, structure.blocks.forward] |= lead
    uses[:, structure.blocks.states] |= lag
    for block in rows:
        uses[block.row, [block.output, *block.inputs]] = True
    if loose := [names[k] for k in undetermined(uses)]:
        cause = f"{loose[0]} appears in no equation"
        if len(loose) > 1:
            cause = f"the {len(loose)} variables {', '.join(loose)} appear in only {len(loose) - 1} of the equations"
        raise InputError(
            f"With this block the system is singular: {cause}. Check that replaces names the equations which the "
            "block stands for, and that the block has all its inputs."
        )
    lagging, leading = (tuple(np.flatnonzero(part.any(1)).tolist()) for part in (lag, lead))
    marked = with_feedback(uses, rows, {*lagging, *leading})
    parts = parts_in(uses, {*lagging, *leading, *(block.row for block in marked if block.feeds_back)})
    return StackedLayout(blocks[0].periods, marked, lagging, leading, parts)


def check_restrictions(solver: Solver, blocks: Sequence[JacobianBlock], layout: StackedLayout) -> None:
    """A block's agents learn of a restricted shock in period 1, so nothing that they see or do may move before."""
    equations, names = solver.equations, solver.equations.ordered
    involved = {name for block in blocks for output, inputs in block.inputs for name in (output, *inputs)}
    for restriction in solver.restrictions:
        shock = equations.shocks[restriction.shock]
        if early := [name for name in (shock, *(names[k] for k in restriction.columns)) if name in involved]:
            raise InputError(
                f"Under the information restriction on {shock}, {early[0]} moves on impact. It belongs to a block, "
                "whose Jacobians do not say what happens to agents who have not seen the shock. Give the block a "
                "variable that does not move on impact, such as a real rate with an equation of its own."
            )
        if gone := [block.row for block in layout.blocks if block.row in restriction.rows]:
            raise InputError(
                f"The information restriction on {shock} uses the equation {equations.structure.names[gone[0]]!r}, "
                "which a block replaces. Take it out of the restriction."
            )


def _check_names(solver: Solver, blocks: Sequence[JacobianBlock]) -> None:
    block, variables = blocks[-1], solver.equations.variables[: solver.declared]
    known = (*variables, *solver.equations.shocks)
    for output, inputs in block.inputs:
        if output not in variables:
            raise InputError(
                f"The block's output {output!r} is not a variable of the model. {suggest(output, variables)} {_RENAME}"
            )
        if strange := [name for name in inputs if name not in known]:
            raise InputError(
                f"The block's input {strange[0]!r} is not a variable or a shock of the model. "
                f"{suggest(strange[0], known)} {_RENAME}"
            )
    if len(block.rows) != len(block.inputs):
        outputs = ", ".join(output for output, _ in block.inputs)
        raise InputError(
            f"The block has {len(block.inputs)} outputs ({outputs}), and replaces {len(block.rows)} equations. Name "
            "one equation for each output."
        )
    replaced = Counter(
        f"The equation {solver.equations.structure.names[k]!r} is replaced" for x in blocks for k in x.rows
    )
    given = Counter(f"The variable {output!r} is an output" for one in blocks for output, _ in one.inputs)
    if repeated := [what for what, count in (replaced + given).items() if count > 1]:
        raise InputError(f"{repeated[0]} twice. Start again from the model without that block, or leave one out.")
