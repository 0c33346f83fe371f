"""The estimator and the sample behind a VAR's target, to build it again from other data or from a model."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.empirical.identification.schemes import External, count_free_impacts, identify, variance_divisor
from qbjax.empirical.response_selection import ResponseSelection
from qbjax.empirical.var import small_bootstrap
from qbjax.empirical.var.bootstrap import (
    DrawTotals,
    Specification,
    bootstrap_responses,
    covariance_of_draws,
    estimate_var,
    named_responses,
)
from qbjax.empirical.var.ols import FittedVAR, Regression, VARData
from qbjax.empirical.var.resampling import Resampling
from qbjax.runtime.tracing import same_values
from qbjax.target import Label

_LANES = 256


@dataclasses.dataclass(frozen=True)
class ResponseEstimator:
    """The estimator of a target's responses and their covariance: all that goes into the target but the data."""

    specification: Specification
    selection: ResponseSelection
    resampling: Resampling
    redraw: bool
    """Whether a bootstrap draw whose VAR is explosive is made again."""

    @property
    def instrumented_shocks(self) -> tuple[str, ...]:
        return self.selection.shocks if isinstance(self.specification.identification, External) else ()

    @property
    def parameters(self) -> int:
        size = len(self.specification.variables)
        return size**2 * self.specification.lags + size * (size + 1) // 2

    @property
    def largest_rank(self) -> int:
        """The most combinations of those parameters that the responses can depend on.

        They need only the slopes and their own shocks' impacts. And they are those of a linear system, which has no
        more free numbers than its states times its inputs and outputs. Each lag after the first ties one for each pair.
        """
        variables, lags = self.specification.variables, self.specification.lags
        impacts = count_free_impacts(self.specification.identification, variables)
        formulas = [formula for _, formula in self.selection.responses.formulas]
        outputs = [name for name in variables if not formulas or any(name in formula.names for formula in formulas)]
        inputs = len(self.selection.shocks)
        as_a_system = len(variables) * lags * (inputs + len(outputs)) - (lags - 1) * inputs * len(outputs)
        return int(min(self.parameters, len(variables) ** 2 * lags + impacts, as_a_system))

    def rows(self, labels: tuple[Label, ...]) -> np.ndarray:
        """Where these lie among all the responses, which include those fixed by assumption."""
        return self.selection.rows(labels)

    def in_population(self, autocovariances: Float[Array, "lag n n"], instrument: Array | None) -> Array:
        """All the responses, as a sample without end would give them."""
        regression = Regression.in_population(autocovariances, instrument)
        fitted = identify(self.specification.identification, regression, self.specification.variables)
        return named_responses(fitted, self.selection)[1].ravel()

    def bootstrap(
        self, sample: VARData, fitted: FittedVAR, key: PRNGKeyArray, replications: int
    ) -> tuple[Array, Array]:
        """All the responses of the VAR that was `fitted` to `sample`, and their covariance. It must be traced."""
        problem = self.specification, sample
        if not small_bootstrap.is_small(self.specification):
            options: dict[str, Any] = {"replications": replications, "redraw": self.redraw}
            estimate, covariance, _ = bootstrap_responses(*problem, self.selection, self.resampling, key, **options)
            return estimate.ravel(), covariance
        batches = -(-replications // _LANES)
        count = 8 * -(-replications // (8 * batches))

        def batch(now: DrawTotals) -> tuple[Array, Array]:
            own = jax.random.fold_in(key, now.made)
            return small_bootstrap.draw_many(*problem, fitted, self.selection, self.resampling, own, count)

        estimate = named_responses(fitted, self.selection)[1].ravel()
        return estimate, covariance_of_draws(batch, estimate, replications, self.redraw)[0]


class Provenance(eqx.Module):
    """The estimator and the sample that a target came from."""

    estimator: ResponseEstimator = eqx.field(static=True)
    sample: VARData

    def estimated(self) -> FittedVAR:
        """The VAR, with residuals scaled so that the target's responses are the true ones in its bootstrap."""
        specification = self.estimator.specification
        fitted = estimate_var(specification, self.sample)
        periods, terms = self.sample.deterministic.shape
        regressors = terms + specification.lags * len(specification.variables)
        scale = (periods / variance_divisor(specification.identification, periods, regressors)) ** 0.5
        return fitted._replace(residuals=fitted.residuals * scale)

    def covers(self, other: "Provenance") -> bool:
        """Whether `other` is the same but for a horizon that may be shorter."""
        ours, theirs = self.estimator, other.estimator
        selection = dataclasses.replace(
            theirs.selection, max_horizon=max(ours.selection.max_horizon, theirs.selection.max_horizon)
        )
        return ours == dataclasses.replace(theirs, selection=selection) and same_values(self.sample, other.sample)
