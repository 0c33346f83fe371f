"""Runs a file's statements in order: its MATLAB on the workspace, and Dynare's own through `Statements`."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from qbjax.modfile import keywords
from qbjax.modfile.accessors import ACCESSORS
from qbjax.modfile.ledger import Ledger
from qbjax.modfile.matlab.control import Construct, read_code
from qbjax.modfile.matlab.evaluator import steps_of
from qbjax.modfile.matlab.executor import STRUCTURES
from qbjax.modfile.matlab.library import LIBRARY
from qbjax.modfile.matlab.m_files import MFile, MFiles
from qbjax.modfile.matlab.machine import Builtin, Machine
from qbjax.modfile.matlab.parser import parse_clause, root_of
from qbjax.modfile.matlab.random_numbers import RandomNumbers
from qbjax.modfile.matlab.state import CallFrame, Jump
from qbjax.modfile.matlab.values import (
    CellArray,
    Entries,
    Lost,
    Unknown,
    attempt,
    boxed,
    contents,
    known,
    matrix,
    size_of,
    texts_of,
)
from qbjax.modfile.options import Setting
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import Line, SourceText, Span, read_lines
from qbjax.modfile.statements import MOST_STEPS
from qbjax.modfile.structures import (
    changed_paths,
    read_structure_value,
    replace_structure,
    write_field,
    write_second_moments,
)
from qbjax.modfile.support.entries import HARMLESS, REFUSED, Entry
from qbjax.modfile.syntax import Node
from qbjax.modfile.workspace import Workspace, as_number
from qbjax.results.errors import InputError

_CALLED_COMMANDS = {name: name for name in ("stoch_simul", "steady", "check", "resid")}
_CALLED_COMMANDS["dynare_estimation"] = "estimation"
_OF_AN_ESTIMATION = ("bayestopt_", "options_mom_", "dataset_")
_NOT_FOLLOWED = Entry(REFUSED, "It cannot be followed, so a result that depends on it is refused.")
_DRAWING = ("figure", "dyn_figure", "subplot", "plot", "bar", "area", "fill", "legend", "title", "gca", "gcf")
_WORK_OF_A_ROW = 20  # of one of Dynare's statements
_WORK_FOR_A_COMMAND = 500  # that MATLAB may do besides, so that a long loop over commands has room


class Dynare(Protocol):
    """What carries out Dynare's own statements. `Statements` describes these."""

    @property
    def first(self) -> object: ...

    @property
    def steps(self) -> Sequence[object]: ...

    def perform(self, statement: Statement, doubt: Unknown | None) -> None: ...

    def applied(self, line: Line) -> None: ...

    def refuse(self, name: str, line: Line, error: InputError | str, blocks: tuple[str, ...] = ...) -> None: ...

    def command(
        self, word: str, line: Line, given: dict[str, Setting], arguments: Span | None, doubt: Unknown | None
    ) -> None: ...


def variables_after(file: Path, space: Workspace) -> dict[str, Any]:
    """What a MATLAB script leaves in a workspace of its own."""
    own = Workspace(space.declarations, {}, dict(space.parameters), saved=dict(space.saved))
    Script(own, file.parent, Ledger(), None).run_file(read_code(read_lines(file)))
    return own.variables


class Script(Machine):
    """The interpreter, with the workspace as MATLAB's base workspace and as `M_`, `options_` and `oo_`."""

    def __init__(
        self, space: Workspace, folder: Path | MFiles, ledger: Ledger, dynare: Dynare | None, seed: int = 0
    ) -> None:
        files = folder if isinstance(folder, MFiles) else MFiles(folder, space.saved)
        called = {name: Builtin(functools.partial(self._command, word)) for name, word in _CALLED_COMMANDS.items()}
        of_a_model_file = called | RandomNumbers(seed).functions if dynare else {}
        super().__init__(files, LIBRARY | ACCESSORS | of_a_model_file, Line("", 0, ""))
        self._space, self._ledger, self._dynare = space, ledger, dynare
        self.frames, self.globals = [CallFrame(space.variables, shared=space.shared, lost=space.lost)], space.globals
        self.notices = ledger.notices
        self._sources: frozenset[str] = frozenset()
        """The parameters that the present statement uses."""
        space.files, space.evaluator = files, self._evaluate

    def _evaluate(self, space: Workspace, node: Node, line: Line) -> Any:
        """An expression in one of Dynare's statements, perhaps in a copy of the workspace from an earlier line."""
        machine = self if space is self._space else Script(space.copy(), self.files, Ledger(), None)
        machine.line = line
        try:
            with np.errstate(all="ignore"):
                value = machine.value(node)
        except Jump as jump:
            raise _stop(jump) from None
        return attempt(lambda: matrix(value), line) if isinstance(value, Entries) else value

    def run_file(self, items: list[Statement | Construct]) -> None:
        self.frame.home = MFile.of(items)
        for item in items:
            try:
                self.run([item])
            except Jump as jump:
                if jump.kind != "error":
                    return
                self._fail(jump.line, _stop(jump))

    def _fail(self, line: Line, error: InputError) -> None:
        """After the first command that computes, an error refuses the later commands and not the file."""
        if self._dynare is None or self._dynare.first is None:
            raise error from None
        self._dynare.refuse("an error", line, error)

    def construct(self, construct: Construct) -> None:
        if len(self.frames) == 1:
            self._ledger.record(self.line, Entry(HARMLESS))
        with np.errstate(all="ignore"):
            super().construct(construct)

    def statement(self, statement: Statement) -> bool:
        if len(self.frames) > 1:
            return super().statement(statement)
        span, dynare = statement.span, self._dynare
        line, count, used = span.source.line_at(span.offset), len(dynare.steps) if dynare else 0, True
        try:
            if statement.word and dynare:
                self.work += _WORK_OF_A_ROW * (1 + len(statement.body)) * (statement.word != "=")
                dynare.perform(statement, self.doubt)
            else:
                used = self._clause(statement, line)
        except InputError as error:
            if self.depth or count >= MOST_STEPS:
                raise
            self.work += _WORK_FOR_A_COMMAND
            self._fail(line, error)
        self.work -= _WORK_FOR_A_COMMAND * (dynare is not None and len(dynare.steps) > count and not self.depth)
        return used

    def _clause(self, statement: Statement, line: Line) -> bool:
        node = parse_clause(statement.span.text.strip())
        self._sources = self._space.sources(node[2] if node[0] == "assign" else node)
        if node[0] == "assign" and node[3][:2] == ("name", "Sigma_e") and not self.doubt:
            return self._set_covariances(node[2], line)
        losses = self.losses
        with np.errstate(all="ignore"):
            used = super().statement(statement)
        for cleared in self._space.shadowed.keys() - self._space.variables.keys():
            del self._space.shadowed[cleared]
        if node[0] == "assign" and root_of(node[3]) in STRUCTURES:
            return used
        if not used:
            failed = node[0] == "assign" or (node[0] in ("call", "unreadable") and self.losses > losses)
            draws = node[0] == "assign" and node[2][0] in ("name", "call") and node[2][1] in _DRAWING
            self._ledger.record(line, _NOT_FOLLOWED if failed and not draws else Entry(HARMLESS))
        elif self._dynare:
            self._dynare.applied(line)
        return used

    def _set_covariances(self, node: Node, line: Line) -> bool:
        """Dynare 4's `Sigma_e`, which may give one triangle of the covariance matrix."""

        def filled() -> np.ndarray:
            rows = [[known(self._space.number(entry, line)) for entry in row[2:]] for row in node[2][2:]]
            full = np.zeros((len(rows), len(rows)))
            for i, row in enumerate(rows):
                where = slice(None, i + 1) if len(rows[0]) == 1 else slice(i, None)
                full[i, where] = full[where, i] = row
            return full

        if isinstance(value := self._evaluate(self._space, node, line), Unknown) and node[0] == "matrix":
            value = attempt(filled, line)
        write_second_moments(self._space, self._space.declarations.names("shock"), value, line)
        return self.store(("name", "Sigma_e"), value)

    def jump(self, kind: str, message: str = "") -> None:
        if kind == "return" and self.doubt and not self.depth:
            self.notices.append(f"{self.line}: the file is read as if it did not return here.")
        else:
            super().jump(kind, message)

    def _in_base(self, name: str) -> bool:
        """Whether the name means the variable of the base workspace."""
        base = self.frames[0]
        return self.frame is base or (name in self.frame.shared and (name in base.shared or name in STRUCTURES))

    def read(self, name: str) -> Any:
        if name in STRUCTURES and self._in_base(name):
            self.spend(10 + len(self._space.variables) / 50)
            return read_structure_value(self._space, name)
        return super().read(name)

    def store(self, target: Node, value: Any) -> bool:
        name, space = root_of(target) or "", self._space
        if not self._in_base(name):
            return super().store(target, value)
        if name in STRUCTURES:
            self._store_in_structure(name, steps_of(target), self.doubt or value)
            return not isinstance(self.doubt or value, Unknown)
        if self._dynare and (name == "estim_params_" or (name in _OF_AN_ESTIMATION and target[0] != "name")):
            remedy = "State it in estimated_params, or as an option of the command."
            self._dynare.refuse(
                name, self.line, f"Assigning to {name} is refused. {remedy}", tuple(keywords.ESTIMATING)
            )
        earlier = frozenset() if target[0] == "name" else space.computed_from.get(name, frozenset())
        space.computed_from[name] = self._sources | earlier
        stored = super().store(target, value)
        space.set_variable(name, space.variables[name], self.line)
        return stored

    def store_loaded(self, name: str, value: Any) -> None:
        super().store_loaded(name, value)
        if self._in_base(name) and name in self._space.shadowed:
            self._space.shadowed[name] = self.line, True

    def _store_in_structure(self, name: str, steps: list[Node], value: Any) -> None:
        old = read_structure_value(self._space, name)
        if not isinstance(new := self.updated(old, steps, value), dict) or not steps:
            changed = replace_structure(self._space, name, new, self.line)
            old = read_structure_value(self._space, name)
        else:
            changed = {field: part for field, part in new.items() if part is not old.get(field)}
        for field, part in changed.items():
            if (name, field) == ("M_", "params"):
                self._set_parameters(boxed(part), steps[1:])
                continue
            self._space.fields[f"{name}.{field}"] = part
            paths = changed_paths(field, old.get(field), part) if name == "options_" else {field: part}
            for path, leaf in paths.items():
                write_field(
                    self._space, self._ledger, name, path, self._plain(leaf) if name != "oo_" else leaf, self.line
                )

    def _plain(self, value: Any) -> Any:
        """As options take it: a cell array of texts is a list."""
        if isinstance(value := boxed(value), CellArray) and all(isinstance(item, str) for item in contents(value)):
            return contents(value)
        return attempt(lambda: matrix(value), self.line) if isinstance(value, Entries) else value

    def _set_parameters(self, column: Any, steps: list[Node]) -> None:
        """`steps` lead to the entries that were assigned. Marking them in a column of zeros shows which they are."""
        names = self._space.declarations.names("parameter")
        doubt, self.doubt = self.doubt, None
        reached = self.updated(np.zeros((len(names), 1)), steps, boxed(1)) if steps else np.ones(len(names))
        self.doubt = doubt
        values = attempt(
            lambda: contents(column) if isinstance(column, Entries) else list(matrix(column).flat), self.line
        )
        if isinstance(reached, Unknown) or reached.size != len(names):
            self.lose_parameters(values if isinstance(values, Unknown) else Unknown(self.line, "goes beyond M_.params"))
            return
        if not isinstance(values, Unknown) and len(values) != len(names):
            values = Unknown(self.line, "gives M_.params the wrong length")
        for k in np.flatnonzero(reached):
            value = values if isinstance(values, Unknown) else values[k]
            self._space.set_parameter(names[k], value if isinstance(value, Unknown) else float(value), self._sources)
        if isinstance(values, Unknown):
            self._ledger.record(self.line, _NOT_FOLLOWED)
        elif self._dynare:
            self._dynare.applied(self.line)

    def set_parameter(self, name: str, value: Any) -> None:
        self._space.declarations.require(name, ("parameter",), Span(name, SourceText([self.line]), 0))
        self._space.set_both(name, as_number(value, self.line), self._sources)

    def parameter(self, name: str) -> Any:
        if self._space.declarations.kinds.get(name) != "parameter":
            raise Lost(f"asks for {name}, which is not a parameter")
        return boxed(self._space.parameters.get(name, math.nan))

    def lose_parameters(self, doubt: Unknown) -> None:
        self._space.lose_parameters(doubt)

    def lose_variables(self, doubt: Unknown) -> None:
        super().lose_variables(doubt)
        self._space.lost = self.frames[0].lost

    def lose_everything(self, doubt: Unknown) -> None:
        if self._in_base("M_"):
            self.lose_parameters(doubt)
        self.lose_variables(doubt)

    def call_unknown(self, name: str, arguments: Sequence[Any], nargout: int) -> list[Any]:
        if name in self._space.declarations.kinds:
            raise Lost(self.frame.lost or f"uses {name}, which has no value yet")
        return super().call_unknown(name, arguments, nargout)

    def _command(self, word: str, _: Machine, nargout: int, *arguments: Any) -> list[Any]:
        """A command that MATLAB calls as a function.

        Since Dynare 4.6 `stoch_simul` works on the structures that it is given, and returns them. Before, it took the
        list of variables alone, and worked on the global ones.
        """
        assert self._dynare is not None
        space, line = self._space, self.line
        given = dict(zip(("M_", "options_", "oo_"), arguments, strict=False)) if len(arguments) > 2 else {}
        before = {name: read_structure_value(space, name) for name in given}
        for name, value in given.items():
            self._store_in_structure(name, [], value)
        listed = arguments[-1] if word in ("stoch_simul", "estimation") and len(arguments) in (1, 4) else ""
        names = attempt(lambda: " ".join(texts_of(listed) if size_of(listed) else []), line)
        own = space.variables.pop("info", None)
        self._dynare.command(
            word, line, {}, Span(names if isinstance(names, str) else "", SourceText([line]), 0), self.doubt
        )
        info = space.variables.pop("info", Unknown(line, f"takes a result of {word}, which only qbjax run carries out"))
        space.variables |= {} if own is None else {"info": own}
        after = [read_structure_value(space, name) for name in ("oo_", "options_", "M_")]
        for name, value in before.items():
            self._store_in_structure(name, [], value)
        self.effects += 1
        if word == "stoch_simul":
            return [self.doubt or boxed(info), *after]
        return [Unknown(line, f"takes a result of {word}")] * nargout


def _stop(jump: Jump) -> InputError:
    said = f' ("{jump.message.strip()[:200]}")' if jump.message else ""
    return jump.line.error(f"The file stops here with an error{said}. Change the settings that lead to it.")
