"""Traces a replication once, and compiles it for chunks that fit the memory budget."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import PRNGKeyArray

from qbjax.montecarlo._designs import is_data, ordered, own_rows
from qbjax.montecarlo._outputs import Outcomes, flatten
from qbjax.results.errors import InputError
from qbjax.runtime.arguments import on_a_cpu
from qbjax.runtime.compilation import Mapped
from qbjax.runtime.memory import host_limit
from qbjax.runtime.user_code import operations, trace

Replicate = Callable[[PRNGKeyArray, Any], Any]

_CPU_BUDGET = 2e9
_CPU_ROWS = 128  # on a device; more gain nothing, and would make checkpoints rare
_ACCELERATOR_ROWS = 8192
_LIVE_ARRAYS = 8  # a first guess, in units of the largest; the compiler then gives the true figure


def replication_key(seed: int, index: int) -> PRNGKeyArray:
    """Make the key that one replication of an experiment gets.

    Called directly with it, the function shows that replication's messages. The package's functions then check more,
    and try harder.

    Parameters
    ----------
    seed : int
        The experiment's seed.
    index : int
        The replication's position, from 0.

    Returns
    -------
    JAX key
        The key, which is the same in every design.

    Examples
    --------
    >>> import qbjax as qb
    >>> import jax
    >>> def replication(key, design):
    ...     return {"draw": design + jax.random.normal(key)}
    >>> experiment = qb.montecarlo.run(replication, 3.0, replications=100, seed=0)
    >>> again = replication(qb.montecarlo.replication_key(0, 7), 3.0)
    >>> bool(abs(again["draw"] - experiment.values()["draw"][7]) < 1e-9)
    True
    """
    return jax.random.fold_in(jax.random.key(seed), index)


def most_rows() -> int:
    """The replications that this process would run at once, memory allowing."""
    return jax.local_device_count() * (_CPU_ROWS if on_a_cpu() else _ACCELERATOR_ROWS)


def _default_budget() -> float:
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices()]
    return 0.7 * sum(limits) if all(limits) else min(_CPU_BUDGET, 0.7 * host_limit()[0])


@dataclasses.dataclass(frozen=True)
class Job:
    """All that a process needs to run any replication of any design."""

    function: Replicate
    designs: dict[str, Any]
    seed: int
    memory: float | None


class Program:
    """The function, for all designs that differ only in the values of their arrays."""

    def __init__(self, job: Job, design: Any) -> None:
        arrays, static = eqx.partition(ordered(design), is_data)
        self._job = job
        self.names: tuple[str, ...] = ()

        def replicate(arrays: Any, root: PRNGKeyArray, index: Any) -> Any:
            outputs = flatten(
                job.function(jax.random.fold_in(root, index), own_rows(eqx.combine(arrays, static), index))
            )
            self.names = tuple(outputs)
            return list(outputs.values())

        self.traced = trace(replicate, arrays, jax.random.key(0), np.int64(0), name="The function of (key, design)")
        self._mapped: Mapped | None = None

    @property
    def budget(self) -> float:
        return self._job.memory or _default_budget()

    @property
    def output_bytes(self) -> int:
        return sum(value.size * value.dtype.itemsize for value in self.traced.out_avals)

    def _shared(self, design: Any) -> list[Any]:
        return [*jax.tree.leaves(eqx.filter(ordered(design), is_data)), jax.random.key(self._job.seed)]

    def compile(self, design: Any, replications: int, most: int) -> int:
        """The replications in a chunk: at most `most`, within the budget, and about the same in every chunk."""

        if self._mapped is not None:
            return self._mapped.rows

        def replication(shared: list[Any], index: Any) -> Any:
            return jaxpr_as_fun(self.traced)(*shared, index)

        devices = jax.local_device_count()
        largest = max(getattr(x.aval, "size", 1) for line in operations(self.traced) for x in line.outvars)
        rows = min(most // devices, int(self.budget / devices / (8 * _LIVE_ARRAYS * largest)))
        while self._mapped is None:
            chunks = -(-replications // (devices * max(rows, 1)))
            rows = -(-replications // (devices * chunks))
            mapped = Mapped(replication, self._shared(design), rows)
            if mapped.memory <= self.budget:
                self._mapped = mapped
            elif rows == 1:
                raise InputError(
                    f"One replication on each of {devices} device(s) needs {mapped.memory / 1e6:.3g} MB, and the "
                    f"budget is {self.budget / 1e6:.3g} MB. Raise memory=, use fewer devices, or make it smaller."
                )
            else:
                rows = min(rows - 1, int(0.95 * rows * self.budget / mapped.memory))
        return self._mapped.rows

    def __call__(self, design: Any, indices: np.ndarray) -> Outcomes:
        assert self._mapped is not None
        results = self._mapped(self._shared(design), indices)
        return Outcomes(indices, *(dict(zip(self.names, results[k::2], strict=True)) for k in (0, 1)))


class Programs:
    """A job's programs, each made when it is first needed."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._made: dict[Any, Program] = {}

    def __getitem__(self, name: str) -> Program:
        leaves, structure = jax.tree.flatten(ordered(self.job.designs[name]))
        kind: Any = structure, tuple((x.shape, x.dtype) if is_data(x) else (type(x), x) for x in leaves)
        try:
            hash(kind)
        except TypeError:
            kind = name
        if kind not in self._made:
            self._made[kind] = Program(self.job, self.job.designs[name])
        return self._made[kind]

    def chunks(self, name: str, indices: np.ndarray, replications: int, most: int) -> Iterator[Outcomes]:
        """Run these replications of a design. The size of a chunk follows from the next two numbers alone."""
        program, design = self[name], self.job.designs[name]
        size = program.compile(design, replications, most)
        for start in range(0, len(indices), size):
            yield program(design, indices[start : start + size])
