"""Claims the folder of a run, so that two jobs never work for the same one."""

import contextlib
import errno
import hashlib
import itertools
import re
import shutil
import socket
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from qbjax.results.errors import InputError
from qbjax.runtime import locks
from qbjax.runtime.files import cause_of, is_abandoned, write_bytes

_CLAIM = ".qbjax-claim"
_ASIDE = ".writing-"
_TRIES = 5

_claims: set[tuple[int, Path]] = set()
"""By thread. The command line, the runner and `save` each claim the same folder in turn."""


class FolderInUseError(InputError):
    """Another job has claimed the folder."""


@contextlib.contextmanager
def claimed(folder: Path, *, wait: float = 1.0) -> Iterator[None]:
    """Have a folder to ourselves. One that is in use, full or read-only is refused before any work is wasted.

    It is made if need be, and is then removed again if it stays empty.
    """
    if (claim := (threading.get_ident(), folder.resolve())) in _claims:
        yield
        return
    with contextlib.ExitStack() as stack:
        try:
            _clear_stale(folder, is_locked=_lock(folder, wait, stack))
            with aside_in(folder) as aside:
                write_bytes(aside / "probe", bytes(4096))
        except locks.LockTakenError:
            raise FolderInUseError(
                f"Another job is writing a run to {folder}. Choose another folder, or wait until that job has ended."
            ) from None
        except OSError as error:
            raise InputError(cannot_write(folder, error)) from None
        _claims.add(claim)
        stack.callback(_claims.discard, claim)
        yield


@contextlib.contextmanager
def default_folder(first: Path, resumes: Callable[[Path], bool]) -> Iterator[Path]:
    """Claim one of `first`, `first-2` and so on: an idle one that this job `resumes`, or else a new one."""
    numbered = re.compile(re.escape(first.name) + r"(-\d+)?")
    for folder in sorted(path for path in first.parent.glob("*") if numbered.fullmatch(path.name)):
        with contextlib.ExitStack() as stack:
            if not resumes(folder):
                continue
            try:
                stack.enter_context(claimed(folder, wait=0))
            except FolderInUseError:
                continue
            if resumes(folder):  # its job may have just finished
                yield folder
                return
    for count in itertools.count(1):
        folder = first if count == 1 else first.with_name(f"{first.name}-{count}")
        try:
            if not _make(folder):
                continue
        except OSError as error:
            raise InputError(cannot_write(folder, error)) from None
        with contextlib.ExitStack() as stack:
            stack.callback(_remove_if_empty, folder)
            stack.enter_context(claimed(folder))
            yield folder
        return


@contextlib.contextmanager
def aside_in(folder: Path) -> Iterator[Path]:
    """A place for files that are renamed into `folder` once all of them are whole."""
    with tempfile.TemporaryDirectory(prefix=_own_prefix(), dir=folder, ignore_cleanup_errors=True) as aside:
        yield Path(aside)


def cannot_write(folder: Path, error: OSError) -> str:
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    remedy = "Free some space, or choose another folder." if is_full else "Choose another folder."
    return f"Cannot write to {folder}: {cause_of(error)}. {remedy}"


def _make(folder: Path) -> bool:
    """Whether we made it. Of several processes only one does, on a shared disk too."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    try:
        folder.mkdir()
    except FileExistsError:
        return False
    return True


def _lock(folder: Path, wait: float, stack: contextlib.ExitStack, tries: int = _TRIES) -> bool:
    if _make(folder):
        stack.callback(_remove_if_empty, folder)
    try:
        return stack.enter_context(locks.while_alive(folder / _CLAIM, wait=wait))
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ESTALE) or not tries:
            raise
    return _lock(folder, wait, stack, tries - 1)  # the job before us has just removed its lock, or its empty folder


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _own_prefix() -> str:
    return f"{_ASIDE}{hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]}-"


def _clear_stale(folder: Path, *, is_locked: bool) -> None:
    """The lock shows that a writer on this machine is dead. One elsewhere, or of an earlier release, may not see it."""
    for aside in folder.glob(f"{_ASIDE}*"):
        is_ours = re.fullmatch(rf"\{_ASIDE}([0-9a-f]{{8}}-)?[a-z0-9_]{{8}}", aside.name)
        if is_ours and ((is_locked and aside.name.startswith(_own_prefix())) or is_abandoned(aside)):
            shutil.rmtree(aside, ignore_errors=True)
