"""Forecasts from a known state, also conditional on paths that chosen shocks bring about."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from qbjax.dsge.analysis.linear_solution import LinearSolution, Names
from qbjax.results.bands import Bands
from qbjax.results.errors import InputError, check_names
from qbjax.runtime.memory import check_memory
from qbjax.runtime.parameters import as_finite_scalars


def starting_point(solution: LinearSolution, values: Mapping[str, float] | None) -> Float[np.ndarray, " variable"]:
    """The steady state, except for the variables in `values`."""
    given = as_finite_scalars(
        {} if values is None else dict(values) if isinstance(values, pd.Series) else values, "start"
    )
    check_names(given, solution.variables, "variable", "start")
    return np.array(
        [given.get(name, level) for name, level in zip(solution.variables, solution.steady_state, strict=True)]
    )


def forecast(
    solution: LinearSolution,
    periods: int,
    *,
    start: Float[np.ndarray, " variable"] | None = None,
    given: Mapping[str, Any] | None = None,
    controlled: Names = None,
    level: float = 0.9,
    variables: Names = None,
) -> Bands:
    """The normal distributions of the variables' levels and of the controlled shocks, from period 1.

    The k-th controlled shock serves the k-th variable of `given`. It is zero whenever that variable is free.
    """
    variables, rows = solution.chosen_variables(variables)
    controlled, columns = ([], []) if controlled is None else solution.chosen_shocks(controlled)
    numbers = int(periods) * (2 * len(solution.variables) + 5 * len(rows))
    check_memory(numbers, f"Forecasts for {periods:,} periods", "Lower periods.")
    held, paths = _conditions(solution, {} if given is None else given, periods)
    if len(held) != len(controlled):
        raise InputError(
            f"A conditional forecast needs one controlled shock for each variable with a given path, but there are "
            f"{len(controlled)} for {len(held)}."
        )
    mean, sd = np.full((2, periods, len(solution.variables) + len(columns)), np.nan)
    if solution.status.ok:
        mean, sd = _distributions(solution, solution.steady_state if start is None else start, held, paths, columns)
    shown = [*rows, *range(len(solution.variables), mean.shape[1])]
    axes = pd.RangeIndex(1, periods + 1, name="period"), pd.Index([*variables, *controlled], name="variable")
    mean, sd = (pd.DataFrame(part[:, shown], *axes) for part in (mean, sd))
    reach = statistics.NormalDist().inv_cdf(0.5 + level / 2) * sd
    title = f"{'Conditional forecasts' if np.isfinite(paths).any() else 'Forecasts'} with {100 * level:g}% bands"
    return Bands(mean, mean, sd, mean - reach, mean + reach, level, solution.status, title)


def _conditions(solution: LinearSolution, given: Mapping[str, Any], periods: int) -> tuple[list[int], np.ndarray]:
    """The rows that are held, and their levels `[period, row]`, with NaN where they are free."""
    if not isinstance(given, Mapping | pd.DataFrame):
        raise InputError(f'given must hold paths by variable, such as {{"y": [1.0, 0.5]}}, not {given!r}.')
    check_names(given, solution.variables, "variable", "given")
    paths = np.full((periods, len(list(given))), np.nan)
    for k, name in enumerate(given):
        try:
            path = np.atleast_1d(np.asarray(given[name], float))
        except (TypeError, ValueError):
            path = np.array([np.inf])
        if path.ndim > 1 or np.isinf(path).any():
            raise InputError(f"The path of {name} must be a list of numbers, with NaN for a period that is left free.")
        if len(path) > periods:
            raise InputError(f"The path of {name} has {len(path)} periods, and the forecast {periods}. Raise periods.")
        paths[: len(path), k] = path
    return [solution.variables.index(name) for name in given], paths


def _distributions(
    solution: LinearSolution, start: np.ndarray, held: Sequence[int], paths: np.ndarray, controlled: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The means and the standard deviations `[period, row]` of the variables, and then of the controlled shocks."""
    states, extra = solution.states, ((0, len(controlled)), (0, 0))
    free = solution.shock_root
    free[controlled] = 0.0
    policy, noise = np.pad(solution.policy, extra), np.pad(solution.impact @ free, extra)
    levers = np.vstack([solution.impact[:, controlled], np.eye(len(controlled))])
    levels = np.pad(solution.steady_state, extra[0])
    mean, root = (start - solution.steady_state)[states], np.zeros((len(states), 0))
    means, sds = [], []
    for period, path in enumerate(paths, 1):
        mean, root = policy @ mean, np.hstack([policy @ root, noise])
        if (active := np.flatnonzero(np.isfinite(path))).size:
            rows = np.array(held)[active]
            _check_control(solution, rows, np.array(controlled)[active], period)
            gain = levers[:, active] @ np.linalg.inv(levers[np.ix_(rows, active)])
            mean, root = mean + gain @ (path[active] - levels[rows] - mean[rows]), root - gain @ root[rows]
            root[rows] = 0.0
        means.append(mean + levels)
        sds.append(np.linalg.norm(root, axis=1))
        # A root of the variance stays accurate where the conditions cancel most of it. QR keeps it narrow.
        mean, root = mean[states], np.linalg.qr(root[states].T).R.T
    return np.array(means), np.array(sds)


def _check_control(solution: LinearSolution, rows: np.ndarray, shocks: np.ndarray, period: int) -> None:
    effects = solution.impact[:, shocks]
    scaled = effects[rows] / np.maximum(np.abs(effects).max(0), np.finfo(float).tiny)
    if np.linalg.svd(scaled, compute_uv=False)[-1] < 1e-12:
        names = ", ".join(solution.shocks[k] for k in shocks), ", ".join(solution.variables[k] for k in rows)
        raise InputError(
            f"In period {period}, the shocks {names[0]} cannot set {names[1]}: on impact they do not move these "
            "variables, or not separately. Control other shocks."
        )
