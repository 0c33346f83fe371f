"""What a study's user must know of how a variant is solved, both before a run and in its results."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from qbjax.dsge.counterpart import Counterpart
from qbjax.dsge.model import calibrated_model_of
from qbjax.dsge.solver import DecisionRules
from qbjax.posterior.draws import record_of, with_record
from qbjax.posterior.quasi_posterior import QuasiPosterior
from qbjax.priors.base import quantiles
from qbjax.results.errors import InputError
from qbjax.studies.variants import Variant
from qbjax.workflows.approximation import approximation_of, own_responses, silent_shocks, solved_to
from qbjax.workflows.fit import Approximation, Fit, with_details


def solve_at_a_typical_point(variant: Variant, order: int) -> DecisionRules:
    """At the priors' medians, since a calibration may switch off what is estimated, or else at the calibration."""
    calibrated = calibrated_model_of(variant.model)
    medians = {}
    for name, prior in variant.priors.items():
        with contextlib.suppress(InputError):  # a flat prior has none
            medians[name] = float(quantiles(prior, np.array(0.5)))

    def at(values: Mapping[str, float]) -> DecisionRules:
        return calibrated.solve({name: x for name, x in values.items() if name in calibrated.calibration}, order)

    return rules if (rules := at(medians | dict(variant.fixed))).ok else at(variant.fixed)


def describe_silence(matched: Sequence[Counterpart], rules: DecisionRules) -> list[str]:
    """A sentence for each matched shock whose responses are all zero."""
    higher = "If it is a shock to uncertainty, it needs a higher order. Write order = 3 in [model]."
    found = dict.fromkeys(one for f in matched for one in silent_shocks(f, rules)) if rules.ok else {}
    return [
        f"At order {order}, all the matched responses to {shock} are zero, so they say nothing of the parameters. "
        + (higher if order < 3 else "Check that the shock enters their equations.")
        for shock, order in found
    ]


def cautions_of(variant: Variant, posterior: QuasiPosterior) -> list[str]:
    cautions, f = variant.cautions, getattr(posterior.criterion, "f", None)
    if variant.matches_target and isinstance(f, Counterpart) and own_responses(f):
        cautions += describe_silence([f], solve_at_a_typical_point(variant, f.order))
    return cautions


def approximation_in(variant: Variant, posterior: QuasiPosterior) -> Approximation:
    """Only the study knows the files of its blocks, and what its moment conditions do with the model."""
    if variant.gmm is None or not variant.gmm.function.means:
        found = approximation_of(posterior.criterion)
        return found._replace(words=" ".join(filter(None, [*variant.sources, found.words])))
    words = f"{solved_to(variant.order)} The conditions use its ergodic means."
    return Approximation(variant.order, words * (variant.order > 1))


def annotated(fit: Fit, approximation: Approximation, cautions: Sequence[str]) -> Fit:
    draws = with_record(fit.draws, warnings=(*record_of(fit.draws).warnings, *cautions))
    return with_details(dataclasses.replace(fit, draws=draws), approximation=approximation)
