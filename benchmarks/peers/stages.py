"""The steps of an estimate, timed in a new process: `python -m benchmarks.peers.stages PROBLEM DEVICES PASSES`."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import qbjax as qb
from benchmarks.peers.problems import problem, us_posterior


def log_density(posterior: qb.QuasiPosterior) -> Callable[[Any], Any]:
    return lambda x: posterior.log_density(dict(zip(posterior.names, jnp.unstack(x), strict=True)))


def _passes(posterior: qb.QuasiPosterior, count: int) -> list[dict[str, float]]:
    """Seconds for each step, and what the steps achieved. Only the first pass traces and compiles."""
    start, f = {name: float(prior.mean) for name, prior in posterior.priors.items()}, log_density(posterior)
    programs = {"evaluation": jax.jit(f), "gradient": jax.jit(jax.grad(f)), "Hessian": jax.jit(jax.hessian(f))}
    passes: list[dict[str, float]] = []

    def timed(step: str, function: Any, *arguments: Any, **options: Any) -> Any:
        started = time.perf_counter()
        result = jax.block_until_ready(function(*arguments, **options))
        passes[-1][step] = time.perf_counter() - started
        return result

    for seed in range(count):
        passes.append({})
        for step, program in programs.items():
            timed(step, program, jnp.array([*start.values()]))
        mode = timed("mode", qb.find_mode, posterior, seed, starts=1, start=start, explore=False, progress=False)
        draws = timed("draws", qb.sample, posterior, seed, progress=False)
        qml = timed("bridge", qb.evidence, posterior, seed, method="bridge", draws=draws, mode=mode, progress=False)
        if not (draws.status.ok and qml.status.ok):
            raise RuntimeError(f"{draws.status.message} {qml.status.message}")
        passes[-1] |= {"ESS": min(draws.ess.values()), "log QML": qml.log_qml, "se": qml.se}
    return passes


def in_new_process(name: int | str, cache: Path, *, devices: int, passes: int) -> list[dict[str, float]]:
    command = [sys.executable, "-m", __name__, str(name), str(devices), str(passes)]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    return list(json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout))


if __name__ == "__main__":
    qb.configure(cpu_devices=int(sys.argv[2]))
    chosen = us_posterior() if sys.argv[1] == "us" else problem(int(sys.argv[1])).posterior()
    print(json.dumps(_passes(chosen, int(sys.argv[3]))))
