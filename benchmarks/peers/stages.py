"""The steps of an estimate, timed in a new process: `python -m benchmarks.peers.stages PROBLEM DEVICES`.

It makes one pass for each line on its input, and answers with a line of JSON. So two processes can take turns.
"""

import contextlib
import itertools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import qbjax as qb
from benchmarks.peers.problems import problem, us_posterior

SE = 0.05
"""The standard error that is asked of every program's log QML."""


def log_density(posterior: qb.QuasiPosterior) -> Callable[[Any], Any]:
    return lambda x: posterior.log_density(dict(zip(posterior.names, jnp.unstack(x), strict=True)))


def _passes(posterior: qb.QuasiPosterior) -> Iterator[dict[str, float]]:
    """Seconds for each step, and what the steps achieved. Only the first pass traces and compiles."""
    start, f = {name: float(prior.mean) for name, prior in posterior.priors.items()}, log_density(posterior)
    programs = {"evaluation": jax.jit(f), "gradient": jax.jit(jax.grad(f)), "Hessian": jax.jit(jax.hessian(f))}
    seconds: dict[str, float] = {}

    def timed(step: str, function: Any, *arguments: Any, **options: Any) -> Any:
        started = time.perf_counter()
        result = jax.block_until_ready(function(*arguments, **options))
        seconds[step] = time.perf_counter() - started
        return result

    for seed in itertools.count():
        for step, program in programs.items():
            timed(step, program, jnp.array([*start.values()]))
        timed("mode", qb.find_mode, posterior, seed, starts=1, start=start, explore=False, progress=False)
        draws = timed("draws", qb.sample, posterior, seed, progress=False)
        qml = timed("log QML", qb.evidence, posterior, seed, se=SE, progress=False)
        if not (draws.status.ok and qml.status.ok):
            raise RuntimeError(f"{draws.status.message} {qml.status.message}")
        yield seconds | {"ESS": min(draws.ess.values()), "value": qml.log_qml, "se": qml.se}


@contextlib.contextmanager
def new_process(name: int | str, cache: Path, *, devices: int) -> Iterator[Callable[[], dict[str, float]]]:
    """A function that has the process make its next pass. The process is idle between calls."""
    command = [sys.executable, "-m", __name__, str(name), str(devices)]
    environment, pipe = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}, subprocess.PIPE
    with subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, text=True) as process:

        def next_pass() -> dict[str, float]:
            assert process.stdout is not None
            print(file=process.stdin, flush=True)
            if not (answer := process.stdout.readline()):
                raise subprocess.CalledProcessError(process.wait(), command)
            return dict(json.loads(answer))

        yield next_pass


def in_new_process(name: int | str, cache: Path, *, devices: int, passes: int) -> list[dict[str, float]]:
    with new_process(name, cache, devices=devices) as next_pass:
        return [next_pass() for _ in range(passes)]


if __name__ == "__main__":
    qb.configure(cpu_devices=int(sys.argv[2]))
    timings = _passes(us_posterior() if sys.argv[1] == "us" else problem(int(sys.argv[1])).posterior())
    for _ in sys.stdin:
        print(json.dumps(next(timings)), flush=True)
