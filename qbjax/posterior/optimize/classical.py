"""The classical estimate of any criterion: its highest likelihood within the priors' bounds, edges included.

The search is the bounded Levenberg-Marquardt method of `match` and of maximum likelihood. Here its curvature is the
exact Hessian, whose program the search for the mode has already compiled.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.linalg.levenberg_marquardt import (
    QuadraticModel,
    SearchState,
    conclude,
    first_state,
    is_unfinished,
    next_state,
)
from qbjax.posterior.density import Density, constrain
from qbjax.posterior.optimize.convergence import best_index
from qbjax.posterior.optimize.multistart import Multistart
from qbjax.posterior.optimize.objective import Taylor, taylor
from qbjax.posterior.optimize.parameter_space import Space
from qbjax.priors import Flat, Uniform
from qbjax.results.status import Code
from qbjax.runtime import progress
from qbjax.runtime.compilation import compiled
from qbjax.runtime.tracing import repeat

LABEL = "Minimising the criterion"

_SINGULAR = 1e-7  # an eigenvalue of the curvature, scaled to a unit diagonal
_NO_CURVATURE = 1e-3  # the same, scaled by the priors' spreads


class LikelihoodMaximum(NamedTuple):
    x: Any
    log_likelihood: Any
    converged: Any
    interior: Any
    """Whether it is an isolated maximum, clear of every edge."""


class _Searches(NamedTuple):
    states: SearchState
    going: Any


def maximise_likelihood(found: Multistart) -> LikelihoodMaximum:
    """Carry on the searches for the mode, now without the prior."""
    density, (lower, upper, spread), mode = found.objective.density, found.box, found.best
    if density.joint_prior is None and all(isinstance(family, Flat | Uniform) for family in density.families):
        log_likelihood = _less_priors(density.prior_only(), mode.x, mode.value, np.float64(1))
        stalled = (mode.code == int(Code.NOT_CONVERGED)) | (mode.code == int(Code.UNDEFINED))
        return LikelihoodMaximum(mode.x, log_likelihood, ~stalled, mode.code == int(Code.OK))

    progress.report(LABEL)
    objective, space = (
        found.objective._replace(prior_weight=np.float64(0)),
        Space(density.names, lower, upper, mode.x, {}),
    )
    # Tolerances are relative to the value, so it is measured from that at the mode.
    level = _less_priors(density.prior_only(), mode.x, mode.value, np.float64(1))
    searches = repeat(
        lambda now: now.going.any(),
        lambda now: _advance(space, spread, level, now, taylor(objective, now.states.trial)),
        _begin(space, constrain(density, found.interior)[0]),
    )
    x, value, converged, interior = _best(space, spread, searches.states)
    return LikelihoodMaximum(
        x, _less_priors(density.prior_only(), x, level - value / 2, np.float64(0)), converged, interior
    )


@compiled
def _less_priors(density: Density, x: Array, value: Array, prior_weight: Any) -> Array:
    """The log likelihood, from the value of an objective that gives the free slots' priors this weight."""
    with_priors = prior_weight > 0
    joint = jnp.where(with_priors, density.log_prior_ratio(x), 0.0)
    return value - jnp.where(~density.free | with_priors, density.log_priors(x), 0.0).sum() - joint


@compiled
def _begin(space: Space, starts: Array) -> _Searches:
    states = jax.vmap(first_state, (0, None, None))(starts, space.floor, space.ceiling)
    return _Searches(states, jnp.ones(len(starts), bool))


@compiled
def _advance(space: Space, spread: Array, level: Array, searches: _Searches, trials: Taylor) -> _Searches:
    def one(now: _Searches, trial: Taylor) -> _Searches:
        # The method needs a positive semidefinite curvature, so it gets the size of each eigenvalue.
        sizes, vectors = jnp.linalg.eigh(trial.hessian * spread * spread[:, None])
        curvature = (vectors * abs(sizes)) @ vectors.T / spread / spread[:, None]
        model = QuadraticModel(2 * (level - trial.value), -2 * trial.gradient, 2 * curvature, 1.0, 0 * spread)
        state = next_state(now.states, model, space.floor, space.ceiling, space.scale)
        new: _Searches = jax.tree.map(
            lambda a, b: jnp.where(now.going, a, b), _Searches(state, is_unfinished(state)), now
        )
        return new

    return jax.vmap(one)(searches, trials)


@compiled
def _best(space: Space, spread: Array, states: SearchState) -> tuple[Array, Array, Array, Array]:
    """The lowest end: its place and value, whether it converged, and whether it is an isolated interior point."""
    ends = jax.vmap(conclude, (0, None, None))(states, space.floor, space.ceiling)
    index = best_index(ends._replace(value=ends.value - ends.value.min()))
    end, last = jax.tree.map(lambda values: values[index], (ends, states))
    curvature, converged = last.local.curvature / 2, end.code == int(Code.OK)
    unit = jnp.diagonal(curvature) ** -0.5
    regular = (jnp.linalg.eigvalsh(curvature * unit * unit[:, None])[0] > _SINGULAR) & (
        jnp.linalg.eigvalsh(curvature * spread * spread[:, None])[0] > _NO_CURVATURE
    )
    interior = converged & regular & ~space.on_a_bound(end.x).any()
    # There the step that was not taken is Newton's, which doubles the digits of the estimate.
    return jnp.where(interior, last.trial, end.x), end.value, converged, interior
