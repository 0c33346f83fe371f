"""Local identification of a linear model's parameters from its solution alone, without data or a criterion."""

import itertools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qbjax.inference.classical.rank import flat_directions
from qbjax.statespace.sensitivity import ObservedSystem

_CONSTANT = 1e-8  # an entry whose derivatives are all below this does not depend on the parameters
_ROUNDING = 1e-10  # of a row's largest derivative
_MOST_LAGS = 10
_MOST_GROUPS = 200_000


class RankTest(NamedTuple):
    """It says which parameters can move together without changing some features of a model."""

    names: tuple[str, ...]
    flat: tuple[tuple[str, ...], ...]
    """The parameters of each such direction."""

    @classmethod
    def of(cls, jacobian: np.ndarray, names: Sequence[str], nuisance: np.ndarray | None = None) -> "RankTest":
        """A change that the columns of `nuisance` can undo counts as none."""
        sizes = np.abs(jacobian if nuisance is None else np.c_[jacobian, nuisance]).max(1, keepdims=True)
        moving = sizes[:, 0] > _CONSTANT
        scaled = jacobian[moving] / sizes[moving]
        scaled = scaled * (np.abs(scaled).max(0, initial=0) > _ROUNDING)
        if nuisance is not None:
            basis, before = scipy.linalg.orth(nuisance[moving] / sizes[moving]), np.linalg.norm(scaled, axis=0)
            scaled = scaled - basis @ (basis.T @ scaled)
            scaled = scaled * (np.linalg.norm(scaled, axis=0) > _ROUNDING * before)
        return cls(tuple(names), tuple(flat_directions(scaled, names)))

    @property
    def rank(self) -> int:
        return len(self.names) - len(self.flat)

    @property
    def without_effect(self) -> tuple[str, ...]:
        return tuple(group[0] for group in self.flat if len(group) == 1)

    @property
    def collinear(self) -> tuple[tuple[str, ...], ...]:
        """Directions that share a parameter are joined, so the groups do not depend on the choice of a basis."""
        groups: list[set[str]] = []
        for direction in (set(group) for group in self.flat if len(group) > 1):
            joined = direction.union(*(group for group in groups if group & direction))
            groups = [*(group for group in groups if not group & direction), joined]
        ordered = (tuple(sorted(group, key=self.names.index)) for group in groups)
        return tuple(sorted(ordered, key=lambda group: self.names.index(group[0])))

    @property
    def faults(self) -> list[str]:
        """In words, with how many of each group must be fixed."""
        counts = {group: sum(direction[0] in group for direction in self.flat) for group in self.collinear}
        return [
            *(f"{name} has no effect" for name in self.without_effect),
            *(f"{', '.join(group)} are collinear (fix {count} of them)" for group, count in counts.items()),
        ]

    @property
    def unidentified(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if any(name in group for group in self.flat))


def enough_lags(system: ObservedSystem, least: int, *, correlations: bool) -> int:
    """As in Dynare, lags are added, up to ten, until the moments that move are as many as the parameters."""
    for lags in range(least, _MOST_LAGS):
        jacobian = system.moments(lags, correlations=correlations)
        if np.sum(np.abs(jacobian).max(1) > _CONSTANT) >= jacobian.shape[1]:
            return lags
    return max(least, _MOST_LAGS)


def asymptotic_errors(information: np.ndarray, names: Sequence[str], held: Collection[str]) -> np.ndarray:
    """The standard errors that this information implies if the parameters in `held` are known. Theirs are NaN."""
    free, errors = np.array([name not in held for name in names]), np.full(len(names), np.nan)
    units = np.sqrt(information.diagonal()[free])
    sizes, vectors = np.linalg.eigh(information[np.ix_(free, free)] / np.outer(units, units))
    errors[free] = np.sqrt(vectors**2 @ (1 / sizes.clip(1e-300))) / units
    return errors


def closest_groups(jacobian: np.ndarray, size: int) -> list[tuple[tuple[int, ...], float]]:
    """For each column, the `size` others that best reproduce it, and the cosine of its angle with their span.

    It is empty if there are too many groups to try them all.
    """
    count, norms = jacobian.shape[1], np.linalg.norm(jacobian, axis=0)
    if math.comb(count, size) > _MOST_GROUPS:
        return []
    columns = np.where(norms > _CONSTANT, jacobian / norms.clip(_CONSTANT), 0.0)
    cosines, groups = columns.T @ columns, np.array(list(itertools.combinations(range(count), size)))
    inverses = np.linalg.pinv(cosines[groups[:, :, None], groups[:, None]], 1e-12, hermitian=True)
    found = []
    for own, with_others in enumerate(cosines):
        explained = np.einsum("gi,gij,gj->g", with_others[groups], inverses, with_others[groups])
        best = np.where((groups == own).any(1), -1.0, explained).argmax()
        found.append((tuple(groups[best].tolist()), float(np.sqrt(explained[best].clip(0, 1)))))
    return found
