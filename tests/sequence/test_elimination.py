"""The elimination of a stacked system, against that system written out in full."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qbjax.sequence.elimination import Elimination
from qbjax.sequence.structure import Scales, parts_in
from qbjax.sequence.system import BlockRow, PathMaps, StackedLayout, StackedSystem
from tests.kernels import VARIANTS, assert_close, on


def random_system(periods, size):
    """Two outputs feed back, one of them on itself. Nothing reads the last two variables."""
    random, last = np.random.default_rng(periods), size - 1
    blocks = (BlockRow(1, 0, (0, 2), (0, 1)), BlockRow(0, 1, (2,), (2,)), BlockRow(last, last, (1,), (3,), (), False))
    lead, current, lag = random.normal(size=(3, size, size)) * (random.random((3, size, size)) < 0.6) / size
    current += 2 * np.eye(size)
    for matrix in lead, current, lag:
        matrix[[0, 1, last]] = matrix[:, last] = 0
    lag[last - 1, last - 1], lead[:, last - 1], current[: last - 1, last - 1], lag[: last - 1, last - 1] = 0.5, 0, 0, 0
    current[[1, 0, last], [0, 1, last]] = 1
    fading = 0.6 ** abs(np.subtract.outer(*[np.arange(periods)] * 2))
    maps = PathMaps.of(list(0.3 * fading * random.normal(size=(4, periods, periods))))
    lagging, leading = (tuple(np.flatnonzero(matrix.any(1)).tolist()) for matrix in (lag, lead))
    uses = (lead != 0) | (current != 0) | (lag != 0)
    uses[[1, 0, last], [2, 2, 1]] = True
    layout = StackedLayout(periods, blocks, lagging, leading, parts_in(uses, {0, 1, *lagging, *leading}))
    return StackedSystem(lead, current, lag, np.zeros((size, 1)), maps, layout)


def in_full(system):
    periods = system.layout.periods
    shifts = zip((system.lead, system.current, system.lag), (1, 0, -1), strict=True)
    full = sum(np.kron(matrix, np.eye(periods, k=k)) for matrix, k in shifts).reshape([len(system.lag), periods] * 2)
    for block in system.layout.blocks:
        for variable, k in zip(block.inputs, block.maps, strict=True):
            full[block.row, :, variable] -= system.maps.matrices[k]
    return full.reshape(len(full) * periods, -1)


@pytest.mark.sanitised
@pytest.mark.parametrize("variant", ["jax", *VARIANTS])
@pytest.mark.parametrize(("periods", "size"), [(21, 5), pytest.param(34, 9, marks=pytest.mark.slow)])
def test_solves_the_system_and_its_transpose(variant, periods, size):
    system, right = random_system(periods, size), np.random.default_rng(0).normal(size=(2, size, periods))

    # Made-up counts of redundant conditions bring about slopes in the last period.
    made_up = 50 * (-1) ** np.arange(1, len(system.layout.dynamic_parts) + 1)

    def both(system, right):
        elimination = Elimination.of(system, Scales(np.ones(size), 2.0 ** np.arange(size)), made_up)
        paths, pull = jax.vjp(lambda x: elimination.solve(system, x, jnp.array(True)), right)
        return paths, *pull(right), elimination.regular, elimination.terminal

    *found, regular, terminal = on(variant, both, system, right)
    full = in_full(system) + np.kron(terminal, np.diag(np.arange(periods) == periods - 1))
    expected = [np.linalg.solve(matrix, right.reshape(2, -1).T).T.reshape(right.shape) for matrix in (full, full.T)]
    assert regular
    assert terminal.any()
    assert_close(found, expected, 1e-11)
