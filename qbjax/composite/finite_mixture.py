"""The likelihood of a finite mixture of models."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qbjax.composite.combination import Combination
from qbjax.composite.parameter_map import Shared
from qbjax.criteria.base import Calendar, Criterion, Derivatives
from qbjax.criteria.likelihood.gaussian import Likelihood
from qbjax.criteria.scores import differentiate, long_run
from qbjax.results.errors import InputError, check_count
from qbjax.runtime.parameters import Params


class FiniteMixture(Combination):
    """`sum over periods of log(sum of weight * density)`, where each density is a model's, given the earlier periods.

    This is equation 9 of Canova and Matthes (2017). It is a true likelihood, so all models must describe the same data,
    and the weights do not apply to priors. The arguments and the parameters' names are those of `Composite`.
    """

    hac_lags: int | None = eqx.field(static=True)

    def __init__(
        self, criteria: Mapping[str, Criterion], *, shared: Shared, weights: Any = None, hac_lags: int | None = None
    ) -> None:
        super().__init__(criteria, shared=shared, weights=weights)
        self.hac_lags = None if hac_lags is None else check_count(hac_lags, "hac_lags", 0)
        if not all(isinstance(part, Likelihood) for part in self._parts):
            raise InputError("A finite mixture needs a qb.Likelihood for each model. qb.Composite takes any criteria.")
        sizes = {(part.nobs, len(part.series)) for part in self._parts}
        if len(sizes) > 1 or len({part._scale(())[0] for part in self._parts} - {""}) > 1:
            raise InputError(
                "The models of a finite mixture must describe the same series in the same periods, with the same "
                "presample and demeaning. qb.Composite has no such need."
            )

    def contributions(self, params: Params) -> Float[Array, " period"]:
        """The log density of each period, given the earlier ones."""
        return self._contributions(self._complete(params))

    def _contributions(self, params: Params) -> Array:
        parts: Mapping[str, Any] = self.criteria
        terms = jnp.stack([parts[model].contributions(own) for model, own in self._own(params).items()], 1)
        finite = jnp.isfinite(terms).all()
        return jnp.where(finite, jax.nn.logsumexp(jnp.where(finite, terms, 0.0), 1, self._shares(params)), -jnp.inf)

    def _log_likelihood(self, params: Params) -> Float[Array, ""]:
        return self._contributions(params).sum()

    def _scale(self, names: Sequence[str]) -> tuple[str, str]:
        return self.criteria[self._active[0]]._scale(())

    def _calendar(self) -> Calendar:
        return self.criteria[self._active[0]]._calendar()

    def _sandwich_obstacle(self) -> str:
        return ""

    def _derivatives(self, params: Params, names: Sequence[str]) -> Derivatives:
        terms, scores, curvature = differentiate(self._contributions, self._log_likelihood, params, names)
        undefined = jnp.where(jnp.isfinite(terms).all(), 0.0, jnp.nan)
        return Derivatives(scores.T + undefined, curvature + undefined, long_run(scores.T, self.hac_lags), scores.T)
