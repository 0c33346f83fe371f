"""One table of a study file, with typed access and errors that say where they are."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from qbjax.results.errors import InputError, check_names

TARGET_TABLES = ("target", "var", "projections", "covariances", "parts")
"""The tables that describe a target to match."""

_KINDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}


@dataclasses.dataclass(frozen=True)
class Section:
    values: Mapping[str, Any]
    file: Path
    path: tuple[str, ...] = ()

    @property
    def place(self) -> str:
        return f"[{'.'.join(self.path)}] of {self.file.name}" if self.path else self.file.name

    def expect(self, required: Mapping[str, Any], optional: Mapping[str, Any]) -> "Section":
        """Refuse unknown keys, missing keys and values of the wrong type."""
        kinds = {**required, **optional}
        check_names(self.values, kinds, "key", self.place)
        self.require(required)
        for key, value in self.values.items():
            allowed = kinds[key] if isinstance(kinds[key], tuple) else (kinds[key],)
            if type(value) not in allowed and not (type(value) is int and float in allowed):
                raise InputError(f"In {self.place}, {key} must be {_describe(kinds[key])}, not {value!r}.")
        return self

    def require(self, required: Mapping[str, Any]) -> None:
        for key in required:
            if key not in self.values:
                raise InputError(f"{self.place} needs the key {key!r}, as {_describe(required[key])}.")

    def each(self, kind: Any) -> "Section":
        """Accept any keys, with values of one type."""
        return self.expect({}, dict.fromkeys(self.values, kind))

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def __getitem__(self, key: str) -> Any:
        return self.values[key]

    def section(self, key: str) -> "Section":
        """A table within this one, which is empty if it is absent."""
        return Section(self.values.get(key, {}), self.file, (*self.path, key))

    def given(self, *keys: str) -> dict[str, Any]:
        """Those of the keys that are present, so that defaults stay with the functions that take them."""
        return {key: self.values[key] for key in keys if key in self.values}

    def one_of(self, *keys: str) -> str:
        present = list(self.given(*keys))
        if len(present) != 1:
            raise InputError(f"{self.place} needs exactly one of the keys {' and '.join(keys)}.")
        return present[0]

    def locate(self, key: str) -> Path:
        """A file, relative to the study's folder."""
        return self.file.parent / Path(self[key].replace("\\", "/")).expanduser()

    @contextlib.contextmanager
    def blame(self) -> Iterator[None]:
        """Add this section's place to an error that its values cause."""
        try:
            yield
        except InputError as error:
            if self.file.name in str(error):
                raise
            raise InputError(f"In {self.place}: {error}") from None


def _describe(kind: Any) -> str:
    return " or ".join(_KINDS[each] for each in (kind if isinstance(kind, tuple) else (kind,)))
