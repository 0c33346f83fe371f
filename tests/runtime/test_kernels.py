"""The choice between the native kernels and the JAX path, and what it means for the cache on disk."""

import functools
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

from qbjax.linalg.small import invert
from qbjax.results.errors import InputError
from qbjax.runtime import kernels, trace_cache
from tests.kernels import REQUIRED, VARIANTS, needs_kernels


@pytest.mark.skipif(not REQUIRED, reason="Only CI insists on the native kernels.")
def test_the_kernels_were_built_and_are_in_use():
    assert kernels.are_native(), kernels.describe()


@pytest.fixture
def restart(monkeypatch):
    """Makes the module look for its libraries again, as in a new process with these variables."""

    def restart(**environment):
        monkeypatch.delenv("QBJAX_KERNELS", raising=False)
        for name, value in environment.items():
            monkeypatch.setenv(name, str(value))
        for name in ("_default", "_register", "_load", "_sources_digest"):
            monkeypatch.setattr(kernels, name, functools.cache(getattr(kernels, name).__wrapped__))

    return restart


def test_a_library_that_is_missing_or_damaged_is_explained(restart, tmp_path):
    restart(QBJAX_KERNELS_FOLDER=tmp_path)
    assert (kernels.in_use(), kernels.available()) == ("jax", [])
    assert "JAX, because the native ones were not built" in kernels.describe()
    (tmp_path / "qbjax-baseline.so").write_text("not a library")
    restart()
    assert "cannot be loaded" in kernels.describe()


@needs_kernels
def test_a_library_of_other_sources_is_refused(restart, monkeypatch, tmp_path):
    restart(QBJAX_KERNELS_FOLDER=kernels.SOURCES / "lib")
    monkeypatch.setattr(kernels, "SOURCES", shutil.copytree(kernels.SOURCES, tmp_path / "native"))
    assert kernels.available() == VARIANTS
    (kernels.SOURCES / "simd.h").write_text("// another version")
    restart()
    assert "built from other sources" in kernels.describe()


@needs_kernels
@pytest.mark.parametrize(("offered", "fits"), [((0, 0), False), ((99, 99), False), ((0, 99), True)])
def test_a_library_needs_its_version_of_the_interface(restart, monkeypatch, tmp_path, offered, fits):
    (header := tmp_path / "xla/ffi/api/c_api.h").parent.mkdir(parents=True)
    header.write_text("#define XLA_FFI_API_MAJOR {}\n#define XLA_FFI_API_MINOR {}\n".format(*offered))
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(tmp_path))
    restart()
    assert kernels.are_native() == fits
    assert ("this jaxlib has {}.{}".format(*offered) in kernels.describe()) != fits


@needs_kernels
def test_the_environment_chooses(restart):
    restart()
    assert kernels.describe() == f"Kernels: native ({VARIANTS[0]})"
    restart(QBJAX_KERNELS="baseline")
    assert kernels.in_use() == "baseline"
    restart(QBJAX_KERNELS="jax")
    assert kernels.describe() == "Kernels: JAX, because QBJAX_KERNELS asks for that."


def test_a_choice_that_cannot_be_met_is_an_error(restart, tmp_path):
    restart(QBJAX_KERNELS="fast")
    with pytest.raises(InputError, match="QBJAX_KERNELS=fast names no kernels"):
        kernels.in_use()
    restart(QBJAX_KERNELS="avx2", QBJAX_KERNELS_FOLDER=tmp_path)
    with pytest.raises(InputError, match="cannot be used, because the native ones were not built"):
        kernels.in_use()


@needs_kernels
def test_a_trace_with_kernels_is_kept_for_each_choice_of_them(monkeypatch, tmp_path):
    monkeypatch.setattr(trace_cache, "_folder", tmp_path)
    traced, matrix = [], 2 * np.eye(3)

    def trace():
        traced.append(kernels.in_use())
        return lambda x: list(invert(x)), None

    for choice in ("baseline", "jax") * 2:
        with kernels.using(choice):
            flat, _ = trace_cache.kept(trace, invert, (), [jax.ShapeDtypeStruct((3, 3), float)])
            assert ("@qbjax_baseline" in jax.jit(flat).lower(matrix).as_text()) == (choice == "baseline")
            np.testing.assert_array_equal(flat(matrix)[0], np.eye(3) / 2)
    assert traced == ["baseline", "jax"]


SCRIPT = """
import jax, numpy as np
import qbjax as qb
from qbjax.linalg import small
from qbjax.runtime.compilation import compiled
qb.configure(cpu_devices=1, cache="cache")
events, kernel = [], small._native
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
small._native = lambda matrix: events.append("traced") or kernel(matrix)
print(compiled(small.invert)(4 * np.eye(3))[0][0, 0], "traced" in events, any("cache_misses" in x for x in events))
"""


@pytest.mark.slow
@needs_kernels
def test_a_later_process_neither_traces_nor_compiles_a_program_with_kernels(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "QBJAX_KERNELS"}
    command = [sys.executable, "-c", SCRIPT]
    first, later = (subprocess.check_output(command, cwd=tmp_path, env=environment, text=True) for _ in range(2))
    assert (first.split(), later.split()) == (["0.25", "True", "True"], ["0.25", "False", "False"])
