"""The variables of running MATLAB, and the branches that it takes when a condition is a JAX tracer.

Such a condition has no value yet, so both branches run and their variables are merged by `where`. A branch that
leaves by `return`, `break`, `continue` or `error` waits, with its condition, until the place where it would land.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from qbjax.modfile.matlab.values import (
    CellArray,
    Entries,
    Lost,
    Unknown,
    attempt,
    boxed,
    contents,
    is_logical,
    is_number,
    is_text,
    is_traced,
    is_tracer,
    numbers,
    objects,
    packed,
    shape_of,
)
from qbjax.modfile.source import Line

MOST_WORK = 500_000
"""Operations on small arrays. Beyond it no loop is followed, and half as much again ends the reading."""
_TRACED_COST = 25  # of an operation on tracers, which must be compiled too


class Jump(Exception):
    """`return`, `break`, `continue` or `error`."""

    def __init__(self, kind: str, line: Line, message: str = "") -> None:
        self.kind, self.line, self.message = kind, line, message


@dataclasses.dataclass(eq=False)
class CallFrame:
    """The workspace of one call. `home` is the file whose subfunctions are in sight."""

    variables: dict[str, Any]
    home: Any = None
    function: Any = None
    counts: tuple[int, int] = (0, 0)
    """Its `nargin` and `nargout`."""
    shared: dict[str, str] = dataclasses.field(default_factory=dict)
    """For each global or persistent variable, its key among the globals."""
    lost: Unknown | None = None
    """Code that may have made any variable."""


@dataclasses.dataclass(eq=False)
class BranchRoute:
    """The condition under which the present statement runs."""

    holds: Any = True
    guarded: dict[int, tuple[Any, Any]] = dataclasses.field(default_factory=dict)


class Ending(NamedTuple):
    """How one branch ended."""

    route: BranchRoute
    tables: list[dict[str, Any]]
    result: Any = None
    jump: Jump | None = None


class RunState:
    def __init__(self, line: Line) -> None:
        self.line = line
        self.frames = [CallFrame({})]
        self.globals: dict[str, Any] = {}
        self.route = BranchRoute()
        self.waiting: list[Ending] = []
        self.forks = 0
        """How many conditions on tracers enclose the present statement."""
        self.doubt: Unknown | None = None
        """Why the present statement may or may not run. All that it sets is then unknown."""
        self.work = 0.0

    @property
    def frame(self) -> CallFrame:
        return self.frames[-1]

    def spend(self, work: float) -> None:
        self.work += work
        if self.work > 1.5 * MOST_WORK:
            raise self.line.error(
                f"The MATLAB code needs more than the limit of {MOST_WORK:,} operations. Compute the values in "
                "MATLAB, and load them from a MAT file."
            )

    def _place(self, name: str) -> tuple[dict[str, Any], str]:
        """A global that the base workspace has declared is kept among its variables, where Dynare's statements look."""
        frame, base = self.frames[-1], self.frames[0]
        if (key := frame.shared.get(name)) is None:
            return frame.variables, name
        return base.variables if key in base.shared else self.globals, key

    def read(self, name: str) -> Any:
        """A variable, or None."""
        table, key = self._place(name)
        return None if (value := table.get(key)) is None else boxed(value)

    def write(self, name: str, value: Any) -> None:
        table, key = self._place(name)
        table[key] = value

    def lose_variables(self, doubt: Unknown) -> None:
        for name in [*self.frame.variables, *self.frame.shared]:
            table, key = self._place(name)
            table[key] = doubt
        self.frame.lost = doubt

    def lose_everything(self, doubt: Unknown) -> None:
        """After code that is not in sight."""
        self.lose_variables(doubt)

    def tables(self) -> list[dict[str, Any]]:
        return [self.globals, *(frame.variables for frame in self.frames)]

    def ending(self, result: Any = None, jump: Jump | None = None) -> Ending:
        return Ending(self.route, [dict(table) for table in self.tables()], result, jump)

    def resume(self, ending: Ending) -> None:
        self.route = ending.route
        for table, saved in zip(self.tables(), ending.tables, strict=False):
            table.clear()
            table.update(saved)

    def choose(self, condition: Any, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
        """`first()` if the condition holds, and otherwise `second()`."""
        if not is_tracer(condition):
            return first() if condition else second()
        self.spend(4 * _TRACED_COST)
        start, count, endings = self.ending(), len(self.waiting), []
        for holds, action in ((condition, first), (~condition, second)):
            self.resume(
                start._replace(route=BranchRoute(holds if start.route.holds is True else start.route.holds & holds))
            )
            try:
                self.forks += 1
                endings.append(self.ending(action()))
            except Jump as jump:
                self.waiting.append(self.ending(jump=jump))
            finally:
                self.forks -= 1
        return self.merge(endings, start.route, count)

    def landing(self, kind: str, action: Callable[[], Any], then: Callable[[Jump], Any] = lambda _: None) -> Any:
        """Run `action`, as the place where jumps of one kind land and go on with `then`."""
        route, count, endings = self.route, len(self.waiting), []
        try:
            result = action()
            if len(self.waiting) == count:
                return result
            endings.append(self.ending(result))
        except Jump as jump:
            if len(self.waiting) == count:
                if jump.kind != kind:
                    raise
                return then(jump)
            self.waiting.append(self.ending(jump=jump))
        landed = [ending for ending in self.waiting[count:] if ending.jump and ending.jump.kind == kind]
        self.waiting[count:] = [ending for ending in self.waiting[count:] if ending.jump and ending.jump.kind != kind]
        for ending in landed:
            self.resume(ending)
            try:
                assert ending.jump is not None
                endings.append(self.ending(then(ending.jump)))
            except Jump as jump:
                self.waiting.append(self.ending(jump=jump))
        return self.merge(endings, route, count)

    def merge(self, endings: Sequence[Ending], route: BranchRoute, count: int) -> Any:
        """Go on from all the endings at once. They began on `route`, when `count` jumps were waiting."""
        if not endings:
            self.resume(last := self.waiting.pop())
            assert last.jump is not None
            raise last.jump
        merged, depth = endings[-1], len(self.frames) + 1
        for other in endings[-2::-1]:
            pick = functools.partial(self.select, other.route.holds)
            tables = [pick(a, b) for a, b in zip(other.tables[:depth], merged.tables, strict=False)]
            merged = Ending(route, tables, pick(other.result, merged.result))
        if len(self.waiting) > count:
            holds = [ending.route.holds for ending in endings]
            route = endings[0].route if len(endings) == 1 else BranchRoute(functools.reduce(operator.or_, holds))
        self.resume(merged._replace(route=route))
        return merged.result

    def select(self, holds: Any, a: Any, b: Any) -> Any:
        """`a` where the condition holds, and otherwise `b`. A number that only one branch defines is otherwise NaN."""
        if a is b:
            return a
        self.spend(1)
        if isinstance(a, Unknown) or isinstance(b, Unknown):
            return a if isinstance(a, Unknown) else b
        if a is None or b is None:
            if not is_number(only := b if a is None else a) and type(only) is not dict:
                return only
            blank: Any = {} if isinstance(only, dict) else np.full(shape_of(only), np.nan)
            a, b = (blank if side is None else side for side in (a, b))
        if isinstance(a, dict) and isinstance(b, dict):
            return type(a)({name: self.select(holds, a.get(name), b.get(name)) for name in a | b})
        if isinstance(a, list) and isinstance(b, list):
            return [self.select(holds, x, y) for x, y in zip(a, b, strict=False)]
        return attempt(lambda: self._select_array(holds, boxed(a), boxed(b)), self.line)

    def _select_array(self, holds: Any, a: Any, b: Any) -> Any:
        if shape_of(a) == shape_of(b):
            if isinstance(a, CellArray) and isinstance(b, CellArray):
                return CellArray(objects(self.select(holds, contents(a), contents(b)), shape_of(a)))
            if is_text(a) and is_text(b) and np.array_equal(a, b):
                return a
            if is_number(a) and is_number(b):
                if not is_tracer(a) and not is_tracer(b) and np.prod(shape_of(a)) <= 2000:
                    pairs = zip(*((x.data if isinstance(x, Entries) else x).ravel("F") for x in (a, b)), strict=True)
                    return packed(objects((self._select_entry(holds, x, y) for x, y in pairs), shape_of(a)))
                chosen = jnp.where(holds, numbers(a), numbers(b))
                return chosen != 0 if is_logical(a) and is_logical(b) else chosen
        raise Lost("gives a variable a size, a kind or a text that depends on the values of parameters")

    def _select_entry(self, holds: Any, a: Any, b: Any) -> Any:
        if isinstance(a, Unknown) or isinstance(b, Unknown):
            return a if isinstance(a, Unknown) else b
        if a is b or (not is_tracer(a) and not is_tracer(b) and (a == b or (a != a and b != b))):
            return a
        self.spend(_TRACED_COST)
        return jnp.where(holds, a, b)

    def guarded(self, value: Any) -> Any:
        """An operand, through which no derivative flows unless this branch is taken.

        A branch that is not taken may compute NaN, and zero times that would spoil the whole gradient.
        """
        route = self.route
        if route.holds is True or not is_traced(value):
            return value
        if id(value) not in route.guarded:
            if isinstance(value, Entries):
                safe: Any = Entries(objects(map(self.guarded, contents(value)), value.data.shape))
            else:
                safe = jnp.where(route.holds, value, lax.stop_gradient(value)) if value.dtype == float else value
            route.guarded[id(value)] = value, safe
        return route.guarded[id(value)][1]

    def computed(self, value: Any, *, guarded: bool = False) -> Any:
        """Count the work of a result. One whose operands were `guarded` needs no guard itself on this route."""
        if isinstance(value, np.ndarray):
            self.spend(1 + value.size / 100)
        elif isinstance(value, str | CellArray):
            self.spend(1 + (len(value) / 100 if isinstance(value, str) else value.data.size / 4))
        elif is_traced(value):
            self.spend(_TRACED_COST)
            if guarded and self.route.holds is not True:
                self.route.guarded[id(value)] = value, value
        return value
