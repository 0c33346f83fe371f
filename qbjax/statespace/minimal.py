"""State spaces with the fewest states that give a system's responses (Ho and Kalman, 1966)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from qbjax.statespace.system import System

_EXTRA_HORIZONS = 40  # beyond the number of states, which suffices in exact arithmetic, to tell near roots apart


class Form(NamedTuple):
    """A family of state spaces with free matrices.

    Its states are `lagged`, as in the ABCD form, or else the series are a function of the current states alone.
    """

    lagged: bool
    order: int

    def entries(self, series: int, shocks: int) -> int:
        return self.order * (self.order + series + shocks) + self.lagged * series * shocks

    def most_identified(self, series: int, shocks: int) -> int:
        """The entries, less a change of the states' basis and a rotation of the shocks, up to a VARMA's count."""
        count = self.entries(series, shocks) - self.order**2 - shocks * (shocks - 1) // 2
        return min(count, 2 * self.order * series + series * (series + 1) // 2)

    def vector(self, system: System) -> Array:
        """The entries of a balanced state space of this form with the same responses."""
        a, b, c = _triple(system, self.lagged)
        seen, reached = _factors(a, b, c)
        left, sizes, right = jnp.linalg.svd(seen @ reached)
        weights = jnp.maximum(sizes[: self.order], 1e-14 * sizes[0] + 1e-300) ** -0.5
        down, up = (left[:, : self.order] * weights).T @ seen, reached @ right[: self.order].T * weights
        parts = [down @ a @ up, down @ b, c @ up, *[system.matrices()[3]] * self.lagged]
        return jnp.concatenate([part.ravel() for part in parts])

    def system(self, vector: Array, constant: Any, shocks: int) -> System:
        n, m = self.order, len(constant)
        a, b, c, d = jnp.split(vector, np.cumsum([n * n, n * shocks, m * n]))
        a, b, c = a.reshape(n, n), b.reshape(n, shocks), c.reshape(m, n)
        if not n:  # the filters need a state, so there is one that never moves
            a, b, c = jnp.zeros((1, 1)), jnp.zeros((1, shocks)), jnp.zeros((m, 1))
        c, d = (c, d.reshape(m, shocks)) if self.lagged else (c @ a, c @ b)
        return System(jnp.concatenate([a, c]), jnp.concatenate([b, d]), constant)


def _triple(system: System, lagged: bool) -> tuple[Array, Array, Array]:
    a, b, c, _ = system.matrices()
    if lagged:
        return a, b, c
    return jnp.pad(system.lag, ((0, 0), (0, len(c)))), system.noise, jnp.eye(len(c), len(system.lag), len(a))


def _factors(a: Array, b: Array, c: Array) -> tuple[Array, Array]:
    """Square matrices with the singular values of `[C; CA; ...]` and of `[B, AB, ...]`."""

    def factor(a: Array, c: Array) -> Array:
        blocks = lax.scan(lambda rows, _: (rows @ a, rows), c, length=len(a) + _EXTRA_HORIZONS)[1]
        return jnp.linalg.qr(blocks.reshape(-1, len(a)), mode="r")

    return factor(a, c), factor(a.T, b.T).T


def spreads(system: System) -> Array:
    """Each series' size: the standard deviation of a long forecast's error."""
    a, b, c, d = system.matrices()
    return jnp.sqrt(jnp.sum((c @ _factors(a, b, c)[1]) ** 2, 1) + jnp.sum(d**2, 1))


def rescale(system: System, factors: Array) -> System:
    """With the series multiplied by `factors`."""
    rows = jnp.concatenate([jnp.ones(system.states), factors])[:, None]
    return System(system.lag * rows, system.noise * rows, system.constant * factors)


def singular_values(system: System) -> tuple[Array, Array, Array, Array]:
    """Of the observability matrix, the reachability matrix, their product, and that product for current states."""

    def relative(matrix: Array, floor: float = 1e-300) -> Array:
        sizes = jnp.linalg.svd(matrix, compute_uv=False)
        return sizes / jnp.maximum(sizes[0], floor)

    system = rescale(system, 1 / spreads(system))
    (seen, reached), current = (_factors(*_triple(system, lagged)) for lagged in (True, False))
    return relative(seen), relative(reached), relative(seen @ reached, 1.0), relative(jnp.matmul(*current), 1.0)
