"""Source text with the file and line of each piece, for error messages, and the reader's size limits."""

import bisect
import dataclasses
import itertools
import re
from pathlib import Path
from typing import NamedTuple

from qbjax.results.errors import InputError
from qbjax.tables.text import decode, read_bytes

LARGEST_MB = 10
MOST_LINES = 1_000_000
DEEPEST = 200
MOST_VARIABLES = 2000


class Line(NamedTuple):
    file: str
    number: int
    text: str

    def __str__(self) -> str:
        return f"{self.file}, line {self.number}"

    @property
    def excerpt(self) -> str:
        text = " ".join(self.text[:400].split())
        return text if len(text) <= 100 else f"{text[:97]}..."

    def error(self, message: str) -> InputError:
        return InputError(f"{self}: {message}\n    {self.excerpt}")


def read_lines(path: Path) -> list[Line]:
    # Outside comments and labels the language is ASCII, so a wrong guess of the code page changes no number.
    text, _ = decode(read_bytes(path, limit_mb=LARGEST_MB, kind="model file"), path.name)
    if text.count("\n") > MOST_LINES:
        raise InputError(
            f"{path.name} has more than the limit of {MOST_LINES:,} lines. Check that it is the right file."
        )
    return [Line(path.name, number, line) for number, line in enumerate(text.replace("\xa0", " ").split("\n"), 1)]


class SourceText:
    """Lines joined into one text."""

    def __init__(self, lines: list[Line]) -> None:
        self.text = "".join(f"{line.text}\n" for line in lines)
        self._lines = lines
        self._ends = list(itertools.accumulate(len(line.text) + 1 for line in lines))

    def line_at(self, offset: int) -> Line:
        return self._lines[min(bisect.bisect_right(self._ends, offset), len(self._lines) - 1)]


@dataclasses.dataclass(frozen=True)
class Span:
    """A piece of a source. Comments in it are blanked, so that positions still match."""

    text: str
    source: SourceText
    offset: int

    @property
    def line(self) -> Line:
        return self.source.line_at(self.offset + len(self.text) - len(self.text.lstrip()))

    def after(self, count: int) -> "Span":
        return Span(self.text[count:], self.source, self.offset + count)

    def at(self, name: str) -> "Span":
        """From the first use of a name."""
        found = re.search(rf"\b{re.escape(name)}\b", self.text)
        return self.after(found.start() if found else 0)

    def error(self, message: str) -> InputError:
        return self.line.error(message)
