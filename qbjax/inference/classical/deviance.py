"""The deviance, which is minus twice the log likelihood, and its minimisation within bounds."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from qbjax.criteria.base import all_values, fixed_values, for_kernels, pinned
from qbjax.criteria.likelihood.filtering import kalman_problem
from qbjax.criteria.likelihood.gaussian import Likelihood
from qbjax.linalg.levenberg_marquardt import BoundedMinimum, QuadraticModel, Vector, levenberg_marquardt
from qbjax.model_protocol import MovingAverageSource
from qbjax.posterior.optimize.parameter_space import Bounds, Space
from qbjax.results.errors import InputError
from qbjax.runtime.compilation import Polish, batched
from qbjax.runtime.parameters import Params
from qbjax.runtime.tracing import namespace
from qbjax.statespace.spectrum import information_root
from qbjax.statespace.system import Dynamics

_RIDGE = 1e-4  # in units of a parameter's scale; it keeps steps finite where the information is singular


class Deviance(eqx.Module):
    """Minus twice the log likelihood of a state space that depends on one vector."""

    likelihood: eqx.AbstractVar[Likelihood]

    @abc.abstractmethod
    def dynamics(self, x: Vector, *, margin: bool = False) -> Dynamics: ...

    def __call__(self, x: Vector) -> Array:
        return -2 * kalman_problem(self.likelihood).log_likelihood(self.dynamics(x))

    def expand(self, x: Vector, scale: Vector) -> QuadraticModel:
        """The gradient is exact, and the curvature is that of the method of scoring."""

        def moving(x: Vector) -> tuple[Any, Dynamics]:
            dynamics = self.dynamics(x, margin=True)
            return (dynamics.system, jnp.asarray(dynamics.margin)), dynamics

        along = jax.vmap(lambda way: jax.jvp(moving, (x,), (way,), has_aux=True)[1:], out_axes=(0, None))
        (changes, inward), dynamics = along(jnp.eye(len(x)))
        value, slopes = jax.value_and_grad(
            lambda system: -2 * kalman_problem(self.likelihood).log_likelihood(dynamics._replace(system=system))
        )(dynamics.system)
        gradient = sum(
            change.reshape(len(x), -1) @ slope.ravel() for change, slope in zip(changes, slopes, strict=True)
        )
        root = information_root(dynamics.system, changes, self.likelihood.nobs)
        return QuadraticModel(value, gradient, 2 * root.T @ root + jnp.diag(_RIDGE / scale**2), dynamics.margin, inward)


class StructuralDeviance(Deviance):
    """The deviance as a function of a model's free parameters."""

    likelihood: Likelihood
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, likelihood: Likelihood, names: tuple[str, ...]) -> None:
        all_values(likelihood, dict.fromkeys(names, 0.0))
        self.likelihood, self.names = for_kernels(pinned(likelihood, names)), names

    def params(self, x: Vector) -> Params:
        return all_values(self.likelihood, dict(zip(self.names, jnp.unstack(x), strict=True)))

    def dynamics(self, x: Vector, *, margin: bool = False) -> Dynamics:
        return kalman_problem(self.likelihood).dynamics(self.params(x), margin=margin)


def check_likelihood(likelihood: Any, caller: str) -> Likelihood:
    """The criterion itself, if it is a likelihood with a stationary start."""
    if not isinstance(likelihood, Likelihood):
        raise InputError(
            f"{caller} needs a qb.Likelihood, not a {type(likelihood).__name__}. For a distance, see wald_set."
        )
    if isinstance(source := kalman_problem(likelihood).source, MovingAverageSource):
        source.refuse(caller)
    if not kalman_problem(likelihood).is_stationary:
        raise InputError(
            f"{caller} needs a stationary start, since any other depends on how the states are written. Build the "
            'likelihood with initial="stationary", and without trends, an initial state or heteroskedastic shocks.'
        )
    return likelihood


def space_of(likelihood: Any, bounds: Bounds, start: Params | None, caller: str) -> Space:
    check_likelihood(likelihood, caller)
    known = {**(kalman_problem(likelihood).source.defaults or {}), **fixed_values(likelihood)}
    return Space.of(bounds, {} if start is None else start, known, kalman_problem(likelihood).source.rule)


@batched(cpu_rows=2, pad=True, polish=Polish.SEARCH)
def _minimise(
    shared: tuple[Deviance, Vector], start: Vector, offset: Array, lower: Vector, upper: Vector
) -> BoundedMinimum:
    deviance, scale = shared

    def expand(x: Vector) -> QuadraticModel:
        local = deviance.expand(x, scale)
        return local._replace(value=local.value - offset)

    minimum = levenberg_marquardt(expand, start, lower, upper, scale)
    return minimum._replace(value=minimum.value + offset)


def minimise_deviance(deviance: Deviance, scale: Any, starts: Any, box: Any, near: Any) -> BoundedMinimum:
    """Search from each row of `starts`.

    `box` has bounds for each row, or for all. Tolerances are relative to the deviance's excess over `near`.
    """
    xp = namespace(deviance, starts)
    rows = xp.broadcast_to(near, len(starts)), *(xp.broadcast_to(side, starts.shape) for side in box)
    return _minimise((deviance, scale), starts, *rows)
