"""Reads a study file's `[target]`, or a part of a joined one, and finds the source of its moments."""

import dataclasses
from collections.abc import Iterable

from jaxtyping import PRNGKeyArray

from qbjax.empirical.target_file import read_target
from qbjax.results.errors import InputError, check_count, check_names
from qbjax.studies.data import FORMAT
from qbjax.studies.estimators import EstimatorPlan, VARPlan, plan_estimator
from qbjax.studies.recipe import OF_IMPULSES, OF_NEWS
from qbjax.studies.section import Section
from qbjax.studies.target_plan import KnownTarget, TargetPlan
from qbjax.target import Target

ESTIMATORS = ("var", "projections")
OF_RESPONSES = {"max_horizon": int, "counterpart": str, "normalisation": dict, "aggregate": (int, dict), **OF_IMPULSES}
OF_TABLES = {"file": str, "nobs": int, "shock": (str, list), "covariance": str, "var_parameters": int, **FORMAT}

_HORIZONS_SHOWN = 21


def make_targets(plans: Iterable[TargetPlan], key: PRNGKeyArray) -> dict[TargetPlan, Target]:
    """The targets of one study. Those from its VAR differ only in their horizon, so one set of draws serves all."""
    distinct = list(dict.fromkeys(plans))
    if of_var := [plan for plan in distinct if isinstance(plan, VARPlan)]:
        targets = of_var[0].at_horizons(key, [plan.selection.max_horizon for plan in of_var])
        return {plan: plan.aggregated(target) for plan, target in zip(distinct, targets, strict=True)}
    return {plan: plan(key) for plan in distinct}


def plan_target(root: Section, *, has_model: bool = True) -> TargetPlan:
    """Check the keys and read the data now, and leave the computation for later."""
    section = root.section("target").expect({}, {"weighting": (str, dict), **OF_RESPONSES, **OF_TABLES, **OF_NEWS})
    if not has_model and (stray := list(section.given(*OF_NEWS))):
        raise InputError(f"In {section.place}, {stray[0]} needs a model. Add [model], or leave it out.")
    if len(root.given(*ESTIMATORS)) + ("file" in section) != 1:
        raise InputError(
            f"{root.place} needs one source of responses: [var], [projections], or file in [target]. "
            "Or it needs [parts], [covariances], [likelihood] or [gmm]."
        )
    return plan_responses(section, root, has_model=has_model)


def plan_responses(section: Section, holder: Section, *, has_model: bool) -> TargetPlan:
    """`section` has the horizon and any file, and `holder` any estimator. Without a model the horizon has a default."""
    normalisation, aggregate = _normalisation(section.section("normalisation")), _aggregate(section)
    plan: TargetPlan
    if estimators := list(holder.given(*ESTIMATORS)):
        if stray := list(section.given(*OF_TABLES)):
            raise InputError(f"In {section.place}, {stray[0]} belongs to a table of responses. Leave it out.")
        if not has_model:
            last = _HORIZONS_SHOWN * (aggregate["periods"] if aggregate else 1) - 1
            section = dataclasses.replace(section, values={"max_horizon": last, **section.values})
        section.require({"max_horizon": int})
        plan = plan_estimator(holder.section(estimators[0]), section, normalisation)
    else:
        section.require({"nobs": int} if has_model else {})
        with section.blame():
            covariance = section.locate("covariance") if "covariance" in section else None
            options = section.given("nobs", "shock", "max_horizon", "var_parameters", *FORMAT)
            target = read_target(section.locate("file"), covariance=covariance, normalisation=normalisation, **options)
        plan = KnownTarget(section, target)
    if aggregate is None:
        return plan
    plan = dataclasses.replace(plan, aggregate=aggregate)
    if not isinstance(plan, EstimatorPlan):
        return KnownTarget(section, plan.aggregated(plan.outline()))
    _check_aggregate(plan, aggregate)
    return plan


def _normalisation(section: Section) -> list[tuple[str, str, int, float]]:
    entries = []
    for shock in section.each(dict).values:
        entry = section.section(shock).expect({"variable": str, "size": float}, {"horizon": int})
        entries.append((shock, entry["variable"], entry.values.get("horizon", 0), entry["size"]))
    return entries


def _aggregate(section: Section) -> Section | None:
    """A number is short for `{ periods = ... }`."""
    if "aggregate" not in section:
        return None
    table = section.section("aggregate")
    if not isinstance(section["aggregate"], dict):
        table = dataclasses.replace(table, values={"periods": section["aggregate"]})
    with table.expect({"periods": int}, {"how": (str, dict)}).blame():
        check_count(table["periods"], "periods")
    return table


def _check_aggregate(plan: EstimatorPlan, table: Section) -> None:
    how, periods = table.values.get("how", "mean"), table["periods"]
    with table.blame():
        check_names(how if isinstance(how, dict) else (), plan.selection.names, "response", "how")
        check_names(how.values() if isinstance(how, dict) else [how], ("mean", "sum", "last"), "way to aggregate")
        if plan.selection.max_horizon < periods - 1:
            raise InputError(f"max_horizon counts the periods of the data, so it must be at least {periods - 1}.")
