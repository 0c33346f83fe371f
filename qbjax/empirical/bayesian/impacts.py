"""Identification at each draw from a VAR's posterior."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qbjax.empirical.identification.instrument import instrumented_impact
from qbjax.empirical.identification.schemes import (
    External,
    Rotation,
    identify,
    own_columns,
    rotated_impact,
    shock_signs,
)
from qbjax.empirical.identification.signs.scheme import Signs
from qbjax.empirical.var.bootstrap import Specification
from qbjax.empirical.var.ols import Regression, VARDraws, centred
from qbjax.runtime import keys
from qbjax.runtime.compilation import batched
from qbjax.runtime.tracing import namespace


def is_portable(specification: Specification) -> bool:
    """Whether `identify_draws` needs no compiled program."""
    return isinstance(specification.identification, Rotation | External | Signs)


def identify_draws(
    specification: Specification, regression: Regression, reduced: VARDraws, key: PRNGKeyArray | None
) -> VARDraws:
    """Without a key, an instrument's covariance with the residuals is at its mean. Sign restrictions come later."""
    scheme, variables = specification.identification, specification.variables
    if isinstance(scheme, Signs):
        return reduced
    if isinstance(scheme, Rotation):
        return reduced._replace(
            impact=rotated_impact(scheme, reduced.slopes[:, regression.terms :], reduced.root, variables)
        )
    if isinstance(scheme, External):
        impact = instrumented_impact(
            *_instrumented(regression, reduced, key), reduced.root, own_columns(scheme, variables)
        )
        return reduced._replace(impact=impact * shock_signs(scheme, variables))
    regressors = regression.factor[: regression.regressors, : regression.regressors] / len(regression.columns) ** 0.5
    return VARDraws(*_by_regressions((specification, regressors), reduced.slopes, reduced.root))


def _instrumented(regression: Regression, reduced: VARDraws, key: PRNGKeyArray | None) -> tuple[Any, Any]:
    """As `Regression.instrumented`, for each draw's residuals.

    The covariances are the draw's own times the slopes of the instruments on the residuals. The VAR's likelihood says
    nothing of those slopes, and in large samples their error is independent of its estimates. It comes from the
    Bayesian bootstrap (Rubin, 1981), which gives the periods exponential weights.
    """
    assert regression.instrument is not None
    xp, shape = namespace(key, regression.columns), (len(reduced.root), 1, len(regression.columns))
    weights = np.ones(shape) if key is None else -xp.log(keys.uniform(key, shape))
    instruments, seen = centred(regression.instrument).T, ~xp.isnan(regression.instrument).T
    means = (weights * instruments).sum(-1, keepdims=True) / (weights * seen).sum(-1, keepdims=True)
    instruments, residuals = instruments - seen * means, regression.residuals(reduced.slopes)
    weighted = weights * residuals.mT
    slopes = xp.linalg.solve(weighted @ residuals, weighted @ instruments.mT)
    return slopes.mT @ reduced.root @ reduced.root.mT, (weights * instruments) @ instruments.mT


@batched(cpu_rows=32, pad=True)
def _by_regressions(shared: tuple[Specification, Array], slopes: Array, root: Array) -> tuple[Array, Array, Array]:
    """A scheme's own regressions, run on the second moments that the draw and the data's regressors imply."""
    specification, regressors = shared
    factor = jnp.block([[regressors, regressors @ slopes], [jnp.zeros(slopes.T.shape), root.T]])
    lags, size = specification.lags, len(root)
    regression = Regression(factor, factor, len(slopes) - lags * size, lags, size, population=True)
    fitted = identify(specification.identification, regression, specification.variables)
    return fitted.slopes, fitted.root, fitted.impact
