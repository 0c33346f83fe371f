"""Herbst and Johannsen's (2024) correction of a least-squares projection for its bias in small samples."""

from typing import Any

import numpy as np

from qbjax.empirical.projections.regressions import Projection, ProjectionEstimate
from qbjax.runtime.portable import inverse_of_lower
from qbjax.runtime.tracing import collect, namespace


def corrected(slopes: ProjectionEstimate, projection: Projection, has_constant: bool) -> ProjectionEstimate:
    """The solution of `b[h] = slopes[h] + sum of c[j] b[h-j] / periods[h]`, over j from 1 to h.

    That is linear in the slopes, so the influences pass through it too. The error in c is of a smaller order.
    """
    xp, horizons = namespace(slopes), np.arange(len(slopes.value))
    periods = projection.rows(horizons[:, None]).sum(1)
    gaps = horizons[:, None] - horizons
    weights = xp.where(gaps > 0, _persistence(projection, len(horizons), has_constant)[np.abs(gaps)], 0.0)
    correction = inverse_of_lower(np.eye(len(horizons)) - weights / periods[:, None])
    return ProjectionEstimate(correction @ slopes.value, correction @ slopes.influence)


def _persistence(projection: Projection, count: int, has_constant: bool) -> Any:
    """`c[j] = 1 + trace(inverse(S[0]) @ S[j])`, where S holds the controls' autocovariances and 1 is the constant's.

    The bias comes from pairs of periods that are j apart, so a pair that a gap in the sample breaks counts as zero.
    """
    xp, periods = namespace(projection), projection.complete.sum()

    def at(basis: Any, lag: Any) -> tuple[Any, Any]:
        paired = projection.rows(lag) & xp.roll(projection.complete, -lag)
        products = xp.where(paired[:, None], basis * xp.roll(basis, -lag, 0), 0.0).sum()
        pairs = paired.sum() * has_constant
        return basis, pairs / (periods - lag) + (products - pairs / periods) * (periods - 1) / (periods - lag - 1)

    return collect(at, projection.basis, count)[1]
