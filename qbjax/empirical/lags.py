"""The regressors that a VAR and local projections share: deterministic terms, and a number of lags."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.custom_batching import sequential_vmap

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


class Additions(NamedTuple):
    """A VAR's exogenous regressors and left-out periods."""

    names: tuple[str, ...] = ()
    exogenous: Any = None
    """`[period, regressor]`, for every period of the data."""
    left_out: np.ndarray | None = None
    """For each period, whether it is."""

    def rows(self, lags: int) -> np.ndarray | None:
        """Counted from the first period that has its lags: those that use no left-out period. None stands for all."""
        if self.left_out is None:
            return None
        return np.flatnonzero(np.convolve(self.left_out, np.ones(lags + 1))[lags : len(self.left_out)] == 0)


_NONE = Additions()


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

    def outside(self, periods: int, lags: int, additions: Additions) -> Any:
        """The deterministic terms and then the exogenous regressors, in the rows of a regression with these lags."""
        terms = self.terms(periods - lags)
        if additions.names:
            terms = namespace(additions.exogenous).concatenate([terms, additions.exogenous[lags:]], 1)
        return terms if (rows := additions.rows(lags)) is None else terms[rows]

    def candidates(self, periods: int, size: int, additions: Additions = _NONE) -> range:
        if not isinstance(self.lags, str):
            return range(self.lags, self.lags + 1)
        shortest, usual = self.min_lags or 1, round(12 * (periods / 100) ** 0.25)
        longest = self.max_lags or max(shortest, min(usual, self._estimable(periods, size, additions)))
        return range(shortest, longest + 1)

    def _estimable(self, periods: int, size: int, additions: Additions) -> int:
        """The most lags that leave a residual for each variable."""
        most = (periods - size - self._count(additions)) // (size + 1)
        while most > 0 and (rows := additions.rows(most)) is not None:
            if len(rows) >= (most + 1) * size + self._count(additions):
                break
            most -= 1
        return most

    def _count(self, additions: Additions) -> int:
        return DETERMINISTIC.index(self.deterministic) + len(additions.names)

    def choose(self, values: Any, variables: Sequence[str], additions: Additions = _NONE) -> Any:
        """The number of lags. A criterion compares every candidate on the sample of the longest."""
        size, terms, xp = len(variables), self._count(additions), namespace(values, additions.exogenous)
        shortest, longest = (candidates := self.candidates(len(values), size, additions))[0], candidates[-1]
        columns = self._checked_columns(values, variables, longest, additions)
        if not isinstance(self.lags, str):
            return longest
        factor, periods = xp.linalg.qr(columns, mode="r")[:, -size:], len(columns)
        blocks = [xp.linalg.qr(factor[terms + lags * size :], mode="r") for lags in range(longest + 1)]
        scores = xp.stack([2 * xp.log(xp.abs(block.diagonal())).sum() for block in blocks])
        scores += _PENALTIES[self.lags.lower()](periods) / periods * size**2 * np.arange(longest + 1)
        if is_traced(columns):
            return shortest + scores[shortest:].argmin()
        best, estimable = shortest + int(scores[shortest:].argmin()), self._estimable(len(values), size, additions)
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

    def _checked_columns(self, values: Any, variables: Sequence[str], lags: int, additions: Additions) -> Any:
        """The deterministic terms, the exogenous regressors, the lags and the current values."""
        size, terms, rows = len(variables), self._count(additions), additions.rows(lags)
        lost = 0 if rows is None else max(len(values) - lags, 0) - len(rows)
        if len(values) - lost < (needed := lags * (size + 1) + size + terms):
            raise InputError(
                f"A VAR of {size} variables with {lags} lags needs at least {needed} periods, and the data have "
                f"{len(values) - lost}{' that are not lost to leave_out' * bool(lost)}. Use fewer lags or variables, "
                "and check that periods are rows."
            )
        xp = namespace(values, additions.exogenous)
        own = xp.concatenate([lagged(values, lags), values[lags:]], 1)
        columns = xp.concatenate([self.outside(len(values), lags, additions), own if rows is None else own[rows]], 1)
        if not is_traced(columns):
            names = [*[""] * DETERMINISTIC.index(self.deterministic), *additions.names, *list(variables) * (lags + 1)]
            check_independent(columns, names)
        return columns


def at_chosen_lags(with_lags: Callable[[int], Callable[..., Any]], candidates: range, lags: Any, *operands: Any) -> Any:
    """`with_lags(lags)(*operands)`, for a number of lags that is traced."""
    # Under `vmap` a switch would run every candidate. In a loop, each sample runs only its own.
    switch = sequential_vmap(lambda index, *own: jax.lax.switch(index, [*map(with_lags, candidates)], *own))
    return switch(lags - candidates[0], *operands)


def lagged(values: Any, lags: int) -> Any:
    """The lags side by side, nearest first, for each period that has them all."""
    return namespace(values).concatenate([values[lags - k : len(values) - k] for k in range(1, lags + 1)], 1)
