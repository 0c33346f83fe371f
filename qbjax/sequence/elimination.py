"""Solves a stacked system, in which only the blocks' rows meet a dense solve.

If time ran in a circle and each Jacobian were its symbol, the system would fall apart into one small matrix for each
wave. Its inverse eliminates the banded equations, and needs no order of the variables and no model that is determinate
without its blocks. What remains unknown is a wedge in each block's row for each wave, and one in each equation that
reaches across the circle's seam. A dense system sets those so that the true equations hold.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qbjax.linalg.circle_inverse import circle_inverse
from qbjax.linalg.large_lu import LargeLU
from qbjax.runtime.row_blocks import marked_as_large
from qbjax.sequence.frequencies import Waves, parts_of, times, waves_of
from qbjax.sequence.system import StackedSystem
from qbjax.sequence.winding import winding_number

_SINGULAR = 1e-13  # a pivot, with rows and variables scaled to one


class Elimination(eqx.Module):
    """The factors of a stacked system, which are held constant under differentiation."""

    system: StackedSystem
    """With its rows and variables scaled, but for the Jacobians."""
    rows: Float[Array, " n"]
    units: Float[Array, " n"]
    inverse: Float[Array, "n n 2 wave"]
    dense: LargeLU | None
    winding: Array
    regular_symbol: Array
    """Whether the small matrices are not singular. If they are, the winding number means nothing."""

    @classmethod
    def of(cls, system: StackedSystem, units: Any) -> "Elimination":
        """`units` are the variables' typical sizes."""
        system, units = lax.stop_gradient((system, units))
        layout, waves, size = system.layout, waves_of(system.layout.periods), len(units)
        matrices = [matrix * units for matrix in (system.lead, system.current, system.lag)]
        rows = 1 / jnp.maximum(jnp.abs(jnp.stack(matrices)).sum(0).max(1), 1e-300)
        lead, current, lag = (rows[:, None] * matrix for matrix in matrices)
        entries = {
            block.row * size + variable: -rows[block.row] * units[variable] * one.symbol
            for block, maps in zip(layout.blocks, system.maps, strict=True)
            for variable, one in zip(block.inputs, maps, strict=True)
            if block.feeds_back
        }
        points = parts_of(waves.points)
        added = jnp.stack(list(entries.values())) if entries else jnp.zeros((0, *points.shape))
        inverse, direction, pivots = circle_inverse((lead, current, lag), points, added, tuple(entries), waves.count)
        scaled, winding = StackedSystem(lead, current, lag, system.maps, layout), winding_number(direction, waves)
        self = cls(scaled, rows, units, inverse, None, winding, pivots[: waves.count].min() > _SINGULAR)
        if not (layout.dense or layout.lagging or layout.leading):
            return self
        dense = LargeLU.of(self._dense_matrix())
        return dataclasses.replace(self, dense=dense._replace(factors=marked_as_large(dense.factors)))

    @property
    def regular(self) -> Array:
        return self.regular_symbol & (self.dense is None or self.dense.pivots.min() > _SINGULAR)

    def solve(self, system: StackedSystem, right: Float[Array, "column n period"], ok: Array) -> Array:
        """The paths whose residuals in `system` are `right`, or zeros unless `ok`.

        Derivatives of any order come from those equations, and each takes one more solve with these factors.
        """

        def solve(right: Array) -> Array:
            right = jnp.where(ok, right, 0.0)
            paths = self._solve(right)
            if later := [k for k, block in enumerate(system.layout.blocks) if not block.feeds_back]:
                paths = self._solve(right + self.system.block_terms(paths, later))
            return jnp.where(ok, paths, 0.0)

        def transposed(_: Any, left: Array) -> Array:
            return jax.linear_transpose(solve, left)(left)[0]

        paths: Array = lax.custom_linear_solve(system.residuals, right, lambda _, right: solve(right), transposed)
        return paths

    @property
    def _waves(self) -> Waves:
        return waves_of(self.system.layout.periods)

    @property
    def _seam(self) -> list[tuple[int, int]]:
        """Each equation that reaches across it, with the period in which it does."""
        layout = self.system.layout
        return [(row, 0) for row in layout.lagging] + [(row, layout.periods - 1) for row in layout.leading]

    def _terms(self) -> list[list[tuple[int, Any, Any]]]:
        """For each dense block, the variables in its scaled row, with their factors and weights on coefficients."""
        found = []
        for k in self.system.layout.dense:
            block = self.system.layout.blocks[k]
            pairs = zip(block.inputs, self.system.maps[k], strict=True)
            others = [(v, -self.rows[block.row] * self.units[v], one.weights) for v, one in pairs]
            found.append([(block.output, 1.0, self._waves.identity), *others])
        return found

    def _beyond(self) -> list[tuple[Array, np.ndarray]]:
        """The slopes of the seam's equations on the values beyond either end, and the weights that read those."""
        system, waves = self.system, self._waves
        ends = (system.lag, system.layout.lagging, -1), (system.lead, system.layout.leading, waves.periods)
        return [(-matrix[np.array(rows)], waves.reading(period)) for matrix, rows, period in ends if rows]

    def _dense_rows(self, coefficients: Float[Array, "column n 2 wave"]) -> Float[Array, "column unknown"]:
        """The blocks' residuals in each period, and then less what the seam's equations take from beyond the ends."""
        flat = coefficients.reshape(*coefficients.shape[:2], -1)
        blocks = [
            sum((factor * flat[:, v]) @ weights.reshape(len(weights), -1).T for v, factor, weights in terms)
            for terms in self._terms()
        ]
        return jnp.concatenate([*blocks, *(flat @ reading.ravel() @ slopes.T for slopes, reading in self._beyond())], 1)

    def _dense_matrix(self) -> Float[Array, "unknown unknown"]:
        layout, waves, columns = self.system.layout, self._waves, []
        for k in layout.dense:
            effects = self.inverse[:, layout.blocks[k].row]
            pieces = [
                sum(_by_wedge(weights, factor * effects[v]) for v, factor, weights in terms) for terms in self._terms()
            ]
            pieces += [_by_wedge(reading, jnp.tensordot(slopes, effects, 1)) for slopes, reading in self._beyond()]
            # With an odd number of periods the last wave is real.
            columns.append(jnp.concatenate(pieces).reshape(-1, 2 * waves.count)[:, : waves.periods])
        if seam := self._seam:
            blips = np.stack([waves.blip(period) for _, period in seam])[:, None]
            effects = times(self.inverse[:, np.array([row for row, _ in seam])].swapaxes(0, 1), blips)
            rows = self._dense_rows(effects).T
            columns.append(rows + np.eye(len(rows), len(seam), len(seam) - len(rows)))
        return jnp.concatenate(columns, 1)

    def _solve(self, right: Float[Array, "column n period"]) -> Float[Array, "column n period"]:
        layout, waves, scaled = self.system.layout, self._waves, right * self.rows[:, None]
        forcing, block_rows = waves.coefficients(scaled), [layout.blocks[k].row for k in layout.dense]
        if self.dense is not None:
            wanted = jnp.concatenate(
                [*(scaled[:, row] for row in block_rows), jnp.zeros((len(right), len(self._seam)))], 1
            )
            wedges = self.dense.solve(wanted - self._dense_rows(self._respond(forcing)))
            *in_blocks, at_seam = jnp.split(wedges, waves.periods * np.arange(1, len(block_rows) + 1), 1)
            place = functools.partial(np.equal, np.arange(right.shape[1])[:, None, None])
            for row, wedge in zip(block_rows, in_blocks, strict=True):
                forcing += place(row) * jnp.pad(wedge, ((0, 0), (0, waves.periods % 2))).reshape(len(right), 1, 2, -1)
            for period in {period for _, period in self._seam}:
                chosen = np.array([place(row)[:, 0, 0] * (own == period) for row, own in self._seam], float)
                forcing += (at_seam @ chosen)[..., None, None] * waves.blip(period)
        return waves.paths(self._respond(forcing)) * self.units[:, None]

    def _respond(self, forcing: Float[Array, "column n 2 wave"]) -> Float[Array, "column n 2 wave"]:
        return times(self.inverse, forcing[:, None]).sum(2)


def _by_wedge(weights: Any, effects: Float[Array, "*rows 2 wave"]) -> Array:
    """What the weights read after a wedge of one in each wave's real part, and in its imaginary part."""
    return times(weights, effects * np.array([[1.0], [-1.0]]))
