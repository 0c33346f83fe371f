"""The named responses of local projections, and their joint covariance from each period's influence."""

from typing import Any, NamedTuple

import jax
import numpy as np

from qbjax.empirical.projections.estimator import ProjectedPaths
from qbjax.empirical.projections.regressions import ProjectionEstimate
from qbjax.empirical.response_selection import ResponseSelection
from qbjax.linalg.hac import newey_west
from qbjax.runtime.compilation import compiled
from qbjax.runtime.portable import eigh, portable
from qbjax.runtime.tracing import namespace


class Linearised(NamedTuple):
    """The named responses `[shock, name, horizon]`, with what the delta method needs."""

    unscaled: Any
    """Before the normalisation."""
    estimate: Any
    influence: Any
    """`[period, response]`"""
    by_size: Any
    """`[shock, response]`: the derivatives in the log of each shock's size."""


@compiled
def linearised(selection: ResponseSelection, paths: ProjectionEstimate) -> Linearised:
    estimate, derivative = jax.linearize(selection.evaluate, paths.value)
    shocks = len(selection.shocks)
    changes = jax.numpy.concatenate([paths.value * np.eye(shocks)[:, None, None], paths.influence])
    effects = jax.vmap(derivative)(changes).reshape(len(changes), -1)
    return Linearised(selection.unscaled(paths.value), estimate, effects[shocks:], effects[:shocks])


@portable
def joint_covariance(named: Linearised, paths: ProjectedPaths, hac_lags: int | None) -> Any:
    """Newey and West's with so many lags, or with None that of lag-augmented projections.

    A score is the shock's innovation times later ones, so scores that are dated by their shock are uncorrelated over
    time, within and between horizons (Montiel Olea and Plagborg-Møller, 2021). But the size of a shock comes from its
    squares, which are correlated if volatility clusters. What Newey-West lags add to its variance is therefore added.
    Where they would subtract, the sum might not be positive semidefinite, so they do not.
    """
    if hac_lags is not None:
        return newey_west(named.influence, hac_lags)
    sizes = paths.size_influence
    excess, directions = eigh(newey_west(sizes, round(len(sizes) ** 0.5)) - newey_west(sizes, 0))
    added = namespace(named).maximum(excess, 0)[:, None] ** 0.5 * directions.T @ named.by_size
    return newey_west(named.influence, 0) + added.T @ added
