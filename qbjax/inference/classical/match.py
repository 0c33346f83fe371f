"""The classical minimum-distance estimate."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from qbjax.criteria.base import all_values, fixed_values, pinned, scale_of
from qbjax.criteria.moments.minimum_distance import MinimumDistance
from qbjax.criteria.moments.weighting import validity
from qbjax.criteria.protocols import FitsLinearTerms, why_no_sandwich
from qbjax.inference.classical.derivatives import derivatives
from qbjax.inference.classical.distance import MomentFunction, minimise_distance
from qbjax.inference.classical.sandwich import from_derivatives, needs_worst_case, worst_case_from
from qbjax.inference.classical.standard_errors import Sandwich
from qbjax.inference.classical.worst_case import COLUMN, HEADING, WorstCase, with_worst_case
from qbjax.linalg.levenberg_marquardt import BoundedMinimum
from qbjax.model_protocol import ModelMoments
from qbjax.posterior.minimum import Optimum
from qbjax.posterior.optimize.classical import search_weights
from qbjax.posterior.optimize.convergence import SAME_VALUE, best_end, judge_end
from qbjax.posterior.optimize.multistart import check_starts
from qbjax.posterior.optimize.parameter_space import Bounds, Space, scatter
from qbjax.results.errors import InputError
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.results.wording import Paper
from qbjax.runtime.keys import as_key
from qbjax.runtime.parameters import Params
from qbjax.runtime.tracing import is_traced, namespace, to_python, traceable

_ON_EDGE = (
    "It is not normal there, so standard errors, percentile intervals and the J test are only rough guides. Widen a "
    "bound, fix a parameter, or use score_set or wald_set, which hold on an edge too."
)


class MatchDetails(eqx.Module):
    """What a `Match` keeps of its search, for the bootstrap and the confidence sets."""

    space: Space
    moments: MomentFunction
    minima: BoundedMinimum
    """The result of the search from each start."""
    x: Any
    """The best of those points. An estimate on a bound lies a hair inside it here."""


class Match(Optimum):
    """The parameters at which a model comes closest to its target. `match` returns it.

    Attributes
    ----------
    names : tuple of str
        The free parameters.
    params : dict of str to float
        The estimate.
    value : float
        The distance `1/2 d'Wd` at the estimate, where d is the target less the model's moments.
    sandwich : Sandwich or None
        The standard errors. It is None if the target has no covariances, or is only set-identified.
        If its status is `unreliable`, the errors are
        there but do not hold.
    worst_case : WorstCase or None
        If the target has no covariances, the largest errors that any correlation between its moments could give.
    status : Status
        Whether the search ended at an interior minimum at which the parameters are identified.
    criterion : MinimumDistance
        The distance that was minimised.
    bounds : dict
        The pair `(lower, upper)` for each free parameter.

    Examples
    --------
    >>> import qbjax as qb
    >>> import jax.numpy as jnp
    >>> def moments(params):
    ...     return jnp.array([params["a"], params["b"], params["a"] + params["b"]])
    >>> target = qb.Target([0.9, 1.1, 2.3], [[0.02, 0, 0], [0, 0.02, 0], [0, 0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(moments, target, weighting="optimal")
    >>> matched = qb.match(criterion, {"a": (0, 5), "b": (0, 5)}, key=0)
    >>> round(matched.params["a"], 3), round(matched.sandwich.se["a"], 3), round(matched.value, 3)
    (1.0, 0.115, 0.75)
    """

    value: float
    sandwich: Sandwich | None
    criterion: MinimumDistance
    _details: MatchDetails
    worst_case: WorstCase | None = None

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The pair `(lower, upper)` for each free parameter."""
        space = self._details.space
        return {name: (to_python(space.lower[k]), to_python(space.upper[k])) for k, name in enumerate(self.names)}

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the estimate.

        Returns
        -------
        DataFrame
            A row for each free parameter, with its `estimate` and its sandwich error `se`, which is NaN if there is
            none. A target without covariances adds `worst_case_se`.
        """
        frame = super().to_frame().assign(se=np.nan if self.sandwich is None else list(self.sandwich.se.values()))
        return with_worst_case(frame, self.worst_case)

    def _paper(self, level: float | None) -> Paper:
        weights = "given" if self.criterion.weighting == "matrix" else self.criterion.weighting
        facts = [f"Under {weights} weights the least distance is {self.value:.4f}."]
        column, errors = ("se", self.sandwich) if self.worst_case is None else (COLUMN, self.worst_case)
        return Paper(
            "Minimum-distance estimates",
            "Parameter",
            facts,
            columns=["estimate", column],
            headings={COLUMN: HEADING},
            statuses={} if errors is None else {(name, column): errors.status for name in self.names},
        )

    def _heading(self) -> str:
        minima = self._details.minima
        reached = np.sum(1 + minima.value <= (1 + minima.value.min()) * (1 + SAME_VALUE))
        outcome = f"{self.value:.4f}, {self.status.name}, reached by {reached} of {len(minima.x)} starts"
        return f"Minimum distance, {self.criterion.weighting} weights: {outcome}"

    def _remarks(self) -> list[str]:
        errors = why_no_sandwich(self.criterion) if self.sandwich is None else self.sandwich.status.message
        target, worst_case = self.criterion.target, self.worst_case.notes if self.worst_case else ()
        return [self.status.message, *target.notes, errors, *worst_case, validity(target, self.criterion.weighting)]


def match_details(result: Match) -> MatchDetails:
    return result._details


def check_distance(criterion: object) -> MinimumDistance:
    """The criterion itself, if `match` can minimise it."""
    if isinstance(criterion, FitsLinearTerms):
        raise InputError(
            "The tests, sets and bootstrap of match do not allow for fitted news. Use qb.minimise for the classical "
            "estimate, and qb.sandwich for its errors."
        )
    if not isinstance(criterion, MinimumDistance):
        raise InputError(
            f"match needs a qb.MinimumDistance, not a {type(criterion).__name__}. For others, see minimise."
        )
    return criterion


@traceable
def match(
    criterion: MinimumDistance, bounds: Bounds, key: PRNGKeyArray, *, start: Params | None = None, starts: int = 32
) -> Match:
    """Minimise the distance between a model and its target within bounds, with no priors.

    This is the classical minimum-distance estimate. Pass the result to `j_test`, `wald_set` or `double_bootstrap`.

    Parameters
    ----------
    criterion : MinimumDistance
        The distance to minimise. For other criteria, see `minimise`.
    bounds : dict
        The pair `(lower, upper)` for each free parameter. A side may be infinite. An estimate can lie on a bound.
    key : JAX key or int
        The random key, or a seed, for the starting points.
    start : dict of str to float, optional
        Where the first search begins. The default is a model's calibration, or else the middle of the bounds.
    starts : int, default 32
        The number of searches. Those after the first begin further and further from it.

    Returns
    -------
    Match
        The estimate, with sandwich errors if the target has covariances, and otherwise with worst-case errors.

    Examples
    --------
    >>> import qbjax as qb
    >>> import jax.numpy as jnp
    >>> def moments(params):
    ...     return jnp.array([params["a"], params["b"], params["a"] + params["b"]])
    >>> target = qb.Target([0.9, 1.1, 2.3], [[0.02, 0, 0], [0, 0.02, 0], [0, 0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(moments, target, weighting="optimal")
    >>> matched = qb.match(criterion, {"a": (0, 5), "b": (0, 5)}, key=0)
    >>> round(matched.params["a"], 3), round(matched.sandwich.se["a"], 3), round(matched.value, 3)
    (1.0, 0.115, 0.75)
    """
    check_distance(criterion)
    f, xp = criterion.f, namespace()
    known, rule = (f.calibration, f.steady_state_rule) if isinstance(f, ModelMoments) else ({}, None)
    space = Space.of(bounds, {} if start is None else start, {**known, **fixed_values(criterion)}, rule)
    all_values(criterion, dict.fromkeys(space.names, 0.0))
    criterion = pinned(criterion, space.names)  # the result's bootstrap and sets must be of this same function
    moments, (root, unit) = MomentFunction(criterion, space.names), search_weights(criterion)
    points = scatter(space, space.guess, as_key(key), check_starts(starts, len(space.names)))
    minima = minimise_distance(moments, space, criterion.target.estimate[None], root[None], points)
    best = best_end(minima)
    if not is_traced() and best.code == int(Code.UNDEFINED):
        raise InputError(
            f"The distance is undefined at all {starts} starts. At the first: "
            f"{criterion.status(space.params(space.guess)).message} Give a start where the model has a solution."
        )
    x = xp.where(xp.isfinite(best.value), best.x, np.nan)
    estimates = tuple(map(to_python, space.params(space.snapped(x)).values()))
    status = judge_end(
        space, best.x, best.at_wall, search_status(best), improves="The distance keeps falling", on_edge=_ON_EDGE
    )
    errors_from = worst_case_from if needs_worst_case(criterion) else from_derivatives
    errors = errors_from(criterion, space.params(x), derivatives(criterion, space.params(x)))
    own = verdict(inherited(errors.status), (status.failed, Code.UNRELIABLE, lambda: status.message))
    errors = dataclasses.replace(errors, status=own, _estimates=estimates)
    status = verdict(inherited(status), (own == "not identified", own.code, lambda: own.message))
    plain, worst_case = (None, errors) if isinstance(errors, WorstCase) else (errors, None)
    plain = None if why_no_sandwich(criterion) else plain
    value = to_python(best.value * unit / 2)
    details, scale = MatchDetails(space, moments, minima, x), scale_of(criterion, space.names)
    return Match(space.names, estimates, status, value, plain, criterion, details, worst_case, _scale=scale)


def search_status(best: BoundedMinimum) -> Status:
    wall = (
        "The search stalled at the edge of the region where the model has a unique stable solution, with the distance "
        "still falling. The point is only the best one found. Set bounds that keep clear of that edge."
    )
    short = (
        "The search stopped short of a minimum. The distance may have a kink, or fall without end. Tighten the bounds."
    )
    return verdict((best.code != int(Code.OK), best.code, lambda: wall if best.at_wall else short))
