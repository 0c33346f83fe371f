"""The part of a study file that asks for classical inference."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.criteria.minimum_distance import MinimumDistance
from qbjax.errors import InputError, check_names
from qbjax.expressions.formula import parse_formula
from qbjax.inference.space import as_limits
from qbjax.posterior.quasi_posterior import QuasiPosterior
from qbjax.studies.section import Section
from qbjax.studies.variants import Variant
from qbjax.workflows.fit import Fit
from qbjax.workflows.inference import Plan, Question

_PLAN = {
    "level": float,
    "starts": int,
    "bootstrap": bool,
    "replications": int,
    "inner": int,
    "source": str,
    "j_test": bool,
    "wald_set": bool,
}


@dataclasses.dataclass(frozen=True)
class Request:
    """Each entry applies to every variant that has the parameters which it names."""

    plan: Plan
    bounds: Mapping[str, tuple[float, float]]
    functions: Mapping[str, str]
    plots: tuple[tuple[str, str], ...]

    def question(self, variant: Variant, posterior: QuasiPosterior, fit: Fit, key: PRNGKeyArray) -> Question:
        """Bounds that are not given are those of the priors. The search starts at the posterior's mode."""
        criterion, known = posterior.criterion, set(variant.model._calibration)
        assert isinstance(criterion, MinimumDistance)
        supports = {name: tuple(map(float, prior._bounds())) for name, prior in posterior.priors.items()}
        bounds = {name: self.bounds.get(name, (lower, upper)) for name, (lower, upper) in supports.items()}
        return Question(
            criterion,
            bounds,
            {name: np.clip(value, *bounds[name]) for name, value in fit.mode.params.items() if np.isfinite(value)},
            {name: text for name, text in self.functions.items() if set(parse_formula(text).names) <= known},
            [pair for pair in self.plots if set(pair) <= set(bounds)],
            variant.observables,
            key,
        )


def read_request(root: Section, variants: Mapping[str, Variant]) -> Request | None:
    if "inference" not in root:
        return None
    section = root.section("inference").expect({}, _PLAN | {"bounds": dict, "functions": dict, "plots": list})
    free = [name for variant in variants.values() for name in variant.priors if name not in variant.fixed]
    known = [name for variant in variants.values() for name in variant.model._calibration]
    bounds, functions = section.section("bounds").each(list), section.section("functions").each(str)
    with bounds.blame():
        check_names(bounds.values, free, "free parameter")
        limits = {name: as_limits(name, pair) for name, pair in bounds.values.items()}
    with functions.blame():
        for name, text in functions.values.items():
            if name in known:
                raise InputError(f"The function {name!r} has the name of a parameter. Give it another.")
            check_names(parse_formula(text).names, known, "parameter", f"the function {name!r}")
    with section.blame():
        plots = section.values.get("plots", [])
        for pair in plots:
            if not isinstance(pair, list) or len(pair) != 2 or pair[0] == pair[1]:
                raise InputError('plots must list pairs of different parameters, as in [["xi_p", "b"]].')
            check_names(pair, free, "free parameter", "plots")
        plan = Plan(**section.given(*_PLAN))
        if plots and not plan.wald_set:
            raise InputError("plots show the Wald set. Leave them out, or leave out wald_set = false.")
        if "var" not in root and plan.bootstrap:
            raise InputError("The bootstrap needs responses from [var]. Without one, write bootstrap = false.")
    return Request(plan, limits, functions.values, tuple(map(tuple, plots)))
