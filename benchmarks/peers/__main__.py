"""qbjax beside Dynare, dsgelab, SciPy and plain JAX: `python -m benchmarks.peers`. It needs the `benchmarks` extra."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import qbjax as qb
from benchmarks.dynare import PAPER_EVALUATIONS, find_dynare
from benchmarks.peers.costs import OURS, PLAIN, measure
from benchmarks.peers.counts import SE, Counts, count
from benchmarks.peers.problems import SIZES, problem, us_posterior
from benchmarks.peers.stages import in_new_process
from benchmarks.timing import against, show, time_study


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
    if run["se"] > SE or abs(run["log QML"] - counts.log_qml) > 4 * np.hypot(run["se"], counts.se):
        raise RuntimeError(f"The log QML is {run['log QML']} ({run['se']}), and by the random walk {counts}.")
    steps = {name: run[name] for name in ("evaluation", "gradient", "Hessian", "mode")}
    return steps | {"effective draw": run["draws"] / run["ESS"], "log QML": run["mode"] + run["draws"] + run["bridge"]}


def _one_size(size: int, cache: Path) -> dict[str, float]:
    (cold,), (warm, again) = (in_new_process(size, cache, devices=jax.device_count(), passes=n) for n in (1, 2))
    counts, (rounds, first) = count(problem(size).posterior()), measure(problem(size))
    cost = {name: float(np.median(seconds)) for name, seconds in rounds.items()}
    columns: dict[str, Any] = {name: _by_peer(name, cost, counts) for name in (OURS, PLAIN, *first)}
    columns[OURS] |= {name: _by_us(again, counts)[name] for name in ("mode", "effective draw", "log QML")}
    columns |= {"qbjax, warm cache": _by_us(warm, counts), "qbjax, cold": _by_us(cold, counts)}
    for name, seconds in first.items():
        columns[name]["start-up"] = seconds
    print(f"\n{size} variables, {len(problem(size).priors)} parameters. Seconds:")
    print(pd.DataFrame(columns).to_string(float_format="{:.3g}".format, na_rep=""), counts, sep="\n")
    for label, kind, goal in (("Many evaluations", "batch", 3), ("One chain", "loop", 1)):
        open_to_peers = {"one", "loop", kind}
        best = min(
            (x for x in cost if x.split(", ")[1] in open_to_peers and not x.startswith(OURS)), key=cost.__getitem__
        )
        ratio = np.median(rounds[best] / rounds[f"{OURS}, {kind}"])
        show(f"{label}, against {best}", "", against(ratio, "times", goal, at_least=True))
    return cost


def _us_goals(dynare: float | None, cache: Path) -> None:
    """`dynare` is its time to solve the medium-scale model and give the responses."""
    print("\nThe medium-scale model on US data:")
    runs = [in_new_process("us", cache, devices=devices, passes=4)[1:] for devices in (1, 2, 2, 1)]
    one, two = (np.median([run["draws"] for k in pair for run in runs[k]]) for pair in ((0, 3), (1, 2)))
    show(
        "Sampling on one device, and on two", f"{one:.1f}, {two:.1f} s", against(one / two, "times", 1.7, at_least=True)
    )
    rate, counts = np.median([run["ESS"] / run["draws"] for run in runs[1] + runs[2]]), count(us_posterior())
    for run in runs[1]:
        _by_us(run, counts)
    versus = against(rate * dynare / counts.efficiency, "times Dynare's", 1000, at_least=True) if dynare else ""
    show("Effective draws a second, with the warm-up", f"{rate:.0f}", versus)
    show("Effective draws a step of Dynare's walk", f"{counts.efficiency:.4f}")
    for study in ("us-frictions", "us-monetary"):
        cold, warm = (time_study(study, cache / study)[0] for _ in range(2))
        goal = against(warm, "s", 10, at_least=False) if study == "us-monetary" else ""
        if study == "us-frictions" and dynare:
            goal = against(PAPER_EVALUATIONS * dynare / warm, "times Dynare's speed", 60, at_least=True)
        show(f"{study}, cold and with a warm cache", f"{cold:.0f}, {warm:.1f} s", goal)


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
            cost = _one_size(size, Path(folder, "size"))
            if size == 17:
                _us_goals(cost.get("Dynare, one"), Path(folder, "us"))


if __name__ == "__main__":
    main()
