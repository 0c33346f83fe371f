"""A study's target before it is computed: what the keys say of it, and how a model is held against it."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.dsge.counterpart import Counterpart
from qbjax.dsge.model import Model
from qbjax.dsge.news_responses import NewsResponses
from qbjax.empirical.aggregation import aggregate_target
from qbjax.labels import Pair, kind_of
from qbjax.results.errors import InputError, check_names
from qbjax.studies.recipe import COUNTERPARTS, Recipe
from qbjax.studies.section import Section
from qbjax.target import Target


@dataclasses.dataclass(frozen=True, eq=False)
class TargetPlan(abc.ABC):
    """The keys are checked and the data are read when a plan is made. Calling it computes the target."""

    section: Section
    """The table that describes the source."""
    aggregate: Section | None = dataclasses.field(default=None, kw_only=True)
    """The options of `aggregate_target`."""

    @abc.abstractmethod
    def estimate(self, key: PRNGKeyArray) -> Target:
        """At the frequency of the data."""

    @abc.abstractmethod
    def check(self) -> list[str]:
        """Find the mistakes that need the estimator but no draws, and describe it."""

    @abc.abstractmethod
    def outline(self) -> Target:
        """A target with the names that a model must have. Its numbers mean nothing."""

    def __call__(self, key: PRNGKeyArray) -> Target:
        return self.aggregated(self.estimate(key))

    def aggregated(self, target: Target) -> Target:
        if self.aggregate is None:
            return target
        with self.aggregate.blame():
            return aggregate_target(target, **self.aggregate.values)

    @property
    def set_identified(self) -> bool:
        return False

    @property
    def step(self) -> str:
        """How long one horizon is, such as "a quarter", if that is known."""
        return ""

    @property
    def why_no_bootstrap(self) -> str:
        """The end of a sentence, unless new samples can be drawn from one VAR behind the target."""
        return "needs responses from [var]"

    def why_not_through(self, counterpart: str) -> str:
        """The same, unless the target's estimator can be applied to a model's population."""
        return "needs [covariances]" if counterpart == "simulated" else f"needs responses from [{counterpart}]"

    def check_counterpart(self, holder: Section) -> None:
        check_names(
            [counterpart := holder.values.get("counterpart", "model")], COUNTERPARTS, "counterpart", holder.place
        )
        if counterpart == "model":
            return
        obstacle = self.why_not_through(counterpart)
        if self.aggregate is not None:
            obstacle = obstacle or "needs a model of the data's frequency, and this target is aggregated"
        if obstacle:
            raise InputError(
                f'In {holder.place}, counterpart = "{counterpart}" {obstacle}. Leave it out, to match the '
                "model's own moments."
            )

    def check_model(self, model: Model, recipe: Recipe, observables: Mapping[str, str] | None) -> list[Counterpart]:
        """Refuse a model that lacks a name which the match needs. It gives the counterparts that need no estimator."""
        return [self.moments(model, self.outline(), recipe, observables)]

    def moments(self, model: Model, target: Target, recipe: Recipe, observables: Mapping[str, str] | None) -> Any:
        """The model's side of the match."""
        if recipe.news:
            return NewsResponses(model, target, **recipe.news)
        if recipe.counterpart == "var":
            return model.var_responses(target, observables=observables)
        if recipe.counterpart == "projections":
            return model.projection_responses(target, observables=observables)
        if recipe.counterpart == "simulated":
            return model.simulated_moments(target, order=recipe.order, **recipe.simulation)
        if kind_of(target.labels) is Pair:
            return model.covariances(target, order=recipe.order)
        return model.responses(target, order=recipe.order, **recipe.impulse)


@dataclasses.dataclass(frozen=True, eq=False)
class KnownTarget(TargetPlan):
    """One that needs no draws, such as a table of responses."""

    target: Target

    def estimate(self, key: PRNGKeyArray) -> Target:
        return self.target

    def check(self) -> list[str]:
        return [repr(self.target)]

    def outline(self) -> Target:
        return self.target


def placeholder(labels: Sequence[Any], normalisation: Any = (), nobs: int | None = None) -> Target:
    ones = np.ones(len(labels))
    return Target(ones, se=ones, labels=labels, normalisation=normalisation, nobs=nobs)
