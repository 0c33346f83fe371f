"""Bounds on a model's responses and moments, as in Dynare's `irf_calibration` and `moment_calibration`."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.product_moments import Series
from qbjax.dsge.solver import DecisionRules


class Bound(NamedTuple):
    """It holds if the value lies strictly between `lower` and `upper` at any one of `periods`."""

    first: str
    second: str
    """The shock of a response, or the other variable of a moment."""
    periods: tuple[int, ...]
    """A response's horizons, or the leads of a moment's second variable."""
    lower: float
    upper: float
    source: str
    """Where the file states it."""

    def holds(self, values: Array) -> Array:
        return jnp.any((values > self.lower) & (values < self.upper))


class BoundedSolution(eqx.Module):
    """A moment is a correlation, or a variance if it pairs a variable with itself in the same period."""

    responses: tuple[Bound, ...] = eqx.field(static=True)
    moments: tuple[Bound, ...] = eqx.field(static=True)
    relative: bool = eqx.field(static=True)
    """Whether a shock has the size 100, and not one standard deviation."""
    in_logs: bool = eqx.field(static=True)
    _series: Series | None

    def __init__(
        self,
        calibrated: CalibratedModel,
        responses: Sequence[Bound],
        moments: Sequence[Bound],
        *,
        relative: bool,
        in_logs: bool,
    ) -> None:
        self.responses, self.moments, self.relative, self.in_logs = tuple(responses), tuple(moments), relative, in_logs
        self._series = Series(calibrated, [name for bound in moments for name in bound[:2]]) if moments else None

    def hold(self, rules: DecisionRules) -> Bool[Array, " bound"]:
        """For each bound, those on responses first."""
        return jnp.stack([*self._responses_hold(rules), *self._moments_hold(rules)])

    def _responses_hold(self, rules: DecisionRules) -> list[Array]:
        if not self.responses:
            return []
        equations, last = rules.solver.equations, max(max(bound.periods) for bound in self.responses)
        # As in Dynare, each shock moves alone here, even if it is correlated with others.
        paths = rules.in_declared_order(rules.paths(last, "unit")) * (100.0 if self.relative else rules.shock_sd)
        paths = paths / rules.steady_state[:, None] if self.in_logs else paths
        return [
            b.holds(paths[np.array(b.periods), equations.variables.index(b.first), equations.shocks.index(b.second)])
            for b in self.responses
        ]

    def _moments_hold(self, rules: DecisionRules) -> list[Array]:
        if (series := self._series) is None:
            return []
        matrices, exist = series.autocovariances(rules, max(abs(lead) for b in self.moments for lead in b.periods))
        variances = jnp.diagonal(matrices[0])
        moments = matrices / jnp.sqrt(jnp.outer(variances, variances))
        own = variances / series.means(rules) ** 2 if self.in_logs else variances
        moments = moments.at[0].set(jnp.where(np.eye(len(own), dtype=bool), own, moments[0]))

        def values(bound: Bound) -> Array:
            i, j = series.names.index(bound.first), series.names.index(bound.second)
            places = [(lead, j, i) if lead > 0 else (-lead, i, j) for lead in bound.periods]
            return moments[tuple(np.transpose(places))]

        return [exist & bound.holds(values(bound)) for bound in self.moments]
