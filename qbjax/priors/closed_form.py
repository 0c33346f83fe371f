"""Priors whose formulas run in NumPy as well as in JAX, so that nothing is compiled to draw from them."""

import abc
import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, PRNGKeyArray

from qbjax.priors.base import Prior, in_scipy, show
from qbjax.results.errors import InputError
from qbjax.runtime.keys import as_key
from qbjax.runtime.portable import log_sigmoid, special
from qbjax.runtime.tracing import namespace

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_SCORES = np.linspace(-6, 6, 1025)
_FLOATS = np.finfo(float)


class ClosedFormPrior(Prior):
    """The settings may be vectors, for a stack of priors. They then go with the last axis of the values.

    The maps from the real line are NumPyro's: the identity, an exponential, or a logistic function.
    """

    @property
    @abc.abstractmethod
    def _bounded(self) -> tuple[bool, bool]:
        """Whether the support has a lower end, and whether it has an upper one."""

    @abc.abstractmethod
    def _bounds(self) -> tuple[Any, Any]: ...

    @abc.abstractmethod
    def _log_kernel(self, value: Any) -> Any: ...

    @abc.abstractmethod
    def _draw_unconstrained(self, normal: Any, log_gammas: list[Any]) -> Any: ...

    def _gamma_shapes(self) -> list[Any]:
        return []

    def _truncated(self, lower: float, upper: float) -> Prior:
        return _Truncated(self, lower, upper)

    def _constrain(self, z: Any) -> Any:
        xp, (lower, upper), (below, above) = namespace(self, z), self._bounds(), self._bounded
        if below and above:
            return lower + (upper - lower) * xp.clip(special(self, z).expit(z), _FLOATS.tiny, 1 - _FLOATS.eps)
        return lower + xp.exp(z) if below else upper - xp.exp(z) if above else z

    def _unconstrain(self, value: Any) -> Any:
        xp, (lower, upper), (below, above) = namespace(self, value), self._bounds(), self._bounded
        if below and above:
            return xp.log(value - lower) - xp.log(upper - value)
        return xp.log(value - lower) if below else xp.log(upper - value) if above else value

    def _log_jacobian(self, z: Any) -> Any:
        xp, (lower, upper) = namespace(self, z), self._bounds()
        if all(self._bounded):
            return xp.log(upper - lower) + 2 * log_sigmoid(z) - z
        return z if any(self._bounded) else xp.zeros_like(z)


class IntervalPrior(ClosedFormPrior):
    """Its ends are among its settings, and its draws are a function of one normal variate."""

    lower: Any
    upper: Any
    _finite: tuple[bool, bool] = eqx.field(static=True)

    def __init__(self, lower: float, upper: float) -> None:
        self.lower, self.upper = np.float64(lower), np.float64(upper)
        self._finite = math.isfinite(lower), math.isfinite(upper)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        return jnp.asarray(self._constrain(self._draw_unconstrained(jax.random.normal(as_key(key), shape), [])))

    @property
    def _bounded(self) -> tuple[bool, bool]:
        return self._finite

    def _bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _truncated(self, lower: float, upper: float) -> Prior:
        return Prior._truncated(self, lower, upper)


class _Truncated(IntervalPrior):
    """JAX has no quantile functions for most families, so draws interpolate a table of SciPy's."""

    base: Prior
    _log_share: Any
    _quantiles: Any
    """In z, at the normal scores `_SCORES`."""

    def __init__(self, base: Prior, lower: float, upper: float) -> None:
        super().__init__(lower, upper)
        self.base, family = base, in_scipy(base)
        below, above = family.cdf(lower), family.sf(upper)
        if not (share := 1 - below - above) > 1e-12:
            raise InputError(f"{base!r} has no mass between {lower:g} and {upper:g}. Widen the bounds, or move it.")
        tails = share * scipy.special.ndtr(-np.abs(_SCORES))
        x = np.where(_SCORES < 0, family.ppf(below + tails), family.isf(above + tails))
        x = np.clip(x, np.nextafter(lower, math.inf), np.nextafter(upper, -math.inf))
        self._log_share = np.log(share)
        self._quantiles = (np.log(x - lower) if self._finite[0] else 0) - (np.log(upper - x) if self._finite[1] else 0)
        self._quantiles *= 1 if self._finite[0] else -1

    @property
    def distribution(self) -> "Distribution":
        return self.base.distribution

    def _whole(self) -> Prior:
        return self.base

    def _log_mass(self) -> Any:
        return self.base._log_mass() + self._log_share

    def _log_constant(self) -> Any:
        return self.base._log_constant()

    def _log_kernel(self, value: Any) -> Any:
        return self.base._log_kernel(value)

    def _draw_unconstrained(self, normal: Any, log_gammas: list[Any]) -> Any:
        xp = namespace(self, normal)
        if self._quantiles.ndim == 1:
            return xp.interp(normal, _SCORES, self._quantiles)
        return xp.stack([xp.interp(normal[..., k], _SCORES, table) for k, table in enumerate(self._quantiles)], -1)

    def __repr__(self) -> str:
        return f"{self.base!r}.truncated({show(self.lower)}, {show(self.upper)})"


def gamma_shapes(prior: ClosedFormPrior) -> list[Any]:
    """Shapes of the gamma variates that a draw needs."""
    return prior._gamma_shapes()


def draw_unconstrained(prior: ClosedFormPrior, normal: Any, log_gammas: list[Any]) -> Any:
    """A draw of z, given a standard normal variate and the logs of those gamma variates."""
    return prior._draw_unconstrained(normal, log_gammas)
