"""Sandwich standard errors, which hold under any weighting matrix."""

import dataclasses
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.criteria.base import Criterion
from qbjax.criteria.protocols import MatchesTarget, WeightedDistance, sandwich_caveat, why_no_sandwich
from qbjax.criteria.scores import Derivatives, LinearMoments
from qbjax.inference.classical.derivatives import derivatives
from qbjax.inference.classical.standard_errors import MatchedMoments, Sandwich
from qbjax.inference.classical.worst_case import WorstCase, worst_case_variances
from qbjax.results.errors import InputError
from qbjax.results.status import Code, Status, inherited, name_direction, verdict
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params, check_flags
from qbjax.runtime.portable import portable
from qbjax.runtime.tracing import is_traced, namespace, to_python, traceable
from qbjax.target import require_point_identified

Errors = TypeVar("Errors", bound=Sandwich)

_SINGULAR = 1e-12  # an eigenvalue of the curvature, scaled to a unit diagonal
MISMATCH = (
    "The criterion's contributions do not add up to its value, so their scores may be on another scale. Let evaluate "
    "return their sum."
)


@traceable
def sandwich(criterion: Criterion, params: Params, *, worst_case: bool = False) -> Sandwich:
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
    worst_case : bool, default False
        Whether to give the largest errors that any correlation between the moments could give (Cocci and
        Plagborg-Møller). They need only the target's standard errors, and ignore its covariances if it has any. The
        criterion must be a `MinimumDistance` or a `GMM`.

    Returns
    -------
    Sandwich
        The covariance, the standard errors and the sensitivity to the moments, with a status that says whether they
        hold. With `worst_case` it is a `WorstCase`, which also chooses moments efficiently and tests the model.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> errors = qb.sandwich(criterion, {"mu": 1.0})
    >>> round(errors.se["mu"], 3), errors.status.name
    (0.1, 'ok')
    >>> round(qb.sandwich(criterion, {"mu": 1.0}, worst_case=True).se["mu"], 3)
    0.141
    """
    check_flags(worst_case=worst_case)
    if not worst_case:
        check_sandwich(criterion)
        return from_derivatives(criterion, params, derivatives(criterion, params))
    if not isinstance(criterion, WeightedDistance):
        raise InputError(
            f"Worst-case errors need a MinimumDistance or a GMM, such as posterior.criterion, not a "
            f"{type(criterion).__name__}. For other criteria, leave out worst_case."
        )
    if isinstance(criterion, MatchesTarget):
        require_point_identified(criterion.target, "A worst-case error")
    return worst_case_from(criterion, params, derivatives(criterion, params))


def needs_worst_case(criterion: Criterion) -> bool:
    """Whether it matches a target that has standard errors only."""
    if not isinstance(criterion, MatchesTarget):
        return False
    return criterion.target.covariance is None and not criterion.target.set_identified


def check_sandwich(criterion: Criterion) -> None:
    if not isinstance(criterion, Criterion):
        raise InputError(f"sandwich needs a criterion, such as posterior.criterion, not a {type(criterion).__name__}.")
    if obstacle := why_no_sandwich(criterion):
        remedy = " Or pass worst_case=True, for errors that hold under any correlations." * needs_worst_case(criterion)
        raise InputError(f"There are no sandwich errors. {obstacle}{remedy}")


@portable
def from_derivatives(criterion: Criterion, params: Params, parts: Derivatives | None) -> Sandwich:
    assert parts is not None
    known = namespace(parts).where(abs(parts.score_covariance) < np.inf, parts.curvature, np.nan)
    inverse, status = _checked_inverse(criterion, params, parts._replace(curvature=known), "sandwich")
    covariance, estimates = inverse @ parts.score_covariance @ inverse, tuple(map(to_python, params.values()))
    if parts.moments is None:
        return Sandwich(tuple(params), covariance, status, estimates)
    linear, moments = _against_target(criterion, parts.moments)
    return Sandwich(tuple(params), covariance, status, estimates, _sensitivity(inverse, linear), moments)


@portable
def worst_case_from(criterion: Criterion, params: Params, parts: Derivatives | None) -> WorstCase:
    assert parts is not None
    assert parts.moments is not None
    inverse, status = _checked_inverse(criterion, params, parts, "worst-case")
    linear, moments = _against_target(criterion, parts.moments)
    sensitivity, estimates = _sensitivity(inverse, linear), tuple(map(to_python, params.values()))
    variances = worst_case_variances(sensitivity, linear.se)
    return WorstCase(tuple(params), variances, status, estimates, sensitivity, moments, _linear=linear)


def at_a_mode(errors: Errors, mode: Status) -> tuple[Errors | None, str]:
    """The errors if they hold at a mode of this status, or else None and the reason.

    Under a transformation they cannot be left out, so they are NaN and have a status.
    """
    irregular = "They hold only at a unique interior mode, which the search did not find."
    status = verdict((mode.failed, mode.code, irregular), inherited(errors.status))
    if is_traced():
        covariance = jnp.where(status.ok, errors.covariance, np.nan)
        sensitivity = None if errors.sensitivity is None else jnp.where(status.ok, errors.sensitivity, np.nan)
        return dataclasses.replace(errors, covariance=covariance, sensitivity=sensitivity, status=status), ""
    kind = "worst-case" if isinstance(errors, WorstCase) else "sandwich"
    return (errors, "") if status.ok else (None, f"There are no {kind} errors. {status.message}")


def _against_target(criterion: Criterion, linear: LinearMoments) -> tuple[LinearMoments, MatchedMoments]:
    if not isinstance(criterion, MatchesTarget):
        return linear, MatchedMoments(linear.se, None)
    target = criterion.target
    return linear._replace(gap=target.estimate + linear.gap, se=target.se), MatchedMoments(target.se, target.labels)


def _sensitivity(inverse: Any, linear: LinearMoments) -> Any:
    """`inverse` is that of J'WJ."""
    root, slopes = linear.root, linear.jacobian.T
    return inverse @ (slopes * root**2 if root.ndim == 1 else slopes @ root.T @ root)


def _checked_inverse(criterion: Criterion, params: Params, parts: Derivatives, kind: str) -> tuple[Any, Status]:
    """The inverse of the curvature, and the status of the errors that follow from it."""
    inverse, code, flattest = inverse_by_scaling(parts.curvature)

    def undefined() -> str:
        cause = criterion.status(params).message or "The derivatives are not finite there."
        return f"There are no {kind} errors here. {cause}"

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
    return inverse, status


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
