"""Reads a study file's `[target]`, `[var]` and `[projections]`, which give the responses to match."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pandas as pd
from jaxtyping import PRNGKeyArray

from qbjax.empirical.data_selection import column, cut_sample, named_columns, respell, select
from qbjax.empirical.identification import schemes as identification
from qbjax.empirical.identification.instrument import align
from qbjax.empirical.lags import Regressors
from qbjax.empirical.projections.local_projections import LocalProjections
from qbjax.empirical.response_selection import ResponseSelection
from qbjax.empirical.target_file import read_target
from qbjax.empirical.var.drawing import check_draws
from qbjax.empirical.var.resampling import Resampling
from qbjax.empirical.var.structural import targets_at_horizons
from qbjax.empirical.var.svar import VAR
from qbjax.results.errors import InputError, check_count, check_names
from qbjax.studies.data import FORMAT, READING, SAMPLE, read_data
from qbjax.studies.section import Section
from qbjax.tables.series import as_series
from qbjax.target import Target

_SCHEMES: dict[str, Any] = {
    "recursive": identification.Recursive,
    "long-run": identification.LongRun,
    "mixed": identification.Mixed,
    "external": identification.External,
}
_TARGET = {"max_horizon": int, "weighting": (str, dict), "counterpart": str, "normalisation": dict}
_TABLE = {"file": str, "nobs": int, "shock": (str, list), "covariance": str, "var_parameters": int, **FORMAT}
_REQUIRED = {"data": str, "lags": (int, str)}
_SHARED = {
    **SAMPLE,
    "min_lags": int,
    "max_lags": int,
    "deterministic": str,
    "identification": str,
    "shocks": dict,
    "flip": list,
    "instrument": (str, dict),
    "responses": dict,
}
_OWN: dict[str, dict[str, Any]] = {
    "var": {
        "long_run": int,
        "policy": str,
        "bootstrap": str,
        "block_length": int,
        "replications": int,
        "explosive": str,
    },
    "projections": {"hac_lags": int},
}
_SCHEME_KEYS = {"long_run": ["mixed"], "policy": ["mixed"], "instrument": ["external"], "flip": list(_SCHEMES)}
_SCHEME_NEEDS: dict[str, dict[str, Any]] = {
    "mixed": {"long_run": int},
    "external": {"instrument": (str, dict), "shocks": dict},
    "observed": {"shocks": dict},
}


TargetPlan = Callable[[PRNGKeyArray], Target]


@dataclasses.dataclass(frozen=True, eq=False)
class _VARPlan:
    max_horizon: int
    at_horizons: Callable[[PRNGKeyArray, Sequence[int]], list[Target]]

    def __call__(self, key: PRNGKeyArray) -> Target:
        return self.at_horizons(key, [self.max_horizon])[0]


def make_targets(plans: Iterable[TargetPlan], key: PRNGKeyArray) -> dict[TargetPlan, Target]:
    """The targets of one study. Those from its VAR differ only in their horizon, so one bootstrap serves them all."""
    distinct = list(dict.fromkeys(plans))
    if of_var := [plan for plan in distinct if isinstance(plan, _VARPlan)]:
        return dict(zip(distinct, of_var[0].at_horizons(key, [plan.max_horizon for plan in of_var]), strict=True))
    return {plan: plan(key) for plan in distinct}


def plan_target(root: Section) -> TargetPlan:
    """Check the keys and read the data now, and leave the computation for later."""
    section = root.section("target").expect({}, _TARGET | _TABLE)
    estimators = list(root.given(*_OWN))
    if len(estimators) + ("file" in section) != 1:
        raise InputError(
            f"{root.place} needs one source of responses: [var], [projections], or file in [target]. "
            "Or it needs [covariances], [likelihood] or [gmm]."
        )
    normalisation = _normalisation(section.section("normalisation"))
    if estimators:
        if stray := list(section.given(*_TABLE)):
            raise InputError(f"In {section.place}, {stray[0]} belongs to a table of responses. Leave it out.")
        section.expect({"max_horizon": int}, _TARGET)
        return _from_data(root.section(estimators[0]), section, normalisation)
    section.expect({"file": str, "nobs": int}, _TARGET | _TABLE)
    with section.blame():
        covariance = section.locate("covariance") if "covariance" in section else None
        options = section.given("nobs", "shock", "max_horizon", "var_parameters", *FORMAT)
        target = read_target(section.locate("file"), covariance=covariance, normalisation=normalisation, **options)
    return lambda _: target


def _normalisation(section: Section) -> list[tuple[str, str, int, float]]:
    entries = []
    for shock in section.each(dict).values:
        entry = section.section(shock).expect({"variable": str, "size": float}, {"horizon": int})
        entries.append((shock, entry["variable"], entry.values.get("horizon", 0), entry["size"]))
    return entries


def _check_keys(section: Section) -> str:
    """The name of the identification."""
    kind = section.path[-1]
    section.expect(_REQUIRED, _SHARED | _OWN[kind])
    scheme: str = section.values.get("identification", "recursive")
    known = _SCHEMES if kind == "var" else ("recursive", "external", "observed")
    check_names([scheme], known, "identification", section.place)
    for key in section.given(*_SCHEME_KEYS):
        if scheme not in _SCHEME_KEYS[key]:
            choices = " or ".join(f'"{name}"' for name in _SCHEME_KEYS[key] if name in known)
            raise InputError(f"In {section.place}, the key {key!r} needs identification = {choices}.")
    section.expect(_SCHEME_NEEDS.get(scheme, {}), _REQUIRED | _SHARED | _OWN[kind])
    section.section("shocks").each((str, dict) if scheme == "observed" else str)
    section.section("responses").each(str)
    if section.values.get("shocks") == {}:
        raise InputError(f'In {section.place}, shocks is empty. Name one, as in {{ monetary = "fed_funds" }}.')
    return scheme


def _from_data(section: Section, target: Section, normalisation: list[Any]) -> TargetPlan:
    scheme, model = _check_keys(section), section.given("lags", "min_lags", "max_lags", "deterministic")
    is_var, responses = section.path[-1] == "var", section.values.get("responses", {})
    with section.blame():
        Regressors(**model)
        Resampling(**section.given("bootstrap", "block_length"))
        check_draws(**section.given("replications", "explosive"))
        check_count(section.values.get("hac_lags", 0), "hac_lags", 0)
        data, outside = _data(section, scheme)
        variables, _, index = as_series(data)
        for key, series in outside.items():
            align(series, index, f"shock {key!r}" if scheme == "observed" else key)
        if scheme == "observed":
            model["shocks"], shocks = outside, list(outside)
        else:
            identified = model["identification"] = _identification(section, scheme, data, outside)
            shocks = list(identification.shock_variables(identified, variables))
        ResponseSelection.parse(variables, shocks, 0, responses)
    with target.blame():
        if not responses:
            normalisation = [(shock, column(data, name), *rest) for shock, name, *rest in normalisation]
        ResponseSelection.parse(variables, shocks, target["max_horizon"], responses, normalisation)
    options = section.given("responses", "bootstrap", "block_length", "replications", "explosive", "hac_lags")
    options["normalisation"] = normalisation

    def from_var(key: PRNGKeyArray, horizons: Sequence[int]) -> list[Target]:
        with section.blame():
            return targets_at_horizons(VAR(data, **model), key, horizons, **options)

    def from_projections(_: PRNGKeyArray) -> Target:
        with section.blame():
            return LocalProjections(data, **model).target(max_horizon=target["max_horizon"], **options)

    return _VARPlan(target["max_horizon"], from_var) if is_var else from_projections


def _data(section: Section, scheme: str) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """The variables over the sample, and the instrument or the observed shocks."""
    frame = read_data(section)
    holder = section.section("shocks") if scheme == "observed" else section
    listed = holder.values if scheme == "observed" else section.given("instrument")
    outside = {key: _outside(holder, key, frame) for key in listed}
    if "variables" in section:
        data = select(frame, section["variables"])
    else:
        formulas = [text for text in listed.values() if isinstance(text, str)]
        data = frame.drop(columns=[name for text in formulas for name in named_columns(frame, text)])
    return respell(cut_sample(data, **section.given("start", "end")), section.section("responses").values), outside


def _identification(
    section: Section, scheme: str, data: pd.DataFrame, outside: dict[str, pd.Series]
) -> identification.Identification:
    options = section.given("flip", "long_run") | outside
    if "shocks" in section:
        options["shocks"] = {shock: column(data, name) for shock, name in section["shocks"].items()}
    if "policy" in section:
        options["policy"] = column(data, section["policy"])
    identified: identification.Identification = _SCHEMES[scheme](**options)
    identification.check_scheme(identified, list(data.columns))
    return identified


def _outside(section: Section, key: str, frame: pd.DataFrame) -> pd.Series:
    """An instrument or an observed shock: a column or a formula of the data, or of a file of its own."""
    formula = section[key]
    if isinstance(formula, dict):
        own = section.section(key).expect({"data": str, "column": str}, READING)
        other, formula = read_data(own), own["column"]
        if not (isinstance(other.index, pd.PeriodIndex) or len(other) == len(frame)):
            raise InputError(f"In {own.place}, the file has no dates, and not as many rows as the data. Add dates.")
        frame = other
    return select(frame, [formula]).iloc[:, 0]
