"""The VAR behind a target: what it takes to build that target again, from other data or from a model."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.empirical.identification.schemes import External
from qbjax.empirical.response_selection import Wanted
from qbjax.empirical.var import small_bootstrap
from qbjax.empirical.var.bootstrap import (
    Sample,
    Specification,
    Tally,
    bootstrap_responses,
    covariance_of_draws,
    estimate_var,
    named_responses,
)
from qbjax.empirical.var.ols import ReducedForm, Regression
from qbjax.empirical.var.resampling import Resampling
from qbjax.runtime.tracing import same_values
from qbjax.target import Label

_LANES = 256


@dataclasses.dataclass(frozen=True)
class Recipe:
    """All that goes into a target but the data."""

    specification: Specification
    wanted: Wanted
    resampling: Resampling
    redraw: bool

    @property
    def instrumented_shock(self) -> str | None:
        return self.wanted.shocks[0] if isinstance(self.specification.identification, External) else None

    @property
    def parameters(self) -> int:
        size = len(self.specification.variables)
        return size**2 * self.specification.lags + size * (size + 1) // 2

    @property
    def most_rank(self) -> int:
        """The most combinations of those parameters that the responses can depend on.

        They need only the slopes and their own shocks' impacts. And they are those of a linear system, which has no
        more free numbers than its states times its inputs and outputs. Each lag after the first ties one for each pair.
        """
        variables, lags, scheme = (
            getattr(self.specification, name) for name in ("variables", "lags", "identification")
        )
        formulas = [formula for _, formula in self.wanted.responses.formulas]
        outputs = [name for name in variables if not formulas or any(name in formula.names for formula in formulas)]
        inputs = len(self.wanted.shocks)
        as_a_system = len(variables) * lags * (inputs + len(outputs)) - (lags - 1) * inputs * len(outputs)
        return int(min(self.parameters, len(variables) ** 2 * lags + scheme._free_impacts(variables), as_a_system))

    def rows(self, labels: tuple[Label, ...]) -> np.ndarray:
        """Where these lie among all the responses, which include those fixed by assumption."""
        shocks, names, last = self.wanted.shocks, self.wanted.names, self.wanted.max_horizon
        places = [(shocks.index(shock), names.index(name), horizon) for shock, name, horizon in labels]
        return np.asarray(np.ravel_multi_index(tuple(np.transpose(places)), (len(shocks), len(names), last + 1)))

    def in_population(self, autocovariances: Float[Array, "lag n n"], instrument: Array | None) -> Array:
        """All the responses, as a sample without end would give them."""
        regression = Regression.in_population(autocovariances, instrument)
        form = self.specification.identification._estimate(regression, self.specification.variables)
        return named_responses(form, self.wanted)[1].ravel()

    def bootstrap(self, sample: Sample, form: ReducedForm, key: PRNGKeyArray, replications: int) -> tuple[Array, Array]:
        """All the responses of the VAR `form` that was fitted to `sample`, and their covariance. It must be traced."""
        problem = self.specification, sample
        if not small_bootstrap.is_small(self.specification):
            options: dict[str, Any] = {"replications": replications, "redraw": self.redraw}
            estimate, covariance, _ = bootstrap_responses(*problem, self.wanted, self.resampling, key, **options)
            return estimate.ravel(), covariance
        batches = -(-replications // _LANES)
        count = 8 * -(-replications // (8 * batches))

        def batch(now: Tally) -> tuple[Array, Array]:
            own = jax.random.fold_in(key, now.made)
            return small_bootstrap.draw_many(*problem, form, self.wanted, self.resampling, own, count)

        estimate = named_responses(form, self.wanted)[1].ravel()
        return estimate, covariance_of_draws(batch, estimate, replications, self.redraw)[0]


class Origin(eqx.Module):
    recipe: Recipe = eqx.field(static=True)
    sample: Sample

    def estimated(self) -> ReducedForm:
        """The VAR, with residuals scaled so that the target's responses are the true ones in its bootstrap."""
        specification = self.recipe.specification
        form = estimate_var(specification, self.sample)
        periods, terms = self.sample.deterministic.shape
        regressors = terms + specification.lags * len(specification.variables)
        scale = (periods / specification.identification._divisor(periods, regressors)) ** 0.5
        return form._replace(residuals=form.residuals * scale)

    def covers(self, other: "Origin") -> bool:
        """Whether `other` is the same but for a horizon that may be shorter."""
        ours, theirs = self.recipe, other.recipe
        wanted = dataclasses.replace(theirs.wanted, max_horizon=max(ours.wanted.max_horizon, theirs.wanted.max_horizon))
        return ours == dataclasses.replace(theirs, wanted=wanted) and same_values(self.sample, other.sample)
