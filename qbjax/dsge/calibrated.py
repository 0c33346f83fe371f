"""A model's solver, calibration and named responses: what the public `Model` wraps, and what its kernels take."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax

from qbjax.dsge.diagnosis import diagnose, diagnose_higher_order
from qbjax.dsge.equations import Equations
from qbjax.dsge.information import Information, parse_information
from qbjax.dsge.solver import Correlation, DecisionRules, Solver
from qbjax.dsge.steady_state import SteadyState
from qbjax.dsge.steady_state_review import doubt_of_closed_form
from qbjax.expressions.formula import steady_state_of
from qbjax.expressions.responses import Definitions, NamedResponses
from qbjax.results.errors import InputError, check_names, warn
from qbjax.results.status import Code, Status
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params, as_finite_scalars, as_scalars, replace_field
from qbjax.runtime.tracing import same_values


class CalibratedModel(eqx.Module):
    """Only the calibration is data, so models that differ in nothing else share their compiled programs."""

    calibration: dict[str, Any]
    solver: Solver = eqx.field(static=True)
    responses: NamedResponses = eqx.field(static=True)
    declared_parameters: int = eqx.field(static=True)
    """How many parameters are the user's. The others are the standard deviations and correlations of a file."""
    computed_from: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)
    """Constants of a file's calibration, with the parameters that they were computed from."""

    @classmethod
    def declare(
        cls,
        rule: SteadyState,
        calibration: Params,
        shock_sd: Mapping[str, float | str],
        shock_correlations: Mapping[tuple[str, str], Correlation],
        *,
        declared_variables: int,
        declared_parameters: int,
        computed_from: Mapping[str, tuple[str, ...]],
    ) -> "CalibratedModel":
        """A model without information restrictions or named responses. `rule` brings the equations."""
        solver = _make_solver(rule, shock_sd, shock_correlations, declared_variables)
        responses = _parse_responses(solver.equations, {}, ())
        return cls(as_scalars(calibration), solver, responses, declared_parameters, tuple(computed_from.items()))

    def with_parameters(self, parameters: Params) -> "CalibratedModel":
        self.warn_of_constants(parameters)
        # A file may leave a parameter without a value, and `model.parameters` must be fit to pass back.
        given = {
            name: x for name, x in as_scalars(parameters).items() if not same_values(x, self.calibration.get(name))
        }
        return replace_field(self, "calibration", self.complete(as_finite_scalars(given)))

    def with_information(self, information: Information) -> "CalibratedModel":
        restrictions = parse_information(information, self.solver.equations, self.solver.declared)
        return replace_field(self, "solver", dataclasses.replace(self.solver, restrictions=restrictions))

    def with_stability_threshold(self, modulus: float) -> "CalibratedModel":
        return replace_field(self, "solver", dataclasses.replace(self.solver, stable_below=modulus))

    def with_responses(self, responses: Definitions) -> "CalibratedModel":
        return replace_field(self, "responses", _parse_responses(self.solver.equations, responses, self.constants))

    @property
    def variables(self) -> tuple[str, ...]:
        """Without the auxiliary ones."""
        return self.solver.equations.variables[: self.solver.declared]

    @property
    def shocks(self) -> tuple[str, ...]:
        return self.solver.equations.shocks

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self.solver.equations.parameters

    @property
    def users_parameters(self) -> tuple[str, ...]:
        return self.solver.equations.parameters[: self.declared_parameters]

    @property
    def constants(self) -> list[str]:
        """The names that a formula may use besides variables: the parameters, and the variables' steady states."""
        return [*self.parameter_names, *map(steady_state_of, self.solver.equations.variables)]

    @property
    def steady_state_rule(self) -> SteadyState | None:
        """The rule that gives the steady state, if it sets some parameters too."""
        return self.solver.steady_state if self.solver.steady_state.sets else None

    def complete(self, params: Params | None) -> dict[str, Any]:
        """The calibration, overridden by `params`."""
        given = as_scalars({} if params is None else params)
        check_names(given, self.parameter_names, "parameter")
        return {name: given.get(name, self.calibration[name]) for name in self.parameter_names}

    def rules(self, params: Params, *, margin: bool = False, order: int = 1) -> DecisionRules:
        """The pure kernel. `params` is complete."""
        return self.solver.solve(params, margin=margin, order=order)

    def solves_like(self, other: "CalibratedModel") -> bool:
        """Whether one solution serves both."""
        same_kind = type(self) is type(other) and self.solver == other.solver
        return same_kind and same_values(self.calibration, other.calibration)

    def checked_order(self, order: object) -> int:
        """Refuse an order to which this model cannot be solved."""
        return self.solver.checked_order(order)

    def check_horizon(self, horizon: int) -> None:
        """Refuse one that the solution does not reach."""

    def review_truncation(self, f: Any, params: Params | None) -> None:
        """Warn if the number of periods over which the model is solved moves the moments of this `Counterpart`."""

    def solve(self, params: Params | None, order: int = 1) -> DecisionRules:
        """At the calibration, overridden by `params`. Unless it is traced, a failure's status explains it."""
        complete = self.complete(params)
        rules = self._run(complete, order)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((rules, complete))):
            return rules
        if rules.rough:
            self.review_steady_state(params)
        if rules.ok:
            return rules
        changed = {name: value for name, value in complete.items() if value is not self.calibration[name]}
        return replace_field(rules, "status", self._diagnose(rules, complete, changed))

    def _run(self, params: Params, order: int) -> DecisionRules:
        return _solve(self.solver, params, order)

    def _diagnose(self, rules: DecisionRules, params: Params, changed: Params) -> Status:
        if rules.order > 1 and self._run(params, 1).ok:
            return diagnose_higher_order(self.solver, changed, rules.order, rules.singular)
        return diagnose(self.solver, params, changed, Code(int(rules.status.code)))

    def review_steady_state(self, params: Params | None) -> None:
        """Warn if a closed form is wrong at the calibration, overridden by `params`, though its residuals are small."""
        if doubt := doubt_of_closed_form(self.solver.steady_state, self.solver.own(self.complete(params))):
            warn(doubt)

    def warn_of_constants(self, names: Collection[str]) -> None:
        """Say what will not follow these parameters when they move."""
        for name in names:
            if name in self.solver.steady_state.sets:
                warn(f"The steady state sets {name}, so a prior or another value for it has no effect on the model.")
            elif stale := [other for other, sources in self.computed_from if name in sources and other not in names]:
                warn(
                    f"The calibration computes {', '.join(stale)} from {name}. As in Dynare, that is not repeated when "
                    f"{name} moves. To keep the link, use a # local in the model block, or steady_state_model."
                )


@compiled
def _solve(solver: Solver, params: Params, order: int) -> DecisionRules:
    return solver.solve(params, order=order)


def _make_solver(
    rule: SteadyState,
    sds: Mapping[str, float | str],
    correlations: Mapping[tuple[str, str], Correlation],
    declared: int,
) -> Solver:
    shocks = rule.equations.shocks

    def checked(value: float | str, name: str, lowest: float, highest: float) -> float | str:
        if isinstance(value, str):
            check_names([value], rule.equations.parameters, "parameter", f"the {name}")
            return value
        number = float(as_finite_scalars({name: value}, "value of the")[name])
        if not lowest <= number <= highest:
            raise InputError(
                f"The {name} is {number}. It cannot be {'negative' if lowest == 0 else 'outside -1 to 1'}."
            )
        return number

    check_names(sds, shocks, "shock", "shock_sd")
    pairs = {}
    for pair, value in correlations.items():
        if not isinstance(pair, tuple) or len(set(pair)) != 2 or len(pair) != 2 or pair[::-1] in correlations:
            raise InputError(
                f'shock_correlations takes each pair of shocks once, as {{("e", "u"): 0.5}}, not {pair!r}.'
            )
        check_names(pair, shocks, "shock", "shock_correlations")
        pairs[shocks.index(pair[0]), shocks.index(pair[1])] = (
            value if callable(value) else checked(value, f"correlation of {' and '.join(pair)}", -1, 1)
        )
    shock_sd = tuple(
        checked(sds.get(shock, 1.0), f"standard deviation of {shock}", 0, float("inf")) for shock in shocks
    )
    return Solver(rule.equations, rule, (), shock_sd, tuple((*pair, value) for pair, value in pairs.items()), declared)


def _parse_responses(equations: Equations, responses: Definitions, constants: Sequence[str]) -> NamedResponses:
    return NamedResponses.parse(responses, equations.ordered, constants).watched()
