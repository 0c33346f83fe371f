"""A run is not lost to another job, to a kill or to a full disk."""

import dataclasses
import errno
import fcntl
import os
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import qbjax as qb
from qbjax.report import storage
from qbjax.report.destination import aside_in, claimed, default_folder
from tests import processes
from tests.problems import DATA

MOD = "var y; varexo e; model(linear); y = 0.5*y(-1) + e; end; shocks; var e = 1; end; stoch_simul(irf=2);"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    (file := tmp_path_factory.mktemp("model") / "m.mod").write_text(MOD)
    return qb.run_mod(file, progress=False)


def names(folder):
    return sorted(os.listdir(folder))


RACE = """
import dataclasses, fcntl, socket
from qbjax.report import storage
storage.render = lambda _: ""
from qbjax.cli import app
from qbjax.runtime import devices
qb.configure(cpu_devices=2)
devices.configure = lambda: None
for _ in range(2):
    together()
    assert not app(["run", "m.mod", "--quiet", "--seed", sys.argv[1]], standalone_mode=False)
run = dataclasses.replace(qb.load("runs/m"), title=sys.argv[1])
for trial in range(8):
    if trial == 4:  # as on a shared disk whose locks do not reach other machines
        fcntl.flock = lambda *_: None
        socket.gethostname = lambda: sys.argv[1]
    together()
    try:
        qb.save(run, f"shared-{trial}")
    except qb.SaveError as error:
        assert "already holds a run" in str(error) and error.result is run
    else:
        Path(f"won-{trial}-{sys.argv[1]}").touch()
"""


@pytest.mark.slow
def test_jobs_that_start_together_get_a_folder_each_and_never_save_over_each_other(tmp_path):
    (tmp_path / "m.mod").write_text(MOD)
    processes.race(tmp_path, RACE, "12", rounds=10)
    folders = list((tmp_path / "runs").iterdir())
    assert sorted(qb.load(folder).seed for folder in folders) == [1, 1, 2, 2]
    assert all(names(folder) == ["report.html", "results.json"] for folder in folders)
    for trial in range(8):
        (winner,) = tmp_path.glob(f"won-{trial}-*")
        assert qb.load(tmp_path / f"shared-{trial}").title == winner.name[-1]


HOLD = """
from qbjax.report.destination import aside_in, claimed
with claimed(Path("out")), aside_in(Path("out")) as aside:
    (aside / "draws.nc").touch()
    together()
"""


def test_a_live_writer_is_left_alone_and_a_killed_one_is_cleared(tmp_path, run):
    (tmp_path / "m.mod").write_text(MOD)
    with processes.start(tmp_path, HOLD) as child:
        assert child.stdout.readline() == "ready\n"
        with pytest.raises(qb.InputError, match="Another job is writing"):
            qb.run_mod(tmp_path / "m.mod", out=tmp_path / "out", overwrite=True)
        assert len(list(tmp_path.glob("out/.writing-*/draws.nc"))) == 1
        child.kill()
    assert child.returncode == -signal.SIGKILL
    qb.save(run, tmp_path / "out")
    assert names(tmp_path / "out") == ["report.html", "results.json"]


def test_what_another_machine_or_release_left_is_cleared_only_once_it_is_old(tmp_path, run):
    for name in ("0a1b2c3d-young___", "0a1b2c3d-old_____", "released", "a paper"):
        (tmp_path / f".writing-{name}").mkdir()
        if "young" not in name:
            os.utime(tmp_path / f".writing-{name}", (0, 0))
    qb.save(run, tmp_path)
    assert names(tmp_path) == [".writing-0a1b2c3d-young___", ".writing-a paper", "report.html", "results.json"]


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
def test_a_disk_without_locks_takes_a_run_and_keeps_a_writer(tmp_path, run, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with aside_in(tmp_path) as aside:
        qb.save(run, tmp_path)
        assert names(tmp_path) == [aside.name, "report.html", "results.json"]


def test_a_default_folder_is_resumed_only_if_it_is_idle(tmp_path):
    def chosen():
        with default_folder(tmp_path / "m", lambda folder: folder.name == "m-3") as folder:
            return folder.name

    for name in ("m", "m-3"):
        (tmp_path / name).mkdir()
    with claimed(tmp_path / "m-3"), ThreadPoolExecutor(1) as pool:
        assert pool.submit(chosen).result() == "m-2"
    assert (chosen(), names(tmp_path)) == ("m-3", ["m", "m-3"])


FULL = """
from qbjax.cli import app
from qbjax.report import storage
import tempfile
qb.configure(cpu_devices=2)
run = qb.Run({"matched": qb.load(sys.argv[1])["matched"]})
storage.render, render = lambda _: "A page that is smaller than the draws", storage.render
qb.save(run, "earlier")
for folder, size in (("earlier", 20_000), ("new", 20_000), ("none", 0)):
    fill_disk(size)
    try:
        qb.save(run, folder, overwrite=True)
    except qb.SaveError as error:
        assert "File too large. Free some space" in str(error), error
        fill_disk(None)
        qb.save(error.result, f"again-{folder}")

storage.render = render
os.environ["HOME"] = tempfile.tempdir = os.getcwd()
fill_disk(4096)
try:
    qb.run_mod("m.mod", out="nowhere", progress=False)
except qb.SaveError as error:
    assert "Nor is there room" in str(error) and error.result.commands[0].status.ok, error
else:
    raise AssertionError

def on_another_disk(suffix=None, prefix=None, dir=None, make=tempfile.mkdtemp):
    if "rescued" in prefix:
        fill_disk(None)
    return make(suffix, prefix, dir)

tempfile.mkdtemp = on_another_disk
app(["run", "m.mod", "--out", "results"])
"""


@pytest.mark.slow
def test_a_full_disk_is_an_error_that_keeps_the_run(tmp_path):
    (tmp_path / "m.mod").write_text(MOD.replace("irf=2", "irf=40"))
    status, _, errors = processes.finish(tmp_path, FULL, DATA / "run-1")
    assert status == 2, errors
    (rescued,) = tmp_path.glob("qbjax-rescued-*")
    assert errors.startswith("Error: Cannot write to results: File too large.")
    assert f"The run is saved in {rescued} instead" in errors
    assert qb.load(rescued).commands[0].results["irfs"]["e"]["y"][:2] == pytest.approx([1, 0.5])
    saved = ["again-earlier", "again-new", "again-none", "earlier"]
    assert names(tmp_path) == [*saved, "m.mod", rescued.name]
    for folder in saved:
        assert names(tmp_path / folder) == ["matched.nc", "report.html", "results.json"]
        np.testing.assert_array_equal(
            qb.load(tmp_path / folder)["matched"].draws.log_density,
            qb.load(DATA / "run-1")["matched"].draws.log_density,
        )


def test_a_run_that_is_saved_meanwhile_is_replaced_whole(tmp_path, monkeypatch):
    """Where locks do not reach other machines, the other job's draws may take the name that we had chosen."""
    fits, write = qb.load(DATA / "run-1").fits, storage.write_bytes

    def interrupted(file, content):
        if file.suffix == ".nc":
            monkeypatch.setattr(storage, "write_bytes", write)
            qb.save({"a": fits["rival"], "b": fits["matched"]}, tmp_path)
        write(file, content)

    monkeypatch.setattr(storage, "render", lambda _: "")
    monkeypatch.setattr(storage, "write_bytes", interrupted)
    qb.save({"a": fits["joined"]}, tmp_path, overwrite=True)
    assert names(tmp_path) == ["a_2.nc", "report.html", "results.json"]
    assert qb.load(tmp_path)["a"].evidence.log_qml == fits["joined"].evidence.log_qml


def test_the_error_keeps_its_run_when_a_worker_sends_it_back(tmp_path, run):
    (tmp_path / "file").touch()
    with pytest.raises(qb.SaveError, match="Cannot write to") as caught:
        qb.save(dataclasses.replace(run, title="kept"), tmp_path / "file" / "run")
    assert pickle.loads(pickle.dumps(caught.value)).result.title == "kept"
