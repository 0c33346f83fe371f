"""The variables of a `.npz` or MAT file, or of nested dicts, by their paths."""

import io
import math
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from qbjax.results.errors import InputError
from qbjax.tables.matlab import read_mat
from qbjax.tables.text import TABLE_LIMIT_MB, PathLike, read_bytes

Address = tuple[str, ...]
"""A variable's name, followed by those of the fields that lead to a value."""

PICKLED = object()
"""Stands for an array of Python objects, which is never loaded."""

_HOW_TO_SAVE = 'Save each matrix under its own name, as in np.savez(file, C_r=J["C"]["r"]), or from MATLAB with -v7.'


def read_variables(path: PathLike) -> dict[Address, Any]:
    """The content decides the format, whatever the file is called."""
    content, name = read_bytes(path, limit_mb=TABLE_LIMIT_MB, kind="file of Jacobians"), Path(path).name
    if content.startswith(b"PK"):
        return {tuple(key.replace("/", ".").split(".")): value for key, value in _read_npz(content, name).items()}
    if content.startswith(b"MATLAB") or content[126:128] in (b"IM", b"MI") or 0 in content[:4]:
        return dict(flatten(read_mat(content, name)))
    kinds = {
        b"\x93NUMPY": "holds one array without a name",
        b"\x80": "is a pickle, which could run code if it were read",
    }
    cause = next((words for start, words in kinds.items() if content.startswith(start)), "is not a .npz or MAT file")
    raise InputError(f"{name} {cause}. {_HOW_TO_SAVE}")


def flatten(value: Any, address: Address = ()) -> Iterator[tuple[Address, Any]]:
    """The values within dicts and MATLAB's structures."""
    if type(value) is np.ndarray and value.dtype.names and value.size == 1:
        value = {field: value[field].item() for field in value.dtype.names}
    if not isinstance(value, Mapping):
        yield address, value
        return
    for key, inner in value.items():
        yield from flatten(inner, (*address, *map(str, key if isinstance(key, tuple) else [key])))


def dense(value: Any, title: str) -> Any:
    """A sparse matrix as an array, and anything else as it is."""
    if not scipy.sparse.issparse(value):
        return value
    if 8 * math.prod(value.shape) > TABLE_LIMIT_MB * 10**6:
        raise InputError(f"{title} has {value.shape[0]} periods, which is too many. Save its first few hundred.")
    try:
        if value.format in ("csc", "csr"):
            value.check_format(full_check=True)  # SciPy would write wherever a damaged index points
            if (np.diff(value.indptr) < 0).any():  # which that check misses if the last pointer is zero
                raise ValueError("its columns are out of order")
    except ValueError as error:
        raise InputError(f"{title} is a damaged sparse matrix ({error}). Save it again.") from None
    return value.toarray()


def _read_npz(content: bytes, name: str) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            if not members:
                raise InputError(f"{name} is an archive that holds no NumPy arrays. {_HOW_TO_SAVE}")
            if sum(member.file_size for member in members) > TABLE_LIMIT_MB * 10**6:
                raise InputError(
                    f"{name} unpacks to more than the limit of {TABLE_LIMIT_MB} MB. Save only the Jacobians needed."
                )
            return {member.filename.removesuffix(".npy"): _read_array(archive.read(member)) for member in members}
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each raise several kinds on a damaged file
        raise InputError(f"{name} is not a .npz file that can be read ({error}). Save it again.") from None


def _read_array(content: bytes) -> Any:
    if b"'|O'" in content.partition(b"\n")[0]:
        return PICKLED
    return np.load(io.BytesIO(content), allow_pickle=False)
