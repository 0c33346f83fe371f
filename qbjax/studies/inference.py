"""Reads a study file's `[inference]`, which asks for classical estimates and confidence sets."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.expressions.formula import parse_formula
from qbjax.inference.classical.deviance import check_likelihood
from qbjax.posterior.optimize.parameter_space import as_limits
from qbjax.posterior.quasi_posterior import QuasiPosterior
from qbjax.priors.base import bounds_of
from qbjax.results.errors import InputError, check_names
from qbjax.studies.section import Section
from qbjax.studies.target_plan import TargetPlan
from qbjax.studies.variants import Variant
from qbjax.target import SET_IDENTIFIED
from qbjax.workflows.bootstrap_inference import BootstrapOptions, infer_from_matches
from qbjax.workflows.fit import Fit
from qbjax.workflows.inference_result import Inference, InferenceProblem
from qbjax.workflows.likelihood_inference import LikelihoodOptions, infer_from_likelihoods

_BOOTSTRAP_OPTIONS = {
    "level": float,
    "starts": int,
    "bootstrap": bool,
    "replications": int,
    "inner": int,
    "source": str,
    "j_test": bool,
    "wald_set": bool,
    "score_set": bool,
    "over_draws": bool,
}
_LIKELIHOOD_OPTIONS = {
    "level": float,
    "starts": int,
    "lr_set": bool,
    "bayes_factor_set": bool,
    "strong": list,
    "degrees_of_freedom": int,
    "bandwidth": float,
    "replications": int,
    "against": str,
    "fit_replications": int,
    "over_draws": bool,
}
_ROWS = {"bounds": dict, "parameters": list, "functions": dict, "plots": list}


@dataclasses.dataclass(frozen=True)
class InferenceSettings:
    """A study's `[inference]`. Each entry applies to every variant that has the parameters which it names."""

    options: BootstrapOptions | LikelihoodOptions
    bounds: Mapping[str, tuple[float, float]]
    parameters: Sequence[str]
    """Those that get a row."""
    functions: Mapping[str, str]
    plots: tuple[tuple[str, str], ...]

    def problem(self, variant: Variant, posterior: QuasiPosterior, fit: Fit, key: PRNGKeyArray) -> InferenceProblem:
        """Bounds that are not given are those of the priors. The search starts at the posterior's mode."""
        supports = {name: tuple(map(float, bounds_of(prior))) for name, prior in posterior.priors.items()}
        bounds = {name: self.bounds.get(name, (lower, upper)) for name, (lower, upper) in supports.items()}
        known = set(variant.parameters)
        return InferenceProblem(
            posterior,
            fit,
            bounds,
            {name: np.clip(value, *bounds[name]) for name, value in fit.mode.params.items() if np.isfinite(value)},
            {name: name for name in self.parameters if name in bounds}
            | {name: text for name, text in self.functions.items() if set(parse_formula(text).names) <= known},
            [pair for pair in self.plots if set(pair) <= set(bounds)],
            variant.observables,
            key,
        )

    def infer(self, problems: Mapping[str, InferenceProblem], key: PRNGKeyArray) -> dict[str, Inference | str]:
        if isinstance(self.options, LikelihoodOptions):
            return infer_from_likelihoods(problems, self.options, key)
        return infer_from_matches(problems, self.options, key)


def read_inference_settings(
    root: Section, variants: Mapping[str, Variant], source: TargetPlan | None
) -> InferenceSettings | None:
    """`source` is the target's, if the study matches one."""
    if "inference" not in root:
        return None
    if source is not None and source.set_identified:
        raise InputError(
            f"In {root.place}, [inference] needs point-identified responses. Leave it out. {SET_IDENTIFIED}"
        )
    section = root.section("inference").expect(
        {}, (_LIKELIHOOD_OPTIONS if "likelihood" in root else _BOOTSTRAP_OPTIONS) | _ROWS
    )
    free = [name for variant in variants.values() for name in variant.priors if name not in variant.fixed]
    known = [name for variant in variants.values() for name in variant.parameters]
    bounds, functions = section.section("bounds").each(list), section.section("functions").each(str)
    with bounds.blame():
        check_names(bounds.values, free, "free parameter")
        limits = {name: as_limits(name, pair) for name, pair in bounds.values.items()}
    with functions.blame():
        for name, text in functions.values.items():
            if name in known:
                raise InputError(f"The function {name!r} has the name of a parameter. Give it another.")
            formula = parse_formula(text)
            check_names(formula.names, known, "parameter", f"the function {name!r}")
            formula.check_constants(known)
    with section.blame():
        plots, strong = section.values.get("plots", []), section.values.get("strong", [])
        for pair in plots:
            if not isinstance(pair, list) or len(pair) != 2 or pair[0] == pair[1]:
                raise InputError('plots must list pairs of different parameters, as in [["xi_p", "b"]].')
            check_names(pair, free, "free parameter", "plots")
        for key, names in section.given("parameters", "strong").items():
            check_names(names, free, "free parameter", key)
        rows = section.values.get("parameters", [name for name in free if name not in strong])
        formulas = (parse_formula(text).names for text in functions.values.values())
        for name in itertools.chain(rows, *plots, *formulas):
            if name in strong:
                raise InputError(f"The sets say nothing of the strong parameter {name!r}. Leave it out of those.")
        options = (
            _likelihood_options(section, root, variants)
            if "likelihood" in root
            else _bootstrap_options(section, root, source)
        )
    return InferenceSettings(options, limits, rows, functions.values, tuple(map(tuple, plots)))


def _bootstrap_options(section: Section, root: Section, source: TargetPlan | None) -> BootstrapOptions:
    options = BootstrapOptions(**root.given("level") | section.given(*_BOOTSTRAP_OPTIONS))
    if section.values.get("plots") and not options.wald_set:
        raise InputError("plots show the Wald set. Leave them out, or leave out wald_set = false.")
    if source is None or not options.bootstrap:
        return options
    if source.why_no_bootstrap:
        raise InputError(f"The bootstrap {source.why_no_bootstrap}. To do without it, write bootstrap = false.")
    if options.source == "model" and source.aggregate is not None:
        raise InputError(
            'source = "model" needs a model of the data\'s frequency, and this target is aggregated. Omit it.'
        )
    return options


def _likelihood_options(section: Section, root: Section, variants: Mapping[str, Variant]) -> LikelihoodOptions:
    options = LikelihoodOptions(**root.given("level") | section.given(*_LIKELIHOOD_OPTIONS))
    if section.values.get("plots") and not (options.lr_set or options.bayes_factor_set):
        raise InputError("plots show the LR and Bayes-factor sets. Leave them out, or ask for one of those.")
    if "against" in section and options.replications is None:
        raise InputError("against belongs to the set with a simulated critical value. Give replications too.")
    for variant in variants.values():
        check_likelihood(variant.likelihood, "Classical inference")
    return options
