"""Reads the series that stand beside an estimator's variables: instruments, observed shocks and exogenous ones."""

import dataclasses
from typing import Any, NamedTuple

import pandas as pd

from qbjax.empirical.data_selection import cut_sample, named_columns, respell, select
from qbjax.empirical.identification.instrument import align
from qbjax.results.errors import InputError
from qbjax.studies.data import READING, read_data
from qbjax.studies.section import Section
from qbjax.tables.series import as_series

SEVERAL = (str, dict, list)
"""The ways to write one series or several."""


class EstimatorData(NamedTuple):
    variables: pd.DataFrame
    """Over the sample."""
    outside: dict[str, Any]
    """By key, the series of `instrument` and `exogenous`, and those of `shocks` if they are observed."""


def read_series(section: Section, *, observed: bool) -> EstimatorData:
    frame, used, outside = read_data(section), list[str](), dict[str, Any]()

    def read(holder: Section, key: str) -> pd.Series:
        if isinstance(holder[key], str):
            used.append(holder[key])
        return _series(holder, key, frame)

    if observed:
        outside["shocks"] = {name: read(section.section("shocks"), name) for name in section["shocks"]}
    for key, stated in section.given("instrument", "exogenous").items():
        entries = stated if isinstance(stated, list) else [stated]
        if not entries or not all(isinstance(entry, str | dict) for entry in entries):
            raise InputError(
                f"In {section.place}, {key} must give a column, a formula or {{ data = ..., column = ... }}, or a list "
                f"of those, not {stated!r}."
            )
        if twice := [entry for entry in entries if entries.count(entry) > 1]:
            raise InputError(f"In {section.place}, {key} lists {twice[0]!r} twice. Keep one.")
        series = [read(dataclasses.replace(section, values={key: entry}), key) for entry in entries]
        names = [str(one.name) for one in series]  # two files may have one column's name
        names = [f"{name} ({k + 1})" if names.count(name) > 1 else name for k, name in enumerate(names)]
        outside[key] = dict(zip(names, series, strict=True)) if isinstance(stated, list) else series[0]
    if "variables" in section:
        data = select(frame, section["variables"])
    else:
        data = frame.drop(columns=[name for text in used for name in named_columns(frame, text)])
    data = respell(cut_sample(data, **section.given("start", "end")), section.section("responses").values)
    index = as_series(data, missing="leave_out" in section)[2]
    for key, found in outside.items():
        what = {"shocks": "shock", "exogenous": "exogenous regressor"}.get(key, key)
        for name, one in found.items() if isinstance(found, dict) else [("", found)]:
            align(one, index, f"{what} {name!r}" if name else what)
    return EstimatorData(data, outside)


def _series(section: Section, key: str, frame: pd.DataFrame) -> pd.Series:
    """A column or a formula of the data, or of a file of its own."""
    formula = section[key]
    if isinstance(formula, dict):
        own = section.section(key).expect({"data": str, "column": str}, READING)
        other, formula = read_data(own), own["column"]
        if not (isinstance(other.index, pd.PeriodIndex) or len(other) == len(frame)):
            raise InputError(f"In {own.place}, the file has no dates, and not as many rows as the data. Add dates.")
        frame = other
    return select(frame, [formula]).iloc[:, 0]
