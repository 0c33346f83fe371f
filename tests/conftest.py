"""What all tests share: two devices, one cache of compiled programs, and how hard XLA optimises them.

Most of the tests' time is compilation, and unoptimised code compiles up to four times as fast. So only the samplers and
other programs that run very often are optimised, unless a test has the mark `optimised`.
"""

import gc
import importlib.util
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import qbjax as qb
from qbjax.runtime import kernels

# These go first, so that both workers end together.
LONGEST = ("tests/test_manual.py", "tests/studies/", "tests/models/", "tests/test_docstrings.py", "tests/inference/")
SLOW_TIMEOUT = 900  # seconds; pyproject.toml has that of the other tests

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# The package chooses the emitters for its own programs. Both cores are busy, so nothing is gained by compiling a
# program in parts. Without unrolled loops a sampler compiles in three fifths of the time, and runs nearly as fast.
# XLA stops at a flag that it lacks, and these are known only for the supported versions.
FLAGS = (
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
)
if jax.__version_info__ < (0, 11) and FLAGS not in os.environ.get("XLA_FLAGS", ""):  # they are part of the cache's key
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {FLAGS}"

# Tracing makes millions of objects that stay alive, and Python's collector would keep going through them.
gc.set_threshold(200_000, 20, 100)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)

# The extra `sequence` brings Numba, with which ArviZ's Monte Carlo errors fail under a recent NumPy.
if importlib.util.find_spec("numba"):
    importlib.import_module("arviz").Numba.disable_numba()

matplotlib.use("agg")
qb.configure(cpu_devices=2, cache=False)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.nodeid.startswith(LONGEST))
    for item in items:
        if item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.timeout(SLOW_TIMEOUT))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """This comes before the fixtures, so it holds for what they compile too. Subprocesses read the variable."""
    unoptimised = item.get_closest_marker("optimised") is None
    # Each program holds hundreds of memory mappings. Linux allows 65,530, and XLA crashes when they run out.
    mappings = Path("/proc/self/maps")
    crowded = mappings.exists() and mappings.read_bytes().count(b"\n") > 30_000
    if crowded or unoptimised != jax.config.values["jax_disable_most_optimizations"]:
        jax.config.update("jax_disable_most_optimizations", unoptimised)
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(unoptimised))
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session", autouse=True)
def _shared_compilation_cache(tmp_path_factory):
    """Workers and subprocesses share compiled programs, in a folder that starts empty."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("QBJAX_TEST_CACHE", str(folder))
    qb.configure(cpu_devices=2, cache=os.environ["JAX_COMPILATION_CACHE_DIR"])


@pytest.fixture(params=["jax", "native"])
def each_path(request):
    """Runs a test on the JAX path, and on the native kernels that this machine would choose."""
    if request.param == "native" and kernels.in_use() == kernels.JAX:
        pytest.skip("The native kernels are not in use.")
    with kernels.using(kernels.JAX if request.param == "jax" else kernels.in_use()):
        yield
