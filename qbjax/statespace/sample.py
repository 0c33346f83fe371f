"""A sample of observations, and its exact log likelihood by the fastest filter for each stretch."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.statespace.kalman import run_filter
from qbjax.statespace.spans import join_spans
from qbjax.statespace.system import Belief, System, predict

_SHORTEST_STRETCH = 8


class Sample(eqx.Module):
    values: Any
    """`[period, series]`. A panel has an axis of units in front, over which it maps the methods."""
    presample: int = eqx.field(static=True)
    stretch: tuple[int, int] = eqx.field(static=True)
    """The longest run of periods with no missing value, after the presample. The others are taken one by one."""
    complete: bool = eqx.field(static=True, default=False)
    """A promise that no value is missing. The gains then do not depend on the data, so a panel's units share them."""

    @property
    def periods(self) -> int:
        """Those that count."""
        return int(self.values.shape[-2]) - self.presample

    def contributions(self, system: System, first: Belief) -> Array:
        filtered = run_filter(system, first, self.values, complete=self.complete)
        return jnp.where(filtered.gains.regular.all(), filtered.contributions[self.presample :], -jnp.inf)

    def log_likelihood(self, system: System, first: Belief, *, wide: bool = False) -> Array:
        """It is -inf where the forecast errors are singular."""
        # Rounding errors in the stretch are in proportion to the variance at its start, so a wide one wears off first.
        start, stop = max(self.stretch[0], 1 + wide * system.states), self.stretch[1]
        if stop - start < _SHORTEST_STRETCH:
            start = stop = len(self.values)
        scale = jnp.diagonal(first.variance)[system.states :]
        head = run_filter(system, first, self.values[:start], scale, complete=self.complete)
        total = jnp.where(head.gains.regular.all(), head.contributions[self.presample :].sum(), -jnp.inf)
        if start < stop:
            middle, last = join_spans(system, head.last, self.values[start:stop], scale)
            total += middle
        if start < stop < len(self.values):
            total += run_filter(system, predict(system, last), self.values[stop:], scale).contributions.sum()
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def longest_stretch(complete: np.ndarray, presample: int) -> tuple[int, int]:
    breaks = np.r_[presample - 1, presample + np.flatnonzero(~complete[presample:]), len(complete)]
    longest = int(np.diff(breaks).argmax())
    return int(breaks[longest]) + 1, int(breaks[longest + 1])
