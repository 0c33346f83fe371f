"""What the tests of the native kernels share."""

import os

import jax
import numpy as np
import pytest

from qbjax.runtime import kernels

REQUIRED = bool(os.environ.get("QBJAX_TEST_NEEDS_KERNELS"))
VARIANTS = kernels.available()

needs_kernels = pytest.mark.skipif(not VARIANTS and not REQUIRED, reason="The native kernels are not built.")
each_variant = pytest.mark.parametrize("variant", VARIANTS)
"""Every instruction set that this machine can run. Without the kernels there is none, and the test is skipped."""


def on(variant, function, *arguments):
    """`function`, compiled for this variant or for "jax"."""
    with kernels.using(variant):
        return jax.device_get(jax.jit(function)(*arguments))


def assert_close(found, expected, tolerance=1e-10):
    """Each array agrees, relative to its largest finite entry, and is NaN in the same places."""
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        size = np.max(np.abs(np.asarray(y, float)), initial=1.0, where=np.isfinite(y))
        np.testing.assert_allclose(x, y, rtol=0, atol=tolerance * size, strict=True)
