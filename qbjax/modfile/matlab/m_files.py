"""The M-files that a model's MATLAB may call."""

import re
from pathlib import Path
from typing import NamedTuple

from qbjax.modfile.source import LARGEST_MB, Line, read_lines
from qbjax.results.errors import InputError
from qbjax.tables.text import read_bytes

_NOT_CODE = re.compile(r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"[^"\n]*"|%[^\n]*""")
_SETS_PARAMETERS = re.compile(r"set_param_value|M_\.(params|Sigma_e)[^=\n;]*=(?!=)|assignin|evalin")
_DYNARES_OWN = {"M_", "oo_", "options_", "estim_params_", "bayestopt_"}


class Effects(NamedTuple):
    """What calling a function may change, apart from its results."""

    parameters: bool
    variables: frozenset[str]


class MFiles:
    def __init__(self, folder: Path) -> None:
        self._folders = [folder]
        self._code: dict[str, tuple[Path, str] | None] = {}

    def add_folder(self, name: str, *, with_subfolders: bool) -> None:
        folder = self._folders[0] / name.replace("\\", "/")
        try:
            self._folders += [folder, *(folder.glob("*/") if with_subfolders else ())]
        except (OSError, ValueError):
            return
        self._code.clear()

    def _find(self, name: str) -> tuple[Path, str] | None:
        """The file, and its text without strings and comments."""
        if name not in self._code:
            self._code[name] = None
            for path in (folder / f"{name}.m" for folder in self._folders):
                try:
                    if path.is_file():
                        text = read_bytes(path, limit_mb=LARGEST_MB, kind="M-file").decode("latin-1")
                        self._code[name] = path, _NOT_CODE.sub(" ", text.removeprefix("\xef\xbb\xbf"))
                        break
                except (InputError, OSError):
                    continue
        return self._code[name]

    def is_function(self, name: str) -> bool:
        return (found := self._find(name)) is not None and re.match(r"\s*function\b", found[1]) is not None

    def script(self, name: str) -> list[Line] | None:
        """A script's lines, without its block comments."""
        if (found := self._find(name)) is None or self.is_function(name):
            return None
        lines, depth = [], 0
        for line in read_lines(found[0]):
            depth += line.text.strip() == "%{"
            lines.append(line._replace(text="") if depth else line)
            depth -= depth > 0 and line.text.strip() == "%}"
        return lines

    def effects(self, name: str) -> Effects:
        """Of a function, and of all that it calls."""
        seen, stack, parameters = set(), [name] if self.is_function(name) else [], False
        shared: set[str] = set()
        while stack:
            if (current := stack.pop()) not in seen and (found := self._find(current)) is not None:
                parameters |= _SETS_PARAMETERS.search(found[1]) is not None
                shared.update(" ".join(re.findall(r"\bglobal\s+([\w \t]+)", found[1])).split())
                stack += set(re.findall(r"[A-Za-z]\w*", found[1]))
            seen.add(current)
        return Effects(parameters, frozenset(shared - _DYNARES_OWN))
