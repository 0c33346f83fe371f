"""Equations with one lead and one lag, some of which are replaced by Jacobians, stacked over a number of periods."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qbjax.sequence.frequencies import waves_of
from qbjax.sequence.winding import symbol


class PathMap(NamedTuple):
    """A Jacobian with what the solver needs of it. For a fixed one that is computed once."""

    matrix: Float[Array, "period period"]
    weights: Float[Array, "period 2 wave"]
    symbol: Float[Array, "2 point"]

    @classmethod
    def of(cls, matrix: Any) -> "PathMap":
        waves = waves_of(len(matrix))
        held: Any = matrix if isinstance(matrix, np.ndarray) else lax.stop_gradient(matrix)
        return cls(matrix, waves.weights(held), symbol(held, waves))


class BlockRow(NamedTuple):
    """The equation `x[output] = Σ J x[input]`."""

    row: int
    output: int
    inputs: tuple[int, ...]
    feeds_back: bool = True
    """Whether the output moves an input of any block. If not, it is computed afterwards."""


class Layout(NamedTuple):
    """What holds for a stacked system at any parameters."""

    periods: int
    blocks: tuple[BlockRow, ...]
    lagging: tuple[int, ...]
    """The other equations that have a lag."""
    leading: tuple[int, ...]

    @property
    def dense(self) -> list[int]:
        """The positions of the blocks' rows that meet the dense solve."""
        return [k for k, block in enumerate(self.blocks) if block.feeds_back]


class StackedSystem(eqx.Module):
    """`lead @ x(t+1) + current @ x(t) + lag @ x(t-1)`, less the Jacobians' terms, with x zero outside the periods.

    In a block's row, the three matrices hold only a one for its output.
    """

    lead: Float[Array, "n n"]
    current: Float[Array, "n n"]
    lag: Float[Array, "n n"]
    maps: tuple[tuple[PathMap, ...], ...]
    """For each of the layout's blocks, by its inputs."""
    layout: Layout = eqx.field(static=True)

    def residuals(self, paths: Float[Array, "column n period"]) -> Float[Array, "column n period"]:
        later, earlier = (lax.pad(paths, 0.0, [(0, 0, 0), (0, 0, 0), (by, -by, 0)]) for by in (-1, 1))
        banded = self.lead @ later + self.current @ paths + self.lag @ earlier
        return banded - self.block_terms(paths, range(len(self.maps)))

    def block_terms(self, paths: Float[Array, "column n period"], chosen: Any) -> Float[Array, "column n period"]:
        """The Jacobians times their inputs, in the rows of the `chosen` blocks."""
        rows = [jnp.zeros((len(paths), self.layout.periods))] * paths.shape[1]
        for k in chosen:
            block = self.layout.blocks[k]
            for variable, one in zip(block.inputs, self.maps[k], strict=True):
                rows[block.row] = rows[block.row] + paths[:, variable] @ one.matrix.T
        return jnp.stack(rows, 1)
