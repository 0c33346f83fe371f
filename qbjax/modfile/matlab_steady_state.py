"""A steady state that MATLAB computes: a `_steadystate.m` file, or a `steady_state_model` that calls functions."""

import abc
import dataclasses
import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from qbjax.modfile.companions import (
    MatlabFunction,
    ModelNames,
    Outcome,
    Surroundings,
    column,
    files_of,
    model_structure,
    stand_in,
)
from qbjax.modfile.declarations import Declarations
from qbjax.modfile.matlab import indexing, operators
from qbjax.modfile.matlab.executor import STRUCTURES
from qbjax.modfile.matlab.library import LIBRARY
from qbjax.modfile.matlab.machine import Machine
from qbjax.modfile.matlab.parser import parse_expression
from qbjax.modfile.matlab.state import CallFrame, Jump
from qbjax.modfile.matlab.values import Lost, Unknown, attempt, boxed, known, operand, size_of
from qbjax.modfile.source import Line, Span
from qbjax.modfile.syntax import parse
from qbjax.modfile.tape import ARITIES
from qbjax.modfile.workspace import Workspace
from qbjax.results.errors import InputError, suggest
from qbjax.runtime.user_code import SCALAR

_HEAD = re.compile(r"\s*(?:([A-Za-z_]\w*)|\[([\w\s,]+)\])\s*=(?!=)")
_CALL = re.compile(r"(?<![\w.])[A-Za-z_]\w*(?=\s*\()")
_OPTIONS = dict.fromkeys(("debug", "ramsey_policy", "discretionary_policy", "loglinear", "noprint", "TeX"), 0.0)


class _Traced(NamedTuple):
    program: ClosedJaxpr
    """From all the parameters to the values of `names`."""
    names: tuple[str, ...]
    reads: frozenset[str]


@dataclasses.dataclass(frozen=True)
class MatlabSteadyState(abc.ABC):
    """As `ClosedForm`, a function from the parameters to the variables and to any parameters that it sets."""

    declared: ModelNames
    levels: tuple[tuple[str, float], ...]
    """From `initval`, of the variables and the shocks."""

    @abc.abstractmethod
    def _run(self, model: Any) -> Outcome:
        """Its result has the variables' and the parameters' values by name. `model` is `M_`."""

    @property
    def names(self) -> tuple[str, ...]:
        return _traced(self).names

    @property
    def reads(self) -> frozenset[str]:
        return _traced(self).reads

    def __call__(self, params: Any) -> dict[str, Any]:
        program, names, reads = _traced(self)
        given = [params[name] if name in reads else 0.0 for name in self.declared.names("parameter")]
        return dict(zip(names, jax.core.eval_jaxpr(program.jaxpr, program.consts, *given), strict=True))

    def numbers(self, params: Mapping[str, float]) -> dict[str, float]:
        values = self.values(_on_host(self, self._key(params)))
        return {name: float(values.get(name, np.nan)) for name in self.names}

    def _key(self, params: Mapping[str, float]) -> bytes:
        return np.array([params.get(name, np.nan) for name in self.declared.names("parameter")]).tobytes()

    def notices(self, params: Mapping[str, float]) -> list[str]:
        result, machine, error = _on_host(self, self._key(params))
        if result is not None or error is None:
            return machine.notices
        return [
            *machine.notices,
            f"{error.line}: the steady state fails here at the calibration. {error.message}".strip(),
        ]

    def leave_in(self, space: Workspace, params: Mapping[str, float]) -> None:
        """What the code saves, or sets in the base workspace or among the globals, for later statements."""
        machine = _on_host(self, self._key(params)).machine
        space.saved |= machine.files.saved
        for name in machine.globals.keys() - STRUCTURES:
            (space.variables if name in space.shared else space.globals)[name] = machine.globals[name]
        space.variables |= {k: x for k, x in machine.frames[0].variables.items() if k not in space.declarations.kinds}

    def outcome(self, params: Mapping[str, Any]) -> Outcome:
        return self._run(model_structure(self.declared, params))

    def values(self, outcome: Outcome) -> dict[str, Any]:
        """The variables are NaN where the code fails."""
        if outcome.result is None:
            return dict.fromkeys(self.declared.names("variable"), np.nan)
        values = {}
        for name, value in outcome.result.items():
            number = attempt(functools.partial(_one_number, value), outcome.machine.line)
            if isinstance(number, Unknown):
                raise number.refusal(f"the steady state, through {name},")
            values[name] = number
        return values

    def _structures(self, model: Any) -> dict[str, Any]:
        results = stand_in(steady_state=self._start("variable"), exo_steady_state=self._start("shock"))
        return {"M_": model, "options_": stand_in(**_OPTIONS), "oo_": results}

    def _start(self, *kinds: str) -> Any:
        levels = dict(self.levels)
        return column(levels[name] for kind in kinds for name in self.declared.names(kind))

    def _finish(self, machine: Machine, check: Any, values: dict[str, Any], outside: dict[str, Any]) -> dict[str, Any]:
        """Fail unless `check` is zero. The parameters go to `outside`, so that a failure does not make them NaN."""

        def fail() -> None:
            raise Jump("error", machine.line, "It reports a failure.")

        machine.choose(operators.truth(check), fail, lambda: None)
        outside |= {name: values.pop(name) for name in self.declared.names("parameter")}
        return values


def _one_number(value: Any) -> Any:
    if size_of(value) != 1:
        raise Lost("gives a matrix where one number is needed")
    return operand(value)


def _entries(vector: Any, names: Sequence[str]) -> dict[str, Any]:
    """Entries beyond the names are those of auxiliary variables."""
    if size_of(vector) < len(names):
        raise Lost(f"gives {size_of(vector)} values where {len(names)} are needed")
    return {name: indexing.indexed(vector, [boxed(k)]) for k, name in enumerate(names, 1)}


@dataclasses.dataclass(frozen=True)
class SteadyStateFile(MatlabSteadyState):
    """`[ys, params, check] = f(ys, exo, M_, options_)`, or Dynare 4's `[ys, check] = f(ys, exo)` with a global `M_`."""

    function: MatlabFunction

    def _run(self, model: Any) -> Outcome:
        file, definition, structures = self.function.file, self.function.definition, self._structures(model)
        count, params = len(definition.outputs), dict[str, Any]()
        if count not in (2, 3):
            raise definition.line.error("A steady-state file must give [ys, params, check]. Change its first line.")
        arguments = [
            self._start("variable"),
            self._start("shock", "deterministic shock"),
            model,
            structures["options_"],
        ]

        def fails(results: list[Any]) -> bool:
            return isinstance(results[-1], np.ndarray) and operators.truth(results[-1])

        def call(machine: Machine) -> dict[str, Any]:
            levels, *new, check = machine.call_defined(
                file, definition, arguments[: len(definition.inputs)], count, fails
            )
            vector = new[0] if new else known(machine.globals["M_"])["params"]
            values = _entries(levels, self.declared.names("variable")) | _entries(
                vector, self.declared.names("parameter")
            )
            return self._finish(machine, check, values, params)

        outcome = self.function.surroundings.run(call, definition.line, structures)
        return outcome._replace(result=outcome.result and outcome.result | params)


class Assignment(NamedTuple):
    targets: tuple[str, ...]
    text: str
    line: Line


def calls_functions(rows: Sequence[Span], declared: Declarations) -> bool:
    """Whether a `steady_state_model` needs more than Dynare's own operations."""
    return any(row.text.lstrip().startswith("[") or _foreign(row.text, declared) for row in rows)


def _foreign(text: str, declared: Declarations) -> list[str]:
    own = (*ARITIES, "steady_state")
    return [name for name in _CALL.findall(text) if name not in declared.kinds and name.lower() not in own]


@dataclasses.dataclass(frozen=True)
class SteadyStateBlock(MatlabSteadyState):
    """As in Dynare, it fails if it leaves a variable named `info` that is not zero."""

    rows: tuple[Assignment, ...]
    surroundings: Surroundings

    @classmethod
    def of(cls, spans: Sequence[Span], space: Workspace, levels: Mapping[str, float]) -> "SteadyStateBlock":
        declared, rows, called = space.declarations, [], list[str]()
        for span in spans:
            if not (head := _HEAD.match(span.text)):
                raise span.error("Each statement here must assign to a name, or to several as in [a, b] = f(x).")
            parse(right := span.after(head.end()), "expression")
            for name in _foreign(right.text, declared):
                if name not in LIBRARY and not files_of(space).exists(f"{name}.m"):
                    raise span.at(name).error(
                        f"{name} is neither declared, nor one of Dynare's functions, nor a file {name}.m beside the "
                        f"model. {suggest(name, [*declared.kinds, *ARITIES])}"
                    )
                called.append(name)
            text = _CALL.sub(lambda m: m[0].lower() if m[0].lower() in ARITIES else m[0], " ".join(right.text.split()))
            rows.append(Assignment(tuple(re.findall(r"\w+", head[1] or head[2])), text, span.line))
        surroundings = Surroundings.of(called, space, rows[0].line)
        return cls(ModelNames.of(declared), tuple(levels.items()), tuple(rows), surroundings)

    def _run(self, model: Any) -> Outcome:
        variables, parameters, params = (
            self.declared.names("variable"),
            self.declared.names("parameter"),
            dict[str, Any](),
        )

        def run(machine: Machine) -> dict[str, Any]:
            table = {name: boxed(level) for name, level in self.levels} | _entries(model["params"], parameters)
            with machine.inside(CallFrame(table)):
                for row in self.rows:
                    machine.line = row.line
                    node = parse_expression(row.text) or ("unreadable", row.text)
                    machine.assign(node, [("name", target) for target in row.targets])
            check = boxed(0) if "info" in (*variables, *parameters) else table.get("info", boxed(0))
            return self._finish(machine, check, {name: table[name] for name in (*variables, *parameters)}, params)

        outcome = self.surroundings.run(run, self.rows[0].line, self._structures(model))
        return outcome._replace(result=outcome.result and outcome.result | params)


@functools.lru_cache(maxsize=16)
def _on_host(rule: MatlabSteadyState, values: bytes) -> Outcome:
    return rule.outcome(dict(zip(rule.declared.names("parameter"), np.frombuffer(values), strict=True)))


@functools.lru_cache(maxsize=16)
def _traced(rule: MatlabSteadyState) -> _Traced:
    """The code is interpreted once. Later traces replay the operations on which its results depend."""
    parameters, names = rule.declared.names("parameter"), list[str]()

    def function(*values: Any) -> list[Any]:
        given = dict(zip(parameters, values, strict=True))
        results = {
            name: value for name, value in rule.values(rule.outcome(given)).items() if value is not given.get(name)
        }
        names.extend(results)
        return list(results.values())

    try:
        program = jax.make_jaxpr(function)(*[SCALAR] * len(parameters))
    except InputError as error:
        raise InputError(f"{error}\nOr write the steady state in Python, for steady_state= of read_mod.") from None
    jaxpr, kept = program.jaxpr, []
    needed = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(atom for atom in equation.invars if not isinstance(atom, Literal))
            kept.append(equation)
    reads = frozenset(name for name, atom in zip(parameters, jaxpr.invars, strict=True) if atom in needed)
    return _Traced(ClosedJaxpr(jaxpr.replace(eqns=kept[::-1]), program.consts), tuple(names), reads)
