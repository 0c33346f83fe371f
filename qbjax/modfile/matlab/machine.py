"""Runs MATLAB's statements: conditions, loops, scripts and calls of functions."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from qbjax.modfile.matlab import indexing, operators
from qbjax.modfile.matlab.control import Branch, Construct
from qbjax.modfile.matlab.evaluator import Evaluator, steps_of
from qbjax.modfile.matlab.loops import repeat_traced
from qbjax.modfile.matlab.m_files import Definition, MFile, MFiles
from qbjax.modfile.matlab.parser import parse_clause, parse_command, parse_expression, root_of, words_in
from qbjax.modfile.matlab.state import MOST_WORK, CallFrame, Jump
from qbjax.modfile.matlab.values import (
    EMPTY,
    FAILURES,
    CellArray,
    Handle,
    Lost,
    Unknown,
    boxed,
    cells,
    contents,
    is_text,
    is_tracer,
    shape_of,
    size_of,
    texts_of,
)
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import Line, Span
from qbjax.modfile.syntax import Node

MOST_TURNS = 20_000
DEEPEST_CALL = 24
STRUCTURES = ("M_", "oo_", "options_")

Items = Sequence[Statement | Construct]


class Builtin(NamedTuple):
    """`run(machine, nargout, *arguments)` gives a list of results."""

    run: Callable[..., list[Any]]
    takes_nodes: bool = False
    """Whether it evaluates its arguments itself."""
    comes_first: bool = False
    """Whether it stands in for a file of the same name, such as a copy of `csolve.m`."""


class Machine(Evaluator):
    def __init__(self, files: MFiles, library: Mapping[str, Builtin], line: Line) -> None:
        super().__init__(line)
        self.files, self.library = files, library
        self.notices: list[str] = []
        self.doubtful_error: Unknown | None = None
        """Why it is not known whether the code stopped with an error."""
        self.effects = 0
        """How often a command has changed something."""
        self.searches = 0
        """How many searches for a root are being interpreted around the present statement."""
        self.depth = 0
        """Of calls, scripts and `eval`."""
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

    def _check_turn(self, turn: int) -> None:
        if turn >= MOST_TURNS:
            raise Lost(f"has more than the limit of {MOST_TURNS:,} turns")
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
            if count:
                self._check_turn(count - 1)
            start = self.work
            for turn in range(count):
                self.line = line
                self._check_turn(turn)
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

    def _while(self, loop: Construct) -> None:
        first, route, line = loop.branches[0], self.route, self.line

        def leave() -> None:
            raise Jump("break", line)

        def turn(holds: Any) -> None:
            self.choose(holds, lambda: self.landing("continue", lambda: self.run(first.body)), leave)

        try:
            for count in range(MOST_TURNS + 1):
                if (holds := self._holds(first.header)) is False:
                    return
                self._check_turn(count)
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
        doubt = Unknown(line, "tries code that cannot be followed, so it is not known whether that fails")

        def attempt() -> None:
            with self.doubting(None):
                for item in body.body:
                    self.run([item])
                    self.doubt = self.doubt or (doubt if self.losses > losses else None)
            if self.losses > losses:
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

    def _find(self, name: str, home: MFile | None) -> tuple[MFile, Definition | None] | None:
        """The user's function of that name, or a script."""
        if name in self.library and self.library[name].comes_first:
            return None
        if home and name in home.functions:
            return home, home.functions[name]
        return (file, file.main) if (file := self.files.code(name)) else None

    def is_users(self, name: str) -> bool:
        try:
            return self.read(name) is None and self._find(name, self.frame.home) is not None
        except Lost:
            return True

    def may_call(self, names: Sequence[str | Handle], doubt: Unknown) -> None:
        with self.doubting(doubt):
            for name in dict.fromkeys(names):
                if isinstance(name, Handle) or self.is_users(name):
                    function = name if isinstance(name, Handle) else Handle(name, self.frame.home)
                    with contextlib.suppress(Lost):
                        found = None if function.body else self._find(function.name, function.home)
                        inputs = found[1].inputs if found and found[1] else function.inputs
                        self.call(function, [doubt] * len(inputs), 0)

    def call_named(self, name: str, nodes: Sequence[Node], nargout: int) -> list[Any]:
        builtin = self.library.get(name)
        if builtin and builtin.takes_nodes and not self._find(name, self.frame.home):
            return builtin.run(self, nargout, *nodes)
        try:
            arguments = self.arguments(nodes)
        except Lost as error:
            self.may_call([name], unknown := self.lose(error))
            if name in ("load", "set_param_value"):
                self.lose_everything(unknown)
            raise
        return self.call(Handle(name, self.frame.home), arguments, nargout)

    def call(self, function: Handle, arguments: Sequence[Any], nargout: int) -> list[Any]:
        if function.body is not None:
            variables = function.captured | _bound(function.inputs, arguments)
            with self.inside(CallFrame(variables, function.home, None, (len(arguments), nargout))):
                self.line = function.line or self.line
                try:
                    return self.values(function.body, nargout)
                except (Lost, *FAILURES) as error:
                    raise Lost(self.lose(error)) from None
        if found := self._find(function.name, function.home):
            if found[1] is not None:
                return self.call_defined(found[0], found[1], arguments, nargout)
            self.script(found[0])
            return []
        if builtin := self.library.get(function.name):
            given = [("table", argument) for argument in arguments] if builtin.takes_nodes else arguments
            return builtin.run(self, nargout, *given)[: max(nargout, 1)]
        return self.call_unknown(function.name, arguments, nargout)

    def call_unknown(self, name: str, arguments: Sequence[Any], nargout: int) -> list[Any]:
        unknown = Unknown(self.line, f"calls {name}, which is not a function that can be followed")
        self.may_call(
            [x for x in arguments if isinstance(x, Handle) or (isinstance(x, str) and x.isidentifier())], unknown
        )
        if not arguments and nargout and self.forks and not self.frame.lost and name not in ("i", "j"):
            self.jump("error", f"{name} has no value.")  # as MATLAB would, but only where this branch is taken
        if not arguments and nargout:
            raise Lost(self.frame.lost or f"uses {name}, which has no value yet")
        if not arguments and not self.frame.lost:
            self.lose_everything(Unknown(self.line, "may set any value, since it runs code that is not in sight"))
        elif arguments and not nargout:
            self.notices.append(f"{self.line}: the call to {name} was skipped, on the view that it sets no parameter.")
        raise Lost(self.frame.lost if self.frame.lost and nargout else unknown)

    @contextlib.contextmanager
    def inside(self, frame: CallFrame | None) -> Iterator[None]:
        """One more level of calls, in a workspace of its own if `frame` is given."""
        if self.depth >= DEEPEST_CALL:
            doubt = Unknown(self.line, f"nests calls more than the limit of {DEEPEST_CALL} deep")
            if frame is None:
                self.lose_everything(doubt)
            raise Lost(doubt)
        line, count, self.depth = self.line, len(self.frames), self.depth + 1
        self.frames += [frame] if frame else []
        self.spend(5)
        try:
            yield
        finally:
            self.line, self.depth = line, self.depth - 1
            del self.frames[count:]

    def script(self, file: MFile) -> None:
        frame, home = self.frame, self.frame.home
        frame.home, self.effects = file if file.functions else home, self.effects + 1
        try:
            with self.inside(None), self.doubting(None, "return"):
                self.landing("return", lambda: self.run(file.items))
        finally:
            frame.home = home

    def call_defined(
        self,
        home: MFile,
        function: Definition,
        arguments: Sequence[Any],
        nargout: int,
        fails: Callable[[list[Any]], bool] | None = None,
    ) -> list[Any]:
        """Results for which `fails` holds count as an error, and so are not merged with those of other branches."""
        if self.doubt and any(frame.function is function for frame in self.frames):
            raise Lost(self.doubt)
        if nargout > len(function.outputs) and "varargout" not in function.outputs:
            raise Lost(f"takes more results than {function.name} gives")
        frame = CallFrame(_bound(function.inputs, arguments), home, function, (len(arguments), nargout))
        parent, shared = self._shared_with_parent(function)
        frame.variables = {name: parent[name] for name in shared if name in parent} | frame.variables

        def results(_: Any = None) -> list[Any]:
            parent.update({name: frame.variables[name] for name in shared if name in frame.variables})
            found: list[Any] = []
            for name in function.outputs[: max(nargout, 1)]:
                value = self.read(name) if self.read(name) is not None else frame.lost
                found += contents(value) if name == "varargout" and isinstance(value, CellArray) else [value]
            if any(value is None for value in found[:nargout]) or len(found) < nargout or (fails and fails(found)):
                if self.route.holds is True and not (fails and fails(found)):
                    return [Unknown(function.line, "leaves a result unset") if x is None else x for x in found]
                raise Jump("error", self.line, f"{function.name} reports a failure, or gives no result.")
            return [value for value in found[: max(nargout, 1)] if value is not None]

        def body() -> list[Any]:
            self.run(function.construct.branches[0].body)
            return results()

        with self.inside(frame), self.doubting(None, "return", "break", "continue"):
            return list(self.landing("return", body, results))

    def _shared_with_parent(self, function: Definition) -> tuple[dict[str, Any], set[str]]:
        """For a nested function, the variables of the function around it, and the names that the two share."""
        if (parent := function.parent) is None:
            return {}, set()
        if not (frames := [frame for frame in self.frames if frame.function is parent]):
            raise Lost(f"calls the nested function {function.name} after {parent.name} has ended")
        (whole,), variables = parent.construct.branches, frames[-1].variables
        own = Construct([Branch("", whole.header, [item for item in whole.body if not _is_function(item)])])
        names = {word for statement in own.statements() for word in words_in(statement.span.text)}
        return variables, {*names, *variables, *parent.outputs} - {*function.inputs, *function.outputs}

    def store_loaded(self, name: str, value: Any) -> None:
        self.effects += self.store(("name", name), value)

    def _position_of(self, parameter: str) -> Node:
        return ("number", texts_of(boxed(self.globals["M_"]["param_names"])).index(parameter) + 1.0)

    def set_parameter(self, name: str, value: Any) -> None:
        """Dynare's `set_param_value`."""
        steps = [("field", "params"), ("index", None, self._position_of(name))]
        self.globals["M_"] = self.updated(self.globals["M_"], steps, value)

    def parameter(self, name: str) -> Any:
        """Dynare's `get_param_by_name`."""
        return self.value(("index", None, ("field", "params", ("table", self.globals["M_"])), self._position_of(name)))

    def lose_parameters(self, doubt: Unknown) -> None:
        self.globals["M_"] = self.updated(self.globals.get("M_"), [("field", "params")], doubt)


def _is_function(item: Statement | Construct) -> bool:
    return isinstance(item, Construct) and item.branches[0].word == "function"


def _bound(inputs: Sequence[str], arguments: Sequence[Any]) -> dict[str, Any]:
    if inputs and inputs[-1] == "varargin":
        rest = arguments[len(inputs) - 1 :]
        return dict(zip(inputs[:-1], arguments, strict=False)) | {"varargin": cells(rest, (1, -1) if rest else (0, 0))}
    if len(arguments) > len(inputs):
        raise Lost("gives a function more arguments than it takes")
    return dict(zip(inputs, arguments, strict=False))
