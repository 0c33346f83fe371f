"""The scripts, functions and data files that a model's MATLAB may read. Nothing is ever written to disk."""

import dataclasses
import functools
import itertools
import os
import posixpath
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qbjax.modfile.matlab.control import Construct, read_code
from qbjax.modfile.matlab.values import Lost, Unknown
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import LARGEST_MB, Line
from qbjax.results.errors import InputError
from qbjax.tables.text import decode, read_bytes

DATA_ENDINGS = (".mat", ".csv", ".txt", ".dat", ".data", ".asc", ".prn", ".tsv", ".out", ".xlsx", ".xlsm", ".xls")
_MOST_FOLDERS = 200
_HEADER = re.compile(r"\s*(?:(?:\[([^]]*)\]|(\w+))\s*=)?\s*([\w.]+)\s*(?:\(([^)]*)\))?\s*")


@dataclasses.dataclass(frozen=True, eq=False)
class Definition:
    """A function. `parent` is given for a nested one, which shares that function's variables."""

    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    construct: Construct
    parent: "Definition | None"

    @property
    def line(self) -> Line:
        header = self.construct.branches[0].header
        return header.source.line_at(header.offset)


@dataclasses.dataclass(frozen=True, eq=False)
class MFile:
    items: list[Statement | Construct]
    functions: dict[str, Definition]
    main: Definition | None
    """None for a script."""

    @classmethod
    def of(cls, items: list[Statement | Construct]) -> "MFile":
        functions: dict[str, Definition] = {}
        stack: list[tuple[Any, Definition | None]] = [(item, None) for item in reversed(items)]
        while stack:
            item, parent = stack.pop()
            if not isinstance(item, Construct):
                continue
            if (first := item.branches[0]).word == "function" and (header := _HEADER.fullmatch(first.header.text)):
                outputs, inputs = (re.findall(r"\w+|~", text or "") for text in (header[1] or header[2], header[4]))
                # Functions that no `end` closes follow each other, though they were read as one inside another.
                inside = parent if parent and parent.construct.closed else None
                parent = Definition(header[3], tuple(inputs), tuple(outputs), item, inside)
                functions.setdefault(parent.name, parent)
            stack += [(part, parent) for branch in item.branches[::-1] for part in branch.body[::-1]]
        main = next(iter(functions.values()), None)
        return cls(items, functions, main if main and main.construct is items[0] else None)


@functools.lru_cache(maxsize=256)
def read_m_file(name: str, content: bytes) -> MFile:
    text = decode(content, name)[0] if content.strip() else ""
    rows = text.replace("\xa0", " ").split("\n")
    return MFile.of(read_code([Line(name, number, row) for number, row in enumerate(rows, 1)]))


class MFiles:
    """MATLAB's folder and search path. With no folder, the files are those in `held`."""

    def __init__(
        self, folder: Path | None, saved: dict[str, dict[str, Any]], held: dict[str, bytes] | None = None
    ) -> None:
        self._folders = [] if folder is None else [folder]
        self._held = held or {}
        self._code: dict[str, MFile | None] = {}
        self.saved = saved
        """The variables of each file that would have been written, by its name without folder or ending."""
        self.overwritten: dict[str, Unknown] = {}
        """The files that would have been written with a content that is not known."""

    def write(self, name: str, content: dict[str, Any] | Unknown) -> None:
        self.overwritten.pop(self.key(name), None)
        if isinstance(content, Unknown):
            self.overwritten[self.key(name)] = content
        if name.lower().endswith((".m", *DATA_ENDINGS)):
            self.saved[self.stem(name)] = {} if isinstance(content, Unknown) else content

    def stem(self, name: str) -> str:
        return posixpath.splitext(posixpath.basename(self.key(name)))[0]

    def variables_in(self, name: str) -> dict[str, Any] | None:
        """Of a MAT file that would have been written."""
        is_kept = name.lower().endswith(".mat") and self.key(name) not in self.overwritten
        return self.saved.get(self.stem(name)) or None if is_kept else None

    def add_folder(self, name: str, *, with_subfolders: bool = False) -> None:
        if self._folders and len(self._folders) < _MOST_FOLDERS:
            folder = self._folders[0] / name.replace("\\", "/")
            below = (Path(found) for found, _, _ in os.walk(folder)) if with_subfolders and "\0" not in name else ()
            self._folders[1:] = dict.fromkeys([folder, *itertools.islice(below, _MOST_FOLDERS), *self._folders[1:]])
            self._code.clear()

    def change_folder(self, name: str) -> None:
        if self._folders and os.path.isdir(folder := self._folders[0] / name.replace("\\", "/")):
            self._folders[0] = Path(os.path.normpath(folder))
            self._code.clear()

    @property
    def folder(self) -> str:
        return str(self._folders[0].absolute()) if self._folders else "."

    def key(self, name: str) -> str:
        """One spelling for each file."""
        name = name.replace("\\", "/")
        return posixpath.normpath(name.removeprefix(f"{self.folder}/"))

    def _path(self, name: str) -> Path | None:
        return next((path for folder in self._folders if os.path.isfile(path := folder / self.key(name))), None)

    def exists(self, name: str) -> bool:
        known = self.key(name) in self._held or self.key(name) in self.overwritten or self.variables_in(name)
        return bool(known or self._path(name))

    def content(self, name: str) -> bytes:
        """Of a script or a data file."""
        if not name.lower().endswith((".m", *DATA_ENDINGS)):
            raise Lost(f"loads a file, {name}, whose ending is not that of a data file")
        if self.key(name) in self.overwritten or self.variables_in(name):
            raise Lost(self.overwritten.get(self.key(name), f"reads {name} as text, though save has replaced it"))
        if self.key(name) in self._held:
            return self._held[self.key(name)]
        if (path := self._path(name)) is None:
            raise Lost(f"loads a file, {name}, that is not there")
        try:
            return read_bytes(path, limit_mb=LARGEST_MB * (1 if name.endswith(".m") else 20), kind="file")
        except InputError as error:
            raise unusable(error) from None

    def code(self, name: str) -> MFile | None:
        """The script or function of that name."""
        file = f"{name}.m"
        if name not in self._code or file in self.overwritten:
            try:
                found = self.exists(file)
                self._code[name] = (
                    read_m_file(posixpath.basename(self.key(file)), self.content(file)) if found else None
                )
            except InputError as error:
                raise unusable(error) from None
        return self._code[name]

    def needed_by(self, names: Iterable[str]) -> tuple[dict[str, bytes], set[str]]:
        """Some functions' files with all the files that they name, directly or not, and the words of their code."""
        found: dict[str, bytes] = {}
        words: set[str] = set()
        seen, stack = set(), [f"{name}.m" for name in names]
        while stack:
            if (file := self.key(stack.pop())) in seen:
                continue
            seen.add(file)
            try:
                found[file] = self.content(file)
                code = self.code(file[:-2]) if file.endswith(".m") else None
            except Lost:
                continue  # it is reported if the code does read it
            text = " ".join(_texts(code.items)) if code else ""
            words.update(own := re.findall(r"[A-Za-z]\w*", text))
            stack += [f"{word}.m" for word in own]
            if re.search(r"\b(load|exist|importdata|\w*read\w*)\b", text):
                for word in sorted({*re.findall(r"[\w./\\-]+", text), *re.findall(r"'([^']*)'", text)}):
                    stack += [word] if word.lower().endswith(DATA_ENDINGS) else []
                    stack += [word + ending for ending in (".mat", ".xlsx", ".xls", ".csv", ".txt")]
        return found, words


def _texts(items: list[Statement | Construct]) -> list[str]:
    """Of all the clauses and conditions."""
    found, stack = [], list(items)
    while stack:
        if isinstance(item := stack.pop(), Statement):
            found.append(item.span.text)
        else:
            found += [branch.header.text for branch in item.branches]
            stack += [part for branch in item.branches for part in branch.body]
    return found


def unusable(error: InputError) -> Lost:
    return Lost(f"loads a file that cannot be used ({str(error).partition('. ')[0]})")
