"""Long-run covariances by the Newey-West estimator."""

from typing import Any

from qbjax.results.errors import InputError
from qbjax.runtime.tracing import namespace


def chosen_lags(given: int | None, count: int) -> int:
    """For so many observations. The default is Newey and West's (1994) rule of thumb."""
    lags = min(int(4 * (count / 100) ** (2 / 9)), count - 1) if given is None else given
    if lags >= count:
        raise InputError(f"hac_lags is {lags}, and must be well below the {count} observations. Lower it.")
    return lags


def check_hac_lags(hac_lags: int | None, periods: int) -> None:
    if hac_lags is not None and hac_lags >= periods:
        raise InputError(f"hac_lags is {hac_lags}, and must be well below the {periods} periods. Lower it.")


def newey_west(terms: Any, lags: int) -> Any:
    """The covariance of the sum of the rows of `terms`, which should have mean zero.

    It has Bartlett's weights, as the products of moving sums, which keeps the matrix positive semidefinite.
    """
    xp, sums = namespace(terms), terms
    if lags:
        totals = xp.cumsum(xp.pad(terms, ((lags + 1, lags), (0, 0))), 0)
        sums = totals[lags + 1 :] - totals[: -lags - 1]
    return sums.T @ sums / (lags + 1)
