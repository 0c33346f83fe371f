"""What is compiled, when, and for how long it is held."""

import contextlib
import gc
import threading
import weakref

import jax
import numpy as np
import pytest
from jax.extend.backend import get_backend

import qbjax as qb
from qbjax.runtime import programs
from qbjax.runtime.compilation import batched, compiled


@contextlib.contextmanager
def compilations():
    """The names of the programs that are compiled, or read from the disk, with the thread that does it."""
    seen = []

    def note(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration"):
            seen.append((fun_name.removeprefix("jit(").removesuffix(")"), threading.current_thread()))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@compiled
def power(x, exponent):
    return x**exponent


@batched(cpu_rows=2)
def powers(exponent, x):
    return x**exponent


@pytest.mark.parametrize("run", [power, lambda x, exponent: powers(exponent, x)], ids=["compiled", "batched"])
def test_programs_that_have_not_been_used_for_long_are_freed(monkeypatch, run):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 3)
    monkeypatch.setattr(programs, "_held", type(programs._held)())
    x, counts = np.array([2.0, 3.0]), []
    for exponent in range(2, 12):
        np.testing.assert_array_equal(run(x, exponent), x**exponent)
        with compilations() as seen:
            run(x, 2)
        assert not seen
        if exponent in (2, 4, 11):
            gc.collect()
            counts.append(len(get_backend().live_executables()))
    assert counts[1:] == [counts[0] + 2] * 2


def test_nothing_keeps_a_model_once_its_programs_have_gone(monkeypatch):
    monkeypatch.setattr(programs, "_held", type(programs._held)())

    def used():
        def equations(ahead, now, past, shock, p):
            return [now.x - p.rho * past.x - shock.e]

        model = qb.Model(equations, variables=["x"], shocks=["e"], parameters={"rho": 0.5}, steady_state=0.0)
        target = qb.Target([1.0, 0.5], se=[0.1, 0.1], labels=[("e", "x", 0), ("e", "x", 1)])
        posterior = qb.QuasiPosterior(
            qb.MinimumDistance(model.responses(target), target), {"rho": qb.priors.Beta(0.5, 0.1)}
        )
        assert np.isfinite(posterior.log_density({"rho": 0.4}))
        assert qb.find_mode(posterior, 0, explore=False).status.ok
        return weakref.ref(equations)

    equations = used()
    gc.collect()
    assert equations() is not None
    programs._held.clear()
    gc.collect()
    assert equations() is None


def test_a_program_that_two_threads_want_is_compiled_once_and_a_failure_ahead_is_left_to_the_work():
    started = threading.Event()
    jobs = lambda: 1 / 0, lambda: (started.set(), power(np.ones(7), 77))
    with compilations() as seen, programs.compiling_ahead(*jobs):
        assert started.wait(30)
        assert power(np.ones(7), 77).sum() == 7
    assert [name for name, _ in seen if name == "power"] == ["power"]
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("qbjax")]


def test_a_job_does_not_run_a_program_that_is_compiled_and_an_inner_context_starts_no_thread():
    power(np.ones(7), 78)
    results, done = [], threading.Event()
    outer = programs.compiling_ahead(lambda: results.append(power(np.ones(7), 78)), done.set)
    with outer, programs.compiling_ahead(lambda: results.append("inner")):
        assert done.wait(30)
        assert len([thread for thread in threading.enumerate() if thread.name.startswith("qbjax")]) == 1
    assert not results


def test_a_new_model_compiles_only_what_holds_it():
    def estimate(exponent, prior):
        target = qb.Target([1.0, 0.5, 0.3], 0.01 * np.eye(3), nobs=100)
        criterion = qb.MinimumDistance(lambda p: p["a"] * p["b"] ** (exponent * np.arange(3)), target)
        return qb.estimate(qb.QuasiPosterior(criterion, {"a": prior, "b": qb.priors.Beta(0.5, 0.2)}), 0, se=0.05)

    estimate(1.0, qb.priors.Normal(1, 1))
    with compilations() as seen:
        assert estimate(1.1, qb.priors.Gamma(1, 0.5)).evidence.status.ok
    expected = ["_advance", "_derivatives", "_least_squares", "_moments", "loss_and_slope", "taylor"]
    assert sorted(name for name, _ in seen) == expected
    assert {thread for _, thread in seen} > {threading.main_thread()}
