"""Formulas of a model's steady state as a function of its parameters, in a target's order."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.counterpart import AsModel, Counterpart
from qbjax.dsge.solver import DecisionRules
from qbjax.expressions.formula import Formula, parse_formula, steady_state_of
from qbjax.labels import Steady
from qbjax.results.errors import InputError, check_names
from qbjax.runtime.user_code import SCALAR
from qbjax.target import Target


class SteadyValues(Counterpart):
    """The pure function from parameters to the steady-state values that a target lists.

    The vector is NaN where the model has no unique stable solution or a formula is not finite, and `status` says why.
    """

    labels: tuple[Steady, ...] = eqx.field(static=True)
    formulas: tuple[Formula, ...] = eqx.field(static=True)

    why_undefined = (
        "A formula of the steady state is not finite, as when it divides by zero. If the model is written in "
        "deviations, its variables have a steady state of zero, so write the formula in its parameters."
    )

    def __init__(self, calibrated: CalibratedModel, as_model: AsModel, target: Target) -> None:
        assert target.labels is not None
        self.calibrated, self.as_model, self.labels = calibrated, as_model, target.labels
        self.formulas = tuple(parse_formula(label.formula) for label in self.labels)
        known = [*calibrated.variables, *calibrated.constants]
        for formula in self.formulas:
            check_names(formula.names, known, "variable or parameter", f"the target's formula {formula.text!r}")
            try:
                jax.eval_shape(formula.__call__, dict.fromkeys(formula.names, SCALAR))
            except InputError as error:
                raise InputError(f"The formula {formula.text!r} has no meaning in a steady state. {error}") from None

    def at_solution(self, rules: DecisionRules) -> Float[Array, " moment"]:
        known = rules.constants()
        known |= {name: known[steady_state_of(name)] for name in self.calibrated.variables}
        used = {name: known[name] for formula in self.formulas for name in formula.names}
        held = jax.lax.stop_gradient(used)
        ok = rules.ok & jnp.isfinite(self._evaluate(held)).all()
        # A failure passes no derivative back, since that may be NaN.
        values = self._evaluate({name: jnp.where(ok, value, held[name]) for name, value in used.items()})
        return jnp.where(ok, values, jnp.nan)

    def _evaluate(self, values: Mapping[str, Any]) -> Array:
        return jnp.stack([formula(values) for formula in self.formulas])
