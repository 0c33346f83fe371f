"""A DSGE model, declared as a function."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax

from qbjax.dsge.covariances import Covariances
from qbjax.dsge.diagnosis import diagnose
from qbjax.dsge.equations import Equations
from qbjax.dsge.file import ModelFile
from qbjax.dsge.information import Information, parse_information
from qbjax.dsge.measured import Measured
from qbjax.dsge.responses import Responses
from qbjax.dsge.solution import ShockSize, Solution, Solver
from qbjax.dsge.steady_state import SteadyState, Values
from qbjax.dsge.var_responses import VARResponses
from qbjax.expressions.formula import steady_state_of
from qbjax.expressions.responses import NamedResponses
from qbjax.model_protocol import StructuralModel
from qbjax.results.errors import InputError, check_names, warn
from qbjax.results.status import Code
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params, as_finite_scalars, as_scalars, replace_field
from qbjax.statespace.source import Setup
from qbjax.target import Target


class Model(StructuralModel):
    """A DSGE model, solved to first order around its steady state.

    Args:
        equations: A pure JAX function of `(next, current, previous, shocks, params)`. Each argument gives
            its values by name, as `current.c` or `current["c"]`. It returns one residual for each variable,
            as a list, or as a dict that names the equations.
        variables: The variables' names.
        shocks: The shocks' names.
        parameters: The calibration.
        steady_state: A closed form: a function from the parameters to a dict of values, such a dict, or one
            number for all variables (0 for a model in deviations). A variable left out is zero. It may set
            parameters too.
        guess: Where Newton's method starts if there is no closed form, in the same forms. The default is zero.
        shock_sd: Standard deviations by shock, each a number or a parameter's name. The default is one.
        shock_correlations: Correlations by pair of shocks, likewise. The default is zero.
        information: Shocks that only some variables see on impact, as `{shock: {variable: equation}}`.
            An equation is given by its name or by its position from 0.
        responses: Formulas by name, such as `{"output": "100*(gdp + cumsum(muz))"}`.
    """

    _calibration: dict[str, Any]
    _solver: Solver = eqx.field(static=True)
    _responses: NamedResponses = eqx.field(static=True)
    _declared_parameters: int = eqx.field(static=True)
    """The others stand for the spreads of a file's shocks."""
    _computed: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True, default=())
    """Constants of a file's calibration, with the parameters that they were computed from."""
    file: ModelFile | None = eqx.field(static=True, default=None)
    """The priors, observables and notes of the `.mod` file that the model was read from."""

    def __init__(
        self,
        equations: Callable[..., Any],
        *,
        variables: Sequence[str],
        shocks: Sequence[str],
        parameters: Params,
        steady_state: Values | None = None,
        guess: Values | None = None,
        shock_sd: Mapping[str, float | str] | None = None,
        shock_correlations: Mapping[tuple[str, str], float | str] | None = None,
        information: Information | None = None,
        responses: Mapping[str, str] | None = None,
    ) -> None:
        if not callable(equations):
            raise InputError("A model needs a function of (next, current, previous, shocks, params) first.")
        self._calibration = as_finite_scalars(parameters)
        names = _names(variables, "variables"), _names(shocks, "shocks"), tuple(parameters)
        for name, count in Counter(sum(names, ())).items():
            if count > 1:
                raise InputError(f"The name {name!r} is declared {count} times. Give each thing its own name.")
        declared = Equations(equations, *names)
        rule = SteadyState.declare(declared, steady_state, guess)
        solver = _make_solver(rule, shock_sd or {}, shock_correlations or {}, len(declared.variables))
        self._solver, self._declared_parameters = _informed(solver, information or {}), len(parameters)
        self._responses = _parse_responses(solver, responses or {})

    @classmethod
    def _from_file(
        cls,
        rule: SteadyState,
        calibration: Params,
        shock_sd: Mapping[str, float | str],
        shock_correlations: Mapping[tuple[str, str], float | str],
        file: ModelFile,
        *,
        declared: tuple[int, int],
        computed: Mapping[str, tuple[str, ...]],
    ) -> "Model":
        """`declared` counts the variables and the parameters that the file names itself."""
        model, solver = object.__new__(cls), _make_solver(rule, shock_sd, shock_correlations, declared[0])
        fields = (
            as_scalars(calibration),
            solver,
            _parse_responses(solver, {}),
            declared[1],
            tuple(computed.items()),
            file,
        )
        for field, value in zip(dataclasses.fields(cls), fields, strict=True):
            object.__setattr__(model, field.name, value)
        return model

    def replace(
        self,
        *,
        parameters: Params | None = None,
        information: Information | None = None,
        responses: Mapping[str, str] | None = None,
    ) -> "Model":
        """A copy with some calibrated values changed, or with other information restrictions or responses."""
        self._warn_of_constants(parameters or {})
        model = replace_field(self, "_calibration", self._complete(as_finite_scalars(parameters or {})))
        if information is not None:
            model = replace_field(model, "_solver", _informed(self._solver, information))
        if responses is not None:
            model = replace_field(model, "_responses", _parse_responses(self._solver, responses))
        return model

    def _warn_of_constants(self, names: Collection[str]) -> None:
        """Say what will not follow these parameters when they move."""
        for name in names:
            if name in self._solver.steady_state.sets:
                warn(f"The steady state sets {name}, so a prior or another value for it has no effect on the model.")
            elif stale := [other for other, sources in self._computed if name in sources and other not in names]:
                warn(
                    f"The calibration computes {', '.join(stale)} from {name}. As in Dynare, that is not repeated when "
                    f"{name} moves. To keep the link, use a # local in the model block, or steady_state_model."
                )

    @property
    def variables(self) -> tuple[str, ...]:
        return self._solver.equations.variables[: self._solver.declared]

    @property
    def auxiliary_variables(self) -> tuple[str, ...]:
        """Those that stand for a file's long leads and lags."""
        return self._solver.equations.variables[self._solver.declared :]

    @property
    def shocks(self) -> tuple[str, ...]:
        return self._solver.equations.shocks

    @property
    def parameters(self) -> dict[str, Any]:
        """A copy of the calibration."""
        values = {
            name: self._calibration[name] for name in self._solver.equations.parameters[: self._declared_parameters]
        }
        return {name: v if isinstance(v, jax.core.Tracer) else float(v) for name, v in values.items()}

    @property
    def _response_names(self) -> tuple[str, ...]:
        return self._responses.names

    def solve(self, params: Params | None = None) -> Solution:
        """The solution at the calibration, overridden by `params`. It works under `jit`, `vmap` and `grad`."""
        complete = self._complete(params)
        solution = _solve(self._solver, complete)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((solution, complete))) or solution.ok:
            return solution
        changed = {name: value for name, value in complete.items() if value is not self._calibration[name]}
        status = diagnose(self._solver, complete, changed, Code(int(solution.status.code)))
        return replace_field(solution, "status", status)

    def responses(self, target: Target, *, size: ShockSize = "sd") -> Responses:
        """The function from parameters to the responses that `target` lists."""
        return Responses(replace_field(self, "file", None), target, size)

    def var_responses(self, target: Target, *, observables: Mapping[str, str] | None = None) -> VARResponses:
        """The function from parameters to the responses that the target's VAR would find in the model's population.

        It has the same lags and identification, so both sides of the match share their truncation bias.

        Args:
            observables: Formulas for the VAR's variables, such as `{"growth": "100*diff(y)"}`. One that is left out is
                the model's response or variable of its name.
        """
        return VARResponses(replace_field(self, "file", None), target, observables)

    def covariances(self, target: Target) -> Covariances:
        """The function from parameters to the covariances that `target` lists."""
        return Covariances(replace_field(self, "file", None), target)

    def _likelihood_setup(self) -> Setup:
        return Setup() if self.file is None else self.file._likelihood_setup()

    def _state_space_source(self, series: Sequence[str], observables: Mapping[str, str] | None) -> Measured:
        return Measured(replace_field(self, "file", None), series, observables)

    def _complete(self, params: Params | None) -> dict[str, Any]:
        given = as_scalars({} if params is None else params)
        check_names(given, self._solver.equations.parameters, "parameter")
        return {name: given.get(name, self._calibration[name]) for name in self._solver.equations.parameters}

    def __repr__(self) -> str:
        return (
            f"Model({len(self.variables)} variables, {len(self.shocks)} shocks, {self._declared_parameters} parameters)"
        )


def _names(names: Sequence[str], kind: str) -> tuple[str, ...]:
    listed = () if isinstance(names, str) else tuple(names)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise InputError(f'{kind} must be a list of one or more names, such as ["y", "pi"], not {names!r}.')
    return listed


@compiled
def _solve(solver: Solver, params: Params) -> Solution:
    return solver.solve(params)


def _make_solver(
    rule: SteadyState,
    sds: Mapping[str, float | str],
    correlations: Mapping[tuple[str, str], float | str],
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
        pairs[shocks.index(pair[0]), shocks.index(pair[1])] = checked(
            value, f"correlation of {' and '.join(pair)}", -1, 1
        )
    spreads = tuple(checked(sds.get(shock, 1.0), f"standard deviation of {shock}", 0, float("inf")) for shock in shocks)
    return Solver(rule.equations, rule, (), spreads, tuple((*pair, value) for pair, value in pairs.items()), declared)


def _informed(solver: Solver, information: Information) -> Solver:
    return dataclasses.replace(solver, restrictions=parse_information(information, solver.equations, solver.declared))


def _parse_responses(solver: Solver, responses: Mapping[str, str]) -> NamedResponses:
    equations = solver.equations
    constants = [*equations.parameters, *map(steady_state_of, equations.variables)]
    return NamedResponses.parse(responses, [equations.variables[k] for k in equations.structure.order], constants)
