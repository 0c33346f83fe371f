"""Weights between the diagonal and the optimal ones, from a covariance whose distant entries are damped."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from qbjax.criteria.moments.weighting import inverse_root, is_singular, why_no_covariance
from qbjax.labels import path_of
from qbjax.results.errors import InputError, check_number
from qbjax.runtime.portable import portable
from qbjax.target import Target

_LEAST_EIGENVALUE = 1e-3  # of a taper over horizons that has to be repaired


@portable
def tapered_weights(target: Target, *, decay: float = 1.0, across: float = 0.5) -> Float[Any, "moment moment"]:
    """Make weights between the diagonal and the optimal ones, after Christiano, Trabandt and Walentin (2011a).

    Diagonal weights count correlated responses many times over, and optimal weights trust every estimated correlation.
    Here the covariance of two entries that lie `j` horizons apart is multiplied by `(1 - j/n)^decay`, where `n` is the
    number of horizons, and by `across` too if they belong to different responses. The variances stay as they are.

    Parameters
    ----------
    target : Target
        It must have a covariance. For a target of covariances, lags take the place of horizons. An entry with neither
        counts as a response of its own, at the first horizon. Responses in different parts of a joined target are
        different responses.
    decay : float, default 1.0
        How fast correlations fade with the distance in horizons. Zero keeps them all, and `inf` keeps none. Between
        zero and one that taper is not positive definite, so its negative eigenvalues are raised.
    across : float, default 0.5
        The share of the correlation between different responses that is kept, from zero to one.

    Returns
    -------
    array, [moment, moment]
        The inverse of the tapered covariance, to pass as `weighting` to `MinimumDistance`. It is positive definite even
        if the covariance is singular, provided that `decay` is above zero and `across` below one.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> labels = [("monetary", "output", 0), ("monetary", "output", 1)]
    >>> target = qb.Target([-0.1, -0.3], [[1.0, 0.8], [0.8, 1.0]], labels=labels)
    >>> np.linalg.inv(qb.tapered_weights(target)).round(3).tolist()
    [[1.0, 0.4], [0.4, 1.0]]
    """
    if not isinstance(target, Target):
        raise InputError(f"tapered_weights needs a qb.Target, not a {type(target).__name__}.")
    if target.covariance is None:
        raise InputError(f"Tapered weights need the target's covariance. {why_no_covariance(target)}")
    check_taper(decay, across)
    paths = [path_of(label) for label in target.labels or range(len(target))]
    places = {path: k for k, path in enumerate(dict(paths))}
    first = min((step for _, step in paths if step is not None), default=0)
    responses, horizons = np.array([(places[path], 0 if step is None else step - first) for path, step in paths]).T
    taper = _over_horizons(horizons.max() + 1, decay)[np.ix_(horizons, horizons)]
    tapered = target.covariance * taper * np.where(responses[:, None] == responses, 1.0, across)
    if isinstance(tapered, np.ndarray) and is_singular(tapered):
        raise InputError("The tapered covariance is still singular. Raise decay, or lower across.")
    root = inverse_root(tapered)
    return root.T @ root


def check_taper(decay: object = 1.0, across: object = 0.5) -> None:
    if decay != math.inf:
        check_number(decay, "decay", least=0)
    if check_number(across, "across", least=0) > 1:
        raise InputError(f"across is a share, from 0 to 1, and cannot be {across!r}.")


def _over_horizons(count: int, decay: float) -> np.ndarray:
    """A product of positive definite matrices, entry by entry, is positive definite. So this one must be."""
    taper = (1 - abs(np.arange(count)[:, None] - np.arange(count)) / count) ** decay
    sizes, vectors = np.linalg.eigh(taper)
    if not 0 < decay < 1 or sizes[0] >= _LEAST_EIGENVALUE * decay:
        return np.asarray(taper)
    taper = (vectors * sizes.clip(_LEAST_EIGENVALUE * decay)) @ vectors.T
    return np.asarray(taper / np.sqrt(np.outer(taper.diagonal(), taper.diagonal())))
