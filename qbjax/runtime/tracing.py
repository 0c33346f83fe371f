"""Code that runs in Python when it is called directly, and traces into one pure function under `jit`."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from qbjax.runtime import progress
from qbjax.runtime.precision import require_doubles

P = ParamSpec("P")
T = TypeVar("T")

with jax.core.eval_context():
    _OUTSIDE = get_opaque_trace_state()


def is_traced(*values: Any) -> bool:
    """Whether a JAX transformation is under way. All numerical work asks this, so it checks the precision too."""
    require_doubles()
    if get_opaque_trace_state() == _OUTSIDE:
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in [jax.lax.iota(np.int32, 1), *jax.tree.leaves(values)])


def namespace(*values: Any) -> Any:
    """`jax.numpy` under a transformation, and otherwise NumPy, which needs no compiling."""
    return jnp if is_traced(*values) else np


def to_python(value: Any) -> Any:
    """An array as Python's own numbers, unless it is traced."""
    return value if isinstance(value, jax.core.Tracer) else np.asarray(value).tolist()


def same_values(first: Any, second: Any) -> bool:
    """Whether two trees are known to be equal. A traced array equals only itself."""

    def same(a: Any, b: Any) -> bool:
        if a is b or isinstance(a, jax.core.Tracer) or isinstance(b, jax.core.Tracer):
            return a is b
        return bool(np.array_equal(a, b, equal_nan=True) if eqx.is_array(a) else a == b)

    (ours, structure), (theirs, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    return bool(structure == other) and all(map(same, ours, theirs))  # type: ignore[operator]


def traceable(front: Callable[P, T]) -> Callable[P, T]:
    """Let a front be mapped without `jit`. Its loops must be all in Python or all traced."""

    @functools.wraps(front)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        partly_traced = is_traced(args, kwargs) and not is_traced()
        return (eqx.filter_jit(front) if partly_traced else front)(*args, **kwargs)

    return call


def repeat(condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """A `while` loop."""
    if is_traced(state):
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def when(condition: Any, change: Callable[[T], T], state: T) -> T:
    """`change(state)` if the condition holds, and otherwise `state`. The two must be like trees."""
    if isinstance(condition, jax.core.Tracer):
        changed: T = jax.lax.cond(condition, change, lambda same: same, state)
        return changed
    return change(state) if condition else state


def choose(condition: Any, if_true: T, if_false: T) -> T:
    """One of two like trees. Under `vmap` both sides of a branch run anyway."""
    if isinstance(condition, jax.core.Tracer):
        return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)
    return if_true if condition else if_false


def collect(body: Callable[[T, Any], tuple[T, Any]], state: T, count: int, label: str = "") -> tuple[T, Any]:
    """A `scan` over the numbers below `count`. With a label it moves the progress bar."""
    if is_traced(state):
        return jax.lax.scan(body, state, np.arange(count))
    outputs = []
    for index in np.arange(count):
        if label:
            progress.report(label, index / count)
        state, output = body(state, index)
        outputs.append(output)
    return state, jax.tree.map(lambda *parts: np.stack(parts), *outputs)
