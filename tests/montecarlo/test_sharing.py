"""Several jobs in one experiment's folder, and a disk that fills up."""

import os

import numpy as np
import pytest

import qbjax as qb
from qbjax import montecarlo as mc
from qbjax.runtime import locks
from tests import processes
from tests.montecarlo import slow

QUICK = {"centre": 1.0, "steps": 3}

JOBS = """
import fcntl
from qbjax.montecarlo import _runner
from tests.montecarlo import slow
qb.configure(cpu_devices=2)
fcntl.flock = lambda *_: None  # as on a shared disk whose locks do not reach other machines
designs = {sys.argv[1]: {"centre": float(sys.argv[1]), "steps": 3}}
begin = _runner.Checkpoints.begin
_runner.Checkpoints.begin = lambda *arguments: together() or begin(*arguments)
for trial in range(10):
    qb.montecarlo.sweep(slow, designs, replications=4, out=f"race-{trial}")

_runner.Checkpoints.begin, save = begin, _runner.Checkpoints.save
_runner.Checkpoints.save = lambda *arguments: save(*arguments) or fill_disk(100)
try:
    qb.montecarlo.sweep(slow, designs, replications=12, chunk=4, out=f"full-{sys.argv[1]}")
except qb.SaveError as error:
    assert "File too large. Free some space and resume" in str(error), error
    assert error.result.replications == {sys.argv[1]: 8}
else:
    raise AssertionError
"""


@pytest.mark.slow
def test_jobs_that_add_designs_at_once_keep_both_and_resume_after_a_full_disk(tmp_path):
    processes.race(tmp_path, JOBS, "12", rounds=10)
    for trial in range(10):
        found = mc.load(tmp_path / f"race-{trial}")
        assert found.replications == {"1": 4, "2": 4}
        np.testing.assert_allclose(found.values("2")["mean"] - found.values("1")["mean"], 1)
    assert mc.load(tmp_path / "full-1").replications == {"1": 4}
    assert not list(tmp_path.rglob(".*"))
    resumed = mc.sweep(slow, {"1": QUICK}, replications=12, out=tmp_path / "full-1")
    np.testing.assert_allclose(resumed.values("1")["mean"], mc.run(slow, QUICK, replications=12).values()["mean"])


def test_a_lock_that_is_never_freed_is_named_and_abandoned_parts_are_cleared(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_LONGEST_WAIT", 0)
    with locks.briefly(tmp_path / ".experiment.lock"), pytest.raises(qb.InputError, match=r"\.lock .* Delete it"):
        mc.run(slow, QUICK, replications=4, out=tmp_path)
    old, young, own = (tmp_path / f".{name}.part" for name in ("a" * 32, "b" * 32, "thesis"))
    for file in (old, young, own):
        file.touch()
        os.utime(file, None if file == young else (0, 0))
    assert mc.run(slow, QUICK, replications=4, out=tmp_path).complete
    assert set(tmp_path.glob(".*")) == {young, own}
