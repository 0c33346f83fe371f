"""Finds conditions that Walras's law makes redundant: present values of the equations that vanish on any path.

Each adds a turn to the winding number, though it takes no solution away. The search runs on the host.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float

from qbjax.sequence.frequencies import RADIUS
from qbjax.sequence.system import BlockRow, StackedSystem

_BALANCED = 2e-3  # of a budget's terms, on top of the error of their sum beyond the last period
_MOST_UNSURE = 0.05
_MATERIAL = 0.2  # of a shock's slope; the weights of equations outside a budget are zero only roughly
_INTEREST = np.r_[-np.geomspace(2e-3, 5e-5, 6), np.geomspace(5e-5, 1.0, 70)]


class Redundancy(NamedTuple):
    part: int
    """The dynamic part of the system that has the turn."""
    interest: float
    """The rate at which it discounts."""
    breaking: tuple[int, ...]
    """The shocks that do not vanish in it."""


def redundancies(system: StackedSystem, units: np.ndarray) -> list[Redundancy]:
    """Only sums that include a block count. Each belongs to the first part that completes it."""
    layout, found = system.layout, list[Redundancy]()
    for k, part in reversed(list(enumerate(layout.dynamic_parts))):
        blocks = [block for block in layout.dense if block.row in part.reach]
        earlier = [one.interest for one in found if layout.dynamic_parts[one.part].rows[0] in part.reach]
        if len(blocks) <= len(earlier):
            continue
        others = np.setdiff1d(part.reach, [block.row for block in layout.blocks])
        slopes = np.array([system.lead, system.current, system.lag])[:, others]
        sums = _PresentValues(slopes, np.asarray(system.shock)[others], system.maps.matrices, units, blocks).vanishing()
        for rate in earlier[: len(sums)]:
            sums.pop(int(np.argmin([abs(other - rate) for other, _ in sums])))
        found += [Redundancy(k, *one) for one in sums]
    return found


def own_budget(system: StackedSystem, units: np.ndarray, block: BlockRow, *, transposed: bool = False) -> float | None:
    """The one rate, if any, at which this output's present value depends only on the inputs' present values."""
    size, matrices = len(units), tuple(np.asarray(x).T if transposed else x for x in system.maps.matrices)
    # With an equation for each variable that is free to cancel it, only a budget's dependence on the date is left.
    free = np.zeros((size, size)), np.eye(size), np.zeros((size, size))
    values = _PresentValues(free, np.zeros((size, 0)), matrices, units, [block], first=1)
    rates = [rate for rate, _ in values.vanishing()]
    return rates[0] if rates and values.is_sharp(rates[0]) else None


def redundant_turns(system: StackedSystem, found: Sequence[Redundancy]) -> np.ndarray:
    return np.bincount(np.array([one.part for one in found], int), minlength=len(system.layout.dynamic_parts))


class _Gap(NamedTuple):
    size: float
    allowed: float
    of_blocks: np.ndarray
    of_others: np.ndarray
    """The rows' weights in the sum that leaves the least."""


class _PresentValues:
    """The slopes of some equations' present values on each variable in a few early periods."""

    def __init__(
        self, slopes: Any, shocks: Any, jacobians: Any, units: np.ndarray, blocks: list[BlockRow], first: int = 0
    ) -> None:
        """`slopes` are the other equations' on leads, current values and lags. The dates start at `first`."""
        scales = 1 / np.maximum(np.abs(np.asarray(slopes) * units).sum(0).max(1, keepdims=True), 1e-300)
        self._matrices, self._shocks = (scales * np.asarray(slopes) * units).mT, scales * shocks
        self._dates = np.array([s for s in (0, 1, 2, 4, 8, 16) if first <= s < len(jacobians[0]) / 4])
        self._blocks, self._units = blocks, units
        self._columns = {k: np.asarray(jacobians[k])[:, self._dates] for block in blocks for k in block.maps}

    def is_sharp(self, rate: float) -> bool:
        """Whether the sum fails to vanish at a higher rate. Jacobians that only look back keep a budget at any."""
        gap = self._gap(2 * rate + 0.05, np.zeros((0, len(self._blocks))))
        return gap.size > 3 * gap.allowed

    def vanishing(self) -> list[tuple[float, tuple[int, ...]]]:
        """Each one's rate and breaking shocks. One that is found is set aside, since two rates may be very close."""
        found, spent = [], np.zeros((0, len(self._blocks)))
        while len(spent) < len(self._blocks) and (best := self._search(spent)):
            (rate, gap), inputs = best, [shock for block in self._blocks for shock, _ in block.shocks]
            spent, sizes = np.r_[spent, [gap.of_blocks]], np.abs(self._shocks).max(0, initial=0)
            breaking = np.flatnonzero(np.abs(gap.of_others @ self._shocks) > _MATERIAL * sizes)
            if 1 / (1 + rate) < RADIUS:
                found.append((rate, tuple(k for k in breaking.tolist() if k not in inputs)))
        return found

    def _search(self, spent: np.ndarray) -> tuple[float, _Gap] | None:
        def square(rate: float) -> float:
            return self._gap(rate, spent).size ** 2

        gaps = np.array(list(map(square, _INTEREST)))
        dips = np.flatnonzero((gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:]))
        for k in sorted(dips, key=lambda k: gaps[k + 1]):
            least = scipy.optimize.minimize_scalar(square, bounds=_INTEREST[[k, k + 2]], options={"xatol": 1e-10})
            rate = float(least.x)
            if (gap := self._gap(rate, spent)).size < gap.allowed:
                return rate, gap
        return None

    def _gap(self, rate: float, spent: np.ndarray) -> _Gap:
        discount, (lead, current, lag) = 1 / (1 + rate), self._matrices
        others = lead / discount * (self._dates > 0)[:, None, None] + current + lag * discount
        blocks = np.zeros((2, *others.shape[:2], len(self._blocks)))
        for column, block in enumerate(self._blocks):
            blocks[..., block.output, column] = 1
            for variable, k in zip(block.inputs, block.maps, strict=True):
                size = self._units[variable] / self._units[block.output]
                blocks[..., variable, column] -= size * self._discounted(self._columns[k], discount)
        scale = np.maximum(np.abs(blocks[0]).max(2, keepdims=True), 1.0) * len(others) ** 0.5
        others, whole, shorter = ((x / scale).reshape(scale.size, -1) for x in (others, *blocks))
        open_sums = scipy.linalg.null_space(spent) if len(spent) else np.eye(len(self._blocks))
        free, own = np.c_[others, whole @ spent.T], whole @ open_sums
        weights = np.linalg.lstsq(free, own)[0]
        _, sizes, sums = np.linalg.svd(own - free @ weights, full_matrices=False)
        unsure = np.linalg.norm((whole - shorter) @ open_sums @ sums[-1])
        allowed = _BALANCED + min(2 * float(unsure), _MOST_UNSURE)
        return _Gap(sizes[-1], allowed, open_sums @ sums[-1], weights[: others.shape[1]] @ sums[-1])

    def _discounted(self, columns: Any, discount: float) -> Float[np.ndarray, "2 date"]:
        """Each column's value at its own date with a geometric tail: from all periods, and from a quarter fewer."""
        step, values = max(len(columns) // 16, 1), []
        for rows in (columns, columns[: len(columns) - len(columns) // 4]):
            last, before, powers = rows[-1], rows[-1 - step], discount ** np.arange(len(rows))
            ratio = np.divide(last, before, np.zeros_like(last), where=last * before > 0)
            fading = np.minimum(np.minimum(ratio, 1.0) ** (1 / step) * discount, 1 - 1e-9)
            values.append((powers @ rows + powers[-1] * last * fading / (1 - fading)) / discount**self._dates)
        return np.array(values)
