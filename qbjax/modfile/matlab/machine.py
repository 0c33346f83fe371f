"""The MATLAB interpreter, which adds scripts and calls of functions to the running of statements."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from qbjax.modfile.matlab.control import Branch, Construct
from qbjax.modfile.matlab.executor import Executor
from qbjax.modfile.matlab.m_files import Definition, MFile, MFiles
from qbjax.modfile.matlab.parser import words_in
from qbjax.modfile.matlab.state import CallFrame, Jump
from qbjax.modfile.matlab.values import (
    FAILURES,
    CellArray,
    Handle,
    Lost,
    Unknown,
    boxed,
    cells,
    contents,
    texts_of,
)
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import Line
from qbjax.modfile.syntax import Node

DEEPEST_CALL = 24


class Builtin(NamedTuple):
    """`run(machine, nargout, *arguments)` gives a list of results."""

    run: Callable[..., list[Any]]
    takes_nodes: bool = False
    """Whether it evaluates its arguments itself."""
    comes_first: bool = False
    """Whether it stands in for a file of the same name, such as a copy of `csolve.m`."""


class Machine(Executor):
    def __init__(self, files: MFiles, library: Mapping[str, Builtin], line: Line) -> None:
        super().__init__(line)
        self.files, self.library = files, library
        self.notices: list[str] = []
        self.searches = 0
        """How many searches for a root are being interpreted around the present statement."""
        self.depth = 0
        """Of calls, scripts and `eval`."""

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
