"""MATLAB's functions that read data. What the code would write is kept in memory, or marked as unknown."""

import csv
import fnmatch
import math
import posixpath
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qbjax.modfile.matlab.executor import STRUCTURES
from qbjax.modfile.matlab.indexing import structures
from qbjax.modfile.matlab.m_files import MFiles, unusable
from qbjax.modfile.matlab.machine import Builtin, Machine
from qbjax.modfile.matlab.strings import number_in, padded, unescaped
from qbjax.modfile.matlab.values import (
    FAILURES,
    Lost,
    PartialStruct,
    TableColumns,
    Unknown,
    attempt,
    boxed,
    cells,
    checked,
    known,
    matrix,
    objects,
    size_of,
    text_of,
    whole,
)
from qbjax.modfile.source import Line
from qbjax.results.errors import InputError
from qbjax.tables.matlab import read_mat
from qbjax.tables.text import decode
from qbjax.tables.workbook import read_old_sheet, read_sheet

_WORKBOOKS = (".xlsx", ".xls", ".xlsm")


def _with_ending(files: MFiles, name: Any, endings: Sequence[str]) -> str:
    """The name of the file, to which MATLAB adds an ending if it has none."""
    choices = [text_of(name) + ending for ending in endings]
    return next(filter(files.exists, choices), name if posixpath.splitext(name)[1] else choices[0])


def _from_mat(value: Any, line: Line) -> Any:
    def convert() -> Any:
        if type(value) is not np.ndarray:
            raise Lost("loads something that is not an array of real numbers, texts, cells or structures")
        if names := value.dtype.names:
            records = ({name: _from_mat(item[name], line) for name in names} for item in value.ravel("F"))
            return structures(objects(records, value.shape), names)
        if value.dtype.kind == "O":
            return cells((_from_mat(item, line) for item in value.ravel("F")), value.shape)
        return padded([str(row) for row in value.ravel()]) if value.dtype.kind == "U" else boxed(value)

    return attempt(convert, line)


def _stored(machine: Machine, name: str) -> dict[str, Any]:
    if saved := machine.files.variables_in(name):
        return saved
    content = machine.files.content(name)
    machine.spend(len(content) / 500)
    return {key: _from_mat(value, machine.line) for key, value in read_mat(content, name).items()}


def _chosen(variables: dict[str, Any], patterns: Sequence[str]) -> dict[str, Any]:
    return {key: x for key, x in variables.items() if any(fnmatch.fnmatchcase(key, p) for p in patterns or "*")}


def _words(arguments: Sequence[Any]) -> tuple[list[str], list[str]]:
    """The names and the options of `load` or `save`."""
    words = [text_of(argument) for argument in arguments]
    if "-regexp" in words:
        raise Lost("loads or saves variables by a regular expression")
    return [word for word in words if not word.startswith("-")], [word for word in words if word.startswith("-")]


def _load(machine: Machine, nargout: int, *arguments: Any) -> list[Any]:
    try:
        (name, *patterns), options = _words(arguments)
        name = _with_ending(machine.files, name, [".mat"])
        if name.lower().endswith(".mat") and "-ascii" not in options:
            variables = _chosen(_stored(machine, name), patterns)
            value: Any = variables
        else:
            lines = [
                row for line in _lines(machine, name) if (row := re.sub("[,;]", " ", line.partition("%")[0]).split())
            ]
            if len(set(map(len, lines))) > 1 or any(isinstance(_cell(x), str) for row in lines for x in row):
                raise Lost(f"loads a file, {name}, that is not a plain matrix of numbers")
            value = _numbers(_grid([[_cell(x) for x in row] for row in lines]))
            stem = re.sub(r"\W", "_", machine.files.stem(name))
            variables = {stem if stem[:1].isalpha() else f"X{stem}": value}
    except (Lost, *FAILURES) as error:
        unknown = machine.lose(unusable(error) if isinstance(error, InputError) else error)
        if not nargout:
            machine.lose_variables(unknown)
        raise Lost(unknown) from None
    if nargout:
        return [value]
    for key, item in variables.items():
        machine.store_loaded(key, item)
    return []


def _save(machine: Machine, _: int, *arguments: Any) -> list[Any]:
    """A later `load` must see these values, and not those that an earlier run left on disk."""
    names, options = _words([x for x in arguments if isinstance(x, str)])
    if not names or not isinstance(arguments[0], str):
        return []
    name = machine.files.key(names[0] if posixpath.splitext(names[0])[1] or "-ascii" in options else f"{names[0]}.mat")

    def saved() -> dict[str, Any]:
        if machine.doubt or machine.route.holds is not True or "-ascii" in options:
            raise Lost(machine.doubt or "writes a file that is read later")
        patterns = _words(arguments)[0][1:]
        if "-struct" in options:
            variables = _chosen(known(machine.read(patterns[0])), patterns[1:])
        else:
            keys = _chosen(dict.fromkeys([*machine.frame.variables, *machine.frame.shared, *STRUCTURES]), patterns)
            known(machine.frame.lost if not patterns or set(patterns) - set(keys) else None)
            variables = {key: value for key in keys if (value := machine.read(key)) is not None}
        return (_stored(machine, name) if "-append" in options else {}) | variables

    machine.files.write(name, attempt(saved, machine.line))
    return []


def _writer(position: int, ending: str = "") -> Builtin:
    """A function whose argument at `position` names a file that it would write."""

    def write(machine: Machine, nargout: int, *arguments: Any) -> list[Any]:
        unknown = Unknown(machine.line, "writes a file that is read later")
        if len(arguments) > position and isinstance(name := arguments[position], str):
            for full in [name] if posixpath.splitext(name)[1] else [name + part for part in ending.split()]:
                machine.files.write(full, unknown)
        return [unknown] * nargout

    return Builtin(write)


def _fopen(machine: Machine, nargout: int, name: Any, mode: Any = "r", *_: Any) -> list[Any]:
    if text_of(mode) in ("r", "rt", "rb"):
        raise Lost("reads a file piece by piece")
    return _writer(0).run(machine, nargout, name)


def _lines(machine: Machine, name: str) -> list[str]:
    content = machine.files.content(name)
    machine.spend(len(content) / 50)
    return decode(content, name)[0].rstrip().split("\n")


def _cell(text: str) -> float | str | None:
    """A number, a text, or None for an empty cell."""
    text = text.strip()
    number = math.nan if "," in text else number_in(text)
    return None if not text else text if math.isnan(number) and text.lower() != "nan" else number


def _grid(rows: list[list[Any]]) -> np.ndarray:
    grid = np.full(checked((len(rows), max(map(len, rows), default=0))), None, object)
    for k, row in enumerate(rows):
        grid[k, : len(row)] = row
    return grid


def _text_grid(machine: Machine, name: str, mark: Any = None, skip: int = 0) -> np.ndarray:
    lines = [line for line in _lines(machine, name)[skip:] if line.strip()]
    mark = unescaped(text_of(mark)) if mark is not None and size_of(mark) else None
    mark = mark or next((sign for sign in "\t;," if lines and sign in lines[-1]), " ")
    try:
        rows = [line.split() for line in lines] if mark == " " else list(csv.reader(lines, delimiter=mark))
    except csv.Error:
        raise Lost(f"loads a file, {name}, that is not a table") from None
    return _trimmed(_grid([[_cell(text) for text in row] for row in rows]), object, leading=False)


def _sheet_grid(machine: Machine, name: str, sheet: Any = None) -> np.ndarray:
    content = machine.files.content(name)
    machine.spend(len(content) / 50)
    chosen = 0 if sheet is None or not size_of(sheet) else sheet if isinstance(sheet, str) else whole(sheet) - 1
    rows = (read_sheet if content.startswith(b"PK") else read_old_sheet)(content, name, chosen, None)

    # A date is a text to MATLAB on Windows and a number elsewhere, which moves the columns beside it.
    def cell(x: Any) -> Any:
        return None if x is None or x == "" else float(x) if isinstance(x, int | float) else x

    return _grid([[cell(x) for x in row] for row in rows])


def _marks(grid: np.ndarray, kind: type) -> np.ndarray:
    return np.array([x is not None and isinstance(x, kind) for x in grid.flat], bool).reshape(grid.shape)


def _trimmed(grid: np.ndarray, kind: type, *, leading: bool = True) -> np.ndarray:
    """Without the outer rows and columns that hold nothing of one kind."""
    rows, columns = np.nonzero(_marks(grid, kind))
    if not rows.size:
        return grid[:0, :0]
    return grid[rows.min() * leading : rows.max() + 1, columns.min() * leading : columns.max() + 1]


def _numbers(grid: np.ndarray, blank: float = math.nan) -> np.ndarray:
    return np.where(_marks(grid, float), grid, blank).astype(float)


def _texts(grid: np.ndarray) -> Any:
    return cells((x if isinstance(x, str) else "" for x in grid.ravel("F")), grid.shape)


def _area(grid: np.ndarray, area: Any) -> np.ndarray:
    """A range such as B2:D100, B:D or B2."""
    corner = r"([A-Z]{0,3})([0-9]{0,7})"
    if not (found := re.fullmatch(rf"{corner}(?:(?::|\.\.){corner})?", text_of(area).upper().replace("$", ""))):
        raise Lost(f"reads a range, {area}, that is not like B2:D100")
    left, right = (sum(26**k * (ord(x) - 64) for k, x in enumerate((part or "")[::-1])) for part in found.group(1, 3))
    return grid[max(int(found[2] or 1) - 1, 0) : int(found[4] or 0) or None, max(left - 1, 0) : right or None]


def _without_dates(grid: np.ndarray) -> np.ndarray:
    if (_marks(grid, object) & ~_marks(grid, float) & ~_marks(grid, str)).any():
        raise Lost("reads dates, which are numbers on some systems and texts on others (give a range without them)")
    return grid


def _xlsread(machine: Machine, name: Any, sheet: Any = None, area: Any = "", mode: Any = "") -> Any:
    if isinstance(sheet, str) and ":" in sheet:
        sheet, area = None, sheet
    name = _with_ending(machine.files, name, _WORKBOOKS)
    grid = _sheet_grid(machine, name, sheet) if name.lower().endswith(_WORKBOOKS) else _text_grid(machine, name)
    grid = _without_dates(_area(grid, area) if size_of(area) else _trimmed(grid, object))
    raw = (boxed(math.nan if x is None else x) for x in grid.ravel("F"))
    return (
        _numbers(_trimmed(grid, float)),
        _texts(_trimmed(grid, str)),
        attempt(lambda: cells(raw, grid.shape), machine.line),
    )


def _dlmread(machine: Machine, name: Any, mark: Any = None, *place: Any) -> Any:
    """Rows and columns count from zero, and an empty cell is zero."""
    top, left = map(whole, place[:2]) if len(place) > 1 else (0, 0)
    area = place[-1] if len(place) in (1, 3) else None
    if area is not None and not isinstance(area, str):
        top, left, bottom, right = matrix(area).astype(int).ravel().tolist()
        grid = _text_grid(machine, text_of(name), mark, top)[: bottom - top + 1, left : right + 1]
    elif area is not None:
        grid = _area(_text_grid(machine, text_of(name), mark), area)
    else:
        grid = _text_grid(machine, text_of(name), mark, top)[:, left:]
    if _marks(grid, str).any():
        raise Lost(
            f"reads {name} as numbers, but it has text, which MATLAB refuses (skip the header's rows and columns)"
        )
    return _numbers(grid, 0.0)


def _header_rows(grid: np.ndarray) -> int:
    """Those above the first whose last entry is a number."""
    last = [next((x for x in row[::-1] if x is not None), None) for row in grid]
    return next((k for k, x in enumerate(last) if isinstance(x, float)), len(grid))


def _importdata(machine: Machine, name: Any, mark: Any = None, header: Any = None) -> Any:
    if text_of(name).lower().endswith(".mat"):
        variables = _stored(machine, name)
        return next(iter(variables.values())) if len(variables) == 1 else variables
    if name.lower().endswith(_WORKBOOKS):
        raise Lost("imports a workbook, whose form depends on its sheets (use xlsread or readmatrix)")
    grid = _text_grid(machine, name, mark)
    top = _header_rows(grid) if header is None else whole(header)
    left = next((k for k, is_text in enumerate(np.asarray(_marks(grid[top:], str).any(0))) if not is_text), 0)
    body = grid[top:, left:] if not top else _trimmed(grid[top:, left:], object, leading=False)
    if _marks(body, str).any() or not body.size:
        raise Lost(f"imports {name}, which has text among its numbers")
    if not top and not left:
        return _numbers(body)
    result = PartialStruct(data=_numbers(body))
    if top == 1:
        result["textdata"] = _texts(grid if left else grid[:1])
    return PartialStruct(result | ({"colheaders": _texts(grid[top - 1 : top])} if not left else {}))


def _table(machine: Machine, name: Any, pairs: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The header and the body, for `readmatrix` and `readtable`."""
    options = dict(zip((text_of(key).lower() for key in pairs[::2]), pairs[1::2], strict=True))
    if others := options.keys() - {"sheet", "range", "delimiter", "numheaderlines", "variablenamingrule"}:
        raise Lost(f"reads a table with the option {min(others)}, which cannot be followed")
    name, skip = _with_ending(machine.files, name, (".txt", ".csv", *_WORKBOOKS)), options.get("numheaderlines")
    if name.lower().endswith(_WORKBOOKS):
        grid = _sheet_grid(machine, name, options.get("sheet"))[0 if skip is None else whole(skip) :]
    else:
        grid = _text_grid(machine, name, options.get("delimiter"), 0 if skip is None else whole(skip))
    grid = _area(grid, options["range"]) if "range" in options else _trimmed(grid, object)
    top = next(iter(np.flatnonzero(_marks(grid, float).any(1))), len(grid))
    return grid[:top], grid if "range" in options and not top else grid[top:]


def _readmatrix(machine: Machine, name: Any, *pairs: Any) -> Any:
    header, body = _table(machine, name, pairs)
    ranged = any(isinstance(key, str) and key.lower() == "range" for key in pairs[::2])
    return _numbers(
        np.concatenate([header, body])
        if ranged or any(str(k).lower() == "numheaderlines" for k in pairs[::2])
        else body
    )


def _readtable(machine: Machine, name: Any, *pairs: Any) -> Any:
    """A table is followed as far as its columns are taken by name."""
    header, body = _table(machine, name, pairs)
    names = header[0] if len(header) == 1 else [f"Var{k + 1}" for k in range(body.shape[1] * (not len(header)))]
    numeric = _marks(body, float).sum(0) > _marks(body, object).sum(0) / 2
    return TableColumns(
        {key: _numbers(body[:, [k]]) for k, key in enumerate(names) if isinstance(key, str) and numeric[k]}
    )


def _reader(read: Callable[..., Any]) -> Builtin:
    def run(machine: Machine, _: int, *arguments: Any) -> list[Any]:
        try:
            result = read(machine, *map(known, arguments))
        except InputError as error:
            raise unusable(error) from None
        return list(result) if isinstance(result, tuple) else [result]

    return Builtin(run)


LOADING = {
    **{"load": Builtin(_load), "save": Builtin(_save), "fopen": Builtin(_fopen)},
    **{"xlsread": _reader(_xlsread), "dlmread": _reader(_dlmread), "importdata": _reader(_importdata)},
    **{"readmatrix": _reader(_readmatrix), "readtable": _reader(_readtable)},
    **{"csvwrite": _writer(0), "dlmwrite": _writer(0), "xlswrite": _writer(0, ".xls .xlsx")},
    **{"copyfile": _writer(1), "movefile": _writer(1)},
    **dict.fromkeys(("writematrix", "writetable", "writecell"), _writer(1, ".txt")),
    "csvread": _reader(lambda machine, name, *place: _dlmread(machine, name, ",", *place)),
}
