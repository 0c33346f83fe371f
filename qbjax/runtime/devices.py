"""Setting up JAX: a CPU device for each core, and the cache of programs on disk."""

import os
from pathlib import Path
from typing import Literal

import jax

from qbjax.results.errors import check_count, warn
from qbjax.runtime import disk_cache, trace_cache
from qbjax.runtime.memory import parse_size
from qbjax.runtime.threads import count_cores

_CACHE_SIZE = 2e9


def configure(
    *,
    cpu_devices: int | None = None,
    cache: bool | str | os.PathLike[str] = True,
    cache_size: float | str | None = None,
) -> None:
    """Give JAX one CPU device for each core, and keep programs on disk. Call it before any computation.

    Once JAX has computed anything its devices cannot change, and asking for another number gives a warning.

    Parameters
    ----------
    cpu_devices : int, optional
        How many CPU devices to make. The default is the number of cores that the process may use.
    cache : bool or path, default True
        A folder for traced and compiled programs. False sets up none, and leaves any earlier setting as it is. True
        takes JAX's own setting if there is one, and otherwise `qbjax` in the user's cache folder.
    cache_size : float or str, optional
        The most that the cache may hold, in bytes or as "500MB". The programs that were used longest ago are removed
        first, and no other file ever is. The default is JAX's `jax_compilation_cache_max_size` if set, or else 2 GB.

    Examples
    --------
    >>> import qbjax as qb
    >>> import jax
    >>> qb.configure(cpu_devices=2, cache=False)
    >>> len(jax.devices("cpu"))
    2
    """
    limit = jax.config.values["jax_compilation_cache_max_size"]
    limit = parse_size(cache_size, "cache_size") if cache_size is not None else _CACHE_SIZE if limit < 0 else limit
    count = count_cores() if cpu_devices is None else check_count(cpu_devices, "cpu_devices")
    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:
        if len(jax.devices("cpu")) != count:
            warn(f"JAX has already started with {len(jax.devices('cpu'))} CPU device(s). Call qb.configure() first.")
    if cache is not False:
        _keep_programs(cache, limit, trim_now=cache_size is not None)


def _keep_programs(cache: Literal[True] | str | os.PathLike[str], limit: float, *, trim_now: bool) -> None:
    own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "qbjax").absolute()
    place = str(jax.config.values["jax_compilation_cache_dir"] or own if cache is True else cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if "://" in place:  # a bucket, which only JAX can reach
        jax.config.update("jax_compilation_cache_dir", place)
        return
    folder = Path(place).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        warn(f"Cannot keep compiled programs in {place}: {error.strerror}. Pass another folder as cache=.")
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    disk_cache.keep_in(folder, limit, all_ours=folder == own)
    trace_cache.keep_in(folder / disk_cache.TRACES)
    if trim_now:  # otherwise the first new program does it, so that a warm start never lists the folder
        disk_cache.trim()
