"""Runs an experiment's chunks on a `dask.distributed` cluster. Results come back, so workers need no shared disk."""

import itertools
import pickle
import threading
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qbjax.montecarlo._identity import differs, identify
from qbjax.montecarlo._outputs import Outcomes, merge
from qbjax.montecarlo._program import Programs, most_rows
from qbjax.results.errors import InputError

_TASKS_FOR_A_WORKER = 4  # at least, so that the work is shared out evenly and a lost worker costs little
_MOST_PENDING = 4096

_busy = threading.Lock()
_latest: dict[str, tuple[Programs, dict[str, Any]]] = {}


def check_client(client: Any) -> None:
    if not all(hasattr(client, name) for name in ("submit", "cancel", "nthreads")):
        raise InputError(
            f"client must be a dask.distributed.Client, not a {type(client).__name__}. It comes with the extra "
            '"cluster": pip install ".[cluster]".'
        )


def _work(token: str, pickled: bytes, name: str, indices: np.ndarray, size: int) -> Outcomes:
    # A chunk already fills the worker's devices and its memory budget, so its threads take turns.
    with _busy:
        if token not in _latest:
            _latest.clear()
            job, identities = pickle.loads(pickled)
            _latest[token] = Programs(job), identities
        programs, unchecked = _latest[token]
        # A function from a module is sent by name, and a worker may have imported an older one.
        if name in unchecked and differs(unchecked[name], identify(None, programs[name])):
            raise InputError("A worker has another version of the function's code. Restart the workers.")
        unchecked.pop(name, None)
        return merge(list(programs.chunks(name, indices, size, size)), indices[-1] + 1)


def on_cluster(
    client: Any, programs: Programs, missing: Mapping[str, np.ndarray], replications: int, chunk: int | None
) -> Iterator[tuple[str, Outcomes]]:
    """Chunks as they finish. The scheduler gives a lost worker's tasks to the others."""
    import cloudpickle
    from distributed import KilledWorker, as_completed

    identities = {name: identify(None, programs[name]) for name in missing}
    try:
        pickled = cloudpickle.dumps((programs.job, identities))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(f"The function or a design cannot be sent to workers: {error}. Put it in a module.") from None
    if chunk is None:
        most = client.submit(most_rows, pure=False).result()  # this waits for a first worker
        tasks = _TASKS_FOR_A_WORKER * max(1, len(client.nthreads()))
        chunk = min(most, replications, -(-replications * len(missing) // tasks))
    # As a task's result, the job is made again if the workers that hold it are lost. Scattered data would not be.
    token, shared = uuid.uuid4().hex, client.submit(bytes, pickled, pure=False)
    waiting = ((name, rest[k : k + chunk]) for name, rest in missing.items() for k in range(0, len(rest), chunk))
    pending: dict[Any, str] = {}
    finished = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for name, indices in itertools.islice(waiting, count):
            future = client.submit(_work, token, shared, name, indices, chunk, pure=False)
            pending[future] = name
            finished.add(future)

    try:
        submit(_MOST_PENDING)
        for future in finished:
            yield pending.pop(future), future.result()
            submit(1)
    except KilledWorker as error:
        raise InputError(
            "Workers keep dying on one chunk, most likely for want of memory. Lower memory= to well below a worker's "
            "limit. With out=, the finished chunks are saved, and the run can be resumed."
        ) from error
    finally:
        client.cancel([*pending, shared])
