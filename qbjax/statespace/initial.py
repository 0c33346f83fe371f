"""The distribution from which a Kalman filter starts: stationary, wide, diffuse, known, or that of a settled filter."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from qbjax.linalg.invariant import inverse_within, unit_root_projector
from qbjax.linalg.stein import solve_stein
from qbjax.runtime import kernels
from qbjax.statespace import native, spans
from qbjax.statespace.system import Belief, Dynamics, predict, stationary_variance


class Start(NamedTuple):
    """The first period's states and series: a normal vector, plus `diffuse` times numbers of infinite variance."""

    mean: Any
    variance: Any
    diffuse: Any = None
    is_wide: bool = False
    """Whether the variance may be far larger than in later periods."""
    is_stationary: bool = False
    """Whether the variance is the whole system's stationary one, if that exists."""

    def select(self, rows: np.ndarray) -> "Start":
        diffuse = None if self.diffuse is None else self.diffuse[rows]
        return Start(self.mean[rows], self.variance[rows][:, rows], diffuse, self.is_wide)


class Initial(eqx.Module):
    """A rule that gives the start of any system."""

    kind: str = eqx.field(static=True)
    """One of "stationary", "wide", "diffuse", "riccati" and "known"."""
    wide_variance: Any = None

    def start(self, dynamics: Dynamics, series: int) -> tuple[Start, Any]:
        """The start, and whether it exists. The system's last `series` rows are those that are observed."""
        system, n = dynamics.system, dynamics.system.states
        mean = jnp.zeros(len(system.lag)) if dynamics.before is None else system.lag @ dynamics.before
        if self.kind == "wide":
            return Start(mean, _wide(dynamics, self.wide_variance), is_wide=True), np.True_
        if self.kind == "diffuse":
            return Start(mean, *_diffuse(dynamics)), np.True_
        variance, exists = (np.zeros((n, n)), np.True_) if self.kind == "known" else _stationary(dynamics)
        if self.kind == "riccati":
            observed = system.select(system.observed_rows(series))
            settled_variance = native.settled_variance if kernels.are_native() else spans.settled_variance
            variance, exists = settled_variance(observed, jnp.where(exists, variance, np.eye(n))), np.True_
        is_stationary = self.kind == "stationary" and dynamics.needed is None
        return Start(mean, predict(system, Belief(np.zeros(n), variance)).variance, is_stationary=is_stationary), exists


def _stationary(dynamics: Dynamics) -> tuple[Any, Any]:
    transition, impact = dynamics.system.matrices()[:2]
    variance, stationary = stationary_variance(transition, impact)
    if dynamics.needed is None:
        return variance, stationary
    # A state with a unit root that no series sees starts at zero.
    part, stationary_part = stationary_variance(*(dynamics.needed[:, None] * m for m in (transition, impact)))
    return jnp.where(stationary, variance, part), stationary_part


def _wide(dynamics: Dynamics, size: Any) -> Any:
    # The first period's shocks keep their usual covariance with the variables, as in the disturbance smoother.
    own = dynamics.own_noise
    shared = own @ (dynamics.system.noise - own).T
    return size * dynamics.wide @ dynamics.wide.T + own @ own.T + shared + shared.T


def _diffuse(dynamics: Dynamics) -> tuple[Any, Any]:
    """The finite variance, and the loadings on the diffuse numbers.

    Those are the first period's states in an orthonormal basis of the unit roots' subspace, as in Dynare. Another
    basis would add to the log likelihood a term that can depend on the parameters. What is orthogonal to that
    subspace is stationary, and has its stationary distribution in the period before.
    """
    system, n = dynamics.system, dynamics.system.states
    units = np.ones(n) if dynamics.units is None else dynamics.units
    lag, noise = system.lag * units, system.noise
    transition, impact = lag[:n] / units[:, None], noise[:n] / units[:, None]
    projector = unit_root_projector(transition)
    rest = np.eye(n) - projector
    stable, pushes = rest @ transition @ rest, rest @ impact
    before = solve_stein(stable, stable.T, pushes @ pushes.T)
    return lag @ before @ lag.T + noise @ noise.T, lag @ inverse_within(transition, projector)[0]
