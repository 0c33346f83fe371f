"""A command of a Dynare file, with all that is in force when the file reaches it."""

import dataclasses
import functools
import re
from collections.abc import Mapping
from typing import Any

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.modfile import keywords
from qbjax.modfile.assembly import Assembler, Assembly
from qbjax.modfile.matlab.values import Unknown
from qbjax.modfile.options import Options
from qbjax.modfile.source import Line, Span
from qbjax.modfile.support.entries import HARMLESS, REFUSED
from qbjax.modfile.support.lookup import OPTIONS
from qbjax.modfile.workspace import Block, Workspace
from qbjax.results.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    word: str
    """The command's name. It is empty for the end of a file, which stands in where there is no command."""
    line: Line
    options: Options
    arguments: Span | None
    """What follows the options, such as a list of variables."""
    space: Workspace
    """A copy, which later statements do not change."""
    assembler: Assembler
    refusals: Mapping[str, InputError]
    """Why it cannot be carried out, by the name of what is refused."""

    def check(self) -> None:
        """Raise the first of the refusals."""
        for error in self.refusals.values():
            raise InputError(str(error))

    @functools.cached_property
    def assembly(self) -> Assembly:
        estimating = self.word in keywords.ESTIMATING or self.word in ("identification", "prior_function")
        rows = self.space.rows if estimating or self.word in keywords.FILTERING else {}
        try:
            return self.assembler.assemble(self.space, rows, self.options, estimating=estimating)
        except InputError:
            if self.word not in ("steady", "check", "resid"):
                raise
        # These need no shocks, so a fault in the variances does not stop them.
        still = dataclasses.replace(self.space, second_moments={}, correlations={})
        return self.assembler.assemble(still, rows, self.options, estimating=False)

    @property
    def calibrated(self) -> CalibratedModel:
        """The model with its calibration here. `model_at` makes a public `Model` of it."""
        return self.assembly.calibrated

    @property
    def listed(self) -> tuple[str, ...]:
        """The variables that the command lists, or none."""
        if self.arguments is None:
            return ()
        names = tuple(dict.fromkeys(re.findall(r"[^\s,]+", self.arguments.text)))
        for name in names:
            if name not in self.assembler.blocks.logs:
                self.space.declarations.require(name, ("variable",), self.arguments)
        return names

    @property
    def variables(self) -> tuple[str, ...]:
        """Those that it lists, or else all."""
        return self.listed or self.space.declarations.names("variable")

    def blocks(self, word: str) -> tuple[Block, ...]:
        """Those with this keyword that are in force, in the file's order."""
        return self.space.blocks.get(word, ())

    @property
    def order(self) -> int:
        """Of the approximation that it asks for. As in Dynare, it is one for a linear model."""
        linear = self.assembler.blocks.is_linear or self.options.flag("linear")
        return 1 if linear else self.options.whole("order", 1)

    @property
    def tuning(self) -> list[str]:
        """What takes the place of each option in force that only tunes one of Dynare's algorithms."""
        groups: dict[str, list[str]] = {}
        for name, entry in OPTIONS.get(self.word, {}).items():
            if name in self.options and entry.verdict == HARMLESS and entry.text:
                groups.setdefault(entry.text, []).append(name)
        return [f"{', '.join(names)}: {text}" for text, names in groups.items()]

    @property
    def omissions(self) -> list[str]:
        """The further results that it asks for and that are not computed."""
        return [
            f"{setting.line}: the option {name} is refused. {entry.text}"
            for name, entry in OPTIONS.get(self.word, {}).items()
            if entry.verdict == REFUSED and not entry.blocks
            if (setting := self.options.settings.get(name)) and not setting.is_off
        ]


@dataclasses.dataclass
class Effects:
    """What a command leaves for later statements."""

    parameters: Mapping[str, float | Unknown] = dataclasses.field(default_factory=dict)
    """Estimates, by the names of their rows in `estimated_params`."""
    results: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """Fields of `oo_`."""
    variables: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """MATLAB's variables."""
    saved: Mapping[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    """Files that Dynare would write."""
