"""Reads a study file's `[gmm]`, and builds each variant's GMM criterion."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qbjax.criteria.moments.gmm import GMM
from qbjax.dsge.model import Model, calibrated_model_of
from qbjax.empirical.data_selection import select
from qbjax.expressions.dated import ergodic_mean_of
from qbjax.linalg.hac import chosen_lags
from qbjax.results.errors import InputError, check_count, check_names, suggest
from qbjax.runtime.parameters import as_finite_scalars
from qbjax.studies.conditions import (
    FormulaMoments,
    Moment,
    Vocabulary,
    dated_series,
    line_up_dates,
    observations,
    read_moments,
)
from qbjax.studies.data import SERIES, complete_sample, read_data, trend_degrees
from qbjax.studies.section import Section

_GIVEN, _ESTIMATED = ("continuous", "identity"), ("optimal", "diagonal")
_STEPS = {"first_step": (str, list), "updates": int, "weights_at": dict, "weights_from": str}
_WEIGHTS = {"weighting": (str, list), "hac_lags": int, "centre": bool, **_STEPS}
_KEYS = {**SERIES, "conditions": (str, list, dict), "instruments": (list, dict), "parameters": dict, **_WEIGHTS}


@dataclasses.dataclass(frozen=True)
class MomentProblem:
    """A variant's GMM criterion. If its weights are to be estimated, it has those of the first step."""

    criterion: GMM
    function: FormulaMoments
    moments: Sequence[Moment]
    periods: pd.Index
    parameters: Sequence[str]
    """Those that the conditions depend on."""
    values: Mapping[str, float]
    """For those that get no prior."""
    settings: "GMMSettings"

    @property
    def estimates_weights(self) -> bool:
        return self.settings.values.get("weighting") in _ESTIMATED

    def __str__(self) -> str:
        span = f", {self.periods[0]} to {self.periods[-1]}" * isinstance(self.periods, pd.PeriodIndex)
        return f"GMM({len(self.moments)} conditions, nobs={len(self.periods)}{span})"


@dataclasses.dataclass(frozen=True)
class GMMSettings:
    """A variant's keys over the study's. Other data or another weighting drop the keys that went with the study's."""

    base: Section
    own: Section

    @property
    def values(self) -> dict[str, Any]:
        dropped = [*(SERIES if "data" in self.own else ()), *(_STEPS if "weighting" in self.own else ())]
        kept = {key: value for key, value in self.base.values.items() if key not in dropped}
        parameters = {**self.base.values.get("parameters", {}), **self.own.values.get("parameters", {})}
        return {**kept, **self.own.values, "parameters": parameters}

    def at(self, *keys: str) -> Section:
        """All the keys, at the place that an error in these should name."""
        return dataclasses.replace(self.own if self.own.given(*keys) else self.base, values=self.values)

    def stated(self, *keys: str) -> dict[str, Any]:
        return self.at().given(*keys)

    @property
    def data(self) -> dict[str, Any]:
        return self.stated(*SERIES)

    @property
    def rule_of_weights(self) -> dict[str, Any]:
        return self.stated(*(key for key in _WEIGHTS if key != "weights_from"))


def read_gmm(
    root: Section, variants: Mapping[str, tuple[Section, Model | None]], orders: Mapping[str, int]
) -> dict[str, MomentProblem]:
    """Variants with the same data get the same periods, so that they can be ranked."""
    groups: dict[str, dict[str, GMMSettings]] = {}
    for name, (section, _) in variants.items():
        settings = GMMSettings(*(_checked(table.section("gmm")) for table in (root, section)))
        settings.at().expect({key: _KEYS[key] for key in ("data", "conditions")}, _KEYS)
        groups.setdefault(repr(settings.data), {})[name] = settings
    problems: dict[str, MomentProblem] = {}
    for group in groups.values():
        problems |= _on_one_sample(root, group, variants, orders)
    refuse_idle(root.section("gmm").section("parameters"), [x for one in problems.values() for x in one.parameters])
    return {name: problems[name] for name in variants}


def refuse_idle(section: Section, used: Sequence[str]) -> None:
    """The table's keys must be parameters of the conditions."""
    if idle := [name for name in section.values if name not in used]:
        hint = suggest(idle[0], dict.fromkeys(used), choices="Leave it out. The conditions use")
        raise InputError(f"In {section.place}, {idle[0]!r} is a parameter of no condition. {hint}")


def _checked(section: Section) -> Section:
    section.expect({}, _KEYS)
    for key in ("parameters", "weights_at"):
        with section.section(key).blame():
            as_finite_scalars(section.section(key).each(float).values)
    return section


def _on_one_sample(
    root: Section,
    group: Mapping[str, GMMSettings],
    variants: Mapping[str, tuple[Section, Model | None]],
    orders: Mapping[str, int],
) -> dict[str, MomentProblem]:
    source = next(iter(group.values())).at(*SERIES)
    with source.blame():
        frame = read_data(source)
        frame = select(frame, source["variables"]) if "variables" in source else frame
        degrees = trend_degrees(source, frame)
    moments = {}
    for name, settings in group.items():
        section, model = variants[name]
        tables = root.section("priors"), section.section("priors"), section.section("fix")
        constants = [*(x for table in tables for x in table.values), *settings.values["parameters"]]
        constants += calibrated_model_of(model).constants if model else []
        constants += map(ergodic_mean_of, model.variables if model else ())
        vocabulary = Vocabulary(frame, "variables" not in source, constants)
        moments[name] = read_moments(settings.at("conditions"), settings.at("instruments"), vocabulary)
    every = [moment for own in moments.values() for moment in own]
    with source.blame():
        dated = dated_series(every)
        sample = complete_sample(source, frame[list(dict.fromkeys(one.series for one in dated))], degrees)
        table = line_up_dates(sample, dated)
    shared, problems = list(dict.fromkeys(one for condition, _ in every for one in condition.dated)), {}
    for name, settings in group.items():
        with settings.at("conditions", "instruments", *SERIES).blame():
            data = observations(moments[name], table, shared)
        problems[name] = problem = _problem(settings, moments[name], data, variants[name][1], orders.get(name, 1))
        section = variants[name][0]
        for own in (section.section("priors"), section.section("fix"), settings.own.section("parameters")):
            refuse_idle(own, problem.parameters)
    return problems


def _problem(
    settings: GMMSettings, moments: Sequence[Moment], data: pd.DataFrame, model: Model | None, order: int
) -> MomentProblem:
    named = list(dict.fromkeys(name for condition, _ in moments for name in condition.constants))
    values, solved, parameters = {}, None, named
    means = tuple(name for name in (model.variables if model else ()) if ergodic_mean_of(name) in named)
    if model is not None:
        calibrated = calibrated_model_of(model)
        values = {name: float(value) for name, value in calibrated.calibration.items() if np.isfinite(value)}
        derived = set(calibrated.constants) - calibrated.calibration.keys()
        derived |= {*calibrated.solver.steady_state.sets, *map(ergodic_mean_of, means)}
        if derived.intersection(named):
            solved, named = calibrated, [name for name in named if name not in derived]
            # A mean depends on the shocks' variances too, which a file keeps apart from its parameters.
            moving = calibrated.calibration if means else model.parameters
            parameters = list(dict.fromkeys([*named, *(name for name in moving if name not in derived)]))
    values = {name: values[name] for name in named if name in values} | settings.values["parameters"]
    function = FormulaMoments(tuple(condition for condition, _ in moments), tuple(named), solved, means, order)
    weighting = _first_weights(settings, len(moments))
    with settings.at("hac_lags").blame():
        chosen_lags(check_count(settings.values.get("hac_lags", 0), "hac_lags", 0), len(data))
    with settings.at("weighting", "first_step").blame():
        criterion = GMM(function, data, weighting=weighting, **settings.stated("hac_lags", "centre"))
    values = {name: value for name, value in values.items() if name in parameters}
    return MomentProblem(criterion, function, moments, data.index, parameters, values, settings)


def _first_weights(settings: GMMSettings, size: int) -> Any:
    """The weights of the criterion, or of its first step."""
    weighting, steps = settings.values.get("weighting", "continuous"), settings.stated(*_STEPS)
    with settings.at("weighting").blame():
        if weighting == "two-step":
            raise InputError('Two-step GMM is weighting = "optimal". Write that.')
        check_names([weighting] if isinstance(weighting, str) else [], (*_GIVEN, *_ESTIMATED), "weighting")
    with settings.at(*_STEPS).blame():
        if steps and weighting not in _ESTIMATED:
            raise InputError(f'{next(iter(steps))} needs weighting = "optimal" or "diagonal". Or leave it out.')
        if "weights_at" in steps and (stray := list(settings.stated("first_step", "updates"))):
            raise InputError(f"weights_at takes the place of a first step. Leave it out, or leave out {stray[0]}.")
        check_count(steps.get("updates", 1), "updates")
    key = "first_step" if weighting in _ESTIMATED else "weighting"
    weighting = steps.get(key, "identity") if weighting in _ESTIMATED else weighting
    with settings.at(key).blame():
        if isinstance(weighting, str):
            check_names([weighting], _GIVEN, key)
        elif len(weighting) != size or not all(_is_row(row, size) for row in weighting):
            raise InputError(f"As a matrix, {key} must list {size} rows of {size} numbers, one for each condition.")
    return weighting


def _is_row(row: Any, size: int) -> bool:
    return isinstance(row, list) and len(row) == size and all(type(entry) in (int, float) for entry in row)
