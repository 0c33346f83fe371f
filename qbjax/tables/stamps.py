"""Parses one date as it is typed, into every way to read it."""

import calendar
import contextlib
import datetime
import re
from typing import Any, NamedTuple

import pandas as pd


class Stamp(NamedTuple):
    """The start of a year, a quarter, a month or a day."""

    unit: str
    year: int
    month: int = 1
    day: int = 1


Readings = dict[str, Stamp]
"""By the convention that each assumes. A date that needs none is under `PLAIN`."""

PLAIN, DAY_FIRST, MONTH_FIRST = "plain", "day first", "month first"
EXCEL, MATLAB = "Excel's days", "MATLAB's days"

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: k for k, name in enumerate(_MONTH_NAMES.split(), 1) for n in (3, 4, 9)}
_OTHER_MONTH_NAMES = (
    "januar februar märz april mai juni juli august september oktober november dezember",
    "jan feb mär apr mai jun jul aug sep okt nov dez",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
)
_MONTHS |= {name: k for names in _OTHER_MONTH_NAMES for k, name in enumerate(names.split(), 1)}
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_TIME = re.compile(r"[t ]\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)? ?(z|utc|[+-]\d\d:?\d\d)?$")
_FOOTNOTE = re.compile(r"(?<=\d) ?(\([a-hj-z]\)|\[[a-hj-z]\])$")  # (i) is a first quarter
_QUARTER_WORDS = ("q", "qtr", "quarter", "quartal", "quart", "trimestre", "t", "k")
_SHORT_YEAR = re.compile(r"\d\d?([-/.])\d\d?\1\d\d|(\d\d?[- ]?)?[a-z]{3}[- ]\d\d|\d\d[-: ]?q\d|q\d[- /']\d\d|\dq\d\d")


def read_stamp(cell: Any) -> Readings:
    """The readings of a cell that is a date by its form. A bare number has none."""
    if isinstance(cell, pd.Period):
        cell = cell.asfreq("D")
        return _stamps({PLAIN: ("D", cell.year, cell.month, cell.day)})
    if isinstance(cell, datetime.date):
        return _stamps({PLAIN: ("D", cell.year, cell.month, cell.day)})
    if not isinstance(cell, str) or len(cell) > 40:
        return {}
    text = _FOOTNOTE.sub("", _TIME.sub("", cell.lower().strip("'")))
    if re.fullmatch(r"[-+]?\d*[.,]?\d*", text):
        return {}
    words = re.findall(r"[0-9]+|[^\W0-9_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    shape = "".join(_kind(word) for word in words)
    n = [int(word) if word.isascii() and word.isdigit() else _MONTHS.get(word, _ROMAN.get(word, 0)) for word in words]
    if shape in ("YQn", "QnY", "nQY", "YnQ", "Yr", "rY"):
        return _stamps({PLAIN: ("Q", n[shape.index("Y")], 3 * n[shape.find("n" if "n" in shape else "r")] - 2)})
    if shape in ("YMn", "MnY", "Yb", "bY"):
        return _stamps({PLAIN: ("M", n[shape.index("Y")], n[shape.find("n" if "n" in shape else "b")])})
    if shape in ("Yn", "nY"):
        year, part = n if shape == "Yn" else n[::-1]
        return _stamps({"quarters": ("Q", year, 3 * part - 2), "months": ("M", year, part)})
    if shape in ("Ynn", "Ybn", "nbY", "bnY"):
        year, month, day = (n[k] for k in {"nbY": (2, 1, 0), "bnY": (2, 0, 1)}.get(shape, (0, 1, 2)))
        return _stamps({PLAIN: ("D", year, month, day)})
    if shape == "nnY":
        return _stamps({DAY_FIRST: ("D", n[2], n[1], n[0]), MONTH_FIRST: ("D", n[2], n[0], n[1])})
    return {}


def has_short_year(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_SHORT_YEAR.fullmatch(_TIME.sub("", cell.lower())))


def is_part(cell: Any) -> bool:
    """Whether it is a quarter or a month in words, such as Q1 or January, which needs only a year."""
    stamp = read_stamp(f"2000 {cell}").get(PLAIN) if isinstance(cell, str) else None
    return stamp is not None and stamp.unit != "D"


def read_number(value: float, *, from_1904: bool = False) -> Readings:
    """The readings of a number in a column that is known to hold dates. A workbook may count its days from 1904."""
    if not 1000 <= value < 3 * 10**7:
        return {}
    value = round(value, 9)  # a program that adds twelfths leaves January at 1959.999999999999
    whole, fraction = int(value), value % 1
    found: dict[str, tuple[Any, ...]] = {}
    if whole < 2300:
        if not fraction:
            found["years"] = ("Y", whole)
        # The allowance is for twelfths that were saved with two decimals.
        for unit, parts, offset in (("Q", 4, 0), ("Q", 4, 0.5), ("M", 12, 0), ("M", 12, 0.5)):
            if abs((part := fraction * parts - offset) - round(part)) < 0.07:
                label = f"{'middles' if offset else 'starts'} of {'quarters' if unit == 'Q' else 'months'}"
                found[label] = (unit, whole, round(part) * 12 // parts + 1)
        if abs(10 * fraction - round(10 * fraction)) < 1e-6:
            found["year.quarter"] = ("Q", whole, 3 * round(10 * fraction) - 2)
        if abs(100 * fraction - round(100 * fraction)) < 1e-6:
            found["year.month"] = ("M", whole, round(100 * fraction))
    elif not fraction:
        if 15000 < whole < 23000:
            found["year and quarter"] = ("Q", whole // 10, whole % 10 * 3 - 2)
        if 150000 < whole < 230000:
            found["year and month"] = ("M", *divmod(whole, 100))
            found["year and quarter"] = ("Q", whole // 100, whole % 100 * 3 - 2)
        found["year, month and day"] = ("D", whole // 10000, whole // 100 % 100, whole % 100)
        excel = datetime.date(1904, 1, 1) if from_1904 else datetime.date(1899, 12, 30)
        for label, first, last, shift in ((EXCEL, 0, 80000, excel.toordinal()), (MATLAB, 580000, 820000, -366)):
            if first < whole < last:
                found[label] = ("D", *datetime.date.fromordinal(whole + shift).timetuple()[:3])
    return _stamps(found)


def _kind(word: str) -> str:
    if word.isascii() and word.isdigit():
        return {1: "n", 2: "n", 4: "Y"}.get(len(word), "?")
    kinds = (("Q", _QUARTER_WORDS), ("M", ("m", "monat")), ("b", _MONTHS), ("r", _ROMAN))
    return next((kind for kind, known in kinds if word in known), "?")


def _stamps(found: dict[str, tuple[Any, ...]]) -> Readings:
    """Those that are in the calendar."""
    valid = {}
    for convention, fields in found.items():
        stamp = Stamp(*fields)
        with contextlib.suppress(ValueError, TypeError):
            if 1000 <= stamp.year < 3000 and 1 <= stamp.day <= calendar.monthrange(stamp.year, stamp.month)[1]:
                valid[convention] = stamp
    return valid
