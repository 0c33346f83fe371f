"""The options of the `estimation` command that define the likelihood."""

import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qbjax.modfile.scanner import Statement
from qbjax.results.errors import InputError
from qbjax.statespace.source import Setup
from qbjax.tables.frames import read_table
from qbjax.tables.grid import read_grid

_OPTION = re.compile(r"""(\w+)\s*(?:=\s*('[^']*'|"[^"]*"|\([^)]*\)|\[[^\]]*\]|[^,\s]+))?""")
_ENDINGS = (".m", ".mat", ".csv", ".xlsx", ".xls")
_UNSUPPORTED = {
    "observation_trends": "Remove the trends from the data, and the block from the file.",
    "heteroskedastic_shocks": "Remove the block.",
    "filter_initial_state": "Remove the block, and choose a presample.",
}

RunScript = Callable[[Path], dict[str, Any]]


def read_setup(statements: Sequence[Statement], folder: Path, series: tuple[str, ...], run: RunScript) -> Setup:
    """From the first `estimation` command. `run` gives the variables that a MATLAB script leaves."""
    for statement in statements:
        if statement.word in _UNSUPPORTED:
            raise statement.span.error(
                f"The likelihood does not support {statement.word}. {_UNSUPPORTED[statement.word]}"
            )
    commands = [statement for statement in statements if statement.word == "estimation"]
    if not commands:
        return Setup(series)
    span = commands[0].span
    inside = re.match(r"\s*\((.*)\)", span.text, re.DOTALL)
    options = {name.lower(): value.strip("'\"") for name, value in _OPTION.findall(inside[1] if inside else "")}

    def whole(name: str, default: int) -> int:
        if not re.fullmatch(r"[0-9]{1,9}", text := options.get(name, str(default))):
            raise span.error(f"The option {name} must be one whole number, not {text!r}.")
        return int(text)

    if "dsge_var" in options:
        raise span.error("The likelihood of a DSGE-VAR is not supported. Remove dsge_var to get the model's own.")
    start, notices = 3 if "diffuse_filter" in options else whole("lik_init", 1), []
    if start > 2:
        notices.append(
            f"{span.line}: a wide initial state stands in for Dynare's, so the likelihood differs from its own."
        )
    if whole("order", 1) > 1:
        notices.append(f"{span.line}: the likelihood is that of the first-order solution, whatever the option order.")
    others = {statement.span.text for statement in commands[1:]} - {span.text}
    notices += [f"{span.line}: the options of this first estimation command apply."] if others else []

    def read() -> pd.DataFrame:
        frame = _read_data(folder / options["datafile"].replace("\\", "/"), options, series, run)
        first = whole("first_obs", 1)
        count = whole("nobs", max(len(frame) - first + 1, 1))
        if first < 1 or first + count - 1 > len(frame):
            raise span.error(
                f"first_obs and nobs ask for rows {first} to {first + count - 1}, of {len(frame)}. Change them."
            )
        return frame.iloc[first - 1 :][:count]

    return Setup(
        series,
        read=functools.cache(read) if options.get("datafile") else None,
        presample=whole("presample", 0),
        initial="wide" if start > 1 else "stationary",
        demean=whole("prefilter", 0) > 0,
        in_logs="loglinear" in options,
        take_logs="loglinear" in options and "logdata" not in options,
        notices=tuple(notices),
    )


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


def _read_data(stem: Path, options: dict[str, str], series: tuple[str, ...], run: RunScript) -> pd.DataFrame:
    candidates = [stem] if stem.suffix.lower() in _ENDINGS else [Path(f"{stem}{ending}") for ending in _ENDINGS]
    found = [file for file in candidates if file.is_file()]
    if len(found) != 1:
        cause = f"could be {' or '.join(file.name for file in found)}" if found else f"is not in {stem.parent}"
        raise InputError(f"The datafile {stem.name} {cause}. Give its whole name in the file, or pass data.")
    if (ending := found[0].suffix.lower()) != ".m":
        sheet = options.get("xls_sheet") if ending.startswith(".xls") else None
        if ending.startswith(".xls") and "xls_range" in options:
            return read_table(_cells(found[0], sheet, options["xls_range"]), columns=series or None)
        return read_table(found[0], columns=series or None, sheet=sheet)
    values = run(found[0])
    for name in series:
        if not isinstance(value := values.get(name), np.ndarray) or value.size != max(value.shape):
            raise InputError(
                f"{found[0].name} does not leave a series {name!r} that can be worked out. Save the data as a table, "
                "and pass that as data."
            )
    if len({values[name].size for name in series}) > 1:
        raise InputError(f"The series in {found[0].name} differ in length. Fill the shorter ones with NaN.")
    return pd.DataFrame({name: values[name].ravel() for name in series})
