"""The cache repairs itself, stays within its size, and removes nothing of the user's."""

import os
import warnings

import jax
import numpy as np
import pytest

import qbjax as qb
from qbjax.runtime import disk_cache
from tests import processes

OF_JAX = f"jit_f-{'a' * 64}-cache"


@pytest.fixture
def configure():
    usual = jax.config.values["jax_compilation_cache_dir"]
    yield lambda cache, **options: qb.configure(cpu_devices=2, cache=cache, **options)
    qb.configure(cpu_devices=2, cache=usual)


@pytest.fixture
def hits():
    events = []

    def listen(event, **_):
        events.extend([event] * event.endswith("/cache_hits"))

    jax.monitoring.register_event_listener(listen)
    yield events
    jax.monitoring.unregister_event_listener(listen)


def triple():
    """A new function each time, so that only the disk can have its program."""
    return float(jax.jit(lambda x: 3 * x)(np.float64(2)))


@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: content[:-9], lambda content: content[::-1]])
def test_a_damaged_program_is_compiled_once_more_and_replaced(tmp_path, configure, hits, damage):
    configure(tmp_path)
    triple()
    (file,) = (tmp_path / "programs").iterdir()
    file.write_bytes(damage(file.read_bytes()))
    with warnings.catch_warnings(action="error"):
        assert (triple(), len(hits)) == (6, 0)
        assert (triple(), len(hits)) == (6, 1)


def test_a_whole_program_that_cannot_be_loaded_is_replaced(tmp_path, configure, hits):
    configure(tmp_path)
    triple()
    (file,) = (tmp_path / "programs").iterdir()
    disk_cache.write(file.parent, file.stem, b"for another machine")
    with pytest.warns(UserWarning, match="Error reading persistent compilation cache"):
        triple()
    assert (triple(), len(hits)) == (6, 1)


def test_the_least_recently_used_go_first_and_other_files_stay(tmp_path, configure):
    configure(tmp_path, cache_size="35kB")
    folders = dict(zip("abcd", [tmp_path / "programs", tmp_path / "traces"] * 2, strict=True))
    for age, name in enumerate("abc"):
        disk_cache.write(folders[name], name, bytes(10_000))
        os.utime(folders[name] / f"{name}.qbjax", (age + 1, age + 1))
    foreign = [tmp_path / OF_JAX, tmp_path / "thesis.qbjax", tmp_path / "traces" / f"run-{'b' * 64}"]
    for file in foreign:
        file.write_bytes(bytes(50_000))
        os.utime(file, (0, 0))

    def kept():
        return "".join(name for name, folder in folders.items() if (folder / f"{name}.qbjax").exists())

    assert disk_cache.read(folders["a"], "a") == bytes(10_000)
    disk_cache.write(folders["d"], "d", bytes(10_000))
    disk_cache.write(folders["b"], "b", bytes(40_000))  # it would push out all the others
    assert kept() == "acd"
    configure(tmp_path, cache_size=25_000)
    assert kept() == "ad"
    assert all(file.exists() for file in foreign)


def test_the_default_folder_also_sheds_what_an_earlier_release_left(tmp_path, configure, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (folder := tmp_path / "qbjax").mkdir()
    for name in (OF_JAX, "notes.txt"):
        (folder / name).write_bytes(bytes(2000))
    jax.config.update("jax_compilation_cache_dir", None)
    configure(True, cache_size=1000)
    assert os.listdir(folder) == ["notes.txt"]
    with pytest.raises(qb.InputError, match="cache_size must be a number of bytes"):
        configure(True, cache_size="large")


SHARED = """
import warnings, jax
from qbjax.runtime import disk_cache
warnings.simplefilter("error")
qb.configure(cache="cache", cache_size=100_000)
folder = Path("cache", "programs")
together()
for k in range(400):
    disk_cache.write(folder, str(k % 150), bytes([k % 150]) * 1000)
    assert disk_cache.read(folder, str(k % 90)) in (None, bytes([k % 90]) * 1000)
fill_disk(100)
assert jax.jit(lambda x: 3 * x)(2.0) == 6
"""


def test_processes_share_a_small_cache_and_a_full_disk_leaves_nothing_in_it(tmp_path):
    processes.race(tmp_path, SHARED, "12", rounds=1)
    files = list((tmp_path / "cache" / "programs").iterdir())
    assert all(disk_cache.read(file.parent, file.stem) == bytes([int(file.stem)]) * 1000 for file in files)
    assert 50_000 < sum(file.stat().st_size for file in files) <= 105_000  # the other process may add 5% unseen
