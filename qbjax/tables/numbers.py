"""Parses numbers as they are typed, with a decimal point or a decimal comma."""

import decimal
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qbjax.results.errors import InputError

MISSING = frozenset({"na", "n/a", "n.a.", "(na)", "nan", "null", "none", "#n/a", "#na", "nd", ":", "\u2026", "\u2014"})
"""Besides an empty cell, and one of dots or of dashes."""

_CLEAN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})


def _pattern(mark: str) -> re.Pattern[str]:
    group = "," if mark == "." else "."
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+|[0-9]+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][+-]?[0-9]+)?")


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}
_PLAIN = {mark: re.compile(rf"-?[0-9]+(?:[{mark}][0-9]+)?(?:[eE][+-]?[0-9]+)?").fullmatch for mark in ".,"}


def parse_number(cell: Any, mark: str) -> float | None:
    """The cell's value, NaN if it is marked as missing, or None if it is no number."""
    if not isinstance(cell, str):
        if isinstance(cell, bool) or not isinstance(cell, float | numbers.Real | decimal.Decimal):
            return None
        return math.inf if isinstance(cell, int) and cell.bit_length() > 1000 else float(cell)
    if _PLAIN[mark](cell):
        return float(cell.replace(",", "."))
    text = cell.translate(_CLEAN)
    if _PATTERNS[mark].fullmatch(text):
        return float(re.sub(f"[{',' if mark == '.' else '.'} ']", "", text).replace(",", ".").lower().replace("d", "e"))
    return math.nan if text.casefold() in MISSING or not (text.strip(".") and text.strip("-")) else None


def is_number(cell: Any) -> bool:
    return any((value := parse_number(cell, mark)) is not None and not math.isnan(value) for mark in ".,")


def is_missing(cell: Any) -> bool:
    return (value := parse_number(cell, ".")) is not None and math.isnan(value)


def is_formula(cell: Any) -> bool:
    """A workbook's formula stands in its cell where it has no value."""
    return isinstance(cell, str) and cell.startswith("=") and bool(cell.strip("= "))


def check_thousands(cells: Sequence[Any], lines: Sequence[int], values: np.ndarray, mark: str, name: str) -> None:
    """Refuse a series that goes from 999 to 1.000, which runs smoothly only if its mark separates thousands."""
    rows, marked = np.flatnonzero(np.isfinite(values)).tolist(), []
    grouped = re.compile(rf"[^0-9]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}")
    for row in rows:
        marked.append(isinstance(cells[row], str) and mark in cells[row])
        if marked[-1] and not grouped.fullmatch(cells[row]):
            return
    changes = [(rows[k], rows[k + 1])[:: 1 if marked[k] else -1] for k in np.flatnonzero(np.diff(marked))]
    smooth = [(a, b) for a, b in changes if values[b] and 0.2 < 1000 * values[a] / values[b] < 5]
    if 2 * len(smooth) > len(changes):
        a, b = smooth[0]
        raise InputError(
            f"In {name}, line {lines[a]}, {cells[a]!r} is next to {cells[b]!r}, and could have a decimal mark or a "
            'thousands separator. Say which with decimal="." or decimal=",".'
        )


def decimal_mark(cells: Iterable[tuple[int, Any]], name: str, delimiter: str | None) -> str:
    """The decimal mark that the cells, given with their line numbers, agree on."""
    proofs: dict[str, tuple[int, str]] = {}
    doubtful: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            if (mark := "," if "," in cell else ".") in proofs and _PLAIN[mark](cell):
                continue
            text = cell.translate(_CLEAN)
            fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
            if len(fits) == 1:
                proofs.setdefault(fits[0], (line, cell))
            elif fits:
                doubtful.setdefault("," if "," in cell else ".", (line, cell))
    if len(proofs) == 2:
        (first, point), (second, comma) = proofs["."], proofs[","]
        raise InputError(
            f"{name} mixes decimal marks: {point!r} on line {first} and {comma!r} on line {second}. Use one throughout."
        )
    if proofs:
        return next(iter(proofs))
    if example := doubtful.get(",") or (delimiter == ";" and doubtful.get(".")):
        raise InputError(
            f"In {name}, line {example[0]}, {example[1]!r} could have a decimal mark or a thousands separator. "
            'Say which with decimal="." or decimal=",".'
        )
    return "."
