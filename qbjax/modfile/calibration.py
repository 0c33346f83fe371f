"""A file's calibration: its parameters' values, its variables' levels and its shocks' second moments."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from qbjax.modfile.blocks import second_moment_name
from qbjax.modfile.matlab.values import Unknown
from qbjax.modfile.prior_row import Row
from qbjax.modfile.workspace import Workspace, as_number
from qbjax.results.errors import InputError


@dataclasses.dataclass(frozen=True)
class HeldCovariance:
    """The correlation of two shocks whose covariance stays as it is while their standard deviations move."""

    correlation: str
    """The parameter that holds it at the calibrated standard deviations, whose product is `scale`."""
    scale: float
    spreads: tuple[str | float, ...]

    def __call__(self, params: Mapping[str, Any]) -> Any:
        first, second = (params[sd] if isinstance(sd, str) else sd for sd in self.spreads)
        return params[self.correlation] * self.scale / (first * second)


class SecondMoments(NamedTuple):
    values: dict[str, float]
    """Standard deviations and correlations, of shocks and of measurement errors, by their parameters' names."""
    correlations: dict[tuple[str, str], str]
    """Of shocks."""
    errors: dict[tuple[str, str], str]
    """Of measurement errors: both their standard deviations and their correlations."""
    held: dict[str, tuple[str, str]]
    """The correlations that stand for a fixed covariance, with the names of their two standard deviations."""

    def named(self, moment: str, parameters: Collection[str]) -> Any:
        """Its name if that is among the model's `parameters`, and otherwise its value."""
        if moment not in parameters:
            return self.values[moment]
        if moment not in self.held:
            return moment
        spreads = tuple(self.named(name, parameters) for name in self.held[moment])
        return HeldCovariance(moment, math.prod(self.values[name] for name in self.held[moment]), spreads)


def parameter_values(
    space: Workspace,
    rows: Mapping[str, Row],
    given: Mapping[str, float],
    needed: Collection[str],
    notices: list[str],
    remarks: list[str],
) -> dict[str, float]:
    """Every declared parameter. One that is not `needed` may be NaN."""
    values = {}
    for name in space.declarations.names("parameter"):
        value = given[name] if name in given else _with_shadow(space, name, notices)
        if isinstance(value, Unknown) and name in rows and math.isfinite(rows[name].typical):
            value = rows[name].typical
        if isinstance(value, Unknown):
            if name in needed:
                raise value.refusal(f"the parameter {name}")
            value = math.nan
        if not math.isfinite(value) and name in rows and math.isfinite(rows[name].typical):
            value = rows[name].typical
            remarks.append(f"{name} has no calibrated value, so its starting value for estimation is used.")
        values[name] = value
    return values


def _with_shadow(space: Workspace, name: str, notices: list[str]) -> float | Unknown:
    """Dynare sets a parameter only in a statement of its own. MATLAB's variable of that name is separate."""
    own = space.parameters.get(name, math.nan)
    if name not in space.shadowed:
        return own if name in space.parameters else space.lost or own
    line, loaded = space.shadowed[name]
    other = as_number(space.variables[name], line)
    if isinstance(own, float) and math.isnan(own):
        if isinstance(other, float):
            notices.append(f"{line}: {name} takes its value from this MATLAB, which Dynare itself would not pass on.")
        return other
    if own == other or isinstance(own, Unknown):
        return own
    if loaded:
        notices.append(
            f"{line}: the file holds another value of {name}. As in Dynare, load does not change a parameter."
        )
        return own
    if isinstance(other, Unknown):
        return other
    raise line.error(
        f"This sets MATLAB's {name} to {other:g}, but Dynare would keep the parameter at {own:g}, because the line is "
        f"not one of its own statements. Start a line with the assignment, or use set_param_value('{name}', ...)."
    )


def levels(space: Workspace, names: Collection[str], *, replaced: Collection[str] = ()) -> dict[str, float]:
    """Values from `initval` and `endval`, which are zero if not given. Those that will be `replaced` may be NaN."""
    values = {}
    for name in names:
        if isinstance(value := space.levels.get(name, 0.0), Unknown):
            raise value.refusal(f"the initial value of {name}")
        if not math.isfinite(value) and name not in replaced:
            raise InputError(
                f"initval or endval gives {name} the value {value}. Check what it is computed from: a parameter may "
                "have no value yet, or a variable that is still zero may be under a log or a division."
            )
        values[name] = value if math.isfinite(value) else math.nan
    return values


def second_moments(
    space: Workspace, rows: Mapping[str, Row], file: str, notices: list[str], *, estimating: bool
) -> SecondMoments:
    """While a spread is estimated, what the file stated stays fixed: a correlation, or a covariance."""
    shocks, variables = space.declarations.names("shock"), space.declarations.names("variable")
    estimated = {row.pair: row.typical if estimating else 0.0 for row in rows.values() if row.pair}
    moving = {first in shocks for first, _ in estimated} if estimating else set()
    stated = {
        pair: _checked(pair, *moment, file)
        for pair, moment in space.second_moments.items()
        if not (estimating and pair in estimated and isinstance(moment[1], Unknown))
    }
    for pair, value in space.correlations.items():
        if (pair[0] in shocks) in moving and pair in stated:
            stated[pair] = _checked(pair, "correlation", value, file)
    pairs = dict.fromkeys([*((shock, shock) for shock in shocks), *stated, *estimated])

    def sd(name: str) -> float:
        if (name, name) in stated:
            return math.sqrt(stated[name, name][1])
        return float(np.nan_to_num(estimated.get((name, name), 0.0)))

    result = SecondMoments({}, {}, {}, {})
    for first, second in pairs:
        name, scale = second_moment_name(first, second), sd(first) * sd(second)
        if name in space.declarations.kinds and (first, second) in estimated:
            raise InputError(f"In {file}, {name} is declared, and is also the name of an estimated spread. Rename it.")
        kind, value = stated.get((first, second), ("correlation", 0.0))
        if first != second and kind == "covariance" and value:
            value = value / scale if scale else math.inf
            if estimating and (first, second) not in estimated and estimated.keys() & {(first,) * 2, (second,) * 2}:
                result.held[name] = second_moment_name(first, first), second_moment_name(second, second)
        elif first != second and value and scale and (first in shocks) not in moving:
            notices.append(
                f"The correlation of {first} and {second} comes in an earlier block than their variances, so Dynare "
                "would drop it. It is applied here. Put them in one block."
            )
        if first != second and abs(value) > 1 + 1e-12:
            raise InputError(
                f"In {file}, the correlation of {first} and {second} is {value:g}. Check the shocks block."
            )
        if first == second or value or (first, second) in estimated:
            result.values[name] = sd(first) if first == second else value
            if first != second and first in shocks and second in shocks:
                result.correlations[first, second] = name
            if first in variables and second in variables:
                result.errors[first, second] = name
    return result


def _checked(pair: tuple[str, str], kind: str, value: float | Unknown, file: str) -> tuple[str, float]:
    if isinstance(value, Unknown):
        raise value.refusal(f"the {'variance' if pair[0] == pair[1] else kind} of {pair[0]}")
    if not math.isfinite(value) or (pair[0] == pair[1] and value < 0):
        raise InputError(
            f"In {file}, the shocks block gives {pair[0]} a {kind} of {value}. Check what it is computed from."
        )
    return kind, value
