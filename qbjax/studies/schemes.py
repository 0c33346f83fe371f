"""Reads the keys of `[var]` and `[projections]` that identify the shocks."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from qbjax.empirical.data_selection import column
from qbjax.empirical.identification import schemes
from qbjax.empirical.identification.internal import Internal
from qbjax.empirical.identification.max_share import MaxShare
from qbjax.empirical.identification.signs.scheme import LONG_RUN, Signs
from qbjax.expressions.formula import parse_formula
from qbjax.results.errors import InputError, check_names
from qbjax.studies.outside_series import SEVERAL, EstimatorData
from qbjax.studies.section import Section
from qbjax.tables.table import matching_columns

PROJECTION_SCHEME_KEYS = {"identification": str, "shocks": dict, "flip": list, "instrument": SEVERAL}
VAR_SCHEME_KEYS = {
    **PROJECTION_SCHEME_KEYS,
    "long_run": int,
    "policy": str,
    "horizons": (int, str, list),
    "narrative": (list, dict),
    "periods": list,
    "cumulate": bool,
    "zero_impact": bool,
}

_SPAN = re.compile(r"\s*(\d{1,4})\s+to\s+(\d{1,4})\s*")
_NAME = re.compile(r"`([^`]+)`|(?<![\w.])[^\W\d]\w*")


class _Kind(NamedTuple):
    make: Any
    needs: tuple[str, ...] = ()
    takes: tuple[str, ...] = ("shocks", "flip")


_KINDS = {
    "recursive": _Kind(schemes.Recursive),
    "long-run": _Kind(schemes.LongRun),
    "mixed": _Kind(schemes.Mixed, ("long_run",), ("shocks", "flip", "policy")),
    "external": _Kind(schemes.External, ("instrument", "shocks")),
    "internal": _Kind(Internal, ("instrument", "shocks")),
    "max-share": _Kind(MaxShare, ("shocks",), ("flip", "horizons", "periods", "cumulate", "zero_impact")),
    "signs": _Kind(Signs, ("shocks",), ("horizons", "narrative")),
    "observed": _Kind(None, ("shocks",), ()),
}
_OF_PROJECTIONS = ("recursive", "external", "observed")


def scheme_name(section: Section) -> str:
    """That of the identification, once its keys are found to go with it."""
    known = [name for name in _KINDS if name != "observed"] if section.path[-1] == "var" else _OF_PROJECTIONS
    name: str = section.values.get("identification", "recursive")
    check_names([name], known, "identification", section.place)
    for key in section.given(*VAR_SCHEME_KEYS):
        users = [other for other in known if key in (*_KINDS[other].needs, *_KINDS[other].takes)]
        if users and name not in users:
            choices = " or ".join(f'"{other}"' for other in users)
            raise InputError(f"In {section.place}, the key {key!r} needs identification = {choices}.")
    section.require({key: VAR_SCHEME_KEYS[key] for key in _KINDS[name].needs})
    shocks = section.section("shocks")
    if name != "signs" and "signs" in known and any(isinstance(own, dict) for own in shocks.values.values()):
        raise InputError(f'In {shocks.place}, give each shock\'s variable. Signs need identification = "signs".')
    shocks.each({"observed": (str, dict), "signs": dict}.get(name, str))
    if section.values.get("shocks") == {}:
        raise InputError(f'In {section.place}, shocks is empty. Name one, as in {{ monetary = "fed_funds" }}.')
    return name


def read_scheme(section: Section, name: str, series: EstimatorData) -> schemes.Identification:
    data, options = series.variables, section.given("flip", "long_run", "periods", "cumulate", "zero_impact")
    if "instrument" in section:
        options["instrument"] = series.outside["instrument"]
    if "policy" in section:
        options["policy"] = column(data, section["policy"])
    if "horizons" in section:
        is_one = name == "max-share" and isinstance(section["horizons"], int)
        options["horizons"] = section["horizons"] if is_one else _horizons(section["horizons"])
    if "narrative" in section:
        episodes = section["narrative"] if isinstance(section["narrative"], list) else [section["narrative"]]
        options["narrative"] = [_episode(episode, data) for episode in episodes]
    if "shocks" in section:
        read: Callable[..., Any] = _signs if name == "signs" else column
        options["shocks"] = {shock: read(data, own) for shock, own in section["shocks"].items()}
    scheme: schemes.Identification = _KINDS[name].make(**options)
    schemes.check_scheme(scheme, list(data.columns))
    return scheme


def respelled(values: Mapping[str, Any], spell: Callable[[str], str], what: str) -> dict[str, Any]:
    """With each key as the data spell it."""
    written: dict[str, str] = {}
    for key in values:
        if (other := written.setdefault(spell(key), key)) != key:
            raise InputError(f"{what} has both {other!r} and {key!r}, which are the same. Keep one.")
    return {own: values[key] for own, key in written.items()}


def _signs(data: pd.DataFrame, stated: Mapping[str, Any]) -> dict[str, Any]:
    return {
        response: {sign: _horizons(when) for sign, when in own.items()} if isinstance(own, dict) else own
        for response, own in respelled(stated, lambda text: _formula(data, text), "A shock's table of signs").items()
    }


def _formula(data: pd.DataFrame, text: str) -> str:
    if matching_columns(text, list(data.columns)):
        return column(data, text)
    spellings = {name: column(data, name) for name in parse_formula(text).names}

    def spell(found: re.Match[str]) -> str:
        own = spellings.get(name := found[1] or found[0], name)
        return found[0] if own == name else own if own.isidentifier() else f"`{own}`"

    return _NAME.sub(spell, text)


def _episode(episode: Any, data: pd.DataFrame) -> Any:
    has_variable = isinstance(episode, dict) and isinstance(episode.get("variable"), str)
    return episode | {"variable": column(data, episode["variable"])} if has_variable else episode


def _horizons(stated: Any) -> list[Any]:
    """A span such as "0 to 5" includes both ends, and may stand in a list."""
    if type(stated) is int and stated:
        raise InputError(
            f'The horizons of a restriction cannot be a bare {stated}. Write "0 to {stated}" for all up to that one, '
            f"or [{stated}] for it alone."
        )
    horizons: list[Any] = []
    for entry in stated if isinstance(stated, list) else [stated]:
        if not isinstance(entry, str) or entry == LONG_RUN:
            horizons.append(entry)
        elif (span := _SPAN.fullmatch(entry)) and int(span[1]) <= int(span[2]):
            horizons += range(int(span[1]), int(span[2]) + 1)
        else:
            raise InputError(
                f'Cannot read the horizons {entry!r}. Write a span such as "0 to 5", or list them: [0, 4].'
            )
    return horizons
