import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster

import qbjax as qb
from qbjax import montecarlo as mc
from tests.montecarlo import slow

ROOT = Path(__file__).parents[2]
QUICK, SLOW = {"centre": 1.0, "steps": 3}, {"centre": 1.0, "steps": 10_000}


def chunks(folder):
    return {file: file.read_bytes() for file in folder.glob("*/*.npz")}


def wait_for_chunks(folder, count):
    deadline = time.monotonic() + 120
    while len(list(folder.glob("*/*.npz"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_killed_run_resumes_with_nothing_lost(tmp_path):
    """The first process has one device and smaller chunks."""
    call = f"qb.montecarlo.run(slow, {SLOW}, replications=120, chunk=3, out={str(tmp_path)!r})"
    with subprocess.Popen(
        [sys.executable, "-c", f"import qbjax as qb; from tests.montecarlo import slow; {call}"], cwd=ROOT
    ) as child:
        wait_for_chunks(tmp_path, 3)
        child.kill()
    before, partial = chunks(tmp_path), mc.load(tmp_path)
    assert 9 <= partial.replications[""] < 120
    assert not partial.complete
    assert "not complete" in repr(partial)

    resumed = mc.run(slow, SLOW, replications=120, out=tmp_path)
    np.testing.assert_allclose(
        resumed.values()["mean"], mc.run(slow, SLOW, replications=120).values()["mean"], rtol=1e-12
    )
    assert before.items() <= chunks(tmp_path).items()
    assert sum(len(np.load(file)["indices"]) for file in chunks(tmp_path)) == 120
    assert mc.load(tmp_path).to_frame().equals(resumed.to_frame())


def test_replications_and_designs_can_be_added(tmp_path):
    mc.sweep(slow, {"a/b": QUICK}, replications=5, out=tmp_path)
    designs = {"a/b": QUICK, "A/B": QUICK | {"centre": 2.0}}
    more = mc.sweep(slow, designs, replications=12, out=tmp_path)
    np.testing.assert_allclose(more.to_frame(), mc.sweep(slow, designs, replications=12).to_frame())
    assert mc.sweep(slow, designs, replications=4, out=tmp_path).replications == {"a/b": 4, "A/B": 4}
    assert mc.load(tmp_path).replications == {"a/b": 12, "A/B": 12}


def in_a_loop(factor, names=("x", "y")):
    def replicate(key, design):
        value = jax.lax.fori_loop(0, 3, lambda _, x: factor * x, design["start"].sum() + jax.random.normal(key))
        return dict(zip(names, (value, -value), strict=True))

    return replicate


START = {"start": np.arange(20.0), "note": 1}


@pytest.mark.parametrize(
    ("function", "design", "seed", "message"),
    [
        (in_a_loop(2.0), START | {"note": 2}, 0, r"design\['note'\] was 1, and is 2"),
        (in_a_loop(2.0), START | {"start": np.arange(20.0) + 1e-12}, 0, r"design\['start'\] was an array"),
        (in_a_loop(2.0), dict(reversed(START.items())), 0, "the order of design was 'start', 'note'"),
        (in_a_loop(2.0), START, 1, "seed 0, not 1"),
        (in_a_loop(2.1), START, 0, "another function"),
        (in_a_loop(2.0, ("y", "x")), START, 0, "another function"),
    ],
)
def test_a_changed_experiment_is_refused(tmp_path, function, design, seed, message):
    mc.run(in_a_loop(2.0), START, replications=4, out=tmp_path)
    before = chunks(tmp_path), (tmp_path / "experiment.json").read_bytes()
    with pytest.raises(qb.InputError, match=message):
        mc.run(function, design, replications=8, seed=seed, out=tmp_path)
    assert before == (chunks(tmp_path), (tmp_path / "experiment.json").read_bytes())
    assert mc.run(in_a_loop(2.0), START, replications=8, out=tmp_path).complete


def test_resuming_under_other_versions_is_put_on_record(tmp_path):
    mc.run(slow, QUICK, replications=4, out=tmp_path)
    manifest = json.loads((file := tmp_path / "experiment.json").read_text())
    manifest["designs"][""] |= {"trace": "other", "versions": {"jax": "0.1"}}
    file.write_text(json.dumps(manifest))
    with pytest.warns(qb.QbjaxWarning, match="begun with jax 0.1"):
        mc.run(slow, QUICK, replications=8, out=tmp_path)
    assert "begun with jax 0.1" in repr(mc.load(tmp_path))


def test_a_damaged_chunk_is_made_again(tmp_path):
    whole = mc.run(slow, QUICK, replications=12, chunk=4, out=tmp_path)
    file, content = sorted(chunks(tmp_path).items())[1]
    file.write_bytes(content[: len(content) // 2])
    with pytest.warns(qb.QbjaxWarning, match="1 chunk.* cannot be read"):
        np.testing.assert_allclose(mc.run(slow, QUICK, replications=12, out=tmp_path).to_frame(), whole.to_frame())


@pytest.mark.parametrize(
    ("manifest", "message"),
    [(None, "holds no experiment"), ("{", "damaged"), ("[]", "damaged"), ('{"format_version": 2}', "Upgrade qbjax")],
)
def test_folders_that_cannot_be_loaded(tmp_path, manifest, message):
    if manifest:
        (tmp_path / "experiment.json").write_text(manifest)
    with pytest.raises(qb.InputError, match=message):
        mc.load(tmp_path)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_cluster_that_loses_one_of_its_two_workers(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        workers, done_at_death = client.run(os.getpid), []

        def kill_one():
            wait_for_chunks(tmp_path, 4)
            os.kill(min(workers.values()), signal.SIGKILL)
            done_at_death.append(len(chunks(tmp_path)))

        (killer := threading.Thread(target=kill_one)).start()
        result = mc.run(slow, SLOW, replications=150, chunk=3, out=tmp_path, client=client)
        killer.join()
        assert min(workers.values()) not in client.run(os.getpid, on_error="ignore").values()
        unplanned = mc.sweep(
            lambda key, shift: shift + jax.random.normal(key), {"a": 0.0, "b": 1.0}, replications=21, client=client
        )
    assert done_at_death[0] < 50
    np.testing.assert_allclose(
        result.values()["mean"], mc.run(slow, SLOW, replications=150).values()["mean"], rtol=1e-12
    )
    np.testing.assert_allclose(
        unplanned.values("b")["value"], [1 + jax.random.normal(mc.replication_key(0, k)) for k in range(21)]
    )
