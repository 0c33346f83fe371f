"""optimistix's BFGS, with short steps and tests of its own for when to stop."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array

_MOST_STEPS = 600
_LONGEST_STEP = 2.0  # in the prior's spreads; longer ones overshoot to where the bijections are flat


class _BoundedDescent(optx.NewtonDescent[Any]):
    def step(self, step_size: Any, state: Any) -> tuple[Any, optx.RESULTS]:
        return super().step(step_size * jnp.minimum(1.0, _LONGEST_STEP / jnp.max(jnp.abs(state.newton))), state)


class _BoundedBFGS(optx.BFGS[Any, Any, Any]):
    flat: Array

    def __init__(self, flat: Array) -> None:
        super().__init__(rtol=1e-10, atol=1e-7)
        self.descent, self.flat = _BoundedDescent(), flat

    def terminate(self, *arguments: Any, **options: Any) -> tuple[Array, optx.RESULTS]:
        # The library waits for small steps. On the way to a bound they never get small, and against a wall
        # of zero likelihood none is accepted.
        state = arguments[4]
        level = ~state.first_step & (jnp.max(jnp.abs(state.f_info.grad)) < self.flat)
        return state.terminate | level | (state.search_state.step_size < 1e-8), state.result


def run_bfgs(loss: Callable[[Array, None], Array], start: Array, flat: Array) -> Any:
    """Where the search ends. It stops once no slope is above `flat`."""
    return optx.minimise(loss, _BoundedBFGS(flat), start, max_steps=_MOST_STEPS, throw=False).value
