"""A model's covariances, lined up with a target."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.dsge.counterpart import UNIT_ROOT, Counterpart
from qbjax.dsge.solution import Solution
from qbjax.results.errors import InputError, check_names
from qbjax.statespace.moments import autocovariances
from qbjax.target import Pair, Target

if TYPE_CHECKING:
    from qbjax.dsge.model import Model


class Covariances(Counterpart):
    """The pure function from parameters to the model's covariances, in the target's order.

    The vector is NaN where the model has no unique stationary solution, and `status` says why.
    """

    model: "Model"
    labels: tuple[Pair, ...] = eqx.field(static=True)

    _undefined = UNIT_ROOT

    def __init__(self, model: "Model", target: Target) -> None:
        if not isinstance(target, Target) or target.labels is None or not isinstance(target.labels[0], Pair):
            raise InputError("A model's covariances need a target from qb.covariance_target.")
        names = [name for pair in target.labels for name in pair[:2]]
        check_names(names, model.variables, "variable", "the target, for this model")
        self.model, self.labels = model, target.labels

    def _of(self, solution: Solution) -> Float[Array, " moment"]:
        solver, (firsts, seconds, lags) = self.model._solver, zip(*self.labels, strict=True)
        order = [solver.equations.variables[k] for k in solver.equations.structure.order]
        matrices, stationary = autocovariances(*solution._system(), max(lags))
        rows, columns = (np.array([order.index(name) for name in names]) for names in (firsts, seconds))
        return jnp.where(solution.ok & stationary, matrices[np.array(lags), rows, columns], jnp.nan)
