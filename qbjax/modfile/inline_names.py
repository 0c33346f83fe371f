"""Finds the names that equations declare: by `y|e`, by the tag `endogenous`, and as the weights of `adl`."""

import dataclasses
import re
from collections.abc import Iterator

from qbjax.modfile.source import MOST_VARIABLES, Span

_KINDS = {"e": "variable", "x": "shock", "p": "parameter"}
_TAGGED = {"endogenous": "variable", "exogenous": "shock", "parameter": "parameter"}
_INLINE = re.compile(
    r"""\b(?P<tag>endogenous|exogenous|parameter)\s*=\s*['"](?P<tagged>[A-Za-z_]\w*)['"]
    |,\s*'(?P<stem>\w+)'\s*,\s*(?P<lags>[0-9]{1,4}|\[[0-9\s,]*\])\s*\)
    |'[^']*'|"[^"]*"
    |\b(?P<name>[A-Za-z_]\w*+)\s*\|(?P<kind>[exp])\b""",
    re.VERBOSE | re.IGNORECASE,
)


def lag_weight(stem: str, lag: int) -> str:
    return f"{stem}_lag_{lag}"


def declared_inline(row: Span) -> Iterator[tuple[str, str]]:
    """Each name with its kind."""
    for found in _INLINE.finditer(row.text):
        if found["tag"]:
            yield found["tagged"], _TAGGED[found["tag"].lower()]
        elif found["name"]:
            yield found["name"], _KINDS[found["kind"].lower()]
        elif found["stem"]:
            listed = [int(lag) for lag in re.findall("[0-9]{1,9}", found["lags"])]
            lags = listed if found["lags"][0] == "[" else range(1, min(listed[0], MOST_VARIABLES) + 1)
            yield from ((lag_weight(found["stem"], lag), "parameter") for lag in lags)


def plain_equation(row: Span) -> Span:
    """Without the marks such as `|e`, and with commas between the lags of `adl`. Positions stay as they are."""

    def plain(found: re.Match[str]) -> str:
        if found["stem"]:
            return re.sub(r"(?<=[0-9])\s(?=\s*[0-9])", ",", found[0])
        return f"{found[0][:-2]}  " if found["name"] else found[0]

    return dataclasses.replace(row, text=_INLINE.sub(plain, row.text))
