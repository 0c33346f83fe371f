"""The compiled programs that a process holds: the most recently used ones, and those being compiled ahead of need.

A program holds megabytes of memory and hundreds of memory maps, of which Linux allows a process 65,530. JAX frees a
function's programs when the function goes, so each is made from a function of its own, which only this store keeps.
"""

import collections
import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax

from qbjax.runtime.arguments import Static, combine, split_static
from qbjax.runtime.tracing import is_traced

P = ParamSpec("P")
T = TypeVar("T")

MOST_PROGRAMS = 80

_has_compiler = contextvars.ContextVar("has_compiler", default=False)
_is_compiler = contextvars.ContextVar("is_compiler", default=False)


class _AlreadyCompiledError(Exception):
    """Ends a job of `compiling_ahead`, which has no use for the program's result."""


class Flattened:
    """A function that gives the leaves of its result. One of JAX's caches would keep the tree, and a model in it."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self._function, self.__name__ = function, name
        self.tree: Any = None

    def __call__(self, *arguments: Any) -> list[Any]:
        leaves, self.tree = jax.tree.flatten(self._function(*arguments))
        return leaves


class Jitted:
    """A jitted function that is compiled once, even if two threads want it at the same time."""

    def __init__(self, function: Callable[..., Any], name: str, options: dict[str, Any] | None = None) -> None:
        self._flat = Flattened(function, name)
        self._jitted = jax.jit(self._flat, compiler_options=options)
        self._compiling, self._ready = threading.RLock(), False

    def __call__(self, *arguments: Any) -> Any:
        if self._ready and _is_compiler.get() and not is_traced(arguments):
            raise _AlreadyCompiledError
        with contextlib.nullcontext() if self._ready else self._compiling:
            leaves = self._jitted(*arguments)
            self._ready = True
        return jax.tree.unflatten(self._flat.tree, leaves)


_held: collections.OrderedDict[Hashable, Jitted] = collections.OrderedDict()
_lock = threading.RLock()


def program_for(key: Hashable, make: Callable[[], Jitted]) -> Jitted:
    with _lock:
        if (program := _held.get(key)) is None:
            program = _held[key] = make()
        _held.move_to_end(key)
        while len(_held) > MOST_PROGRAMS:
            _held.popitem(last=False)
    return program


def jit_by_model(function: Callable[P, T]) -> Callable[P, T]:
    """`jit`, with all but the arrays static. JAX's own would keep a trace and a program for every model that it met."""

    def make(static: Static) -> Jitted:
        apply: Callable[..., T] = function
        return Jitted(lambda arrays: apply(*combine(arrays, static)), function.__name__)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        assert not kwargs
        arrays, static = split_static(args)
        result: T = program_for((function, static), lambda: make(static))(arrays)
        return result

    return call


@contextlib.contextmanager
def compiling_ahead(*jobs: Callable[[], Any]) -> Iterator[None]:
    """Run the jobs in turn on another thread, each for the one program that it calls. XLA does not hold Python's lock.

    A job's failure is dropped, since it recurs in the work that needs the program. So is a job that has not begun
    when the context ends. Within another such context this one does nothing, so the outer one lists its jobs too.
    """
    if is_traced() or not jobs or _has_compiler.get():
        yield
        return
    pool, token = ThreadPoolExecutor(1, "qbjax-compiler", lambda: _is_compiler.set(True)), _has_compiler.set(True)
    try:
        for job in jobs:
            pool.submit(job)
        yield
    finally:
        _has_compiler.reset(token)
        pool.shutdown(cancel_futures=True)
