"""The series of a data set, as a model sees them: moving sums of a few periods of its variables."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.devices import compiled
from qbjax.errors import InputError, check_names, suggest
from qbjax.expressions.formula import steady_state_of
from qbjax.expressions.responses import NamedResponses
from qbjax.statespace.moments import autocovariances, simulate

if TYPE_CHECKING:
    from qbjax.dsge.model import Model


class Process(eqx.Module):
    """`series(t) = sum of weights[k] @ y(t-k)`, where y follows a solved model under shocks of one standard deviation."""

    policy: Float[Array, "variable state"]
    impact: Float[Array, "variable shock"]
    weights: Float[Array, "lag series variable"]
    ok: Any
    first_state: int = eqx.field(static=True)

    def autocovariances(self, max_lag: int) -> tuple[Float[Array, "lag series series"], Array]:
        """At lags 0 to `max_lag`, and whether they exist."""
        memory = len(self.weights)
        own, stationary = autocovariances(self.policy, self.impact, self.first_state, max_lag + memory - 1)
        both = jnp.concatenate([own, own[:0:-1].mT])
        lag, first, second = np.ogrid[: max_lag + 1, :memory, :memory]
        matrices = jnp.einsum("aiv,kabvw,bjw->kij", self.weights, both[lag - first + second], self.weights)
        return matrices, self.ok & stationary

    def simulate(self, key: PRNGKeyArray, periods: int) -> Float[Array, "period series"]:
        memory = len(self.weights) - 1
        path = simulate(self.policy, self.impact, self.first_state, key, periods + memory)
        series = sum(path[memory - k :][:periods] @ weights.T for k, weights in enumerate(self.weights))
        return jnp.where(self.ok, series, jnp.nan)


class Observed(eqx.Module):
    """The pure function from parameters to the `Process` of these series."""

    model: "Model"
    _formulas: NamedResponses = eqx.field(static=True)
    """In the model's responses and variables."""

    def __init__(self, model: "Model", series: Sequence[str], observables: Mapping[str, str] | None) -> None:
        given, known = {} if observables is None else observables, [*model.response_names, *model.variables]
        if not isinstance(given, Mapping):
            raise InputError(
                'observables must map the VAR\'s variables to formulas, such as {"growth": "100*diff(y)"}.'
            )
        if len(series) > len(model.shocks):
            raise InputError(
                f"The VAR has {len(series)} variables and the model only {len(model.shocks)} shocks, so in the model "
                "some of them would be exact functions of the others. Use a VAR with fewer variables, or match the "
                "model's own responses and bootstrap from the VAR."
            )
        check_names(given, series, "variable of the VAR", "observables")
        for name in series:
            if name not in given and name not in known:
                raise InputError(
                    f"The model has no variable or response {name!r}, which the VAR has. Give its formula, as in "
                    f'observables={{"{name}": "100*diff(y)"}}. {suggest(name, known)}'
                )
        equations = model._solver.equations
        constants = [*equations.parameters, *map(steady_state_of, equations.variables)]
        self.model = model
        self._formulas = NamedResponses.parse({name: given.get(name, name) for name in series}, known, constants)
        self._check_filters()

    @property
    def _memory(self) -> int:
        return max(self._formulas.memories(self.model._responses.memories({})).values())

    def _evaluate(self, paths: Array, constants: Mapping[str, Any]) -> Float[Array, "horizon series shock"]:
        """Less the series' values at rest, since a VAR's slopes do not depend on means."""
        used = tuple(
            name for name in self._formulas.variables if any(name in f.names for _, f in self._formulas.formulas)
        )
        outer = NamedResponses(used, self._formulas.formulas)
        at = [self.model._responses.evaluate(used, scale * paths, constants) for scale in (1.0, 0.0)]
        moved, at_rest = (outer.evaluate(outer.names, values, constants) for values in at)
        return moved - at_rest

    def _impulses(self, horizons: int) -> np.ndarray:
        size = len(self.model._responses.variables)
        return np.eye(horizons, 1)[..., None] * np.eye(size)

    def _check_filters(self) -> None:
        with jax.core.eval_context():
            weights, nonlinear = _probe(jax.tree.map(lambda _: np.float64(0), self))
        for name, own, gap in zip(self._formulas.names, weights.swapaxes(0, 1), nonlinear, strict=True):
            if not gap <= 1e-9 * np.abs(own).max():
                raise InputError(f"The formula of {name!r} is not linear in the model's variables. Linearise it.")
            if np.abs(own[-1]).max() > 1e-9 * np.abs(own).max():
                raise InputError(
                    f"The formula of {name!r} cumulates, so in the model it is not stationary and no VAR fits it. "
                    "Put its growth rate in the VAR, and use diff(...) here."
                )

    def __call__(self, params: Mapping[str, Any]) -> Process:
        solution = self.model._solver.solve(self.model._complete(params))
        policy, impact, first_state = solution._system()
        weights = self._evaluate(jnp.asarray(self._impulses(self._memory + 1)), solution._constants())
        return Process(policy, impact, weights, solution.ok, first_state)


@compiled
def _probe(observed: Observed) -> tuple[Array, Array]:
    """The weights, to one lag more than they should reach, and how far each formula is from linear."""
    equations, noise = observed.model._solver.equations, np.random.default_rng(0).uniform
    constants = {name: noise(0.3, 0.7) for name in (*equations.parameters, *map(steady_state_of, equations.variables))}
    impulses = observed._impulses(observed._memory + 2)
    mix = noise(0.1, 0.4, (impulses.shape[1], 1))
    weights = observed._evaluate(jnp.asarray(impulses), constants)
    return weights, jnp.abs(observed._evaluate(jnp.asarray(impulses @ mix), constants) - weights @ mix).max((0, 2))
