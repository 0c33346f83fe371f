"""The dense system for the wedges that turn a system on a circle of periods into the true one.

`sequence/elimination.py` gives the method. Nothing here has derivatives, and the solve can be transposed. An axis of
length two has real and imaginary parts, and the waves are padded with idle ones to a multiple of eight.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from qbjax.linalg.native.primitive import Kernel

PADDED_TO = 8


class WedgePlaces(NamedTuple):
    """The settings of the kernels. The unknowns are the blocks' wedges, and then the seam's."""

    rows: tuple[int, ...]
    outputs: tuple[int, ...]
    inputs: tuple[int, ...]
    """For each Jacobian in turn: the place of its block in `rows`, its variable, and its place in the weights."""
    lagging: tuple[int, ...]
    leading: tuple[int, ...]


class WedgeSystem(NamedTuple):
    inverse: Float[Array, "n n 2 wave"]
    lead: Float[Array, "n n"]
    lag: Float[Array, "n n"]
    terminal: Float[Array, "n n"]
    """Further slopes on the current values in the last period, in the rows of blocks and the leading ones."""
    factors: Float[Array, " map"]
    weights: Float[Array, "map period 2 wave"]
    """Those on a path's coefficients that give each Jacobian times the path."""
    basis: Any
    """The same for the identity."""
    ends: Any
    """`[3, 2, wave]`: each wave's share, and the weights that read the periods just before and after the others."""
    decay: Any
    """By period. A path's coefficients are its product with `basis`, weighted by this and by the shares."""


class WedgeFactors(NamedTuple):
    lu: Float[Array, "unknown padded"]
    order: Int[Array, " unknown"]

    @property
    def pivots(self) -> Float[Array, " unknown"]:
        """Their absolute values."""
        return jnp.abs(lax.slice(self.lu.ravel(), [0], [self.lu.size], [self.lu.shape[1] + 1]))


def factorise_wedges(system: WedgeSystem, places: WedgePlaces) -> WedgeFactors:
    return WedgeFactors(*_factorise(*system, **places._asdict()))


def solve_with_wedges(
    system: WedgeSystem, places: WedgePlaces, factors: WedgeFactors, right: Float[Array, "column n period"]
) -> Float[Array, "column n period"]:
    return _solve(*system, *factors, right, transposed=False, **places._asdict())[0]


def _times(first: Any, second: Any) -> Array:
    (a, b), (c, d) = ((x[..., 0, :], x[..., 1, :]) for x in (first, second))
    return jnp.stack([a * c - b * d, a * d + b * c], -2)


class _InJAX:
    def __init__(self, operands: Any, settings: Any) -> None:
        self.system, self.places = system, places = WedgeSystem(*operands), WedgePlaces(**settings)
        self.periods, self.seam = len(system.decay), np.array([*places.lagging, *places.leading], int)
        real, width = (self.periods + 1) // 2, system.basis.shape[-1]
        self.live = np.r_[:real, width : width + self.periods - real]  # in odd periods the last wave is real
        ends = np.array([0] * len(places.lagging) + [-1] * len(places.leading), int)
        self.blips = system.basis[ends] * system.ends[0] * system.decay[ends, None, None]

    def groups(self, waves: Float[Array, "column n 2 wave"]) -> list[list[tuple[Any, Array]]]:
        """The terms of each run of dense rows: weights, and the coefficients `[column, row, 2, wave]` they read."""
        system, places = self.system, self.places
        found = [[(system.basis, waves[:, output, None])] for output in places.outputs]
        for block, variable, k in np.reshape(places.inputs, (-1, 3)):
            found[block].append((system.weights[k], system.factors[k] * waves[:, variable, None]))
        for slopes, rows, end in (system.lag, places.lagging, 1), (system.lead, places.leading, 2):
            found.append([(system.ends[end, None], -jnp.einsum("iv,cvpf->cipf", slopes[np.array(rows, int)], waves))])
        last = np.eye(self.periods)[-1][:, None, None] * system.basis[-1]
        for terms, row in zip(found, places.rows, strict=False):
            terms.append((last, jnp.einsum("v,cvpf->cpf", system.terminal[row], waves)[:, None]))
        at_end = jnp.einsum("iv,cvpf->cipf", system.terminal[np.array(places.leading, int)], waves)
        found[-1].append((system.basis[-1:], at_end))
        return found

    def read(self, waves: Float[Array, "column n 2 wave"]) -> Float[Array, "column unknown"]:
        def one(weights: Any, values: Array) -> Array:
            return jnp.einsum("tpf,cipf->cti", weights, values).reshape(len(values), len(weights) * values.shape[1])

        return jnp.concatenate([sum(one(*term) for term in terms) for terms in self.groups(waves)], 1)

    def matrix(self) -> Float[Array, "unknown unknown"]:
        by_row = self.system.inverse.swapaxes(0, 1)
        conjugates = by_row[np.array(self.places.rows, int)] * np.array([[1.0], [-1.0]])
        wedges = jnp.concatenate([sum(_times(*term) for term in terms) for terms in self.groups(conjugates)], 1)
        size, width = wedges.shape[1], 2 * wedges.shape[-1]
        of_blocks = wedges.reshape(len(wedges), size, width)[..., self.live].swapaxes(0, 1).reshape(size, -1)
        at_seam = self.read(_times(by_row[self.seam], self.blips[:, None])).T
        return jnp.concatenate([of_blocks, at_seam + np.eye(size, len(self.seam), len(self.seam) - size)], 1)

    def solve(self, lu: Array, order: Array, right: Array) -> Array:
        system, rows, (columns, size, _) = self.system, np.array(self.places.rows, int), right.shape

        def respond(forcing: Array) -> Array:
            return _times(system.inverse, forcing[:, None]).sum(2)

        waves = respond(jnp.tensordot(right * system.decay, system.basis, 1) * system.ends[0])
        wanted = jnp.pad(right[:, rows].reshape(columns, -1), ((0, 0), (0, len(self.seam)))) - self.read(waves)
        wedges = wanted.T[order]
        for lower in (True, False):
            wedges = lax.linalg.triangular_solve(
                lu[:, : len(order)], wedges, left_side=True, lower=lower, unit_diagonal=lower
            )
        of_blocks, at_seam = jnp.split(wedges.T, [len(rows) * self.periods], 1)
        spread = of_blocks.reshape(columns, len(rows), self.periods) @ np.eye(system.ends[0].size)[self.live]
        pushes = spread.reshape(columns, len(rows), *system.ends[0].shape), at_seam[..., None, None] * self.blips
        forcing = jnp.einsum("ckpf,kv->cvpf", jnp.concatenate(pushes, 1), np.eye(size)[np.r_[rows, self.seam]])
        return jnp.tensordot(waves + respond(forcing), system.basis, ((2, 3), (1, 2)))


def _factorise_in_jax(*operands: Array, **settings: Any) -> list[Array]:
    lu, _, order = lax.linalg.lu(_InJAX(operands, settings).matrix())
    return [jnp.pad(lu, ((0, 0), (0, -len(lu) % PADDED_TO))), order]


def _solve_in_jax(*operands: Array, transposed: bool, **settings: Any) -> list[Array]:
    *system, lu, order, right = operands

    def solve(right: Array) -> Array:
        return _InJAX(system, settings).solve(lu, order, right)

    return list(jax.linear_transpose(solve, right)(right)) if transposed else [solve(right)]


def _factors_shapes(*shapes: Any, rows: Any, lagging: Any, leading: Any, **_: Any) -> list[Any]:
    size = len(rows) * shapes[-1][0] + len(lagging) + len(leading)
    return [(size, size + -size % PADDED_TO), jax.ShapeDtypeStruct((size,), np.int32)]


_RANKS = [4, 2, 2, 2, 1, 4, 3, 3, 1]
_factorise = Kernel("wedge_factors", _RANKS, _factors_shapes, _factorise_in_jax)
_solve = Kernel("wedge_solve", [*_RANKS, 2, 1, 3], lambda *shapes, **_: [shapes[-1]], _solve_in_jax)


@_solve.define_transpose
def _transpose(cotangents: Any, *operands: Any, transposed: bool, **settings: Any) -> Any:
    return *[None] * (len(operands) - 1), *_solve(*operands[:-1], *cotangents, transposed=not transposed, **settings)
