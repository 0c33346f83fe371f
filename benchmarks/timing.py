"""Timing jobs against each other, and showing ratios beside their goals."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

ROOT = Path(__file__).parents[1]

Job = tuple[Callable[[], Any], int]
"""Work to time, and how many units it does."""

Row = tuple[str, str, tuple[str, str, float, bool] | None]
"""A label, a job, and its goal: the job to divide by, the ratio's unit, its bound, and whether that is a floor."""


class Goal(NamedTuple):
    label: str
    ratio: Any
    bound: float
    at_least: bool = True

    def __str__(self) -> str:
        return f"{self.label:<76}{against(self.ratio, 'times', self.bound, at_least=self.at_least)}"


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


def time_process(arguments: Sequence[object], cache: Path, source: Path = ROOT) -> tuple[float, str]:
    """Seconds for Python to run with these arguments, and what it printed. It takes qbjax from `source`."""
    started = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=source, env=environment(cache, source), check=True, stdout=subprocess.PIPE)
    return time.perf_counter() - started, done.stdout.decode()


def environment(cache: Path, source: Path = ROOT) -> dict[str, str]:
    variables = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache), "PYTHONPATH": str(source)}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    return variables


def time_run(file: Path | str, cache: Path, source: Path = ROOT, **options: float) -> tuple[float, dict[str, Any]]:
    """Seconds for `qbjax run` as a whole process, and the results of its models."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "run")
        flags = [f"--{name}={value}" for name, value in options.items()]
        seconds, _ = time_process(["-m", "qbjax", "run", file, "--out", out, "--quiet", *flags], cache, source)
        return seconds, json.loads((out / "results.json").read_text())["models"]


def show(label: str, figure: str, ratio: str = "") -> None:
    print(f"{label:<46}{figure:>12}   {ratio}", flush=True)


def each(figures: Iterable[float]) -> str:
    return f"[{', '.join(f'{figure:.3g}' for figure in figures)}]"


def against(value: Any, unit: str, bound: float, *, at_least: bool) -> str:
    met = value >= bound if at_least else value <= bound
    figure = f"{value:,.0f}" if value > 999 else f"{value:.3g}"
    return f"{figure} {unit} (goal: at {'least' if at_least else 'most'} {bound:g}, {'met' if met else 'MISSED'})"


def show_rows(rows: Sequence[Row], times: dict[str, np.ndarray], as_text: Callable[[Any], str]) -> None:
    """The median time of each job that ran, and its ratio beside its goal."""
    for label, name, goal in rows:
        if name in times:
            ratio = goal and against(np.median(times[name] / times[goal[0]]), goal[1], goal[2], at_least=goal[3])
            show(label, as_text(np.median(times[name])), ratio or "")
