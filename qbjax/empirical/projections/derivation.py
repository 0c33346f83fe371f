"""What a target keeps of the local projections behind it, for a model's counterpart and for joined targets."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.empirical.projections.estimator import ProjectionSpecification
from qbjax.empirical.projections.population import needs_covariances, population_paths
from qbjax.empirical.response_selection import ResponseSelection
from qbjax.target import Derivation, Label


@dataclasses.dataclass(frozen=True)
class ProjectionEstimator:
    """All that goes into a target's estimate but the data."""

    specification: ProjectionSpecification
    selection: ResponseSelection

    @property
    def measured_shocks(self) -> tuple[str, ...]:
        """The shocks that are observed or instrumented."""
        return () if self.specification.kind == "recursive" else self.selection.shocks

    @property
    def needs_covariances(self) -> bool:
        return needs_covariances(self.specification)

    @property
    def reach(self) -> int:
        """The most periods between an outcome and a control."""
        return self.specification.lags + self.selection.max_horizon

    def rows(self, labels: Sequence[Label]) -> np.ndarray:
        """Where these lie among all the responses, which include those fixed by assumption."""
        return self.selection.rows(labels)

    def in_population(
        self, autocovariances: Float[Array, "lag n n"] | None, responses: Float[Array, "lag n shock"], exist: Array
    ) -> tuple[Array, Array]:
        """All the responses as a sample without end would give them, and whether they are defined.

        The arguments run up to `reach`, and `responses` are the true ones to the `measured_shocks`.
        """
        if autocovariances is None:
            paths, defined = responses[: self.selection.max_horizon + 1], exist
        else:
            paths, defined = population_paths(self.specification, autocovariances, responses)
            defined &= exist
        # A normalisation must not divide by the zeros of a failure, or derivatives would not stay finite.
        return self.selection.evaluate(jnp.where(defined, paths, 1.0)).ravel(), defined


class ProjectionDerivation(Derivation):
    """Its periods are the dates of the shock, from the first that has all lags."""

    projections: ProjectionEstimator = eqx.field(static=True)
    terms: Any
    """`[period, response]`, for all the responses. A period that no regression uses has zeros."""

    def influence(self, labels: Sequence[Any]) -> np.ndarray | None:
        terms: np.ndarray = self.terms[:, self.projections.rows(labels)]
        # A bootstrap allows a formula that has no derivative at the estimate.
        return terms if isinstance(terms, jax.core.Tracer) or np.isfinite(terms).all() else None
