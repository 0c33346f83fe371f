"""The families of priors: normal, beta, gamma, inverse gamma, Weibull, uniform and flat."""

import abc
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
import scipy

from qbjax.priors.base import finite_setting, numpyro_distributions, show
from qbjax.priors.closed_form import ClosedFormPrior
from qbjax.results.errors import InputError
from qbjax.runtime.portable import log_sigmoid, special
from qbjax.runtime.tracing import namespace

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class _ByMoments(ClosedFormPrior):
    """A standard family, moved by `_shift` and stretched by `_width`."""

    mean: Any
    sd: Any
    _shift: Any
    _width: Any
    _moved: bool = eqx.field(static=True)

    def _set_moments(
        self, mean: float, sd: float, lower: float | None, upper: float | None = None, *, infinite_sd: bool = False
    ) -> None:
        self.mean, self.sd = finite_setting(self, "mean", mean), finite_setting(self, "sd", sd, infinite=infinite_sd)
        self._shift = finite_setting(self, "lower", lower or 0.0)
        self._width = np.float64(1) if upper is None else finite_setting(self, "upper", upper) - self._shift
        self._moved = bool(self._shift != 0 or self._width != 1)
        if self._is_traced:
            return
        if self.sd <= 0:
            raise InputError(f"{self!r} is impossible: sd must be positive. To hold a parameter constant, fix it.")
        if upper is not None and not self._shift < self.mean < upper:
            raise InputError(f"{self!r} is impossible: its mean must lie strictly between {lower:g} and {upper:g}.")
        if lower is not None and self.mean <= lower:
            raise InputError(f"{self!r} is impossible: its mean must be {f'above {lower:g}' if lower else 'positive'}.")

    @property
    def _is_traced(self) -> bool:
        """As in a prior that depends on other parameters. Impossible settings then give a density of zero."""
        return any(isinstance(value, jax.core.Tracer) for value in (self.mean, self.sd))

    def _log_constant(self) -> Any:
        xp, shapes, log_gamma = namespace(self), self._gamma_shapes(), special(self).gammaln
        constant = (log_gamma(sum(shapes)) if len(shapes) == 2 else 0.0) - sum(map(log_gamma, shapes))
        return xp.where(xp.all(xp.array([self.sd, *shapes]) > 0, 0), constant, -np.inf)

    @property
    def _moments(self) -> tuple[Any, Any]:
        """Of the standard family."""
        return (self.mean - self._shift) / self._width, self.sd / self._width

    @property
    def _bounded(self) -> tuple[bool, bool]:
        return True, False

    def _bounds(self) -> tuple[Any, Any]:
        return self._shift, np.inf

    @abc.abstractmethod
    def _standard(self) -> "Distribution": ...

    @property
    def distribution(self) -> "Distribution":
        standard, dist = self._standard(), numpyro_distributions()
        if not self._moved:
            return standard
        move = dist.transforms.AffineTransform(self._shift, self._width, domain=standard.support)
        return dist.TransformedDistribution(standard, move, validate_args=False)

    def __repr__(self) -> str:
        ends = f", lower={show(self._shift)}" if self._moved else ""
        ends += f", upper={show(self._shift + self._width)}" if self._moved and isinstance(self, Beta) else ""
        return f"{type(self).__name__}(mean={show(self.mean)}, sd={show(self.sd)}{ends})"


class Normal(_ByMoments):
    """A normal prior.

    Parameters
    ----------
    mean : float
        The mean.
    sd : float
        The standard deviation.

    Examples
    --------
    >>> import qbjax as qb
    >>> round(float(qb.priors.Normal(mean=0.0, sd=1.0).log_prob(0.0)), 3)
    -0.919
    """

    def __init__(self, mean: float, sd: float) -> None:
        self._set_moments(mean, sd, None)

    def _standard(self) -> "Distribution":
        return numpyro_distributions().Normal(self.mean, self.sd, validate_args=False)

    @property
    def _bounded(self) -> tuple[bool, bool]:
        return False, False

    def _bounds(self) -> tuple[Any, Any]:
        return -np.inf, np.inf

    def _log_kernel(self, value: Any) -> Any:
        return -(((value - self.mean) / self.sd) ** 2) / 2 - namespace(self).log(self.sd * math.sqrt(2 * math.pi))

    def _draw_unconstrained(self, normal: Any, log_gammas: list[Any]) -> Any:
        return self.mean + self.sd * normal

    def _in_scipy(self) -> Any:
        return scipy.stats.norm(self.mean, self.sd)


class Beta(_ByMoments):
    """A beta prior, stated by its mean and standard deviation.

    With a large sd the density is unbounded at an edge, and the posterior may have no interior mode.

    Parameters
    ----------
    mean : float
        The mean, which must lie strictly between the bounds.
    sd : float
        The standard deviation, which must be below `sqrt((mean - lower) * (upper - mean))`.
    lower, upper : float, default 0 and 1
        The ends of the support. The mean and the standard deviation are those of the stretched distribution.

    Examples
    --------
    >>> import qbjax as qb
    >>> qb.priors.Beta(mean=0.7, sd=0.1)
    Beta(mean=0.7, sd=0.1)
    """

    def __init__(self, mean: float, sd: float, *, lower: float = 0.0, upper: float = 1.0) -> None:
        self._set_moments(mean, sd, lower, upper)
        if not self._is_traced and sd >= (limit := math.sqrt((mean - lower) * (upper - mean))):
            raise InputError(f"{self!r} is impossible: with that mean, sd must be below {limit:.4g}.")

    def _gamma_shapes(self) -> list[Any]:
        mean, sd = self._moments
        total = mean * (1 - mean) / sd**2 - 1
        return [mean * total, (1 - mean) * total]

    def _standard(self) -> "Distribution":
        return numpyro_distributions().Beta(*self._gamma_shapes(), validate_args=False)

    @property
    def _bounded(self) -> tuple[bool, bool]:
        return True, True

    def _bounds(self) -> tuple[Any, Any]:
        return self._shift, self._shift + self._width

    def _log_kernel(self, value: Any) -> Any:
        (a, b), share, xlogy = self._gamma_shapes(), (value - self._shift) / self._width, special(self, value).xlogy
        return xlogy(a - 1, share) + xlogy(b - 1, 1 - share) - namespace(self).log(self._width)

    def _log_kernel_unconstrained(self, z: Any) -> Any:
        # Exact in the tails too. An unbounded Beta puts real mass closer to 1 than a float can get.
        a, b = self._gamma_shapes()
        return (a + b) * log_sigmoid(z) - b * z

    def _draw_unconstrained(self, normal: Any, log_gammas: list[Any]) -> Any:
        return log_gammas[0] - log_gammas[1]

    def _in_scipy(self) -> Any:
        return scipy.stats.beta(*self._gamma_shapes(), self._shift, self._width)


class Gamma(_ByMoments):
    """A gamma prior, stated by its mean and standard deviation.

    Parameters
    ----------
    mean : float
        The mean, which must be above `lower`.
    sd : float
        The standard deviation.
    lower : float, default 0
        Where the support starts. The mean and the standard deviation are those of the shifted distribution.

    Examples
    --------
    >>> import qbjax as qb
    >>> qb.priors.Gamma(mean=1.5, sd=0.25, lower=1.0)
    Gamma(mean=1.5, sd=0.25, lower=1)
    """

    def __init__(self, mean: float, sd: float, *, lower: float = 0.0) -> None:
        self._set_moments(mean, sd, lower)

    @property
    def _rate(self) -> Any:
        return self._moments[0] / self.sd**2

    def _gamma_shapes(self) -> list[Any]:
        return [self._moments[0] * self._rate]

    def _standard(self) -> "Distribution":
        return numpyro_distributions().Gamma(*self._gamma_shapes(), self._rate, validate_args=False)

    def _log_kernel(self, value: Any) -> Any:
        (shape,), scaled = self._gamma_shapes(), (value - self._shift) * self._rate
        return special(scaled).xlogy(shape - 1, scaled) - scaled + namespace(self).log(self._rate)

    def _log_kernel_unconstrained(self, z: Any) -> Any:
        # With a small shape, much of the mass lies where exp(z) underflows.
        xp, (shape,) = namespace(self, z), self._gamma_shapes()
        return shape * (z + xp.log(self._rate)) - self._rate * xp.exp(z)

    def _draw_unconstrained(self, normal: Any, log_gammas: list[Any]) -> Any:
        return log_gammas[0] - namespace(self).log(self._rate)

    def _in_scipy(self) -> Any:
        return scipy.stats.gamma(*self._gamma_shapes(), self._shift, 1 / self._rate)


class _PowerOfGamma(_ByMoments):
    """`_scale` times a gamma variate of shape `_shape`, to the power `1 / _power`."""

    _shape: Any
    _scale: Any
    _power: Any

    def _gamma_shapes(self) -> list[Any]:
        return [self._shape]

    def _standard(self) -> "Distribution":
        dist = numpyro_distributions()
        stretch = dist.transforms.AffineTransform(0.0, self._scale, domain=dist.constraints.positive)
        transforms = [dist.transforms.PowerTransform(1 / self._power), stretch]
        return dist.TransformedDistribution(
            dist.Gamma(self._shape, validate_args=False), transforms, validate_args=False
        )

    def _log_kernel(self, value: Any) -> Any:
        z = self._unconstrain(value)
        return self._log_kernel_unconstrained(z) - z

    def _log_kernel_unconstrained(self, z: Any) -> Any:
        xp = namespace(self, z)
        log_variate = self._power * (z - xp.log(self._scale))
        return self._shape * log_variate - xp.exp(log_variate) + xp.log(abs(self._power))

    def _draw_unconstrained(self, normal: Any, log_gammas: list[Any]) -> Any:
        return namespace(self).log(self._scale) + log_gammas[0] / self._power

    def _in_scipy(self) -> Any:
        return scipy.stats.gengamma(self._shape, self._power, self._shift, self._scale)

    def _solve(self, excess: Callable[[float], float], lowest: float, highest: float) -> float:
        """The exponential of the root of a falling function."""
        if not excess(highest) < 0:
            raise InputError(f"{self!r} is too narrow to compute. To hold a parameter constant, fix it.")
        return math.exp(lowest if excess(lowest) <= 0 else scipy.optimize.brentq(excess, lowest, highest, xtol=1e-14))


class InvGamma2(_PowerOfGamma):
    """The textbook inverse gamma prior, as for a variance, stated by its mean and standard deviation.

    Parameters
    ----------
    mean : float
        The mean, which must be above `lower`.
    sd : float
        The standard deviation, which may be infinite.
    lower : float, default 0
        Where the support starts. The mean and the standard deviation are those of the shifted distribution.

    Examples
    --------
    >>> import qbjax as qb
    >>> qb.priors.InvGamma2(mean=0.5, sd=0.25)
    InvGamma2(mean=0.5, sd=0.25)
    """

    def __init__(self, mean: float, sd: float, *, lower: float = 0.0) -> None:
        self._set_moments(mean, sd, lower, infinite_sd=True)
        self._shape, self._power = 2 + (self._moments[0] / self.sd) ** 2, np.float64(-1)
        self._scale = self._moments[0] * (self._shape - 1)


class InvGamma1(_PowerOfGamma):
    """A prior for a standard deviation whose square is inverse gamma: Dynare's `inv_gamma_pdf`.

    The mean and the sd are those of the parameter itself, and not of its square.

    Parameters
    ----------
    mean : float
        The mean, which must be above `lower`.
    sd : float
        The standard deviation, which may be infinite.
    lower : float, default 0
        Where the support starts. The mean and the standard deviation are those of the shifted distribution.

    Examples
    --------
    >>> import qbjax as qb
    >>> qb.priors.InvGamma1(mean=0.1, sd=float("inf"))
    InvGamma1(mean=0.1, sd=inf)
    """

    def __init__(self, mean: float, sd: float, *, lower: float = 0.0) -> None:
        self._set_moments(mean, sd, lower, infinite_sd=True)
        log_moment_ratio = np.logaddexp(0, 2 * np.log(self.sd / self._moments[0]))

        # With shape a and scale s, the mean is s Γ(a - 1/2) / Γ(a), and the mean square is s² / (a - 1).
        def excess(log_shape_less_one: float) -> float:
            return float(
                2 * math.log(scipy.special.poch(math.exp(log_shape_less_one) + 0.5, 0.5))
                - log_shape_less_one
                - log_moment_ratio
            )

        shape_less_one = self._solve(excess, -100.0, 25.0)
        self._shape, self._power = np.float64(1 + shape_less_one), np.float64(-2)
        self._scale = self._moments[0] * scipy.special.poch(shape_less_one + 0.5, 0.5)


class Weibull(_PowerOfGamma):
    """A Weibull prior, stated by its mean and standard deviation.

    Parameters
    ----------
    mean : float
        The mean, which must be above `lower`.
    sd : float
        The standard deviation.
    lower : float, default 0
        Where the support starts. The mean and the standard deviation are those of the shifted distribution.

    Examples
    --------
    >>> import qbjax as qb
    >>> qb.priors.Weibull(mean=1.0, sd=0.5)
    Weibull(mean=1, sd=0.5)
    """

    def __init__(self, mean: float, sd: float, *, lower: float = 0.0) -> None:
        self._set_moments(mean, sd, lower)
        log_moment_ratio = np.logaddexp(0, 2 * np.log(self.sd / self._moments[0]))

        def excess(log_power: float) -> float:
            return float(
                math.lgamma(1 + 2 * math.exp(-log_power)) - 2 * math.lgamma(1 + math.exp(-log_power)) - log_moment_ratio
            )

        self._shape, self._power = np.float64(1), np.float64(self._solve(excess, -5.0, 12.0))
        self._scale = self._moments[0] / math.gamma(1 + 1 / self._power)


class _OnInterval(ClosedFormPrior):
    lower: Any
    upper: Any

    def __init__(self, lower: float, upper: float) -> None:
        self.lower, self.upper = finite_setting(self, "lower", lower), finite_setting(self, "upper", upper)
        if self.lower >= self.upper:
            raise InputError(f"{self!r} is impossible: lower must be below upper.")

    @property
    def distribution(self) -> "Distribution":
        return numpyro_distributions().Uniform(self.lower, self.upper, validate_args=False)

    def _in_scipy(self) -> Any:
        return scipy.stats.uniform(self.lower, self.upper - self.lower)

    @property
    def _bounded(self) -> tuple[bool, bool]:
        return True, True

    def _bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _log_constant(self) -> Any:
        return self._log_mass() - namespace(self).log(self.upper - self.lower)

    def _log_kernel(self, value: Any) -> Any:
        return namespace(value).zeros_like(value)

    def _draw_unconstrained(self, normal: Any, log_gammas: list[Any]) -> Any:
        share = special(normal).ndtr
        return namespace(normal).log(share(normal) / share(-normal))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(lower={show(self.lower)}, upper={show(self.upper)})"


class Uniform(_OnInterval):
    """A prior that is constant on an interval, and integrates to one.

    Parameters
    ----------
    lower, upper : float
        The ends of the interval, which must be finite.

    Examples
    --------
    >>> import qbjax as qb
    >>> round(float(qb.priors.Uniform(0.0, 2.0).log_prob(1.0)), 3)
    -0.693
    """


class Flat(_OnInterval):
    """A prior of density one on an interval, so that a wider interval does not lower the marginal likelihood.

    Parameters
    ----------
    lower, upper : float
        The ends of the interval, which must be finite.

    Examples
    --------
    >>> import qbjax as qb
    >>> round(float(qb.priors.Flat(0.0, 2.0).log_prob(1.0)), 3)
    0.0
    """

    def _log_mass(self) -> Any:
        return namespace(self).log(self.upper - self.lower)
