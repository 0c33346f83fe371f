"""Setting up JAX: a CPU device for each core, and the cache of programs on disk."""

import os
from pathlib import Path

import jax

from qbjax.results.errors import check_count, warn
from qbjax.runtime import trace_cache


def configure(*, cpu_devices: int | None = None, cache: bool | str | os.PathLike[str] = True) -> None:
    """Give JAX one CPU device for each core, and keep programs on disk. Call it before any computation.

    Once JAX has computed anything its devices cannot change, and asking for another number gives a warning.

    Parameters
    ----------
    cpu_devices : int, optional
        How many CPU devices to make. The default is the number of cores that the process may use.
    cache : bool or path, default True
        A folder for traced and compiled programs. False sets up none, and leaves any earlier setting as it is. True
        takes JAX's own setting if there is one, and otherwise `qbjax` in the user's cache folder.

    Examples
    --------
    >>> import qbjax as qb
    >>> import jax
    >>> qb.configure(cpu_devices=2, cache=False)
    >>> len(jax.devices("cpu"))
    2
    """
    if cpu_devices is not None:
        count = check_count(cpu_devices, "cpu_devices")
    else:
        count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:
        if len(jax.devices("cpu")) != count:
            warn(f"JAX has already started with {len(jax.devices('cpu'))} CPU device(s). Call qb.configure() first.")
    if cache is False:
        return
    if cache is True:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        cache = jax.config.values["jax_compilation_cache_dir"] or Path(home, "qbjax")
    try:
        Path(cache).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        warn(f"Cannot keep compiled programs in {cache}: {error.strerror}. Pass another folder as cache=.")
        return
    jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    trace_cache.keep_in(Path(cache, "traces").absolute())
