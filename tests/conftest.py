import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import qbjax as qb

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

matplotlib.use("agg")
qb.configure(cpu_devices=2, cache=False)


@pytest.fixture(scope="session", autouse=True)
def _shared_compilation_cache(tmp_path_factory):
    """Workers and subprocesses share compiled programs, in a folder that starts empty."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("QBJAX_TEST_CACHE", str(folder))
    qb.configure(cpu_devices=2, cache=os.environ["JAX_COMPILATION_CACHE_DIR"])


@pytest.fixture(autouse=True)
def _room_for_compiled_programs():
    """Each program holds hundreds of memory mappings. Linux allows 65,530, and XLA crashes when they run out."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()
