"""Builds other than the developer's: with the sanitizers, and without a compiler."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from qbjax.runtime import kernels
from tests.kernels import needs_kernels

ROOT = Path(__file__).parents[3]
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # the test extra installs CMake and Ninja

pytestmark = pytest.mark.slow


def run(*command, cwd=ROOT, **environment):
    environment = os.environ | {"PATH": PATH} | environment
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done.stdout


@needs_kernels
@pytest.mark.skipif(sys.platform != "linux", reason="The sanitizers' libraries are preloaded in Linux's way.")
def test_the_sanitizers_find_nothing(tmp_path):
    """To add a case, give a test the mark `sanitised` and let it run under `each_variant`."""
    defines = "-DQBJAX_SANITIZE=ON", f"-DQBJAX_OUTPUT={tmp_path}", f"-DPython_EXECUTABLE={sys.executable}"
    run("cmake", "-S", kernels.SOURCES / "cmake", "-B", tmp_path / "build", "-G", "Ninja", *defines, CXX="g++")
    run("cmake", "--build", tmp_path / "build")

    # AddressSanitizer must be loaded first, and must find the C++ library at that moment to follow exceptions.
    preloaded = " ".join(run("g++", f"-print-file-name={name}").strip() for name in ("libasan.so", "libstdc++.so"))
    files = [file for file in (ROOT / "tests").rglob("test_*.py") if "mark." + "sanitised" in file.read_text("utf-8")]
    report = run(
        *(sys.executable, "-m", "pytest", "-q", "--capture=sys", "-p", "no:cacheprovider", "-m", "sanitised", *files),
        LD_PRELOAD=preloaded,
        ASAN_OPTIONS="detect_leaks=0:allocator_may_return_null=1:malloc_context_size=0",
        QBJAX_KERNELS_FOLDER=str(tmp_path),
        QBJAX_KERNELS="baseline",
    )
    assert " passed" in report
    assert "skipped" not in report


def test_without_a_compiler_the_install_succeeds_and_uses_jax(tmp_path):
    pip = sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index", "--no-compile"
    run(*pip, "--target", tmp_path, ROOT, CXX=str(tmp_path / "missing"))

    def files(root):
        found = {file.relative_to(root) for file in (root / "qbjax").rglob("*") if file.is_file()}
        return {file for file in found if not {"__pycache__", "lib", "cmake"} & set(file.parts)}

    assert files(tmp_path) == files(ROOT)
    version = run(sys.executable, "-m", "qbjax", "--version", cwd=tmp_path, QBJAX_KERNELS="")
    assert "Kernels: JAX, because the native ones were not built" in version
    script = "import qbjax as qb; print(qb.models.two_shock_new_keynesian().solve().status.name, qb.__file__)"
    status, file = run(sys.executable, "-c", script, cwd=tmp_path, QBJAX_KERNELS="").split(maxsplit=1)
    assert (status, Path(file.strip()).parents[1]) == ("unique", tmp_path)
