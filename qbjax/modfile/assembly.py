"""Makes a calibrated model of a file's equations and the numbers in force at one of its lines."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.equations import Equations
from qbjax.dsge.information import Information
from qbjax.dsge.steady_state import SteadyState
from qbjax.dsge.steady_state_review import doubt_of_closed_form
from qbjax.expressions.responses import Definitions
from qbjax.linalg.doubling import STABLE_BELOW
from qbjax.modfile import calibration
from qbjax.modfile.companions import MatlabFunction, ModelNames
from qbjax.modfile.matlab.values import Unknown
from qbjax.modfile.matlab_steady_state import MatlabSteadyState, SteadyStateBlock, SteadyStateFile
from qbjax.modfile.model_block import ModelBlocks
from qbjax.modfile.options import Options
from qbjax.modfile.prior_row import Row
from qbjax.modfile.reduction import Reduced, reduce
from qbjax.modfile.source import Line
from qbjax.modfile.steady_state import (
    DYNARE_SLACK,
    ClosedForm,
    WithAuxiliaries,
    is_rough,
    presolve,
    runaways,
    undetermined,
)
from qbjax.modfile.workspace import Workspace
from qbjax.results.errors import InputError, check_names
from qbjax.runtime.parameters import as_finite_scalars


@dataclasses.dataclass(frozen=True)
class Replacements:
    """What the caller puts in the place of the file's own."""

    parameters: Mapping[str, float] = dataclasses.field(default_factory=dict)
    steady_state: Callable[[Any], Mapping[str, Any]] | None = None
    guess: Mapping[str, float] | None = None
    information: Information | None = None
    responses: Definitions | None = None

    @property
    def by_hand(self) -> bool:
        """Whether the file's own steady state is set aside."""
        return self.steady_state is not None or self.guess is not None


class Assembly(NamedTuple):
    calibrated: CalibratedModel
    errors: Mapping[tuple[str, str], Any]
    """The measurement errors' standard deviations and correlations, as `Setup` takes them."""
    notices: tuple[str, ...]
    remarks: tuple[str, ...]
    """What is as Dynare has it, but matters to whoever uses the model outside the file's commands."""


class Assembler:
    """The models of one file share their equations and their steady state's rule, so a loop compiles one program."""

    def __init__(self, file: Path, blocks: ModelBlocks, replacements: Replacements) -> None:
        self.file, self.blocks, self.replacements = file, blocks, replacements
        self._reduced: dict[Any, Reduced] = {}
        self._rules: dict[Any, tuple[SteadyState, dict[str, float]]] = {}
        self._doubts: dict[SteadyState, list[str]] = {}

    def assemble(self, space: Workspace, rows: Mapping[str, Row], options: Options, *, estimating: bool) -> Assembly:
        """When `estimating`, one of the `rows` that has no calibrated value takes its starting value."""
        declared, given = self.blocks.declarations, self.replacements.parameters
        variables, shocks, names = (declared.names(kind) for kind in ("variable", "shock", "parameter"))
        notices, remarks = list(self.blocks.notices), list[str]()
        if fixed := declared.names("deterministic shock"):
            remarks.append(f"The deterministic shocks {', '.join(fixed)} are held at their steady state.")
        moments = calibration.second_moments(space, rows, self.file.name, notices, estimating=estimating)
        hidden = {name: value for name, value in moments.values.items() if name not in declared.kinds}
        overrides = {name: value for name, value in given.items() if name in {*names, *hidden} - space.estimated}

        shock_levels = calibration.levels(space, [*shocks, *fixed])
        if (key := tuple(shock_levels.items())) not in self._reduced:
            self._reduced[key] = reduce(self.blocks, shock_levels)
        reduced, form = self._reduced[key], self._closed_form(space)
        function = form or self.replacements.steady_state
        used = _parameters_in(reduced.dynamic.steps + reduced.static.steps)
        if form:
            used = used - set(form.names) | form.reads
        guessed = self.replacements.guess or {}
        start = None if function else tuple(calibration.levels(space, variables, replaced=guessed).items())
        identity = reduced, tuple(hidden), id(function) if self.replacements.steady_state else function, start
        rule, solved_at = self._rules.get(identity, (None, {}))
        equations = rule.equations if rule else self._equations(reduced, variables, shocks, (*names, *hidden))
        if rule is None and function is not None:
            rule = SteadyState.declare(equations, WithAuxiliaries(function, reduced), None)

        needed = used - set(rule.sets if rule and not form else ())
        values = calibration.parameter_values(space, rows if estimating else {}, overrides, needed, notices, remarks)
        if missing := [name for name in names if name in needed and not math.isfinite(values[name])]:
            raise InputError(
                f"In {self.file.name}, these parameters have no finite value where the model is first used: "
                f"{', '.join(missing[:20])}. Assign them before that, or pass parameters= to read_mod."
            )
        numbers = form.numbers(values) if form else {}
        if form:
            notices += form.notices(values) if isinstance(form, MatlabSteadyState) else []
            values |= {name: x for name, x in numbers.items() if name in names and name not in needed}
        self.blocks.check_growth({name: x for name, x in space.levels.items() if isinstance(x, float)} | values)
        unchecked = function is not None and options.flag("nocheck")
        if unchecked:
            remarks.append("The file waives the check of its steady state (nocheck or diffuse_filter), and so do we.")

        def declare(rule: SteadyState) -> CalibratedModel:
            self._rules[identity] = rule, values
            return CalibratedModel.declare(
                rule.with_slack(math.inf if unchecked else DYNARE_SLACK if function else 0.0),
                values | hidden | overrides,
                {shock: moments.named(f"stderr_{shock}", hidden) for shock in shocks},
                {pair: moments.named(name, hidden) for pair, name in moments.correlations.items()},
                declared_variables=len(variables) + len(self.blocks.logs),
                declared_parameters=len(names),
                computed_from={
                    name: tuple(sorted(sources))
                    for name, sources in space.computed_from.items()
                    if sources and name in {*used, *hidden} - {*overrides}
                },
            )

        # The root that was found at other parameters usually leads to this one, and needs no new program.
        calibrated = None if rule is None else declare(rule)
        moved = start is not None and any(solved_at.get(name) != values[name] for name in needed)
        if calibrated is None or (moved and calibrated.solve(None).status == "no steady state"):
            calibrated = declare(self._numerical_rule(equations, reduced, dict(start or ()), rule, values))
        notices += self._doubts.get(self._rules[identity][0], [])
        if form and is_rough(reduced, {name: numbers.get(name, 0.0) for name in variables}, values | numbers):
            notices += filter(None, [doubt_of_closed_form(calibrated.solver.steady_state, calibrated.calibration)])
        calibrated = self._adapted(calibrated, options, notices)
        errors = {pair: moments.named(name, hidden) for pair, name in moments.errors.items()}
        return Assembly(calibrated, errors, tuple(notices), tuple(remarks))

    def _adapted(self, calibrated: CalibratedModel, options: Options, notices: list[str]) -> CalibratedModel:
        if abs((threshold := options.number("qz_criterium", STABLE_BELOW)) - 1) > 1e-5:
            if not 0 < threshold < math.inf:
                raise options.error("qz_criterium", "qz_criterium must be a positive number.")
            calibrated = calibrated.with_stability_threshold(threshold)
            place, effect = options.settings["qz_criterium"].line, "may explode" if threshold > 1 else "must die out"
            notices.append(f"{place}: qz_criterium makes roots up to {threshold:g} stable, so the solution {effect}.")
        if self.replacements.information is not None:
            calibrated = calibrated.with_information(self.replacements.information)
        responses = self.replacements.responses
        return calibrated if responses is None else calibrated.with_responses(responses)

    def _closed_form(self, space: Workspace) -> ClosedForm | MatlabSteadyState | None:
        """As in Dynare, a `_steadystate.m` file comes before `steady_state_model`."""
        declared = self.blocks.declarations
        beside = None if self.replacements.by_hand else MatlabFunction.find(f"{self.file.stem}_steadystate", space)
        if beside or self.blocks.steady_rows:
            given = [name for name, kind in declared.kinds.items() if kind != "parameter"]
            levels = calibration.levels(space, given, replaced=declared.names("variable"))
            if beside:
                return SteadyStateFile(ModelNames.of(declared), tuple(levels.items()), beside)
            return SteadyStateBlock.of(self.blocks.steady_rows, space, levels)
        if (assigned := self.blocks.closed_form) is None:
            return None
        variables, names = declared.names("variable"), declared.names("parameter")
        unset = [name for name in declared.kinds if name not in assigned and name not in names]
        outputs = [*variables, *(name for name in names if name in assigned)]
        return ClosedForm.of(self.blocks.tape, assigned, outputs, calibration.levels(space, unset))

    def set_by_steady_state(self, space: Workspace, notices: list[str]) -> dict[str, float | Unknown]:
        """The parameters that the closed form sets, at the numbers in force."""
        try:
            if (form := self._closed_form(space)) is None:
                return {}
            read = form.reads
            known = {name: x for name, x in space.parameters.items() if isinstance(x, float)}
            numbers = form.numbers(known)
        except InputError:
            return {}
        if isinstance(form, MatlabSteadyState):
            form.leave_in(space, known)
        unknown = next((x for name in read if isinstance(x := space.parameters.get(name), Unknown)), None)
        notices += [
            f"The steady state sets {name} from its own earlier value. That is applied once."
            for name in numbers
            if name in read
        ]
        names = [name for name in self.blocks.declarations.names("parameter") if name in numbers and name not in read]
        return {name: unknown if unknown and math.isnan(numbers[name]) else numbers[name] for name in names}

    def steady_state(self, space: Workspace, line: Line) -> dict[str, float] | Unknown:
        """For statements that use it after a command at `line` has computed it."""
        try:
            calibrated = self.assemble(space, {}, Options(space.options), estimating=False).calibrated
        except InputError:
            return Unknown(line, "computes a steady state from values that cannot be followed")
        levels = np.asarray(calibrated.solve(None).steady_state)
        if not np.isfinite(levels).all():
            return Unknown(line, "finds no steady state")
        return dict(zip(calibrated.variables, levels.tolist(), strict=False))

    def _equations(
        self, reduced: Reduced, variables: tuple[str, ...], shocks: tuple[str, ...], names: tuple[str, ...]
    ) -> Equations:
        try:
            return Equations(reduced, variables + reduced.auxiliaries, shocks, names, sees_steady_state=True)
        except InputError as error:
            raise InputError(f"{self.file.name}: {error}") from None

    def _numerical_rule(
        self,
        equations: Equations,
        reduced: Reduced,
        start: dict[str, float],
        earlier: SteadyState | None,
        params: Mapping[str, float],
    ) -> SteadyState:
        """As in Dynare, the search starts from an `earlier` steady state if there is one."""
        guess = self.replacements.guess or {}
        check_names(guess, start, "variable", "guess")
        start = start | {name: float(value) for name, value in as_finite_scalars(guess, "guess for").items()}
        if not any(start.values()) and reduced.static.vanishes_at_zero():
            return SteadyState.declare(equations, 0.0, None)
        if earlier is not None and not callable(earlier.values):
            start = {name: value for name, value in earlier.values if name in start}
        root = presolve(reduced, start, params)
        rule = SteadyState.declare(equations, None, root, params)
        self._doubts[rule] = [
            f"{name} has no finite steady state: the equations hold ever better as it runs off, and the search stopped "
            "on the way. Its level and its responses mean nothing. It may be the log of a variable that rests at zero."
            for name in runaways(reduced, root, start, params)
        ]
        if not self._doubts[rule] and (free := undetermined(reduced, root, start, params)):
            self._doubts[rule].append(
                f"The steady state is not unique: the equations leave {', '.join(free[:8])}{', ...' * (len(free) > 8)} "
                "free to move. This is one near initval, and Dynare may find another. In a nonlinear model the "
                "responses depend on which. State it in steady_state_model, or pin it down with a [static] equation."
            )
        return rule


def _parameters_in(steps: tuple[tuple[Any, ...], ...]) -> set[str]:
    return {step[1] for step in steps if step[0] == "parameter"}
