"""The base class of `Blocks` and `Panel`: a weighted sum of likelihoods from one model, which is solved once."""

import abc
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from qbjax.composite.fit import CompositeLikelihood
from qbjax.composite.weights import digest_shares, weighted_sum
from qbjax.criteria.likelihood.filtering import Filtering
from qbjax.criteria.scale import Scale, digest
from qbjax.criteria.scores import Derivatives, differentiate
from qbjax.model_protocol import MovingAverageSource
from qbjax.results.errors import InputError
from qbjax.runtime.parameters import Params
from qbjax.statespace.initial import Start
from qbjax.statespace.system import Dynamics, System


class Grouped(Filtering, CompositeLikelihood):
    _weights: Any

    @abc.abstractmethod
    def _log_likelihoods(self, system: System, first: Start) -> Float[Array, " group"]:
        """Each group's log likelihood."""

    @abc.abstractmethod
    def _contributions(self, system: System, first: Start) -> Float[Array, "group period"]: ...

    @abc.abstractmethod
    def _score_covariance(self, scores: Float[Array, "group period parameter"]) -> tuple[Any, Any]:
        """The covariance of the sum of these weighted scores, and their sums by period if it comes from those."""

    @abc.abstractmethod
    def _grouping(self) -> str: ...

    def _check_setup(self) -> None:
        if isinstance(source := self._problem.source, MovingAverageSource):
            source.refuse(f"qb.{type(self).__name__}")
        if self._problem.initial.kind == "riccati" or not self._problem.source.is_stationary:
            raise InputError(
                f'qb.{type(self).__name__} does not take initial="riccati", or a file with observation_trends, '
                "filter_initial_state or heteroskedastic_shocks. Join likelihoods of their own with qb.Composite."
            )

    def _component_weights(self) -> Any:
        return self._weights

    def _value_of(self, dynamics: Dynamics) -> Array:
        first, is_valid = self._problem.start(dynamics)
        return jnp.where(is_valid, weighted_sum(self._weights, self._log_likelihoods(dynamics.system, first)), -jnp.inf)

    def _terms(self, params: Params) -> Array:
        first, is_valid = self._problem.start(dynamics := self._problem.dynamics(params))
        terms = jnp.where(is_valid, self._contributions(dynamics.system, first), -jnp.inf)
        return jnp.where(self._weights[:, None] > 0, terms, 0.0)

    def _comparison_scale(self, names: Sequence[str]) -> Scale:
        counted = self._problem.sample.values[..., self._problem.sample.presample :, :]
        return Scale(digest(counted), f"{self._grouping()} {digest_shares(self._weights)}")

    def _derivatives(self, params: Params, names: Sequence[str]) -> Derivatives:
        terms, scores, curvature = differentiate(self._terms, self._value, params, names)
        undefined = jnp.where(jnp.isfinite(terms).all(), 0.0, jnp.nan)
        scores, weights = jnp.moveaxis(scores, 0, -1), self._weights[:, None, None]
        root = jnp.linalg.qr((scores * weights**0.5).reshape(-1, len(names)), mode="r")
        return Derivatives(root + undefined, curvature + undefined, *self._score_covariance(scores * weights))
