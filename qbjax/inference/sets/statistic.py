"""The base class of the test statistics that confidence sets invert."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qbjax.linalg.levenberg_marquardt import BoundedMinimum, Vector
from qbjax.runtime.compilation import batched, compiled


class Statistic(eqx.Module):
    """A smooth function of the free parameters. The test rejects where it is large, or not finite."""

    @abc.abstractmethod
    def __call__(self, x: Vector) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def minimise(self, starts: Any, box: Any = None) -> BoundedMinimum:
        """A search from each row of `starts`. `box` holds lower and upper bounds for each, in place of the usual."""


def _defined(value: Array) -> Array:
    return jnp.where(jnp.isnan(value), jnp.inf, value)


@compiled
def value_at(statistic: Statistic, x: Vector) -> Array:
    return _defined(statistic(x))


@batched(cpu_rows=64, pad=True)
def values_at(statistic: Callable[[Vector], Array], x: Vector) -> Array:
    return _defined(statistic(x))


@compiled
def with_slope(function: Any, x: Any) -> tuple[Array, Vector]:
    return jax.value_and_grad(function.__call__)(x)
