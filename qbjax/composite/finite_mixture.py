"""The likelihood of a finite mixture of models."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qbjax.composite.combination import Combination
from qbjax.composite.parameter_map import Shared
from qbjax.criteria.base import Criterion, all_values, scale_of
from qbjax.criteria.likelihood.gaussian import Likelihood
from qbjax.criteria.protocols import calendar_of
from qbjax.criteria.scale import Scale
from qbjax.criteria.scores import Calendar, Derivatives, from_contributions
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
        if not all(isinstance(part, Likelihood) for part in self._members.parts):
            raise InputError("A finite mixture needs a qb.Likelihood for each model. qb.Composite takes any criteria.")
        sizes = {(part.nobs, len(part.series)) for part in self._members.parts}
        if len(sizes) > 1 or len({scale_of(part, ()).data for part in self._members.parts} - {""}) > 1:
            raise InputError(
                "The models of a finite mixture must describe the same series in the same periods, with the same "
                "presample and demeaning. qb.Composite has no such need."
            )

    def contributions(self, params: Params) -> Float[Array, " period"]:
        """The log density of each period, given the earlier ones."""
        return self._contributions(all_values(self, params))

    def _contributions(self, params: Params) -> Array:
        parts: Mapping[str, Any] = self.criteria
        terms = jnp.stack(
            [parts[model].contributions(own) for model, own in self._members.own_params(params).items()], 1
        )
        finite = jnp.isfinite(terms).all()
        return jnp.where(
            finite, jax.nn.logsumexp(jnp.where(finite, terms, 0.0), 1, self._members.active_weights(params)), -jnp.inf
        )

    def evaluate(self, params: Params) -> Float[Array, ""]:
        return self._contributions(self._with_fixed_values(params)).sum()

    def _comparison_scale(self, names: Sequence[str]) -> Scale:
        return scale_of(self.criteria[self._members.active[0]], ())

    def _calendar(self) -> Calendar:
        return calendar_of(self.criteria[self._members.active[0]])

    def _derivatives(self, params: Params, names: Sequence[str]) -> Derivatives:
        return from_contributions(self._contributions, self.evaluate, params, names, self.hac_lags)
