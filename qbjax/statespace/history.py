"""What the data say of a model's variables, shocks and measurement errors, in the sample and after it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qbjax.runtime.compilation import compiled
from qbjax.runtime.tracing import namespace
from qbjax.statespace.system import Belief
from qbjax.statespace.univariate import DiffuseBelief, rounding_in_loadings


class History(eqx.Module):
    """Its rows are the states, the variables, the shocks, the measurement errors and the series, in that order.

    Its methods take NumPy's arrays or traced ones.
    """

    variables: tuple[str, ...] = eqx.field(static=True)
    shocks: tuple[str, ...] = eqx.field(static=True)
    errors: tuple[str, ...] = eqx.field(static=True)
    """The series that have a measurement error."""
    series: tuple[str, ...] = eqx.field(static=True)
    smoothed: DiffuseBelief
    updated: DiffuseBelief
    """Given the data up to each period. Both are deviations from `centre`, and hold a variance only if asked to."""
    lag: Any
    noise: Any
    noises: Any
    """In each period of the sample, if the shocks' sizes vary."""
    impact: Any
    """Of shocks of size one."""
    levels: Any
    slopes: Any
    """The rows' means in the first period, and their change in each later one."""
    steady_state: Any
    """Of the variables."""
    ok: Any
    regular: Any
    """False if the cause of a failure is that the data cannot come from the model."""
    undetermined: Any
    """For each row, whether it has a trend whose level the data do not reveal."""

    def rows(self, kind: str) -> dict[str, int]:
        """The places of the "variables", "shocks", "errors" or "series", by name."""
        start = self.lag.shape[1]
        for earlier in ("variables", "shocks", "errors", "series"):
            if earlier == kind:
                break
            start += len(getattr(self, earlier))
        return {name: start + k for k, name in enumerate(getattr(self, kind))}

    def centre(self, first: int, count: int) -> Float[Array, "period row"]:
        """The path that the rows follow without shocks, from the period `first` on, counted from zero."""
        centre: Array = self.levels + np.arange(first, first + count)[:, None] * self.slopes
        return centre

    def in_hindsight(self) -> Belief:
        """Each period given all the data, in levels."""
        return self._in_levels(self.smoothed, 0)

    def in_real_time(self, ahead: int) -> Belief:
        """For each period, the one that lies `ahead` of it, given the data up to then, in levels."""
        estimate, xp, count = self.updated, namespace(self), len(self.updated.mean)
        for step in range(1, ahead + 1):
            noise = self.noise
            if self.noises is not None:
                noise = xp.concatenate([self.noises, xp.broadcast_to(noise, (step, *noise.shape))])[step:][:count]
            estimate = estimate.ahead(self.lag, noise)
        return self._in_levels(estimate, ahead)

    def projected(self, periods: int) -> Belief:
        """The periods after the sample, in levels. The variances are those of future shocks alone."""
        xp, size = namespace(self), len(self.lag)
        path = [DiffuseBelief(self.updated.mean[-1], np.zeros((size, size)), np.zeros((size, 0)))]
        for _ in range(periods):
            path.append(path[-1].ahead(self.lag, self.noise))
        return self._in_levels(DiffuseBelief(*map(xp.stack, zip(*path[1:], strict=True))), len(self.updated.mean))

    def _in_levels(self, estimate: DiffuseBelief, first: int) -> Belief:
        xp, (mean, variance, diffuse) = namespace(self), estimate
        if variance is not None and diffuse.size:
            unknown = (diffuse**2).sum(-1) > rounding_in_loadings(self.lag)
            undefined = xp.where(np.eye(len(self.lag), dtype=bool), np.inf, np.nan)
            variance = xp.where(unknown[:, None] | unknown[..., None], undefined, variance)
        mean = xp.where(self.ok, mean + self.centre(first, len(mean)), np.nan)
        return Belief(mean, None if variance is None else xp.where(self.ok, variance, np.nan))

    def effects(self, skip: int = 0) -> Float[Array, "period row shock"]:
        """What each smoothed shock has added to each row, leaving out the shocks of the first `skip` periods."""
        shocks = self.smoothed.mean[:, np.array(list(self.rows("shocks").values()), int)]
        effects: Array = compiled(_accumulate)(
            self.lag, self.impact, shocks * (np.arange(len(shocks)) >= skip)[:, None]
        )
        return effects


def _accumulate(lag: Array, impact: Array, shocks: Array) -> Array:
    def step(before: Array, now: Array) -> tuple[Array, Array]:
        after = lag @ before[: lag.shape[1]] + impact * now
        return after, after

    return lax.scan(step, jnp.zeros(impact.shape), shocks)[1]
