"""Draws of a target's sampling error: from the bootstrap of its VAR, or from its normal approximation."""

from typing import Literal

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from qbjax.criteria.moments.weighting import why_no_covariance
from qbjax.empirical.var.bootstrap import FEWEST_KEPT, bootstrap_draw
from qbjax.results.errors import InputError, check_names
from qbjax.runtime import keys
from qbjax.runtime.portable import portable
from qbjax.target import Target, provenance_of, require_point_identified, require_provenance

Resampler = Literal["auto", "bootstrap", "normal"]
Errors = Float[np.ndarray, "resample moment"]


def choose_resampler(target: Target, source: str) -> str:
    """Which of the two will serve, or an error that says why neither can."""
    check_names([source], ("auto", "bootstrap", "normal"), "source")
    require_point_identified(target, "A ranking's sampling error")
    if target.covariance is None:
        raise InputError(f"Resampling needs the target's covariance. {why_no_covariance(target)}")
    if source == "bootstrap":
        require_provenance(target, 'source="bootstrap"')
    return source if source != "auto" else "normal" if provenance_of(target) is None else "bootstrap"


def draw_errors(target: Target, key: PRNGKeyArray, count: int, source: str) -> Errors:
    """Each row is the estimate from another sample, less the one that is true in that sample's world."""
    by_bootstrap = choose_resampler(target, source) == "bootstrap"
    return _from_bootstrap(target, key, count) if by_bootstrap else _from_normal(target, key, count)


@portable
def covariance_root(target: Target) -> np.ndarray:
    """A matrix C with CC' equal to the covariance, which may be singular."""
    sizes, vectors = np.linalg.eigh(target.covariance / np.outer(target.se, target.se))
    return np.asarray(target.se[:, None] * (vectors * sizes.clip(0) ** 0.5) @ vectors.T)


@portable
def _from_normal(target: Target, key: PRNGKeyArray, count: int) -> Errors:
    """In pairs of opposite sign, so that a statistic's mean over the draws is its bias and not their noise."""
    half = keys.normal(key, (-(-count // 2), len(target))) @ covariance_root(target).T
    return np.stack([half, -half], 1).reshape(-1, len(target))[:count]


def _from_bootstrap(target: Target, key: PRNGKeyArray, count: int) -> Errors:
    assert target.labels is not None
    provenance = provenance_of(target)
    estimator, kept, made = provenance.estimator, np.empty((0, len(target))), 0
    shared = estimator.specification, provenance.sample, provenance.estimated(), estimator.selection
    while len(kept) < count:
        if made > count / FEWEST_KEPT:
            raise InputError(f'Only {len(kept)} of {made} bootstrap samples gave a stable VAR. Pass source="normal".')
        draws, explosive = bootstrap_draw((*shared, estimator.resampling, key), made + np.arange(count))
        draws = draws[:, estimator.rows(target.labels)]
        kept, made = np.vstack([kept, draws[np.isfinite(draws).all(1) & ~(explosive & estimator.redraw)]]), made + count
    return np.asarray(kept[:count] - target.estimate)
