"""The random walk beside NumPy, and how an experiment scales: `python -m benchmarks.montecarlo`."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qbjax as qb
from benchmarks import static_model
from benchmarks.timing import against, interleaved, show
from qbjax.montecarlo._outputs import merge
from qbjax.montecarlo._program import Job, Programs, most_rows
from qbjax.posterior.evaluation import evaluate
from qbjax.posterior.quasi_posterior import density_of
from qbjax.posterior.samplers.random_walk import run_walk

_MODEL = static_model.parse("five: sigma, kappa")
_PERIODS = 100
_CHAINS = 1024
_DRAWS = 100_000
_NUMPY_DRAWS = 10_000  # enough to time it, and its draws then fit in memory
_FEW = 512


def _start(key: Any, _: None) -> dict[str, Any]:
    """A sample's moments, its mode, and the Cholesky factor of the paper's proposal."""
    target = static_model.sample_moments(key, _PERIODS)
    mode = qb.find_mode(static_model.posterior(_MODEL, **target, nobs=_PERIODS), key, starts=2, explore=False)
    factor = jnp.linalg.cholesky(jnp.linalg.inv(-mode.hessian))
    return target | {"mode": jnp.array([*mode.params.values()]), "factor": factor}


def _walk(key: Any, chain: dict[str, Any]) -> Any:
    """The kernel behind `qb.RandomWalk`, and the means of the second half of its chain."""
    posterior = static_model.posterior(_MODEL, chain["estimate"], chain["covariance"], _PERIODS)
    density = density_of(posterior).in_space(natural=True)
    start, half = evaluate(density, chain["mode"][None]), _DRAWS // 2
    return run_walk(density, start, chain["factor"], key, draws=half, burn_in=half).points.z.mean((0, 1))


def _walk_in_numpy(chains: dict[str, np.ndarray]) -> np.ndarray:
    """The same chains, with the batch on the last axis, which is NumPy's fastest layout."""
    generator, estimate, modes = np.random.default_rng(0), chains["estimate"].T.copy(), chains["mode"].T.copy()
    root = np.linalg.inv(np.linalg.cholesky(chains["covariance"])).transpose(1, 2, 0).copy()
    factor = chains["factor"].transpose(1, 2, 0).copy()

    def log_density(x: np.ndarray) -> np.ndarray:
        (sigma, kappa), variance = x, 1 + x[0] ** 2
        moments = np.array([variance, kappa * variance, -sigma, 1 + kappa**2 * variance, -sigma * kappa])
        gaps = np.einsum("ijc,jc->ic", root, estimate - moments)
        inside = (sigma > 0) & (sigma < 4) & (kappa > 0) & (kappa < 3)
        return np.where(inside, -0.5 * np.einsum("ic,ic->c", gaps, gaps), -np.inf)

    x, height, kept = modes, log_density(modes), np.empty((_NUMPY_DRAWS // 2, *modes.shape))
    for step in range(-len(kept), len(kept)):
        proposal = x + np.einsum("ijc,jc->ic", factor, generator.standard_normal(x.shape))
        new_height = log_density(proposal)
        moved = height - new_height < generator.standard_exponential(len(height))
        x, height = np.where(moved, proposal, x), np.where(moved, new_height, height)
        if step >= 0:
            kept[step] = x
    return kept.mean(0)


def _against_numpy() -> None:
    chains = qb.montecarlo.run(_start, replications=_CHAINS, progress=False).values()
    programs = Programs(Job(_walk, {"": qb.montecarlo.PerReplication(chains)}, 0, None))

    def ours() -> np.ndarray:
        return merge(list(programs.chunks("", np.arange(_CHAINS), _CHAINS, most_rows())), _CHAINS).values["value"]

    gaps = _walk_in_numpy(chains) - ours().T
    assert np.all(np.abs(gaps.mean(1)) < 4 * gaps.std(1) / _CHAINS**0.5), "The samplers disagree on average."
    assert np.all(gaps.std(1) < 0.01), "The samplers differ by more than Monte Carlo error."
    jobs = {
        "ours": (ours, _CHAINS * _DRAWS),
        "numpy": (lambda: _walk_in_numpy(chains), _CHAINS * _NUMPY_DRAWS),
    }
    times = interleaved(jobs, rounds=9)
    show("A draw, qbjax", f"{np.median(times['ours']) * 1e9:.1f} ns")
    ratio = against(np.median(times["numpy"] / times["ours"]), "times ours", 4, at_least=True)
    show("A draw, NumPy", f"{np.median(times['numpy']) * 1e9:.1f} ns", ratio)


def _replication(key: Any, _: None) -> Any:
    """From a sample, by way of its bootstrap and its mode, to the posterior means."""
    return _walk(jax.random.fold_in(key, 2), _start(key, None))


def _in_a_new_process(replications: int) -> tuple[float, float]:
    """Seconds for the whole process, and its peak gigabytes."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "benchmarks.montecarlo", "--only", str(replications)]
    _, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
    if status:
        raise RuntimeError("The experiment failed.")
    return time.perf_counter() - started, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", type=int, metavar="N", help="just run an experiment of N replications")
    options = parser.parse_args()
    qb.configure()
    if options.only:
        with tempfile.TemporaryDirectory() as folder:
            qb.montecarlo.run(_replication, replications=options.only, out=folder, progress=False)
        return
    print(f"{len(jax.devices())} {jax.default_backend()} devices, {_CHAINS} chains, each with a sample of its own")
    # A child's peak memory starts from its parent's, so these come first. The first of them fills the cache.
    _, few, many = (_in_a_new_process(count) for count in (_FEW, _FEW, 10 * _FEW))
    for k, (label, unit, bound) in enumerate([("Time", "s", 11), ("Peak memory", "GB", 1.2)]):
        ratio = against(many[k] / few[k], f"times that of {_FEW:,} ({few[k]:.2f} {unit})", bound, at_least=False)
        show(f"{label} for {10 * _FEW:,} replications", f"{many[k]:.2f} {unit}", ratio)
    _against_numpy()


if __name__ == "__main__":
    main()
