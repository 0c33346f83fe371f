"""Sandwich standard errors, which hold under any weighting matrix."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from qbjax.criteria.base import Criterion
from qbjax.criteria.protocols import sandwich_caveat, why_no_sandwich
from qbjax.criteria.scores import Derivatives
from qbjax.inference.classical.derivatives import derivatives
from qbjax.results.display import Result
from qbjax.results.errors import InputError
from qbjax.results.status import Code, Status, name_direction, verdict
from qbjax.results.wording import Paper
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params
from qbjax.runtime.tracing import namespace, to_python, traceable

_SINGULAR = 1e-12  # an eigenvalue of the curvature, scaled to a unit diagonal
MISMATCH = (
    "The criterion's contributions do not add up to its value, so their scores may be on another scale. Let evaluate "
    "return their sum."
)


class Sandwich(Result):
    """The sampling covariance of an estimate. `sandwich` returns it.

    Attributes
    ----------
    names : tuple of str
        The free parameters.
    params : dict of str to float
        The estimate at which the covariance was computed.
    covariance : array, [parameter, parameter]
        The covariance, in the order of `names`. It is NaN if it cannot be computed.
    se : dict of str to float
        The standard errors.
    status : Status
        Whether the errors hold, and if not, why.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> errors = qb.sandwich(criterion, {"mu": 1.0})
    >>> round(errors.se["mu"], 3), errors.status.name
    (0.1, 'ok')
    """

    names: tuple[str, ...] = eqx.field(static=True)
    covariance: Any
    status: Status
    _estimates: tuple[Any, ...]

    @property
    def params(self) -> dict[str, float]:
        """The estimate at which the covariance was computed, by name."""
        return dict(zip(self.names, self._estimates, strict=True))

    @property
    def se(self) -> dict[str, float]:
        """The standard errors, by name."""
        xp = namespace(self.covariance)
        return {name: to_python(xp.sqrt(self.covariance[..., k, k].clip(0))) for k, name in enumerate(self.names)}

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the estimate and its standard errors.

        Returns
        -------
        DataFrame
            A row for each parameter, with the columns `estimate` and `se`.
        """
        return pd.DataFrame({"estimate": self.params, "se": self.se})

    def _paper(self, level: float | None) -> Paper:
        return Paper("Estimates with sandwich standard errors", "Parameter")

    def _heading(self) -> str:
        return f"Sandwich errors: {self.status.name}"

    def _remarks(self) -> list[str]:
        return [self.status.message]


@traceable
def sandwich(criterion: Criterion, params: Params) -> Sandwich:
    """Compute standard errors for an estimate, which hold under any weighting matrix.

    For minimum distance the covariance is `(J'WJ)^-1 J'WSWJ (J'WJ)^-1`, with J the exact Jacobian of f and S the
    target's covariance. For GMM, S is the HAC covariance of the mean moments at `params`. For a likelihood it is `H^-1
    V H^-1`, with H the exact Hessian and V the HAC covariance of the periods' scores. The same formula serves your own
    subclass of `Criterion` if it has `contributions`, whose gradients are then the scores. A composite weighs its
    models' H and scores, and adds them up period by period. Priors play no part. The criterion's `hac_lags` sets the
    lags of V. For your own subclass, pass `qb.Composite({"mine": criterion}, shared="all", hac_lags=0)` or the like.

    Parameters
    ----------
    criterion : Criterion
        The criterion that the estimate optimises, such as `posterior.criterion`.
    params : dict of str to float
        The estimate of each free parameter. It should be an interior optimum.

    Returns
    -------
    Sandwich
        The covariance and the standard errors, with a status that says whether they hold.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> errors = qb.sandwich(criterion, {"mu": 1.0})
    >>> round(errors.se["mu"], 3), errors.status.name
    (0.1, 'ok')
    """
    check_sandwich(criterion)
    return from_derivatives(criterion, params, derivatives(criterion, params))


def check_sandwich(criterion: Criterion) -> None:
    if not isinstance(criterion, Criterion):
        raise InputError(f"sandwich needs a criterion, such as posterior.criterion, not a {type(criterion).__name__}.")
    if obstacle := why_no_sandwich(criterion):
        raise InputError(f"There are no sandwich errors. {obstacle}")


def from_derivatives(criterion: Criterion, params: Params, parts: Derivatives | None) -> Sandwich:
    assert parts is not None
    covariance, code, flattest = sandwich_covariance(parts.curvature, parts.score_covariance)

    def undefined() -> str:
        cause = criterion.status(params).message or "The derivatives are not finite there."
        return f"There are no sandwich errors here. {cause}"

    def flat() -> str:
        direction = name_direction(np.asarray(flattest), tuple(params))
        if np.linalg.eigvalsh(parts.curvature)[0] < -1e-6 * np.abs(parts.curvature.diagonal()).min():
            return (
                f"The criterion without a prior has no maximum here: it curves upwards along {direction}. "
                "A posterior is not affected. For classical errors, take them at the point that qb.minimise finds."
            )
        return f"The criterion does not identify {direction}. Fix a parameter, or match more."

    status = verdict(
        (code == int(Code.UNDEFINED), code, undefined),
        (parts.mismatch, Code.UNRELIABLE, MISMATCH),
        (code == int(Code.NOT_IDENTIFIED), code, flat),
        (bool(doubt := sandwich_caveat(criterion)), Code.UNRELIABLE, doubt),
    )
    return Sandwich(tuple(params), covariance, status, tuple(map(to_python, params.values())))


@compiled
def sandwich_covariance(
    curvature: Float[Array, "p p"], score_covariance: Float[Array, "p p"]
) -> tuple[Float[Array, "p p"], Array, Float[Array, " p"]]:
    """`H^-1 V H^-1`, a `Code`, and the direction in which H is smallest."""
    inverse, code, flattest = inverse_by_scaling(jnp.where(jnp.isfinite(score_covariance), curvature, jnp.nan))
    return inverse @ score_covariance @ inverse, code, flattest


@compiled
def inverse_by_scaling(matrix: Float[Array, "p p"]) -> tuple[Float[Array, "p p"], Array, Float[Array, " p"]]:
    """Of a positive definite matrix, or else NaN. Also a `Code`, and the direction in which the matrix is smallest."""
    diagonal = jnp.diagonal(matrix)
    scale = jnp.where(diagonal > 0, diagonal, 1.0) ** -0.5
    eigenvalues, eigenvectors = jnp.linalg.eigh(matrix * scale * scale[:, None])
    inverse = (eigenvectors / eigenvalues) @ eigenvectors.T * scale * scale[:, None]
    code = jnp.select(
        [~jnp.all(jnp.isfinite(matrix)), eigenvalues[0] < _SINGULAR],
        [int(Code.UNDEFINED), int(Code.NOT_IDENTIFIED)],
        int(Code.OK),
    )
    return jnp.where(code == int(Code.OK), inverse, jnp.nan), code, eigenvectors[:, 0]
