"""The programs that hold a model against many targets at once: its posterior kernel, and a rough search.

Each row names its target by an index. The weights stay those of the criterion.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qbjax.criteria.base import all_values
from qbjax.criteria.protocols import FitsLinearTerms, MatchesTarget, centre_and_directions, moments_and_margin
from qbjax.linalg.levenberg_marquardt import QuadraticModel, SearchState, first_state, is_unfinished, next_state
from qbjax.posterior.density import Density, Vector
from qbjax.posterior.optimize.classical import gauss_newton, search_weights
from qbjax.posterior.optimize.parameter_space import Space
from qbjax.runtime.arguments import Held, on_a_cpu
from qbjax.runtime.compilation import Polish, batched, rows_at_once
from qbjax.runtime.parameters import replace_field

Estimates = Float[np.ndarray, "target moment"]

_MOST_STEPS = 40
_PATIENCE = 3  # steps that together gain too little
_FIRST_DAMPING = 0.1
_IN_TURN = 14

FAR = 30.0
"""On the real line of a bounded parameter. Much further out it is its bound, in double precision."""


class SearchEnd(NamedTuple):
    position: Any
    loss: Any
    """Half the weighted distance, less the log prior if that counts. It is infinite if the start had no solution."""
    curvature: Any
    """Of the loss, as Gauss and Newton approximate it."""


class _Problem(NamedTuple):
    density: Density
    estimates: Any
    root: Any
    lower: Any
    upper: Any
    scale: Any
    with_prior: Any
    """If so, positions are on the real line. It is data, so that both searches share a program."""
    tolerance: Any


def with_estimate(criterion: MatchesTarget, estimate: Any) -> MatchesTarget:
    """The same model and weights, against other values of the moments."""
    return replace_field(criterion, "target", replace_field(criterion.target, "estimate", estimate))


def log_kernels(density: Density, estimates: Estimates, z: np.ndarray, targets: np.ndarray) -> np.ndarray:
    values = _log_kernel(Held((density, estimates)), z, targets)
    return np.where(np.isnan(values), -np.inf, values)


@batched(cpu_rows=128, pad=True)
def _log_kernel(shared: tuple[Density, Array], z: Vector, target: Array) -> Any:
    density, estimates = shared
    assert isinstance(density.criterion, MatchesTarget)
    return replace_field(density, "criterion", with_estimate(density.criterion, estimates[target])).at(z).log_kernel


@batched(cpu_rows=32, pad=True, polish=Polish.NONE)
def terms_at(density: Density, x: Vector) -> Array:
    """What stands in for the moments, where those change with the target."""
    criterion = density.criterion
    assert isinstance(criterion, FitsLinearTerms)
    return centre_and_directions(criterion, all_values(criterion, density.params(x)))


def find_modes(density: Density, estimates: Estimates, starts: np.ndarray, targets: np.ndarray) -> SearchEnd:
    """Of the posteriors on the real line. They only place proposals, so they need not be exact."""
    assert isinstance(density.criterion, MatchesTarget)
    root, unit = search_weights(density.criterion)
    reach = np.where(np.isinf(density.bounds()).all(0), np.inf, FAR)
    scale = np.maximum(abs(starts).max(0), 1.0)
    problem = _Problem(density, estimates, root * unit**0.5, -reach, reach, scale, np.True_, 2 * tolerance(density))
    return _search_all(problem, starts, targets)


def find_minima(
    density: Density, estimates: Estimates, space: Space, starts: np.ndarray, targets: np.ndarray
) -> SearchEnd:
    """Of the criterion alone, within the bounds of `space`."""
    assert isinstance(density.criterion, MatchesTarget)
    root, unit = search_weights(density.criterion)
    enough = tolerance(density) / max(unit, 1.0)
    problem = _Problem(density, estimates, root, space.floor, space.ceiling, space.scale, np.False_, enough)
    ends = _search_all(problem, starts, targets)
    return ends._replace(loss=unit * ends.loss, curvature=unit * ends.curvature)


def tolerance(density: Density) -> np.float64:
    """With many parameters the last steps are slow, and what they gain is small beside the sampling error."""
    return np.float64(min(2e-3 * len(density.names) ** 2, 0.5))


def _expand(problem: _Problem, target: Array, position: Vector) -> QuadraticModel:
    density, with_prior, criterion = problem.density, problem.with_prior, problem.density.criterion
    assert isinstance(criterion, MatchesTarget)

    def moments(position: Vector) -> tuple[Array, Array]:
        x = jnp.where(with_prior, density.constrain(jnp.where(with_prior, position, 0.0)), position)
        return moments_and_margin(
            with_estimate(criterion, problem.estimates[target]), all_values(criterion, density.params(x))
        )

    def log_priors(z: Vector) -> Any:
        return jax.jvp(density.log_priors_unconstrained, (z,), (jnp.ones_like(z),))

    local, z = gauss_newton(moments, position, problem.estimates[target], problem.root), with_prior * position
    (heights, slopes), (_, bends) = jax.jvp(log_priors, (z,), (jnp.ones_like(z),))
    return local._replace(
        value=local.value - 2 * jnp.where(with_prior, heights.sum(), 0.0),
        gradient=local.gradient - 2 * jnp.where(with_prior, slopes, 0.0),
        curvature=local.curvature + jnp.diag(jnp.where(with_prior, 2 * abs(bends), ~density.free)),
    )


def _search_all(problem: _Problem, starts: np.ndarray, targets: np.ndarray) -> SearchEnd:
    """Searches differ much in length, so a core takes several in turn. Then the cores seldom wait for each other."""
    size, count = _IN_TURN if on_a_cpu() else 1, len(starts)
    spare = -count % (size * rows_at_once(1))
    rows = np.pad(starts, ((0, spare), (0, 0)), constant_values=np.nan), np.pad(targets, (0, spare))
    # A search from NaN ends at once. Dealing the rows out in turn gives each core as many of those.
    ends = _search_in_turn(Held(problem), *(x.reshape(size, -1, *x.shape[1:]).swapaxes(0, 1) for x in rows))
    return SearchEnd(*(part.swapaxes(0, 1).reshape(-1, *part.shape[2:])[:count] for part in ends))


@batched(cpu_rows=1, pad=True, polish=Polish.SEARCH, other_rows=256)
def _search_in_turn(problem: _Problem, starts: Array, targets: Array) -> Any:
    return lax.map(lambda row: _search(problem, *row), (starts, targets))


def _search(problem: _Problem, start: Vector, target: Array) -> SearchEnd:
    box, enough = (problem.lower, problem.upper), problem.tolerance

    def goes_on(state: tuple[SearchState, Array]) -> Array:
        now, values = state
        is_close = (now.promise * (1 + abs(now.local.value)) <= enough) | (values[0] - values[-1] < enough / 2)
        return jnp.asarray(is_unfinished(now) & (now.steps < _MOST_STEPS) & ~(is_close & (now.barrier <= enough)))

    def step(state: tuple[SearchState, Array]) -> tuple[SearchState, Array]:
        now, values = next_state(state[0], _expand(problem, target, state[0].trial), *box, problem.scale), state[1]
        return now, jnp.where(now.local.value == values[-1], values, jnp.append(values[1:], now.local.value))

    first = first_state(start, *box)._replace(damping=jnp.asarray(_FIRST_DAMPING))
    last, _ = lax.while_loop(goes_on, step, (first, jnp.full(_PATIENCE + 1, jnp.inf)))
    push = last.local.inward / last.local.margin
    return SearchEnd(last.x, last.local.value / 2, (last.local.curvature + last.barrier * jnp.outer(push, push)) / 2)
