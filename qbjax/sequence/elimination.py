"""Solves a stacked system, in which only the blocks' rows meet a dense solve.

If time ran in a circle and each Jacobian were its symbol, the system would fall apart into one small matrix for each
wave. Its inverse eliminates the banded equations, and needs no order of the variables and no model that is determinate
without its blocks. What remains unknown is a wedge in each block's row for each wave, and one in each equation that
reaches across the circle's seam. A dense system sets those so that the true equations hold.
"""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qbjax.linalg.circle_inverse import TriangularOrder, circle_inverse
from qbjax.linalg.wedges import WedgeFactors, WedgePlaces, WedgeSystem, factorise_wedges, solve_with_wedges
from qbjax.runtime.row_blocks import marked_as_large
from qbjax.sequence.frequencies import parts_of, waves_of
from qbjax.sequence.structure import Scales
from qbjax.sequence.system import StackedLayout, StackedSystem
from qbjax.sequence.winding import winding_numbers

_SINGULAR = 1e-10  # a pivot, with rows and variables scaled to one


class Elimination(eqx.Module):
    """The factors of a stacked system, which are held constant under differentiation."""

    rows: Float[Array, " n"]
    units: Float[Array, " n"]
    """`wedges` has its rows multiplied by `rows`, and its variables in these units."""
    wedges: WedgeSystem
    factors: WedgeFactors
    terminal: Float[Array, "n n"]
    """Slopes that are added in the last period."""
    turns: Float[Array, " part"]
    """Each dynamic part's winding number, less its redundant conditions."""
    regular_symbol: Array
    """Whether the small matrices are not singular. If they are, the winding numbers mean nothing."""

    @classmethod
    def of(cls, system: StackedSystem, scales: Scales, redundant: Any) -> "Elimination":
        system, units = lax.stop_gradient((system, jnp.asarray(scales.units)))
        layout, maps, waves, size = system.layout, system.maps, waves_of(system.layout.periods), len(units)
        matrices = jnp.stack([system.lead, system.current, system.lag]) * units
        rows = 1 / jnp.maximum(jnp.abs(matrices).sum(0).max(1), 1e-300)
        lead, current, lag = rows[:, None] * matrices
        places = np.full(len(maps.matrices), -1)
        for block in layout.dense:
            places[list(block.maps)] = block.row * size + np.array(block.inputs, int)
        factors, used = -jnp.outer(rows, units).ravel()[places], np.flatnonzero(places >= 0)
        entries = (factors[:, None, None] * maps.symbols)[used], tuple(places[used].tolist())
        small = circle_inverse((lead, current, lag), parts_of(waves.points), *entries, _order(layout), waves.count)
        turns = winding_numbers(small.directions, waves) - redundant
        terminal = _terminal(layout, turns) * scales.rows[:, None]
        slopes = lead, lag, rows[:, None] * terminal
        wedges = WedgeSystem(small.inverse, *slopes, factors, maps.weights, waves.basis, waves.ends, waves.decay)
        lu, order = factorise_wedges(wedges, _places(layout))
        regular = small.smallest_pivot[: waves.count].min() > _SINGULAR
        return cls(rows, units, wedges, WedgeFactors(marked_as_large(lu), order), terminal / units, turns, regular)

    def explodes(self, layout: StackedLayout) -> Array:
        """Whether a part has more explosive roots than it and the parts that it depends on can offset."""
        parts = layout.dynamic_parts
        needs = np.reshape([other.rows[0] in part.reach for part in parts for other in parts], (len(parts),) * 2)
        return ((needs * self.turns).sum(1) > 0).any() | (self.turns.sum() > 0)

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

        def residuals(paths: Array) -> Array:
            last = np.eye(1, layout.periods, layout.periods - 1)
            return system.residuals(paths) + (paths[:, None, :, -1] * self.terminal).sum(2, keepdims=True) * last

        paths: Array = lax.custom_linear_solve(residuals, right, lambda _, right: solve(right), transposed)
        return paths


def _order(layout: StackedLayout) -> TriangularOrder:
    number = itertools.count()
    groups = [[next(number) if part.is_dynamic else -1] * len(part.rows) for part in layout.parts]
    rows, columns = zip(*(part[:2] for part in layout.parts), strict=True)
    return TriangularOrder(*(tuple(itertools.chain(*lists)) for lists in (rows, columns, groups)))


def _terminal(layout: StackedLayout, turns: Array) -> Float[Array, "n n"]:
    """An explosive part may select among an indeterminate one's solutions, as debt does under active fiscal policy.

    Paths that are simply zero after the last period would pin the wrong part down. So in that period the explosive
    part's variables enter the other's forward-looking equations. Any such slopes lead to the stable solution.
    """
    size = sum(len(part.rows) for part in layout.parts)
    rows, variables = np.zeros((2, len(turns), size))
    for k, part in enumerate(layout.dynamic_parts):
        rows[k, list(part.rows)] = variables[k, list(part.variables)] = 1
    looks_ahead = np.isin(np.arange(size), [*layout.leading, *(block.row for block in layout.dense)])
    slopes = np.random.default_rng(0).uniform(1, 3, (size, size)) * looks_ahead[:, None]
    return jnp.outer(((turns < 0)[:, None] * rows).sum(0), ((turns > 0)[:, None] * variables).sum(0)) * slopes


def _places(layout: StackedLayout) -> WedgePlaces:
    dense = layout.dense
    inputs = [(k, *pair) for k, block in enumerate(dense) for pair in zip(block.inputs, block.maps, strict=True)]
    rows, outputs = tuple(block.row for block in dense), tuple(block.output for block in dense)
    # An idle wedge spares the kernels a system without unknowns.
    return WedgePlaces(rows, outputs, sum(inputs, ()), layout.lagging or (() if rows else (0,)), layout.leading)
