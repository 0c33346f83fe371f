"""Impulse responses of state spaces and of vector autoregressions."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qbjax.linalg import lanes
from qbjax.linalg.recursion import native_responses
from qbjax.runtime import kernels

_MOST_STATES_IN_LANES = 16


def _recurse(policy: Array, impact: Array, first_state: int, max_horizon: int) -> Array:
    # One period at a time. Powers by squaring are quicker, but lose digits where large coefficients cancel.
    def step(now: Array, _: None) -> tuple[Array, Array]:
        return lanes.matmul(policy, now[first_state : first_state + policy.shape[1]]), now

    return lax.scan(step, impact, length=max_horizon + 1)[1]


def propagate(
    policy: Float[Array, "n state"],
    impact: Float[Array, "n shock"],
    first_state: int,
    max_horizon: int,
    rows: Sequence[int] | None = None,
) -> Float[Array, "horizon row shock"]:
    """Responses of `y(t) = policy @ states(t-1)`, where the states are a run of y from `first_state`.

    They are of all y, or of its entries `rows`.
    """
    if kernels.are_native():
        wanted = tuple(map(int, range(len(policy)) if rows is None else rows))
        return native_responses(policy, impact, first_state, max_horizon + 1, wanted)
    paths = _propagate_in_jax(policy, impact, first_state, max_horizon)
    return paths if rows is None else paths[:, np.array(rows, int)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _propagate_in_jax(policy: Array, impact: Array, first_state: int, max_horizon: int) -> Array:
    kernel = functools.partial(_recurse, first_state=first_state, max_horizon=max_horizon)
    small = policy.shape[1] <= _MOST_STATES_IN_LANES
    return (lanes.with_lanes(lambda *arrays: kernel(*arrays)) if small else kernel)(policy, impact)


@_propagate_in_jax.defjvp
def _propagate_jvp(first_state: int, max_horizon: int, primals: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(_recurse, first_state=first_state, max_horizon=max_horizon), primals, tangents)


def companion(coefficients: Float[Array, "lag n n"]) -> Float[Array, "state state"]:
    """The transition matrix of a VAR, whose state stacks y(t), y(t-1), and so on."""
    lags, size, _ = coefficients.shape
    return jnp.concatenate([jnp.concatenate(list(coefficients), 1), jnp.eye(size * (lags - 1), size * lags)])


def var_responses(
    coefficients: Float[Array, "lag n n"], impact: Float[Array, "n shock"], max_horizon: int
) -> Float[Array, "horizon n shock"]:
    lags, size, _ = coefficients.shape
    start = jnp.pad(impact, ((0, size * (lags - 1)), (0, 0)))
    return propagate(companion(coefficients), start, 0, max_horizon, range(size))
