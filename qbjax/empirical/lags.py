"""The regressors that a VAR and local projections share: deterministic terms, and a number of lags."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qbjax.results.errors import InputError, check_count, check_names, warn
from qbjax.runtime.tracing import is_traced, namespace
from qbjax.tables.series import check_independent

DETERMINISTIC = ("none", "constant", "trend", "quadratic")
"""Each adds one power of time to those before it."""

_PENALTIES: dict[str, Callable[[int], float]] = {
    "aic": lambda _: 2.0,
    "bic": np.log,
    "hq": lambda periods: 2 * np.log(np.log(periods)),
}


@dataclasses.dataclass(frozen=True)
class Regressors:
    lags: int | str
    max_lags: int | None = None
    deterministic: str = "constant"
    min_lags: int | None = None

    def __post_init__(self) -> None:
        check_names([self.deterministic], DETERMINISTIC, "choice of deterministic terms")
        if self.min_lags is not None:
            check_count(self.min_lags, "min_lags")
        if isinstance(self.lags, str):
            check_names([self.lags.lower()], _PENALTIES, "criterion for the number of lags")
            if self.max_lags is not None:
                check_count(self.max_lags, "max_lags", self.min_lags or 1)
        else:
            check_count(self.lags, "lags")
            for name, bound in (("min_lags", self.min_lags), ("max_lags", self.max_lags)):
                if bound is not None:
                    raise InputError(f'{name} bounds a choice such as lags="aic". With lags={self.lags}, leave it out.')

    def terms(self, periods: int) -> np.ndarray:
        """`[time, term]`. Time runs up to one, which keeps its square on the scale of the constant."""
        return (np.arange(1, periods + 1)[:, None] / periods) ** np.arange(DETERMINISTIC.index(self.deterministic))

    def candidates(self, periods: int, size: int) -> range:
        if not isinstance(self.lags, str):
            return range(self.lags, self.lags + 1)
        shortest, usual = self.min_lags or 1, round(12 * (periods / 100) ** 0.25)
        return range(shortest, 1 + (self.max_lags or max(shortest, min(usual, self._estimable(periods, size)))))

    def _estimable(self, periods: int, size: int) -> int:
        return (periods - size - DETERMINISTIC.index(self.deterministic)) // (size + 1)

    def choose(self, values: Any, variables: Sequence[str]) -> Any:
        """The number of lags. A criterion compares every candidate on the sample of the longest."""
        size, terms, xp = len(variables), DETERMINISTIC.index(self.deterministic), namespace(values)
        shortest, longest = (candidates := self.candidates(len(values), size))[0], candidates[-1]
        columns = self._checked_columns(values, variables, longest)
        if not isinstance(self.lags, str):
            return longest
        factor, periods = xp.linalg.qr(columns, mode="r")[:, -size:], len(columns)
        blocks = [xp.linalg.qr(factor[terms + lags * size :], mode="r") for lags in range(longest + 1)]
        scores = xp.stack([2 * xp.log(xp.abs(block.diagonal())).sum() for block in blocks])
        scores += _PENALTIES[self.lags.lower()](periods) / periods * size**2 * np.arange(longest + 1)
        if is_traced(values):
            return shortest + scores[shortest:].argmin()
        best, estimable = shortest + int(scores[shortest:].argmin()), self._estimable(len(values), size)
        if terms and shortest == 1 and scores.argmin() == 0:
            warn(
                f"{self.lags.upper()} prefers no lags at all, so the data look like noise. Using {best}, its next best."
            )
        if best == estimable > 1:
            warn(
                f"{self.lags.upper()} chose {best} lags, the most that the sample allows, where the fit is almost "
                "exact. Set a lower max_lags."
            )
        return best

    def _checked_columns(self, values: Any, variables: Sequence[str], lags: int) -> Any:
        """The deterministic terms, the lags and the current values."""
        size, terms = len(variables), DETERMINISTIC.index(self.deterministic)
        if len(values) < (needed := lags * (size + 1) + size + terms):
            raise InputError(
                f"A VAR of {size} variables with {lags} lags needs at least {needed} periods, and the data have "
                f"{len(values)}. Use fewer lags or variables, and check that periods are rows."
            )
        columns = namespace(values).concatenate(
            [self.terms(len(values) - lags), lagged(values, lags), values[lags:]], 1
        )
        if not is_traced(values):
            check_independent(columns, [*[""] * terms, *list(variables) * (lags + 1)])
        return columns


def lagged(values: Any, lags: int) -> Any:
    """The lags side by side, nearest first, for each period that has them all."""
    return namespace(values).concatenate([values[lags - k : len(values) - k] for k in range(1, lags + 1)], 1)
