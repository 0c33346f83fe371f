"""A `while` loop whose condition is a JAX tracer, as a scan of bounded length that can be differentiated."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qbjax.modfile.matlab.state import BranchRoute, Jump, RunState
from qbjax.modfile.matlab.values import (
    Entries,
    Unknown,
    boxed,
    contents,
    is_logical,
    is_number,
    numbers,
    operand,
    shape_of,
)

MOST_TRACED_TURNS = 500
_ENDINGS = {"break": 0.0, "return": 2.0, "error": 3.0}
_GOING = 1.0

Key = tuple[int, str]
"""A variable, by the position of its table and its name."""


def repeat_traced(state: RunState, turn: Callable[[], None]) -> None:
    """Repeat `turn` until it jumps. To reach the limit on turns is an error of the MATLAB code."""
    start, line = state.ending(), state.line
    carried: dict[Key, Any] = {}
    lost: dict[Key, Unknown] = {}
    masks: set[Key] = set()
    landed: set[str] = set()

    def land(jump: Jump) -> Any:
        landed.add(jump.kind)
        return boxed(_ENDINGS[jump.kind])

    def enter(values: dict[Key, Any], route: BranchRoute) -> None:
        state.resume(start._replace(route=route))
        for key, value in (values | lost).items():
            state.tables()[key[0]][key[1]] = boxed(value != 0 if key in masks and key not in lost else value)

    def step(values: dict[Key, Any]) -> tuple[Any, dict[Key, Any]]:
        """How one turn ends, and the variables after it. It also notes those that turn out to change."""
        enter(values, BranchRoute())
        before = state.ending().tables

        def action() -> Any:
            turn()
            return boxed(_GOING)

        run: Callable[[], Any] = action
        for kind in _ENDINGS:
            run = functools.partial(state.landing, kind, run, land)
        ending = operand(run())
        for depth, table in enumerate(state.tables()):
            for name, new in table.items():
                if (key := (depth, name)) in lost or new is (old := before[depth].get(name)):
                    continue
                if unknown := _obstacle(old, new, Unknown(line, f"changes the size or kind of {name} in a loop")):
                    lost[key] = unknown
                elif key not in carried:
                    carried[key] = np.full(shape_of(new), np.nan) if old is None else old
                    masks.update([key] if is_logical(new) else [])
        return ending, {key: numbers(state.tables()[key[0]][key[1]]) for key in values if key not in lost}

    def initial() -> dict[Key, Any]:
        return {key: numbers(value) for key, value in carried.items() if key not in lost}

    def advance(carry: tuple[Any, dict[Key, Any]], _: None) -> tuple[Any, None]:
        return lax.cond(carry[0] == _GOING, lambda: step(carry[1]), lambda: carry), None

    try:
        count = -1
        while count < (count := len(carried) + len(lost)):
            jax.eval_shape(lambda values: step(values), initial())
        going = jnp.where(start.route.holds, _GOING, _ENDINGS["break"]).astype(float)
        (ending, final), _ = lax.scan(advance, (going, initial()), length=MOST_TRACED_TURNS)
    finally:
        state.resume(start)
    enter(final, start.route)

    def leave(kind: str) -> None:
        raise Jump(kind, line)

    state.choose(ending % 2 == 1, lambda: leave("error"), lambda: None)
    if "return" in landed:
        state.choose(ending == _ENDINGS["return"], lambda: leave("return"), lambda: None)


def _obstacle(old: Any, new: Any, changed: Unknown) -> Unknown | None:
    """Why a variable cannot be carried from turn to turn."""
    for value in (new, *([] if old is None else [old])):
        parts = contents(value) if isinstance(value, Entries) else [value]
        if unknown := next((part for part in parts if isinstance(part, Unknown)), None):
            return unknown
        if not is_number(value) or shape_of(value) != shape_of(new):
            return changed
    return None
