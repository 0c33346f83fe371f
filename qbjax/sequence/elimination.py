"""Solves a stacked system, in which only the blocks' rows meet a dense solve.

If time ran in a circle and each Jacobian were its symbol, the system would fall apart into one small matrix for each
wave. Its inverse eliminates the banded equations, and needs no order of the variables and no model that is determinate
without its blocks. What remains unknown is a wedge in each block's row for each wave, and one in each equation that
reaches across the circle's seam. A dense system sets those so that the true equations hold.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qbjax.linalg.circle_inverse import circle_inverse
from qbjax.linalg.wedges import WedgeFactors, WedgePlaces, WedgeSystem, factorise_wedges, solve_with_wedges
from qbjax.runtime.row_blocks import marked_as_large
from qbjax.sequence.frequencies import parts_of, waves_of
from qbjax.sequence.system import StackedLayout, StackedSystem
from qbjax.sequence.winding import winding_number

_SINGULAR = 1e-10  # a pivot, with rows and variables scaled to one


class Elimination(eqx.Module):
    """The factors of a stacked system, which are held constant under differentiation."""

    rows: Float[Array, " n"]
    units: Float[Array, " n"]
    """`wedges` has its rows multiplied by `rows`, and its variables in these units."""
    wedges: WedgeSystem
    factors: WedgeFactors
    winding: Array
    regular_symbol: Array
    """Whether the small matrices are not singular. If they are, the winding number means nothing."""
    explosive_process: Array
    """Whether an exogenous one is. In the winding number its turn could cancel that of an indeterminacy."""

    @classmethod
    def of(cls, system: StackedSystem, units: Any) -> "Elimination":
        """`units` are the variables' typical sizes."""
        system, units = lax.stop_gradient((system, jnp.asarray(units)))
        layout, maps, waves, size = system.layout, system.maps, waves_of(system.layout.periods), len(units)
        matrices = jnp.stack([system.lead, system.current, system.lag]) * units
        rows = 1 / jnp.maximum(jnp.abs(matrices).sum(0).max(1), 1e-300)
        lead, current, lag = rows[:, None] * matrices
        places = np.full(len(maps.matrices), -1)
        for block in layout.dense:
            places[list(block.maps)] = block.row * size + np.array(block.inputs, int)
        factors, used = -jnp.outer(rows, units).ravel()[places], np.flatnonzero(places >= 0)
        entries, points = (factors[:, None, None] * maps.symbols)[used], parts_of(waves.points)
        small = circle_inverse((lead, current, lag), points, entries, tuple(places[used].tolist()), waves.count)
        wedges = WedgeSystem(small.inverse, lead, lag, factors, maps.weights, waves.basis, waves.ends, waves.decay)
        lu, order = factorise_wedges(wedges, _places(layout))
        winding, regular = winding_number(small.direction, waves), small.smallest_pivot[: waves.count].min() > _SINGULAR
        explosive = jnp.array(False)
        if any(row in layout.lagging for row, _ in layout.exogenous):
            own = np.ix_(*zip(*layout.exogenous, strict=True))
            alone = circle_inverse((lead[own], current[own], lag[own]), points, entries[:0], (), 1)
            explosive = winding_number(alone.direction, waves) > 0
        return cls(rows, units, wedges, WedgeFactors(marked_as_large(lu), order), winding, regular, explosive)

    @property
    def regular(self) -> Array:
        return self.regular_symbol & (self.factors.pivots.min() > _SINGULAR)

    def solve(self, system: StackedSystem, right: Float[Array, "column n period"], ok: Array) -> Array:
        """The paths whose residuals in `system` are `right`, or zeros unless `ok`.

        Derivatives of any order come from those equations, and each takes one more solve with these factors.
        """
        layout, held = system.layout, lax.stop_gradient(system)

        def once(right: Array) -> Array:
            paths = solve_with_wedges(self.wedges, _places(layout), self.factors, right * self.rows[:, None])
            return paths * self.units[:, None]

        def solve(right: Array) -> Array:
            paths = once(right := jnp.where(ok, right, 0.0))
            if later := [block for block in layout.blocks if not block.feeds_back]:
                paths = once(right + held.block_terms(paths, later))
            return jnp.where(ok, paths, 0.0)

        def transposed(_: Any, left: Array) -> Array:
            return jax.linear_transpose(solve, left)(left)[0]

        paths: Array = lax.custom_linear_solve(system.residuals, right, lambda _, right: solve(right), transposed)
        return paths


def _places(layout: StackedLayout) -> WedgePlaces:
    dense = layout.dense
    inputs = [(k, *pair) for k, block in enumerate(dense) for pair in zip(block.inputs, block.maps, strict=True)]
    rows, outputs = tuple(block.row for block in dense), tuple(block.output for block in dense)
    # An idle wedge spares the kernels a system without unknowns.
    return WedgePlaces(rows, outputs, sum(inputs, ()), layout.lagging or (() if rows else (0,)), layout.leading)
