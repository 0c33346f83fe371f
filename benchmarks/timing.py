"""Timing jobs against each other, and showing ratios beside their goals."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

Job = tuple[Callable[[], Any], int]
"""Work to time, and how many units it does."""

Row = tuple[str, str, tuple[str, str, float, bool] | None]
"""A label, a job, and its goal: the job to divide by, the ratio's unit, its bound, and whether that is a floor."""


def interleaved(jobs: dict[str, Job], rounds: int = 15) -> dict[str, np.ndarray]:
    """Seconds for one unit of each job in each round, after a round that compiles.

    A shared machine's speed drifts by a factor of two within seconds, so ratios are taken within a round.
    """
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(1 + rounds):
        for name, (job, units) in jobs.items():
            started = time.perf_counter()
            jax.block_until_ready(job())
            times[name].append((time.perf_counter() - started) / units)
    return {name: np.array(seconds[1:]) for name, seconds in times.items()}


def repeated(job: Job, seconds: float = 0.1) -> Job:
    """The job, done often enough to take about so long."""
    (work, units), once = job, interleaved({"": job}, 1)[""][0] * job[1]
    times = max(round(seconds / once), 1)
    return lambda: [jax.block_until_ready(work()) for _ in range(times)][-1], units * times


def time_study(name: str, cache: Path) -> float:
    """Seconds for the whole command in a new process."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "qbjax", "run", name, "--out", str(Path(folder, "run")), "--quiet"]
        environment, started = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}, time.perf_counter()
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - started


def show(label: str, figure: str, ratio: str = "") -> None:
    print(f"{label:<46}{figure:>12}   {ratio}", flush=True)


def against(value: Any, unit: str, bound: float, *, at_least: bool) -> str:
    met = value >= bound if at_least else value <= bound
    return f"{value:.3g} {unit} (goal: at {'least' if at_least else 'most'} {bound:g}, {'met' if met else 'MISSED'})"


def show_rows(rows: Sequence[Row], times: dict[str, np.ndarray], as_text: Callable[[Any], str]) -> None:
    """The median time of each job that ran, and its ratio beside its goal."""
    for label, name, goal in rows:
        if name in times:
            ratio = goal and against(np.median(times[name] / times[goal[0]]), goal[1], goal[2], at_least=goal[3])
            show(label, as_text(np.median(times[name])), ratio or "")
