"""What an evaluation costs in each program, once their answers agree."""

import contextlib
import functools
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import qbjax as qb
from benchmarks.dynare import Session, find_dynare, scratch_folder
from benchmarks.peers.dense import dense_responses
from benchmarks.peers.problems import PERIODS, Problem
from benchmarks.peers.solvers import by_dsgelab, by_qz
from benchmarks.peers.stages import log_density
from benchmarks.timing import Job, interleaved, repeated
from qbjax.posterior.density import Density, unconstrain
from qbjax.posterior.evaluation import evaluate
from qbjax.posterior.quasi_posterior import density_of
from qbjax.runtime.compilation import batched
from qbjax.runtime.lapack_guard import single_threaded_blas

OURS, PLAIN = "qbjax", "plain JAX"


def _jax_jobs(name: str, posterior: qb.QuasiPosterior, x: np.ndarray, large: bool) -> dict[str, Job]:
    """Plain JAX cannot reverse its loop, so it differentiates forwards. A batch is spread over the devices."""
    f, density, slope = log_density(posterior), density_of(posterior), jax.grad if name == OURS else jax.jacfwd
    z = unconstrain(density, x[:, [posterior.names.index(name) for name in density.names]])
    calls = {"one": f, "gradient": slope(f), "Hessian": jax.jacfwd(slope(f))}
    jobs = {f"{name}, {kind}": (functools.partial(jax.jit(call), x[0]), 1) for kind, call in calls.items()}
    few, rows = x[: len(x) // 32], evaluate
    if name == PLAIN:  # its large matrices spill from the cache in large batches
        z, rows = z[: len(z) // 16], batched(cpu_rows=1 if large else 32)(Density.at)
    jobs[f"{name}, loop"] = (functools.partial(jax.jit(lambda x: jax.lax.map(f, x)), few), len(few))
    return jobs | {f"{name}, batch": (lambda: rows(density, z).log_kernel, len(z))}


def _check_derivatives(problem: Problem, jobs: dict[str, Job], x: np.ndarray) -> None:
    for kind in ("one", "gradient", "Hessian", "loop", "batch"):
        ours, plain = (np.asarray(jobs[f"{name}, {kind}"][0]()) for name in (OURS, PLAIN))
        np.testing.assert_array_equal(np.isfinite(ours), True, err_msg=kind)
        np.testing.assert_allclose(
            plain, ours[: len(plain)] if ours.ndim else ours, rtol=1e-6, atol=1e-8 * abs(ours).max(), err_msg=kind
        )
    target, responses, posterior = problem.target(), by_qz(problem), problem.posterior()

    def by_hand(x: np.ndarray) -> float:
        params = dict(zip(problem.priors, x, strict=True))
        return float(posterior.log_prior(params) - (((responses(params) - target.estimate) / target.se) ** 2).sum() / 2)

    differences = [(by_hand(x + step) - by_hand(x - step)) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    np.testing.assert_allclose(jobs[f"{OURS}, gradient"][0](), differences, rtol=1e-4, atol=1e-4)


def measure(problem: Problem, *, large: bool) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Seconds for each job in each round, and for each peer to give its first answer. A `large` one gets less work."""
    target, ours, start = problem.target(), problem.posterior(), np.array([*problem.start.values()])
    plain = qb.QuasiPosterior(qb.MinimumDistance(dense_responses(problem.model, target), target), problem.priors)
    x = start * (1 + 0.01 * np.random.default_rng(1).normal(size=(512 if large else 2048, len(start))))
    exact, moved = problem.model.responses(target, size="unit"), dict(zip(problem.priors, x[0], strict=True))
    jobs, first = _jax_jobs(OURS, ours, x, large) | _jax_jobs(PLAIN, plain, x, large), {}

    def agree(name: str, answer: Any, params: dict[str, float], started: float) -> None:
        first[name] = time.perf_counter() - started
        np.testing.assert_allclose(answer, exact(params), equal_nan=False, atol=1e-6 * target.se.min(), err_msg=name)

    with contextlib.ExitStack() as cleanup:
        cleanup.enter_context(single_threaded_blas())
        _check_derivatives(problem, jobs, x[0])
        for name, make in {"SciPy QZ": by_qz, "dsgelab": by_dsgelab}.items():
            started, responses = time.perf_counter(), make(problem)
            agree(name, responses(moved), moved, started)
            jobs[f"{name}, one"] = (functools.partial(responses, moved), 1)
        if find_dynare():
            scratch, started = Path(cleanup.enter_context(scratch_folder())), time.perf_counter()
            session = Session.of_responses(problem.model, PERIODS, scratch, problem.text)
            cleanup.callback(session.close)
            agree("Dynare", problem.flatten(session.answer), problem.start, started)
            jobs["Dynare, one"] = (lambda: session.evaluate(10), 10)
        slow = {name: jobs.pop(name) for name in [f"{PLAIN}, Hessian"] if large}
        return interleaved({name: repeated(job) for name, job in jobs.items()}, 7) | interleaved(slow, 1), first
