"""The compiled programs that a process holds: the most recently used ones, and those being compiled ahead of need.

A program holds megabytes of memory and hundreds of memory maps, of which Linux allows a process 65,530. JAX frees a
function's programs when the function goes, so each is made from a function of its own, which only this store keeps.
"""

import collections
import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from qbjax.runtime.tracing import is_traced

MOST_PROGRAMS = 64


class Program:
    """A jitted function that is compiled once, even if two threads want it at the same time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._compiling, self._ready = function, threading.Lock(), False

    def __call__(self, *arguments: Any) -> Any:
        if self._ready:
            return self._function(*arguments)
        with self._compiling:
            results = self._function(*arguments)
            self._ready = True
        return results


_held: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
_lock = threading.RLock()


def program_for(key: Hashable, make: Callable[[], Callable[..., Any]]) -> Program:
    """`make` gives the jitted function, and must not compile it."""
    with _lock:
        if (program := _held.get(key)) is None:
            program = _held[key] = Program(make())
        _held.move_to_end(key)
        while len(_held) > MOST_PROGRAMS:
            _held.popitem(last=False)
    return program


@contextlib.contextmanager
def compiling_ahead(*jobs: Callable[[], Any]) -> Iterator[None]:
    """Run the jobs in turn on another thread, for the programs that they compile. XLA does not hold Python's lock.

    A job's failure is dropped, since it recurs in the work that needs the program. So is a job that has not begun
    when the context ends.
    """
    if is_traced() or not jobs:
        yield
        return
    pool = ThreadPoolExecutor(1, "qbjax-compiler")
    try:
        for job in jobs:
            pool.submit(job)
        yield
    finally:
        pool.shutdown(cancel_futures=True)
