"""The local projections that a model implies in its population, in a target's order."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.counterpart import UNIT_ROOT, AsModel, Counterpart
from qbjax.dsge.observed import Observed
from qbjax.dsge.solver import DecisionRules
from qbjax.results.errors import InputError, check_names
from qbjax.statespace.moments import or_white_noise
from qbjax.target import Label, Target, derivation_of


class ProjectionResponses(Counterpart):
    """The pure function from parameters to what the target would be in a sample without end from the model.

    The vector is NaN where the model has no unique stable solution or no such projection, and `status` says why.
    """

    observed: Observed = eqx.field(static=True)
    labels: tuple[Label, ...] = eqx.field(static=True)
    estimator: Any = eqx.field(static=True)
    """The target's `ProjectionEstimator`, from a package that this one may not import."""

    why_undefined = (
        f"{UNIT_ROOT} Or the projection's controls explain its shock exactly, or the shock does not move the variable "
        "that is instrumented or normalised, or a response's formula is not finite."
    )

    def __init__(
        self, calibrated: CalibratedModel, as_model: AsModel, target: Target, observables: Mapping[str, str] | None
    ) -> None:
        if not isinstance(target, Target):
            raise InputError(f"target must be a qb.Target, not a {type(target).__name__}.")
        self.estimator = getattr(derivation_of(target), "projections", None)
        if self.estimator is None:
            raise InputError(
                "The projection that a model implies needs a target as qb.LocalProjections(...).target(...) returns "
                "it, and not one from a VAR, from a file, or that was aggregated or joined. Under jit, give the "
                "projections a fixed number of lags. For other targets, use model.var_responses or model.responses."
            )
        assert target.labels is not None
        check_names(self.estimator.measured_shocks, calibrated.shocks, "shock", "the projections, for this model")
        calibrated.check_horizon(self.estimator.reach)
        self.calibrated, self.as_model, self.labels = calibrated, as_model, target.labels
        self.observed = Observed.for_projections(calibrated, self.estimator.specification.variables, observables)

    def at_solution(self, rules: DecisionRules) -> Float[Array, " moment"]:
        process, estimator = self.observed.as_process(rules), self.estimator
        matrices, exist = None, rules.ok
        if estimator.needs_covariances:
            matrices, exist = process.autocovariances(estimator.reach)
            matrices = or_white_noise(matrices, exist)
        shocks = [self.calibrated.shocks.index(name) for name in estimator.measured_shocks]
        responses = jnp.where(exist, process.responses(shocks, estimator.reach), 0.0)
        projected, defined = estimator.in_population(matrices, responses, exist)
        picked = projected[estimator.rows(self.labels)]
        return jnp.where(defined & jnp.isfinite(picked).all(), picked, jnp.nan)
