"""The flat prior on an unbounded interval, which stands for a maximum-likelihood estimate without bounds."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from qbjax.priors.base import Prior, numpyro_distributions, show
from qbjax.priors.closed_form import IntervalPrior
from qbjax.results.errors import InputError
from qbjax.runtime.tracing import namespace

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Improper(IntervalPrior):
    """Its density is one. It has no draws, so searches start from a cloud around a guess instead."""

    _centre: Any
    _spread: Any
    """Of the cloud, on the real line."""

    def __init__(self, lower: float, upper: float, guess: float) -> None:
        super().__init__(lower, upper)
        if not lower <= guess <= upper:
            raise InputError(f"The starting value {guess:g} is outside {lower:g} to {upper:g}. Move it inside.")
        gap = guess - lower if self._finite[0] else upper - guess
        centre, spread = (math.log(gap or 0.1), 0.5) if any(self._finite) else (guess, max(abs(guess) / 2, 0.1))
        self._centre, self._spread = np.float64(centre), np.float64(spread)

    @property
    def distribution(self) -> "Distribution":
        dist, (below, above) = numpyro_distributions(), self._finite
        bounded = dist.constraints.greater_than(self.lower) if below else dist.constraints.less_than(self.upper)
        return dist.ImproperUniform(bounded if below or above else dist.constraints.real, (), ())

    def _log_kernel(self, value: Any) -> Any:
        return namespace(value).zeros_like(value)

    def _draw_unconstrained(self, normal: Any, log_gammas: list[Any]) -> Any:
        return self._centre + self._spread * normal

    def __repr__(self) -> str:
        return f"Flat(lower={show(self.lower)}, upper={show(self.upper)})"


def refuse_improper(priors: dict[str, Prior], result: str) -> None:
    if names := [name for name, prior in priors.items() if isinstance(prior, Improper)]:
        raise InputError(
            f"There is no {result}, because {', '.join(names)} has neither a prior nor two finite bounds. Give it one "
            "or the other, or call find_mode for the maximum-likelihood estimate."
        )
