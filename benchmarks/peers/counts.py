"""How many evaluations the peers' algorithms need. The count does not depend on who evaluates, so qbjax does."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

import qbjax as qb
from benchmarks.peers.stages import SE, log_density

_CHAINS, _BURN_IN = 8, 1000


class Counts(NamedTuple):
    gradient: int
    """By forward differences."""
    hessian: int
    """By the symmetric differences that Dynare takes."""
    steps: int
    """Values and gradients that BFGS needs to find the mode from the priors' means."""
    efficiency: float
    """The least effective sample over parameters, for each step of a random walk."""
    qml: float
    """Steps of that walk, without burn-in, that give Geweke's estimator a standard error of `SE`."""
    log_qml: float
    se: float

    def check(self, log_qml: float, se: float) -> None:
        """That another estimate is precise enough, and agrees with the walk's."""
        if not (se <= SE and abs(log_qml - self.log_qml) <= 4 * np.hypot(se, self.se)):
            raise RuntimeError(f"The log QML is {log_qml} ({se}), and by the random walk {self}.")


def walk(posterior: qb.QuasiPosterior, mode: qb.Mode, length: int) -> qb.Draws:
    """Dynare's walk at its best scale: it starts at the mode, and its steps are shaped by the Hessian there."""
    method = qb.RandomWalk(scale=2.38**2 / len(posterior.names), burn_in=_BURN_IN)
    return qb.sample(posterior, 1, method=method, chains=_CHAINS, draws=length, mode=mode, progress=False)


def efficiency_of(draws: qb.Draws) -> float:
    return float(min(draws.ess.values()) / draws.log_density.size)


def count(posterior: qb.QuasiPosterior, length: int, *, explore: bool = False) -> Counts:
    size, mode = len(posterior.names), qb.find_mode(posterior, 0, starts=4, explore=explore, progress=False)
    means, spreads = np.array([[prior.mean, prior.sd] for prior in posterior.priors.values()]).T
    both = jax.jit(jax.value_and_grad(lambda u: -log_density(posterior)(means + spreads * u)))
    heights: list[float] = []

    def objective(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = both(u)
        heights.append(-float(value))
        return min(float(value), 1e10), np.nan_to_num(np.asarray(slope))

    scipy.optimize.minimize(objective, np.zeros(size), jac=True, method="BFGS")
    steps = 1 + np.flatnonzero(np.array(heights) > mode.log_density - 1e-4)[0]
    draws = walk(posterior, mode, length)
    qml, total = qb.evidence(posterior, 2, method="geweke", draws=draws, progress=False), _CHAINS * length
    figures = efficiency_of(draws), total * (qml.se / SE) ** 2, qml.log_qml, qml.se
    return Counts(size + 1, size * (size + 1) + 1, int(steps), *figures)
