"""Runs a file's statements in order, up to the first that computes, and then reads its priors and targets."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from qbjax.modfile import blocks, keywords
from qbjax.modfile.estimated import Row, read_estimated
from qbjax.modfile.matched import Matched, read_matched, read_matched_weights
from qbjax.modfile.matlab.clauses import clauses
from qbjax.modfile.matlab.control import Branch, Construct, nest
from qbjax.modfile.matlab.interpreter import Matlab, split_assignment
from qbjax.modfile.matlab.values import Unknown
from qbjax.modfile.model_block import ModelBlocks
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import Line, SourceText, read_lines
from qbjax.modfile.steady_state import ClosedForm
from qbjax.modfile.syntax import parse
from qbjax.modfile.workspace import Workspace
from qbjax.results.errors import InputError

_MOST_TURNS = 10_000  # statements run in loops and scripts
_DEEPEST_SCRIPT = 10
_STRUCTURE = keywords.DECLARATIONS | {"model", "steady_state_model"}
_FIRST_WORD = re.compile(r"(?:.*?=\s*)?(\w+)\s*\(", re.DOTALL)


class _Return(Exception):
    """Leaves a script."""


class Script:
    def __init__(self, model: ModelBlocks, folder: Path, pinned: dict[str, float]) -> None:
        self._model, self._folder = model, folder
        self._space = Workspace(model.declarations, pinned)
        self._matlab = Matlab(self._space, folder, self._run_text)
        self._frozen: Workspace | None = None
        self._estimated = False
        self._turns = self._depth = 0
        self._skipped: dict[tuple[str, int], Line] = {}
        self.notices = self._matlab.notices
        self.unchecked = False
        """Whether the file waives the check of its steady state."""
        self.observables: list[str] = []
        self.rows: dict[str, Row] = {}
        self.matched: Matched = {}
        self.failures: dict[str, InputError] = {}
        """Errors in the priors or the target. They wait until those are asked for, since the model is sound."""

    @property
    def in_force(self) -> Workspace:
        return self._frozen or self._space

    @property
    def skipped(self) -> tuple[str, ...]:
        return tuple(f"{line}: {line.excerpt}" for line in self._skipped.values())

    def _skip(self, line: Line) -> None:
        self._skipped[line.file, line.number] = line

    def run(self, items: list[Statement | Construct], doubt: Unknown | None = None) -> None:
        for item in items:
            if isinstance(item, Construct):
                self._construct(item, doubt)
                continue
            if self._frozen is None:
                self._statement(item, doubt)
                continue
            known = len(self.notices)
            try:
                self._later_statement(item, doubt)
            except InputError:
                self._skip(item.span.line)
            del self.notices[known:]

    def _construct(self, construct: Construct, doubt: Unknown | None) -> None:
        first = construct.branches[0]
        header = split_assignment(first.header.after(1) if first.header.text[:1] == "(" else first.header)
        self._skip(first.header.source.line_at(first.header.offset))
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

    def variables_after(self, file: Path) -> dict[str, Any]:
        """What a MATLAB script leaves in a workspace of its own."""
        script, lines = Script(self._model, file.parent, {}), read_lines(file)
        if lines:
            script._run_text(lines, lines[0], None)
        return script._space.variables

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
        word, span, space = statement.word, statement.span, self._space
        called = None if word else _FIRST_WORD.match(span.text)
        if span.text == "return" and not word and (doubt or self._depth):
            if not doubt:
                raise _Return
            self.notices.append(f"{span.line}: the file is read as if it did not return here.")
        elif word in keywords.COMPUTING or (called and called[1] in keywords.COMPUTING_CALLS) or span.text == "return":
            if doubt:
                self.notices.append(f"{span.line}: the model is taken as it stands here, though this may not run.")
            if "loglinear" in statement.options:
                self.notices.append(f"{span.line}: {keywords.LOGLINEAR_NOTICE}")
            self.unchecked |= "diffuse_filter" in statement.options
            self._frozen = space.copy()
            self._later_statement(statement, doubt)
        elif word in keywords.UNSUPPORTED:
            raise span.error(f"{word} is not supported. {keywords.UNSUPPORTED[word]}")
        elif word in ("initval", "endval"):
            blocks.read_levels(statement, space, doubt)
        elif word == "shocks":
            for row in blocks.read_shocks(statement, space, doubt):
                self._skip(row.line)
        elif word == "homotopy_setup":
            blocks.read_homotopy(statement, space, doubt)
        elif word == "load_params_and_steady_state":
            blocks.read_saved_values(statement, space, self._folder, doubt)
        elif word in keywords.SOLVING:
            self.unchecked |= "nocheck" in statement.options
            self._settle()
        elif word not in _STRUCTURE and not self._anywhere(statement, doubt):
            self._skip(span.source.line_at(span.offset))

    def _later_statement(self, statement: Statement, doubt: Unknown | None) -> None:
        # Assignments are still followed, aside from the model, since later priors and targets may use them.
        if not (self._anywhere(statement, doubt) and statement.word not in ("", "=")):
            self._skip(statement.span.source.line_at(statement.span.offset))
        self._estimated |= statement.word in keywords.ESTIMATING and bool(self.rows)

    def _anywhere(self, statement: Statement, doubt: Unknown | None) -> bool:
        """Apply a statement that counts both before and after the model is fixed, and say whether it was used."""
        word, span, space = statement.word, statement.span, self._space
        if word == "=":
            space.assign(span, doubt)
        elif not word:
            return self._matlab.follow(span, doubt)
        elif self._estimated or not word.startswith(("varobs", "estimated_params", "matched_irfs")):
            return False
        else:
            try:
                self._estimation_block(statement)
            except InputError as error:
                self.failures.setdefault(re.sub("_(init|bounds|remove|weights)$", "", word), error)
        return True

    def _estimation_block(self, statement: Statement) -> None:
        if "overwrite" in statement.options:
            self.failures.pop(statement.word, None)
        if statement.word == "varobs":
            self.observables = list(dict.fromkeys(str(entry[2]) for entry in parse(statement.span, "declaration")))
            for name in self.observables:
                self._space.declarations.require(name, ("variable",), statement.span)
        elif statement.word.startswith("estimated_params"):
            read_estimated(statement, self._space, self.rows)
        else:
            (read_matched if statement.word == "matched_irfs" else read_matched_weights)(
                statement, self._space, self.matched
            )

    def _settle(self) -> None:
        """`steady` and `check` run the closed form, and later statements see what it sets."""
        space, assigned, kinds = self._space, self._model.closed_form, self._space.declarations.kinds
        space.solved = assigned is None
        if assigned is None:
            return
        params, levels = (
            {k: v for k, v in table.items() if isinstance(v, float)} for table in (space.parameters, space.levels)
        )
        names = [name for name in assigned if name in kinds]
        form = ClosedForm.of(self._model.tape, assigned, names, levels)
        for name, value in form.numbers(params).items():
            if ("parameter", name, 0) in form.program.steps:
                self.notices.append(f"steady_state_model sets {name} from its own earlier value. That is applied once.")
            elif kinds[name] == "parameter" and np.isfinite(value):
                space.parameters[name] = value
            elif kinds[name] == "variable" and np.isfinite(value):
                space.levels[name] = value
