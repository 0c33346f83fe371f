"""A row of `estimated_params`, and the prior that it states."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from qbjax import priors
from qbjax.modfile.source import Span
from qbjax.priors.base import quantiles
from qbjax.priors.improper import Improper
from qbjax.results.errors import InputError, warn

_SHIFTED: dict[str, Callable[..., priors.Prior]] = {
    "gamma_pdf": priors.Gamma,
    "inv_gamma_pdf": priors.InvGamma1,
    "inv_gamma1_pdf": priors.InvGamma1,
    "inv_gamma2_pdf": priors.InvGamma2,
    "weibull_pdf": priors.Weibull,
}
SHAPES = ("beta_pdf", "normal_pdf", "uniform_pdf", *_SHIFTED)


@dataclasses.dataclass(frozen=True)
class Row:
    """Fields that the file leaves empty are NaN."""

    span: Span
    pair: tuple[str, str] | None
    """For a standard deviation or a correlation, its shocks."""
    start: float = math.nan
    bounds: tuple[float, float] = (math.nan, math.nan)
    shape: str = ""
    settings: tuple[float, ...] = (math.nan,) * 4

    @property
    def mean(self) -> float:
        """Of the prior, before any truncation."""
        return _given(self.settings[0], sum(self.settings[2:4]) / 2)

    @property
    def spread(self) -> float:
        """The standard deviation of the prior, before any truncation."""
        sd, lower, upper = self.settings[1:]
        return (upper - lower) / math.sqrt(12) if self.shape == "uniform_pdf" and math.isfinite(upper - lower) else sd

    @property
    def typical(self) -> float:
        """Dynare's starting value."""
        return _given(self.start, self.mean)

    def prior(self, *, tail: float = 0.0, near: float = math.nan) -> priors.Prior:
        """`tail` is the share that is cut from each side. A row with no shape is searched for `near` a value."""
        lower, upper = _given(self.bounds[0], -math.inf), _given(self.bounds[1], math.inf)
        try:
            if not self.shape:
                return self._flat(lower, upper, _given(self.start, near))
            density = self._density()
            if self.shape == "normal_pdf":
                lower, upper = max(lower, _given(self.settings[2], lower)), min(upper, _given(self.settings[3], upper))
            low, high = quantiles(density, np.array([tail, 1 - tail])) if tail else (lower, upper)
            return density.truncated(max(lower, low), min(upper, high))
        except InputError as error:
            raise self.span.error(str(error)) from None

    def unbounded(self) -> "Row":
        return dataclasses.replace(self, bounds=(math.nan, math.nan))

    def _flat(self, lower: float, upper: float, near: float) -> priors.Prior:
        if self.pair and self.pair[0] != self.pair[1]:
            lower, upper = max(lower, -1.0), min(upper, 1.0)
        elif self.pair and lower == -math.inf:
            lower = 0.0
        if math.isfinite(upper - lower):
            return priors.Flat(lower, upper)
        if not math.isfinite(near):
            raise InputError("This parameter has no prior, no two bounds and no starting value. Give it one of them.")
        return Improper(lower, upper, near)

    def _density(self) -> priors.Prior:
        mean, sd, third, fourth = self.settings
        if self.shape == "uniform_pdf":
            if math.isnan(third + fourth):
                return priors.Uniform(mean - math.sqrt(3) * sd, mean + math.sqrt(3) * sd)
            return priors.Uniform(third, fourth)
        if self.shape == "beta_pdf":
            return priors.Beta(mean, sd, lower=_given(third, 0.0), upper=_given(fourth, 1.0))
        if self.shape == "normal_pdf":
            return priors.Normal(mean, sd)
        if self.shape == "inv_gamma2_pdf" and _given(third, 0.0):
            warn(
                f"{self.span.line}: this prior has the mean that is stated. Dynare 7.2 adds the third parameter to "
                f"it, and so uses a mean of {mean + third:g}."
            )
        return _SHIFTED[self.shape](mean, sd, lower=_given(third, 0.0))


def _given(value: float, default: float) -> float:
    return default if math.isnan(value) else value
