"""The labelled moments and variance decompositions of a model with blocks, with NumPy on the host."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from qbjax.dsge.analysis.covariances import Autocovariances, kept_frequencies, sums_over_frequencies
from qbjax.dsge.analysis.filters import TwoSidedFilter
from qbjax.dsge.analysis.linear_solution import Names, check_tabular, chosen_names
from qbjax.dsge.analysis.moments import Moments
from qbjax.dsge.analysis.variance_decomposition import ORTHOGONAL, VarianceDecomposition
from qbjax.dsge.blocks.process import moving_average_of
from qbjax.dsge.blocks.rules import SequenceRules
from qbjax.dsge.solver import without_message
from qbjax.runtime.compilation import compiled
from qbjax.runtime.memory import check_memory
from qbjax.sequence.moving_average import MovingAverage, not_faded


def chosen_variables(rules: SequenceRules, variables: Names) -> tuple[list[str], list[int]]:
    check_tabular(rules)
    every = rules.solver.equations.variables
    return chosen_names(every[: rules.solver.declared] if variables is None else variables, every, "variable")


def moments_of(rules: SequenceRules, variables: Names, lags: int, cycle: TwoSidedFilter | None) -> Moments:
    names, rows = chosen_variables(rules, variables)
    autocovariances, _, exist = second_moments_of(rules, rows, lags, cycle)
    means, title = np.asarray(rules.steady_state)[rows], "Theoretical moments" + (f" ({cycle})" if cycle else "")
    note = _note(rules, names, exist)
    return Moments(tuple(names), np.where(exist, means, np.nan), autocovariances, title, note, rules.status)


def shares_of(
    rules: SequenceRules, variables: Names, ahead: tuple[int, ...] | None, cycle: TwoSidedFilter | None, title: str
) -> VarianceDecomposition:
    names, rows = chosen_variables(rules, variables)
    if ahead is None:
        _, variances, exist = second_moments_of(rules, rows, 0, cycle)
    else:
        process, exist = _on_the_host(rules, rows), np.ones(len(rows), bool)
        variances = np.cumsum(process.coefficients**2, 0)[np.array(ahead) - 1].swapaxes(0, 1)
        variances = variances.reshape(-1, variances.shape[2])
        variances *= np.where(rules.ok, variances.sum(1, keepdims=True) > ahead[-1] * process.rounding**2, np.nan)
    correlated = rules.shock_root is not None and bool(np.tril(rules.shock_root, -1).any())
    note, shocks = (_note(rules, names, exist) + ORTHOGONAL * correlated).strip(), rules.solver.equations.shocks
    return VarianceDecomposition(variances, tuple(names), ahead, shocks, title, note, rules.status)


def second_moments_of(
    rules: SequenceRules, rows: Sequence[int], lags: int, cycle: TwoSidedFilter | None
) -> Autocovariances:
    """`rows` are in the model's order."""
    check_memory(2 * (lags + 1) * len(rows) ** 2, f"Moments at {lags:,} lags", "Ask for fewer lags or variables.")
    process = _on_the_host(rules, rows)
    paths, exist = np.asarray(process.coefficients), np.asarray(process.faded)
    if cycle is None:
        later = (paths[lag:] for lag in range(lags + 1))
        autocovariances = np.array([np.tensordot(one, paths[: len(one)], ((0, 2), (0, 2))) for one in later])
        by_shock = (paths**2).sum(0)
    else:
        # The filter removes a unit root, which is then known from the changes, if those fade.
        changes, (points, weights) = np.diff(paths, axis=0, prepend=0.0), kept_frequencies(cycle, lags)
        waves = points[:, None] ** -np.arange(len(paths))
        of_levels, of_changes = (np.tensordot(waves, x, 1).swapaxes(0, 1) for x in (paths, changes))
        transfer = np.where(exist[:, None, None], of_levels, of_changes / (1 - 1 / points[:, None]))
        autocovariances, by_shock = sums_over_frequencies(transfer, points, weights, lags)
        exist = exist | np.asarray(MovingAverage(changes, True, process.rounding).faded)
    exist = exist & bool(rules.ok)
    kept = np.where(exist, np.abs(paths).max((0, 2)) > process.rounding, np.nan)
    return Autocovariances(autocovariances * np.outer(kept, kept) + 0.0, by_shock * kept[:, None], exist)


def _on_the_host(rules: SequenceRules, rows: Sequence[int]) -> MovingAverage:
    coefficients, rounding = map(np.asarray, _all_variables(without_message(rules)))
    return MovingAverage(coefficients[:, list(rows)], bool(rules.ok), rounding)


@compiled
def _all_variables(rules: Any) -> tuple[Array, Array]:
    process = moving_average_of(rules, rules.solver.equations.variables)
    return process.coefficients, process.rounding


def _note(rules: SequenceRules, names: Sequence[str], exist: np.ndarray) -> str:
    if not rules.ok:
        return rules.status.message
    return "" if exist.all() else not_faded(", ".join(np.array(names)[~exist]), rules.periods)
