"""Equations with one lead and one lag, some of which are replaced by Jacobians, stacked over a number of periods."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qbjax.sequence.frequencies import waves_of
from qbjax.sequence.winding import symbols


class PathMaps(NamedTuple):
    """Jacobians, with what the solver needs of them. For fixed ones that is computed once."""

    matrices: tuple[Float[Array, "period period"], ...]
    weights: Float[Array, "map period 2 wave"]
    symbols: Float[Array, "map 2 point"]

    @classmethod
    def of(cls, matrices: Sequence[Any]) -> "PathMaps":
        waves, fixed = waves_of(len(matrices[0])), all(isinstance(matrix, np.ndarray) for matrix in matrices)
        held: Any = np.stack(matrices) if fixed else lax.stop_gradient(jnp.stack(matrices))
        return cls(tuple(matrices), waves.weights(held), symbols(held, waves))

    @classmethod
    def joined(cls, parts: Sequence["PathMaps"]) -> "PathMaps":
        matrices, weights, values = zip(*parts, strict=True)
        return cls(sum(matrices, ()), jnp.concatenate(weights), jnp.concatenate(values))


class BlockRow(NamedTuple):
    """The equation `x[output] = Σ J x[input]`."""

    row: int
    output: int
    inputs: tuple[int, ...]
    maps: tuple[int, ...]
    """The places of the inputs' Jacobians."""
    shocks: tuple[tuple[int, int], ...] = ()
    """Each shock that is an input too, with its Jacobian's place."""
    feeds_back: bool = True
    """Whether the output moves an input of any block. If not, it is computed afterwards."""
    moves: tuple[int, ...] = ()
    """The variables that then depend on it."""


class SystemPart(NamedTuple):
    """Equations that must be solved together, and their variables."""

    rows: tuple[int, ...]
    variables: tuple[int, ...]
    reach: tuple[int, ...]
    """Its own rows, and those of all the parts that it depends on."""
    is_dynamic: bool


class StackedLayout(NamedTuple):
    """What holds for a stacked system at any parameters."""

    periods: int
    blocks: tuple[BlockRow, ...]
    lagging: tuple[int, ...]
    """The other equations that have a lag."""
    leading: tuple[int, ...]
    parts: tuple[SystemPart, ...]
    """Each comes before those that it depends on."""

    @property
    def dynamic_parts(self) -> list[SystemPart]:
        """Those that have a winding number of their own."""
        return [part for part in self.parts if part.is_dynamic]

    @property
    def dense(self) -> list[BlockRow]:
        """Those that meet the dense solve."""
        return [block for block in self.blocks if block.feeds_back]


class StackedSystem(eqx.Module):
    """`lead @ x(t+1) + current @ x(t) + lag @ x(t-1) + shock @ e(t)`, less the Jacobians' terms, is zero.

    x is zero outside the periods. In a block's row, the four matrices hold only a one for its output.
    """

    lead: Float[Array, "n n"]
    current: Float[Array, "n n"]
    lag: Float[Array, "n n"]
    shock: Float[Array, "n shock"]
    maps: PathMaps
    layout: StackedLayout = eqx.field(static=True)

    @property
    def is_finite(self) -> Any:
        """A sum is finite only if all its terms are. The weights of one wave are such sums over the periods."""
        parts = self.lead, self.current, self.lag, self.shock, self.maps.weights[..., 0]
        total: Any = sum(part.sum() for part in parts)
        return abs(total) < np.inf

    def for_variables(self, variables: Sequence[int]) -> "StackedSystem":
        """Without the Jacobians of outputs that do not matter for these."""
        kept = tuple(block for block in self.layout.blocks if block.feeds_back or set(block.moves) & set(variables))
        return dataclasses.replace(self, layout=self.layout._replace(blocks=kept))

    def push(self, shock: int, period: int) -> Float[Array, "n period"]:
        """The residuals that the paths must have if the shock is one in this period."""
        push = -self.shock[:, shock, None] * np.eye(1, self.layout.periods, period)
        for block in self.layout.blocks:
            if (k := dict(block.shocks).get(shock)) is not None:
                push += np.eye(len(push), 1, -block.row) * self.maps.matrices[k][:, period]
        return push

    def residuals(self, paths: Float[Array, "column n period"]) -> Float[Array, "column n period"]:
        """Without shocks."""
        later, earlier = (lax.pad(paths, 0.0, [(0, 0, 0), (0, 0, 0), (by, -by, 0)]) for by in (-1, 1))
        banded = jnp.concatenate([self.lead, self.current, self.lag], 1) @ jnp.concatenate([later, paths, earlier], 1)
        return banded - self.block_terms(paths, self.layout.blocks)

    def block_terms(self, paths: Float[Array, "column n period"], chosen: Sequence[BlockRow]) -> Array:
        """The Jacobians times their inputs, in the rows of the `chosen` blocks."""
        terms = jnp.zeros(paths.shape)
        for block in chosen:
            for variable, k in zip(block.inputs, block.maps, strict=True):
                product = jnp.einsum("cs,ts->ct", paths[:, variable], self.maps.matrices[k])
                terms += np.eye(paths.shape[1], 1, -block.row) * product[:, None]
        return terms
