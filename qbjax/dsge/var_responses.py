"""The responses of the VAR that a model implies, lined up with a target."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.dsge.counterpart import UNIT_ROOT, Counterpart
from qbjax.dsge.observed import Observed
from qbjax.dsge.solution import Solution
from qbjax.results.errors import InputError, check_names
from qbjax.target import Label, Target, require_provenance

if TYPE_CHECKING:
    from qbjax.dsge.model import Model


class VARResponses(Counterpart):
    """The pure function from parameters to what the target would be in a sample without end from the model.

    The vector is NaN where the model has no unique stationary solution, and `status` says why.
    """

    model: "Model"
    observed: Observed = eqx.field(static=True)
    labels: tuple[Label, ...] = eqx.field(static=True)
    estimator: Any = eqx.field(static=True)

    _undefined = f"{UNIT_ROOT} Or its shocks do not move the VAR's variables independently."

    def __init__(self, model: "Model", target: Target, observables: Mapping[str, str] | None) -> None:
        if not isinstance(target, Target):
            raise InputError(f"target must be a qb.Target, not a {type(target).__name__}.")
        self.estimator = require_provenance(target, "The VAR that a model implies").estimator
        assert target.labels is not None
        if shock := self.estimator.instrumented_shock:
            check_names([shock], model.shocks, "shock", "the identification, for this model")
        self.model, self.labels = model, target.labels
        self.observed = Observed.of(model, self.estimator.specification.variables, observables)

    def _of(self, solution: Solution) -> Float[Array, " moment"]:
        process, estimator = self.observed.process(solution), self.estimator
        matrices, exist = process.autocovariances(estimator.specification.lags)
        instrument = None
        if (
            shock := estimator.instrumented_shock
        ):  # a valid instrument covaries with the residuals as the shock itself does
            instrument = jnp.where(exist, process.weights[0] @ process.impact[:, self.model.shocks.index(shock)], 1.0)
        white_noise = np.eye(len(matrices), 1)[..., None] * np.eye(matrices.shape[1])  # keeps derivatives finite
        responses = estimator.in_population(jnp.where(exist, matrices, white_noise), instrument)
        return jnp.where(exist, responses[estimator.rows(self.labels)], jnp.nan)
