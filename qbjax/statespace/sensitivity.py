"""How a linear system's reduced form, moments and spectrum move with its parameters. It works on NumPy arrays.

A Jacobian here is `[entry, parameter]`. A derivative of a matrix has the parameters on its first axis.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

_UNIT_ROOT = 1 - 1e-6
_UNSEEN = 1e-9  # a loading on a unit root below this share of a series' largest loading is rounding
_NODES = 256  # of the integral over frequencies


class Rules(NamedTuple):
    """`y(t) - levels = policy @ states(t-1) + impact @ e(t)`, where the shocks e have this `covariance`."""

    levels: Any
    policy: Any
    impact: Any
    covariance: Any


class Tangents(NamedTuple):
    value: Rules
    slopes: Rules
    first_state: int
    """The states are a run of the variables, from this one."""

    def reduced_form(self) -> np.ndarray:
        """The Jacobian of the steady state, the policy and the covariance of the one-step forecast errors."""
        value, slopes = self.value, self.slopes
        errors = _Moving(value.impact, slopes.impact).around(_Moving(value.covariance, slopes.covariance))
        return _jacobian(slopes.levels, slopes.policy, _lower_half(errors.slopes))

    def observed(self, rows: Sequence[int]) -> "ObservedSystem | None":
        """Without the unit roots. It is None if one of these variables has such a root itself."""
        states, seen = np.arange(self.value.policy.shape[1]) + self.first_state, list(rows)
        a, b, c, d = (
            _Moving(self.value[part][chosen], self.slopes[part][:, chosen])
            for chosen in (states, seen)
            for part in (1, 2)
        )
        if (stationary := _without_unit_roots(a, b, c)) is None:
            return None
        covariance = _Moving(self.value.covariance, self.slopes.covariance)
        return ObservedSystem(*stationary, d, covariance, self.slopes.levels[:, seen])


@dataclasses.dataclass(frozen=True)
class _Moving:
    """A matrix with its derivatives."""

    value: np.ndarray
    slopes: np.ndarray

    def __add__(self, other: "_Moving") -> "_Moving":
        return _Moving(self.value + other.value, self.slopes + other.slopes)

    def __matmul__(self, other: "_Moving") -> "_Moving":
        return _Moving(self.value @ other.value, self.slopes @ other.value + self.value @ other.slopes)

    @property
    def adjoint(self) -> "_Moving":
        return _Moving(self.value.conj().mT, self.slopes.conj().mT)

    def around(self, middle: "_Moving") -> "_Moving":
        return self @ middle @ self.adjoint


def _without_unit_roots(a: _Moving, b: _Moving, c: _Moving) -> tuple[_Moving, _Moving, _Moving] | None:
    """The stable block of a Schur form, whose basis turns with the parameters so as to keep the form."""
    form, basis, count = scipy.linalg.schur(a.value, sort=lambda real, imag: np.hypot(real, imag) > _UNIT_ROOT)
    if not count:
        return a, b, c
    unit, stable = basis[:, :count], basis[:, count:]
    if (np.abs(c.value @ unit).max(1) > _UNSEEN * np.abs(c.value).max(1)).any():
        return None
    own, coupling = form[count:, count:], form[:count, count:]
    turns = np.array([scipy.linalg.solve_sylvester(own, -form[:count, :count], -stable.T @ x @ unit) for x in a.slopes])
    return (
        _Moving(own, stable.T @ a.slopes @ stable - turns @ coupling),
        _Moving(stable.T @ b.value, stable.T @ b.slopes - turns @ unit.T @ b.value),
        _Moving(c.value @ stable, c.slopes @ stable),
    )


@dataclasses.dataclass(frozen=True)
class ObservedSystem:
    """A stationary system in ABCD form."""

    a: _Moving
    b: _Moving
    c: _Moving
    d: _Moving
    covariance: _Moving
    mean_slopes: np.ndarray

    def moments(self, max_lag: int, *, correlations: bool = False) -> np.ndarray:
        """The Jacobian of the means, the covariances, and the autocovariances or `correlations` (Iskrev, 2010)."""
        a, b, c, d, shocks = self.a, self.b, self.c, self.d, self.covariance
        pushes = b.around(shocks)
        variance = _lyapunov(a.value, pushes.value)
        forcing = (a.around(_Moving(variance, 0 * pushes.slopes)) + pushes).slopes
        states = _Moving(variance, np.array([_lyapunov(a.value, force) for force in forcing]))
        current, ahead = c.around(states) + d.around(shocks), a @ states @ c.adjoint + b @ shocks @ d.adjoint
        variances = np.where(current.value.diagonal() > 0, current.value.diagonal(), 1.0)
        growth = current.slopes.diagonal(0, 1, 2) / variances / 2
        lagged = []
        for _ in range(max_lag):
            matrix, ahead = c @ ahead, a @ ahead
            scaled = matrix.slopes - matrix.value * (growth[:, :, None] + growth[:, None])
            lagged.append(scaled / np.sqrt(np.outer(variances, variances)) if correlations else matrix.slopes)
        return _jacobian(self.mean_slopes, _lower_half(current.slopes), *lagged)

    def _transfer(self, frequency: float) -> _Moving:
        resolvent = np.linalg.inv(np.exp(1j * frequency) * np.eye(len(self.a.value)) - self.a.value)
        seen, reached = self.c.value @ resolvent, resolvent @ self.b.value
        slopes = self.d.slopes + self.c.slopes @ reached + seen @ self.b.slopes + seen @ self.a.slopes @ reached
        return _Moving(self.d.value + seen @ self.b.value, slopes)

    def _transfers(self) -> list[_Moving]:
        """At enough frequencies to determine a spectrum of this degree. Persistent roots show at the low ones."""
        count = max(2 * len(self.a.value) + 2, 12)
        return [self._transfer(np.pi * node**2) for node in (np.arange(count) + 0.5) / count]

    def spectrum(self) -> np.ndarray:
        """The Jacobian of the means and the spectral density, whose rank is that of Qu and Tkachenko (2012)."""
        densities = [transfer.around(self.covariance).slopes for transfer in self._transfers()]
        return _jacobian(self.mean_slopes, *(density.real + density.imag for density in densities))

    def minimal_system(self) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian of the means, the transfer function and the shocks' covariance, and that of mixing the shocks.

        These are the two parts of Komunjer and Ng's (2011) matrix that remain if a minimal system is known by its
        transfer function, which a change of the states' basis leaves alone.
        """
        transfers, covariance = self._transfers(), self.covariance.value
        mixes = np.eye(covariance.size).reshape(-1, *covariance.shape)

        def stacked(means: np.ndarray, changes: list[np.ndarray], of_covariance: np.ndarray) -> np.ndarray:
            return _jacobian(means, *map(np.real, changes), *map(np.imag, changes), _lower_half(of_covariance))

        return (
            stacked(self.mean_slopes, [transfer.slopes for transfer in transfers], self.covariance.slopes),
            stacked(
                np.zeros((len(mixes), len(self.c.value))),
                [transfer.value @ mixes for transfer in transfers],
                -mixes @ covariance - covariance @ mixes.mT,
            ),
        )

    def information(self, periods: int) -> np.ndarray | None:
        """Whittle's approximation of the Fisher information in so many periods, or None if the spectrum is singular."""
        total = np.zeros((len(self.mean_slopes),) * 2)
        for node in (np.arange(_NODES) + 0.5) / _NODES:
            density = self._transfer(np.pi * node**2).around(self.covariance)
            units = np.sqrt(density.value.diagonal().real)
            if not units.all() or np.linalg.eigvalsh(density.value / np.outer(units, units))[0] < 1e-13:
                return None
            relative = np.linalg.solve(density.value, density.slopes)
            total += np.einsum("pij,qji->pq", relative, relative).real * node / _NODES
        # A sample of finite length cannot tell frequency zero, which weighs the means, from those next to it.
        long_run = self._transfer(1 / periods).around(self.covariance).value.real
        return np.asarray(periods * (total + self.mean_slopes @ np.linalg.solve(long_run, self.mean_slopes.T)))


def _lyapunov(transition: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    return np.asarray(scipy.linalg.solve_discrete_lyapunov(transition, forcing)) if transition.size else forcing


def _lower_half(matrices: np.ndarray) -> np.ndarray:
    """Column by column."""
    columns, rows = np.triu_indices(matrices.shape[-1])
    return matrices[:, rows, columns]


def _jacobian(*slopes: np.ndarray) -> np.ndarray:
    return np.concatenate([part.reshape(len(part), -1, order="F") for part in slopes], 1).T
