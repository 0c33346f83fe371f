"""A model's impulse responses as a function of its parameters, in a target's order."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.counterpart import AsModel, Counterpart
from qbjax.dsge.higher.impulses import Disturbance, ShockSize
from qbjax.dsge.named_paths import check_formulas, named_paths, warn_of_start
from qbjax.dsge.solver import DecisionRules
from qbjax.expressions.responses import NamedResponses
from qbjax.linalg.pick import pick
from qbjax.results.errors import InputError, check_names, warn
from qbjax.runtime.memory import check_memory
from qbjax.runtime.tracing import is_traced
from qbjax.target import Label, Target


class Responses(Counterpart):
    """The pure function from parameters to the model's responses, in the target's order.

    The vector is NaN where the model has no unique stable solution, and `status` says why.
    """

    labels: tuple[Label, ...] = eqx.field(static=True)
    impulse: Disturbance
    _order: int = eqx.field(static=True)
    normalisation: tuple[tuple[str, str, int, float], ...] = eqx.field(static=True)
    formulas: NamedResponses = eqx.field(static=True)
    """Those of the model's that the target needs, with their functions pinned for its horizons."""

    def __init__(
        self, calibrated: CalibratedModel, as_model: AsModel, target: Target, impulse: Disturbance, order: int = 1
    ) -> None:
        if not isinstance(target, Target) or not isinstance((target.labels or [None])[0], Label):
            raise InputError(
                "A model's responses need a Target that labels each entry with a shock, a variable and a horizon. "
                "Build it from a VAR or with read_target, or pass labels= to Target. For a target of covariances, "
                "use model.covariances."
            )
        assert target.labels is not None
        self.normalisation = tuple(target.normalisation)
        shocks, variables, horizons = zip(*target.labels, *(entry[:3] for entry in self.normalisation), strict=True)
        check_names(shocks, calibrated.shocks, "shock", "the target, for this model")
        known = [*calibrated.responses.names, *calibrated.variables]
        check_names(variables, known, "response", "the target, for this model")
        calibrated.check_horizon(max(horizons))
        numbers = (max(horizons) + 1) * len(calibrated.variables)
        check_memory(
            numbers, f"Responses up to horizon {max(horizons):,}", "Check the target's horizons.", on_device=True
        )
        self.calibrated, self.as_model = calibrated, as_model
        self.labels, self.impulse, self._order = target.labels, impulse, calibrated.checked_order(order)
        self.formulas = calibrated.responses.narrowed(variables, max(horizons) + 1)
        check_formulas(calibrated.solver, self.formulas, order)

    @property
    def order(self) -> int:
        return self._order

    @property
    def size(self) -> ShockSize:
        return self.impulse.units

    def check(self, names: Sequence[str]) -> None:
        calibrated = self.calibrated
        super().check(names)
        if self.order > 2 and not is_traced(calibrated):
            warn_of_start(calibrated.solve(None), self.impulse, self.order)
        for shock, sd in zip(calibrated.shocks, calibrated.solver.shock_sd, strict=True):
            value = calibrated.calibration[sd] if isinstance(sd, str) else sd
            silent = self.size == "sd" and sd not in names and not isinstance(value, jax.core.Tracer) and value == 0
            if silent and any(label.shock == shock for label in self.labels):
                warn(f"The shock {shock} has no variance, so its responses are zero. Give it one, or estimate {sd}.")

    def at_solution(self, rules: DecisionRules) -> Float[Array, " moment"]:
        shocks, variables, horizons = zip(*self.labels, strict=True)
        names = list(dict.fromkeys([*variables, *(entry[1] for entry in self.normalisation)]))
        last = max([*horizons, *(entry[2] for entry in self.normalisation)])
        every, matched = self.calibrated.shocks, [*shocks, *(entry[0] for entry in self.normalisation)]
        columns = [shock for shock in every if self.order == 1 or shock in matched]
        rules = rules.for_shocks([every.index(shock) for shock in dict.fromkeys(matched)])
        paths = named_paths(
            rules, self.formulas, self.impulse, self.order, names, last, list(map(every.index, columns))
        )
        for shock, variable, horizon, size in self.normalisation:
            column = columns.index(shock)
            own = jnp.where(rules.ok, paths[horizon, names.index(variable), column], 1.0)
            paths = paths * jnp.where(np.arange(paths.shape[2]) == column, size / own, 1.0)
        position = (horizons, [names.index(v) for v in variables], [columns.index(s) for s in shocks])
        picked = pick(paths.ravel(), np.asarray(np.ravel_multi_index(position, paths.shape)))
        return jnp.where(rules.ok, picked, jnp.nan)
