"""The part of a study file that asks for the likelihood."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from qbjax.criteria.likelihood import Likelihood
from qbjax.dsge.model import Model
from qbjax.empirical.selection import cut_sample, select
from qbjax.errors import InputError, check_names
from qbjax.studies.data import SAMPLE, read_data
from qbjax.studies.section import Section

_OPTIONS = {"measurement_error": dict, "initial": (str, float), "presample": int, "demean": bool, "hac_lags": int}


class Likelihoods:
    """The study's data, read once. Variants with the same model and options get the same likelihood."""

    def __init__(self, root: Section) -> None:
        for key in root.given("target", "var", "projections"):
            raise InputError(f"{root.place} has both [likelihood] and [{key}]. Keep one: a study has one criterion.")
        self._section = section = root.section("likelihood").expect({}, {"data": str, **SAMPLE, **_OPTIONS})
        if "data" not in section:
            for key in section.given(*SAMPLE):
                raise InputError(
                    f"In {section.place}, {key} needs data. The model's own file states its sample itself."
                )
        with section.blame():
            self._frame = read_data(section) if "data" in section else None
        self._made: dict[Any, Likelihood] = {}

    def of(self, variant: Section, model: Model, formulas: Mapping[str, str] | None) -> Likelihood:
        if "target" in variant:
            raise InputError(f"{variant.place} has a target, and the study asks for the likelihood. Leave it out.")
        own = variant.section("likelihood").expect({}, _OPTIONS)
        for section in (self._section, own):
            section.section("measurement_error").each((str, float))
        options = self._section.given(*_OPTIONS) | own.given(*_OPTIONS)
        if (kind := (id(model), repr(options), repr(formulas))) not in self._made:
            with (own if own.values else self._section).blame():
                self._made[kind] = self._make(model, formulas or {}, options)
        return self._made[kind]

    def _make(self, model: Model, formulas: Mapping[str, str], options: Mapping[str, Any]) -> Likelihood:
        series = list(model.file.observables if model.file else ()) or list(formulas)
        data: pd.DataFrame | None = self._frame
        if data is not None:
            chosen = self._section.values.get("variables", {name: f"`{name}`" for name in series})
            data = cut_sample(
                select(data, chosen) if chosen else data, **self._section.given("start", "end"), gaps=True
            )
            series = list(data.columns)
        check_names(formulas, series, "series", "observables")
        observables = {name: formulas.get(name, f"`{name}`") for name in series} if formulas else series
        return Likelihood(model, data, observables=observables or None, **options)
