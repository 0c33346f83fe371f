"""A sample of observations, and its exact log likelihood by the fastest filter for each stretch."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.runtime import kernels
from qbjax.statespace import native
from qbjax.statespace.initial import Start
from qbjax.statespace.kalman import run_filter
from qbjax.statespace.spans import join_and_finish
from qbjax.statespace.system import Belief, System, predict
from qbjax.statespace.univariate import run_univariate, series_scale

_SHORTEST_STRETCH = 32  # periods; joining fewer saves less time than it takes to compile
_FEW_UNITS = 8


class Sample(eqx.Module):
    values: Any
    """`[period, series]`. A panel has an axis of units in front, over which it maps the methods."""
    presample: int = eqx.field(static=True)
    stretch: tuple[int, int] = eqx.field(static=True)
    """The longest run of periods with no missing value, after the presample. The others are taken one by one."""
    complete: bool = eqx.field(static=True, default=False)
    """A promise that no value is missing. The gains then do not depend on the data, so a panel's units share them."""
    means: Any = None
    """Those that were removed from the series, if any."""
    units: int = eqx.field(static=True, default=1)
    """Those of a panel, whose axis the mapped methods do not see."""

    @property
    def periods(self) -> int:
        """Those that count."""
        return int(self.values.shape[-2]) - self.presample

    @property
    def identified_by(self) -> Any:
        """For a stored experiment. The likelihood does not depend on the means."""
        return self.values

    def _is_native(self, system: System) -> bool:
        """Over many units JAX can win: it shares their gains, and fuses the scalar algebra of one or two states."""
        return kernels.are_native() and (self.units <= _FEW_UNITS or not (self.complete or system.states <= 2))

    def contributions(self, system: System, first: Start, noises: Any = None) -> Array:
        """`noises` replaces the system's noise in each period."""
        if self._is_native(system) and first.diffuse is None and noises is None:
            return native.contributions(
                system, _for_kernel(first), self.values, series_scale(system, first), self.presample
            )
        terms, regular, _ = self._one_by_one(system, first, len(self.values), noises)
        return jnp.where(regular, terms, -jnp.inf)

    def _one_by_one(self, system: System, first: Start, stop: int, noises: Any) -> tuple[Array, Array, Belief]:
        """The contributions that count among the first `stop`, whether all are regular, and the states after them."""
        if first.diffuse is None and noises is None:
            filtered = run_filter(system, first, self.values[:stop], complete=self.complete)
            terms, regular, last = filtered.contributions, filtered.gains.regular, filtered.last
        else:
            terms, regular, _, states, _, _ = run_univariate(system, first, self.values[:stop], noises)
            last = Belief(states.mean[-1], states.variance[-1])
        return terms[self.presample :], regular.all(), last

    def log_likelihood(self, system: System, first: Start, noises: Any = None) -> Array:
        """It is -inf where the forecast errors are singular."""
        # Rounding errors in the stretch are in proportion to the variance at its start, so a wide one wears off first.
        start, stop = max(self.stretch[0], 1 + first.is_wide * system.states), self.stretch[1]
        if first.diffuse is not None:  # as many complete periods as there are states reveal all that any can
            start = self.stretch[0] + system.states
        if stop - start < _SHORTEST_STRETCH or noises is not None:
            start = stop = len(self.values)
        scale = series_scale(system, first)
        if self._is_native(system) and first.diffuse is None and noises is None:
            return native.log_likelihood(system, _for_kernel(first), self.values, scale, self.presample, (start, stop))
        terms, regular, last = self._one_by_one(system, first, start, noises)
        total = jnp.where(regular, terms.sum(), -jnp.inf)
        if start < stop and self._is_native(system):
            following = predict(system, last)
            total += native.log_likelihood(system, following, self.values[start:], scale, 0, (1, stop - start))
        elif start < stop:
            total += join_and_finish(system, last, self.values[start:], stop - start, scale)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def _for_kernel(first: Start) -> Belief:
    """A kernel finds the stationary variance itself, which spares XLA some small products and their derivatives."""
    return Belief(first.mean, None if first.is_stationary else first.variance)


def longest_stretch(complete: np.ndarray, presample: int) -> tuple[int, int]:
    breaks = np.r_[presample - 1, presample + np.flatnonzero(~complete[presample:]), len(complete)]
    longest = int(np.diff(breaks).argmax())
    return int(breaks[longest]) + 1, int(breaks[longest + 1])
