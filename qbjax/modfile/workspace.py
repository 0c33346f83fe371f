"""The numbers in force at one point of a file: parameters, MATLAB's variables, levels and shocks."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from qbjax.modfile.declarations import Declarations
from qbjax.modfile.matlab.m_files import MFiles
from qbjax.modfile.matlab.values import Unknown, attempt, matrix, scalar
from qbjax.modfile.options import Setting
from qbjax.modfile.prior_row import Row
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import Line, Span
from qbjax.modfile.syntax import Node, fold, parse, walk
from qbjax.modfile.tape import ARITIES
from qbjax.results.errors import InputError


class Block(NamedTuple):
    """A block that a later command reads, with the numbers in force where it stands."""

    statement: Statement
    space: "Workspace"


@dataclasses.dataclass
class Workspace:
    declarations: Declarations
    pinned: dict[str, float]
    """The caller's values of parameters, which every assignment to them gives."""
    parameters: dict[str, float | Unknown] = dataclasses.field(default_factory=dict)
    """Dynare's own values. MATLAB's variables of the same names are separate, as they are in Dynare."""
    variables: dict[str, Any] = dataclasses.field(default_factory=dict)
    levels: dict[str, float | Unknown] = dataclasses.field(default_factory=dict)
    """From `initval` and `endval`."""
    second_moments: dict[tuple[str, str], tuple[str, float | Unknown]] = dataclasses.field(default_factory=dict)
    """For a pair of names, a "covariance" or a "correlation". A variance pairs a name with itself."""
    computed_from: dict[str, frozenset[str]] = dataclasses.field(default_factory=dict)
    """The parameters that each value was computed from."""
    shadowed: dict[str, tuple[Line, bool]] = dataclasses.field(default_factory=dict)
    """Parameters whose MATLAB variable was set last, and whether by `load`."""
    lost: Unknown | None = None
    """Code that may have set any of MATLAB's variables."""
    solved: Callable[[], dict[str, float] | Unknown] | None = None
    """Gives the steady state, if a command has put one in the place of `levels`."""
    correlations: dict[tuple[str, str], float | Unknown] = dataclasses.field(default_factory=dict)
    """Those that the file stated as such. They stay, and not the covariance, while a spread is estimated."""
    observables: tuple[str, ...] = ()
    estimated: frozenset[str] = frozenset()
    """The parameters that a command has estimated. The caller's values no longer hold for them."""
    rows: dict[str, Row] = dataclasses.field(default_factory=dict)
    """Of `estimated_params`."""
    blocks: dict[str, tuple[Block, ...]] = dataclasses.field(default_factory=dict)
    """By keyword, since the last `overwrite`."""
    options: dict[str, Setting] = dataclasses.field(default_factory=dict)
    """Dynare's `options_`. A command's options stay in force for later ones."""
    refusals: dict[str, tuple[InputError, tuple[str, ...]]] = dataclasses.field(default_factory=dict)
    """By the keyword or the field that was refused: the error, and the commands that depend on it."""
    results: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The fields of Dynare's `oo_`, as arrays, text, lists and dicts."""
    saved: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    """The variables of each file that Dynare would have written, by its name without an ending. None is written."""
    globals: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The global variables that only functions have declared."""
    shared: dict[str, str] = dataclasses.field(default_factory=dict)
    """The names among `variables` that are global."""
    fields: dict[str, Any] = dataclasses.field(default_factory=dict)
    """What MATLAB last assigned to each field of `M_` and `options_`, by a name such as "options_.irf"."""
    files: MFiles | None = None
    """Where MATLAB finds its scripts, functions and data."""
    evaluator: Callable[["Workspace", Node, Line], Any] | None = None
    """Gives the value of an expression of MATLAB's. A `Script` sets it."""

    def __post_init__(self) -> None:
        if not self.parameters:
            for name, value in self.pinned.items():
                self.set_both(name, value, frozenset())

    def copy(self) -> "Workspace":
        tables = {name: dict(value) for name, value in vars(self).items() if isinstance(value, dict)}
        return dataclasses.replace(self, **tables)  # type: ignore[arg-type]

    def evaluate(self, node: Node, line: Line, *, dynare: bool = True, guess: bool = False) -> Any:
        """In Dynare's own statements a declared name means Dynare's value. A `guess` may use stale levels."""

        def value_of(name: str) -> Any:
            kind = self.declarations.kinds.get(name)
            if kind == "parameter":
                return self.parameters.get(name)
            if kind is None or (name not in self.levels and name in self.variables):
                return math.inf if name.lower() == "inf" else math.nan if name.lower() == "nan" else None
            if self.solved and kind == "variable" and not guess:
                steady = self.solved()
                return steady if isinstance(steady, Unknown) else steady[name]
            return self.levels.get(name, 0.0)

        def translate(kind: str, payload: Any, parts: list[Node]) -> Node:
            if kind == "name" and (value := value_of(payload)) is not None:
                return ("table", _boxed(value))
            if kind == "call" and payload.lower() in ARITIES and payload not in self.variables:
                payload = payload.lower()
            # Dynare copies a number as it is written, so 1./v reaches MATLAB as an operation entry by entry.
            return (kind, f".{payload}" if kind == "binary" and payload in "/^" else payload, *parts)

        assert self.evaluator is not None
        return self.evaluator(self, fold(node, translate) if dynare else node, line)

    def number(self, node: Node, line: Line, *, guess: bool = False) -> float | Unknown:
        """The value of one of Dynare's expressions."""
        return as_number(self.evaluate(node, line, dynare=True, guess=guess), line)

    def required(self, node: Node, span: Span, what: str) -> float:
        if isinstance(value := self.number(node, span.line), Unknown):
            raise value.refusal(what)
        return value

    def sources(self, node: Node) -> frozenset[str]:
        """The parameters that an expression uses, directly or not."""
        names = {part[1] for part in walk(node) if part[0] in ("name", "call")}
        direct = {name for name in names if self.declarations.kinds.get(name) == "parameter"}
        return frozenset(direct).union(*(self.computed_from.get(name, ()) for name in names))

    def set_parameter(self, name: str, value: float | Unknown, computed_from: frozenset[str] = frozenset()) -> None:
        self.parameters[name] = self.pinned.get(name, value)
        self.computed_from[name] = frozenset() if name in self.pinned else computed_from - {name}
        self.shadowed.pop(name, None)

    def set_both(self, name: str, value: float | Unknown, computed_from: frozenset[str]) -> None:
        """A parameter and MATLAB's variable of that name, as Dynare's assignment and `set_param_value` do."""
        self.set_parameter(name, value, computed_from)
        self.variables[name] = _boxed(self.parameters[name])

    def set_variable(self, name: str, value: Any, line: Line, *, loaded: bool = False) -> None:
        self.variables[name] = value
        if self.declarations.kinds.get(name) == "parameter":
            self.shadowed[name] = line, loaded

    def assign(self, span: Span, doubt: Unknown | None) -> None:
        """Dynare's `name = expression;`, which sets MATLAB's variable too."""
        name = span.text.partition("=")[0].strip()
        (node,) = parse(span.after(span.text.index("=") + 1), "expression")
        value = doubt or self.number(node, span.line)
        if self.declarations.kinds.get(name) == "parameter":
            self.set_both(name, value, self.sources(node))
        else:
            self.variables[name] = _boxed(value)

    def lose_parameters(self, doubt: Unknown) -> None:
        self.parameters = dict.fromkeys(self.declarations.names("parameter"), doubt) | self.pinned


def as_number(value: Any, line: Line) -> float | Unknown:
    result: float | Unknown = value if isinstance(value, Unknown) else attempt(lambda: scalar(value), line)
    return result


def _boxed(value: float | Unknown) -> Any:
    return value if isinstance(value, Unknown) else matrix(value)
