"""Reads the data that a command's `datafile`, or the `data` command, names, over the sample that is chosen."""

import dataclasses
import functools
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qbjax.modfile.dates import UNDATED, Date, read_date
from qbjax.modfile.matlab.values import CellArray, Unknown, contents, is_text, texts_of
from qbjax.modfile.options import Options, split_options
from qbjax.modfile.script import variables_after
from qbjax.modfile.steps import Step
from qbjax.results.errors import InputError, QbjaxWarning, warn
from qbjax.tables.frames import series_of
from qbjax.tables.grid import Grid, grid_of, read_grid
from qbjax.tables.matlab import read_mat
from qbjax.tables.missing import warn_of_codes
from qbjax.tables.numbers import is_number
from qbjax.tables.text import TABLE_LIMIT_MB, read_bytes

_ENDINGS = (".m", ".mat", ".csv", ".xlsx", ".xls")
_RANGE = re.compile(r"([A-Z]{1,3})([0-9]{0,7}):([A-Z]{1,3})([0-9]{0,7})")


class _Dataset(NamedTuple):
    frame: pd.DataFrame
    start: Date | None
    """The first row's date, if the file gives one."""


def has_data(step: Step) -> bool:
    return bool(step.blocks("data") or step.options.text("datafile"))


def read_data(step: Step) -> pd.DataFrame:
    """The observables, from `first_obs` for `nobs` periods. Nothing is logged or demeaned."""
    options = _options(step)
    frame, start = _whole_file(step, options)
    first = _row(options, "first_obs", start, 1)
    last = _row(options, "last_obs", start, max(len(frame), first))
    count = options.whole("nobs", last - first + 1)
    if "last_obs" in options and count != last - first + 1:
        raise options.error(
            "last_obs", f"From first_obs to last_obs there are {last - first + 1} periods, not {count}."
        )
    if first < 1 or count < 1 or first + count - 1 > len(frame):
        dated = "" if start == UNDATED else f", whose first is {start}"
        raise step.line.error(
            f"first_obs and nobs ask for rows {first} to {first + count - 1}, of {len(frame)}{dated}. Change them."
        )
    for name, value in (("first_obs", first), ("nobs", count)):
        if _row(step.options, name, start, value) != value:
            place = step.options.settings[name].line
            warn(f"{place}: as in Dynare, the data command chooses the sample, and this {name} is not used.")
    sample = frame.iloc[first - 1 :][:count]
    warn_of_codes(
        sample, f"the datafile {options.text('datafile')}", "So it is in Dynare. Write NaN if it is no value."
    )
    return sample


def first_row(step: Step) -> int:
    """The command's own `first_obs`, counted from 1, which is where a trend in the observables starts."""
    if not _is_date(step.options, "first_obs"):
        return step.options.whole("first_obs", 1)
    return _row(step.options, "first_obs", _whole_file(step, _options(step))[1], 1)


def _options(step: Step) -> Options:
    """The command's own, or else those of the `data` commands so far, under the same names."""
    if not step.blocks("data"):
        return step.options
    if step.options.flag("datafile"):
        raise step.options.error("datafile", "The data command names the data here. Remove the option datafile.")
    settings = {name: setting for name, setting in step.options.settings.items() if name.startswith("xls_")}
    for block in step.blocks("data"):
        settings |= split_options(block.statement.span)[0]
    if "file" not in settings:
        raise step.blocks("data")[-1].statement.span.error("The data command needs the option file.")
    return Options(settings | {"datafile": settings["file"]})


def _is_date(options: Options, name: str) -> bool:
    return isinstance(text := options.raw(name), str) and read_date(text) is not None


def _row(options: Options, name: str, start: Date, default: int) -> int:
    if not _is_date(options, name) or (date := read_date(options.raw(name))) is None:
        return options.whole(name, default)
    if date.frequency != start.frequency:
        known = "have no dates" if start == UNDATED else f"start in {start}"
        raise options.error(name, f"{name} is {date}, and the data {known}. Date them in the file, or with set_time.")
    return date.periods - start.periods + 1


def _whole_file(step: Step, options: Options) -> tuple[pd.DataFrame, Date]:
    stem = step.assembler.file.parent.absolute() / options.text("datafile").replace("\\", "/")
    saved = step.space.saved.get(stem.stem if stem.suffix.lower() in _ENDINGS else stem.name)
    series = step.space.observables
    if saved is not None and "endo_simul" in step.space.results:
        warn(
            f"{step.line}: the data in {stem.name} were made in this run, after a simulation. Its random numbers are "
            "not Dynare's, so the results differ from Dynare's by sampling error."
        )
    frame, start = _from_file(stem, step, options) if saved is None else _from_variables(saved, series, stem.name)
    for block in step.blocks("set_time")[-1:]:
        if (stated := read_date(block.statement.span.text.strip()[1:-1])) is None:
            raise block.statement.span.error("set_time needs one date in brackets, such as set_time(1990Q1).")
        start = stated if start in (None, UNDATED) else start
    if start is not None and not isinstance(frame.index, pd.PeriodIndex):
        frame = frame.set_axis(start.labels(len(frame)))
    return frame, start or UNDATED


def _from_file(stem: Path, step: Step, options: Options) -> _Dataset:
    series = step.space.observables
    candidates = [stem] if stem.suffix.lower() in _ENDINGS else [Path(f"{stem}{ending}") for ending in _ENDINGS]
    try:
        found = [file for file in candidates if file.is_file()]
    except OSError:  # such as a name that is too long
        found = []
    if len(found) != 1:
        cause = f"could be {' or '.join(file.name for file in found)}" if found else f"is not in {stem.parent}"
        remedy = "Give its whole name" if found else "Put it there, or give its path"
        raise InputError(f"The datafile {stem.name} {cause}. {remedy} in the option datafile.")
    file, ending = found[0], found[0].suffix.lower()
    if ending == ".m":
        return _from_variables(variables_after(file, step.space), series, file.name)
    if ending == ".mat":
        stored = read_mat(read_bytes(file, limit_mb=TABLE_LIMIT_MB, kind="datafile"), file.name)
        if stored.keys() & {"INIT__", "DATA__"}:
            return _from_variables(stored, series, file.name)
    return _from_grid(_sheet(file, options) if ending.startswith(".xls") else read_grid(file, needed=series), series)


def _sheet(file: Path, options: Options) -> Grid:
    """As in Dynare, the first sheet is the default, and the data start at the first row with a number."""
    raw = options.raw("xls_sheet")
    sheet = options.whole("xls_sheet", 1) - 1 if isinstance(raw, np.ndarray) else options.text("xls_sheet") or 0
    grid = read_grid(file, sheet=sheet)
    if raw is None and not any(is_number(cell) for _, cells in grid.rows for cell in cells):
        grid = read_grid(file)
    if area := options.text("xls_range"):
        if not (corners := _RANGE.fullmatch(re.sub(r"[\s$]", "", area.upper()))):
            raise options.error("xls_range", f"xls_range must be like B1:E200, not {area!r}.")
        left, right = (sum(26**k * (ord(x) - 64) for k, x in enumerate(corners[i][::-1])) for i in (1, 3))
        top, bottom = int(corners[2] or 1), int(corners[4] or 10**7)
        inside = {line: cells[left - 1 : right] for line, cells in grid.rows if top <= line <= bottom}
        cells = [inside.get(line, []) for line in range(1, max(inside, default=0) + 1)]
        grid = grid_of(file.name, cells, from_1904=grid.from_1904)
        if not grid.rows:
            raise options.error("xls_range", f"The range {area} of {file.name} is empty. Check it, and xls_sheet.")
    first = next((line for line, cells in grid.rows if any(map(is_number, cells))), 0)
    return dataclasses.replace(grid, empty=tuple(line for line in grid.empty if line > first))


def _from_grid(grid: Grid, series: tuple[str, ...]) -> _Dataset:
    """Dynare reads only the first date, and takes the rows as they stand."""
    read = functools.partial(series_of, grid, columns=series or None, missing=[], row_by_row=True)
    try:
        frame = read()
    except InputError as error:
        frame = read(dates=False)
        warn(f"{error} The rows are taken as they stand, as Dynare takes them.")
        return _Dataset(frame, None)
    if not isinstance(frame.index, pd.PeriodIndex):
        return _Dataset(frame, None)
    with warnings.catch_warnings(action="ignore", category=QbjaxWarning):
        as_written = read(dates=False) if series else frame
    if not np.array_equal(frame, as_written, equal_nan=True):
        warn(
            f"The rows of {grid.name} are not one period after another. They are read by their dates here, and Dynare "
            "would take them as they stand. Sort them, and delete any empty ones."
        )
    return _Dataset(frame, Date.of(frame.index[0]))


def _from_variables(values: dict[str, Any], series: tuple[str, ...], file: str) -> _Dataset:
    """Each series is a vector, or a column of `DATA__` that `NAMES__` names. `INIT__` is the first date."""
    if isinstance(matrix := values.get("DATA__"), np.ndarray):
        names = _texts(values.get("NAMES__"))
        if matrix.ndim != 2 or matrix.shape[1] != len(names):
            raise InputError(f"In {file}, NAMES__ must have a name for each column of DATA__.")
        values = dict(zip(names, matrix.T, strict=True)) | values
    for name in series:
        if isinstance(value := values.get(name), Unknown):
            raise value.refusal(f"the series {name}")
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiub" or value.size != max(value.shape):
            raise InputError(
                f"{file} does not leave a series {name!r} that can be worked out. Save the data as a table, and pass "
                "that as data."
            )
    if len({values[name].size for name in series}) > 1:
        raise InputError(f"The series in {file} differ in length. Fill the shorter ones with NaN.")
    start = read_date("".join(_texts(values.get("INIT__"))))
    if "INIT__" in values and start is None:
        warn(f"INIT__ in {file} is not a date in quotes, such as '1990Q1', so the data are read without dates.")
    if start and "FREQ__" in values and not np.array_equal(np.ravel(values["FREQ__"]), [start.frequency]):
        raise InputError(f"In {file}, FREQ__ must be {start.frequency}, since INIT__ is {start}.")
    return _Dataset(pd.DataFrame({name: values[name].ravel() for name in series}, dtype=float), start)


def _texts(value: Any) -> list[str]:
    """The text in a value, from a script or a MAT file."""
    if isinstance(value, CellArray) or (is_text(value) and np.ndim(value) == 2):
        return _texts(contents(value) if isinstance(value, CellArray) else texts_of(value))
    if isinstance(value, str):
        return [value.strip()]
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.kind in "OU"):
        return [text for item in (value if isinstance(value, list) else value.flat) for text in _texts(item)]
    return []
