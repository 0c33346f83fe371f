"""Running, resuming and loading experiments."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qbjax.montecarlo._checkpoints import Checkpoints
from qbjax.montecarlo._cluster import check_client, on_cluster
from qbjax.montecarlo._designs import check_rows
from qbjax.montecarlo._experiment import Experiment, describe_failures
from qbjax.montecarlo._identity import identify
from qbjax.montecarlo._outputs import Outcomes, merge
from qbjax.montecarlo._program import Job, Programs, Replicate, most_rows
from qbjax.results.errors import InputError, SaveError, check_count, check_seed, warn
from qbjax.runtime import progress as bar
from qbjax.runtime.memory import check_memory, parse_size

Folder = str | os.PathLike[str]


def run(
    function: Replicate,
    design: Any = None,
    *,
    replications: int,
    seed: int = 0,
    out: Folder | None = None,
    memory: float | str | None = None,
    chunk: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> Experiment:
    """Replicate `function(key, design)`, vectorised in chunks on all devices.

    Parameters
    ----------
    function : callable
        A pure JAX function of `(key, design)`. It returns summaries: a dict, nested or not, of numbers and small
        arrays. A `Status` in a dict marks the rest of that dict as failed unless it is ok.
    design : object, optional
        What the function receives, which may be anything and is None by default. Its arrays are data, and the rest,
        such as a sample size, is fixed when compiling.
    replications : int
        The number of replications.
    seed : int, default 0
        Each replication's key depends on this and on its index alone.
    out : path, optional
        A folder for finished chunks. Running again with it resumes, or adds replications. That is refused if the seed,
        a design or the function has changed. By default nothing is saved.
    memory : float or str, optional
        A budget for one process, in bytes or as "4GB". The default is 2 GB, or 70% of its accelerators' memory.
    chunk : int, optional
        The most replications to run at once. The default is 128 for each CPU device, and 8,192 for each accelerator.
    client : dask.distributed.Client, optional
        A client whose workers run the chunks. By default this process runs them.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    Experiment
        Every replication's outputs. If any failed, there is also a warning.

    Examples
    --------
    >>> import qbjax as qb
    >>> import jax
    >>> def replication(key, design):
    ...     return {"draw": design + jax.random.normal(key)}
    >>> experiment = qb.montecarlo.run(replication, 3.0, replications=100)
    >>> round(float(experiment.values()["draw"].mean()))
    3
    """
    options = {"seed": seed, "out": out, "memory": memory, "chunk": chunk, "client": client, "progress": progress}
    return sweep(function, {"": design}, replications=replications, **options)


def sweep(
    function: Replicate,
    designs: Mapping[str, Any],
    *,
    replications: int,
    seed: int = 0,
    out: Folder | None = None,
    memory: float | str | None = None,
    chunk: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> Experiment:
    """Replicate `function(key, design)` for each of several designs.

    All get the same keys, which sharpens comparisons between them. Designs that differ only in the values of their
    arrays share a compiled program. A resumed sweep may add designs.

    Parameters
    ----------
    function : callable
        A pure JAX function of `(key, design)`. It returns summaries: a dict, nested or not, of numbers and small
        arrays. A `Status` in a dict marks the rest of that dict as failed unless it is ok.
    designs : dict
        The designs by name. Each may be anything. Its arrays are data, and the rest, such as a sample size, is fixed
        when compiling.
    replications : int
        The number of replications of each design.
    seed : int, default 0
        Each replication's key depends on this and on its index alone.
    out : path, optional
        A folder for finished chunks. Running again with it resumes, or adds replications. That is refused if the seed,
        a design or the function has changed. By default nothing is saved.
    memory : float or str, optional
        A budget for one process, in bytes or as "4GB". The default is 2 GB, or 70% of its accelerators' memory.
    chunk : int, optional
        The most replications to run at once. The default is 128 for each CPU device, and 8,192 for each accelerator.
    client : dask.distributed.Client, optional
        A client whose workers run the chunks. By default this process runs them.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    Experiment
        Every replication's outputs. If any failed, there is also a warning.

    Examples
    --------
    >>> import qbjax as qb
    >>> import jax
    >>> def replication(key, design):
    ...     return {"draw": design + jax.random.normal(key)}
    >>> experiment = qb.montecarlo.sweep(replication, {"low": 3.0, "high": 5.0}, replications=100)
    >>> round(float((experiment.values("high")["draw"] - experiment.values("low")["draw"]).mean()), 6)
    2.0
    """
    if not callable(function):
        raise InputError("An experiment needs a function of (key, design) first.")
    if not isinstance(designs, Mapping) or not designs or not all(isinstance(name, str) for name in designs):
        raise InputError('designs must be a dict by name, such as {"T=50": {"periods": 50}}. For one design, use run.')
    replications, chunk = (
        check_count(replications, "replications"),
        None if chunk is None else check_count(chunk, "chunk"),
    )
    check_seed(seed)
    check_rows(dict(designs), replications)
    if client is not None:
        check_client(client)
    programs = Programs(
        Job(function, dict(designs), int(seed), None if memory is None else parse_size(memory, "memory"))
    )

    with bar.showing(progress):
        _check_outputs(programs, replications)
        saved = None
        if out is not None:
            identities = {name: identify(design, programs[name]) for name, design in designs.items()}
            saved = Checkpoints.begin(Path(out), int(seed), identities, replications)
        parts = {name: saved.chunks(name) if saved else [] for name in designs}
        missing = {
            name: np.setdiff1d(np.arange(replications), merge(parts[name], replications).indices) for name in designs
        }
        missing = {name: indices for name, indices in missing.items() if len(indices)}
        total, left = replications * len(designs), sum(map(len, missing.values()))

        def so_far() -> Experiment:
            merged, notes = tuple(merge(parts[name], replications) for name in designs), saved.notes if saved else ()
            return Experiment(int(seed), merged, tuple(designs), (replications,) * len(designs), tuple(notes))

        for name, outcomes in _chunks(programs, missing, replications, chunk, client):
            parts[name].append(outcomes)
            try:
                if saved:
                    saved.save(name, outcomes)
            except InputError as error:
                advice = "The earlier chunks are saved, and this error's result has all the replications so far."
                raise SaveError(f"{error} {advice}", so_far(), cause=str(error)) from None
            left -= len(outcomes.indices)
            bar.report(f"{total - left} of {total} replications", 1 - left / total)
    result = so_far()
    if failed := describe_failures(result):
        warn(failed)
    return result


def _check_outputs(programs: Programs, replications: int) -> None:
    """This traces every design, so a mistake in the last one shows before any work."""
    traced = [programs[name] for name in programs.job.designs]
    size = replications * sum(program.output_bytes for program in traced)
    # Each output is held in its chunk and in the merged result, and so is the replication's index.
    numbers = 2 * (size // 8 + replications * len(traced))
    check_memory(numbers, f"The outputs of {replications:,} replications", "Ask for fewer, or return summaries.")
    if size > traced[0].budget:
        raise InputError(
            f"The outputs of all replications would take {size / 1e6:.0f} MB, which is over the memory budget. Return "
            "summaries rather than draws or data, or raise memory=."
        )


def _chunks(
    programs: Programs, missing: Mapping[str, np.ndarray], replications: int, chunk: int | None, client: Any
) -> Iterator[tuple[str, Outcomes]]:
    if client is not None and missing:
        yield from on_cluster(client, programs, missing, replications, chunk)
        return
    for name, indices in missing.items():
        for outcomes in programs.chunks(name, indices, replications, chunk or most_rows()):
            yield name, outcomes


def load(folder: Folder) -> Experiment:
    """Read a saved experiment, as far as it has got. This needs neither its function nor its designs.

    Parameters
    ----------
    folder : path
        The folder that was given to `run` or `sweep` as `out`.

    Returns
    -------
    Experiment
        The replications that have finished.

    Examples
    --------
    >>> import qbjax as qb
    >>> import jax
    >>> def replication(key, design):
    ...     return {"draw": design + jax.random.normal(key)}
    >>> experiment = qb.montecarlo.run(replication, 3.0, replications=100, out="experiment")
    >>> qb.montecarlo.load("experiment").values()["draw"].shape
    (100,)
    """
    saved = Checkpoints.open(Path(folder))
    planned = {name: entry["replications"] for name, entry in saved.designs.items()}
    merged = tuple(merge(saved.chunks(name), count) for name, count in planned.items())
    return Experiment(saved.seed, merged, tuple(planned), tuple(planned.values()), tuple(saved.notes))
