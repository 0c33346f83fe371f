"""Evaluates MATLAB's expressions and assignments, by walking their trees."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np

from qbjax.modfile.matlab import indexing, operators
from qbjax.modfile.matlab.parser import root_of, words_in
from qbjax.modfile.matlab.state import RunState
from qbjax.modfile.matlab.values import (
    EMPTY,
    FAILURES,
    CellArray,
    Handle,
    Lost,
    PartialStruct,
    StructArray,
    Unknown,
    boxed,
    cells,
    contents,
    is_number,
    is_tracer,
    known,
    matrix,
    objects,
    shape_of,
    size_of,
    text_of,
    unknown_from,
)
from qbjax.modfile.source import Line
from qbjax.modfile.syntax import Node, walk

_DELETION = object()
_SETTERS = {"set_param_value", "set_shock_stderr_value", "eval", "evalin", "assignin", "load", "run"}


class Evaluator(RunState, abc.ABC):
    def __init__(self, line: Line) -> None:
        super().__init__(line)
        self.losses = 0
        """How often an evaluation has failed."""
        self.last_loss: Unknown | None = None
        self.nan_for_complex = False
        """Whether NaN stands for a complex number, as it must on tracers. Otherwise such a number is unknown."""
        self._ends: list[tuple[Any, int, int]] = []

    @abc.abstractmethod
    def call(self, function: Handle, arguments: Sequence[Any], nargout: int) -> list[Any]:
        """The results of a function."""

    @abc.abstractmethod
    def call_named(self, name: str, nodes: Sequence[Node], nargout: int) -> list[Any]:
        """The same, before its arguments are evaluated."""

    @abc.abstractmethod
    def may_call(self, names: Sequence[str], doubt: Unknown) -> None:
        """Give up on whatever those of the names that are the user's functions may set."""

    def lose(self, error: Exception) -> Unknown:
        self.losses, self.last_loss = self.losses + 1, unknown_from(error, self.line)
        return self.last_loss

    def value(self, node: Node) -> Any:
        try:
            if not (found := self.values(node, 1)):
                raise Lost("uses a result that is not there")
            return found[0]
        except (Lost, *FAILURES) as error:
            return self.lose(error)

    def values(self, node: Node, nargout: int) -> list[Any]:
        """A function's results, or the list that `c{:}` or `s.field` stands for."""
        self.work += 1
        kind, payload = node[:2]
        if kind in ("name", "call"):
            if payload == "end" and self._ends:
                base, position, count = self._ends[-1]
                return [boxed(indexing.folded(shape_of(base), count)[position])]
            if (variable := self.read(payload)) is None:
                return self.call_named(payload, node[2:], nargout)
            return [variable] if kind == "name" else self._applied(variable, node[2:], nargout)
        if kind == "index":
            return self._applied(self.value(node[2]), node[3:], nargout)
        if kind == "brace":
            if not isinstance(base := known(self.value(node[2])), CellArray):
                raise Lost("uses braces on something that is not a cell array")
            return contents(indexing.indexed(base, self._indices(base, node[3:])))
        if kind in ("field", "named_field"):
            return self._field(self.value(node[2]), payload or text_of(self.value(node[3])), root_of(node))
        return [self._single(kind, payload, node)]

    def _single(self, kind: str, payload: Any, node: Node) -> Any:
        match kind:
            case "number":
                return np.array([[payload]])
            case "text" | "table":
                return payload
            case "all":
                return ":"
            case "binary":
                return self._chain(node)
            case "unary":
                return self.computed(operators.unary(payload, self.guarded(self.value(node[2]))))
            case "transpose":
                return indexing.transposed(self.value(node[2]))
            case "span":
                return self.computed(operators.span(*[self.value(part) for part in node[2:]]))
            case "matrix" | "cells":
                rows = [self.arguments(row[2:]) for row in node[2][2:]]
                if kind == "cells":
                    rows = [[cells(row, (1, -1))] for row in rows]
                whole = indexing.joined([indexing.joined(row, 1) for row in rows], 0)
                return self.computed(whole) if kind == "matrix" or size_of(whole) else cells([], (0, 0))
            case "handle":
                return Handle(payload, self.frame.home)
            case "lambda":
                names = {part[1] for part in walk(node[2]) if part[0] in ("name", "call")} - set(payload)
                captured = {name: value for name in names if (value := self.read(name)) is not None}
                return Handle("", self.frame.home, payload, node[2], captured, self.line)
        unknown = Unknown(self.line, "is MATLAB that cannot be read here")
        self.may_call(words := words_in(payload) if kind == "unreadable" else [], unknown)
        if _SETTERS.intersection(words):
            self.lose_everything(unknown)
        raise Lost(unknown)

    def _chain(self, node: Node) -> Any:
        """A long sum is a deep tree, so its left side is walked without recursion."""
        rest = []
        while node[0] == "binary":
            rest.append((node[1], node[3]))
            node = node[2]
        result = self.value(node)
        for sign, right in reversed(rest):
            try:
                if sign in ("&&", "||"):
                    result = self._short_circuit(sign == "||", result, right)
                    continue
                a, b = self.guarded(result), self.guarded(self.value(right))
                result = self.computed(operators.binary(sign, a, b), guarded=True)
                result = self.real(result, (a, b)) if "^" in sign else result
            except (Lost, *FAILURES) as error:
                result = self.lose(error)
        return result

    def _short_circuit(self, decisive: bool, left: Any, right: Node) -> Any:
        def second() -> Any:
            return boxed(operators.truth(self.value(right)))

        if isinstance(left, Unknown):
            before, self.doubt = self.doubt, self.doubt or left
            try:
                return boxed(decisive) if operators.truth(self.value(right)) is decisive else left
            finally:
                self.doubt = before
        holds = operators.truth(left)
        settled = holds if decisive else ~holds if is_tracer(holds) else not holds
        return self.choose(settled, lambda: boxed(decisive), second)

    def real(self, result: Any, operands: Sequence[Any]) -> Any:
        """Where NumPy gives NaN, MATLAB goes on with complex numbers, and may end with a real one."""
        if not self.nan_for_complex and isinstance(result, np.ndarray) and (count := np.isnan(result).sum()):
            missing = sum(np.isnan(matrix(x)).sum() * (result.size // max(size_of(x), 1)) for x in operands)
            if count > missing:
                raise Lost("gives something that is not a real number")
        return result

    def arguments(self, nodes: Sequence[Node]) -> list[Any]:
        found = []
        for node in nodes:
            try:
                found += self.values(node, 1)
            except (Lost, *FAILURES) as error:
                if node[0] == "brace" and any(part[0] in ("all", "span") for part in node[3:]):
                    raise  # not even the number of the arguments is known
                found.append(self.lose(error))
        return found

    def _indices(self, base: Any, nodes: Sequence[Node]) -> list[Any]:
        found = []
        for position, node in enumerate(nodes):
            self._ends.append((base, position, len(nodes)))
            try:
                found += self.arguments([node])
            finally:
                self._ends.pop()
        return found

    def _applied(self, base: Any, nodes: Sequence[Node], nargout: int) -> list[Any]:
        if isinstance(known(base), Handle):
            return self.call(base, self.arguments(nodes), nargout)
        result = indexing.indexed(base, self._indices(base, nodes))
        self.work += size_of(result) / 100 if not isinstance(result, Unknown) else 0
        return [result]

    def _field(self, base: Any, name: str, owner: str | None) -> list[Any]:
        if isinstance(base, PartialStruct):
            try:
                return [boxed(base[name])]
            except KeyError:
                raise Lost(f"reads the field {name} of {owner or 'a structure'}, which is not known here") from None
        if name not in indexing.fields_of(base):
            raise Lost(f"reads the field {name}, which does not exist")
        return [boxed(base[name])] if isinstance(base, dict) else [record[name] for record in contents(base)]

    def assign(self, right: Node, targets: Sequence[Node]) -> bool:
        """`[targets] = right`. The result says whether all the values are known."""
        if len(targets) == 1 and targets[0][0] in ("call", "index") and right == ("matrix", None, ("rows", None)):
            return self.store(targets[0], _DELETION)
        try:
            targets = [single for target in targets for single in self._spread(target)]
            if len(results := self.values(right, len(targets))) < len(targets):
                raise Lost("takes more results than there are")
        except (Lost, *FAILURES) as error:
            results = [self.lose(error)] * len(targets)
        pairs = [pair for pair in zip(targets, results, strict=False) if pair[0][0] != "ignored"]
        return sum(not self.store(target, result) for target, result in pairs) == 0

    def _spread(self, target: Node) -> list[Node]:
        """`[c{1:2}]` is two targets."""
        if target[0] == "brace" and len(target) == 4 and target[3][0] == "span":
            return [(*target[:3], ("number", k)) for k in matrix(self.value(target[3])).flat]
        return [target]

    def store(self, target: Node, value: Any) -> bool:
        name, value = root_of(target) or "", self.doubt or value
        self.write(name, self.updated(self.read(name), steps_of(target), value))
        return not isinstance(value, Unknown)

    def updated(self, base: Any, steps: Sequence[Node], value: Any) -> Any:
        """`base` with the part that `steps` lead to replaced. It is None if it does not exist yet."""
        if not steps:
            return value
        try:
            kind, name, *nodes = steps[0]
            if kind == "field":
                return self._with_field(known(base), name or text_of(self.value(nodes[0])), steps[1:], value)
            if base is None and self.frame.lost:
                return self.frame.lost
            indices = self._indices(EMPTY if base is None else known(base), nodes)
            result = self._with_part(base, kind, indices, steps[1:], value)
            if isinstance(result, Unknown):
                return result
            self.work += size_of(result) / (2000 if isinstance(result, np.ndarray) else 50)
            resized = base is None or shape_of(result) != shape_of(base)
            return self.doubt if self.doubt and (resized or not is_number(base) or nodes[0][0] == "all") else result
        except (Lost, *FAILURES) as error:
            return value if isinstance(value, Unknown) else self.lose(error)

    def _with_field(self, base: Any, name: str, steps: Sequence[Node], value: Any) -> Any:
        if not isinstance(base, dict) and (base is None or not size_of(base)):
            base = {}
        if not isinstance(base, dict):
            raise Lost("assigns to a field of something that is not one structure")
        old = base.get(name)
        if old is None and steps and isinstance(base, PartialStruct):
            old = PartialStruct() if steps[0][0] == "field" else Unknown(self.line, f"sets only a part of {name}")
        self.work += len(base) / 100
        return type(base)({**base, name: self.updated(None if old is None else boxed(old), steps, value)})

    def _with_part(self, base: Any, kind: str, indices: list[Any], steps: Sequence[Node], value: Any) -> Any:
        if value is _DELETION and not steps:
            return indexing.deleted(base, indices)
        if kind == "brace" and base is not None and not isinstance(base, CellArray):
            if size_of(base):
                raise Lost("uses braces on something that is not a cell array")
            base = None
        if steps:
            try:
                old = None if base is None else indexing.indexed(base, indices)
            except Lost:
                old = dict.fromkeys(base.fields, EMPTY) if isinstance(base, StructArray) else None
            if kind == "brace" and old is not None:
                (old,) = contents(old)
            value = self.updated(old, steps, value)
        return indexing.assigned(base, indices, CellArray(objects([value])) if kind == "brace" else value)


def steps_of(target: Node) -> list[Node]:
    """The way from a variable to the part that is assigned, as `(kind, field's name, *indices)`."""
    steps: list[Node] = []
    while target[0] not in ("name", "call"):
        steps.append(("field" if target[0] == "named_field" else target[0], target[1], *target[3:]))
        target = target[2]
    return [*([("index", None, *target[2:])] if target[0] == "call" else []), *reversed(steps)]
