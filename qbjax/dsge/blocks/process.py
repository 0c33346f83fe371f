"""Series of a model with blocks, as a moving average of its shocks."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from qbjax.dsge.blocks.rules import SequenceRules
from qbjax.dsge.higher.impulses import ShockSize
from qbjax.sequence.moving_average import MovingAverage, filtered

_ROUNDING = 1e-13  # beside the largest response of the variables that are used


def moving_sums(
    rules: SequenceRules, rows: Sequence[int], weights: Any = None, size: ShockSize = "sd"
) -> MovingAverage:
    """The variables in these rows of the solver's order, or their sums by `weights[lag, series, variable]`."""
    paths = jnp.where(rules.ok, rules.paths(rules.periods - 1, size, rows), 0.0)
    rounding = _ROUNDING * jnp.abs(lax.stop_gradient(paths)).max()
    if weights is None:
        return MovingAverage(paths, rules.ok, rounding)
    finite = jnp.isfinite(weights).all()
    weights = jnp.where(finite, weights[..., np.array(rows, int)], 0.0)
    gains = jnp.abs(lax.stop_gradient(weights)).sum((0, 2))
    return MovingAverage(filtered(weights, paths), rules.ok & finite, rounding * gains)


def moving_average_of(rules: SequenceRules, names: Sequence[str], size: ShockSize = "sd") -> MovingAverage:
    return moving_sums(rules, list(map(rules.solver.equations.ordered.index, names)), size=size)
