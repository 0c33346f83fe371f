"""The MATLAB functions that accompany a Dynare file, as functions of NumPy's arrays or JAX's tracers.

Each holds all that it may read. So equal ones share compiled programs, and nothing comes from disk during a trace.
"""

import dataclasses
import functools
import pickle
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qbjax.modfile.declarations import Declarations
from qbjax.modfile.matlab.library import LIBRARY
from qbjax.modfile.matlab.m_files import Definition, MFile, MFiles, read_m_file
from qbjax.modfile.matlab.machine import Machine
from qbjax.modfile.matlab.state import Jump
from qbjax.modfile.matlab.values import (
    EMPTY,
    FAILURES,
    CellArray,
    Entries,
    Lost,
    PartialStruct,
    StructArray,
    Unknown,
    attempt,
    boxed,
    cells,
    contents,
    is_tracer,
    numbers,
    objects,
    packed,
)
from qbjax.modfile.source import Line
from qbjax.modfile.workspace import Workspace
from qbjax.results.errors import InputError, warn

_KINDS = {"param": "parameter", "endo": "variable", "exo": "shock", "exo_det": "deterministic shock"}


class ModelNames(NamedTuple):
    """The declared names of each kind, in the order of `_KINDS`. Unlike `Declarations`, it can be hashed."""

    plain: tuple[tuple[str, ...], ...]
    long: tuple[tuple[str, ...], ...]
    tex: tuple[tuple[str, ...], ...]

    @classmethod
    def of(cls, declared: Declarations) -> "ModelNames":
        plain = tuple(declared.names(kind) for kind in _KINDS.values())
        tables = (declared.long_names, declared.tex_names)
        return cls(plain, *(tuple(tuple(map(table.get, names, names)) for names in plain) for table in tables))

    def names(self, kind: str) -> tuple[str, ...]:
        return self.plain[list(_KINDS.values()).index(kind)]


@functools.lru_cache(maxsize=8)
def name_fields(names: ModelNames) -> dict[str, Any]:
    """The fields of `M_` that the declarations settle. The model is shown without auxiliary variables."""
    fields: dict[str, Any] = {"orig_endo_nbr": boxed(len(names.names("variable"))), "aux_vars": EMPTY}
    for prefix, plain, long, tex in zip(_KINDS, *names, strict=True):
        fields |= {f"{prefix}_names": cells(plain), f"{prefix}_nbr": boxed(len(plain))}
        fields |= {f"{prefix}_names_long": cells(long), f"{prefix}_names_tex": cells(tex)}
    return fields


def column(values: Iterable[Any]) -> Any:
    """From separate numbers, each of which may be a tracer or unknown."""
    entries = (x if isinstance(x, Unknown) else jnp.asarray(x, float) if is_tracer(x) else float(x) for x in values)
    return packed(objects(entries, (-1, 1)))


def stand_in(**fields: Any) -> PartialStruct:
    """One of Dynare's structures. Its other fields are unknown, which is an error if a result depends on one."""
    return PartialStruct({name: _argument(value) for name, value in fields.items()})


def model_structure(declared: Declarations | ModelNames, params: Mapping[str, Any], **fields: Any) -> PartialStruct:
    """`M_` at some parameters, with any further fields."""
    names = declared if isinstance(declared, ModelNames) else ModelNames.of(declared)
    values = column(params.get(name, np.nan) for name in names.names("parameter"))
    return stand_in(**{**name_fields(names), "params": values, **fields})


def _argument(value: Any) -> Any:
    if isinstance(value, dict):
        return type(value)({name: _argument(part) for name, part in value.items()})
    if isinstance(value, list | tuple):
        return cells(map(_argument, value))
    return boxed(value.reshape(-1, 1) if getattr(value, "ndim", 0) == 1 else value)


def _result(value: Any, what: str, line: Line) -> Any:
    if isinstance(value, dict):
        return {name: _result(boxed(part), what, line) for name, part in value.items()}
    if isinstance(value, CellArray):
        return objects((_result(part, what, line) for part in contents(value)), value.data.shape)
    if isinstance(result := value if isinstance(value, str) else attempt(lambda: numbers(value), line), Unknown):
        raise result.refusal(what)
    return result


def _portable(value: Any, line: Line, depth: int = 0) -> Any:
    """Only data, which a pickle holds by value."""
    if isinstance(value, dict) and not isinstance(value, PartialStruct) and depth < 4:
        return {name: _portable(part, line, depth + 1) for name, part in value.items()}
    if isinstance(value, CellArray | StructArray | Entries) and depth < 4:
        parts = (
            contents(value) if isinstance(value, Entries) else [_portable(x, line, depth + 1) for x in contents(value)]
        )
        return dataclasses.replace(value, data=objects(parts, value.data.shape))
    if isinstance(value, np.ndarray | str | float | list | Unknown):
        return value
    return Unknown(line, "uses a value from the model's file that is not plain data")


@dataclasses.dataclass(frozen=True)
class Surroundings:
    """What some functions can reach: files, and a pickle of the variables and saved files that their code names."""

    files: tuple[tuple[str, bytes], ...] = dataclasses.field(repr=False)
    state: bytes = dataclasses.field(repr=False)

    @classmethod
    def of(cls, functions: Iterable[str], where: Path | MFiles | Workspace, line: Line) -> "Surroundings":
        files = files_of(where)
        held, words = files.needed_by(functions)
        space = where if isinstance(where, Workspace) else None
        shared = space.globals | {name: space.variables.get(name, EMPTY) for name in space.shared} if space else {}
        base = space.variables if space and "evalin" in words else {}
        saved = (space.saved if space else files.saved) if "load" in words or "importdata" in words else {}
        tables = [{k: _portable(v, line) for k, v in table.items() if k in words} for table in (shared, base, saved)]
        return cls(tuple(sorted(held.items())), pickle.dumps((*tables, space.lost if space else None)))

    def run(self, action: Callable[[Machine], Any], line: Line, structures: Mapping[str, Any]) -> "Outcome":
        """`action` on a new machine, where `structures` are the global `M_` and its kin."""
        shared, base, saved, lost = pickle.loads(self.state)
        machine = Machine(MFiles(None, saved, dict(self.files)), LIBRARY, line)
        machine.globals, machine.frame.variables, machine.frame.lost = shared | dict(structures), base, lost
        machine.nan_for_complex = True
        errors: list[Jump] = []
        try:
            with np.errstate(all="ignore"):
                result = machine.landing("error", lambda: action(machine), errors.append)
        except (Lost, *FAILURES) as error:
            raise machine.lose(error).refusal("the result") from None
        except Jump as jump:
            raise jump.line.error(f"This {jump.kind} is outside any loop. Remove it.") from None
        if machine.doubtful_error:
            raise machine.doubtful_error.refusal("whether the function stops with an error")
        return Outcome(result, machine, errors[0] if errors else None)


class Outcome(NamedTuple):
    result: Any
    """None if the code stops with an error at any values. Where it does so at some, its numbers are NaN there."""
    machine: Machine
    error: Jump | None


def files_of(where: Path | MFiles | Workspace) -> MFiles:
    files = where.files if isinstance(where, Workspace) else where
    return files if isinstance(files, MFiles) else MFiles(files, {})


@dataclasses.dataclass(frozen=True)
class MatlabFunction:
    """A function file."""

    name: str
    surroundings: Surroundings

    @classmethod
    def find(cls, name: str, where: Path | MFiles | Workspace) -> "MatlabFunction | None":
        """In a folder, or as the file would find it at the point of a workspace. None if there is no such file."""
        try:
            file = files_of(where).code(name := name.removesuffix(".m"))
        except Lost as lost:
            raise InputError(f"Cannot read {name}.m: the code {getattr(lost.args[0], 'why', lost)}.") from None
        if file is not None and file.main is None:
            raise InputError(f"{name}.m must be a function. Start it with a line such as `function y = {name}(x)`.")
        return cls(name, Surroundings.of([name], where, file.main.line)) if file and file.main else None

    @property
    def file(self) -> MFile:
        key = MFiles(None, {}).key(f"{self.name}.m")
        return read_m_file(key.rpartition("/")[2], dict(self.surroundings.files)[key])

    @property
    def definition(self) -> Definition:
        assert self.file.main is not None
        return self.file.main

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.definition.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.definition.outputs

    def __call__(self, *arguments: Any, nargout: int = 1) -> list[Any]:
        """Its results, which are NaN where it stops with an error. A vector is passed as a column.

        An argument that the function names `M_` or `options_` is also the global of that name.
        """
        values, line = [_argument(argument) for argument in arguments], self.definition.line
        named = {name: x for name, x in zip(self.inputs, values, strict=False) if name in ("M_", "options_", "oo_")}
        named.update(("M_", x) for x in values if isinstance(x, PartialStruct) and "param_names" in x)
        structures = dict.fromkeys(("M_", "options_", "oo_"), PartialStruct()) | named

        def call(machine: Machine) -> dict[str, Any]:
            results = machine.call_defined(self.file, self.definition, values, nargout)
            return {str(k): result for k, result in enumerate(results[:nargout])}

        results, machine, _ = self.surroundings.run(call, line, structures)
        for notice in dict.fromkeys(machine.notices):
            warn(notice)
        if results is None:
            return [np.full((1, 1), np.nan)] * nargout
        return [_result(result, f"the result of {self.name}", line) for result in results.values()]
