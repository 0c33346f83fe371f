"""Identification of the shock that explains the most of a variable's variance."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from qbjax.empirical.identification.schemes import Rotation, own_columns
from qbjax.empirical.var.paths import by_lag, paths_of
from qbjax.results.errors import InputError, check_count
from qbjax.runtime import portable
from qbjax.runtime.tracing import is_traced, namespace

_NODES = 128  # of Gauss and Legendre's rule over a band of frequencies
_LONGEST = 2000


@dataclasses.dataclass(frozen=True, init=False)
class MaxShare(Rotation):
    """The shock that explains the largest share of a variable's variance, over horizons or over frequencies.

    Each further shock explains the most that it can, given that it is uncorrelated with those before it. A shock's
    sign makes the responses of its variable sum to a positive number, up to the last horizon or the shortest period.

    Parameters
    ----------
    shocks : dict of str to str
        Each shock's name and the variable whose variance it explains, such as `{"technology": "productivity"}`.
    horizons : int or sequence of int, optional
        The horizon of the forecast error, where 0 is the impact (Francis, Owyang, Roush and DiCecio, 2014). With
        several, the sum of their shares is maximised (Barsky and Sims, 2011).
    periods : pair of float, optional
        In place of `horizons`, the shortest and the longest cycle of a band of frequencies. `(6, 32)` is the business
        cycle in quarterly data (Angeletos, Collard and Dellas, 2020). The longest may be infinite.
    cumulate : bool, default False
        Whether the variables are growth rates, and the variance is that of their levels.
    zero_impact : bool, default False
        Whether a shock must leave its variable unmoved on impact, as news does.
    flip : sequence of str, optional
        The shocks whose sign to reverse.

    Examples
    --------
    >>> import qbjax as qb
    >>> data = qb.datasets.us_var()[["productivity_growth", "unemployment"]]
    >>> scheme = qb.identification.MaxShare({"technology": "productivity_growth"}, horizons=40, cumulate=True)
    >>> qb.VAR(data, lags=2, identification=scheme).irf(8).shape
    (9, 2, 1)
    """

    horizons: tuple[int, ...] | None
    periods: tuple[float, float] | None
    cumulate: bool
    zero_impact: bool

    def __init__(
        self,
        shocks: Mapping[str, str],
        *,
        horizons: int | Iterable[int] | None = None,
        periods: Sequence[float] | None = None,
        cumulate: bool = False,
        zero_impact: bool = False,
        flip: Sequence[str] = (),
    ) -> None:
        super().__init__(shocks, flip=flip)
        if self._shocks is None:
            raise InputError('Name the shock and the variable that it explains: {"technology": "productivity"}.')
        if (horizons is None) == (periods is None):
            raise InputError("MaxShare needs either horizons, such as 40, or the periods of cycles, such as (6, 32).")
        object.__setattr__(self, "horizons", None if horizons is None else _horizons(horizons))
        object.__setattr__(self, "periods", None if periods is None else _periods(periods, cumulate))
        object.__setattr__(self, "cumulate", bool(cumulate))
        object.__setattr__(self, "zero_impact", bool(zero_impact))
        if zero_impact and self.horizons == (0,):
            raise InputError("A shock with zero impact explains nothing at horizon 0. Give a later horizon.")

    def _check(self, variables: Sequence[str]) -> None:
        super()._check(variables)
        owns = own_columns(self, variables).tolist()
        if len(owns) > (most := len(variables) - self.zero_impact):
            raise InputError(f"A VAR of {len(variables)} variables has at most {most} such shocks. Name fewer.")
        if self.horizons and max(map(owns.count, owns)) > self.horizons[-1] + 1 - self.zero_impact:
            raise InputError(
                f"Up to horizon {self.horizons[-1]}, the first shocks already explain all of their variable, so the "
                "last is not identified. Give a later horizon, or name fewer shocks."
            )

    def _rotate(self, slopes: Any, root: Any, variables: Sequence[str]) -> Any:
        xp, columns = namespace(slopes, root), list[Any]()
        last = self.horizons[-1] if self.horizons else math.ceil(min(self.periods or ()))
        paths = paths_of(slopes, root, last)
        paths = xp.cumsum(paths, -3) if self.cumulate else paths
        for own in own_columns(self, variables):
            path = paths[..., own, :]
            explained = self._over_horizons(path) if self.horizons else self._over_frequencies(slopes, root, own)
            if excluded := columns + [root[..., own, :]] * self.zero_impact:
                basis = xp.linalg.qr(xp.stack(excluded, -1))[0]
                free = xp.eye(len(variables)) - basis @ basis.mT
                explained = free @ explained @ free
            direction = _leading_direction(explained)
            columns.append(direction * xp.sign((path.sum(-2) * direction).sum(-1))[..., None])
        return root @ xp.stack(columns, -1)

    def _over_horizons(self, path: Any) -> Any:
        """The matrix whose quadratic form in a unit vector is the sum of that shock's shares."""
        xp, horizons = namespace(path), np.array(self.horizons)
        variances = xp.cumsum((path**2).sum(-1), -1)[..., horizons]
        weights = 1 / variances @ (horizons[:, None] >= np.arange(path.shape[-2])).astype(float)
        return path.mT @ (weights[..., None] * path)

    def _over_frequencies(self, slopes: Any, root: Any, own: int) -> Any:
        """The same for the variance within the band, up to scale."""
        assert self.periods is not None
        xp, lags, size = namespace(slopes, root), by_lag(slopes), root.shape[-1]
        (nodes, weights), (high, low) = np.polynomial.legendre.leggauss(_NODES), 2 * np.pi / np.array(self.periods)
        turns = np.exp(-1j * (low + (high - low) * (nodes + 1) / 2))
        powers = turns[:, None] ** np.arange(1, lags.shape[-3] + 1)
        sums = powers @ lags.reshape(*lags.shape[:-2], -1)
        polynomial = np.eye(size) - sums.reshape(*sums.shape[:-1], size, size)
        transfer = xp.linalg.solve(polynomial.mT, np.eye(size)[:, [own]])[..., 0] @ root
        weights = weights / np.abs(1 - turns) ** 2 if self.cumulate else weights
        return (transfer.conj().mT @ (weights[:, None] * transfer)).real


def _leading_direction(matrix: Any) -> Any:
    """The unit eigenvector of the largest eigenvalue, or NaN."""
    if not is_traced(matrix):
        return portable.eigh(matrix)[1][..., -1]
    # JAX's derivative of `eigh` is NaN if any eigenvalue is repeated, as zero often is. Newton steps from the
    # solution leave its value, and two of them give it the right derivatives up to the third.
    vector = jnp.linalg.eigh(lax.stop_gradient(matrix))[1][..., -1:]
    for _ in range(2):
        value = vector.mT @ matrix @ vector
        free = jnp.eye(matrix.shape[-1]) - vector @ vector.mT
        vector += jnp.linalg.solve(value * jnp.eye(matrix.shape[-1]) - free @ matrix @ free, free @ matrix @ vector)
        vector /= jnp.linalg.norm(vector, axis=-2, keepdims=True)
    return vector[..., 0]


def _horizons(horizons: Any) -> tuple[int, ...]:
    listed = list(horizons) if isinstance(horizons, Iterable) else [horizons]
    if not listed:
        raise InputError("horizons is empty. Give one, such as 40, or several, such as range(41).")
    checked = tuple(sorted({check_count(horizon, "A horizon", 0) for horizon in listed}))
    if checked[-1] > _LONGEST:
        raise InputError(f"A horizon of {checked[-1]} is too long. For the limit, use qb.identification.LongRun.")
    return checked


def _periods(periods: Any, cumulate: bool) -> tuple[float, float]:
    pair = list(periods) if isinstance(periods, Iterable) else []
    if len(pair) != 2 or not all(isinstance(x, numbers.Real) for x in pair) or not 2 <= pair[0] < pair[1]:
        raise InputError(
            f"periods must give the shortest and the longest cycle, of at least 2 periods, such as (6, 32), not "
            f"{periods!r}. A frequency of w radians has the period 2 pi / w."
        )
    if cumulate and math.isinf(pair[1]):
        raise InputError("The variance of a level is infinite at frequency zero. Give a finite longest period.")
    return float(pair[0]), float(pair[1])
