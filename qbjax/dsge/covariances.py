"""A model's covariances as a function of its parameters, in a target's order."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.dsge.blocks.process import moving_average_of
from qbjax.dsge.blocks.rules import SequenceRules
from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.counterpart import UNIT_ROOT, AsModel, Counterpart
from qbjax.dsge.higher.moments import check_moments_fit_in_memory, pruned_moments
from qbjax.dsge.solver import DecisionRules
from qbjax.results.errors import InputError, check_names
from qbjax.statespace.moments import autocovariances
from qbjax.target import Pair, Target


class Covariances(Counterpart):
    """The pure function from parameters to the model's covariances, in the target's order.

    The vector is NaN where the model has no unique stationary solution, and `status` says why.
    """

    labels: tuple[Pair, ...] = eqx.field(static=True)
    _order: int = eqx.field(static=True)

    why_undefined = UNIT_ROOT

    def __init__(self, calibrated: CalibratedModel, as_model: AsModel, target: Target, order: int = 1) -> None:
        if not isinstance(target, Target) or target.labels is None or not isinstance(target.labels[0], Pair):
            raise InputError(
                "A model's covariances need a target from qb.covariance_target. For responses, steady-state values or "
                "a joined target, use model.responses."
            )
        names = [name for pair in target.labels for name in pair[:2]]
        check_names(names, calibrated.variables, "variable", "the target, for this model")
        self.calibrated, self.as_model = calibrated, as_model
        self.labels, self._order = target.labels, calibrated.checked_order(order)
        calibrated.check_horizon(max(pair.lag for pair in target.labels))
        check_moments_fit_in_memory(calibrated.solver.equations, self._order)

    @property
    def order(self) -> int:
        return self._order

    def at_solution(self, rules: DecisionRules) -> Float[Array, " moment"]:
        solver, (firsts, seconds, lags) = self.calibrated.solver, zip(*self.labels, strict=True)
        if self.order > 1 or isinstance(rules, SequenceRules):
            names = list(dict.fromkeys(firsts + seconds))
            if isinstance(rules, SequenceRules):
                matrices, exist = moving_average_of(rules, names).autocovariances(max(lags))
            else:
                _, matrices, exist = pruned_moments(rules.expansion(self.order), names, max(lags))
            position = lags, list(map(names.index, firsts)), list(map(names.index, seconds))
            return jnp.where(rules.ok & exist.all(), matrices[tuple(np.array(position))], jnp.nan)
        order = solver.equations.ordered
        matrices, stationary = autocovariances(*rules.system(), max(lags))
        rows, columns = (np.array([order.index(name) for name in names]) for names in (firsts, seconds))
        return jnp.where(rules.ok & stationary, matrices[np.array(lags), rows, columns], jnp.nan)
