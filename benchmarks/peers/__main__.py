"""qbjax beside Dynare, dsgelab, SciPy and plain JAX: `python -m benchmarks.peers`. It needs the `benchmarks` extra."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import qbjax as qb
from benchmarks.dynare import find_dynare
from benchmarks.peers.costs import OURS, PLAIN, measure
from benchmarks.peers.counts import Counts, count
from benchmarks.peers.problems import SIZES, problem
from benchmarks.peers.stages import in_new_process
from benchmarks.peers.us import on_us_data
from benchmarks.timing import against, show


def _by_peer(name: str, cost: dict[str, float], counts: Counts) -> dict[str, float]:
    """The measured count of evaluations times their measured cost. Plain JAX has derivatives and batches."""
    one = cost[f"{name}, one"]
    gradient = cost.get(f"{name}, gradient", counts.gradient * one)
    hessian = cost.get(f"{name}, Hessian", counts.hessian * one)
    step = min(cost.get(f"{name}, {kind}", one) for kind in ("loop", "batch"))
    return {
        **{"evaluation": one, "in a chain": cost.get(f"{name}, loop", one), "in a batch": step},
        **{"gradient": gradient, "Hessian": hessian, "mode": counts.steps * gradient + hessian},
        "effective draw": step / counts.efficiency,
        "log QML": counts.steps * gradient + hessian + counts.qml * step,
    }


def _by_us(run: dict[str, float], counts: Counts) -> dict[str, float]:
    counts.check(run["log QML"], run["se"])
    steps = {name: run[name] for name in ("evaluation", "gradient", "Hessian", "mode")}
    return steps | {"effective draw": run["draws"] / run["ESS"], "log QML": run["mode"] + run["draws"] + run["bridge"]}


def _one_size(size: int, cache: Path) -> None:
    """At the largest size a pass takes minutes, so the first with a warm cache stands in for a later one."""
    large, devices = size == max(SIZES), jax.device_count()
    rounds, first = measure(problem(size), large=large)
    counts = count(problem(size).posterior(), 3000 if large else 8000)
    (cold,), passes = (in_new_process(size, cache, devices=devices, passes=n) for n in (1, 1 if large else 2))
    warm, again = passes[0], passes[-1]
    cost = {name: float(np.median(seconds)) for name, seconds in rounds.items()}
    columns: dict[str, Any] = {name: _by_peer(name, cost, counts) for name in (OURS, PLAIN, *first)}
    whole = _by_us(again, counts)
    columns[OURS] |= {name: whole[name] for name in ("mode", "effective draw", "log QML")}
    columns |= {"qbjax, warm cache": _by_us(warm, counts), "qbjax, cold": _by_us(cold, counts)}
    for name, seconds in first.items():
        columns[name]["start-up"] = seconds
    print(f"\n{size} variables, {len(problem(size).priors)} parameters. Seconds:")
    print(pd.DataFrame(columns).to_string(float_format="{:.3g}".format, na_rep=""), counts, sep="\n")
    show("Our log QML, and its standard error", f"{again['log QML']:.3f}", f"{again['se']:.3f}")
    for label, kind, goal in (("Many evaluations", "batch", 3), ("One chain", "loop", 1)):
        open_to_peers = {"one", "loop", kind}
        best = min(
            (x for x in cost if x.split(", ")[1] in open_to_peers and not x.startswith(OURS)), key=cost.__getitem__
        )
        ratio = np.median(rounds[best] / rounds[f"{OURS}, {kind}"])
        show(f"{label}, against {best}", "", against(ratio, "times", goal, at_least=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", choices=SIZES, default=SIZES, help="17 adds the US studies")
    sizes = parser.parse_args().sizes
    qb.configure(cache=False)
    print(f"{jax.device_count()} {jax.default_backend()} devices, JAX {jax.__version__}")
    if find_dynare() is None:
        print("Dynare on Octave was not found, so it is left out. On Debian: apt-get install dynare")
    for size in sizes:
        with tempfile.TemporaryDirectory() as folder:
            _one_size(size, Path(folder, "size"))
            if size == 17:
                on_us_data(Path(folder))


if __name__ == "__main__":
    main()
