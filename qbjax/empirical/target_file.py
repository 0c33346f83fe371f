"""Reads a target from a table of impulse responses."""

import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qbjax.empirical.response_table import read_responses
from qbjax.results.errors import InputError, check_count, warn
from qbjax.tables.grid import Source, read_grid
from qbjax.tables.matlab import read_mat
from qbjax.tables.numbers import is_number
from qbjax.tables.table import Table
from qbjax.tables.text import TABLE_LIMIT_MB, read_bytes
from qbjax.tables.workspace import square_matrix
from qbjax.target import Label, Normalisation, Target, as_normalisation, fixed_by_assumption, with_fixed_entries


def read_target(
    source: Source,
    *,
    nobs: int | None = None,
    shock: str | Sequence[str] | None = None,
    max_horizon: int | None = None,
    covariance: Source | np.ndarray | None = None,
    normalisation: Iterable[tuple[str, str, int, float]] = (),
    var_parameters: int | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Target:
    r"""Read a target from a table with the columns shock, variable, horizon, estimate and se.

    A wide table has instead a row for each horizon, a column for each response, such as `y`, and one for its standard
    error or its variance, such as `y_se` or `y_var`.

    Horizon 0 is the impact. Rows that are fixed by assumption are left out: a zero impact with a zero error, and a
    normalised response.

    Parameters
    ----------
    source : str, Path or DataFrame
        A delimited text file, an `.xlsx` or `.mat` file, or a DataFrame.
    nobs : int, optional
        The number of observations behind the responses. Without it there is no modified QML.
    shock : str or sequence of str, optional
        The shock, for a table without a column of them. With several, a wide table's columns are named as in
        `y_monetary`.
    max_horizon : int, optional
        The last horizon to keep. The default keeps all.
    covariance : str, Path, DataFrame or array, optional
        The full covariance matrix, as a table, a `.npy` file or an array. It follows the rows of `source`: all of
        them, or the kept ones. The se column may then be left out.
    normalisation : iterable of tuple, optional
        `(shock, variable, horizon, size)` for each shock that is not of one standard deviation.
    var_parameters : int, optional
        The number of slopes and distinct residual covariances of the VAR behind the responses.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0, or a MAT file's variable.
    decimal : {".", ","}, optional
        The decimal mark, for a file that could be read either way.
    encoding : str, optional
        The encoding of a file that is neither Unicode nor Windows-1252.

    Returns
    -------
    Target
        The responses, in the table's order. Those of a wide table come column after column.

    Examples
    --------
    >>> import qbjax as qb
    >>> from pathlib import Path
    >>> rows = ["shock,variable,horizon,estimate,se", "monetary,output,1,-0.1,0.05", "monetary,output,2,-0.3,0.1"]
    >>> _ = Path("responses.csv").write_text("\n".join(rows))
    >>> qb.read_target("responses.csv", nobs=200)
    Target(2 responses of 1 variables to monetary, horizons 1-2, nobs=200, standard errors only)
    """
    scales = as_normalisation(normalisation)
    grid = read_grid(source, sheet=sheet, encoding=encoding)
    labels, estimate, se = read_responses(grid, shock, decimal, need_se=covariance is None)
    horizons = np.array([label.horizon for label in labels], float)
    last = np.inf if max_horizon is None else check_count(max_horizon, "max_horizon", 0)
    kept = np.flatnonzero(horizons <= last)
    if not kept.size or (max_horizon is not None and horizons.max() < last):
        held = f"{horizons.min():g} to {horizons.max():g}"
        raise InputError(f"max_horizon is {max_horizon}, but {grid.name} has horizons {held}. It is inclusive.")
    zero = (horizons == 0) & (estimate == 0)
    try:
        normalised = _normalised(labels, estimate, scales)
        if covariance is not None:
            free = np.flatnonzero(~(normalised | (zero if se is None else zero & (se == 0))))
            layouts = [np.arange(len(labels)), kept, free, np.intersect1d(kept, free)]
            matrix = _read_matrix(covariance, decimal, encoding)
            followed = _rows_followed(matrix, layouts)
            if se is None:
                zero[followed] &= matrix.diagonal() == 0
        zero &= True if se is None else se == 0
        kept = kept[~(zero | normalised)[kept]]
        errors = se[kept] if se is not None else np.sqrt(abs(matrix.diagonal()))[np.searchsorted(followed, kept)]
        rounding = kept[(errors > 0) & fixed_by_assumption(estimate[kept], errors, [labels[k] for k in kept])]
        if not (kept := np.setdiff1d(kept, rounding)).size:
            raise InputError("Every one of these responses is fixed by assumption. Raise max_horizon.")
        if covariance is None:
            assert se is not None
            spread = {"se": se[kept]}
        else:
            within = np.searchsorted(followed, kept)
            spread = {"covariance": matrix[np.ix_(within, within)]}
        options = {"nobs": nobs, "normalisation": scales, "var_parameters": var_parameters}
        target = Target(estimate[kept], labels=[labels[k] for k in kept], **options, **spread)  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f"{grid.name}: {error}") from None
    if covariance is not None and se is not None:
        _check_agreement(target, se[kept])
    if zero.any():
        warn(
            f"Left out {zero.sum()} row(s) of {grid.name} as fixed by assumption, with an impact and a standard "
            f"error of zero. The first is {labels[zero.argmax()]}."
        )
    if rounding.size:
        warn(
            f"Left out {rounding.size} row(s) of {grid.name} as fixed by assumption, with a variance that is zero but "
            f"for rounding. The first is {labels[rounding[0]]}. If the shock's size fixes it, give normalisation=."
        )
    fixed = np.union1d(np.flatnonzero(zero), rounding)
    return with_fixed_entries(target, [labels[k] for k in fixed], estimate[fixed])


def _normalised(labels: list[Label], estimate: np.ndarray, scales: tuple[Normalisation, ...]) -> np.ndarray:
    """Which rows the normalisation fixes."""
    sizes = {Label(*scale[:3]): scale.size for scale in scales}
    for label, value in zip(labels, estimate, strict=True):
        if label in sizes and not np.isclose(value, sizes[label], rtol=1e-3, atol=0):
            raise InputError(
                f"The normalisation sets {label} to {sizes[label]:g}, but the table has {value:g}. It describes the "
                "table and does not rescale it, so give the table's own size."
            )
    return np.array([label in sizes for label in labels])


def _read_matrix(source: Any, decimal: str | None, encoding: str | None) -> np.ndarray:
    """A square matrix, with or without a header and a first column of labels."""
    if isinstance(source, pd.DataFrame) and len(source.columns) > len(source):
        source = source.select_dtypes("number")
    if not isinstance(source, str | os.PathLike):
        try:
            return np.asarray(source, float)
        except (TypeError, ValueError):
            raise InputError("covariance must be a path, or a square array of numbers.") from None
    if (suffix := Path(source).suffix.lower()) in (".npy", ".mat"):
        content, name = read_bytes(source, limit_mb=TABLE_LIMIT_MB, kind="matrix"), Path(source).name
        if suffix == ".mat":
            return square_matrix(read_mat(content, name), name, "covariance")
        try:
            return np.asarray(np.load(io.BytesIO(content), allow_pickle=False), float)
        except Exception:  # a damaged header fails in the tokeniser, the parser or the allocation
            raise InputError(f"{source} is not a NumPy file of numbers. Write it with numpy.save.") from None
    grid = read_grid(source, encoding=encoding, prefer="covariance")
    rows = [(line, cells) for line, cells in grid.rows if is_number(cells[-1])]
    margin = min((next(k for k, cell in enumerate(cells) if cell != "") for _, cells in rows), default=0)
    rows = [(line, cells[margin:]) for line, cells in rows]
    if not rows:
        raise InputError(f"{grid.name} has no rows of numbers.")
    width = len(rows[-1][1])
    labelled = not is_number(rows[-1][1][0]) or rows[0][1][0] == ""
    size = width - labelled
    if len(rows) == size + 1:  # a header of column numbers
        rows = rows[1:]
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(f"{grid.name}, line {line}, has {len(cells)} cells, not {width}. Give the whole matrix.")
    return Table(grid, [str(k + 1) for k in range(width)], rows).numbers(range(labelled, width), decimal)


def _rows_followed(matrix: np.ndarray, layouts: list[np.ndarray]) -> np.ndarray:
    """The one among the sets of rows that has the matrix's size."""
    fits = {tuple(rows) for rows in layouts if matrix.shape == (len(rows), len(rows))}
    if len(fits) > 1:
        raise InputError("The covariance could follow either the kept rows or the free ones. Give it for all rows.")
    if not fits:
        sizes = " or ".join(f"{size} x {size}" for size in dict.fromkeys(map(len, layouts)))
        raise InputError(f"The covariance has shape {matrix.shape}, but the rows of responses call for {sizes}.")
    return np.array(fits.pop(), int)


def _check_agreement(target: Target, se: np.ndarray) -> None:
    assert target.labels is not None
    differs = np.abs(target.se - se) > 0.1 * se + 0.002 * np.nanmax(se, initial=0)
    if differs.any():
        k = differs.argmax()
        raise InputError(
            f"The covariance gives {target.labels[k]} a standard error of {target.se[k]:.4g}, but the table says "
            f"{se[k]:.4g}. The matrix must follow the table's rows, and be the estimate's own covariance, not nobs "
            "times it. To use it regardless, drop the se column."
        )
