"""The geometry of the report's picture of a sensitivity matrix, and the worst-case results that stand beside it."""

from typing import NamedTuple

import numpy as np

from qbjax.inference.classical.residual_tests import describe_joint_test
from qbjax.inference.classical.sensitivity import sensitivity_grid
from qbjax.inference.classical.standard_errors import Sandwich
from qbjax.inference.classical.worst_case import WorstCase, linear_moments_of

REACH = 12  # from the middle of a cell to the end of the longest bar, in whole steps so that the page stays small
_MOST_TESTED = 600  # moments; the time of the joint test grows with their cube


class SensitivityCell(NamedTuple):
    share: float
    shade: float
    bars: int
    up: str
    down: str
    """The outlines of the bars of each sign, as SVG paths. A bar is one unit wide."""


class SensitivityTable(NamedTuple):
    shocks: dict[str, int]
    """The number of columns of each. In a joined target the name begins with that of the part."""
    columns: list[str]
    rows: dict[str, list[SensitivityCell]]


def table(errors: Sandwich) -> SensitivityTable:
    groups, heights, shares = sensitivity_grid(errors)
    shocks = [": ".join(filter(None, (group.part, group.shock))) for group in groups]
    steps = np.rint(REACH * heights).astype(int)

    def cell(row: int, column: int) -> SensitivityCell:
        bars, share = steps[row, groups[column].places], shares[row, column]
        return SensitivityCell(share, share / shares.max(), len(bars), _path(bars.clip(0)), _path(bars.clip(None, 0)))

    return SensitivityTable(
        {shock: shocks.count(shock) for shock in shocks if shock},
        [group.name for group in groups],
        {name: [cell(row, column) for column in range(len(groups))] for row, name in enumerate(errors.names)},
    )


def _path(steps: np.ndarray) -> str:
    changes = np.flatnonzero(np.diff(steps, prepend=0, append=0))
    corners = "".join(f"H{k}V{-step}" for k, step in zip(changes, np.append(steps, 0)[changes], strict=True))
    return corners and f"M0 0{corners}"


def joint_test(errors: WorstCase) -> str:
    """A sentence on the overidentification test, if there is one."""
    count, size = linear_moments_of(errors).directions().shape
    if count <= size:
        return ""
    if count > _MOST_TESTED:
        return f"With {count} moments the overidentification test is slow. Call worst_case.overidentification()."
    test = errors.overidentification()
    return f"Overidentification test: {describe_joint_test(test)} {test.status.message}".strip()
