"""The cache's files: each has a checksum, and the least recently used go once all together pass a size limit.

JAX's own store writes in place and never replaces an entry, so one that a kill or a full disk cut short stays damaged.
Its size limit takes one lock for every read and write, lists the folder for every write, fails on entries that were
written without a limit, and removes other programs' entries. So JAX is given this store for its compiled programs.

There are no locks. A file is whole or absent, and one that another process has removed is only made again.
"""

import contextlib
import dataclasses
import hashlib
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jax._src import compilation_cache

from qbjax.runtime.files import clear_abandoned_parts, remove, write_whole

FORMAT_VERSION = 1

TRACES, _PROGRAMS = "traces", "programs"

_HEADER = f"qbjax cache {FORMAT_VERSION}\n".encode()
_ENDING = ".qbjax"
_OF_EARLIER_RELEASES = re.compile(r".+-[0-9a-f]{64}(-cache)?")
_SLACK = 0.05  # of the limit: what a process may write before it lists the folder again
_LEFT_FREE = 100e6  # bytes. The last of a disk is for results.


@dataclasses.dataclass
class _Budget:
    folder: Path
    limit: float
    all_ours: bool
    """In qbjax's default folder, entries in JAX's format are those of an earlier release."""
    room: float = 0.0
    """What may be written before the folder is listed again."""


_budget: _Budget | None = None
_jax_store = getattr(compilation_cache, "get_file_cache", None)


def keep_in(folder: Path, limit: float, *, all_ours: bool) -> None:
    global _budget
    _budget = _Budget(folder, limit, all_ours)
    if _jax_store is not None:  # without this hook, a later JAX keeps its programs in its own way
        compilation_cache.get_file_cache = _store_for
    compilation_cache.reset_cache()


def read(folder: Path, name: str) -> bytes | None:
    """None if the entry is missing or damaged. The caller then makes it again, and `write` replaces it."""
    file = folder / f"{name}{_ENDING}"
    try:
        stored = file.read_bytes()
    except OSError:
        return None
    content = stored[len(_HEADER) + 32 :]
    if not stored.startswith(_HEADER + hashlib.sha256(content).digest()):
        return None
    with contextlib.suppress(OSError):
        os.utime(file)  # many disks do not record when a file was read
    return content


def write(folder: Path, name: str, content: bytes) -> None:
    """A full or read-only disk only costs time."""
    stored = _HEADER + hashlib.sha256(content).digest() + content
    if _budget is not None:
        if len(stored) > _budget.limit:
            return
        if len(stored) > _budget.room:
            trim(len(stored))
        _budget.room -= len(stored)
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        disk = shutil.disk_usage(folder)
        if not disk.total or disk.free > _LEFT_FREE + len(stored):  # some network disks report no size
            write_whole(folder / f"{name}{_ENDING}", stored, durable=False)


def trim(coming: int = 0) -> None:
    """Make room for an entry of `coming` bytes, and for a few more."""
    assert _budget is not None
    entries, room = sorted(_entries(_budget)), max(coming, _SLACK * _budget.limit)
    total = sum(size for _, size, _ in entries)
    for _, size, file in entries:
        if total + room <= _budget.limit:
            break
        remove(file)
        total -= size
    _budget.room = room
    for name in (TRACES, _PROGRAMS):
        with contextlib.suppress(OSError):
            clear_abandoned_parts(_budget.folder / name)


def _entries(budget: _Budget) -> Iterator[tuple[int, int, Path]]:
    """The time of last use and the size of each file that is ours."""
    for folder in (budget.folder / TRACES, budget.folder / _PROGRAMS, *[budget.folder] * budget.all_ours):
        with contextlib.suppress(OSError):
            for name in os.listdir(folder):
                if name.endswith(_ENDING) or (budget.all_ours and _OF_EARLIER_RELEASES.fullmatch(name)):
                    with contextlib.suppress(OSError):
                        status = (folder / name).stat()
                        yield status.st_mtime_ns, status.st_size, folder / name


class _ProgramStore:
    """What JAX asks of a cache of compiled programs."""

    def __init__(self, folder: Path) -> None:
        self._path = folder

    def get(self, key: str) -> bytes | None:
        return read(self._path, key)

    def put(self, key: str, value: bytes) -> None:
        write(self._path, key, value)


def _store_for(path: str) -> Any:
    """A folder that the user has since given to JAX directly is left to JAX."""
    assert _jax_store is not None
    if _budget is None or Path(path) != _budget.folder:
        return _jax_store(path)
    return _ProgramStore(_budget.folder / _PROGRAMS), path
