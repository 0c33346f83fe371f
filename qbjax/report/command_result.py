"""The public `CommandResult`: what one command of a Dynare file gave, and its record in `results.json`."""

import dataclasses
import html
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from qbjax.report.records import Record, read_status, write_status
from qbjax.results.display import format_number
from qbjax.results.levels import percent
from qbjax.results.status import Status

_OWN_KEYS = ("command", "line", "file", "status", "message", "notes", "warnings", "levels", "tables", "panels")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CommandResult:
    """What one command of a Dynare file gave, as in the `commands` of a run. It prints as its tables and notes.

    Attributes
    ----------
    command : str
        Its name, such as "stoch_simul".
    file : str
        The name of the file that holds it, which may be an included one.
    line : int
        Its line there.
    status : Status
        It is ok, or "refused", or names the failure.
    tables : dict of str to DataFrame
        What it prints, by title.
    panels : dict
        What the report draws: for each caption, a DataFrame for each panel's title, with a row for each period. The
        column "value" is a line, "lower" and "upper" are a band, "data" is a dashed line, and others are stacked bars.
    results : dict
        Its figures as `results.json` has them, such as `results["irfs"][shock][variable]`. For an estimation,
        `results["model"]` is the name of its fit in the run.
    notes : tuple of str
        The diagnostics in plain words, and what took the place of the options that tune Dynare's algorithms.

    Examples
    --------
    >>> import qbjax as qb
    >>> from pathlib import Path
    >>> _ = Path("ar.mod").write_text(
    ...     "var y; varexo e; parameters rho; rho = 0.5; model(linear); y = 1 + rho*y(-1) + e; end; steady;"
    ... )
    >>> steady = qb.run_mod("ar.mod", progress=False).commands[0]
    >>> steady.status.name, list(steady.tables)
    ('ok', ['Steady state'])
    """

    command: str
    line: int
    status: Status
    tables: dict[str, pd.DataFrame]
    panels: dict[str, dict[str, pd.DataFrame]]
    results: dict[str, Any]
    file: str
    _notes: tuple[str, ...]
    _warnings: tuple[str, ...] = ()
    _levels: dict[str, float] = dataclasses.field(default_factory=dict)

    @property
    def notes(self) -> tuple[str, ...]:
        """The diagnostics in plain words, and what took the place of the options that tune Dynare's algorithms."""
        return tuple(note for note in dict.fromkeys((self.status.message, *self._notes)) if note)

    def __repr__(self) -> str:
        tables = (
            f"{title}\n{table.to_string(float_format=format_figure, na_rep='-', line_width=120)}\n"
            for title, table in self.tables.items()
            if not table.empty
        )
        heading = heading_of_command(self)
        notes = ("\n".join(textwrap.fill(line, 110) for line in note.split("\n")) for note in self.notes)
        return "\n".join([heading, "=" * len(heading), *tables, *notes]).rstrip()

    def _repr_html_(self) -> str:
        tables = "".join(
            f"<p>{html.escape(title)}</p>{table.to_html(float_format=format_figure, na_rep='-', border=0)}"
            for title, table in self.tables.items()
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<div><p><b>{html.escape(heading_of_command(self))}</b></p>{tables}{notes}</div>"


def heading_of_command(result: CommandResult) -> str:
    return f"{result.command} ({result.file}, line {result.line}): {result.status.name}"


def warnings_of(result: CommandResult) -> tuple[str, ...]:
    """Those that were given while it ran, and on the lines since the command before."""
    return result._warnings


def full_caption(result: CommandResult, caption: str) -> str:
    """That of a group of panels, with the level of their bands."""
    return f"{caption}, with {percent(result._levels[caption])} bands" if caption in result._levels else caption


def format_figure(value: float) -> str:
    """Six significant digits, as a user compares them with Dynare's. Rounding errors print as zero."""
    return "0" if abs(value) < 1e-13 else f"{value:.6g}" if abs(value) < 1e5 else format_number(value)


def write_command(result: CommandResult) -> Record:
    return {
        "command": result.command,
        "line": result.line,
        "file": result.file,
        **write_status(result.status),
        **result.results,
        "notes": result.notes,
        "warnings": result._warnings,
        "levels": result._levels,
        "tables": {title: _write_frame(table) for title, table in result.tables.items()},
        "panels": {
            caption: {title: _write_frame(frame) for title, frame in panels.items()}
            for caption, panels in result.panels.items()
        },
    }


def read_command(record: Record) -> CommandResult:
    return CommandResult(
        record["command"],
        record["line"],
        read_status(record),
        {title: _read_frame(table) for title, table in record["tables"].items()},
        {
            caption: {title: _read_frame(frame) for title, frame in panels.items()}
            for caption, panels in record["panels"].items()
        },
        {key: value for key, value in record.items() if key not in _OWN_KEYS},
        record["file"],
        tuple(record["notes"]),
        tuple(record.get("warnings", ())),
        record.get("levels", {}),
    )


def _write_frame(frame: pd.DataFrame) -> Record:
    def labels(index: pd.Index) -> Record:
        def label(value: Any) -> Any:
            return value if isinstance(value, int | float | str | np.number) else str(value)

        values = [[label(part) for part in row] if isinstance(row, tuple) else label(row) for row in index]
        return {"names": list(index.names), "values": values}

    columns = [column.tolist() for _, column in frame.items()]
    return {"rows": labels(frame.index), "columns": labels(frame.columns), "values_by_column": columns}


def _read_frame(record: Record) -> pd.DataFrame:
    def index(labels: Record) -> pd.Index:
        if len(labels["names"]) > 1:
            return pd.MultiIndex.from_tuples(map(tuple, labels["values"]), names=labels["names"])
        return pd.Index(labels["values"], name=labels["names"][0])

    columns = ([np.nan if value is None else value for value in column] for column in record["values_by_column"])
    return pd.DataFrame(dict(enumerate(columns)), index(record["rows"])).set_axis(index(record["columns"]), axis=1)
