"""`fzero`, `fsolve`, `csolve` and their kin, as exact roots. Options that tune their searches have no effect."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qbjax.modfile.matlab import indexing
from qbjax.modfile.matlab.commands import as_handle
from qbjax.modfile.matlab.machine import Builtin, Machine
from qbjax.modfile.matlab.roots import Found, host_root, traced_root
from qbjax.modfile.matlab.state import MOST_WORK, BranchRoute, Jump
from qbjax.modfile.matlab.values import (
    EMPTY,
    FAILURES,
    Entries,
    Lost,
    PartialStruct,
    Unknown,
    boxed,
    is_traced,
    is_tracer,
    library_for,
    numbers,
    objects,
    shape_of,
    size_of,
)

MOST_UNKNOWNS = 200
_MOST_ON_HOST = 0.8 * MOST_WORK  # a search that comes this near the limit is compiled instead
_WORK_OF_COMPILING = 25_000


class _ForJax(Exception):
    """The equations turn out to hold tracers, or to take long."""


@contextlib.contextmanager
def _searching(machine: Machine) -> Iterator[None]:
    machine.searches += 1
    try:
        yield
    finally:
        machine.searches -= 1


class _RootProblem:
    def __init__(self, machine: Machine, function: Any, start: Any, more: Sequence[Any], *, scalar: bool) -> None:
        self._machine, self._function, self._more, self._scalar = machine, as_handle(machine, function), more, scalar
        self._start, self._shape = numbers(start).ravel("F"), (1, 1) if scalar else shape_of(start)
        self._residual_shape: tuple[int, ...] | None = None
        if not 0 < len(self._start) <= (2 if scalar else MOST_UNKNOWNS):
            raise Lost(f"solves for no unknown, or for more than the limit of {1 if scalar else MOST_UNKNOWNS}")

    def _boxed(self, x: Any) -> Any:
        return Entries(objects(list(x), self._shape)) if is_tracer(x) else x.reshape(self._shape, order="F")

    def _residuals(self, x: Any) -> Any:
        """An error in the user's function, or a complex number, gives NaN. The function leaves no trace."""
        machine = self._machine
        before, mode = machine.ending(), machine.nan_for_complex
        if machine.work > MOST_WORK:
            raise Lost(f"goes beyond the limit of {MOST_WORK:,} operations")
        machine.route, machine.nan_for_complex = BranchRoute(), True
        try:
            result = machine.landing("error", lambda: machine.call(self._function, [self._boxed(x), *self._more], 1)[0])
        finally:
            pairs = zip(machine.tables(), before.tables, strict=True)
            self._sets_globals = any(x is not old.get(name) for new, old in pairs for name, x in new.items())
            machine.resume(before)
            machine.nan_for_complex = mode
        if result is None:
            return np.full(self._residual_shape or self._shape, np.nan).ravel()
        self._residual_shape = shape_of(result)
        if self._scalar and size_of(result) != 1:
            raise Lost("gives fzero a function of more than one value")
        return numbers(result).ravel("F")

    def _on_host(self) -> Found:
        def residuals(x: np.ndarray) -> np.ndarray:
            if self._machine.work > _MOST_ON_HOST or is_tracer(result := self._residuals(x)):
                raise _ForJax
            return np.asarray(result)

        count = len(residuals(self._start[:1] if self._scalar else self._start))
        return host_root(residuals, self._start, count, scalar=self._scalar)

    def _on_tracers(self) -> Found:
        machine = self._machine
        point = jax.ShapeDtypeStruct((1 if self._scalar else len(self._start),), float)
        traced = jax.make_jaxpr(lambda x: self._residuals(x))(point)
        # What the function captured becomes an argument, so that the root has derivatives with respect to it.
        varying = [k for k, part in enumerate(traced.consts) if is_tracer(part)]
        kinds = [traced.consts[k].dtype for k in varying]
        fixed = [None if is_tracer(part) else part for part in traced.consts]
        jaxpr = traced.jaxpr

        def residuals(x: Any, given: list[Any]) -> Any:
            parts = dict(zip(varying, (a.astype(kind) for a, kind in zip(given, kinds, strict=True)), strict=True))
            return jax.core.eval_jaxpr(jaxpr, [parts.get(k, part) for k, part in enumerate(fixed)], x)[0]

        given = [traced.consts[k].astype(float) for k in varying]
        found = traced_root(residuals, self._scalar, self._start, jnp.asarray(machine.route.holds, float), given)
        found = found._replace(is_root=found.is_root > 0)
        return found if is_tracer(found.x) else Found(*map(np.asarray, found))

    def solve(self) -> Found:
        """The root as a value of MATLAB's, which is NaN or unknown if there is none."""
        machine, before = self._machine, self._machine.work
        try:
            if is_tracer(self._start) or any(map(is_traced, [*self._more, *self._function.captured.values()])):
                raise _ForJax
            with _searching(machine):
                found = self._on_host()
        except _ForJax:
            if machine.work > _MOST_ON_HOST and machine.searches:
                raise  # the search around this one is compiled, with this one inside
            machine.work -= 0.5 * (machine.work - before)  # the rest of the code needs room too
            found = self._on_tracers()
            machine.spend(0 if is_tracer(found.x) else _WORK_OF_COMPILING)
        xp = library_for(found.x)
        x = self._boxed(xp.where(found.is_root, found.x, np.nan))
        if xp is np and not found.is_root and not machine.nan_for_complex:
            x = Unknown(machine.line, "looks for a root, and none was found")
        if self._sets_globals or not machine.nan_for_complex:  # what the function sets must be as it is at the root
            machine.landing("error", lambda: machine.call(self._function, [x, *self._more], 1))
        residual = xp.where(xp.isnan(found.residual), np.inf, found.residual)
        return Found(x, indexing.reshaped(boxed(residual), self._residual_shape or self._shape), found.is_root)


def _root(machine: Machine, function: Any, start: Any, more: Sequence[Any], *, scalar: bool = False) -> Found:
    try:
        if machine.doubt:
            raise Lost(machine.doubt)
        return _RootProblem(machine, function, start, more, scalar=scalar).solve()
    except (Lost, *FAILURES) as error:
        machine.may_call([as_handle(machine, function)], unknown := machine.lose(error))
        raise Lost(unknown) from None


def _flag(found: Found, success: float, failure: float) -> Any:
    return boxed(library_for(found.is_root).where(found.is_root, success, failure))


def _report(machine: Machine) -> list[Any]:
    return [PartialStruct(), *[Unknown(machine.line, "takes details of a solver's search")] * 2]


def _fzero(machine: Machine, _: int, function: Any, start: Any, options: Any = EMPTY, *more: Any) -> list[Any]:
    found = _root(machine, function, start, more, scalar=True)
    if size_of(start) == 2:

        def stop() -> None:
            raise Jump("error", machine.line, "fzero finds no zero in this interval.")

        machine.choose(found.is_root, lambda: None, stop)
    return [found.x, found.residual, _flag(found, 1, -6), *_report(machine)]


def _fsolve(machine: Machine, _: int, function: Any, start: Any, options: Any = EMPTY, *more: Any) -> list[Any]:
    found = _root(machine, function, start, more)
    return [found.x, found.residual, _flag(found, 1, -2), *_report(machine)]


def _csolve(machine: Machine, _: int, function: Any, start: Any, *rest: Any) -> list[Any]:
    found = _root(machine, function, start, rest[3:])
    return [found.x, _flag(found, 0, 4)]


def _dynare_solve(machine: Machine, _: int, function: Any, start: Any, *rest: Any) -> list[Any]:
    """Dynare 6 put three settings before `options_`, after which come the function's own arguments."""
    found = _root(machine, function, start, rest[1 if rest and isinstance(rest[0], dict) else 4 :])
    return [found.x, _flag(found, 0, 1), found.residual, *_report(machine)[1:]]


def _settings(machine: Machine, _: int, *__: Any) -> list[Any]:
    return [PartialStruct()]


SOLVERS = {
    "fzero": Builtin(_fzero),
    "fsolve": Builtin(_fsolve),
    "csolve": Builtin(_csolve, comes_first=True),
    "dynare_solve": Builtin(_dynare_solve, comes_first=True),
    "optimset": Builtin(_settings),
    "optimoptions": Builtin(_settings),
}
