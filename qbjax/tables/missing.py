"""Codes for a missing value: those that a user declares, and numbers that look like one."""

import dataclasses
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qbjax.results.errors import InputError, warn
from qbjax.tables.columns import Column

_NINES = [10.0**digits - 1 for digits in range(3, 13)] + [999.9, 999.99, 999.999, 9999.9, 9999.99, 99999.9, 99999.99]
_CODES = np.array([*_NINES, *(-code for code in _NINES), -99, -99.9, -99.99, -8888, -7777, 123456789, -123456789])
_HUGE = 1e30  # RATS, GAUSS and Stata store a missing value as a number beyond this


def declared_codes(missing: Any) -> tuple[set[str], list[float]]:
    """The option `missing`, as the texts and the numbers that it lists."""
    codes = [] if missing is None else list(missing) if isinstance(missing, list | tuple | set) else [missing]
    if not all(isinstance(code, str | numbers.Real) and not isinstance(code, bool) for code in codes):
        raise InputError(f'missing must be a number, a text or a list of them, such as [-999, "x"], not {missing!r}.')
    texts = {code.strip().casefold() for code in codes if isinstance(code, str)}
    return texts, [float(code) for code in codes if not isinstance(code, str) or re.fullmatch(r"-?\d+(\.\d+)?", code)]


def without_texts(column: Column, texts: set[str]) -> Column:
    if not texts:
        return column
    cells = ["" if isinstance(cell, str) and cell.casefold() in texts else cell for cell in column.cells]
    return dataclasses.replace(column, cells=cells)


def warn_of_codes(frame: pd.DataFrame, name: str, remedy: str) -> None:
    """`remedy` may have a place for the `{code}`."""
    found = [(title, rows) for title, series in frame.items() if len(rows := _suspects(series.to_numpy(float)))]
    if found:
        title, rows = found[0]
        code = f"{frame[title].iloc[rows[0]]:.15g}"
        where = frame.index[rows[0]] if isinstance(frame.index, pd.PeriodIndex) else f"observation {rows[0] + 1}"
        more = f" So do {_some([other for other, _ in found[1:]])}." if len(found) > 1 else ""
        warn(
            f"In {name}, the series {title!r} has what looks like a code for a missing value, {code}, {len(rows)} "
            f"time(s) from {where} on.{more} It is read as a number. {remedy.format(code=code)}"
        )


def _some(titles: Sequence[Any]) -> str:
    return ", ".join(map(repr, titles[:5])) + (f" and {len(titles) - 5} more" if len(titles) > 5 else "")


def _suspects(values: np.ndarray) -> np.ndarray:
    """The rows that have a customary code, and lie far off the path of the other values."""
    coded = np.isin(values, _CODES) | (np.abs(values) >= _HUGE)
    rows, sound = np.flatnonzero(coded), np.flatnonzero(~coded & np.isfinite(values))
    codes, others = values[rows], values[sound]
    if not rows.size or not sound.size:
        return rows[(codes == codes[:1]) & ((codes < 0) | (codes > 9999))] if len(set(codes)) == 1 else rows[:0]
    step = np.quantile(np.abs(np.diff(others)), 0.9) if len(others) > 1 else 0
    after = np.searchsorted(sound, rows)
    jump = np.minimum(*(np.abs(codes - others[np.clip(k, 0, len(others) - 1)]) for k in (after - 1, after)))
    lone_sign = (codes <= -999) & (others.min() >= 0) & (len(others) > 3)
    return rows[lone_sign | ((jump > 4 * step) & (jump > 0.25 * np.abs(codes)))]
