"""The default sampler and two whole studies on US data, beside Dynare."""

import contextlib
import itertools
from collections.abc import Iterable
from pathlib import Path

import numpy as np

import qbjax as qb
from benchmarks.dynare import PAPER_EVALUATIONS, Session, find_dynare
from benchmarks.peers.batches import in_batches
from benchmarks.peers.counts import count
from benchmarks.peers.problems import PERIODS, us_posterior
from benchmarks.peers.stages import new_process
from benchmarks.timing import against, interleaved, show, time_study

_ROUNDS = 9


def on_us_data(scratch: Path) -> None:
    print("\nThe medium-scale model on US data:")
    in_batches(scratch)
    with contextlib.ExitStack() as cleanup:
        session = None
        if find_dynare() is not None:
            session = Session.of_responses(qb.models.medium_scale(), PERIODS, scratch)
            cleanup.callback(session.close)
        _sampler(session, scratch / "sampler")
        _studies(session, scratch / "studies")


def _dynare(session: Session | None) -> list[float]:
    """Seconds for an evaluation. They are taken around each of our jobs, since the machine's speed drifts."""
    return [*interleaved({"": (lambda: session.evaluate(50), 50)}, 7)[""]] if session else []


def _sampler(session: Session | None, cache: Path) -> None:
    """A process cannot change its number of devices, so there is one for each number, and they take turns."""
    runs: dict[int, list[dict[str, float]]] = {1: [], 2: []}
    with new_process("us", cache, devices=1) as on_one, new_process("us", cache, devices=2) as on_two:
        for compile_programs in (on_one, on_two):
            compile_programs()
        dynare = _dynare(session)
        for _ in range(_ROUNDS):
            runs[1].append(on_one())
            runs[2].append(on_two())
            dynare += _dynare(session)
    one, two = (np.array([run["draws"] for run in passes]) for passes in runs.values())
    gain = f"{against(np.median(one / two), 'times', 1.7, at_least=True)} {_each(one / two)}"
    show("Sampling on one device, and on two", f"{np.median(one):.1f}, {np.median(two):.1f} s", gain)
    rate = np.median([run["ESS"] / run["draws"] for run in runs[2]])
    counts = count(us_posterior(), 32_000, explore=True)
    show("Effective draws a step of Dynare's walk", f"{counts.efficiency:.4f}")
    show("Effective draws a second, with the warm-up", f"{rate:.0f}")
    if dynare:
        theirs = counts.efficiency / np.median(dynare)
        show("The same in Dynare", f"{theirs:.2f}", against(rate / theirs, "times fewer", 1000, at_least=True))
    for run in runs[1] + runs[2]:
        counts.check(run["log QML"], run["se"])


def _studies(session: Session | None, cache: Path) -> None:
    """Each is run once cold, and then three times. A ratio takes Dynare's speed just before and after a run."""
    cold, dynare, warm = time_study("us-frictions", cache), [_dynare(session)], []
    for _ in range(3):
        warm.append(time_study("us-frictions", cache))
        dynare.append(_dynare(session))
    show("us-frictions, cold and with a warm cache", f"{cold:.0f}, {np.median(warm):.0f} s", _each(warm))
    if session:
        totals = PAPER_EVALUATIONS * np.median([[*before, *after] for before, after in itertools.pairwise(dynare)], 1)
        ratio = against(np.median(totals / warm), "times the warm study", 60, at_least=True)
        label = f"{PAPER_EVALUATIONS:,} evaluations in Dynare (extrapolated)"
        show(label, f"{np.median(totals):.0f} s", f"{ratio} {_each(totals / warm)}")
    cold, *warm = (time_study("us-monetary", cache / "small") for _ in range(4))
    goal = against(np.median(warm), "s", 10, at_least=False)
    show("us-monetary, cold and with a warm cache", f"{cold:.0f}, {np.median(warm):.1f} s", f"{goal} {_each(warm)}")


def _each(figures: Iterable[float]) -> str:
    return f"[{', '.join(f'{figure:.3g}' for figure in figures)}]"
