"""The kernel that solves a model, and the decision rules that it returns."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.dsge.equations import Equations
from qbjax.dsge.higher.expansion import Expansion
from qbjax.dsge.higher.impulses import Disturbance, Kind, Place, ShockSize, Size
from qbjax.dsge.higher.perturbation import check_fits_in_memory
from qbjax.dsge.higher.solving import check_order, exact_equations, expand, linear_expansion
from qbjax.dsge.information import Restriction
from qbjax.dsge.news import responses_to_news
from qbjax.dsge.steady_state import SteadyState
from qbjax.expressions.formula import steady_state_of
from qbjax.linalg.doubling import STABLE_BELOW, StructuralForm
from qbjax.linalg.first_order import determinacy_margin, first_order
from qbjax.linalg.sparse_form import SparseForm
from qbjax.results.errors import InputError, warn
from qbjax.results.status import Code, Status
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params, as_scalars
from qbjax.runtime.programs import jit_by_model
from qbjax.statespace.responses import propagate

Correlation = float | str | Callable[[Params], Any]
"""A number, a parameter's name, or a hashable function of the parameters."""


class DecisionRules(eqx.Module):
    """A solution as the kernels use it. Its matrices stay finite on failure, so that derivatives do."""

    status: Status
    shock_sd: Float[Array, " shock"]
    steady_state: Float[Array, " variable"]
    """In the model's order, with the auxiliary variables. `policy` and `impact` are in the solver's order."""
    policy: Float[Array, "variable state"]
    impact: Float[Array, "variable shock"]
    shock_root: Float[Array, "shock shock"] | None
    """The Cholesky factor of the shocks' correlations, if they have any."""
    params: dict[str, Array]
    solver: "Solver" = eqx.field(static=True)
    margin: Any = None
    """How far it is from indeterminacy, if that was asked for."""
    rough: Any = False
    """Whether a closed form's residuals look small, but are more than rounding error."""
    higher: Expansion | None = None
    """The terms of all orders, if more than the first was asked for."""
    singular: Any = None
    """For each equation, whether it lacks the derivatives for those."""
    slopes: Any = None
    """The entries of the equations' `SparseForm`, which responses to news need."""

    @property
    def ok(self) -> Array:
        return self.status.ok

    def system(self, size: ShockSize = "sd") -> tuple[Array, Array, int]:
        """The policy, the impact and the first state's row, in the solver's order."""
        impact = self.impact
        if size == "sd":
            impact = impact * self.shock_sd if self.shock_root is None else impact * self.shock_sd @ self.shock_root
        return self.policy, impact, self.solver.equations.structure.blocks.first_state

    @property
    def order(self) -> int:
        return 1 if self.higher is None else self.higher.order

    @property
    def states(self) -> tuple[str, ...]:
        return self.solver.states_at(self.order)

    def expansion(self, order: int | None = None) -> Expansion:
        """Up to `order`, by default that of the solution."""
        if self.higher is not None:
            return self.higher if order is None else self.higher.truncated(order)
        assert order in (None, 1), "The model was solved to first order."
        correlations = jnp.eye(len(self.shock_sd)) if self.shock_root is None else self.shock_root
        first, root = jnp.concatenate([self.policy, self.impact], 1), self.shock_sd[:, None] * correlations
        return linear_expansion(self.solver.equations, self.steady_state, first, root)

    def constants(self) -> dict[str, Array]:
        """What a formula may use besides variables."""
        levels = zip(self.solver.equations.variables, jnp.unstack(self.steady_state), strict=True)
        return self.params | {steady_state_of(name): level for name, level in levels}

    def paths(self, max_horizon: int, size: ShockSize, rows: Sequence[int] | None = None) -> Array:
        """Responses in the solver's order, or its `rows`. They stay finite on failure, so that derivatives do."""
        return propagate(*self.system(size), max_horizon, rows)

    def news_paths(self, shock: int, count: int, max_horizon: int, rows: Sequence[int] | None = None) -> Array:
        """`[horizon, row, k]`: responses, as in `paths`, to learning at date 0 that the shock is one in period k."""
        return responses_to_news(
            SparseForm(self.slopes, self.solver.equations.structure.sparsity),
            self.policy,
            self.ok,
            shock=shock,
            restriction=next((one for one in self.solver.restrictions if one.shock == shock), None),
            count=count,
            max_horizon=max_horizon,
            rows=rows,
        )

    def for_shocks(self, shocks: Sequence[int]) -> "DecisionRules":
        """Rules whose `paths` need be right only for the shocks in these positions."""
        return self

    def in_declared_order(self, values: Array) -> Array:
        """With the rows in the model's order of variables, and NaN on failure."""
        ordered = values[..., np.argsort(self.solver.equations.structure.order), :]
        ok = jnp.reshape(self.ok, jnp.shape(self.ok) + (1,) * (values.ndim - jnp.ndim(self.ok)))
        return jnp.where(ok, ordered, jnp.nan)


def without_message(rules: DecisionRules) -> DecisionRules:
    """A status's message is static, so each new one would compile a program."""
    return dataclasses.replace(rules, status=Status(rules.status.code))


@compiled
def moments_at(f: Any, rules: DecisionRules) -> Array:
    """Those of a `Counterpart`, under rules that are already solved."""
    values: Array = f.at_solution(rules)
    return values


class LinearisedModel(NamedTuple):
    steady_state: Float[Array, " variable"]
    params: Params
    """With any that the steady state sets."""
    system: SparseForm
    at_rest: Array
    rough: Any


@dataclasses.dataclass(frozen=True)
class Solver:
    """All of a model but its parameters' values. It is hashable, and equal solvers share compiled code."""

    equations: Equations
    steady_state: SteadyState
    restrictions: tuple[Restriction, ...]
    shock_sd: tuple[float | str, ...]
    shock_correlations: tuple[tuple[int, int, Correlation], ...]
    declared: int
    """How many variables are the user's. The auxiliary ones follow them."""
    stable_below: float = STABLE_BELOW

    def solve(self, params: Params, *, margin: bool = False, order: int = 1) -> DecisionRules:
        """The pure kernel. `params` is complete."""
        rules = _solve(self, as_scalars(params), margin)
        return rules if order == 1 else _extend(rules, order)

    def own(self, params: Params) -> dict[str, Any]:
        """Those that the equations declare."""
        return {name: params[name] for name in self.equations.parameters}

    def linearised(self, params: Params) -> LinearisedModel:
        steady_state, params, converged = self.steady_state.candidate(params)
        residuals, sparse = self.equations.linearise_sparsely(steady_state, params)
        values, residuals, entries = jax.lax.stop_gradient((steady_state, residuals, sparse.entries))
        evidence = values, residuals, sparse._replace(entries=entries)
        at_rest = converged & jnp.all(self.steady_state.holds(*evidence))
        levels = jnp.where(at_rest, steady_state, jnp.nan)
        return LinearisedModel(levels, dict(params), sparse, at_rest, self.steady_state.is_rough(*evidence))

    def shock_sizes(self, params: Params, code: Array) -> tuple[Array, Array | None, Array]:
        """The standard deviations, the root of any correlations, and `code` unless those are impossible."""

        def value(given: Correlation) -> Array:
            if isinstance(given, str):
                return params[given]
            return jnp.asarray(given(params) if callable(given) else given, float)

        root, shocks = None, np.eye(len(self.shock_sd))
        if self.shock_correlations:
            upper = sum(value(given) * np.outer(shocks[i], shocks[j]) for i, j, given in self.shock_correlations)
            root = jnp.linalg.cholesky(shocks * (1 + 1e-14) + upper + jnp.transpose(upper))
            code = jnp.where(jnp.all(jnp.isfinite(root)), code, int(Code.UNDEFINED))
        return jnp.stack([value(sd) for sd in self.shock_sd]), root, code

    def checked_order(self, order: object) -> int:
        """Refuse an order to which this model cannot be solved."""
        if (checked := check_order(order)) == 1:
            return 1
        if self.restrictions:
            raise InputError(
                "Information restrictions are defined at first order only. Write the timing into the equations, with "
                "variables that are chosen a period ahead, or use order=1."
            )
        check_fits_in_memory(exact_equations(self.equations), checked)
        return checked

    def variables_at(self, order: int) -> tuple[str, ...]:
        """With the auxiliary ones, which may differ above first order."""
        return self._equations_at(order).variables

    def states_at(self, order: int) -> tuple[str, ...]:
        """In the model's order, without the stand-in that the solver has where no variable is lagged."""
        structure = self._equations_at(order).structure
        used = structure.pattern[:, structure.splits[1] : structure.splits[2]].any(0)
        return tuple(self.variables_at(order)[k] for k in np.sort(structure.order[structure.blocks.states][used]))

    def _equations_at(self, order: int) -> Equations:
        return self.equations if order == 1 else exact_equations(self.equations)

    def impulse(
        self, size: Size = "sd", kind: Kind = "deterministic", start: Place = None, order: int = 1
    ) -> Disturbance:
        impulse = Disturbance.parse(size, kind, start, self.variables_at(order), self.equations.shocks)
        if order == 1 and (kind != "deterministic" or start is not None):
            warn("At first order a response is the same for every kind and start. For them to matter, pass order=.")
        else:
            impulse.start.warn_unless_any_of(self.states_at(order))
        return impulse

    def discounted(self, system: StructuralForm) -> StructuralForm:
        """The system whose roots are stable by the usual threshold if those of `system` are by this solver's."""
        if (rate := self.stable_below / STABLE_BELOW) == 1:
            return system
        return system._replace(lead=system.lead * rate, lag=system.lag / rate)


@jit_by_model
def _solve(solver: Solver, params: Params, margin: bool) -> DecisionRules:
    blocks = solver.equations.structure.blocks
    steady_state, params, sparse, at_rest, rough = solver.linearised(params)
    slopes = sparse.entries
    if solver.stable_below != STABLE_BELOW:
        sparse = sparse.discounted(solver.stable_below / STABLE_BELOW)
    policy, code = first_order(sparse)
    states = blocks.states_end - blocks.first_state
    impact = policy[:, states:]
    if solver.restrictions:
        for restriction in solver.restrictions:
            restricted = restriction.impact(sparse, policy, code == int(Code.UNIQUE))
            impact = jnp.where(np.arange(impact.shape[1]) == restriction.shock, restricted[:, None], impact)
        code = jnp.where((code == int(Code.UNIQUE)) & ~jnp.all(jnp.isfinite(impact)), int(Code.INDETERMINATE), code)
    shock_sd, root, code = solver.shock_sizes(params, code)
    return DecisionRules(
        Status(jnp.where(at_rest, code, int(Code.NO_STEADY_STATE))),
        shock_sd,
        steady_state,
        policy[:, :states] * (solver.stable_below / STABLE_BELOW),
        impact,
        root,
        dict(params),
        solver,
        determinacy_margin(sparse.dense(), blocks, policy, code == int(Code.UNIQUE)) if margin else None,
        rough,
        slopes=slopes,
    )


@jit_by_model
def _extend(rules: DecisionRules, order: int) -> DecisionRules:
    solver = rules.solver
    discount = solver.stable_below / STABLE_BELOW
    higher, found, singular = expand(solver.equations, rules.expansion(), rules.params, rules.ok, order, discount)
    status = Status(jnp.where(rules.ok & ~found, int(Code.UNDEFINED), rules.status.code))
    return dataclasses.replace(rules, status=status, higher=higher, singular=singular)
