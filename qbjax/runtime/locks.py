"""Locks between processes, which may run on several machines that share a disk."""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from qbjax.runtime.files import remove

_LONGEST_WAIT = 120  # seconds, for a lock that each holder needs for a few milliseconds
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


class LockTakenError(OSError):
    """Another process or thread has the lock."""


@contextlib.contextmanager
def briefly(file: Path) -> Iterator[None]:
    """Wait for a lock that guards a few renames. It is a file made exclusively, which works on any shared disk."""
    lock = filelock.SoftFileLock(file)
    try:
        lock.acquire(timeout=_LONGEST_WAIT)
    except filelock.Timeout:
        raise LockTakenError(f"{file} has been locked for minutes. Delete it if no other job is running") from None
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def while_alive(file: Path, *, wait: float) -> Iterator[bool]:
    """A lock for hours, which the system frees if the process is killed. It gives False on a disk that has no locks.

    Some shared disks keep such locks for each machine apart, so nothing may be lost if two processes hold one.
    """
    lock = filelock.FileLock(file, fallback_to_soft=False)
    try:
        lock.acquire(timeout=wait)
    except filelock.Timeout:
        raise LockTakenError(f"{file} is locked") from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    try:
        yield lock.is_locked
    finally:
        remove(file)  # while it is held: filelock does not accept the lock of a file that has been removed
        lock.release()
        if os.name == "nt":  # where an open file cannot be removed, so this harms no new holder
            remove(file)
