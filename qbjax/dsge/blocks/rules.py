"""The solution of a model with blocks, as the kernels use it."""

import dataclasses
from collections.abc import Sequence
from typing import NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.dsge.higher.impulses import ShockSize
from qbjax.dsge.information import Restriction
from qbjax.dsge.solver import DecisionRules
from qbjax.results.errors import InputError
from qbjax.sequence.elimination import Elimination
from qbjax.sequence.system import StackedSystem

Event = tuple[int, int]
"""A shock's position, and the period in which it is of size one. That is known from period 0."""


class SequenceRules(DecisionRules):
    """It has no `policy` or `impact`, and solves for the paths that are asked for."""

    stacked: StackedSystem = eqx.field(kw_only=True)
    elimination: Elimination = eqx.field(kw_only=True)
    wanted: tuple[int, ...] | None = eqx.field(static=True, default=None)

    @property
    def periods(self) -> int:
        return self.stacked.layout.periods

    def system(self, size: ShockSize = "sd") -> NoReturn:
        raise InputError(
            "This needs decision rules in a few states, and a model with a block of Jacobians has none. Use the model "
            "without its block, or work with the responses."
        )

    def expansion(self, order: int | None = None) -> NoReturn:
        self.system()

    def for_shocks(self, shocks: Sequence[int]) -> "SequenceRules":
        return dataclasses.replace(self, wanted=tuple(shocks) if self.shock_root is None else None)

    def paths(self, max_horizon: int, size: ShockSize, rows: Sequence[int] | None = None) -> Array:
        """Horizons beyond the periods are NaN."""
        every = range(len(self.shock_sd))
        wanted = list(self.wanted or every)
        paths = self._chosen(self._after([(shock, 0) for shock in wanted], rows), max_horizon, rows)
        if wanted != list(every):  # a stand-in of zeros could make a formula's derivatives NaN
            paths = paths[..., np.array([wanted.index(shock) if shock in wanted else 0 for shock in every])]
        if size != "sd":
            return paths
        return paths * self.shock_sd if self.shock_root is None else paths * self.shock_sd @ self.shock_root

    def news_paths(self, shock: int, count: int, max_horizon: int, rows: Sequence[int] | None = None) -> Array:
        if count > self.periods:
            raise InputError(f"The Jacobians have {self.periods} periods, too few for news of {count}. Ask for less.")
        return self._chosen(self._after([(shock, period) for period in range(count)], rows), max_horizon, rows)

    def _chosen(self, paths: Float[Array, "event n period"], last: int, rows: Sequence[int] | None) -> Array:
        chosen = (paths if rows is None else paths[:, np.array(rows, int)])[..., : last + 1].T
        return jnp.pad(chosen, ((0, last + 1 - len(chosen)), (0, 0), (0, 0)), constant_values=np.nan)

    def _after(self, events: Sequence[Event], rows: Sequence[int] | None) -> Float[Array, "event n period"]:
        """Under an information restriction the periods are counted from 1, when all learn of the shock."""
        restricted = {one.shock: one for one in self.solver.restrictions if one.shock in dict(events)}
        lagged = self.solver.equations.structure.blocks.states
        states = sorted({k for one in restricted.values() for k in one.columns if lagged.start <= k < lagged.stop})
        dated = [(shock, period - (shock in restricted)) for shock, period in events]
        pushes = {event: self.stacked.push(*event) for event in dated if event[1] >= 0}
        first = np.eye(1, self.periods)
        columns = [*pushes.values(), *(-self.stacked.lag[:, k, None] * first for k in states)]
        system = self.stacked if rows is None or restricted else self.stacked.for_variables(rows)
        solved = list(self.elimination.solve(system, jnp.stack(columns), self.ok)) if columns else []
        foreseen, inherited = (
            dict(zip(pushes, solved, strict=False)),
            dict(zip(states, solved[len(pushes) :], strict=True)),
        )
        return jnp.stack(
            [
                self._with_impact(restricted[shock], foreseen.get((shock, period)), inherited)
                if shock in restricted
                else foreseen[shock, period]
                for shock, period in dated
            ]
        )

    def _with_impact(self, restriction: Restriction, later: Array | None, inherited: dict[int, Array]) -> Array:
        """`later` is the effect of the news alone from period 1 on, or None if the shock hits in period 0."""
        system, rows, columns = self.stacked, np.array(restriction.rows, int), np.array(restriction.columns, int)
        nothing = jnp.zeros((len(system.current), self.periods))
        direct = system.shock[:, restriction.shock] if later is None else system.lead @ later[:, 0]
        later, impact = nothing if later is None else later, nothing[:, 0]
        if restriction.rows:
            effects = jnp.stack([inherited.get(k, nothing) for k in restriction.columns])
            matrix = (system.current[:, columns] + system.lead @ effects[:, :, 0].T)[rows]
            matrix, direct = jnp.where(self.ok, matrix, np.eye(len(rows))), jnp.where(self.ok, direct[rows], 0.0)
            moves = -direct / matrix[0] if len(rows) == 1 else -jnp.linalg.solve(matrix, direct)
            later, impact = later + jnp.tensordot(moves, effects, 1), moves @ np.eye(len(impact))[columns]
        return jnp.concatenate([impact[:, None], later[:, :-1]], 1)
