"""A model's covariances as a function of its parameters, in a target's order."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.counterpart import UNIT_ROOT, AsModel, Counterpart
from qbjax.dsge.solver import DecisionRules
from qbjax.results.errors import InputError, check_names
from qbjax.statespace.moments import autocovariances
from qbjax.target import Pair, Target


class Covariances(Counterpart):
    """The pure function from parameters to the model's covariances, in the target's order.

    The vector is NaN where the model has no unique stationary solution, and `status` says why.
    """

    labels: tuple[Pair, ...] = eqx.field(static=True)

    why_undefined = UNIT_ROOT

    def __init__(self, calibrated: CalibratedModel, as_model: AsModel, target: Target) -> None:
        if not isinstance(target, Target) or target.labels is None or not isinstance(target.labels[0], Pair):
            raise InputError(
                "A model's covariances need a target from qb.covariance_target. For responses, steady-state values or "
                "a joined target, use model.responses."
            )
        names = [name for pair in target.labels for name in pair[:2]]
        check_names(names, calibrated.variables, "variable", "the target, for this model")
        self.calibrated, self.as_model = calibrated, as_model
        self.labels = target.labels

    def at_solution(self, rules: DecisionRules) -> Float[Array, " moment"]:
        solver, (firsts, seconds, lags) = self.calibrated.solver, zip(*self.labels, strict=True)
        order = [solver.equations.variables[k] for k in solver.equations.structure.order]
        matrices, stationary = autocovariances(*rules.system(), max(lags))
        rows, columns = (np.array([order.index(name) for name in names]) for names in (firsts, seconds))
        return jnp.where(rules.ok & stationary, matrices[np.array(lags), rows, columns], jnp.nan)
