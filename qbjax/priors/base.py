"""The base class `Prior`, priors that wrap a NumPyro distribution, and what samplers ask of a prior."""

import abc
import math
import numbers
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from qbjax.results.errors import InputError
from qbjax.runtime.keys import as_key
from qbjax.runtime.portable import portable
from qbjax.runtime.tracing import namespace

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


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
    def distribution(self) -> "Distribution":
        """The same prior as a NumPyro distribution: normalised, and without any truncation."""

    @portable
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
        xp = namespace(self, value)
        density = _within_support(self, xp.asarray(value, float)) + self._log_constant()
        return jnp.asarray(xp.where(xp.isnan(density), -np.inf, density))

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
        return self._truncated(max(lower, own_lower), min(upper, own_upper))

    def _truncated(self, lower: float, upper: float) -> "Prior":
        raise InputError(f"{self!r} cannot be truncated again. Truncate the original prior once.")

    def _whole(self) -> "Prior":
        """Without any truncation."""
        return self

    def _in_scipy(self) -> Any:
        raise InputError(f"The quantiles of {self!r} are not known. Use a prior from qb.priors.")

    def _log_mass(self) -> Any:
        return 0.0

    def _log_constant(self) -> Any:
        """The part of the log density that is costly to compile. It does not depend on the value."""
        return 0.0

    def _log_kernel(self, value: Any) -> Any:
        """The rest of the log density, inside the support."""
        return jnp.asarray(self.distribution.log_prob(value))

    def _bounds(self) -> tuple[Any, Any]:
        support = self.distribution.support
        lower, upper = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
        return 1.0 * lower, 1.0 * upper

    def _bijection(self) -> Any:
        return numpyro_distributions().biject_to(self.distribution.support)

    def _constrain(self, z: Any) -> Any:
        return jnp.asarray(self._bijection()(z))

    def _unconstrain(self, value: Any) -> Any:
        return jnp.asarray(self._bijection().inv(value))

    def _log_jacobian(self, z: Any) -> Any:
        return jnp.asarray(self._bijection().log_abs_det_jacobian(z, self._constrain(z)))

    def _log_kernel_unconstrained(self, z: Any) -> Any:
        return log_kernel(self, self._constrain(z)) + self._log_jacobian(z)


def numpyro_distributions() -> Any:
    """Our own families need NumPyro only for `distribution` and `sample`, so it is imported late."""
    import numpyro.distributions

    return numpyro.distributions


class FromNumPyro(Prior):
    _distribution: "Distribution"

    @property
    def distribution(self) -> "Distribution":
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
    dist = numpyro_distributions()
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


def in_scipy(prior: Prior) -> Any:
    """Its family as a frozen distribution of SciPy's, without any truncation."""
    return prior._whole()._in_scipy()


def quantiles(prior: Prior, shares: np.ndarray) -> np.ndarray:
    """Within any truncation. They are computed on the host, so uniform shares give draws with no compilation."""
    family = in_scipy(prior)
    low, high = family.cdf(np.array(prior._bounds(), float))
    return np.asarray(family.ppf(low + (high - low) * shares))


def highest_point(prior: Prior, otherwise: float) -> float:
    """Its mode, or `otherwise` if it is flat."""
    import scipy.optimize

    family = in_scipy(prior)
    if family.dist.name == "uniform":
        return otherwise
    ends = family.ppf([1e-9, 0.999])
    found = scipy.optimize.minimize_scalar(lambda x: -family.logpdf(x), bounds=ends, options={"xatol": 1e-12})
    lower, upper = map(float, prior._bounds())
    return min(max(float(found.x), lower), upper)


def log_mass(prior: Prior) -> Any:
    """The log of its integral, which is zero unless it is `Flat` or truncated."""
    return prior._log_mass()


def constrain(prior: Prior, z: Any) -> Any:
    return prior._constrain(z)


def unconstrain(prior: Prior, value: Any) -> Any:
    return prior._unconstrain(value)


def log_jacobian(prior: Prior, z: Any) -> Any:
    return prior._log_jacobian(z)


def log_constant(prior: Prior) -> Any:
    """What the two kernels below leave out of the log density."""
    return prior._log_constant()


def log_kernel(prior: Prior, value: Any) -> Any:
    """It is -inf outside the support."""
    return prior.log_prob(value) - prior._log_constant() if _has_own_density(prior) else _within_support(prior, value)


def _has_own_density(prior: Prior) -> bool:
    """As a user's subclass may."""
    return type(prior).log_prob is not Prior.log_prob


def _within_support(prior: Prior, value: Any) -> Any:
    xp, (lower, upper) = namespace(prior, value), prior._bounds()
    inside = (value >= lower) & (value <= upper)
    kernel = prior._log_kernel(xp.where(inside, value, prior._constrain(xp.zeros(()))))
    return xp.where(inside & ~xp.isnan(kernel), kernel, -np.inf)


def log_kernel_unconstrained(prior: Prior, z: Any) -> Any:
    """That of `z`, which includes the Jacobian."""
    return (Prior if _has_own_density(prior) else type(prior))._log_kernel_unconstrained(prior, z)
