"""What is found out about a stacked system once, on the host: its units, its order and its redundant conditions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from qbjax.sequence.frequencies import RADIUS
from qbjax.sequence.system import BlockRow, StackedSystem

_BALANCED = 2e-3  # of the terms of a budget constraint, which a truncated Jacobian keeps only so well
_INTEREST = np.r_[-np.geomspace(2e-3, 5e-5, 4), np.geomspace(5e-5, 0.3, 40)]


def matching(uses: Bool[np.ndarray, "equation variable"]) -> np.ndarray:
    """For each variable an equation of its own that uses it, or -1 where too few are left."""
    return maximum_bipartite_matching(scipy.sparse.csr_array(uses), "row")


def undetermined(uses: Bool[np.ndarray, "equation variable"]) -> list[int]:
    """The variables that together appear in fewer equations than there are of them."""
    owners = matching(uses)
    found = np.flatnonzero(owners < 0).tolist()
    for variable in found:
        found += [k for k in np.flatnonzero(uses[owners, variable] & (owners >= 0)).tolist() if k not in found]
    return found


def with_feedback(uses: Bool[np.ndarray, "equation variable"], blocks: Sequence[BlockRow]) -> tuple[BlockRow, ...]:
    """Mark the outputs that nothing in the blocks depends on."""
    owners, inputs = matching(uses), {variable for block in blocks for variable in block.inputs}
    moves = scipy.sparse.csr_array(uses[owners].T)

    def marked(block: BlockRow) -> BlockRow:
        reached = breadth_first_order(moves, block.output, return_predecessors=False).tolist()
        if owners[block.output] != block.row or inputs & set(reached):
            return block
        return block._replace(feeds_back=False, moves=tuple(reached))

    return tuple(map(marked, blocks))


def exogenous_processes(
    uses: Bool[np.ndarray, "equation variable"], others: Sequence[int]
) -> tuple[tuple[int, int], ...]:
    """Each equation and its variable, where those do not depend on the equations in `others`."""
    owners = matching(uses)
    touched = np.isin(owners, others)
    for _ in owners:
        touched |= uses[owners][:, touched].any(1)
    return tuple((int(owners[k]), int(k)) for k in np.flatnonzero(~touched))


def typical_units(system: StackedSystem) -> Float[np.ndarray, " n"]:
    """Powers of two that bring the largest slope in each row and column near one."""
    sizes = np.abs(system.lead) + np.abs(system.current) + np.abs(system.lag)
    for block in system.layout.blocks:
        sizes[block.row, list(block.inputs)] += [np.abs(system.maps.matrices[k]).max() for k in block.maps]
    units = np.ones(len(sizes))
    for _ in range(20):
        rows, columns = (np.where(x > 0, x, 1.0) ** -0.5 for x in (sizes.max(1), sizes.max(0)))
        sizes, units = rows[:, None] * sizes * columns, units * columns
    return np.exp2(np.round(np.log2(units)))


class Redundancy(NamedTuple):
    """Present values of the equations that vanish on any path, as by Walras's law. Each adds a turn to the winding."""

    conditions: int = 0
    interest: float = 0.0
    """The rate at which they discount."""
    breaking: tuple[int, ...] = ()
    """The shocks that do not vanish in them."""


def redundancy(system: StackedSystem, units: np.ndarray) -> Redundancy:
    """Only sums that include a block count."""
    if not system.layout.dense:
        return Redundancy()
    values = _PresentValues(system, units)
    gaps = np.array([values.gaps(rate)[0][-1] for rate in _INTEREST])
    for k in np.flatnonzero((gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:])):
        bounds, options = _INTEREST[[k, k + 2]], {"xatol": 1e-10}
        rate = scipy.optimize.minimize_scalar(lambda x: values.gaps(x)[0][-1], bounds=bounds, options=options).x
        found, weights = values.gaps(rate)
        if 1 / (1 + rate) < RADIUS and (count := int(np.sum(found < _BALANCED))):
            slopes = values.rows[:, None] * np.asarray(system.shock)
            left = np.abs(weights[-count:] @ slopes[values.banded]).max(0)
            inputs = [shock for block in system.layout.blocks for shock, _ in block.shocks]
            others = ~np.isin(np.arange(len(left)), inputs)
            breaking = others & (left > 10 * _BALANCED * np.abs(slopes).max(0))
            return Redundancy(count, float(rate), tuple(np.flatnonzero(breaking).tolist()))
    return Redundancy()


class _PresentValues:
    """The slopes of each equation's present value on each variable in a few early periods."""

    def __init__(self, system: StackedSystem, units: np.ndarray) -> None:
        layout = system.layout
        matrices = [np.asarray(matrix) * units for matrix in (system.lead, system.current, system.lag)]
        self.rows = 1 / np.maximum(np.abs(matrices).sum(0).max(1), 1e-300)
        self.banded = np.setdiff1d(np.arange(len(units)), [block.row for block in layout.blocks])
        self._matrices = [(self.rows[:, None] * matrix)[self.banded].T for matrix in matrices]
        self._dates = np.array([s for s in (0, 1, 2, 4, 8, 16) if s < layout.periods / 4])
        self._system, self._units = system, units

    def gaps(self, rate: float) -> tuple[np.ndarray, np.ndarray]:
        """What is left of sums of the blocks' rows, from the most to the least, and the other rows' weights in them."""
        discount, layout, (lead, current, lag) = 1 / (1 + rate), self._system.layout, self._matrices
        banded = lead / discount * (self._dates > 0)[:, None, None] + current + lag * discount
        blocks = np.zeros((*banded.shape[:2], len(layout.dense)))
        for column, block in enumerate(layout.dense):
            blocks[:, block.output, column] = 1
            for variable, k in zip(block.inputs, block.maps, strict=True):
                size = self._units[variable] / self._units[block.output]
                blocks[:, variable, column] -= size * self._discounted(self._system.maps.matrices[k], discount)
        scale = np.maximum(np.abs(blocks).max((0, 2)), 1.0)[:, None] * len(blocks) ** 0.5
        banded, blocks = ((x / scale).reshape(x.shape[0] * x.shape[1], -1) for x in (banded, blocks))
        weights = np.linalg.lstsq(banded, blocks)[0]
        _, gaps, sums = np.linalg.svd(blocks - banded @ weights, full_matrices=False)
        return gaps, sums @ weights.T

    def _discounted(self, matrix: Any, discount: float) -> Any:
        """Each column's value at its own date, with a geometric tail after the last period."""
        columns, step = matrix[:, self._dates], max(len(matrix) // 16, 1)
        last, before = columns[-1], columns[-1 - step]
        ratio = np.divide(last, before, np.zeros_like(last), where=last * before > 0)
        fading = np.minimum(np.minimum(ratio, 1.0) ** (1 / step) * discount, 1 - 1e-9)
        powers = discount ** np.arange(len(matrix))
        return (powers @ columns + powers[-1] * last * fading / (1 - fading)) / discount**self._dates
