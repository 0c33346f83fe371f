"""Runs a file's statements in order, through MATLAB's loops and conditions."""

import contextlib
import re
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from qbjax.modfile.ledger import Ledger
from qbjax.modfile.matlab.clauses import clauses
from qbjax.modfile.matlab.control import Branch, Construct, nest
from qbjax.modfile.matlab.interpreter import Matlab, split_assignment
from qbjax.modfile.matlab.values import Unknown
from qbjax.modfile.options import Setting
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import Line, SourceText, Span, read_lines
from qbjax.modfile.support.entries import HARMLESS, REFUSED, Entry
from qbjax.modfile.workspace import Workspace
from qbjax.results.errors import InputError

_MOST_TURNS = 10_000  # statements run in loops and scripts
_DEEPEST_SCRIPT = 10
_FIRST_WORD = re.compile(r"(?:.*?=\s*)?(\w+)\s*\(", re.DOTALL)
_CALLED_COMMANDS = {"stoch_simul": "stoch_simul", "dynare_estimation": "estimation"}
_NOT_FOLLOWED = Entry(REFUSED, "It cannot be followed, so a result that depends on it is refused.")


class _Return(Exception):
    """Leaves a script."""


class Dynare(Protocol):
    """What carries out Dynare's own statements. `Statements` describes these."""

    @property
    def first(self) -> object: ...

    def perform(self, statement: Statement, doubt: Unknown | None) -> None: ...

    def applied(self, line: Line) -> None: ...

    def refuse(self, name: str, line: Line, error: InputError | str) -> None: ...

    def command(
        self, word: str, line: Line, given: dict[str, Setting], arguments: Span | None, doubt: Unknown | None
    ) -> None: ...


def variables_after(file: Path, space: Workspace) -> dict[str, Any]:
    """What a MATLAB script leaves in a workspace of its own."""
    own, lines = Workspace(space.declarations, {}), read_lines(file)
    if lines:
        Script(own, file.parent, Ledger(), None)._run_text(lines, lines[0], None)
    return own.variables


class Script:
    def __init__(self, space: Workspace, folder: Path, ledger: Ledger, dynare: Dynare | None) -> None:
        self._space, self._ledger, self._dynare = space, ledger, dynare
        self._matlab = Matlab(space, folder, ledger, self._run_text)
        self._turns = self._depth = 0

    def run_file(self, items: list[Statement | Construct]) -> None:
        with contextlib.suppress(_Return):
            self.run(items)

    def run(self, items: list[Statement | Construct], doubt: Unknown | None = None) -> None:
        """After the first command that computes, an error refuses the later commands and not the file."""
        for item in items:
            if isinstance(item, Construct):
                self._construct(item, doubt)
                continue
            try:
                self._statement(item, doubt)
            except InputError as error:
                if self._dynare is None or self._dynare.first is None:
                    raise
                self._dynare.refuse("an error", item.span.source.line_at(item.span.offset), error)

    def _construct(self, construct: Construct, doubt: Unknown | None) -> None:
        first = construct.branches[0]
        header = split_assignment(first.header.after(1) if first.header.text[:1] == "(" else first.header)
        self._ledger.record(first.header.source.line_at(first.header.offset), Entry(HARMLESS))
        for branch in construct.branches if first.word != "function" else ():
            self._matlab.note_calls(branch.header)
        if not doubt and first.word in ("if", "switch"):
            for branch in construct.branches[first.word == "switch" :]:
                test = self._test(first, branch)
                if not isinstance(test, np.ndarray):
                    break
                if test.size and test.all():
                    return self.run(branch.body)
            else:
                return None
        if (
            not doubt
            and first.word == "for"
            and header
            and isinstance(turns := self._matlab.value(header[1]), np.ndarray)
        ):
            inside = list(construct.statements())
            self._turns += (cost := turns.shape[1] * (1 + len(inside)))
            if self._turns <= _MOST_TURNS and not any(s.span.text in ("break", "continue") for s in inside):
                for column in turns.T:
                    self._space.variables[header[0]] = column[:, None]
                    self.run(first.body)
                return None
            self._turns -= cost
        doubt = doubt or Unknown(first.header.line, "is a loop or a condition whose course cannot be worked out")
        if header and first.word != "function":
            self._space.variables[header[0]] = doubt
        for branch in construct.branches if first.word != "function" else ():
            self.run(branch.body, doubt)
        return None

    def _test(self, first: Branch, branch: Branch) -> Any:
        """A matrix that is all true if the branch is taken, or something else if that is not known."""
        if branch.word in ("else", "otherwise"):
            return np.ones(1)
        value = self._matlab.value(branch.header)
        if first.word == "if":
            return value
        subject, cases = self._matlab.value(first.header), value if isinstance(value, list) else [value]
        if not all(isinstance(part, str | np.ndarray) for part in (subject, *cases)):
            return None
        return np.array([any(np.array_equal(subject, case) for case in cases)])

    def _run_text(self, lines: list[Line], line: Line, doubt: Unknown | None) -> None:
        source = SourceText(lines)
        statements, position = [], 0
        while position < len(source.text):
            spans, position = clauses(source, position, len(source.text))
            statements += [Statement("", span) for span in spans]
        self._turns += len(statements)
        if self._depth >= _DEEPEST_SCRIPT or self._turns > 10 * _MOST_TURNS:
            raise line.error("Scripts call each other too deeply or too often here. Put the values in the file.")
        self._depth += 1
        try:
            self.run(nest(statements), doubt)
        except _Return:
            pass
        finally:
            self._depth -= 1

    def _statement(self, statement: Statement, doubt: Unknown | None) -> None:
        span, dynare = statement.span, self._dynare
        line, called = span.source.line_at(span.offset), _FIRST_WORD.match(span.text)
        if statement.word and dynare:
            dynare.perform(statement, doubt)
        elif span.text == "return":
            if not doubt:
                raise _Return
            self._ledger.notices.append(f"{line}: the file is read as if it did not return here.")
        elif called and called[1] in _CALLED_COMMANDS and dynare:
            listed = self._space.variables.get("var_list_")
            names = Span(" ".join(listed) if isinstance(listed, list) else "", span.source, span.offset)
            dynare.command(_CALLED_COMMANDS[called[1]], line, {}, names, doubt)
        elif not self._matlab.follow(span, doubt):
            if not span.text.startswith(("options_", "M_", "oo_")):
                self._ledger.record(line, _NOT_FOLLOWED if split_assignment(span) else Entry(HARMLESS))
        elif dynare:
            dynare.applied(line)
