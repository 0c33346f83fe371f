"""The flat prior on an unbounded interval, which stands for a maximum-likelihood estimate without bounds."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from qbjax.priors.base import Prior, show
from qbjax.results.errors import InputError
from qbjax.runtime.keys import as_key


class Improper(Prior):
    """Its density is one. It has no draws, so searches start from a cloud around a guess instead."""

    lower: Any
    upper: Any
    _centre: Any
    _spread: Any
    """Of the cloud, on the real line."""
    _finite: tuple[bool, bool] = eqx.field(static=True)

    def __init__(self, lower: float, upper: float, guess: float) -> None:
        self.lower, self.upper = np.float64(lower), np.float64(upper)
        self._finite = math.isfinite(lower), math.isfinite(upper)
        if not lower <= guess <= upper:
            raise InputError(f"The starting value {guess:g} is outside {lower:g} to {upper:g}. Move it inside.")
        gap = guess - lower if self._finite[0] else upper - guess
        centre, spread = (math.log(gap or 0.1), 0.5) if any(self._finite) else (guess, max(abs(guess) / 2, 0.1))
        self._centre, self._spread = np.float64(centre), np.float64(spread)

    @property
    def distribution(self) -> dist.Distribution:
        return dist.ImproperUniform(self._support(), (), ())

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        return self._constrain(self._centre + self._spread * jax.random.normal(as_key(key), shape))

    def _support(self) -> Any:
        if self._finite[0]:
            return dist.constraints.greater_than(self.lower)
        return dist.constraints.less_than(self.upper) if self._finite[1] else dist.constraints.real

    def _log_density(self, value: Array) -> Array:
        return jnp.zeros_like(value)

    def __repr__(self) -> str:
        return f"Flat(lower={show(self.lower)}, upper={show(self.upper)})"


def refuse_improper(priors: dict[str, Prior], result: str) -> None:
    if names := [name for name, prior in priors.items() if isinstance(prior, Improper)]:
        raise InputError(
            f"There is no {result}, because {', '.join(names)} has neither a prior nor two finite bounds. Give it one "
            "or the other, or call find_mode for the maximum-likelihood estimate."
        )
