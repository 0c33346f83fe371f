"""How much memory this process could have, and the refusal of work that cannot fit in it."""

import contextlib
import decimal
import functools
import math
import re
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import psutil

from qbjax.results.errors import InputError

_ROOT = Path("/")
_ALWAYS_FITS = 10**7  # bytes. Asking the system takes longer than such work does.
_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_CGROUP_FILES = ("memory.max", "memory.swap.max", "memory.limit_in_bytes", "memory.memsw.limit_in_bytes")
"""Two of version 2, and two of version 1. Containers and schedulers such as SLURM set them."""


def check_memory(numbers: int, what: str, remedy: str, *, on_device: bool = False) -> None:
    """Refuse `what` if the 64-bit `numbers` that it holds at once cannot fit.

    Count only arrays that are sure to exist together. The limit is all the memory that the process could have, and not
    what is free now, so nothing is refused that would have fitted. With `on_device` they are in one compiled program.
    """
    if (needed := 8 * int(numbers)) <= _ALWAYS_FITS:
        return
    limit, holder = (_accelerator_limit() if on_device else None) or host_limit()
    if needed > limit:
        raise InputError(f"{what} would need at least {_size(needed)} of memory, and {holder} {_size(limit)}. {remedy}")


def host_limit() -> tuple[float, str]:
    """In bytes, with swap, and words for what sets it."""
    memory, swap = _installed()
    own = {name: min(_cgroup_limits(name), default=math.inf) for name in _CGROUP_FILES}
    contained = min(own["memory.max"], own["memory.limit_in_bytes"]) + min(swap, own["memory.swap.max"])
    limits = [
        (memory + swap, "this machine has"),
        (min(contained, own["memory.memsw.limit_in_bytes"]), "this job or container is limited to"),
    ]
    if sys.platform == "linux" and (addresses := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append((addresses, "ulimit -v limits this process to"))
    return min(limits, key=lambda pair: pair[0])


def parse_size(size: float | str, name: str) -> float:
    """Bytes, from a number or from text such as "4GB"."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) ?([kmgt]i?)?b?", str(size).strip().lower())
    if not match or not float(match[1]):
        raise InputError(f'{name} must be a number of bytes, or a size such as "4GB", not {size!r}.')
    return float(match[1]) * _UNITS[match[2] or ""]


@functools.cache
def _installed() -> tuple[int, int]:
    """Memory and swap. macOS and Windows add swap as it is needed, while the disk has room."""
    swap = psutil.swap_memory().total
    return psutil.virtual_memory().total, swap if sys.platform == "linux" else swap + shutil.disk_usage(_ROOT).free


def _cgroup_limits(name: str) -> Iterator[int]:
    """Those of this process's group and of each group above it. A container may see only the last few, at the top."""
    with contextlib.suppress(OSError, ValueError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers in ("", "memory"):
                group = Path(path.lstrip("/"))
                for level in (group, *group.parents):
                    with contextlib.suppress(OSError, ValueError):  # "max" means no limit
                        yield int((_ROOT / "sys/fs/cgroup" / controllers / level / name).read_text())


def _accelerator_limit() -> tuple[float, str] | None:
    limit = max((device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices())
    return (limit, "JAX's share of the accelerator is") if limit else None


def _size(count: float) -> str:
    unit, scale = next((pair for pair in (("TB", 10**12), ("GB", 10**9)) if count >= pair[1]), ("MB", 10**6))
    figure = decimal.Decimal(count) / scale  # a whole number may be too large for a float
    return f"{figure:{',.1f' if figure < 10**6 else '.1e'}} {unit}"
