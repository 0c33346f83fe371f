"""Sharing work in NumPy among the cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from qbjax.runtime.portable import portable

T = TypeVar("T")

_MOST_THREADS = 8  # more would wait for Python's lock
_SPARE = 2**24  # bytes


def count_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[Any], T], jobs: Iterable[Any]) -> list[T]:
    """For jobs that call no compiled program. NumPy lets other threads run while it computes."""
    # glibc returns a freed array to the system unless it has freed a larger one before, and each job would then pay
    # for fresh pages. This one is never written to, so it costs nothing.
    np.empty(_SPARE, np.uint8)
    with ThreadPoolExecutor(min(count_cores(), _MOST_THREADS)) as pool:
        return list(pool.map(portable(work), jobs))
