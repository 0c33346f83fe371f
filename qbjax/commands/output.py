"""What a command gives: tables to print, panels to draw, figures to store, and effects on later statements."""

import dataclasses
from typing import Any

import pandas as pd

from qbjax.modfile.steps import Effects
from qbjax.results.status import Code, Status, inherited, verdict


@dataclasses.dataclass
class Output:
    status: Status = dataclasses.field(default_factory=lambda: Status(Code.OK))
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    """By title. They are printed, and shown in the report."""
    panels: dict[str, dict[str, pd.DataFrame]] = dataclasses.field(default_factory=dict)
    """By caption and then by title, for the report. `CommandResult` describes their columns."""
    fields: dict[str, Any] = dataclasses.field(default_factory=dict)
    """For the command's entry in `results.json`: numbers, text, arrays, and dicts of those."""
    notes: list[str] = dataclasses.field(default_factory=list)
    effects: Effects = dataclasses.field(default_factory=Effects)
    levels: dict[str, float] = dataclasses.field(default_factory=dict)
    """Those of the panels' bands, by any caption that does not state it."""

    def __or__(self, other: "Output") -> "Output":
        """Both together, with the first failure as the status."""
        effects = {name: {**mine, **vars(other.effects)[name]} for name, mine in vars(self.effects).items()}
        return Output(
            verdict(inherited(self.status), inherited(other.status)),
            self.tables | other.tables,
            self.panels | other.panels,
            self.fields | other.fields,
            [*self.notes, *other.notes],
            Effects(**effects),
            self.levels | other.levels,
        )
