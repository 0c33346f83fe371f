"""Classical inference from impulse responses, for several models at once."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.criteria.moments.minimum_distance import MinimumDistance
from qbjax.inference.bootstrap.dgp import Source
from qbjax.inference.bootstrap.double_bootstrap import (
    DoubleBootstrap,
    bootstrap_all,
    check_options,
    describe_bootstrap,
    describe_failures,
)
from qbjax.inference.bootstrap.overidentification import JTest, describe_j_test, j_test, j_test_details
from qbjax.inference.classical.match import Match, check_distance, match, match_details
from qbjax.inference.sets.confidence_set import ConfidenceSet
from qbjax.inference.sets.interval import check_level
from qbjax.inference.sets.wald import wald_set
from qbjax.results.display import heading_of
from qbjax.results.errors import InputError, check_count
from qbjax.runtime.parameters import Params
from qbjax.workflows.inference_result import Findings, Inference, Question


@dataclasses.dataclass(frozen=True)
class Plan:
    level: float = 0.9
    starts: int = 32
    bootstrap: bool = True
    replications: int = 499
    inner: int | None = None
    source: Source = "var"
    j_test: bool = True
    wald_set: bool = True

    def __post_init__(self) -> None:
        check_count(self.starts, "starts")
        check_options(self.replications, self.inner, self.source)
        check_level(self.level, self.replications if self.bootstrap else None, tails=2)


class _Work:
    """One model's results so far. A step that cannot be taken leaves a note, and does not cost the others."""

    def __init__(self, question: Question, plan: Plan) -> None:
        self.question, self.plan, criterion = question, plan, check_distance(question.posterior.criterion)
        self.notes: list[str] = []
        self.bootstraps: dict[str, DoubleBootstrap] = {}
        self.own = self._match(criterion, question.start)
        self.matches = {criterion.weighting: self.own}
        if criterion.weighting != "optimal" and (plan.j_test or plan.wald_set):
            try:
                optimal = MinimumDistance(criterion.f, criterion.target, weighting="optimal").fix(**criterion.fixed)
                self.matches["optimal"] = self._match(optimal, question.start)
            except InputError as error:
                self.notes.append(f"There is no J test and no Wald set. {error}")

    def _match(self, criterion: MinimumDistance, start: Params) -> Match:
        return match(criterion, self.question.bounds, self.question.key, start=start, starts=self.plan.starts)

    def to_resample(self) -> dict[str, Match]:
        """The match under optimal weights too, for the J test, if the inner draws are enough for it."""
        wanted = self.plan.j_test and (self.plan.inner or np.inf) > len(self.own.criterion.target)
        return {name: one for name, one in self.matches.items() if one is self.own or wanted}

    def _test(self) -> JTest | None:
        if not self.plan.j_test or "optimal" not in self.matches:
            return None
        try:
            test = j_test(self.bootstraps.get("optimal", self.matches["optimal"]))
        except InputError as error:
            self.notes.append(f"There is no J test. {error}")
            return None
        remarks = [test.status.message, j_test_details(test).no_chi2]
        if "optimal" in self.bootstraps:
            remarks.append(describe_failures(self.bootstraps["optimal"]))
        self.notes += [f"J test, under optimal weights: {remark}" for remark in remarks if remark]
        return test

    def _set(self) -> ConfidenceSet | None:
        if not self.plan.wald_set or "optimal" not in self.matches:
            return None
        source = next(reversed(self.bootstraps.values()), self.matches["optimal"])
        try:
            return wald_set(source, self.question.key, level=self.plan.level)
        except InputError as error:
            self.notes.append(f"There is no Wald set. {error}")
            return None

    def finish(self) -> Inference:
        own, level, bootstrap = self.own, self.plan.level, self.bootstraps.get(self.own.criterion.weighting)
        found, test, region = Findings(self.question), self._test(), self._set()
        found.lines.append(heading_of(own))
        found.notes += own.notes
        if bootstrap is not None:
            rows = self.question.rows
            found.intervals["percentile"] = {row: bootstrap.interval(text, level=level) for row, text in rows.items()}
            found.lines.append(describe_bootstrap(bootstrap))
            found.notes += bootstrap.notes
        if test is not None:
            found.lines.append(describe_j_test(test))
        if region is not None:
            found.add_set("wald", region)
        found.notes += self.notes
        draws = None if bootstrap is None else bootstrap.params
        details = match_details(own)
        return found.finish(level, details.space, details.x, own.status, own.sandwich, test, draws)


def infer(questions: Mapping[str, Question], plan: Plan, key: PRNGKeyArray) -> dict[str, Inference | str]:
    """For each model its inference, or why there is none. Samples from the VAR serve all the models."""
    works: dict[str, _Work] = {}
    failures: dict[str, Any] = {}
    for name, question in questions.items():
        try:
            works[name] = _Work(question, plan)
        except InputError as error:
            failures[name] = str(error)
    groups = [[work] for work in works.values()] if plan.source == "model" else [list(works.values())]
    for group in groups if plan.bootstrap and works else ():
        _resample(group, plan, key if plan.source == "var" else jax.random.fold_in(group[0].question.key, 1))
    return failures | {name: work.finish() for name, work in works.items()}


def _resample(group: list[_Work], plan: Plan, key: PRNGKeyArray) -> None:
    places = [(work, name) for work in group for name in work.to_resample()]
    try:
        matches = [work.matches[name] for work, name in places]
        observables = group[0].question.observables if plan.source == "model" else None
        results = bootstrap_all(matches, key, plan.replications, plan.inner, plan.source, observables)
    except InputError as error:
        for work in group:
            work.notes.append(f"There is no bootstrap. {error}")
        return
    for (work, name), result in zip(places, results, strict=True):
        work.bootstraps[name] = result
