"""Random-walk Metropolis from the mode. It needs no warm-up over many chains, so it suits Monte Carlo experiments."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qbjax.posterior.density import Density, Points
from qbjax.posterior.draws import Chains
from qbjax.posterior.evaluation import evaluate
from qbjax.posterior.optimize.multistart import Multistart
from qbjax.posterior.optimize.newton import LocalOptimum
from qbjax.posterior.samplers.acceptance import accept
from qbjax.posterior.samplers.random_walk import run_walk
from qbjax.results.errors import check_count, check_number
from qbjax.results.status import Code
from qbjax.runtime.compilation import compiled
from qbjax.runtime.keys import uniform
from qbjax.runtime.tracing import collect, namespace

_ROUNDS = 8


@dataclasses.dataclass(frozen=True, kw_only=True)
class RandomWalk:
    """A sampler with the settings of Inoue and Shintani (2014), to pass to `sample` as its method.

    Chains start at the mode, and propose steps with covariance `scale * H^-1`, where `-H` is the Hessian of the log
    posterior there. A step out of the prior's support is rejected.

    Parameters
    ----------
    scale : float, default 1
        The paper's c, which multiplies the steps' covariance. Under partial identification the paper takes 0.001.
    first_scale : float, default 0.3
        The same for the first step, which spreads the chains.
    ridge : float, default 0
        A number to add to the diagonal of H. Under partial identification the paper takes 2^-26. With zero, a mode that
        is not an interior maximum adds the priors' precisions.
    burn_in : int, optional
        The number of draws that each chain discards. The default is as many as it keeps.
    adapt : bool, default False
        Whether to depart from the paper: to walk in the unconstrained space, and fit the steps' covariance to the draws
        during the burn-in. That copes better with skewness and with ridges. `scale` then sets only the first steps.

    Examples
    --------
    The paper's settings for a partially identified model, to pass as `qb.sample(posterior, key, method=walk)`:

    >>> import qbjax as qb
    >>> walk = qb.RandomWalk(scale=0.001, ridge=2**-26)
    >>> walk.scale, walk.first_scale
    (0.001, 0.3)
    """

    scale: float = 1.0
    first_scale: float = 0.3
    ridge: float = 0.0
    burn_in: int | None = None
    adapt: bool = False

    def __post_init__(self) -> None:
        check_number(self.scale, "scale", above=0)
        check_number(self.first_scale, "first_scale", least=0)
        check_number(self.ridge, "ridge", least=0)
        if self.burn_in is not None:
            check_count(self.burn_in, "burn_in", int(self.adapt))


def walk_from_mode(
    density: Density, found: Multistart, settings: RandomWalk, key: PRNGKeyArray, *, chains: int, draws: int, thin: int
) -> tuple[Chains, Any]:
    """The chains, and their acceptance rate."""
    for_step, for_acceptance, for_burn_in, for_walk = jax.random.split(key, 4)
    first_scale, ridge = np.float64(settings.first_scale), np.float64(settings.ridge)
    factor, x = _first_steps(found.best, found.box.spread, first_scale, ridge, for_step, chains)
    factor, burn_in = settings.scale**0.5 * factor, draws if settings.burn_in is None else settings.burn_in
    if settings.adapt:
        # The first pass of the search ended at the modes of the unconstrained density, clear of any bound.
        modes = evaluate(density, found.interior)
        start = modes.take(namespace(modes).nan_to_num(modes.log_kernel, nan=-np.inf).argmax() + np.zeros(chains, int))
        factor = _unconstrained(density.prior_only(), start.z[0], factor, found.objective.z_spread)
        (start, factor), burn_in = _adapt(density, start, factor, for_burn_in, burn_in), 0
    else:
        density = density.in_space(natural=True)
        start = _first_states(evaluate(density, x), for_acceptance)
    points, acceptance = run_walk(density, start, factor, for_walk, draws=draws, burn_in=burn_in, thin=thin)
    return Chains(density, points, factor), acceptance


def _adapt(density: Density, start: Points, factor: Any, key: PRNGKeyArray, burn_in: int) -> tuple[Points, Any]:
    centre = start.z[0]

    def one_round(state: tuple[Points, Any, Any], index: Any) -> tuple[tuple[Points, Any, Any], None]:
        start, factor, second_moments = state
        walk = run_walk(density, start, factor, jax.random.fold_in(key, index), draws=max(-(-burn_in // _ROUNDS), 50))
        return (
            walk.points.take(np.s_[:, -1]),
            *_refit(walk.points.flatten().z - centre, factor, second_moments, index),
        ), None

    size = len(density.names)
    (start, factor, _), _ = collect(one_round, (start, factor, np.zeros((size + 1, size + 1))), _ROUNDS, "Burning in")
    return start, factor


@compiled
def _unconstrained(density: Density, z: Array, factor: Array, spread: Array) -> Array:
    """The same steps in z, but none much longer than the prior is wide."""
    root = jnp.linalg.inv(factor) * jnp.exp(density.log_jacobians(z))
    return jnp.linalg.cholesky(jnp.linalg.inv(root.T @ root + jnp.diag(spread**-2)))


@compiled
def _refit(z: Array, factor: Array, second_moments: Array, index: Array) -> tuple[Array, Array]:
    """`second_moments` holds the weighted ones of `(1, z)` over the rounds so far. Later rounds weigh more."""
    z = jnp.pad(z, ((0, 0), (1, 0)), constant_values=1.0)
    second_moments += (1.0 + index) ** 2 * z.T @ z
    mean = second_moments[0, 1:] / second_moments[0, 0]
    covariance = second_moments[1:, 1:] / second_moments[0, 0] - jnp.outer(mean, mean)
    # A little of the old shape keeps the matrix regular when hardly a step was accepted.
    return jnp.linalg.cholesky(2.38**2 / len(mean) * covariance + 0.01 * factor @ factor.T), second_moments


@compiled
def _first_steps(
    mode: LocalOptimum, spread: Array, scale: Any, ridge: Any, key: PRNGKeyArray, chains: int
) -> tuple[Array, Array]:
    """A factor of H^-1, and rows that hold the mode and then each chain's first proposal."""
    irregular = (mode.code != int(Code.OK)) & (ridge == 0)
    eigenvalues, vectors = jnp.linalg.eigh(-mode.hessian * spread * spread[:, None])
    # At an edge the density may curve upwards. The size of its curvature still sets a sensible step.
    precision = (vectors * jnp.abs(eigenvalues)) @ vectors.T + jnp.diag(ridge * spread**2 + irregular)
    factor = spread[:, None] * jnp.linalg.cholesky(jnp.linalg.inv(precision))
    steps = jnp.sqrt(scale) * jax.random.normal(key, (chains, len(spread))) @ factor.T
    return factor, mode.x + jnp.pad(steps, ((1, 0), (0, 0)))


@compiled
def _first_states(points: Points, key: PRNGKeyArray) -> Points:
    """Each chain's first state: the mode, which is the first of the points, or its own proposal."""
    mode, proposals = points.take(0), points.take(np.s_[1:])
    log_ratios = proposals.log_kernel - mode.log_kernel
    return jax.vmap(accept, (0, 0, None, 0))(uniform(key, log_ratios.shape), log_ratios, mode, proposals)[0]
