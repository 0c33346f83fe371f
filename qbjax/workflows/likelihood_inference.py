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
from qbjax.inference.classical.deviance import StructuralDeviance, check_likelihood, space_of
from qbjax.inference.classical.quantity import Quantity
from qbjax.inference.classical.reduced_form import UNSETTLED, is_settled, maximise, reduced_form, reduced_form_details
from qbjax.inference.classical.sandwich import from_derivatives
from qbjax.inference.sets.confidence_set import ConfidenceSet
from qbjax.inference.sets.interval import Interval, check_level
from qbjax.inference.sets.likelihood_ratio import lr_set
from qbjax.posterior.optimize.convergence import judge_end
from qbjax.posterior.optimize.multistart import check_starts
from qbjax.results.display import heading_of
from qbjax.results.errors import InputError, check_count, check_number
from qbjax.results.status import Code, inherited, verdict
from qbjax.workflows.bayes_factor import bayes_factor_set
from qbjax.workflows.inference_result import Inference, InferenceBuilder, InferenceProblem


@dataclasses.dataclass(frozen=True)
class LikelihoodOptions:
    """The options of `[inference]` in a study that uses the likelihood."""

    level: float = 0.9
    starts: int = 8
    lr_set: bool = True
    bayes_factor_set: bool = True
    strong: Sequence[str] = ()
    degrees_of_freedom: int | None = None
    bandwidth: float = 1.0

    def __post_init__(self) -> None:
        check_level(self.level)
        check_starts(self.starts, 1)
        check_count(1 if self.degrees_of_freedom is None else self.degrees_of_freedom, "degrees_of_freedom")
        check_number(self.bandwidth, "bandwidth", least=0)

    def set_options(self, problem: InferenceProblem) -> dict[str, Any]:
        """The keywords that both kinds of set take."""
        strong = [name for name in self.strong if name in problem.bounds]
        return {"level": self.level, "strong": strong, "degrees_of_freedom": self.degrees_of_freedom}


class _MaximumLikelihood:
    """The maximum-likelihood estimate and the LR sets, which do not depend on the priors."""

    def __init__(
        self, likelihood: Likelihood, problem: InferenceProblem, options: LikelihoodOptions, key: PRNGKeyArray
    ) -> None:
        for_search, for_set = jax.random.split(key)
        self.summaries: list[str] = []
        self.sets: dict[str, ConfidenceSet] = {}
        if options.lr_set:
            result = reduced_form(likelihood, problem.bounds, for_search, start=problem.start, starts=options.starts)
            details = reduced_form_details(result)
            self.space, minima = details.space, details.minima
            self.summaries = [heading_of(result), *result.notes]
            self.sets["lr"] = lr_set(result, for_set, **options.set_options(problem))
            if self.sets["lr"].empty or np.isnan(result.log_likelihood):
                self.sets["outer_lr"] = lr_set(result, for_set, against="model", **options.set_options(problem))
        else:
            self.space = space_of(likelihood, problem.bounds, problem.start, "The estimate")
            minima = maximise(StructuralDeviance(likelihood, self.space.names), self.space, for_search, options.starts)
        best = minima.value.argmin()
        self.x, params = minima.x[best], self.space.params(minima.x[best])
        search = verdict((~is_settled(minima), Code.NOT_CONVERGED, UNSETTLED))
        words = {"improves": "The likelihood keeps rising", "on_edge": "So there are no sandwich errors."}
        self.status = judge_end(self.space, self.x, minima.at_wall[best], search, **words)
        self.errors = None
        if self.status.ok:
            self.errors = from_derivatives(likelihood, params, derivatives(likelihood, params))
            self.status = self.errors.status
        self.summaries.insert(0, f"Maximum likelihood: {-minima.value[best] / 2:.2f}, {self.status.name}")


def _percentiles(problem: InferenceProblem, maximum: _MaximumLikelihood, level: float) -> dict[str, Interval]:
    draws = problem.fit.draws
    points = np.column_stack([draws.params[name].ravel() for name in maximum.space.names])

    def interval(text: str) -> Interval:
        values = np.asarray(Quantity(maximum.space, text).at(points))
        undefined = (np.isnan(values).any(), Code.UNDEFINED, "The function is not defined at some draws.")
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2])
        return Interval(float(lower), float(upper), verdict(undefined, inherited(draws.status)), level)

    return {row: interval(text) for row, text in problem.rows.items()}


def _infer_one(problem: InferenceProblem, options: LikelihoodOptions, maximum: _MaximumLikelihood) -> Inference:
    builder = InferenceBuilder(problem)
    builder.summaries += maximum.summaries
    builder.notes.append(maximum.status.message)
    builder.intervals["posterior"] = _percentiles(problem, maximum, options.level)
    if options.bayes_factor_set:
        try:
            keywords = {"draws": problem.fit, "bandwidth": options.bandwidth, **options.set_options(problem)}
            builder.add_set("bayes_factor", bayes_factor_set(problem.posterior, problem.key, **keywords))
        except InputError as error:
            builder.notes.append(f"There is no Bayes-factor set. {error}")
    for kind, region in maximum.sets.items():
        builder.add_set(kind, region)
    if "outer_lr" in maximum.sets:
        builder.notes.append("The outer LR set measures from the model's own maximum, and so takes the model as true.")
    return builder.finish(options.level, maximum.space, maximum.x, maximum.status, maximum.errors)


def infer_from_likelihoods(
    problems: Mapping[str, InferenceProblem], options: LikelihoodOptions, key: PRNGKeyArray
) -> dict[str, Inference | str]:
    """For each model its inference, or why there is none. Those that differ only in priors share their LR set."""
    maxima: dict[Any, _MaximumLikelihood] = {}
    results: dict[str, Inference | str] = {}
    for name, problem in problems.items():
        criterion = check_likelihood(problem.posterior.criterion, "Classical inference")
        kind = (
            id(kalman_problem(criterion).source),
            frozenset(criterion.fixed.items()),
            frozenset(problem.bounds.items()),
        )
        try:
            if kind not in maxima:
                maxima[kind] = _MaximumLikelihood(criterion, problem, options, key)
            results[name] = _infer_one(problem, options, maxima[kind])
        except InputError as error:
            results[name] = str(error)
    return results
