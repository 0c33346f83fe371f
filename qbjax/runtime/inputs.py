"""Notes which of the user's files a computation reads, so that its saved results are reused only for the same ones."""

import contextlib
import contextvars
import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path

Inputs = dict[str, str]
"""The digest of each file's content, by its full path."""

_noted: contextvars.ContextVar[Inputs | None] = contextvars.ContextVar("inputs", default=None)


@contextlib.contextmanager
def noting() -> Iterator[Inputs]:
    """The dict grows as this thread reads files."""
    inputs: Inputs = {}
    token = _noted.set(inputs)
    try:
        yield inputs
    finally:
        _noted.reset(token)


def note(file: Path, content: bytes) -> None:
    if (inputs := _noted.get()) is not None:
        path, digest = str(file.resolve()), hashlib.sha256(content).hexdigest()
        # A file that changes between two readings matches neither of its states.
        inputs[path] = digest if inputs.get(path, digest) == digest else inputs[path] + digest


def are_unchanged(inputs: Mapping[str, str]) -> bool:
    try:
        return all(hashlib.sha256(Path(path).read_bytes()).hexdigest() == digest for path, digest in inputs.items())
    except OSError:
        return False
