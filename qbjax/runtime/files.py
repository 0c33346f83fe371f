"""Writing files that other processes may be reading, on disks that may fill up."""

import contextlib
import os
import re
import time
import uuid
from pathlib import Path

_ABANDONED_AFTER = 3600  # seconds. Writing takes far less, and the clocks of machines that share a disk differ by less.


def write_bytes(file: Path, content: bytes | memoryview, *, durable: bool = True) -> None:
    """If `durable`, the bytes are on the disk afterwards. A network disk may report that it is full only then."""
    with file.open("wb") as stream:
        stream.write(content)
        stream.flush()
        if durable:
            os.fsync(stream.fileno())


def write_whole(file: Path, content: bytes, *, durable: bool = True) -> None:
    """Aside and then renamed, so that the file is whole or absent."""
    aside = file.with_name(f".{uuid.uuid4().hex}.part")
    file.parent.mkdir(parents=True, exist_ok=True)
    try:
        write_bytes(aside, content, durable=durable)
        aside.replace(file)
    except BaseException:
        remove(aside)
        raise


def remove(file: Path) -> None:
    """Another process may have done so already. A file that cannot be removed only takes space."""
    with contextlib.suppress(OSError):
        file.unlink()


def is_abandoned(path: Path) -> bool:
    """Whether a file, or a folder with its files, has been untouched for so long that nothing is still writing it."""
    try:
        latest = max(part.stat().st_mtime for part in (path, *path.glob("*")))
    except OSError:
        return False
    return time.time() - latest > _ABANDONED_AFTER


def clear_abandoned_parts(folder: Path) -> None:
    """Remove what `write_whole` left in processes that were killed."""
    for file in folder.glob(".*.part"):
        if re.fullmatch(r"\.[0-9a-f]{32}\.part", file.name) and is_abandoned(file):
            remove(file)


def cause_of(error: OSError) -> str:
    return str(error.strerror or error).rstrip(".")
