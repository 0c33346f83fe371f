"""The quasi-posterior as kernels see it: a function of one vector.

`x` holds the parameters as the user wrote them, and `z` their images on the whole real line.
"""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.criteria.base import Criterion
from qbjax.linalg import scalars
from qbjax.priors import Prior
from qbjax.priors import base as prior_api
from qbjax.runtime.compilation import Polish, batched, compiled
from qbjax.runtime.parameters import Params, replace_field

Vector = Float[Array, " parameter"]


class Points(NamedTuple):
    """Positions `z` with two log densities. The prior includes the Jacobian, and the likelihood `log_prior_ratio`."""

    z: Any
    log_prior: Any
    log_likelihood: Any

    @property
    def log_kernel(self) -> Any:
        return self.log_prior + self.log_likelihood

    def take(self, index: Any) -> "Points":
        return Points(*(values[index] for values in self))

    def flatten(self) -> "Points":
        """From `[chain, draw]` to one axis."""
        return Points(*(values.reshape(-1, *values.shape[2:]) for values in self))


class JointPrior(eqx.Module):
    """A prior that is not the product of the slots' priors.

    Tempering must start from priors that it can draw from. So it starts from that product, and takes the ratio of the
    joint prior to it as part of the likelihood. Searches take the ratio as part of the prior.
    """

    @abc.abstractmethod
    def log_ratio(self, params: Params, marginals: Mapping[str, Array]) -> Array:
        """Of the joint prior to the product. `marginals` holds the slots' log priors at `params`."""


class Density(eqx.Module):
    """A criterion and priors, with a slot of the vector for each prior.

    A slot may be parked: the criterion then gets a constant, and the slot holds an independent standard
    normal, which leaves the integral unchanged. Which slots are parked is data, so a model and its
    variants share their compiled programs.
    """

    criterion: Criterion
    families: tuple[Prior, ...]
    """Priors of one kind are stacked, so that compilation grows with the kinds and not with the slots."""
    joint_prior: JointPrior | None
    free: Any
    held: Any
    names: tuple[str, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    natural: bool = eqx.field(static=True, default=False)
    """If so, `z` is `x` itself, and the prior is zero outside its support."""

    def __init__(
        self,
        criterion: Criterion,
        priors: Mapping[str, Prior],
        parked: Mapping[str, Any],
        joint_prior: JointPrior | None,
    ) -> None:
        groups: dict[Any, list[str]] = {}
        for name, prior in priors.items():
            groups.setdefault(jax.tree.structure(prior), []).append(name)
        self.criterion, self.joint_prior = criterion, joint_prior
        self.families = tuple(
            jax.tree.map(lambda *leaves: _stack(leaves), *(priors[name] for name in group)) for group in groups.values()
        )
        self.names = tuple(name for group in groups.values() for name in group)
        self.sizes = tuple(len(group) for group in groups.values())
        self.free = np.array([name not in parked for name in self.names])
        self.held = _stack([parked.get(name, 0.0) for name in self.names])

    def slots(self, names: Sequence[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    def _each(self, method: Callable[..., Array], parked: Any, *vectors: Vector) -> Vector:
        if scalars.is_tiny(self.free):
            priors = [
                _row(family, k) for family, size in zip(self.families, self.sizes, strict=True) for k in range(size)
            ]
            results = list(map(method, priors, *map(scalars.unpack, vectors)))
            return scalars.where(self.free, jnp.stack(results), parked)
        pieces = [jax.lax.split(vector, self.sizes) for vector in vectors]
        results = [jax.vmap(method)(*arguments) for arguments in zip(self.families, *pieces, strict=True)]
        return jnp.where(self.free, jnp.concatenate(results), parked)

    def constrain(self, z: Vector) -> Vector:
        return z if self.natural else self._each(prior_api.constrain, z, z)

    def unconstrain(self, x: Vector) -> Vector:
        return x if self.natural else self._each(prior_api.unconstrain, x, x)

    def bounds(self) -> tuple[Vector, Vector]:
        return self._each(lambda p: prior_api.bounds_of(p)[0], -np.inf), self._each(
            lambda p: prior_api.bounds_of(p)[1], np.inf
        )

    def log_jacobians(self, z: Vector) -> Vector:
        return self._each(prior_api.log_jacobian, 0.0, z)

    def log_priors(self, x: Vector) -> Vector:
        inside = scalars.where(self.free, x, self.held)  # a NaN in the branch not taken would reach the gradient
        return self._each(lambda prior, x: prior.log_prob(x), _parked_density(x), inside)

    def log_prior_ratio(self, x: Vector) -> Any:
        """What a joint prior adds to the sum of `log_priors`."""
        if self.joint_prior is None:
            return 0.0
        return self.joint_prior.log_ratio(
            self.params(x), dict(zip(self.names, jnp.unstack(self.log_priors(x)), strict=True))
        )

    def log_prior_masses(self) -> Vector:
        """Zero, except for `Flat` priors."""
        return self._each(prior_api.log_mass, 0.0)

    def params(self, x: Vector) -> dict[str, Array]:
        return dict(zip(self.names, jnp.unstack(scalars.where(self.free, x, self.held)), strict=True))

    def log_likelihood(self, x: Vector) -> Array:
        return self.criterion.log_likelihood(self.params(x))

    def log_prior_unconstrained(self, z: Vector) -> Array:
        if self.natural:
            return scalars.add_up(self.log_priors(z))
        return scalars.add_up(self.log_priors_unconstrained(z))

    def log_priors_unconstrained(self, z: Vector) -> Vector:
        return self._each(prior_api.log_prob_unconstrained, _parked_density(z), z)

    def at(self, z: Vector) -> Points:
        log_prior, x = self.log_prior_unconstrained(z), self.constrain(z)
        value = self.log_likelihood(x)
        return Points(z, log_prior, value if self.joint_prior is None else value + self.log_prior_ratio(x))

    def draw_prior(self, key: PRNGKeyArray) -> Vector:
        """One draw of z."""
        size = len(self.names)
        keys = jax.random.split(key, size + 2)
        shapes = [jnp.asarray(jax.vmap(prior_api.gamma_shapes)(f), float).T for f in self.families]
        needed = jnp.concatenate([shape.ravel() for shape in shapes])
        gammas = jax.random.loggamma(keys[-1], needed) if needed.size else needed
        draws = [
            jax.vmap(prior_api.draw_unconstrained)(
                family, keys[end - count : end], part.reshape(count, part.size // count)
            )
            for family, count, end, part in zip(
                self.families,
                self.sizes,
                np.cumsum(self.sizes),
                jax.lax.split(gammas, [shape.size for shape in shapes]),
                strict=True,
            )
        ]
        return jnp.where(self.free, jnp.concatenate(draws), jax.random.normal(keys[-2], (size,)))

    def in_space(self, *, natural: bool) -> "Density":
        return replace_field(self, "natural", natural)

    def without_joint_prior(self) -> "Density":
        return replace_field(self, "joint_prior", None)

    def prior_only(self) -> "Density":
        """The same slots without the criterion, for programs that all criteria can share."""
        return replace_field(self, "criterion", None)


def _parked_density(z: Vector) -> Vector:
    return scalars.elementwise(jax.scipy.stats.norm.logpdf, z)


def _stack(values: Sequence[Any]) -> Any:
    return (jnp if any(isinstance(value, jax.core.Tracer) for value in values) else np).array(values)


def _row(family: Prior, index: int) -> Prior:
    prior: Prior = jax.tree.map(lambda values: values[index], family)
    return prior


_ROWS = 256


@batched(cpu_rows=_ROWS, pad=True)
def evaluate(density: Density, z: Vector) -> Points:
    """The log densities at each row of `z`."""
    return density.at(z)


@batched(cpu_rows=_ROWS, pad=True, polish=Polish.SEARCH)
def _draw_prior(shared: tuple[Density, PRNGKeyArray], index: Array) -> Vector:
    density, key = shared
    return density.draw_prior(jax.random.fold_in(key, index))


@batched(cpu_rows=4096, pad=True)
def _constrain(density: Density, z: Vector) -> tuple[Vector, Array]:
    x = density.constrain(z)
    return x, jnp.where(density.free, density.log_priors(x), 0.0).sum()


def constrain(density: Density, z: Any) -> tuple[Any, Any]:
    """For each row of `z`, its `x` and the log prior of the free parameters without a Jacobian."""
    result: tuple[Any, Any] = _constrain(density.prior_only(), z)
    return result


@compiled
def _unconstrain(density: Density, x: Array) -> Array:
    return jax.vmap(density.unconstrain)(x)


def unconstrain(density: Density, x: Any) -> Any:
    return _unconstrain(density.prior_only(), x)


def prior_positions(density: Density, key: PRNGKeyArray, count: int) -> Any:
    return _draw_prior((density.prior_only(), key), np.arange(count))


def draw_from_prior(density: Density, key: PRNGKeyArray, count: int) -> Points:
    points: Points = evaluate(density, prior_positions(density, key, count))
    return points
