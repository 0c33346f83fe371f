"""The autocovariances of a solved model, and each shock's part of the variances, with or without a filter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from qbjax.dsge.analysis.filters import TwoSidedFilter
from qbjax.dsge.analysis.linear_solution import LinearSolution
from qbjax.results.errors import InputError
from qbjax.runtime.memory import check_memory

_UNIT_ROOTS_FROM = 1 - 1e-6


class Autocovariances(NamedTuple):
    """They are NaN for a variable that has none, and exactly zero for a constant one."""

    autocovariances: Float[np.ndarray, "lag variable variable"]
    """`E y(t) y(t-lag)'`, from lag 0."""
    by_shock: Float[np.ndarray, "variable shock"]
    """The variance that each orthogonal shock causes."""
    exist: Bool[np.ndarray, " variable"]


def second_moments(
    solution: LinearSolution, rows: Sequence[int], lags: int, cycle: TwoSidedFilter | None = None
) -> Autocovariances:
    check_memory(2 * (int(lags) + 1) * len(rows) ** 2, f"Moments at {lags:,} lags", "Ask for fewer lags or variables.")
    if not solution.status.ok:
        shapes = (lags + 1, len(rows), len(rows)), (len(rows), len(solution.shocks))
        return Autocovariances(np.full(shapes[0], np.nan), np.full(shapes[1], np.nan), np.zeros(len(rows), bool))
    noise, states = solution.impact @ solution.shock_root, solution.states
    system = solution.policy[states], noise[states], solution.policy[rows], noise[rows]
    if cycle is None:
        autocovariances, by_shock, exist, terms = _stationary(*system, lags)
    else:
        autocovariances, by_shock = _filtered(*system, lags, cycle)
        exist, terms = np.ones(len(rows), bool), np.zeros(len(rows))
    # A variance is rounding error if it is that small beside the terms that cancel in it, or beside the model's scale.
    varies = by_shock.sum(1) > 1e-14 * terms + (1e-14 * np.abs(noise).max()) ** 2
    kept = np.where(exist, varies, np.nan)
    return Autocovariances(autocovariances * np.outer(kept, kept) + 0.0, by_shock.clip(0) * kept[:, None], exist)


def _stationary(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, lags: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For `x(t) = a x(t-1) + b e(t)` and `y(t) = c x(t-1) + d e(t)`.

    With the unit roots first in the Schur form, the other combinations of the states follow a stable system of their
    own. A variable is stationary if it depends on those alone.
    """
    triangle, basis, unit = scipy.linalg.schur(a, sort=lambda x, y: np.hypot(x, y) > _UNIT_ROOTS_FROM)
    exist = np.abs(c @ basis[:, :unit]).max(1, initial=0.0) < 1e-11 + 1e-9 * np.abs(c).max(1)
    a, b, c = triangle[unit:, unit:], basis[:, unit:].T @ b, c @ basis[:, unit:]
    parts = np.zeros((b.shape[1], len(a), len(a)))
    for shock in np.flatnonzero(b.any(0)):
        parts[shock] = scipy.linalg.solve_discrete_lyapunov(a, np.outer(b[:, shock], b[:, shock]), method="bilinear")
    variance = parts.sum(0)
    autocovariances, with_states = [c @ variance @ c.T + d @ d.T], a @ variance @ c.T + b @ d.T
    for _ in range(lags):
        autocovariances.append(c @ with_states)
        with_states = a @ with_states
    terms = (np.abs(c) @ np.sqrt(np.abs(np.diag(variance)))) ** 2
    return np.array(autocovariances), (c @ parts * c).sum(2).T + d**2, exist, terms


def _filtered(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, lags: int, cycle: TwoSidedFilter
) -> tuple[np.ndarray, np.ndarray]:
    """The spectral density times the squared gain, summed over an even grid. The gain at frequency zero is zero."""
    points, weights = kept_frequencies(cycle, lags)
    # In the Schur basis, one back substitution solves (z - a) x = b at every point z.
    triangle, basis = scipy.linalg.schur(a, output="complex")
    gaps = points - np.diag(triangle)[:, None]
    if np.abs(gaps).min() < 1e-9:
        raise InputError(f"The model has a unit root at a frequency that the {cycle} keeps, so no variance exists.")
    pushes, states = basis.conj().T @ b, np.zeros((len(a), len(points), b.shape[1]), complex)
    for k in reversed(range(len(a))):
        states[k] = (pushes[k] + np.tensordot(triangle[k, k + 1 :], states[k + 1 :], 1)) / gaps[k, :, None]
    return sums_over_frequencies(np.tensordot(c @ basis, states, 1) + d[:, None], points, weights, lags)


def kept_frequencies(cycle: TwoSidedFilter, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """As points on the unit circle, with their weights in a variance."""
    if 2 * lags >= cycle.frequencies:
        raise InputError(f"Filtered moments on {cycle.frequencies} frequencies need under half as many lags.")
    cycles = np.arange(1, cycle.frequencies // 2 + 1)
    # Each frequency also stands for its mirror image, except pi.
    weights = cycle.gain(cycles) ** 2 * np.where(2 * cycles == cycle.frequencies, 1, 2) / cycle.frequencies
    return np.exp(2j * np.pi * cycles[weights > 0] / cycle.frequencies), weights[weights > 0]


def sums_over_frequencies(
    transfer: np.ndarray, points: np.ndarray, weights: np.ndarray, lags: int
) -> tuple[np.ndarray, np.ndarray]:
    """The autocovariances and each shock's variances, from `transfer[variable, point, shock]`."""
    transfer = transfer * np.sqrt(weights)[:, None]
    conjugate = transfer.reshape(len(transfer), -1).conj().T
    shifted = ((transfer * points[:, None] ** lag).reshape(len(transfer), -1) for lag in range(lags + 1))
    return np.array([(one @ conjugate).real for one in shifted]), (np.abs(transfer) ** 2).sum(1)


def unit_root_note(variables: Sequence[str], exist: np.ndarray, solution: LinearSolution) -> str:
    """Why some moments are missing, or nothing if none is."""
    if not solution.status.ok:
        return solution.status.message
    missing = [name for name, exists in zip(variables, exist, strict=True) if not exists]
    return f"A unit root leaves these variables without moments: {', '.join(missing)}." if missing else ""
