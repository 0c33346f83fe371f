"""Maximum likelihood, and percentile, Bayes-factor and LR intervals, for several models at once."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.criteria.likelihood.filtering import kalman_problem
from qbjax.criteria.likelihood.gaussian import Likelihood
from qbjax.inference.classical.derivatives import derivatives
from qbjax.inference.classical.deviance import Structural, check_likelihood, space_of
from qbjax.inference.classical.quantity import Quantity
from qbjax.inference.classical.reduced_form import UNSETTLED, is_settled, maximise, reduced_form, reduced_form_details
from qbjax.inference.classical.sandwich import from_derivatives
from qbjax.inference.sets.confidence_set import ConfidenceSet
from qbjax.inference.sets.interval import Interval, check_level
from qbjax.inference.sets.likelihood_ratio import lr_set
from qbjax.posterior.optimize.convergence import judge_end
from qbjax.results.display import heading_of
from qbjax.results.errors import InputError, check_count, check_number
from qbjax.results.status import Code, inherited, verdict
from qbjax.workflows.bayes_factor import bayes_factor_set
from qbjax.workflows.inference_result import Findings, Inference, Question


@dataclasses.dataclass(frozen=True)
class LikelihoodPlan:
    level: float = 0.9
    starts: int = 8
    lr_set: bool = True
    bayes_factor_set: bool = True
    strong: Sequence[str] = ()
    degrees_of_freedom: int | None = None
    bandwidth: float = 1.0

    def __post_init__(self) -> None:
        check_level(self.level)
        check_count(self.starts, "starts")
        check_count(1 if self.degrees_of_freedom is None else self.degrees_of_freedom, "degrees_of_freedom")
        check_number(self.bandwidth, "bandwidth", least=0)

    def options(self, question: Question) -> dict[str, Any]:
        """Those that both kinds of set take."""
        strong = [name for name in self.strong if name in question.bounds]
        return {"level": self.level, "strong": strong, "degrees_of_freedom": self.degrees_of_freedom}


class _Maximum:
    """All that does not depend on the priors."""

    def __init__(self, likelihood: Likelihood, question: Question, plan: LikelihoodPlan, key: PRNGKeyArray) -> None:
        for_search, for_set = jax.random.split(key)
        self.lines: list[str] = []
        self.sets: dict[str, ConfidenceSet] = {}
        if plan.lr_set:
            result = reduced_form(likelihood, question.bounds, for_search, start=question.start, starts=plan.starts)
            details = reduced_form_details(result)
            self.space, ends = details.space, details.minima
            self.lines = [heading_of(result), *result.notes]
            self.sets["lr"] = lr_set(result, for_set, **plan.options(question))
            if self.sets["lr"].empty or np.isnan(result.log_likelihood):
                self.sets["outer_lr"] = lr_set(result, for_set, against="model", **plan.options(question))
        else:
            self.space = space_of(likelihood, question.bounds, question.start, "The estimate")
            ends = maximise(Structural(likelihood, self.space.names), self.space, for_search, plan.starts)
        best = ends.value.argmin()
        self.x, params = ends.x[best], self.space.params(ends.x[best])
        search = verdict((~is_settled(ends), Code.NOT_CONVERGED, UNSETTLED))
        words = {"improves": "The likelihood keeps rising", "on_edge": "So there are no sandwich errors."}
        self.status = judge_end(self.space, self.x, ends.at_wall[best], search, **words)
        self.errors = None
        if self.status.ok:
            self.errors = from_derivatives(likelihood, params, derivatives(likelihood, params))
            self.status = self.errors.status
        self.lines.insert(0, f"Maximum likelihood: {-ends.value[best] / 2:.2f}, {self.status.name}")


def _percentiles(question: Question, maximum: _Maximum, level: float) -> dict[str, Interval]:
    draws = question.fit.draws
    points = np.column_stack([draws.params[name].ravel() for name in maximum.space.names])

    def interval(text: str) -> Interval:
        values = np.asarray(Quantity(maximum.space, text).at(points))
        undefined = (np.isnan(values).any(), Code.UNDEFINED, "The function is not defined at some draws.")
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2])
        return Interval(float(lower), float(upper), verdict(undefined, inherited(draws.status)))

    return {row: interval(text) for row, text in question.rows.items()}


def _answer(question: Question, plan: LikelihoodPlan, maximum: _Maximum) -> Inference:
    found = Findings(question)
    found.lines += maximum.lines
    found.notes.append(maximum.status.message)
    found.intervals["posterior"] = _percentiles(question, maximum, plan.level)
    if plan.bayes_factor_set:
        try:
            options = {"draws": question.fit, "bandwidth": plan.bandwidth, **plan.options(question)}
            found.add_set("bayes_factor", bayes_factor_set(question.posterior, question.key, **options))
        except InputError as error:
            found.notes.append(f"There is no Bayes-factor set. {error}")
    for kind, region in maximum.sets.items():
        found.add_set(kind, region)
    if "outer_lr" in maximum.sets:
        found.notes.append("The outer LR set measures from the model's own maximum, and so takes the model as true.")
    return found.finish(plan.level, maximum.space, maximum.x, maximum.status, maximum.errors)


def infer_from_likelihoods(
    questions: Mapping[str, Question], plan: LikelihoodPlan, key: PRNGKeyArray
) -> dict[str, Inference | str]:
    """For each model its inference, or why there is none. Those that differ only in priors share their LR set."""
    maxima: dict[Any, _Maximum] = {}
    answers: dict[str, Inference | str] = {}
    for name, question in questions.items():
        criterion = check_likelihood(question.posterior.criterion, "Classical inference")
        kind = (
            id(kalman_problem(criterion).source),
            frozenset(criterion.fixed.items()),
            frozenset(question.bounds.items()),
        )
        try:
            if kind not in maxima:
                maxima[kind] = _Maximum(criterion, question, plan, key)
            answers[name] = _answer(question, plan, maxima[kind])
        except InputError as error:
            answers[name] = str(error)
    return answers
