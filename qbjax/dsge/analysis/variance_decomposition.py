"""The public `VarianceDecomposition`: each shock's share in the variances, or in those of forecast errors."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from qbjax.dsge.analysis.covariances import second_moments, unit_root_note
from qbjax.dsge.analysis.filters import TwoSidedFilter
from qbjax.dsge.analysis.linear_solution import LinearSolution, Names
from qbjax.results.display import Result
from qbjax.results.errors import InputError, check_count
from qbjax.results.status import Status
from qbjax.results.wording import Paper
from qbjax.runtime.memory import check_memory

MEASUREMENT_ERROR = "measurement error"
ORTHOGONAL = " Correlated shocks are made orthogonal in their declared order."


class VarianceDecomposition(Result):
    """The result of `Solution.variance_decomposition`: the percentage of each variance that each shock causes.

    A variable whose variance is zero or infinite has NaN.

    Attributes
    ----------
    status : Status
        That of the solution. The shares are NaN unless it is ok.

    Examples
    --------
    >>> import qbjax as qb
    >>> def equations(next, current, previous, shocks, params):
    ...     return [current.y - params.rho * previous.y - shocks.e - 2 * shocks.u]
    >>> model = qb.Model(equations, variables=["y"], shocks=["e", "u"], parameters={"rho": 0.5}, steady_state=0)
    >>> model.solve().variance_decomposition().to_frame().loc["y"].round(1).to_dict()
    {'e': 20.0, 'u': 80.0}
    """

    _variances: Float[np.ndarray, "row shock"]
    _variables: tuple[str, ...] = eqx.field(static=True)
    _periods: tuple[int, ...] | None = eqx.field(static=True)
    _shocks: tuple[str, ...] = eqx.field(static=True)
    _title: str = eqx.field(static=True)
    _note: str = eqx.field(static=True)
    status: Status

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the shares, in percent.

        Returns
        -------
        DataFrame
            A column for each shock. There is a row for each variable and, for forecast errors, each period ahead.
        """
        rows = pd.Index(self._variables, name="variable")
        if self._periods is not None:
            codes = np.divmod(np.arange(len(self._variances)), len(self._periods))
            rows = pd.MultiIndex([self._variables, self._periods], codes, names=["variable", "period"])
        total = self._variances.sum(1, keepdims=True)
        shares = 100 * self._variances / np.where(total > 0, total, np.nan)
        shares[shares < 1e-20] = 0.0  # rounding error
        return pd.DataFrame(shares, rows, pd.Index(self._shocks, name="shock"))

    def _paper(self, level: float | None) -> Paper:
        return Paper(self._title, of_variables=True)

    def _heading(self) -> str:
        return self._title

    def _remarks(self) -> list[str]:
        return [self._note]


def variance_decomposition(
    solution: LinearSolution,
    *,
    periods: int | Sequence[int] | None = None,
    cycle: TwoSidedFilter | None = None,
    variables: Names = None,
    errors: Mapping[str, float] | None = None,
) -> VarianceDecomposition:
    """`errors` gives the variances of measurement errors by variable, which then get a column."""
    variables, rows = solution.chosen_variables(variables)
    ahead, title = periods_and_title(periods, cycle)
    if ahead is None:
        _, variances, exist = second_moments(solution, rows, 0, cycle)
    else:
        variances, exist = _of_forecast_errors(solution, rows, ahead), np.ones(len(rows), bool)
    shocks = solution.shocks
    if errors is not None:
        added = np.repeat([errors.get(name, 0.0) for name in variables], len(variances) // len(rows))
        variances, shocks = np.column_stack([variances, added]), (*shocks, MEASUREMENT_ERROR)
    covariance = solution.shock_covariance
    correlated = np.abs(np.triu(covariance, 1)).max() > 0
    note = unit_root_note(variables, exist, solution)
    note += ORTHOGONAL * bool(correlated)
    return VarianceDecomposition(variances, tuple(variables), ahead, shocks, title, note.strip(), solution.status)


def periods_and_title(
    periods: int | Sequence[int] | None, cycle: TwoSidedFilter | None
) -> tuple[tuple[int, ...] | None, str]:
    """The periods are checked and sorted."""
    if periods is None:
        return None, "Variance decomposition, in percent" + (f" ({cycle})" if cycle else "")
    if cycle is not None:
        raise InputError("Forecast errors are not filtered. Give either periods or a filter.")
    ahead = tuple(sorted({check_count(period, "Each of periods") for period in np.ravel(periods).tolist()}))
    if not ahead:
        raise InputError("periods is empty. Give some, such as [1, 4, 8], or leave it out.")
    return ahead, "Variance decomposition of forecast errors, in percent"


def _of_forecast_errors(solution: LinearSolution, rows: list[int], ahead: tuple[int, ...]) -> np.ndarray:
    noise = solution.impact @ solution.shock_root
    numbers = ahead[-1] * noise.shape[1] * (len(noise) + len(rows))
    check_memory(numbers, f"Forecast errors {ahead[-1]:,} periods ahead", "Lower periods.")
    variances = np.cumsum(solution.propagate(noise, ahead[-1])[:, rows] ** 2, axis=0)[np.array(ahead) - 1]
    variances = variances.transpose(1, 0, 2).reshape(-1, noise.shape[1])
    # A variable that is fixed in advance moves only by rounding error, which has no shares.
    return variances * (variances.sum(1, keepdims=True) > (1e-14 * np.abs(noise).max()) ** 2)
