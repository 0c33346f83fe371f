"""What is found out about a stacked system once, on the host: its parts, their order, and its units."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import maximum_bipartite_matching, shortest_path

from qbjax.sequence.system import BlockRow, StackedSystem, SystemPart

Uses = Bool[np.ndarray, "equation variable"]


def undetermined(uses: Uses) -> list[int]:
    """The variables that together appear in fewer equations than there are of them."""
    owners = _matching(uses)
    found = np.flatnonzero(owners < 0).tolist()
    for variable in found:
        found += [k for k in np.flatnonzero(uses[owners, variable] & (owners >= 0)).tolist() if k not in found]
    return found


def parts_in(uses: Uses, dynamic: Collection[int]) -> tuple[SystemPart, ...]:
    """Each comes before those that it depends on. `dynamic` are the rows with a lead, a lag or a dense block."""
    owners, needs = _dependence(uses)
    groups = {tuple(np.flatnonzero(both).tolist()) for both in needs & needs.T}
    parts = []
    for variables in sorted(groups, key=lambda group: (-needs[group[0]].sum(), group)):
        rows, reach = (tuple(owners[k].tolist()) for k in (list(variables), needs[variables[0]]))
        parts.append(SystemPart(rows, variables, reach, any(row in dynamic for row in rows)))
    return tuple(parts)


def with_feedback(uses: Uses, blocks: Sequence[BlockRow], dynamic: Collection[int]) -> tuple[BlockRow, ...]:
    """Mark the outputs that move no block's input, and no equation among the `dynamic` ones."""
    (owners, needs), inputs = _dependence(uses), {variable for block in blocks for variable in block.inputs}

    def marked(block: BlockRow) -> BlockRow:
        reached = np.flatnonzero(needs[:, block.output]).tolist()
        if owners[block.output] != block.row or any(k in inputs or owners[k] in dynamic for k in reached):
            return block
        return block._replace(feeds_back=False, moves=tuple(reached))

    return tuple(map(marked, blocks))


class Scales(NamedTuple):
    """The typical sizes of the equations' terms, and of the variables."""

    rows: Float[np.ndarray, " n"]
    units: Float[np.ndarray, " n"]


def typical_scales(system: StackedSystem) -> Scales:
    """They bring the largest slope in each row and column to one. A change of units changes them in step."""
    sizes = np.abs(system.lead) + np.abs(system.current) + np.abs(system.lag)
    for block in system.layout.blocks:
        sizes[block.row, list(block.inputs)] += [np.abs(system.maps.matrices[k]).max() for k in block.maps]
    # Balancing alone would keep a trace of the user's units, and least squares on the logs keeps none.
    row, column = np.nonzero(sizes > 1e-14 * sizes.max(1, keepdims=True))
    one = np.eye(len(sizes))
    rows, units = np.split(np.exp(np.linalg.lstsq(np.c_[one[row], -one[column]], np.log(sizes[row, column]))[0]), 2)
    for _ in range(30):
        scaled = sizes / rows[:, None] * units
        across, down = (np.where(x > 0, x, 1.0) ** 0.5 for x in (scaled.max(1), scaled.max(0)))
        rows, units = rows * across, units / down
    return Scales(rows, units)


def _matching(uses: Uses) -> np.ndarray:
    """For each variable an equation of its own that uses it, or -1 where too few are left."""
    return maximum_bipartite_matching(scipy.sparse.csr_array(uses), "row")


def _dependence(uses: Uses) -> tuple[np.ndarray, Bool[np.ndarray, "variable variable"]]:
    """Each variable's equation, and the variables that it depends on, itself included."""
    owners = _matching(uses)
    return owners, np.isfinite(shortest_path(scipy.sparse.csr_array(uses[owners]), unweighted=True))
