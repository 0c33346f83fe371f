"""The classical estimate: the criterion's best value within bounds, edges included, with no prior.

There is one search, the bounded Levenberg-Marquardt method, which `match`, its bootstrap and maximum likelihood use
too. For a distance to a target its curvature is that of Gauss and Newton. Otherwise it is the exact
Hessian, whose program the search for the mode has already compiled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.criteria.base import all_values
from qbjax.criteria.protocols import FitsLinearTerms, MatchesTarget, moments_and_margin, perfect_fit, weight_root_of
from qbjax.linalg.levenberg_marquardt import (
    BoundedMinimum,
    QuadraticModel,
    SearchState,
    conclude,
    first_state,
    is_unfinished,
    next_state,
)
from qbjax.posterior.density import Density, Vector, constrain, typical_row
from qbjax.posterior.optimize.convergence import best_index
from qbjax.posterior.optimize.multistart import Multistart
from qbjax.posterior.optimize.newton import NO_CURVATURE, SINGULAR
from qbjax.posterior.optimize.objective import STARTS_AT_ONCE, Taylor, taylor
from qbjax.posterior.optimize.parameter_space import Space
from qbjax.priors import Flat, Uniform
from qbjax.results.status import Code
from qbjax.runtime import progress
from qbjax.runtime.arguments import Held
from qbjax.runtime.compilation import Polish, batched, compiled
from qbjax.runtime.portable import at_rows, eigh, portable
from qbjax.runtime.tracing import choose, is_traced, namespace, repeat

LABEL = "Minimising the criterion"


class LikelihoodMaximum(NamedTuple):
    x: Any
    log_likelihood: Any
    converged: Any
    interior: Any
    """Whether it is an isolated maximum, clear of every edge."""


class _Searches(NamedTuple):
    states: SearchState
    going: Any


def gauss_newton(
    moments: Callable[[Vector], tuple[Array, Array]], x: Vector, estimate: Array, root: Array
) -> QuadraticModel:
    """The expansion of `d'Wd` about `x`. `moments` gives the model's moments and its margin, and `root` is W's."""
    along = jax.vmap(lambda way: jax.jvp(moments, (x,), (way,)), out_axes=(None, 0))
    (values, margin), (slopes, inward) = along(jnp.eye(len(x)))
    stacked = jnp.concatenate([(values - estimate)[None], slopes])
    whitened = stacked * root if root.ndim == 1 else stacked @ root.T
    products = whitened @ whitened.T
    return QuadraticModel(products[0, 0], 2 * products[0, 1:], 2 * products[1:, 1:], margin, inward)


def search_weights(criterion: MatchesTarget) -> tuple[Any, Any]:
    """The root of W over a unit, and that unit. Tolerances assume that noise adds about one for each moment."""
    root = weight_root_of(criterion)
    if criterion.weighting != "matrix":
        return root, 1.0
    unit = ((root * criterion.target.se) ** 2).sum() / len(criterion.target)
    return root / unit**0.5, unit


def maximise_likelihood(found: Multistart) -> LikelihoodMaximum:
    """Search from each distinct mode that was found, and from draws of the prior."""
    density, (lower, upper, spread), mode = found.objective.density, found.box, found.best
    at_mode = _less_priors(density, mode.x, mode.value, np.float64(1))
    if _is_at_the_mode(density):
        stalled = (mode.code == int(Code.NOT_CONVERGED)) | (mode.code == int(Code.UNDEFINED))
        return LikelihoodMaximum(mode.x, at_mode, ~stalled, mode.code == int(Code.OK))

    progress.report(LABEL)
    xp, criterion, space = namespace(), density.criterion, Space((), lower, upper, mode.x, {}, unit=spread)
    distinct = found.leader == np.arange(len(found.leader))
    starts = xp.where(distinct[:, None], found.ends.x, constrain(density, found.starts)[0])
    objective = found.objective._replace(prior_weight=np.float64(0))

    def by_hessian(starts: Any, needed: Any) -> LikelihoodMaximum:
        # Tolerances are relative to the value, so it is measured from that at the mode.
        end, interior = _search(lambda x: _deviance(taylor(objective, x), at_mode, spread), space, starts, needed)
        value = _less_priors(density, end.x, at_mode - end.value / 2, np.float64(0))
        return LikelihoodMaximum(end.x, value, end.code == int(Code.OK), interior)

    if not isinstance(criterion, MatchesTarget):
        return by_hessian(starts, np.True_)
    root, unit = search_weights(criterion)
    shared = Held((density, root))
    end, interior = _search(lambda x: _least_squares(shared, x), space, starts, np.True_)
    value = perfect_fit(criterion, density.names) - end.value * unit / 2
    maximum = LikelihoodMaximum(end.x, value, end.code == int(Code.OK), interior)
    # Gauss and Newton see no curvature where the Jacobian vanishes, as it does if a model cannot reach its target.
    stalled = (end.code == int(Code.NOT_CONVERGED)) & ~end.at_wall
    if not is_traced() and not stalled:
        return maximum
    return choose(stalled, by_hessian(xp.broadcast_to(end.x, starts.shape), stalled), maximum)


def compile_least_squares(density: Density) -> None:
    """The program that `maximise_likelihood` needs for a distance to a target."""
    if isinstance(density.criterion, MatchesTarget) and not _is_at_the_mode(density):
        x = typical_row(density)
        _least_squares(Held((density, search_weights(density.criterion)[0])), x)


def _is_at_the_mode(density: Density) -> bool:
    """Whether the priors are flat. A criterion that fits linear terms has a prior for them, which is not."""
    if isinstance(density.criterion, FitsLinearTerms):
        return False
    return density.joint_prior is None and all(isinstance(family, Flat | Uniform) for family in density.families)


@batched(cpu_rows=2, pad=True, polish=Polish.SEARCH, other_rows=STARTS_AT_ONCE)
def _least_squares(shared: tuple[Density, Array], x: Vector) -> QuadraticModel:
    density, root = shared
    criterion = density.criterion
    assert isinstance(criterion, MatchesTarget)
    local = gauss_newton(
        lambda x: moments_and_margin(criterion, all_values(criterion, density.params(x))),
        x,
        criterion.target.estimate,
        root,
    )
    return local._replace(curvature=local.curvature + jnp.diag(~density.free))  # a parked slot is no flat direction


@portable
def _deviance(local: Taylor, level: Any, spread: Any) -> QuadraticModel:
    """Twice the fall from `level`. The curvature must be positive semidefinite, so each eigenvalue loses its sign."""
    sizes, vectors = eigh(local.hessian * spread * spread[:, None])
    curvature = (vectors * abs(sizes)[:, None]) @ vectors.mT / spread / spread[:, None]
    no_wall = np.ones(len(sizes)), np.zeros(sizes.shape)
    return QuadraticModel(2 * (level - local.value), -2 * local.gradient, 2 * curvature, *no_wall)


def _search(
    expand: Callable[[Any], QuadraticModel], space: Space, starts: Any, needed: Any
) -> tuple[BoundedMinimum, Any]:
    """All starts step together, so the steps' programs hold no model and serve every criterion of their size."""
    searches = repeat(
        lambda now: now.going.any(),
        lambda now: _advance(space, now, at_rows(now.going, expand, now.states.trial)),
        _begin(space, starts, needed),
    )
    return _best(space, searches.states)


@portable
def _less_priors(density: Density, x: Any, value: Any, prior_weight: Any) -> Any:
    """The log likelihood, from the value of an objective that gives the free slots' priors this weight."""
    xp, with_priors = namespace(x), prior_weight > 0
    joint = _log_prior_ratio(density.prior_only(), x) if with_priors and density.joint_prior is not None else 0.0
    return value - xp.where(~density.free | with_priors, density.log_priors(x), 0.0).sum() - joint


@compiled
def _log_prior_ratio(density: Density, x: Array) -> Any:
    return density.log_prior_ratio(x)


@compiled
def _begin(space: Space, starts: Array, needed: Any) -> _Searches:
    states = jax.vmap(first_state, (0, None, None))(starts, space.floor, space.ceiling)
    return _Searches(states, jnp.full(len(starts), needed))


@compiled
def _advance(space: Space, searches: _Searches, trials: QuadraticModel) -> _Searches:
    def one(now: _Searches, model: QuadraticModel) -> _Searches:
        state = next_state(now.states, model, space.floor, space.ceiling, space.scale)
        new: _Searches = jax.tree.map(
            lambda a, b: jnp.where(now.going, a, b), _Searches(state, is_unfinished(state)), now
        )
        return new

    return jax.vmap(one)(searches, trials)


@compiled
def _best(space: Space, states: SearchState) -> tuple[BoundedMinimum, Array]:
    """The lowest end, and whether it is an isolated interior point."""
    ends = jax.vmap(conclude, (0, None, None))(states, space.floor, space.ceiling)
    index = best_index(ends._replace(value=ends.value - jnp.minimum(ends.value.min(), 0)))
    end, last = jax.tree.map(lambda values: values[index], (ends, states))
    curvature, converged = last.local.curvature / 2, end.code == int(Code.OK)
    own, spread = jnp.diagonal(curvature) ** -0.5, space.unit
    regular = (jnp.linalg.eigvalsh(curvature * own * own[:, None])[0] > SINGULAR) & (
        jnp.linalg.eigvalsh(curvature * spread * spread[:, None])[0] > NO_CURVATURE
    )
    interior = converged & regular & ~space.on_a_bound(end.x).any()
    # There the step that was not taken is Newton's, which doubles the digits of the estimate.
    return end._replace(x=jnp.where(interior, last.trial, end.x)), interior
