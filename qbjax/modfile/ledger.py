"""The record of what became of each line that the model does not hold, and of where we depart from Dynare."""

from qbjax.modfile.source import Line
from qbjax.modfile.support.entries import APPLIED, HARMLESS, REFUSED, Entry

_GRAVITY = (HARMLESS, APPLIED, REFUSED)


class Ledger:
    def __init__(self) -> None:
        self._lines: dict[tuple[str, int], tuple[Line, Entry]] = {}
        self.notices: list[str] = []
        """Each is given as a warning."""

    def record(self, line: Line, entry: Entry) -> None:
        """A line with several statements, or one in a loop, keeps its gravest verdict."""
        known = self._lines.get((line.file, line.number))
        if known is None or _GRAVITY.index(entry.verdict) > _GRAVITY.index(known[1].verdict):
            self._lines[line.file, line.number] = line, entry

    @property
    def lines(self) -> tuple[str, ...]:
        return tuple(
            f"{line}: {line.excerpt} [{entry.verdict}{f': {entry.text}' if entry.text else ''}]"
            for line, entry in self._lines.values()
        )
