"""The default sampler on US data, beside Dynare's random walk."""

import contextlib
from pathlib import Path

import numpy as np

import qbjax as qb
from benchmarks.dynare import Session, find_dynare, scratch_folder
from benchmarks.peers.batches import in_batches
from benchmarks.peers.counts import count
from benchmarks.peers.problems import PERIODS, us_posterior
from benchmarks.peers.stages import new_process
from benchmarks.timing import each, interleaved, show

_ROUNDS = 5


def on_us_data(scratch: Path) -> None:
    print("\nThe medium-scale model on US data:")
    in_batches(scratch)
    with contextlib.ExitStack() as cleanup:
        session = None
        if find_dynare():
            folder = Path(cleanup.enter_context(scratch_folder()))
            session = Session.of_responses(qb.models.medium_scale(), PERIODS, folder)
            cleanup.callback(session.close)
        _sampler(session, scratch / "sampler")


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
    gain = f"{np.median(one / two):.2f} times {each(one / two)}"
    show("Sampling on one device, and on two", f"{np.median(one):.1f}, {np.median(two):.1f} s", gain)
    rate = np.median([run["ESS"] / run["draws"] for run in runs[2]])
    counts = count(us_posterior(), 32_000, explore=True)
    show("Effective draws a step of Dynare's walk", f"{counts.efficiency:.4f}")
    show("Effective draws a second, with the warm-up", f"{rate:.0f}")
    if dynare:
        theirs = counts.efficiency / np.median(dynare)
        show("The same in Dynare", f"{theirs:.2f}", f"{rate / theirs:,.0f} times fewer")
    for run in runs[1] + runs[2]:
        counts.check(run["value"], run["se"])
