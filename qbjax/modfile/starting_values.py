"""The priors and the starting values of an estimating command, with those of its `mode_file`."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from qbjax.modfile.blocks import second_moment_name
from qbjax.modfile.steps import Step
from qbjax.priors import Prior
from qbjax.results.errors import InputError
from qbjax.tables.matlab import read_mat
from qbjax.tables.text import read_bytes


class StartingValues(NamedTuple):
    values: dict[str, float]
    notices: tuple[str, ...]
    """Where the `mode_file` could not give them."""
    hessian: np.ndarray | None = None
    """Of the log posterior, in the order of `values`, if the `mode_file` holds one."""


def prior_of(step: Step, name: str, *, bounded: bool = True) -> Prior:
    if not 0 <= (tail := step.options.number("prior_trunc", 0.0)) < 0.5:
        raise step.options.error("prior_trunc", "prior_trunc must be at least 0, and below 0.5.")
    row = step.space.rows[name]
    return (row if bounded else row.unbounded()).prior(tail=tail, near=_calibrated(step, name))


def priors_of(step: Step, *, bounded: bool = True) -> dict[str, Prior]:
    return {name: prior_of(step, name, bounded=bounded) for name in step.space.rows}


def _calibrated(step: Step, name: str) -> float:
    space, pair = step.space, step.space.rows[name].pair
    if name in step.assembler.replacements.parameters:
        return step.assembler.replacements.parameters[name]
    if pair is None:
        value = space.parameters.get(name)
    elif pair[0] != pair[1]:
        value = space.correlations.get(pair, 0.0)
    elif isinstance(value := space.second_moments.get(pair, ("", None))[1], float) and value >= 0:
        value = math.sqrt(value)
    return value if isinstance(value, float) else math.nan


def starting_values(step: Step) -> StartingValues:
    """A row's own value comes first, then the calibration if the file asks for that, and then the prior's mean."""
    values = {}
    for name, row in step.space.rows.items():
        calibrated = _calibrated(step, name)
        choices = row.start, calibrated if step.options.flag("use_calibration") else math.nan, row.mean, calibrated
        if (value := next(filter(math.isfinite, (*choices, sum(row.bounds) / 2)), None)) is None:
            raise row.span.error(f"{name} has no starting value. Give it one here, or calibrate it.")
        values[name] = value
    if not (stem := step.options.text("mode_file").replace("\\", "/").removesuffix(".mat")):
        return StartingValues(values, ())
    place = step.options.settings["mode_file"].line
    try:
        earlier = step.space.saved.get(stem.rpartition("/")[2])
        stored, curvature = (earlier, None) if earlier else _read_mode_file(step, stem)
    except InputError as error:
        return StartingValues(values, (f"{place}: the mode_file is not used. {error}",))
    lacking = [name for name in values if name not in stored]
    notices = [f"{place}: the mode_file has no {', '.join(lacking)}, so the usual start is used."] * bool(lacking)
    values = {name: float(stored.get(name, value)) for name, value in values.items()}
    if curvature is None or lacking:
        return StartingValues(values, tuple(notices))
    places = [list(stored).index(name) for name in values]
    return StartingValues(values, (), -curvature[np.ix_(places, places)])


def _read_mode_file(step: Step, stem: str) -> tuple[dict[str, Any], np.ndarray | None]:
    file = step.assembler.file.parent / f"{stem}.mat"
    stored = read_mat(read_bytes(file, limit_mb=200, kind="mode file"), file.name)
    if not isinstance(vector := stored.get("xparam1"), np.ndarray) or vector.dtype.kind != "f":
        raise InputError(f"{file.name} has no vector xparam1. Give the file that Dynare's search for the mode saved.")
    if "parameter_names" in stored:
        names = [_our_name(str(np.ravel(cell)[0]).strip(), step) for cell in stored["parameter_names"].ravel()]
    else:
        names = in_dynares_order(step)
    if len(set(names)) != vector.size or len(names) != vector.size:
        raise InputError(f"{file.name} has {vector.size} values, for {len(names)} parameters. Give the right file.")
    curvature = stored.get("hh")
    usable = isinstance(curvature, np.ndarray) and curvature.dtype.kind == "f" and curvature.shape == (len(names),) * 2
    return dict(zip(names, vector.ravel().tolist(), strict=True)), curvature if usable else None


def in_dynares_order(step: Step) -> list[str]:
    """Its vector has the shocks' spreads, the errors' spreads, their correlations in turn, and then the rest."""

    def group(name: str) -> int:
        if (pair := step.space.rows[name].pair) is None:
            return 4
        return 2 * (pair[0] != pair[1]) + (step.space.declarations.kinds[pair[0]] == "variable")

    return sorted(step.space.rows, key=group)


def _our_name(name: str, step: Step) -> str:
    """Dynare's versions have called a shock's spread `e`, `SE_e` and `stderr e`."""
    for ours, row in step.space.rows.items():
        if row.pair is not None:
            first, second = map(re.escape, row.pair)
            spread = rf"(stderr |SE_|SE_EOBS_|EE_)?{first}"
            correlation = rf"(corr |CC_)({first}(, ?|_){second}|{second}(, ?|_){first})"
            if re.fullmatch(spread if first == second else correlation, name):
                return second_moment_name(*row.pair)
        elif name == ours:
            break
    return name
