"""Random keys, from whatever the user passed as one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.results.errors import InputError


def as_key(key: Any) -> PRNGKeyArray:
    """A typed JAX key, from either kind of key or from a seed."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return jax.random.key(key)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise InputError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")
