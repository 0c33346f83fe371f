"""Checks whether the truncation spoils a result: by solving again over a fifth fewer periods, and by the late paths."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.diagnosis import place_of
from qbjax.dsge.solver import moments_at, without_message
from qbjax.labels import InPart, Label, Pair
from qbjax.results.errors import warn
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params

TOLERANCE = 1e-3
"""Of a response's largest size."""

_NEGLIGIBLE = 1e-9  # beside the largest response of all
_REMEDY = (
    "Compute the Jacobians over more periods, so that all paths fade before their end. If that does not help, the "
    "responses may not fade at all: look for a unit root, or a budget constraint that does not hold."
)


def review_moments(f: Any, whole: CalibratedModel, short: CalibratedModel, params: Params | None) -> None:
    """`f` is a `Counterpart`."""
    if (rules := whole.solve(params)).ok:
        values, others = (moments_at(f, without_message(one)) for one in (rules, short.solve(params)))
        groups = [_path_of(label) for label in f.labels]
        warn_of_truncation(values, others, groups, rules.periods, place_of(params or {}))  # type: ignore[attr-defined]


def warn_of_truncation(values: Any, others: Any, groups: Sequence[Hashable], periods: int, place: str) -> None:
    """`others` are the values from the shorter solution. Entries of one path share their name in `groups`."""
    if not np.isfinite(values).all():
        return
    opening = f"The truncation at {periods} periods"
    if not np.isfinite(others).all():
        warn(
            f"{opening} may move the results {place}: they could not be checked, since over a fifth fewer the "
            f"model has no solution or does not reach their horizon. {_REMEDY}"
        )
        return
    peaks = pd.Series(np.abs(values)).groupby(pd.factorize(pd.Series(groups))[0]).transform("max").to_numpy()
    moved = np.abs(values - others) / np.where(peaks > _NEGLIGIBLE * peaks.max(), peaks, np.inf)
    if moved.max() > TOLERANCE:
        warn(
            f"{opening} moves the results {place}: with a fifth fewer, {groups[int(moved.argmax())]} changes by "
            f"{moved.max():.1%} of its largest size. {_REMEDY}"
        )


def warn_of_growth(rules: Any, place: str) -> None:
    """Of `SequenceRules` whose paths speed up long after the shock. Fewer periods would give the same wrong paths."""
    if not rules.ok:
        return
    equations, dates = rules.solver.equations, np.array([2, 3, 4]) * rules.periods // 5
    paths = _unit_paths(without_message(rules))[: dates[-1] + 1] / np.asarray(rules.elimination.units)[:, None]
    (first, second), last, peaks = np.diff(np.abs(paths[dates]), axis=0), np.abs(paths[-1]), np.abs(paths).max(0)
    growing = (first > 1e-6 * peaks.max(0)) & (second > 1.01 * first * np.diff(dates)[1] / np.diff(dates)[0])
    for variable, shock in np.argwhere(growing & (last > peaks / 2))[:1]:
        name = response_name(equations.ordered[variable], equations.shocks[shock])
        warn(
            f"The responses {place} are not those of a stable solution: {name} grows ever faster. Check that taxes "
            "repay debt, and that every budget constraint holds. Under active fiscal policy, let Ricardian households "
            "respond only to the variables that matter to them, such as output and the real rate."
        )


@compiled
def _unit_paths(rules: Any) -> Array:
    paths: Array = rules.paths(rules.periods - 1, "unit")
    return paths


def response_name(variable: str, shock: str) -> str:
    return f"the response of {variable} to {shock}"


def _path_of(label: Any) -> str:
    own = label.label if isinstance(label, InPart) else label
    if isinstance(own, Label):
        return response_name(own.variable, own.shock)
    return f"the covariance of {own.first} and {own.second}" if isinstance(own, Pair) else f"the entry {own}"
