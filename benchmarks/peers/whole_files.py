"""One `.mod` file in qbjax and in Dynare, as whole processes. Run as a module, it samples a file's posterior."""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import qbjax as qb
from benchmarks.dynare import time_estimation, time_step
from benchmarks.peers.counts import efficiency_of, walk
from benchmarks.timing import Goal, each, show, time_process, time_run

_ROUNDS, _CHAINS, _STEPS = 5, 16, 15_000
_SE, _RHAT, _ESS = 0.02, 1.01, 1000


def _posterior(file: Path) -> tuple[qb.QuasiPosterior, dict[str, float]]:
    stated = qb.read_mod(file).file
    assert stated is not None
    return stated.posterior(), dict(stated.start)


def _efficiency(file: Path, length: int) -> float:
    """Effective draws for each step of Dynare's walk."""
    posterior, start = _posterior(file)
    mode = qb.find_mode(posterior, 0, starts=4, start=start, explore=False, progress=False)
    return efficiency_of(walk(posterior, mode, length))


def matching(file: Path) -> list[Goal]:
    """Dynare finds the mode and Laplace's figure. We go on to the draws, the QML and the report."""
    print(f"\n{file.name}, as whole processes:")
    rounds = []
    for seed in range(_ROUNDS):  # the thinning, and so the time, depends on the seed
        with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
            (cold, fits), theirs = time_run(file, Path(first), seed=seed, se=_SE), time_estimation(file, 0)
            warm = time_run(file, Path(first), seed=seed, se=_SE)[0]
            (usual, in_full), again = (time_run(file, Path(second), seed=seed) for _ in range(2))
        rounds.append((theirs, cold, warm, usual, again[0]))
        (fit,), (finer,) = fits.values(), in_full.values()
        if not (fit["se"] <= _SE and abs(fit["log_qml"] - finer["log_qml"]) <= 5 * _SE):
            raise RuntimeError(f"The log QML is {fit['log_qml']} ({fit['se']}), and by default {finer['log_qml']}.")
    modes, colds, warms, *_ = times = np.transpose(rounds)
    ours = (f"qbjax {effort}, {cache}" for effort in (f"with se={_SE}", "by default") for cache in ("cold", "warm"))
    for label, seconds in zip(("Dynare's mode", *ours), times, strict=True):
        show(label, f"{np.median(seconds):.1f} s", each(seconds))
    show("The errors of our two log QMLs", f"{fit['se']:.3f}, {finer['se']:.3f}")
    whole = time_estimation(file, _STEPS)
    show(f"Dynare, with two chains of {_STEPS:,} steps", f"{whole:.0f} s")

    posterior, rates = _posterior(file)[0], []
    for seed in range(1 + 2 * _ROUNDS):
        started = time.perf_counter()
        draws = qb.sample(posterior, seed, progress=False)
        rates.append(min(draws.ess.values()) / (time.perf_counter() - started))
    step, efficiency = (whole - np.median(modes)) / (2 * _STEPS), _efficiency(file, 16_000)
    show("Dynare's step, and its effective draws", f"{step * 1e3:.1f} ms", f"{efficiency:.4f}")
    show("Effective draws a second, ours and Dynare's", f"{np.median(rates[1:]):.0f}, {efficiency / step:.2f}")
    return [
        Goal(f"{file.name}, cold, over Dynare's time for the mode", np.median(colds / modes), 2, at_least=False),
        Goal(f"{file.name}, warm, over Dynare's time for the mode", np.median(warms / modes), 0.6, at_least=False),
        Goal(f"{file.name}, effective draws a second over Dynare's", np.median(rates[1:]) * step / efficiency, 10_000),
    ]


def converged(file: Path) -> list[Goal]:
    """Dynare's time is that of a step times the steps that its walk needs. That leaves out a mode and a burn-in."""
    print(f"\n{file.name}, to R-hat below {_RHAT} and {_ESS:,} effective draws:")
    with tempfile.TemporaryDirectory() as cache:
        seconds, printed = time_process(["-m", __name__, file], Path(cache))
    reached = json.loads(printed.splitlines()[-1])
    show("qbjax, a whole process with an empty cache", f"{seconds:.0f} s", str(reached))
    step, efficiency = time_step(file, 500), _efficiency(file, 32_000)
    show("Dynare's step, and its effective draws", f"{step * 1e3:.1f} ms", f"{efficiency:.2g}")
    show("Dynare (extrapolated)", f"{_ESS * step / efficiency:.0f} s")
    return [Goal(f"{file.name}, Dynare's time over ours", _ESS * step / efficiency / seconds, 100)]


def _sample(file: Path) -> None:
    """With twice the draws for as long as they fall short. R-hat needs long chains, so there are fewer than usual."""
    (posterior, start), draws = _posterior(file), 8000
    fit = qb.estimate(posterior, 0, start=start, chains=_CHAINS, draws=draws, progress=False)
    sample = fit.draws
    while not (max(sample.rhat.values()) < _RHAT and min(sample.ess.values()) >= _ESS):
        if (draws := 2 * draws) > 32_000:
            raise RuntimeError(f"The chains did not converge.\n{sample}")
        sample = qb.sample(posterior, draws, chains=_CHAINS, draws=draws, thin="auto", mode=fit.mode, progress=False)
    figures = {"R-hat": max(sample.rhat.values()), "ESS": min(sample.ess.values()), "draws": draws, "thin": sample.thin}
    print(json.dumps(figures | {"log QML": fit.evidence.log_qml, "se": fit.evidence.se, "by": fit.evidence.method}))


if __name__ == "__main__":
    qb.configure()
    _sample(Path(sys.argv[1]))
