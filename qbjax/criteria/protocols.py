"""What only some criteria can do: a protocol for each ability, and the functions through which others ask for it.

The protocols' methods have an underscore, because any other name on a public class would be public.
"""

import abc
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
from jaxtyping import Array, Float

from qbjax.criteria.base import Criterion, HasContributions, contributions_at, parameters_read, with_fixed
from qbjax.criteria.scores import Calendar, Derivatives, from_contributions
from qbjax.runtime.parameters import Params
from qbjax.runtime.user_code import SCALAR
from qbjax.target import Target


class HasSandwich(Criterion):
    """It has a formula of its own for the sandwich. A criterion with `contributions` needs none."""

    @abc.abstractmethod
    def _derivatives(self, params: Params, names: Sequence[str]) -> Derivatives | None: ...

    def _why_no_sandwich(self) -> str:
        return ""

    def _sandwich_caveat(self) -> str:
        return ""

    def _calendar(self) -> Calendar:
        return None


def derivatives_at(criterion: Criterion, params: Params, names: Sequence[str]) -> Derivatives | None:
    """The pieces of the sandwich in the parameters `names`, if it has any. `params` includes the fixed ones."""
    if isinstance(criterion, HasSandwich):
        return criterion._derivatives(params, names)
    if not isinstance(own := with_fixed(criterion, {}), HasContributions):
        return None
    return from_contributions(lambda at: contributions_at(own, at), own.log_likelihood, params, names, None)


def why_no_sandwich(criterion: Criterion) -> str:
    """Why there is no sandwich covariance, or nothing if there is one."""
    if isinstance(criterion, HasSandwich):
        return criterion._why_no_sandwich()
    if isinstance(criterion, HasContributions):
        return ""
    name = type(criterion).__name__
    return f"{name} has no scores. Give it a method contributions(params), which returns a term for each period."


def sandwich_caveat(criterion: Criterion) -> str:
    """Why the sandwich covariance, though it exists, does not describe the estimate."""
    return criterion._sandwich_caveat() if isinstance(criterion, HasSandwich) else ""


def calendar_of(criterion: Criterion) -> Calendar:
    """If it has a score for each period: the index of its data, or without one their length."""
    if isinstance(criterion, HasSandwich):
        return criterion._calendar()
    if not isinstance(own := with_fixed(criterion, {}), HasContributions) or not (names := parameters_read(own)):
        return None
    terms = jax.eval_shape(lambda params: contributions_at(own, params), dict.fromkeys(names, SCALAR))
    return int(terms.size)


class WeightedDistance(Criterion):
    """It is a constant less a weighted distance `1/2 d'Wd`, so it has a modified QML."""

    weighting: eqx.AbstractVar[str]

    @abc.abstractmethod
    def _perfect_fit(self, names: Sequence[str]) -> Any: ...

    @abc.abstractmethod
    def _sample_size(self, names: Sequence[str]) -> Any: ...


def perfect_fit(criterion: Criterion, names: Sequence[str]) -> Any:
    """The log quasi-likelihood at a distance of zero, from which a minimum is measured. Other criteria use zero."""
    return criterion._perfect_fit(names) if isinstance(criterion, WeightedDistance) else 0.0


def sample_size(criterion: WeightedDistance, names: Sequence[str]) -> Any:
    """T, with these parameters free. It is None if a target does not give it."""
    return criterion._sample_size(names)


class MatchesTarget(WeightedDistance):
    """Its distance is that between a target and a model's moments, which results and plots show side by side."""

    target: eqx.AbstractVar[Target]

    @abc.abstractmethod
    def _moments(self, params: Params) -> Float[Array, " moment"]: ...

    @abc.abstractmethod
    def _moments_and_margin(self, params: Params) -> tuple[Float[Array, " moment"], Array]: ...

    @abc.abstractmethod
    def _weight_root(self) -> Any: ...


def model_moments(criterion: MatchesTarget, params: Params) -> Float[Array, " moment"]:
    """In the target's order. `params` includes the fixed ones."""
    return criterion._moments(params)


def moments_and_margin(criterion: MatchesTarget, params: Params) -> tuple[Float[Array, " moment"], Array]:
    """Also a positive number that falls to zero where the moments stop existing. It is one if that is not known."""
    return criterion._moments_and_margin(params)


def weight_root_of(criterion: MatchesTarget) -> Any:
    """A lower-triangular R with R'R = W, or its diagonal if it is diagonal."""
    return criterion._weight_root()


class FitsLinearTerms(MatchesTarget):
    """Its moments hold terms that are fitted to the target by weighted least squares, and so change with the target.

    Its distance is what that fit leaves. Its value also has the cost of integrating the terms out under their prior.
    """

    @abc.abstractmethod
    def _term_count(self) -> int: ...

    @abc.abstractmethod
    def _classical(self) -> Self: ...

    @abc.abstractmethod
    def _centre_and_directions(self, params: Params) -> Float[Array, "term moment"]: ...


def term_count(criterion: Criterion) -> int:
    """How many coefficients it fits besides its parameters."""
    return criterion._term_count() if isinstance(criterion, FitsLinearTerms) else 0


def classical(criterion: Criterion) -> Criterion:
    """The criterion without any prior that it holds. If it is a distance, its value is `perfect_fit` less that."""
    return criterion._classical() if isinstance(criterion, FitsLinearTerms) else criterion


def centre_and_directions(criterion: FitsLinearTerms, params: Params) -> Float[Array, "term moment"]:
    """What gives its value at any target: a row m, and then rows D, none of which depend on the target's estimate.

    With `e = R (estimate - m)`, the value is `perfect_fit - 1/2 e'e + 1/2 (De)'(De)`.
    """
    return criterion._centre_and_directions(params)


class HasMomentConditions(WeightedDistance):
    """It has moment conditions for each observation, and so an empirical likelihood."""

    @abc.abstractmethod
    def _empirical_likelihood(self) -> Criterion: ...


def empirical_likelihood(criterion: HasMomentConditions) -> Criterion:
    return criterion._empirical_likelihood()


class ReviewsEstimate(Criterion):
    """It can tell from an estimate that it was set up wrongly."""

    @abc.abstractmethod
    def _review_estimate(self, params: Params) -> None: ...


def review_estimate(criterion: Criterion, params: Params) -> None:
    """Warn of a mistake in the set-up that shows only at an estimate, which `params` is."""
    if isinstance(criterion, ReviewsEstimate):
        criterion._review_estimate(params)
