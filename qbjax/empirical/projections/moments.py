"""The numbers in a target of local projections. A failure is an error in a direct call, and NaN under `jit`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.empirical.projections.checks import check_paths, check_periods, passes_checks
from qbjax.empirical.projections.covariance import joint_covariance, linearised
from qbjax.empirical.projections.estimator import (
    ProjectedPaths,
    ProjectionData,
    ProjectionSpecification,
    complete_periods,
    project,
)
from qbjax.empirical.response_selection import ResponseSelection
from qbjax.linalg.hac import check_hac_lags
from qbjax.results.errors import InputError
from qbjax.runtime.tracing import is_traced, namespace


def checked_paths(specification: ProjectionSpecification, sample: ProjectionData, max_horizon: int) -> ProjectedPaths:
    if is_traced(sample):
        paths = project(specification, sample, max_horizon)
        value = jnp.where(passes_checks(specification, sample), paths.responses.value, jnp.nan)
        return paths._replace(responses=paths.responses._replace(value=value))
    check_periods(specification, sample, max_horizon)
    paths = project(specification, sample, max_horizon)
    check_paths(specification, sample, paths)
    return paths


def target_moments(
    selection: ResponseSelection,
    hac_lags: int | None,
    draw: Callable[..., Any] | None,
    specification: ProjectionSpecification,
    sample: ProjectionData,
    key: PRNGKeyArray | None,
) -> tuple[Any, Any, Any]:
    """All the named responses, their covariance, and the influence of every period of the data."""
    xp, paths = namespace(sample), checked_paths(specification, sample, selection.max_horizon)
    nobs = complete_periods(specification, sample).sum()
    selection.check_size()
    if not (traced := is_traced(sample)):
        check_hac_lags(hac_lags, nobs)
    named = linearised(selection, paths.responses)
    if not traced:
        selection.check(named.unscaled)
        if draw is None and not np.isfinite(named.influence).all():
            raise InputError("A response's formula has no finite derivative at the estimate. Check its roots and logs.")
    if draw is None:
        covariance = joint_covariance(named, paths, hac_lags)
    else:
        covariance = draw(specification, sample, selection, named.estimate, key=key)
    ok = xp.isfinite(named.estimate).all() & xp.isfinite(covariance).all() & ((hac_lags or 0) < nobs)
    mark = jnp.where(ok, 1.0, jnp.nan) if traced else 1.0
    return mark * named.estimate, mark * covariance, xp.pad(mark * named.influence, ((specification.lags, 0), (0, 0)))


def free_responses(
    selection: ResponseSelection, hac_lags: int | None, specification: ProjectionSpecification, noise: ProjectionData
) -> np.ndarray:
    """Which responses the specification leaves free."""
    paths = checked_paths(specification, noise, selection.max_horizon)
    selection.check_size()
    check_hac_lags(hac_lags, len(noise.deterministic))
    named = linearised(selection, paths.responses)
    # A formula such as a log may fail on noise and not on the data.
    selection.check(np.where(np.isfinite(named.unscaled), named.unscaled, 1.0))
    return selection.varying(named.estimate, joint_covariance(named, paths, 0))
