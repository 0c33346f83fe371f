"""Each period's influence on a VAR's responses, which gives their covariance with other estimates."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.empirical.identification.schemes import identify
from qbjax.empirical.var.bootstrap import named_responses
from qbjax.empirical.var.ols import Regression, centred
from qbjax.empirical.var.provenance import Provenance
from qbjax.runtime.compilation import compiled
from qbjax.target import Derivation


class VARDerivation(Derivation):
    provenance: Provenance

    def influence(self, labels: Sequence[Any]) -> np.ndarray:
        found = _by_weights(self.provenance)[:, self.provenance.estimator.rows(tuple(labels))]
        return np.asarray(found - found.mean(0))


@compiled
def _by_weights(provenance: Provenance) -> Float[Array, "period response"]:
    """The derivatives of the responses by the weight of each period in the regressions."""
    specification, selection = provenance.estimator.specification, provenance.estimator.selection
    whole = Regression.of(provenance.sample, specification.lags)

    def responses(weights: Array) -> Array:
        roots = jnp.sqrt(weights)[:, None]
        instrument = None if whole.instrument is None else centred(whole.instrument) * roots
        columns = whole.columns * roots
        regression = whole._replace(columns=columns, factor=jnp.linalg.qr(columns, mode="r"), instrument=instrument)
        fitted = identify(specification.identification, regression, specification.variables)
        return named_responses(fitted, selection)[1].ravel()

    derivative = jax.linearize(responses, jnp.ones(len(whole.columns)))[1]
    found: Array = jax.lax.map(derivative, jnp.eye(len(whole.columns)))
    return found
