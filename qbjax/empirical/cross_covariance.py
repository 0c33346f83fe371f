"""The covariance between the errors of several targets, estimated so that each keeps its own covariance."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qbjax.empirical.alignment import common_rows
from qbjax.empirical.sample_means import automatic_lags, long_run_root
from qbjax.labels import path_of
from qbjax.linalg.hac import chosen_lags
from qbjax.results.errors import InputError
from qbjax.target import Target, derivation_of

_NO_DIRECTION = 1e-12  # a singular value, relative to the largest
_ROUNDING = 1e-10  # an eigenvalue of a correlation matrix
_FEW_DIGITS = 1e-4  # the same per root of its size, if it was read from a table
_HALVINGS = 20


class JointErrors(NamedTuple):
    roots: dict[str, np.ndarray]
    """`[row, moment]` by part. The covariance between two parts is `first.T @ second`."""
    periods: int
    lags: int


def joint_errors(parts: Mapping[str, Target], terms: Mapping[str, np.ndarray], hac_lags: int | None) -> JointErrors:
    """From each part's influence `terms`, by the Newey-West estimator on their common calendar."""
    samples = [sample for sample in map(derivation_of, parts.values()) if sample is not None]
    rows = dict(zip(parts, common_rows(samples), strict=True))
    count = 1 + max(int(own.max()) for own in rows.values())
    aligned = {name: np.zeros((count, len(part))) for name, part in parts.items()}
    for name, own in rows.items():
        np.add.at(aligned[name], own, terms[name] - terms[name].mean(0))
    if hac_lags is None:
        # A projection's term is dated at the shock, but holds the errors up to its horizon. Bartlett's weights would
        # all but drop the last of those if the lags ended there.
        reach = max(_reach(parts[name], own) for name, own in rows.items())
        wanted = max(int(automatic_lags(np.hstack(list(aligned.values())))), reach, min(2 * reach, count // 3))
        hac_lags = min(wanted, count - 1)
    lags = chosen_lags(hac_lags, count)
    roots = {name: _rescaled(long_run_root(aligned[name], lags), part) for name, part in parts.items()}
    return JointErrors(roots, count, lags)


def _reach(part: Target, rows: np.ndarray) -> int:
    """Its longest horizon or lag, in rows of the common calendar."""
    longest = max(path_of(label)[1] or 0 for label in part.labels or [0])
    return math.ceil(longest * (int(np.ptp(rows)) + 1) / len(rows))


def _rescaled(sums: np.ndarray, part: Target) -> np.ndarray:
    """The matrix Z nearest to `sums`, in units of standard errors, for which Z'Z is the part's own covariance.

    That is Procrustes' problem, which needs no inverse. Where `sums` has too low a rank, Z'Z falls short by a positive
    semidefinite matrix, which then counts as error that no other part shares.
    """
    se, lengths = np.asarray(part.se), np.linalg.norm(sums, axis=0)
    sizes, vectors = np.linalg.eigh(np.eye(1) if part.covariance is None else part.covariance / np.outer(se, se))
    root = (vectors * sizes.clip(0) ** 0.5) @ vectors.T
    left, singular, right = np.linalg.svd(sums / np.where(lengths > 0, lengths, 1.0) @ root, full_matrices=False)
    kept = singular > _NO_DIRECTION * singular[0]
    return np.asarray(left[:, kept] @ right[kept] @ root * se)


def admissible_share(given: np.ndarray, estimated: np.ndarray) -> float:
    """The largest share of the `estimated` blocks, up to one, that leaves the sum positive semidefinite.

    It is below one only if the blocks that are `given` as numbers or as zeros disagree with them.
    """
    scale = np.sqrt(np.outer(given.diagonal(), given.diagonal()))

    def least(share: float) -> float:
        return float(np.linalg.eigvalsh((given + share * estimated) / scale)[0])

    alone, whole, allowed = least(0.0), least(1.0), -_FEW_DIGITS * len(given) ** 0.5
    floor = min(alone, 0.0) - _ROUNDING
    if whole >= max(floor, allowed):
        return 1.0
    if alone < allowed:
        raise InputError(
            "With the stated covariances between its parts, the target's covariance has a negative eigenvalue. Check "
            "that each block has the first part in its rows, is divided by the sample size, and agrees with the others."
        )
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if least(middle) >= floor else (low, middle)
    return low
