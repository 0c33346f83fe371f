"""Reads MATLAB's `.mat` files."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import scipy

from qbjax.results.errors import InputError
from qbjax.tables.text import TABLE_LIMIT_MB

_LIMIT = TABLE_LIMIT_MB * 10**6
_DEEPEST = 200
_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_LEADING = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _FUNCTION: 3, _OPAQUE: 4}
"""How many plain elements come before the matrices that a container holds."""


def read_mat(content: bytes, name: str) -> dict[str, Any]:
    """The variables as SciPy gives them: arrays of two or more dimensions, with structures as record arrays."""
    if content.startswith(b"MATLAB 7.3"):
        raise InputError(
            f"{name} is in MATLAB's 7.3 format. Save it again with save(..., '-v7'). Without MATLAB, h5py.File reads "
            "its arrays, transposed."
        )
    try:
        if 0 not in content[:4]:  # otherwise it is in the plain format of version 4
            _check_file(content, name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = scipy.io.loadmat(io.BytesIO(content))
    except InputError:
        raise
    except Exception as error:  # SciPy raises a dozen kinds on a damaged file
        raise InputError(f"{name} is not a MAT file that can be read ({error}). Save it again with '-v7'.") from None
    return {key: value for key, value in variables.items() if not key.startswith("__")}


def _check_file(content: bytes, name: str) -> None:
    """SciPy trusts the types and sizes that a file states, and crashes the interpreter on some wrong ones."""
    order, room = {b"IM": "<", b"MI": ">"}.get(content[126:128]), _LIMIT
    if order is None:
        raise ValueError("it has no MAT header")
    for kind, body in _elements(memoryview(content)[128:], order):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(body, room + 1)
            if (room := room - len(unpacked)) < 0:
                raise InputError(
                    f"{name} unpacks to more than the limit of {TABLE_LIMIT_MB} MB. Save only the variables needed."
                )
            kind, body = next(_elements(memoryview(unpacked), order))
        _check_matrix(kind, body, order, 0)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # up to four bytes, packed into the tag
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
        else:
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_matrix(kind: int, body: memoryview, order: str, depth: int) -> None:
    if kind != _MATRIX or depth > _DEEPEST:
        raise ValueError("a variable is damaged")
    if not body:
        return
    parts = list(_elements(body, order))
    (flags,) = struct.unpack_from(order + "I", parts[0][1])
    family, imaginary = flags & 0xFF, flags >> 11 & 1
    leading = _LEADING.get(family, 4 if family == _TEXT else (6 if family == _SPARSE else 4) + imaginary)
    plain, held = parts[:leading], parts[leading:]
    shape = () if family == _OPAQUE else struct.unpack(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
    sound = len(parts[0][1]) == 8 and len(plain) == leading and all(kind in _PLAIN for kind, _ in plain)
    if family in (_CELL, _STRUCT, _OBJECT):
        fields = 1 if family == _CELL else len(plain[-1][1]) // struct.unpack(order + "i", plain[-2][1])[0]
        sound = sound and len(held) == math.prod(shape) * fields
    elif family not in _LEADING:
        sound = sound and not held
    sized = family == _OPAQUE or (len(shape) > 1 and min(shape) >= 0)
    if not (sound and sized and (family == _SPARSE or math.prod(size or 1 for size in shape) <= _LIMIT)):
        raise ValueError("a variable is damaged")
    for part in held:
        _check_matrix(*part, order, depth + 1)
