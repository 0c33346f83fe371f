"""The base class `Prior`, truncated priors, and priors that wrap a NumPyro distribution."""

import abc
import math
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.optimize
import scipy.special
import scipy.stats
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from qbjax.results.errors import InputError
from qbjax.runtime.keys import as_key

_SCORES = np.linspace(-6, 6, 1025)


class Prior(eqx.Module):
    """The base class of the priors: a density on an interval, with a smooth map from the real line onto that interval.

    Build one from a family, such as `Normal` or `Beta`.

    Attributes
    ----------
    distribution : numpyro.distributions.Distribution
        The same prior as a NumPyro distribution: normalised, and without any truncation.

    Examples
    --------
    >>> import qbjax as qb
    >>> prior = qb.priors.Normal(0.0, 1.0).truncated(lower=0.0)
    >>> isinstance(prior, qb.priors.Prior), float(prior.log_prob(-1.0))
    (True, -inf)
    """

    @property
    @abc.abstractmethod
    def distribution(self) -> dist.Distribution:
        """The same prior as a NumPyro distribution: normalised, and without any truncation."""

    def log_prob(self, value: ArrayLike) -> Array:
        """Compute the log density.

        Parameters
        ----------
        value : float or array_like
            Where to evaluate it.

        Returns
        -------
        array
            The log density at each value. It is -inf outside the support.
        """
        lower, upper = self._bounds()
        value = jnp.asarray(value, float)
        inside = (value >= lower) & (value <= upper)
        density = self._log_density(jnp.where(inside, value, self._constrain(jnp.zeros(()))))
        return jnp.where(inside & ~jnp.isnan(density), density, -jnp.inf)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        """Draw from the prior.

        Parameters
        ----------
        key : JAX key or int
            The source of the random numbers.
        shape : tuple of int, optional
            The shape of the result. The default is a single draw.

        Returns
        -------
        array
            Independent draws.
        """
        return jnp.asarray(self.distribution.sample(as_key(key), shape), float)

    def truncated(self, lower: float = -math.inf, upper: float = math.inf) -> "Prior":
        """Cut the density to zero outside some bounds without scaling it up, as Dynare treats a prior's bounds.

        Parameters
        ----------
        lower, upper : float, optional
            The bounds. One that is left out cuts nothing on its side.

        Returns
        -------
        Prior
            The same density within the bounds. It cannot be truncated again.
        """
        own_lower, own_upper = map(float, self._bounds())
        if lower <= own_lower and upper >= own_upper:
            return self
        return _Truncated(self, max(lower, own_lower), min(upper, own_upper))

    def _in_scipy(self) -> Any:
        raise InputError(f"{self!r} cannot be truncated again. Truncate the original prior once.")

    def _log_mass(self) -> Any:
        return jnp.zeros(())

    def _log_density(self, value: Array) -> Array:
        return jnp.asarray(self.distribution.log_prob(value) + self._log_mass())

    def _support(self) -> Any:
        return self.distribution.support

    def _bounds(self) -> tuple[Any, Any]:
        support = self._support()
        lower, upper = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
        return 1.0 * lower, 1.0 * upper

    def _constrain(self, z: Array) -> Array:
        return jnp.asarray(dist.biject_to(self._support())(z))

    def _unconstrain(self, value: Array) -> Array:
        return jnp.asarray(dist.biject_to(self._support()).inv(value))

    def _log_jacobian(self, z: Array) -> Array:
        return jnp.asarray(dist.biject_to(self._support()).log_abs_det_jacobian(z, self._constrain(z)))

    def _log_prob_unconstrained(self, z: Array) -> Array:
        return self.log_prob(self._constrain(z)) + self._log_jacobian(z)

    def _gamma_shapes(self) -> list[Any]:
        return []

    def _draw_unconstrained(self, key: PRNGKeyArray, log_gammas: Array) -> Array:
        return self._unconstrain(self.sample(key))


class _Truncated(Prior):
    """JAX has no quantile functions for most families, so draws interpolate a table of SciPy's."""

    base: Prior
    lower: Any
    upper: Any
    _log_share: Any
    _quantiles: Any
    """In z, at the normal scores `_SCORES`."""
    _finite: tuple[bool, bool] = eqx.field(static=True)

    def __init__(self, base: Prior, lower: float, upper: float) -> None:
        self.base, self.lower, self.upper = base, np.float64(lower), np.float64(upper)
        self._finite, family = (math.isfinite(lower), math.isfinite(upper)), base._in_scipy()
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
    def distribution(self) -> dist.Distribution:
        return self.base.distribution

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        return self._constrain(jnp.interp(jax.random.normal(as_key(key), shape), _SCORES, self._quantiles))

    def _support(self) -> Any:
        if all(self._finite):
            return dist.constraints.interval(self.lower, self.upper)
        return dist.constraints.greater_than(self.lower) if self._finite[0] else dist.constraints.less_than(self.upper)

    def _log_mass(self) -> Any:
        return self.base._log_mass() + self._log_share

    def _log_density(self, value: Array) -> Array:
        return self.base._log_density(value)

    def _draw_unconstrained(self, key: PRNGKeyArray, log_gammas: Array) -> Array:
        return jnp.interp(jax.random.normal(key), _SCORES, self._quantiles)

    def __repr__(self) -> str:
        return f"{self.base!r}.truncated({show(self.lower)}, {show(self.upper)})"


class FromNumPyro(Prior):
    _distribution: dist.Distribution

    @property
    def distribution(self) -> dist.Distribution:
        return self._distribution

    def __repr__(self) -> str:
        def describe(d: Any) -> str:
            values = {name: getattr(d, name, None) for name in ("base_dist", *d.arg_constraints)}
            parts = [describe(v) if k == "base_dist" else f"{k}={show(v)}" for k, v in values.items() if v is not None]
            return f"{type(d).__name__}({', '.join(parts)})"

        return f"numpyro.{describe(self._distribution)}"


def as_prior(prior: Any, name: str) -> Prior:
    """`prior` as one of ours, or an error that names its parameter."""
    if isinstance(prior, Prior):
        return prior
    if not isinstance(prior, dist.Distribution):
        raise InputError(
            f"The prior for {name!r} is {prior!r}. Use one from qb.priors, such as Beta(mean=0.5, sd=0.15), "
            "or a NumPyro distribution. To hold a parameter at a value, use fix."
            + (" Only a composite's private parameters may have a function as their prior." if callable(prior) else "")
        )
    if prior.shape() != () or prior.support.is_discrete or isinstance(prior, dist.ImproperUniform):
        raise InputError(f"The prior for {name!r} must be a proper, continuous distribution of one number.")
    try:
        prior.validate_args()
        dist.biject_to(prior.support)
    except (ValueError, NotImplementedError) as error:
        raise InputError(f"The prior for {name!r} is impossible: {error}") from None
    lower, upper = (float(bound) for bound in FromNumPyro(prior)._bounds())
    if lower >= upper:
        raise InputError(f"The prior for {name!r} is impossible: its lower bound is not below its upper bound.")
    return FromNumPyro(jax.tree.map(lambda leaf: np.asarray(leaf, float), prior))


def finite_setting(prior: Prior, name: str, value: Any, *, infinite: bool = False) -> Any:
    if isinstance(value, jax.core.Tracer) and value.shape == ():
        return value
    scalar = isinstance(value, numbers.Real) or (eqx.is_array(value) and value.shape == ())
    if not scalar or not (math.isfinite(value) or (infinite and value == math.inf)):
        raise InputError(f"The {name} of a {type(prior).__name__} prior must be a finite number, not {value!r}.")
    return np.float64(value)


def show(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float | np.ndarray) and np.ndim(value) == 0 else str(value)


# What samplers ask of a prior. `z` is a value's image on the whole real line.


def bounds_of(prior: Prior) -> tuple[Any, Any]:
    """The ends of its support, which may be infinite."""
    return prior._bounds()


def quantiles(prior: Prior, shares: np.ndarray) -> np.ndarray:
    """Within any truncation. They are computed on the host, so uniform shares give draws with no compilation."""
    family = (prior.base if isinstance(prior, _Truncated) else prior)._in_scipy()
    low, high = family.cdf(np.array(prior._bounds(), float))
    return np.asarray(family.ppf(low + (high - low) * shares))


def highest_point(prior: Prior, otherwise: float) -> float:
    """Its mode, or `otherwise` if it is flat."""
    base = prior.base if isinstance(prior, _Truncated) else prior
    family = base._in_scipy()
    if family.dist.name == "uniform":
        return otherwise
    ends = family.ppf([1e-9, 0.999])
    found = scipy.optimize.minimize_scalar(lambda x: -family.logpdf(x), bounds=ends, options={"xatol": 1e-12})
    lower, upper = map(float, prior._bounds())
    return min(max(float(found.x), lower), upper)


def log_mass(prior: Prior) -> Any:
    """The log of its integral, which is zero unless it is `Flat` or truncated."""
    return prior._log_mass()


def constrain(prior: Prior, z: Array) -> Array:
    return prior._constrain(z)


def unconstrain(prior: Prior, value: Array) -> Array:
    return prior._unconstrain(value)


def log_jacobian(prior: Prior, z: Array) -> Array:
    return prior._log_jacobian(z)


def log_prob_unconstrained(prior: Prior, z: Array) -> Array:
    """The log density of `z`, which includes the Jacobian."""
    return prior._log_prob_unconstrained(z)


def gamma_shapes(prior: Prior) -> list[Any]:
    """Shapes of the gamma variates that a draw needs. Drawing all priors' at once compiles one sampler."""
    return prior._gamma_shapes()


def draw_unconstrained(prior: Prior, key: PRNGKeyArray, log_gammas: Array) -> Array:
    """A draw of `z`, given the logs of those variates."""
    return prior._draw_unconstrained(key, log_gammas)
