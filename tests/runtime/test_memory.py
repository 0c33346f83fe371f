"""Work that cannot fit in memory is refused before it starts, and work that can is not."""

import functools
import tracemalloc
import types

import jax
import numpy as np
import pandas as pd
import pytest

import qbjax as qb
from qbjax.runtime import memory
from qbjax.studies.catalogue import find_study
from qbjax.studies.study import read_study
from tests import problems
from tests.commands.test_run_mod import write
from tests.problems import DATA

GB, HUGE = 10**9, 10**10
SERIES = dict(zip("abc", np.random.default_rng(0).normal(size=(3, 60)), strict=True))


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    """It has 16 GB and 2 GB of swap, and a root folder of its own."""
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_installed", lambda: (16 * GB, 2 * GB))


@pytest.mark.parametrize(
    ("group", "files", "limit"),
    [
        ("0::/job/step", {"job/step/memory.max": "max"}, 18),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 4 * GB}, 6),
        ("0::/", {"memory.max": 4 * GB, "memory.swap.max": 0}, 4),
        ("5:cpu:/\n4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": 4 * GB}, 6),
        ("4:memory:/a", {"memory/a/memory.limit_in_bytes": 4 * GB, "memory/a/memory.memsw.limit_in_bytes": 5 * GB}, 5),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, 18),
    ],
)
def test_the_limit_is_the_machines_or_the_containers_with_swap(tmp_path, group, files, limit):
    for name, content in ({"proc/self/cgroup": group} | {f"sys/fs/cgroup/{k}": v for k, v in files.items()}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    memory.check_memory(limit * GB // 8, "This", "Do less.")
    holder = "this machine has" if limit == 18 else "this job or container is limited to"
    with pytest.raises(qb.InputError) as caught:
        memory.check_memory((limit + 1) * GB // 8, "This", "Do less.")
    assert (
        str(caught.value) == f"This would need at least {limit + 1}.0 GB of memory, and {holder} {limit}.0 GB. Do less."
    )


def test_an_accelerator_limits_only_what_it_holds(monkeypatch):
    card = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 6 * GB})
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    memory.check_memory(GB, "This", "")
    with pytest.raises(qb.InputError, match=r"8\.0 GB of memory, and JAX's share of the accelerator is 6\.0 GB"):
        memory.check_memory(GB, "This", "", on_device=True)


@functools.cache
def model():
    return qb.models.small_new_keynesian()


@functools.cache
def solution():
    return model().solve()


def posterior():
    return problems.gaussian().posterior


def likelihood():
    return qb.Likelihood(lambda p: qb.StateSpace(p["rho"], 1.0, 1.0), {"y": [2.0, 3.0, 1.0]})


TOO_LARGE = {
    "chains": lambda: qb.sample(posterior(), 0, chains=10**8),
    "draws": lambda: qb.estimate(posterior(), 0, draws=10**9),
    "more than a float holds": lambda: qb.sample(posterior(), 0, draws=10**400),
    "more than an int64 holds": lambda: qb.sample(posterior(), 0, chains=np.int64(HUGE), draws=np.int64(HUGE)),
    "traced draws": lambda: jax.jit(lambda key: qb.sample(posterior(), key, draws=10**9))(jax.random.key(0)),
    "particles": lambda: qb.evidence(posterior(), 0, method="smc", particles=10**9),
    "starts": lambda: qb.find_mode(posterior(), 0, starts=10**9),
    "match": lambda: qb.match(posterior().criterion, {"a": (0, 1), "b": (0, 1)}, 0, starts=10**9),
    "slices": lambda: qb.plot.slices(posterior(), {"a": 0.0, "b": 0.0}, points=HUGE),
    "VAR target": lambda: qb.VAR(SERIES, lags=1).target(0, max_horizon=20_000),
    "VAR responses": lambda: qb.VAR(SERIES, lags=1).irf(HUGE),
    "covariances": lambda: qb.covariance_target(SERIES, 0, replications=10**9),
    "irf": lambda: solution().irf(HUGE),
    "responses": lambda: solution().responses(HUGE),
    "moments": lambda: solution().moments(lags=HUGE),
    "decomposition": lambda: solution().variance_decomposition(periods=[1, HUGE]),
    "forecast": lambda: solution().forecast(HUGE),
    "simulation": lambda: solution().simulate(0, HUGE),
    "labels": lambda: model().responses(qb.Target([0.2], [[1.0]], labels=[("technology", "pi", HUGE)])),
    "likelihood's forecast": lambda: likelihood().forecast({"rho": 0.5}, HUGE),
    "likelihood's simulation": lambda: likelihood().simulate({"rho": 0.5}, 0, HUGE),
    "bands": lambda: qb.bands(qb.load(DATA / "run-1")["matched"], lambda _: pd.Series(np.zeros(2 * 10**6))),
    "replications": lambda: qb.montecarlo.run(lambda key, _: jax.random.normal(key), replications=HUGE, memory="9TB"),
}


@pytest.mark.parametrize("case", TOO_LARGE)
def test_too_much_is_refused_with_its_figure(case):
    with pytest.raises(qb.InputError, match=r"would need at least [\d.,e+]+ [GT]B of memory, and this machine has 18"):
        TOO_LARGE[case]()


def test_a_lag_beyond_the_sample_is_refused_before_its_labels_are_made():
    with pytest.raises(qb.InputError, match="need at least 10000000003 periods"):
        qb.covariance_target(SERIES, 0, max_lag=HUGE)


@pytest.mark.parametrize(
    "option",
    [
        f"draws = {HUGE}",
        f"starts = {HUGE}",
        f'evidence = "smc"\nparticles = {HUGE}',
        f"[inference]\nreplications = {HUGE}",
    ],
)
def test_a_study_is_refused_as_it_is_read(tmp_path, option):
    (tmp_path / "s.toml").write_text(find_study("us-frictions").read_text().replace("draws = 500", option))
    with pytest.raises(qb.InputError, match=r"of s\.toml: .* would need at least"):
        read_study(tmp_path / "s.toml")


def test_a_dynare_file_simulates_what_fits_and_refuses_the_rest(tmp_path):
    file = write(tmp_path, f"stoch_simul(periods={HUGE}); stoch_simul(periods=1000001, irf=0, nomoments);")
    with pytest.warns(qb.QbjaxWarning, match="periods=10,000,000,000 would need at least 640.0 GB"):
        refused, done = qb.run_mod(file, progress=False).commands
    assert (refused.status, done.results["simulated_periods"]) == ("refused", 1_000_001)


FITTING = {
    "draws": lambda: qb.sample(posterior(), 0, draws=3000),
    "VAR target": lambda: qb.VAR(SERIES, lags=1).target(0, max_horizon=40, replications=256),
    "covariances": lambda: qb.covariance_target(SERIES, 0, replications=20_000),
    "responses": lambda: solution().responses(5000),
    "moments": lambda: solution().moments(lags=5000),
    "decomposition": lambda: solution().variance_decomposition(periods=5000),
    "forecast": lambda: solution().forecast(1000),
}


@pytest.mark.parametrize("case", FITTING)
def test_the_figure_is_below_the_true_peak_and_not_far_below(case, monkeypatch):
    """The peak counts what Python and NumPy hold, and leaves out XLA's own arrays."""
    FITTING[case]()
    tracemalloc.start()
    FITTING[case]()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "_installed", lambda: (peak, 0))
    FITTING[case]()
    monkeypatch.setattr(memory, "_installed", lambda: (peak // 6, 0))
    with pytest.raises(qb.InputError, match="would need at least"):
        FITTING[case]()
