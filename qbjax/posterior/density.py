"""The quasi-posterior as kernels see it: a function of one vector.

`x` holds the parameters as the user wrote them, and `z` their images on the whole real line. What concerns the priors
alone runs in NumPy when it is called directly, and takes any leading axes.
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
from qbjax.priors.closed_form import ClosedFormPrior, draw_unconstrained, gamma_shapes
from qbjax.runtime import keys
from qbjax.runtime.arguments import Resident
from qbjax.runtime.compilation import Polish, batched, compiled
from qbjax.runtime.parameters import Params, replace_field
from qbjax.runtime.portable import portable
from qbjax.runtime.tracing import is_traced, namespace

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


class Density(Resident):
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
    log_constants: Any
    """Of the free slots' priors. As data they keep the gamma function out of the compiled programs."""
    names: tuple[str, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    natural: bool = eqx.field(static=True)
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
        # A field that is left at a default gives another tree than a copy has, and so another program.
        self.criterion, self.joint_prior, self.natural = criterion, joint_prior, False
        self.families = tuple(
            jax.tree.map(lambda *leaves: _stack(leaves), *(priors[name] for name in group)) for group in groups.values()
        )
        self.names = tuple(name for group in groups.values() for name in group)
        self.sizes = tuple(len(group) for group in groups.values())
        self.free = np.array([name not in parked for name in self.names])
        self.held = _stack([parked.get(name, 0.0) for name in self.names])
        self.log_constants = _log_constants(self)

    def slots(self, names: Sequence[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    def _each(self, method: Callable[..., Any], parked: Any, *vectors: Any) -> Any:
        xp = namespace(self.families, vectors)
        if xp is jnp and scalars.is_tiny(self.free) and all(vector.ndim == 1 for vector in vectors):
            priors = [
                _row(family, k) for family, size in zip(self.families, self.sizes, strict=True) for k in range(size)
            ]
            results = list(map(method, priors, *map(scalars.unpack, vectors)))
            return scalars.where(self.free, jnp.stack(results), parked)
        pieces = [xp.split(vector, np.cumsum(self.sizes)[:-1], -1) for vector in vectors]
        results = [_apply(method, *arguments) for arguments in zip(self.families, self.sizes, *pieces, strict=True)]
        return xp.where(self.free, xp.concatenate(results, -1), parked)

    def constrain(self, z: Vector) -> Vector:
        return z if self.natural else self._each(prior_api.constrain, z, z)

    def unconstrain(self, x: Vector) -> Vector:
        return x if self.natural else self._each(prior_api.unconstrain, x, x)

    def bounds(self) -> tuple[Vector, Vector]:
        return self._each(_lower, -np.inf), self._each(_upper, np.inf)

    def log_jacobians(self, z: Vector) -> Vector:
        return self._each(prior_api.log_jacobian, 0.0, z)

    def log_priors(self, x: Any) -> Vector:
        # A NaN in the branch not taken would reach the gradient.
        inside = scalars.where(self.free, x, self.held) if is_traced(self, x) else x
        return self._with_constants(self._each(prior_api.log_kernel, _parked_density(x), inside))

    def _with_constants(self, kernels: Any) -> Any:
        if is_traced(kernels):
            return scalars.elementwise(jnp.add, kernels, self.log_constants)
        return kernels + self.log_constants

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
        return self._with_constants(self._each(prior_api.log_kernel_unconstrained, _parked_density(z), z))

    def at(self, z: Vector) -> Points:
        log_prior, x = self.log_prior_unconstrained(z), self.constrain(z)
        value = self.log_likelihood(x)
        return Points(z, log_prior, value if self.joint_prior is None else value + self.log_prior_ratio(x))

    def in_space(self, *, natural: bool) -> "Density":
        return replace_field(self, "natural", natural)

    def without_joint_prior(self) -> "Density":
        return replace_field(self, "joint_prior", None)

    def prior_only(self) -> "Density":
        """The same slots without the criterion, for programs that all criteria can share."""
        return replace_field(self, "criterion", None)


def _parked_density(z: Any) -> Any:
    def standard_normal(z: Any) -> Any:
        return -(z**2 + np.log(2 * np.pi)) / 2

    return scalars.elementwise(standard_normal, z) if is_traced(z) else standard_normal(z)


def _stack(values: Sequence[Any]) -> Any:
    return (jnp if any(isinstance(value, jax.core.Tracer) for value in values) else np).array(values)


def _row(family: Prior, index: int) -> Prior:
    prior: Prior = jax.tree.map(lambda values: values[index], family)
    return prior


def _lower(prior: Prior) -> Any:
    return prior_api.bounds_of(prior)[0]


def _upper(prior: Prior) -> Any:
    return prior_api.bounds_of(prior)[1]


@portable
def _log_constants(density: Density) -> Any:
    xp, stacks = namespace(density.families), zip(density.families, density.sizes, strict=True)
    constants = [xp.broadcast_to(prior_api.log_constant(family), (size,)) for family, size in stacks]
    return xp.where(density.free, xp.concatenate(constants), 0.0)


def _apply(method: Callable[..., Any], family: Prior, size: int, *values: Any) -> Any:
    """`method` of each prior in a stack, along the last axis of the values. A NumPyro distribution needs JAX."""
    shape = values[0].shape if values else (size,)
    if isinstance(family, ClosedFormPrior):
        return namespace(family, values).broadcast_to(method(family, *values), shape)
    if not values:
        return _of_each(method, family)
    if len(shape) == 1 and is_traced(family, values):
        return jax.vmap(method)(family, *values)
    return _at_each((method, family), values[0].reshape(-1, size)).reshape(shape) if values[0].size else values[0]


@compiled
def _of_each(method: Callable[..., Any], family: Prior) -> Any:
    return jax.vmap(method)(family)


@batched(cpu_rows=4096, pad=True, polish=Polish.SEARCH)
def _at_each(shared: tuple[Callable[..., Any], Prior], values: Array) -> Any:
    method, family = shared
    return jax.vmap(method)(family, values)


@batched(cpu_rows=1024, pad=True, polish=Polish.SEARCH)
def _draw_each(shared: tuple[Prior, int, PRNGKeyArray], index: Array) -> Any:
    family, size, key = shared
    own_keys = jax.random.split(jax.random.fold_in(key, index), size)
    return jax.vmap(lambda prior, key: prior_api.unconstrain(prior, prior.sample(key)))(family, own_keys)


@portable
def constrain(density: Density, z: Any) -> tuple[Any, Any]:
    """For each row of `z`, its `x` and the log prior of the free parameters without a Jacobian."""

    def both(z: Any) -> tuple[Any, Any]:
        x = density.constrain(z)
        return x, namespace(x).where(density.free, density.log_priors(x), 0.0).sum(-1)

    result: tuple[Any, Any] = (jax.vmap(both) if is_traced(density, z) else both)(z)
    return result


@portable
def unconstrain(density: Density, x: Any) -> Any:
    return density.unconstrain(x)


@portable
def prior_positions(density: Density, key: PRNGKeyArray, count: int) -> Any:
    """`count` draws of z."""
    xp, (for_normals, for_gammas, for_others) = namespace(density, key), keys.split(key, 3)
    normals, cuts = keys.normal(for_normals, (count, len(density.names))), np.cumsum(density.sizes)[:-1]
    needs = [gamma_shapes(family) if isinstance(family, ClosedFormPrior) else [] for family in density.families]
    shapes, log_gammas = [shape for need in needs for shape in need], iter(())
    if shapes:
        together = keys.log_gamma(for_gammas, xp.concatenate(shapes), count)
        log_gammas = iter(xp.split(together, np.cumsum([len(shape) for shape in shapes])[:-1], 1))
    draws = [
        draw_unconstrained(family, own, [next(log_gammas) for _ in need])
        if isinstance(family, ClosedFormPrior)
        else _draw_each((family, own.shape[1], keys.fold_in(for_others, place)), np.arange(count))
        for place, (family, own, need) in enumerate(
            zip(density.families, xp.split(normals, cuts, 1), needs, strict=True)
        )
    ]
    return xp.where(density.free, xp.concatenate(draws, 1), normals)


def typical_row(density: Density) -> Any:
    """One row of x in the middle of the priors, at which a program can be run in order to compile it."""
    return constrain(density, np.median(prior_positions(density, keys.as_key(0), 15), 0)[None])[0]
