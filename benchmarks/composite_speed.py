"""A composite beside its parts, and a large panel beside a small one: `python -m benchmarks.composite_speed`."""

import functools
import time
from typing import Any

import jax
import numpy as np

import qbjax as qb
from benchmarks.timing import Job, Row, interleaved, show_rows
from qbjax.studies.catalogue import find_study
from qbjax.studies.study import read_study

BATCHES = (1, 32)
UNITS = (10, 1000)
ROUNDS = 3


def evaluations(criterion: Any, params: dict[str, float], batch: int) -> Any:
    rows = {name: jax.numpy.full(batch, value) for name, value in params.items()}
    return functools.partial(jax.jit(jax.vmap(criterion.log_likelihood)), rows)


def against_parts() -> None:
    """The five models of `us-phillips-curve`, at their priors' means."""
    variants = read_study(find_study("us-phillips-curve")).variants
    parts = {name: variant.likelihood for name, variant in variants.items()}
    composite = qb.Composite(parts, shared=["kappa"])
    params = {"kappa": 0.05}
    for model, variant in variants.items():
        priors: Any = {x: getattr(prior, "base", prior) for x, prior in variant.priors.items() if x != "kappa"}
        params |= {f"{model}.{x}": float(prior.mean) for x, prior in priors.items()}
    jobs: dict[str, Job] = {}
    rows: list[Row] = []
    for batch in BATCHES:
        each = [evaluations(parts[model], own, batch) for model, own in composite.own_params(params).items()]
        whole = evaluations(composite, params, batch)
        np.testing.assert_allclose(whole(), np.mean([part() for part in each], 0), rtol=1e-9)
        jobs[f"parts {batch}"] = (functools.partial(_in_turn, each), batch)
        jobs[f"whole {batch}"] = (functools.partial(_in_turn, [whole]), batch)
        rows.append((f"The five parts, {batch} at a time", f"parts {batch}", None))
        rows.append((f"Their composite, {batch} at a time", f"whole {batch}", (f"parts {batch}", "times", 1.2, False)))
    show_rows(rows, interleaved(jobs, 60), lambda seconds: f"{seconds * 1e3:.2f} ms")


def _in_turn(jobs: list[Any]) -> None:
    for job in jobs:
        job().block_until_ready()


def panels() -> None:
    """From the data to a compiled value and gradient, with nothing kept from an earlier round."""
    model, params = qb.models.two_shock_new_keynesian(), {"alpha": 0.7, "rho_z": 0.8}
    times: dict[str, list[float]] = {str(units): [] for units in UNITS}
    for units in UNITS * ROUNDS:
        data = np.random.default_rng(0).normal(size=(units, 40, 2))
        jax.clear_caches()
        started = time.perf_counter()
        panel = qb.Panel(model, data, observables=["x", "pi"])
        jax.jit(jax.value_and_grad(panel.log_likelihood)).lower(params).compile()
        times[str(units)].append(time.perf_counter() - started)
    small, large = times
    rows: list[Row] = [(f"Compiling a panel of {small} units", small, None)]
    rows.append((f"Compiling a panel of {large} units", large, (small, "times", 2.0, False)))
    show_rows(rows, {name: np.array(seconds) for name, seconds in times.items()}, lambda seconds: f"{seconds:.1f} s")


if __name__ == "__main__":
    qb.configure(cpu_devices=1, cache=False)
    against_parts()
    panels()
