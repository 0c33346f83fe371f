import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import qbjax as qb
from qbjax.posterior.density import Density, prior_positions
from qbjax.priors import Beta, Flat, Gamma, InvGamma1, InvGamma2, Normal, Uniform
from qbjax.priors.base import as_prior, bounds_of


@pytest.mark.parametrize(
    ("prior", "low", "high"),
    [
        (Beta(0.7, 0.15), 0, 1),
        (Gamma(1.7, 0.6), 0, 40),
        (Normal(-1, 0.5), -9, 9),
        (InvGamma1(0.2, 0.05), 0, 60),
        (InvGamma2(0.2, 0.05), 0, 60),
    ],
    ids=repr,
)
def test_density_has_the_stated_moments(prior, low, high):
    x = low + (high - low) * np.linspace(0, 1, 200_001) ** 2
    density = np.exp(prior.log_prob(x))
    mass, mean, square = (integrate.simpson(density * x**power, x=x) for power in range(3))
    assert (mass, mean, np.sqrt(square - mean**2)) == pytest.approx((1, prior.mean, prior.sd), rel=1e-6)


def test_type_one_is_the_root_of_an_inverse_gamma():
    """With an infinite sd the square has shape one, and the mean is the root of π times its scale."""
    expected = stats.invgamma(1, scale=0.01 / np.pi).logpdf(0.3**2) + np.log(2 * 0.3)
    assert InvGamma1(0.1, np.inf).log_prob(0.3) == pytest.approx(expected)


@pytest.mark.parametrize(
    "prior",
    [Normal(1, 2), Beta(0.5, 0.1), Beta(1, 0.1, lower=-1, upper=3), Gamma(2, 1, lower=1), InvGamma1(2, 1, lower=-1)],
    ids=repr,
)
def test_bounds_are_those_of_the_numpyro_distribution(prior):
    assert bounds_of(prior) == tuple(map(float, qb.priors.Prior._bounds(prior)))


@pytest.mark.parametrize(
    "prior",
    [
        *(Normal(1, 2), Beta(0.7, 0.1), Beta(1, 1.5, lower=-1, upper=3), Gamma(2, 1, lower=1), Uniform(-1, 3)),
        *(InvGamma1(2, 1, lower=-1), InvGamma2(1, np.inf), qb.priors.Weibull(1, 0.5)),
    ],
    ids=repr,
)
def test_the_closed_forms_are_numpyros_directly_and_under_jit(prior):
    z = np.linspace(-4, 3, 7)[:, None] + np.zeros(7)

    def figures(prior):
        density = Density(None, dict.fromkeys("abcdefg", prior), {}, None)
        x = density.constrain(z)
        return (
            x,
            density.log_priors(x),
            density.log_jacobians(z),
            density.log_priors_unconstrained(z),
            density.unconstrain(x),
        )

    @jax.jit
    def by_numpyro(z):
        onto = dist.biject_to(prior.distribution.support)
        height, slope = prior.distribution.log_prob(x := onto(z)), onto.log_abs_det_jacobian(z, x)
        return x, height, slope, height + slope, z

    expected = by_numpyro(z)
    np.testing.assert_allclose(figures(prior), expected, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(jax.jit(figures)(prior), expected, rtol=1e-10, atol=1e-12)


def test_a_subclass_with_a_density_of_its_own_is_sampled_by_it():
    class Tilted(Gamma):
        def log_prob(self, value):
            return super().log_prob(value) - value

    density, z = Density(None, {"a": Tilted(2, 1)}, {}, None), np.array([0.3])
    expected = stats.gamma(4, scale=0.5).logpdf(np.exp(z)) - np.exp(z)
    np.testing.assert_allclose(density.log_priors(np.exp(z)), expected)
    np.testing.assert_allclose(jax.jit(lambda z: density.log_priors_unconstrained(z))(z), expected + z)


def test_flat_and_uniform():
    assert Flat(1, 5).log_prob(2.0) == pytest.approx(0)
    assert Uniform(1, 5).log_prob(2.0) == pytest.approx(-np.log(4))
    assert Flat(1, 5).log_prob(6.0) == Gamma(1, 1).log_prob(-1.0) == Beta(0.5, 0.1).log_prob(1.1) == -np.inf


def test_draws_and_unconstrained_densities_follow_scipy():
    cases = {
        "beta": (Beta(0.25, np.sqrt(3 / 144)), stats.beta(2, 6)),
        "other": (Beta(0.5, np.sqrt(1 / 8)), stats.beta(0.5, 0.5)),
        "gamma": (Gamma(2, 1), stats.gamma(4, scale=0.5)),
        "type2": (InvGamma2(1, 1), stats.invgamma(3, scale=2)),
        "type1": (InvGamma1(np.sqrt(np.pi), np.inf), stats.invweibull(2)),
        "normal": (Normal(1, 2), stats.norm(1, 2)),
        "uniform": (Uniform(-1, 3), stats.uniform(-1, 4)),
        "lognormal": (dist.LogNormal(0, 0.5), stats.lognorm(0.5)),
        "truncated": (dist.TruncatedNormal(0.0, 1.0, low=0.5), stats.truncnorm(0.5, np.inf)),
    }
    density = Density(None, {name: as_prior(prior, name) for name, (prior, _) in cases.items()}, {}, None)

    def describe(z):
        return density.constrain(z), density.log_prior_unconstrained(z), jax.jacfwd(density.constrain)(z).diagonal()

    x, log_density, slopes = jax.jit(jax.vmap(describe))(prior_positions(density, jax.random.key(0), 20_000))
    expected = np.log(slopes).sum(1)
    for name, values in zip(density.names, np.transpose(x), strict=True):
        assert stats.kstest(values, cases[name][1].cdf).pvalue > 1e-4, name
        expected += cases[name][1].logpdf(values)
    np.testing.assert_allclose(log_density, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Beta(mean=0.5, sd=0.6), "sd must be below 0.5"),
        (lambda: Beta(mean=1.2, sd=0.1), "between 0 and 1"),
        (lambda: Gamma(mean=-1, sd=1), "mean must be positive"),
        (lambda: Normal(mean=0, sd=0), "sd must be positive"),
        (lambda: InvGamma1(mean=np.nan, sd=1), "finite number"),
        (lambda: Uniform(2, 1), "lower must be below upper"),
        (lambda: Flat(0, np.inf), "finite number"),
        (lambda: as_prior(0.5, "b"), "use fix"),
        (lambda: as_prior(dist.Poisson(1.0), "b"), "continuous"),
        (lambda: as_prior(dist.Normal(0.0, -1.0, validate_args=False), "b"), "'b' is impossible"),
    ],
)
def test_impossible_priors(make, message):
    with pytest.raises(qb.InputError, match=message):
        make()
