"""Reads the data that a command's `datafile` names, over the sample that its options choose."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qbjax.modfile.script import variables_after
from qbjax.modfile.steps import Step
from qbjax.results.errors import InputError
from qbjax.tables.frames import read_table
from qbjax.tables.grid import read_grid

_ENDINGS = (".m", ".mat", ".csv", ".xlsx", ".xls")


def has_data(step: Step) -> bool:
    return bool(step.options.text("datafile"))


def read_data(step: Step) -> pd.DataFrame:
    """The observables, from `first_obs` for `nobs` periods. Nothing is logged or demeaned."""
    options, series = step.options, step.space.observables
    stem = step.assembler.file.parent.absolute() / options.text("datafile").replace("\\", "/")
    saved = step.space.saved.get(stem.stem if stem.suffix.lower() in _ENDINGS else stem.name)
    frame = _from_file(stem, step) if saved is None else _from_variables(saved, series, stem.name)
    first = options.whole("first_obs", 1)
    count = options.whole("nobs", max(len(frame) - first + 1, 1))
    if first < 1 or first + count - 1 > len(frame):
        raise step.line.error(
            f"first_obs and nobs ask for rows {first} to {first + count - 1}, of {len(frame)}. Change them."
        )
    return frame.iloc[first - 1 :][:count]


def _cells(file: Path, sheet: str | None, area: str) -> pd.DataFrame:
    """A range of a sheet, whose first row holds the names."""
    if not (corners := re.fullmatch(r"([A-Z]{1,3})([0-9]+):([A-Z]{1,3})([0-9]+)", area.upper())):
        raise InputError(f"xls_range must be like B1:E200, not {area!r}.")
    from openpyxl.utils import column_index_from_string  # slow to import

    left, right = column_index_from_string(corners[1]) - 1, column_index_from_string(corners[3])
    rows = [
        [*cells, *[""] * right][left:right]
        for line, cells in read_grid(file, sheet=sheet).rows
        if int(corners[2]) <= line <= int(corners[4])
    ]
    if not rows:
        raise InputError(f"The range {area} of {file.name} is empty. Check xls_range and xls_sheet.")
    return pd.DataFrame(rows[1:], columns=rows[0])


def _from_file(stem: Path, step: Step) -> pd.DataFrame:
    options, series = step.options, step.space.observables
    candidates = [stem] if stem.suffix.lower() in _ENDINGS else [Path(f"{stem}{ending}") for ending in _ENDINGS]
    found = [file for file in candidates if file.is_file()]
    if len(found) != 1:
        cause = f"could be {' or '.join(file.name for file in found)}" if found else f"is not in {stem.parent}"
        raise InputError(f"The datafile {stem.name} {cause}. Give its whole name in the file, or pass data.")
    if (ending := found[0].suffix.lower()) == ".m":
        return _from_variables(variables_after(found[0], step.space), series, found[0].name)
    sheet = options.text("xls_sheet") or None if ending.startswith(".xls") else None
    if ending.startswith(".xls") and options.text("xls_range"):
        return read_table(_cells(found[0], sheet, options.text("xls_range")), columns=series or None)
    return read_table(found[0], columns=series or None, sheet=sheet)


def _from_variables(values: dict[str, Any], series: tuple[str, ...], file: str) -> pd.DataFrame:
    for name in series:
        if not isinstance(value := values.get(name), np.ndarray) or value.size != max(value.shape):
            raise InputError(
                f"{file} does not leave a series {name!r} that can be worked out. Save the data as a table, and pass "
                "that as data."
            )
    if len({values[name].size for name in series}) > 1:
        raise InputError(f"The series in {file} differ in length. Fill the shorter ones with NaN.")
    return pd.DataFrame({name: values[name].ravel() for name in series})
