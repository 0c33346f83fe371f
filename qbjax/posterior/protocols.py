"""How a criterion may take part in building and sampling its posterior. Most criteria implement none of this.

The protocols' methods have an underscore, because any other name on a public class would be public.
"""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxtyping import PRNGKeyArray

from qbjax.criteria.base import Criterion
from qbjax.posterior.density import Density, JointPrior, Points
from qbjax.priors import Prior
from qbjax.results.errors import InputError


class DefinesPrior(Criterion):
    """It has its own way of naming the parameters' priors, and of joining them."""

    @abc.abstractmethod
    def _gather_priors(self, given: Mapping[str, Any]) -> dict[str, Prior]: ...

    @abc.abstractmethod
    def _joint_prior(self, priors: Mapping[str, Prior]) -> JointPrior | None: ...


def gather_priors(criterion: Criterion, given: Mapping[str, Any]) -> Mapping[str, Any]:
    """One prior for each free parameter, from what the user gave."""
    return criterion._gather_priors(given) if isinstance(criterion, DefinesPrior) else given


def joint_prior(criterion: Criterion, priors: Mapping[str, Prior]) -> JointPrior | None:
    """None if the prior is the product of `priors`."""
    return criterion._joint_prior(priors) if isinstance(criterion, DefinesPrior) else None


class HasWeights(Criterion):
    """It weighs several parts, and the weights may be parameters."""

    @abc.abstractmethod
    def _reweighted(self, weights: Any, priors: Mapping[str, Prior]) -> tuple[Criterion, Mapping[str, Prior]]: ...

    def _why_no_minimum(self) -> str:
        return ""


def reweighted(
    criterion: Criterion, weights: Any, priors: Mapping[str, Prior]
) -> tuple[Criterion, Mapping[str, Prior]]:
    """The criterion under other weights, and those of `priors` that still apply."""
    if not isinstance(criterion, HasWeights):
        raise InputError(f"Only a Composite or a FiniteMixture has weights to replace, not {type(criterion).__name__}.")
    return criterion._reweighted(weights, priors)


def why_no_minimum(criterion: Criterion) -> str:
    """Why its minimum is no estimate, or nothing if it is one."""
    return criterion._why_no_minimum() if isinstance(criterion, HasWeights) else ""


class ReviewsDraws(Criterion):
    """It can tell from draws that it was set up wrongly."""

    @abc.abstractmethod
    def _review_draws(
        self, density: Density, priors: Mapping[str, Prior], params: Mapping[str, Any], points: Points
    ) -> list[str]: ...


def review_draws(
    criterion: Criterion, density: Density, priors: Mapping[str, Prior], params: Mapping[str, Any], points: Points
) -> list[str]:
    """Warnings about the draws `params`, which are `points` in the space of `density`."""
    return criterion._review_draws(density, priors, params, points) if isinstance(criterion, ReviewsDraws) else []


class BlockDraws(NamedTuple):
    points: Points
    thin: Any
    acceptance: Any


class HasBlockSampler(Criterion):
    """Its parameters fall into blocks that are cheaper to move one at a time. This is the sampler "gibbs"."""

    @abc.abstractmethod
    def _sample_blocks(
        self,
        density: Density,
        start: Points,
        keys: tuple[PRNGKeyArray, PRNGKeyArray],
        chains: int,
        draws: int,
        thin: int | None,
    ) -> BlockDraws: ...


def sample_blocks(
    density: Density, start: Points, keys: tuple[PRNGKeyArray, PRNGKeyArray], chains: int, draws: int, thin: int | None
) -> BlockDraws:
    """Warm up from `start` with the first key, and keep at least `draws` in each chain. `thin` may be left open."""
    assert isinstance(density.criterion, HasBlockSampler)
    return density.criterion._sample_blocks(density, start, keys, chains, draws, thin)
