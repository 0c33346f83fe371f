"""The impulse responses of the population VAR that a model implies, in a target's order."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.counterpart import UNIT_ROOT, AsModel, Counterpart
from qbjax.dsge.observed import Observed
from qbjax.dsge.solver import DecisionRules
from qbjax.results.errors import InputError, check_names
from qbjax.statespace.moments import or_white_noise
from qbjax.target import Label, Target, require_provenance


class VARResponses(Counterpart):
    """The pure function from parameters to what the target would be in a sample without end from the model.

    The vector is NaN where the model has no unique stationary solution, and `status` says why.
    """

    observed: Observed = eqx.field(static=True)
    labels: tuple[Label, ...] = eqx.field(static=True)
    estimator: Any = eqx.field(static=True)
    """The target's `ResponseEstimator`, from a package that this one may not import."""

    why_undefined = f"{UNIT_ROOT} Or its shocks do not move the VAR's variables independently."

    def __init__(
        self, calibrated: CalibratedModel, as_model: AsModel, target: Target, observables: Mapping[str, str] | None
    ) -> None:
        if not isinstance(target, Target):
            raise InputError(f"target must be a qb.Target, not a {type(target).__name__}.")
        self.estimator = require_provenance(target, "The VAR that a model implies").estimator
        if self.estimator.selection.aggregations:
            raise InputError(
                "This target is aggregated, so its VAR is of another frequency than the model can imply. "
                "Use model.responses, or fit the VAR to data of the model's frequency."
            )
        assert target.labels is not None
        if shocks := self.estimator.instrumented_shocks:
            check_names(shocks, calibrated.shocks, "shock", "the identification, for this model")
        self.calibrated, self.as_model = calibrated, as_model
        self.labels = target.labels
        self.observed = Observed.in_deviations(calibrated, self.estimator.specification.variables, observables)

    def at_solution(self, rules: DecisionRules) -> Float[Array, " moment"]:
        process, estimator = self.observed.as_process(rules), self.estimator
        matrices, exist = process.autocovariances(estimator.specification.lags)
        instrument = None
        if shocks := estimator.instrumented_shocks:
            # A valid instrument covaries with the residuals as the shock itself does.
            impact = process.on_impact([self.calibrated.shocks.index(shock) for shock in shocks])
            instrument = jnp.where(exist, impact, np.vander(np.arange(len(matrices[0])) + 1.0, len(shocks))).T
        responses = estimator.in_population(or_white_noise(matrices, exist), instrument)
        return jnp.where(exist, responses[estimator.rows(self.labels)], jnp.nan)
