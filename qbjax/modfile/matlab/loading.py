"""MATLAB's `load` command, which reads variables from a file."""

import fnmatch
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qbjax.modfile.matlab.values import Unknown, attempt, matrix
from qbjax.modfile.source import LARGEST_MB, Line
from qbjax.results.errors import InputError
from qbjax.tables.matlab import read_mat
from qbjax.tables.text import decode, read_bytes


class Loaded(NamedTuple):
    variables: dict[str, Any]
    """What the command `load file` defines."""
    value: Any
    """What `x = load(file)` gives: a structure, or the one matrix of a text file."""


def load(arguments: list[Any], folder: Path, line: Line) -> Loaded | Unknown:
    if not arguments or not all(isinstance(argument, str) for argument in arguments) or "-regexp" in arguments:
        return Unknown(line, "loads a file, or variables, whose names are not plain text")
    name, *patterns = [argument for argument in arguments if not argument.startswith("-")] or [""]
    path = folder / name.replace("\\", "/")
    path = path if path.suffix else Path(f"{path}.mat")
    try:
        content = read_bytes(path, limit_mb=20 * LARGEST_MB, kind="file")
        if path.suffix.lower() != ".mat":
            numbers = _numbers(decode(content, path.name)[0], line)
            return Loaded({path.stem: numbers}, numbers)
        stored = read_mat(content, path.name)
    except InputError as error:
        return Unknown(line, f"loads a file that cannot be used ({str(error).partition('. ')[0]})")
    chosen = [key for key in stored if any(fnmatch.fnmatchcase(key, pattern) for pattern in patterns or "*")]
    variables = {key: _from_mat(stored[key], line) for key in chosen}
    return Loaded(variables, variables)


def _numbers(text: str, line: Line) -> Any:
    rows = [re.sub("[,;]", " ", row.partition("%")[0]).split() for row in text.split("\n")]
    return attempt(lambda: matrix(np.array([row for row in rows if row], float)), line)


def _from_mat(value: Any, line: Line) -> Any:
    if isinstance(value, np.ndarray):
        if value.dtype.names and value.size == 1:
            return {name: _from_mat(value[name].item(), line) for name in value.dtype.names}
        if value.dtype.kind == "U":
            return str(value.item()) if value.size == 1 else [str(row).strip() for row in value.ravel()]
        if value.dtype.kind == "O":
            return [_from_mat(cell, line) for cell in value.ravel("F")]
        if value.dtype.kind in "fiub" and value.ndim == 2:
            return matrix(value)
    return Unknown(line, "loads something that is not a matrix of real numbers")
