"""`read_mod`, which assembles a `Model` from a Dynare file."""

import dataclasses
import math
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.equations import Equations
from qbjax.dsge.file import EstimationBlocks, ModelFile
from qbjax.dsge.information import Information
from qbjax.dsge.model import Model, as_model, calibrated_model_of
from qbjax.dsge.steady_state import SteadyState
from qbjax.modfile import calibration
from qbjax.modfile.estimation import read_setup
from qbjax.modfile.macros.expansion import expand
from qbjax.modfile.matlab.control import nest
from qbjax.modfile.model_block import ModelBlocks
from qbjax.modfile.reduction import Reduced, reduce
from qbjax.modfile.scanner import Statement, scan
from qbjax.modfile.script import Script
from qbjax.modfile.source import SourceText
from qbjax.modfile.steady_state import ClosedForm, WithAuxiliaries, presolve
from qbjax.modfile.structure import read_structure
from qbjax.results.errors import InputError, check_names, warn
from qbjax.runtime.parameters import Params, as_finite_scalars
from qbjax.statespace.source import Setup
from qbjax.tables.text import PathLike

_DYNARE_SLACK = 1e-5  # Dynare accepts this residual, so files round their steady states to it


def read_mod(
    path: PathLike,
    *,
    macros: Mapping[str, Any] | None = None,
    parameters: Params | None = None,
    steady_state: Callable[[Any], Mapping[str, Any]] | None = None,
    guess: Mapping[str, float] | None = None,
    information: Information | None = None,
    responses: Mapping[str, str] | None = None,
) -> Model:
    """Read a Dynare file, as it stands at its first command that simulates or estimates.

    Parameters
    ----------
    path : str or Path
        The `.mod` file.
    macros : dict, optional
        Values of macro variables, as with Dynare's `-D`.
    parameters : dict of str to float, optional
        Values that the file's assignments to these parameters give instead. They can stand in for code that cannot be
        followed.
    steady_state : callable, optional
        A JAX function from the parameters to a dict of the variables' steady states, and of any parameters that it
        sets. It replaces `steady_state_model`, and a `_steadystate.m` file.
    guess : dict of str to float, optional
        Values that add to `initval`. With them the steady state is found numerically.
    information : dict, optional
        Shocks that only some variables see on impact, as `{shock: {variable: equation}}`. An equation is named by its
        `name` tag, or by its position from 0.
    responses : dict of str to str, optional
        Formulas by name, as for `Model`, such as `{"output": "100*cumsum(growth)"}`.

    Returns
    -------
    Model
        The model. `model.file` has the file's priors, observables and matched responses, and the lines that were
        skipped.

    Examples
    --------
    >>> import qbjax as qb
    >>> from pathlib import Path
    >>> _ = Path("ar.mod").write_text(
    ...     "var y; varexo e; parameters rho; rho = 0.5;"
    ...     "model(linear); y = rho*y(-1) + e; end;"
    ...     "shocks; var e; stderr 1; end;"
    ... )
    >>> model = qb.read_mod("ar.mod", parameters={"rho": 0.9})
    >>> model.variables, model.shocks, model.parameters
    (('y',), ('e',), {'rho': 0.9})
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the model file as a path, not as a {type(path).__name__}.")
    if steady_state is not None and (guess is not None or not callable(steady_state)):
        raise InputError("steady_state must be a function of the parameters, and cannot be given together with guess.")
    if not isinstance(macros or {}, Mapping):
        raise InputError('macros must be a dict of values by name, such as {"calvo": 1}.')
    file = Path(path).expanduser()
    statements = list(scan(SourceText(expand(file, macros or {}))))
    by_hand = steady_state is not None or guess is not None
    blocks = read_structure(statements, file, closed_form=not by_hand)
    given = {name: float(value) for name, value in as_finite_scalars(parameters or {}).items()}
    script = Script(
        blocks, file.parent, {k: v for k, v in given.items() if blocks.declarations.kinds.get(k) == "parameter"}
    )
    script.run(nest(statements))
    if not by_hand and (beside := file.with_name(f"{file.stem}_steadystate.m")).is_file():
        raise InputError(
            f"{file.name} takes its steady state from {beside.name}, line 1 onwards, which is MATLAB and may set "
            "parameters too. Write it as a Python function from the parameters to a dict of values, and pass that to "
            "read_mod as steady_state=. If it sets no parameter, guess={...} finds the steady state numerically."
        )
    calibrated, contents = _assemble(file, statements, blocks, script, given, steady_state, guess)
    model = as_model(calibrated, contents)
    if by_hand and (lost := _set_by_the_block(statements, model)):
        warn(f"steady_state_model is not used, so {', '.join(lost)} keep their calibrated values.")
    calibrated.warn_of_constants([name for name in given if name in calibrated.solver.steady_state.sets])
    for notice in contents.notices:
        warn(notice)
    calibrated.warn_of_constants(script.rows)
    return model.replace(information=information, responses=responses)


def _assemble(
    file: Path,
    statements: list[Statement],
    blocks: ModelBlocks,
    script: Script,
    overrides: dict[str, float],
    function: Any,
    guess: Mapping[str, float] | None,
) -> tuple[CalibratedModel, ModelFile]:
    space, declared = script.in_force, blocks.declarations
    variables, shocks, names = (declared.names(kind) for kind in ("variable", "shock", "parameter"))
    notices = [*blocks.notices, *script.notices]
    if fixed := declared.names("deterministic shock"):
        notices.append(f"The deterministic shocks {', '.join(fixed)} are held at their steady state.")
    second_moments = calibration.second_moments(space, script.rows, file.name)
    hidden = {name: value for name, value in second_moments.values.items() if name not in declared.kinds}
    check_names(overrides, [*names, *hidden], "parameter")

    shock_levels = calibration.levels(space, [*shocks, *fixed])
    reduced = reduce(blocks, shock_levels)
    used = _parameters_in(reduced.dynamic.steps + reduced.static.steps)
    if blocks.closed_form is not None:
        outputs = [*variables, *(name for name in names if name in blocks.closed_form)]
        unset = [name for name in variables if name not in blocks.closed_form]
        function = ClosedForm.of(
            blocks.tape, blocks.closed_form, outputs, calibration.levels(space, unset) | shock_levels
        )
        used = used - set(outputs) | _parameters_in(function.program.steps)

    equations = _equations(file, reduced, variables, shocks, (*names, *hidden))
    rule = None if function is None else SteadyState.declare(equations, WithAuxiliaries(function, reduced), None)
    needed = used - set(rule.sets if rule and blocks.closed_form is None else ())
    values = calibration.parameter_values(space, script.rows, overrides, needed, notices)
    if missing := [name for name in names if name in needed and not math.isfinite(values[name])]:
        raise InputError(
            f"In {file.name}, these parameters have no finite value at the first command that simulates or estimates: "
            f"{', '.join(missing[:20])}. Assign them before it, or pass parameters= to read_mod."
        )
    if isinstance(function, ClosedForm):
        values |= {
            name: value for name, value in function.numbers(values).items() if name in names and name not in needed
        }
    if rule is None:
        rule = _numerical_rule(equations, reduced, calibration.levels(space, variables), guess or {}, values)
    elif script.unchecked:
        notices.append("The file waives the check of its steady state (nocheck or diffuse_filter), and so do we.")
    rule = rule.with_slack(math.inf if script.unchecked and function else _DYNARE_SLACK if function else 0.0)

    def named(moment: str) -> float | str:
        return moment if moment in hidden else second_moments.values[moment]

    errors = [name for name, row in script.rows.items() if row.pair and not set(row.pair) <= set(shocks)]
    estimation = EstimationBlocks(
        observables=script.failures.get("varobs") or tuple(script.observables),
        priors=script.failures.get("estimated_params") or {name: row.prior for name, row in script.rows.items()},
        matched_irfs=script.failures.get("matched_irfs") or script.matched,
        measurement_errors=tuple(errors),
        setup=_setup(file, statements, script, {pair: named(name) for pair, name in second_moments.errors.items()}),
    )
    calibrated = CalibratedModel.declare(
        rule,
        values | hidden | overrides,
        {shock: named(f"stderr_{shock}") for shock in shocks},
        {pair: named(name) for pair, name in second_moments.correlations.items()},
        declared_variables=len(variables),
        declared_parameters=len(names),
        computed_from={
            name: tuple(sorted(sources))
            for name, sources in space.computed_from.items()
            if sources and name in {*used, *hidden} - {*overrides}
        },
    )
    return calibrated, ModelFile(
        estimation,
        name=file.name,
        long_names=declared.long_names,
        tex_names=declared.tex_names,
        notices=tuple(dict.fromkeys(notices)),
        skipped=script.skipped,
    )


def _setup(file: Path, statements: list[Statement], script: Script, errors: Mapping[Any, Any]) -> Setup | InputError:
    try:
        setup = read_setup(statements, file.parent.absolute(), tuple(script.observables), script.variables_after)
    except InputError as error:
        return error
    return script.failures.get("varobs") or dataclasses.replace(setup, errors=errors)


def _set_by_the_block(statements: list[Statement], model: Model) -> list[str]:
    """The parameters that `steady_state_model` would set, and that its replacement does not."""
    rows = [span.text for statement in statements if statement.word == "steady_state_model" for span in statement.body]
    assigned = {name for row in rows for name in re.findall(r"\w+", row.partition("=")[0])}
    still_set = calibrated_model_of(model).solver.steady_state.sets
    return [name for name in model.parameters if name in assigned and name not in still_set]


def _parameters_in(steps: tuple[tuple[Any, ...], ...]) -> set[str]:
    return {step[1] for step in steps if step[0] == "parameter"}


def _equations(
    file: Path, reduced: Reduced, variables: tuple[str, ...], shocks: tuple[str, ...], names: tuple[str, ...]
) -> Equations:
    try:
        return Equations(reduced, variables + reduced.auxiliaries, shocks, names, sees_steady_state=True)
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None


def _numerical_rule(
    equations: Equations,
    reduced: Reduced,
    start: dict[str, float],
    guess: Mapping[str, float],
    params: Mapping[str, float],
) -> SteadyState:
    check_names(guess, start, "variable", "guess")
    start = start | {name: float(value) for name, value in as_finite_scalars(guess, "guess for").items()}
    if not any(start.values()) and reduced.static.vanishes_at_zero():
        return SteadyState.declare(equations, 0.0, None)
    return SteadyState.declare(equations, None, presolve(reduced, start, params))
