"""The variables of a MAT file, laid out as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qbjax.results.errors import InputError, suggest
from qbjax.tables.text import fold


def workspace_rows(
    variables: dict[str, Any], name: str, chosen: str | int | None, needed: Sequence[str] = ()
) -> list[list[Any]]:
    """A header and rows, from vectors of one length, a matrix with a list of names, a structure or a cell array."""
    if chosen is not None:
        found = [key for key in variables if key == chosen] or [key for key in variables if fold(key) == fold(chosen)]
        if not found:
            raise InputError(f"{name} has no variable {chosen!r}. {suggest(chosen, variables)}")
        variables = {found[0]: variables[found[0]]}
    arrays = _arrays(_beside(variables, needed), name)
    if not any(array.size > 1 for array in arrays.values()):
        structures = [value for value in variables.values() if _is_structure(value)]
        if len(structures) > 1:
            raise InputError(f"{name} holds {', '.join(variables)}. Say which to read with sheet=.")
        if structures:
            arrays = _arrays(_beside(_fields(structures[0]), needed), name)
    # Scalars beside the series are settings, such as a first year.
    arrays = {key: array for key, array in arrays.items() if array.size > 1} or arrays
    if not arrays:
        raise InputError(
            f"{name} holds no vectors or matrices. Save each series as a vector, and a MATLAB table with writetable."
        )
    if len(arrays) == 1 and (only := next(iter(arrays.values()))).dtype == object and min(only.shape) > 1:
        return list(only.tolist())
    columns = _columns(arrays)
    lengths = {len(values): key for key, values in reversed(columns)}
    if len(lengths) > 1:
        sizes = ", ".join(f"{key} has {length}" for length, key in reversed(lengths.items()))
        raise InputError(f"The variables of {name} differ in length: {sizes}. Name those to read with columns=.")
    return [[key for key, _ in columns], *map(list, zip(*(values for _, values in columns), strict=True))]


def square_matrix(variables: dict[str, Any], name: str, prefer: str) -> np.ndarray:
    """The matrix named `prefer`, or else the only square one."""
    arrays = {key: a for key, a in _arrays(variables, name).items() if a.dtype != object and len(a) == a.shape[1]}
    found = [key for key in arrays if fold(key) == prefer] or [key for key in arrays if arrays[key].size > 1]
    if len(found) != 1:
        raise InputError(f"{name} holds {len(found)} square matrices. Save the one to read under the name {prefer}.")
    return arrays[found[0]]


def _beside(variables: dict[str, Any], needed: Sequence[str]) -> dict[str, Any]:
    """If all that is needed is there as vectors: those, and the others of that length, which may hold the dates."""
    vectors = {k: v for k, v in variables.items() if type(v) is np.ndarray and v.size == max(v.shape, default=0) > 1}
    found = [[k for k in vectors if k == name] or [k for k in vectors if fold(k) == fold(name)] for name in needed]
    if not found or not all(found):
        return variables
    wanted = {key for keys in found for key in keys}
    lengths = {vectors[key].size for key in wanted}
    fitting = {key for key, v in vectors.items() if lengths == {v.size} and v.dtype.kind != "c"}
    return {key: vector for key, vector in vectors.items() if key in wanted | fitting}


def _is_structure(value: Any) -> bool:
    return type(value) is np.ndarray and bool(value.dtype.names) and value.size > 0


def _fields(structure: np.ndarray) -> dict[str, Any]:
    """An array of structures has an element for each row."""
    names = structure.dtype.names or ()
    return {key: structure[key].item() if structure.size == 1 else structure[key].reshape(-1, 1) for key in names}


def _arrays(variables: dict[str, Any], name: str) -> dict[str, np.ndarray]:
    """Those that hold numbers or text, in two dimensions."""
    arrays = {}
    for key, value in variables.items():
        if type(value) is not np.ndarray or value.dtype.names or not value.size or value.ndim > 2:
            continue
        if value.dtype.kind == "c":
            raise InputError(f"In {name}, {key} has complex numbers. Look for the log or root of a negative value.")
        if value.dtype.kind in "OU":
            value = np.array([_cell(cell) for cell in value.flat], object).reshape(value.shape)
        arrays[key] = value.reshape(len(value), -1)
    return arrays


def _cell(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size <= 1 and value.dtype.kind in "Uiuf":
        value = value.item() if value.size else ""
    return "" if value is None else value if isinstance(value, str | int | float) else "(an array)"


def _likely_names(lists: list[str], vectors: dict[str, list[Any]]) -> list[str]:
    """Of several lists of text that fit a matrix, those that may be its names. The others describe its columns."""
    unspaced = [key for key in lists if not any(" " in cell.strip() for cell in vectors[key])] or lists
    return [key for key in unspaced if "name" in key.lower() or "label" in key.lower()] or unspaced


def _columns(arrays: dict[str, np.ndarray]) -> list[tuple[str, list[Any]]]:
    """A matrix takes its columns' names from a list of text that fits, and otherwise numbers them."""
    vectors = {key: array.ravel().tolist() for key, array in arrays.items() if min(array.shape) == 1}
    columns: list[tuple[str, list[Any]]] = []
    for key, matrix in arrays.items():
        if min(matrix.shape) > 1:
            width = matrix.shape[1]
            fits = [k for k, v in vectors.items() if len(v) == width and all(isinstance(cell, str) for cell in v)]
            if len(matrix) != width and len(fits) > 1 and len(best := _likely_names(fits, vectors)) == 1:
                vectors, fits = {k: v for k, v in vectors.items() if k in best or k not in fits}, best
            named = len(fits) == 1 and (len(matrix) != width or len(vectors) == 1)
            names = vectors.pop(fits[0]) if named else [f"{key}{k + 1}" for k in range(width)]
            columns += zip(names, matrix.T.tolist(), strict=True)
    return [*vectors.items(), *columns]
