"""Checks the weighting matrix of a minimum-distance or GMM criterion, and computes its Cholesky factor."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from qbjax.labels import InPart, Steady, kind_of
from qbjax.linalg import scalars
from qbjax.results.errors import InputError, check_names
from qbjax.target import Target, describe_surplus, fixed_by_assumption, of_part, provenance_of

_SINGULAR = 1e-12  # the smallest eigenvalue of a correlation matrix over its largest
_SINGULAR_IN_FULL = 5e-15  # the same for one that was computed here, and has lost no digits to a file

STANDARD_ERRORS_ONLY = (
    "The target has standard errors but no covariances, and treating it as diagonal would give wrong answers. "
    "Build it from the VAR, or pass covariance= to read_target or Target."
)


def why_no_covariance(target: Target) -> str:
    """The cause and the remedy, for a target that has standard errors only."""
    if kind_of(target.labels) not in (InPart, Steady):
        return STANDARD_ERRORS_ONLY
    return (
        "The target has standard errors only, because some covariances between its entries are not known. Check its "
        "notes, which say how to state them or assume that they are zero."
    )


def weight_root(weighting: Any, target: Target) -> Any:
    """A lower-triangular R with R'R = W, or its diagonal if it is diagonal."""
    if isinstance(weighting, str):
        if "taper" in weighting.lower():
            raise InputError("Tapered weights are a matrix. Pass weighting=qb.tapered_weights(target).")
        check_names([weighting], ("diagonal", "optimal"), "weighting")
        _check_variances(target, target.se)
        if weighting == "diagonal":
            return 1 / target.se
        if target.covariance is None:
            raise InputError(f"Optimal weights need the target's covariance. {why_no_covariance(target)}")
        _check_invertible(target)
        return inverse_root(target.covariance)
    root = matrix_root(weighting, len(target), '"diagonal", "optimal"')
    _check_variances(target, (root**2).sum(0) ** -0.5)
    return root


def _check_variances(target: Target, implied: Any) -> None:
    """Refuse weights that take rounding error at its word. `implied` are the standard errors that they stand for."""
    if not all(isinstance(x, np.ndarray) for x in (target.estimate, target.se, implied)):
        return
    fixed = [fixed_by_assumption(target.estimate, se, target.labels) for se in (target.se, implied)]
    if len(found := np.flatnonzero(fixed[0] & fixed[1])):
        entry = f"entry {found[0]} of the target" if target.labels is None else target.labels[found[0]]
        raise InputError(
            f"The variance of {entry} is {target.se[found[0]] ** 2:.1e}, which is zero but for rounding, and rounding "
            "error would drive the estimate. Leave out any moment that is fixed by assumption, such as an impact "
            "response. If the shock's size fixes it, say so with normalisation=."
        )


def validity(target: Target, weighting: str | None) -> str:
    """Which intervals hold if the responses outnumber the VAR's parameters (Guerron-Quintana and others, 2017)."""
    if not (surplus := describe_surplus(target)):
        return ""
    if target.parts:  # the double bootstrap is no remedy, since it needs one VAR
        if weighting == "optimal":
            return (
                f"{surplus}, so under optimal weights the estimate is not normal in large samples. Standard errors, "
                "posterior intervals and chi-squared tests do not hold. Use diagonal or tapered weights."
            )
        errors = "worst-case" if target.covariance is None else "sandwich"
        return (
            f"{surplus}. Under these weights {errors} errors still hold. Posterior intervals and chi-squared tests "
            "do not."
        )
    if weighting == "optimal":
        return (
            f"{surplus}, so under optimal weights the estimate is not normal in large samples. Standard errors, "
            "posterior intervals and chi-squared tests do not hold. The intervals, J test and Wald set from "
            "double_bootstrap do."
        )
    return (
        f"{surplus}. Under these weights sandwich errors still hold, as do the intervals and Wald set from "
        "double_bootstrap. Posterior intervals and chi-squared tests do not."
    )


def inverse_root(covariance: Any) -> Any:
    """The root of the inverse of `covariance`."""
    algebra = scipy.linalg if isinstance(covariance, np.ndarray) else jax.scipy.linalg
    return algebra.solve_triangular(algebra.cholesky(covariance, lower=True), np.eye(len(covariance)), lower=True)


def matrix_root(weighting: Any, size: int, names: str) -> Any:
    """The root of a matrix that the user gave. `names` lists the other choices."""
    if isinstance(weighting, Mapping) or np.shape(weighting) != (size, size):
        raise InputError(
            f"weighting must be {names} or a matrix of shape {(size, size)}, "
            f"not an array of shape {np.shape(weighting)}."
        )
    if isinstance(weighting, jax.core.Tracer):
        return jnp.flip(jnp.linalg.cholesky(jnp.flip(weighting))).T
    matrix = np.asarray(weighting, float)
    valid = np.isfinite(matrix).all() and (matrix.diagonal() > 0).all() and not is_singular(matrix)
    if not valid or np.abs(_correlation(matrix - matrix.T, matrix)).max() > 1e-6:
        raise InputError("A weighting matrix must be finite, symmetric and positive definite.")
    return np.flip(np.linalg.cholesky(np.flip(matrix + matrix.T) / 2)).T.copy()


def half_square(root: Array, gap: Array) -> Array:
    """`1/2 gap' W gap`. It is infinite where `gap` is not finite."""
    whitened = scalars.elementwise(jnp.multiply, root, gap) if root.ndim == 1 else scalars.triangular_product(root, gap)
    total = _sum_of_squares(whitened)
    return jnp.where(jnp.isnan(total), jnp.inf, total / 2)


@jax.custom_jvp
def _sum_of_squares(values: Array) -> Array:
    """Entries that are not finite add nothing to the derivative, so a failed draw leaves no NaN in a gradient."""
    if scalars.is_tiny(values):
        return scalars.add_up(scalars.elementwise(jnp.square, values))
    return values**2 @ np.ones(len(values))  # over a batch this is one matrix product, and much the fastest


@_sum_of_squares.defjvp
def _sum_of_squares_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (values,) = primals
    return _sum_of_squares(values), 2 * jnp.where(jnp.isfinite(values), values, 0.0) @ tangents[0]


def _check_invertible(target: Target) -> None:
    for name, part in target.parts.items():
        try:
            _check_invertible(part)
        except InputError as error:
            raise InputError(of_part(name, str(error))) from None
    if not target.parts and target.replications is not None and target.replications <= len(target):
        raise InputError(
            f"The target's covariance is singular: it comes from {target.replications} bootstrap draws, for "
            f"{len(target)} moments. Optimal weights need many more draws than moments. Raise replications, match "
            'fewer moments, or use weighting="diagonal".'
        )
    if isinstance(target.covariance, np.ndarray) and is_singular(
        target.covariance, in_full=provenance_of(target) is not None
    ):
        raise InputError(
            "The target's covariance is singular, so optimal weights do not exist: some moments are combinations "
            'of others. Leave those out, match fewer horizons, or use weighting="diagonal".'
        )


def _correlation(matrix: np.ndarray, scaled_by: np.ndarray) -> Any:
    return matrix / np.sqrt(np.outer(scaled_by.diagonal(), scaled_by.diagonal()))


def is_singular(matrix: np.ndarray, *, in_full: bool = False) -> bool:
    eigenvalues = np.linalg.eigvalsh(_correlation(matrix, matrix))
    return bool(eigenvalues[0] <= (_SINGULAR_IN_FULL if in_full else _SINGULAR) * eigenvalues[-1])
