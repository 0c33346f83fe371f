"""The options of Dynare's commands: how they are written, and their values at one point of a file."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qbjax.modfile.matlab.values import Unknown
from qbjax.modfile.source import Line, Span
from qbjax.results.errors import InputError

_PIECE = re.compile(r"""'[^']*'|"[^"]*"|[][(){},]""")
_OPTION = re.compile(r"\s*(\w+)\s*(?:=\s*(\S.*?))?\s*", re.DOTALL)
_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|([^\s,()[\]{}]+)""")
_OPPOSITES = {"print": "noprint", "graph": "nograph"}
_LONGEST_RANGE = 100_000


class Setting(NamedTuple):
    value: Any
    """The text of a command's option, "true" if it has none, or what MATLAB assigned to the field of `options_`."""
    line: Line

    @property
    def is_off(self) -> bool:
        if isinstance(self.value, np.ndarray):
            return not self.value.any()
        return isinstance(self.value, str | list) and self.value in ("", "0", "false", [])


def split_options(span: Span) -> tuple[dict[str, Setting], Span]:
    """The options in the brackets after a command's name, by their names in lower case, and what follows them."""
    start = len(span.text) - len(span.text.lstrip())
    if span.text[start : start + 1] != "(":
        return {}, span
    settings, depth, begin = {}, 0, start + 1
    for piece in _PIECE.finditer(span.text, start):
        depth += (piece[0] in "([{") - (piece[0] in ")]}")
        if depth > (piece[0] == ","):
            continue
        text, place, begin = span.text[begin : piece.start()], span.after(begin), piece.end()
        if found := _OPTION.fullmatch(text):
            name, value = found[1].lower(), found[2] or "true"
            settings[_OPPOSITES.get(name, name)] = Setting("false" if name in _OPPOSITES else value, place.line)
        elif text.strip():
            raise place.error("An option must be `name` or `name=value`, with commas between options.")
        if not depth:
            return settings, span.after(piece.end())
    raise span.error("The bracket of these options is never closed. Add ).")


@dataclasses.dataclass(frozen=True)
class Options:
    """Those in force at a command, by their names in lower case. Each reader refuses a value of the wrong kind."""

    settings: Mapping[str, Setting]

    def __contains__(self, name: str) -> bool:
        return name in self.settings

    def error(self, name: str, message: str) -> InputError:
        return self.settings[name].line.error(message)

    def raw(self, name: str) -> Any:
        """Text as it was written, or a MATLAB value. It is None if the option is not set."""
        value = self.settings[name].value if name in self.settings else None
        if isinstance(value, Unknown):
            raise value.refusal(f"the option {name}")
        return value

    def flag(self, name: str) -> bool:
        """Whether the option is set, to anything but zero."""
        return self.raw(name) is not None and not self.settings[name].is_off

    def numbers(self, name: str) -> tuple[float, ...]:
        """A number or a list, such as `[1 4 8:12]`. It is empty if the option is not set."""
        if isinstance(value := self.raw(name), np.ndarray):
            return tuple(map(float, value.ravel()))
        found: list[float] = []
        try:
            for word in self.words(name):
                first, *rest = (float({"true": "1", "false": "0"}.get(part, part)) for part in word.split(":"))
                step = rest[0] if len(rest) == 2 else 1.0
                if rest and not (len(rest) < 3 and abs(rest[-1] - first) < _LONGEST_RANGE * abs(step)):
                    raise ValueError
                found += np.arange(first, rest[-1] + step / 2, step).tolist() if rest else [first]
        except ValueError:
            raise self.error(name, f"The option {name} must be a number, or a list such as [1 4 8:12].") from None
        return tuple(found)

    def is_list(self, name: str) -> bool:
        """Whether it holds more than one number. Text that is no number, such as a date, does not."""
        try:
            return len(self.numbers(name)) > 1
        except InputError:
            return False

    def number(self, name: str, default: float) -> float:
        found = [value for value in self.numbers(name) if not np.isnan(value)]
        if len(found) > 1:
            raise self.error(name, f"The option {name} must be one number. Repeat the command for each value.")
        return found[0] if found else default

    def whole(self, name: str, default: int) -> int:
        """One whole number that is not negative."""
        found = [value for value in self.numbers(name) if not np.isnan(value)]
        if len(found) > 1 or not all(0 <= value < 1e12 and value.is_integer() for value in found):
            raise self.error(name, f"The option {name} must be one whole number, not {self.raw(name)!r}.")
        return int(found[0]) if found else default

    def text(self, name: str, default: str = "") -> str:
        """Without its quotes."""
        if (value := self.raw(name)) is None or (isinstance(value, np.ndarray) and not value.size):
            return default
        if not isinstance(value, str):
            raise self.error(name, f"The option {name} must be text.")
        return value[1:-1] if value[:1] in ("'", '"') and value[-1] == value[0] else value

    def text_or_number(self, name: str, default: float) -> str | float:
        try:
            return self.number(name, default)
        except InputError:
            return self.text(name)

    def words(self, name: str) -> tuple[str, ...]:
        """The entries of a list such as `(e, u)`, without their quotes. It is empty if the option is not set."""
        if isinstance(value := self.raw(name), list) and all(isinstance(item, str) for item in value):
            return tuple(value)
        return tuple("".join(parts) for parts in _WORD.findall(re.sub(r"\s*:\s*", ":", self.text(name))))
