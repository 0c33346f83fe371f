"""Runs MATLAB's statements: assignments, conditions, loops and `try`."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from qbjax.modfile.matlab import indexing, operators
from qbjax.modfile.matlab.control import Branch, Construct
from qbjax.modfile.matlab.evaluator import Evaluator, steps_of
from qbjax.modfile.matlab.loops import MOST_TRACED_TURNS, repeat_traced
from qbjax.modfile.matlab.parser import parse_clause, parse_command, parse_expression, root_of, words_in
from qbjax.modfile.matlab.state import MOST_WORK, Jump
from qbjax.modfile.matlab.values import (
    EMPTY,
    FAILURES,
    CellArray,
    Lost,
    Unknown,
    boxed,
    contents,
    is_text,
    is_tracer,
    matrix,
    shape_of,
    size_of,
)
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import Line, Span
from qbjax.modfile.syntax import Node

MOST_TURNS = 20_000
MOST_OPEN_TURNS = 500
"""Of a `while` loop around Dynare's own statements, which take far longer than MATLAB's."""
STRUCTURES = ("M_", "oo_", "options_")

Items = Sequence[Statement | Construct]


class Executor(Evaluator):
    def __init__(self, line: Line) -> None:
        super().__init__(line)
        self.doubtful_error: Unknown | None = None
        """Why it is not known whether the code stopped with an error."""
        self.effects = 0
        """How often a command has changed something."""
        self._doubtful_jump: tuple[str, Unknown] | None = None

    def run(self, items: Items) -> None:
        for item in items:
            if isinstance(item, Statement):
                self.line = item.span.line
                self.spend(1)
                self.statement(item)
            elif (first := item.branches[0]).word != "function":
                self.line = first.header.source.line_at(first.header.offset)
                self.construct(item)
            if self._doubtful_jump:
                self.doubt = self.doubt or self._doubtful_jump[1]

    def statement(self, statement: Statement) -> bool:
        """Run a clause, and say whether it set anything to a known value."""
        text = statement.span.text.strip()
        if text in ("return", "break", "continue"):
            self.jump(text)
            return True
        if declared := re.match(r"(global|persistent) ", text):
            self._declare(text[declared.end() :], "" if declared[1] == "global" else f"{id(self.frame.function)} ")
            return False
        node = parse_command(text)
        node = node if node and self.read(node[1]) is None else parse_clause(text)
        if node[0] == "assign":
            return self.assign(node[2], node[3:])
        effects = self.effects
        try:
            if (results := self.values(node, 0)) and node[0] != "name":
                self.frame.variables["ans"] = self.doubt or results[0]
        except (Lost, *FAILURES) as error:
            self.frame.variables["ans"] = self.lose(error)
        return self.effects > effects

    def _declare(self, text: str, owner: str) -> None:
        for name in words_in(text.partition("=")[0]):
            if name not in self.frame.shared:
                local, self.frame.shared[name] = self.frame.variables.pop(name, None), owner + name
                if len(self.frames) == 1 and name in self.globals:
                    self.frame.variables[name] = self.globals.pop(name)
                if self.read(name) is None:
                    self.write(name, local if local is not None else (not owner and self.frames[0].lost) or EMPTY)
            if "=" in text:
                self.write(name, Unknown(self.line, "is Octave that cannot be read here"))

    def jump(self, kind: str, message: str = "") -> None:
        """Under a doubt the code goes on, and what follows shares the doubt until the place where it would land."""
        if not self.doubt:
            raise Jump(kind, self.line, message)
        if kind == "error":
            self.doubtful_error, self.losses = self.doubtful_error or self.doubt, self.losses + 1
        elif not self._doubtful_jump or self._doubtful_jump[0] != "return":
            self._doubtful_jump = kind, self.doubt

    @contextlib.contextmanager
    def doubting(self, doubt: Unknown | None, *landing: str) -> Iterator[None]:
        """A stretch under one more doubt, at whose end doubtful jumps of some kinds land."""
        before, jump, self.doubt = self.doubt, self._doubtful_jump, self.doubt or doubt
        try:
            yield
        finally:
            self.doubt = before
            if self._doubtful_jump and self._doubtful_jump[0] in landing:
                self._doubtful_jump = jump

    def evaluate(self, span: Span) -> Any:
        self.line = span.line if span.text.strip() else self.line
        return self.value(parse_expression(span.text) or ("unreadable", span.text))

    def construct(self, construct: Construct) -> None:
        first = construct.branches[0]
        if first.word == "try":
            self._try(first, construct.branches[1] if construct.branches[1:] else None)
        elif first.word == "arguments":
            self.lose_everything(self.lose(Lost("opens an arguments block, which is not read (check them with if)")))
        elif first.word == "if":
            self._branch(construct.branches, self._holds)
        elif first.word == "switch":
            self._branch(construct.branches[1:], functools.partial(self._matches, self.evaluate(first.header)))
        else:
            with self.doubting(None, "break", "continue"):
                self.landing("break", lambda: (self._while if first.word == "while" else self._for)(construct))

    def _holds(self, header: Span) -> Any:
        return operators.truth(self.evaluate(header))

    def _matches(self, subject: Any, header: Span) -> Any:
        case, found = self.evaluate(header), False
        for option in contents(case) if isinstance(case, CellArray) else [case]:
            if shape_of(subject) == shape_of(option) and is_text(subject) == is_text(option):
                found = found | (not size_of(option) or operators.truth(operators.binary("==", subject, option)))
        return found

    def _branch(self, branches: Sequence[Branch], test: Callable[[Span], Any]) -> None:
        for k, branch in enumerate(branches):
            try:
                holds = branch.word in ("else", "otherwise") or test(branch.header)
            except (Lost, *FAILURES) as error:
                with self.doubting(self._undecided(self.lose(error))):
                    self.run(branch.body)
                    return self._branch(branches[k + 1 :], test)
            if holds is not False:
                otherwise = functools.partial(self._branch, branches[k + 1 :], test)
                return self.choose(holds, functools.partial(self.run, branch.body), otherwise)
        return None

    def _undecided(self, cause: Unknown) -> Unknown:
        why = "is a loop or a condition whose course cannot be worked out"
        if cause.why.startswith(why) or cause.remedy:
            return cause
        return Unknown(self.line, f"{why}, since {'it' if cause.line == self.line else cause.line} {cause.why}")

    def _check_turn(self, turn: int, most: int) -> None:
        if turn >= most:
            raise Lost(f"has more than the limit of {most:,} turns")
        if self.work > MOST_WORK:
            raise Lost(f"goes beyond the limit of {MOST_WORK:,} operations")
        if self.doubt:
            raise Lost(self.doubt)

    def _for(self, loop: Construct) -> None:
        first, line, counter = loop.branches[0], self.line, ""
        text = first.header.text.strip()
        node = parse_clause(text[1:-1] if text.startswith("(") and text.endswith(")") else text)
        try:
            if node[0] != "assign" or len(node) != 4 or node[3][0] != "name":
                raise Lost("is MATLAB that cannot be read here")
            counter, turns = node[3][1], self.value(node[2])
            count = indexing.folded(shape_of(turns), 2)[1] if size_of(turns) else 0
            if count and not loop.may_leave:
                self._check_turn(count - 1, MOST_TURNS)
            start, route = self.work, self.route
            for turn in range(count):
                self.line = line
                if self.route is not route and count - turn > MOST_TRACED_TURNS and node[2][0] == "span":
                    return self._until_it_leaves(first.body, counter, matrix(turns)[0, turn - 1 : turn + 1])
                self._check_turn(turn, MOST_TURNS)
                # A loop that is bound to reach the limit is given up at once, which leaves room for later ones.
                foreseen = (self.work - start) / turn * (count - turn) if self.work - start > MOST_WORK / 50 else 0
                if self.work + foreseen > 1.2 * MOST_WORK and not loop.may_leave:
                    raise Lost(f"goes beyond the limit of {MOST_WORK:,} operations")
                self.write(counter, indexing.indexed(turns, [":", boxed(turn + 1)]))
                with self.doubting(None, "continue"):
                    self.landing("continue", lambda: self.run(first.body))
                self.doubt = self.doubt or (self._doubtful_jump[1] if self._doubtful_jump else None)
        except (Lost, *FAILURES) as error:
            self._unfollowed(loop, self.lose(error), counter)

    def _until_it_leaves(self, body: Items, counter: str, values: Any) -> None:
        """The rest of a long `for` loop that a condition on tracers ends. `values` are the counter's last and next."""
        hidden, step = f"{counter} of the loop", boxed(values[1] - values[0])

        def turn() -> None:
            self.write(hidden, value := operators.binary("+", self.read(hidden), step))
            self.write(counter, value)
            self.landing("continue", lambda: self.run(body))

        self.write(hidden, boxed(values[0]))
        repeat_traced(self, turn)

    def _while(self, loop: Construct) -> None:
        first, route, line = loop.branches[0], self.route, self.line

        def leave() -> None:
            raise Jump("break", line)

        def turn(holds: Any) -> None:
            self.choose(holds, lambda: self.landing("continue", lambda: self.run(first.body)), leave)

        most = MOST_OPEN_TURNS if any(item.word not in ("", "=") for item in loop.statements()) else MOST_TURNS
        try:
            for count in range(most + 1):
                if (holds := self._holds(first.header)) is False:
                    return
                self._check_turn(count, most)
                if is_tracer(holds) or self.route is not route:
                    return repeat_traced(self, lambda: turn(self._holds(first.header)))
                turn(holds)
        except (Lost, *FAILURES) as error:
            self.line = line
            self._unfollowed(loop, self.lose(error), "")

    def _unfollowed(self, loop: Construct, cause: Unknown, counter: str) -> None:
        """Run a loop once, under a doubt. All that it assigns is lost first, since any turn may be the present one."""
        with self.doubting(self._undecided(cause)):
            targets: list[Node] = [("name", counter)] if counter else []
            for statement in loop.statements():
                if not statement.word and (node := parse_clause(statement.span.text.strip()))[0] == "assign":
                    targets += [target for target in node[3:] if root_of(target) not in (None, *STRUCTURES)]
            for target in targets:
                steps, name = steps_of(target), root_of(target) or ""
                fields = steps[: next((k for k, step in enumerate(steps) if not step[1]), len(steps))]
                self.write(name, self.updated(self.read(name), fields, self.doubt))
            self.run(loop.branches[0].body)

    def _try(self, body: Branch, rescue: Branch | None) -> None:
        line, losses, doubtful = self.line, self.losses, self.doubtful_error

        def attempt() -> None:
            doubt = None
            with self.doubting(None):
                for item in body.body:
                    self.run([item])
                    if self.losses > losses and not doubt:
                        cause = f", since {self.last_loss.line} {self.last_loss.why}" if self.last_loss else ""
                        doubt = Unknown(line, f"tries code of which it is not known whether it fails{cause}")
                    self.doubt = self.doubt or doubt
            if doubt:
                self.doubtful_error = doubtful
                with self.doubting(doubt):
                    catch(Jump("error", line))

        def catch(jump: Jump) -> None:
            if rescue and (header := rescue.header.text.strip()).isidentifier():
                self.write(header, self.doubt or {"message": jump.message, "identifier": ""})
            elif rescue and header:
                self.run([Statement("", rescue.header)])
            self.run(rescue.body if rescue else ())

        self.landing("error", attempt, catch)
