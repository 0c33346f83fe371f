"""The score set, which is robust to weak identification and needs no inverse of the target's covariance.

The model's Jacobian does not depend on the data, so at the true parameters the score is a fixed combination of the
target's errors, and its statistic is chi-squared however flat the model is (Kleibergen, 2005). The score also vanishes
at every saddle and maximum of the distance, so a test of the distance itself gets a share of the level.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qbjax.criteria.moments.weighting import why_no_covariance
from qbjax.criteria.protocols import weight_root_of
from qbjax.inference.bootstrap.double_bootstrap import (
    DoubleBootstrap,
)
from qbjax.inference.bootstrap.overidentification import match_behind
from qbjax.inference.classical.distance import ROWS, MomentFunction
from qbjax.inference.classical.match import Match, match_details
from qbjax.inference.classical.score_statistic import ScoreParts, score_parts
from qbjax.inference.sets.confidence_set import ConfidenceSet, InvertedTest, invert
from qbjax.inference.sets.interval import check_level
from qbjax.inference.sets.power import is_informative
from qbjax.inference.sets.score_limits import freedom_of, from_bootstrap, in_large_samples
from qbjax.inference.sets.statistic import Statistic, values_at
from qbjax.linalg.levenberg_marquardt import BoundedMinimum, QuadraticModel, Vector, levenberg_marquardt
from qbjax.posterior.optimize.parameter_space import Space
from qbjax.results.display import format_number
from qbjax.results.errors import InputError
from qbjax.results.status import Code
from qbjax.runtime import progress as bar
from qbjax.runtime.compilation import Polish, batched
from qbjax.runtime.keys import as_key, split
from qbjax.runtime.tracing import is_traced, namespace, traceable

_SHARPNESS = 40  # the power of the norm that stands in for the larger of the two statistics
_STARTS = 8
_TINY = 1e-100


class Score(Statistic):
    """The larger of the two statistics, with the distance in the score's units."""

    moments: MomentFunction
    space: Space
    estimate: Any
    root: Any
    covariance: Any
    limits: Any
    """The critical values of the score and of the distance."""

    def _parts(self, x: Vector) -> ScoreParts:
        values, slopes = self.moments.linearise(x)
        return score_parts(self.estimate - values, slopes, self.root, self.covariance)

    def _larger(self, statistics: Array) -> Array:
        """At most 2% above the larger, and smooth where the two cross, as the projections need."""
        shares = statistics / self.limits
        top = jax.lax.stop_gradient(shares.max()) + _TINY
        return jnp.asarray(self.limits[0] * top * (((shares / top) ** _SHARPNESS).sum() + _TINY) ** (1 / _SHARPNESS))

    def __call__(self, x: Vector) -> Array:
        return self._larger(self._parts(x).statistics)

    def expand(self, x: Vector) -> QuadraticModel:
        def statistics(x: Vector) -> tuple[Array, ScoreParts]:
            return (parts := self._parts(x)).statistics, parts

        slopes, parts = jax.jacfwd(statistics, has_aux=True)(x)
        value, shares = jax.value_and_grad(self._larger)(parts.statistics)
        return QuadraticModel(value, shares @ slopes, jnp.tensordot(shares, parts.curvatures, 1), jnp.ones(()), 0 * x)

    def minimise(self, starts: Any, box: Any = None) -> BoundedMinimum:
        sides = box or (self.space.floor[None], self.space.ceiling[None])
        return _descend(self, starts, *(namespace().broadcast_to(side, starts.shape) for side in sides))


@batched(cpu_rows=2, pad=True, polish=Polish.SEARCH, other_rows=ROWS)
def _descend(statistic: Score, start: Vector, lower: Vector, upper: Vector) -> BoundedMinimum:
    return levenberg_marquardt(statistic.expand, start, lower, upper, statistic.space.scale)


@traceable
def score_set(
    result: Match | DoubleBootstrap, key: PRNGKeyArray, *, level: float = 0.9, progress: bool = True
) -> ConfidenceSet:
    """Find the parameters at which neither the score nor the size of the distance rejects the model.

    The set holds however weakly the parameters are identified, under the weights of the match. Its score statistic has
    a degree of freedom for each parameter, where that of `wald_set` has one for each moment. So with many moments it is
    much the smaller set, and the target's covariance may be singular.

    Parameters
    ----------
    result : Match or DoubleBootstrap
        A match, whose target has a covariance. Or its double bootstrap, whose critical values then replace those of
        large samples.
    key : JAX key or int
        The random key, or a seed, for the exploration of the set.
    level : float, default 0.9
        The confidence level, between zero and one. Of the chance of a wrong rejection, the score gets four fifths and
        the distance one fifth.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    ConfidenceSet
        The set. Its statistic is the larger of the two, with the distance scaled so that one critical value serves.

    Examples
    --------
    >>> import qbjax as qb
    >>> import jax.numpy as jnp
    >>> def moments(params):
    ...     return jnp.array([params["a"], params["b"], params["a"] + params["b"]])
    >>> target = qb.Target([0.9, 1.1, 2.3], [[0.02, 0, 0], [0, 0.02, 0], [0, 0, 0.02]], nobs=100)
    >>> matched = qb.match(qb.MinimumDistance(moments, target), {"a": (0, 5), "b": (0, 5)}, key=0)
    >>> region = qb.score_set(matched, key=0, progress=False)
    >>> [round(end, 2) for end in region.interval("a")]
    [0.74, 1.26]
    """
    match, bootstrap = match_behind(result, "score_set")
    criterion, details = match.criterion, match_details(match)
    target, root, level = criterion.target, weight_root_of(criterion), check_level(level)
    if target.covariance is None:
        raise InputError(f"The score set needs the target's covariance. {why_no_covariance(target)}")
    for_set, for_check = split(as_key(key))
    limits, checks = (
        in_large_samples(match, level, for_check) if bootstrap is None else from_bootstrap(bootstrap, level)
    )
    statistic = Score(details.moments, details.space, target.estimate, root, target.covariance, limits)
    with bar.showing(progress):
        minima = _least(statistic, details.minima)
    at_zero = ((root * target.estimate if root.ndim == 1 else root @ target.estimate) ** 2).sum()
    remark = "" if is_traced(limits, at_zero) else _describe(limits, 2 * match.value)
    if not is_traced(limits, at_zero) and at_zero <= limits[1] and not is_informative(target):
        remark += (
            " The target does not differ clearly from zero, so the set may reach wherever the model's moments vanish."
        )
    unsettled = (minima.value.min() > limits[0]) & (match.status.code == int(Code.NOT_CONVERGED))
    checks.append((unsettled, Code.NOT_CONVERGED, lambda: f"No point of the set was found. {match.status.message}"))
    remedy = "Widen the bounds, free more parameters, or match only the responses that the model is meant for."
    test = InvertedTest(
        "score", level, limits[0], remedy, freedom_of(match) if bootstrap is None else None, remark=remark
    )
    return invert(test, statistic, details.space, minima, checks, for_set, progress=progress)


def _least(statistic: Score, ends: BoundedMinimum) -> BoundedMinimum:
    """The score vanishes at each interior end of the match's searches. On a bound it need not, so a search goes on."""
    ends = ends._replace(value=values_at(statistic, ends.x))
    if not is_traced(ends, statistic) and ends.value.min() <= statistic.limits[0] * 0.9:
        return ends
    further = statistic.minimise(ends.x[ends.value.argsort()[:_STARTS]])
    further = further._replace(value=namespace(further).nan_to_num(further.value, nan=np.inf, posinf=np.inf))
    return BoundedMinimum(*(namespace(further).concatenate(parts) for parts in zip(ends, further, strict=True)))


def _describe(limits: Any, least: float) -> str:
    return (
        f"The score's critical value is {format_number(limits[0])}. The distance d'Wd must also be at most "
        f"{format_number(limits[1])}, and at the estimate it is {format_number(least)}."
    )
