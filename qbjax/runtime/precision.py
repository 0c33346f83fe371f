"""The check that JAX computes in 64-bit floats, which every tolerance in the package assumes."""

import os

import jax

from qbjax.results.errors import InputError
from qbjax.runtime import SWITCHED_ON


def require_doubles() -> None:
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return
    setting = os.environ.get("JAX_ENABLE_X64", "1")
    cause = (
        "Something has switched them off since qbjax was imported. Call"
        if setting.lower() in SWITCHED_ON
        else f"The environment has JAX_ENABLE_X64={setting}, which qbjax does not override. Unset it, or in Python call"
    )
    raise InputError(
        f"qbjax needs 64-bit floats, and JAX is using 32-bit ones. {cause} "
        'jax.config.update("jax_enable_x64", True) first, or put the work inside `with jax.enable_x64():`.'
    )
