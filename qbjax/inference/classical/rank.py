"""Local identification, from the rank of a Jacobian."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Float

_NEGLIGIBLE = 1e-8


def flat_directions(jacobian: Float[np.ndarray, "moment parameter"], names: Sequence[str]) -> list[tuple[str, ...]]:
    """One group of parameters for each direction in which the moments do not change.

    A group of one has no effect at all. Columns should be in comparable units, such as proportional changes.
    """
    norms = np.linalg.norm(jacobian, axis=0)
    active = np.flatnonzero(norms > 1e-3 * _NEGLIGIBLE * norms.max())
    groups: list[tuple[str, ...]] = [(name,) for k, name in enumerate(names) if k not in active]
    if not active.size:
        return groups
    triangle, order = scipy.linalg.qr(jacobian[:, active] / norms[active], mode="r", pivoting=True)
    rank = int(np.sum(np.abs(triangle.diagonal()) > _NEGLIGIBLE))
    # Each column beyond the rank is a combination of the independent ones.
    combinations = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    for own, weights in zip(order[rank:], combinations.T, strict=True):
        groups.append(tuple(names[k] for k in sorted(active[[own, *order[:rank][np.abs(weights) > 1e-5]]])))
    return groups
