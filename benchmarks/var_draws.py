"""Posterior draws and accepted rotations beside NumPy loops: `python -m benchmarks.var_draws PATH`."""

import argparse
import json
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import threadpoolctl

import qbjax as qb
from benchmarks.timing import Goal, each, time_process
from benchmarks.var_targets import UHLIG, uhlig_data

DRAWS = 10_000
SEVEN = [
    "productivity_growth",
    "inflation",
    "hours",
    "utilization",
    "consumption_share",
    "investment_share",
    "fed_funds",
]


class Loop:
    """One draw at a time, with everything that does not depend on the draw computed beforehand."""

    def __init__(self, data: pd.DataFrame, lags: int, *, constant: bool) -> None:
        values, self.rng = data.to_numpy(), np.random.default_rng(0)
        past = [values[lags - k : -k] for k in range(1, lags + 1)]
        x, y = np.column_stack([np.ones((len(values) - lags, int(constant))), *past]), values[lags:]
        slopes = np.linalg.lstsq(x, y)[0]
        self.size, self.states = y.shape[1], lags * y.shape[1]
        self.slopes = slopes[int(constant) :]
        self.spread = scipy.linalg.solve_triangular(np.linalg.qr(x, mode="r"), np.eye(x.shape[1]))[int(constant) :]
        self.scale = np.linalg.cholesky((y - x @ slopes).T @ (y - x @ slopes))
        self.freedoms, self.below = len(y) - x.shape[1] - np.arange(self.size)[::-1], np.tri(self.size, k=-1)

    def root(self) -> np.ndarray:
        bartlett = self.rng.standard_normal((self.size, self.size)) * self.below
        bartlett.flat[:: self.size + 1] = np.sqrt(self.rng.chisquare(self.freedoms))
        return self.scale @ scipy.linalg.lapack.dtrtri(bartlett, lower=1)[0]

    def responses(self, root: np.ndarray, impact: np.ndarray, last: int, holds: Callable[..., bool] | None) -> Any:
        """None as soon as a restricted horizon fails."""
        size, states = self.size, self.states
        slopes = self.slopes + self.spread @ self.rng.standard_normal((self.spread.shape[1], size)) @ root.T
        table = np.zeros(last * size + states)
        table[last * size :][:size] = impact
        for horizon, start in enumerate(range(last * size, 0, -size), 1):
            now = table[start - size : start] = table[start : start + states].dot(slopes)
            if holds is not None and horizon < 6 and not holds(now):
                return None
        return table[: (last + 1) * size]


def summarised(draws: list[np.ndarray], size: int) -> np.ndarray:
    """The standard errors, after the medians and the covariance that a target needs."""
    stacked = np.array(draws)
    np.median(stacked, 0)
    return np.sqrt(np.cov(stacked.T).diagonal()).reshape(-1, size)[::-1].T.ravel()


def posterior_loop(data: pd.DataFrame) -> np.ndarray:
    loop, draws = Loop(data, 4, constant=True), []
    for _ in range(DRAWS):
        root = loop.root()
        draws.append(loop.responses(root, root[:, 0], 20, None))
    return summarised(draws, loop.size)


def rotation_loop(data: pd.DataFrame) -> np.ndarray:
    loop, draws = Loop(data, 12, constant=False), list[np.ndarray]()
    signs = np.array(
        [[(name == own) * int(f"{sign}1") for own in data] for name, sign in UHLIG["monetary"].items()], float
    )

    def holds(responses: np.ndarray) -> bool:
        return bool(min(signs.dot(responses).tolist()) > 0)

    while len(draws) < DRAWS:
        root, direction = loop.root(), loop.rng.standard_normal(loop.size)
        impact = root.dot(direction) / np.sqrt(direction.dot(direction))
        impact = impact if impact[-1] > 0 else -impact
        if holds(impact) and (drawn := loop.responses(root, impact, 59, holds)) is not None:
            draws.append(drawn)
    return summarised(draws, loop.size)


def posterior(data: pd.DataFrame) -> np.ndarray:
    bvar = qb.BVAR(data, lags=4, prior="flat", identification=qb.identification.Recursive({"first": data.columns[0]}))
    return bvar.target(0, max_horizon=20, replications=DRAWS, progress=False).se


def signed(data: pd.DataFrame, further: dict[str, Any] | None = None, draws: int = DRAWS) -> Any:
    scheme = qb.identification.Signs({"monetary": UHLIG["monetary"] | (further or {})}, horizons=range(6))
    bvar = qb.BVAR(data, lags=12, prior="flat", deterministic="none", identification=scheme)
    return bvar.target(0, max_horizon=59, replications=draws, progress=False)


JOBS = {"posterior": (posterior, posterior_loop), "rotations": (lambda data: signed(data).se, rotation_loop)}


def in_this_process(job: str, path: Path) -> None:
    """Prints the seconds of our first call, the loop's and our second, and how far their errors differ."""
    data, (ours, loop) = qb.datasets.us_var()[SEVEN] if job == "posterior" else uhlig_data(path), JOBS[job]
    _ = qb.BVAR, qb.identification  # imports are not timed, for either side
    seconds, results = [], []
    for work in (ours, loop, ours):
        with threadpoolctl.threadpool_limits(1 if work is loop else None):  # threads only slow its small products
            started = time.perf_counter()
            results.append(work(data))
            seconds.append(time.perf_counter() - started)
    print(json.dumps([*seconds, np.abs(results[0] / results[1] - 1).max()]))


def memory(data: pd.DataFrame) -> None:
    """A bound on the impact on output makes rotations rarer, and leaves the number of restrictions the same."""
    signed(data, {"y - ff": "+"}, 2)  # JAX starts here, outside the measurements
    for bound in (0, 3, 10, 20):
        tracemalloc.start()
        acceptance = signed(data, {f"y - {bound}*ff": {"+": [0]}}, 2000).acceptance
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{2000 / acceptance - 2000:,.0f} rotations rejected, at most {peak / 1e6:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="a folder that holds Uhlig2005_Data.xlsx, at any depth")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--job", choices=JOBS, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        in_this_process(arguments.job, arguments.path)
        sys.exit()
    for job in JOBS:
        rounds = []
        for _ in range(arguments.rounds):
            with tempfile.TemporaryDirectory() as cache:
                command = ["-m", "benchmarks.var_draws", arguments.path.resolve(), "--job", job]
                rounds.append(json.loads(time_process(command, Path(cache))[1]))
        first, loop, second, gap = np.transpose(rounds)
        print(f"{job}: the loop takes {each(loop)} s, our first call {each(first)} s, and our second {each(second)} s")
        print(f"The standard errors of the two differ by at most {gap.max():.1%}.")
        print(Goal("The first call of a process, with an empty cache", np.median(loop / first), 5))
        print(Goal("A later call", np.median(loop / second), 5))
    memory(uhlig_data(arguments.path))


if __name__ == "__main__":
    main()
