import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import qbjax as qb
from tests.problems import COVARIANCE, medium_scale

TARGET = qb.Target([1.0, 0.2, -0.5], COVARIANCE, nobs=100)
PARAMS, MOMENTS = {"rho": 0.4, "sigma": 1.5}, [1.5, 0.6, 0.24]
PRIOR = qb.priors.Normal(0, 1)


def f(params):
    return params["sigma"] * params["rho"] ** jnp.arange(3)


@pytest.mark.parametrize(
    ("weighting", "covariance"),
    [
        ("optimal", COVARIANCE),
        ("diagonal", np.diag(COVARIANCE.diagonal())),
        (np.linalg.inv(2 * COVARIANCE), 2 * COVARIANCE),
    ],
)
def test_is_a_normal_log_density(weighting, covariance):
    expected = stats.multivariate_normal(MOMENTS, covariance).logpdf(TARGET.estimate)
    assert qb.MinimumDistance(f, TARGET, weighting=weighting).log_likelihood(PARAMS) == pytest.approx(expected)


def test_can_be_built_inside_a_replication():
    def replicate(estimate, covariance):
        target = qb.Target(estimate, covariance, nobs=100)
        return qb.MinimumDistance(jax.jit(f), target, weighting="optimal").log_likelihood(PARAMS)

    values = jax.jit(jax.vmap(replicate))(np.eye(3), np.stack([COVARIANCE] * 3))
    np.testing.assert_allclose(values, stats.multivariate_normal(MOMENTS, COVARIANCE).logpdf(np.eye(3)))


def test_fix():
    criterion = qb.MinimumDistance(f, TARGET)
    fixed = criterion.fix(rho=0.4)
    assert fixed.log_likelihood({"sigma": 1.5}) == criterion.log_likelihood(PARAMS)
    assert (fixed.fixed, criterion.fixed) == ({"rho": 0.4}, {})
    with pytest.raises(qb.InputError, match="'rho' is fixed"):
        fixed.log_likelihood(PARAMS)


def test_undefined_moments_give_zero_likelihood_and_a_status():
    criterion = qb.MinimumDistance(lambda p: jnp.log(f(p)), TARGET)
    assert criterion.log_likelihood({"rho": -0.4, "sigma": 1.0}) == -np.inf
    assert criterion.status({"rho": -0.4, "sigma": 1.0}) == "undefined"
    assert criterion.status(PARAMS).ok


def posterior(function=f, target=TARGET, names=("rho", "sigma"), **options):
    return qb.QuasiPosterior(qb.MinimumDistance(function, target, **options), dict.fromkeys(names, PRIOR))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: posterior(names=("rho", "sigm")), "reads the parameter 'sigma'.*Did you mean 'sigm'"),
        (lambda: posterior(lambda p: f({"rho": p.get("rho", 0.5), "sigma": 1}), names=["rh"]), "Did you mean 'rho'"),
        (lambda: qb.QuasiPosterior(medium_scale().criterion, {"xip": PRIOR}), "Did you mean 'xi_p'"),
        (lambda: medium_scale().fix(s2=2), "Did you mean 'S2'"),
        (lambda: posterior().fix(roh=0.5), "Did you mean 'rho'"),
        (lambda: posterior().fix(rho=0.5, sigma=1), "every parameter"),
        (lambda: posterior(lambda p: f(p)[:2]), r"shape \(2,\), but the target has 3"),
        (lambda: posterior(medium_scale().criterion.f), r"shape \(397,\), but the target has 3"),
        (lambda: posterior(lambda p: np.exp(f(p))), "written in JAX"),
        (lambda: posterior(weighting="optimum"), "Did you mean 'optimal'"),
        (lambda: posterior(weighting=np.eye(2)), r"shape \(3, 3\)"),
        (lambda: posterior(weighting=np.ones((3, 3))), "positive definite"),
        (lambda: posterior(target=qb.Target([1, 2, 3], se=[1, 1, 1], nobs=9), weighting="optimal"), "no covariances"),
        (lambda: posterior(target=qb.Target([1, 2, 3], np.ones((3, 3)), nobs=9), weighting="optimal"), "singular"),
        (
            lambda: posterior(target=qb.Target([1, 2, 3], np.eye(3), nobs=9, replications=3), weighting="optimal"),
            "3 bootstrap draws",
        ),
    ],
)
def test_bad_input_is_refused_on_construction(make, message):
    with pytest.raises(qb.InputError, match=message):
        make()


@pytest.mark.parametrize("weighting", ["diagonal", "optimal", np.diag([1e33, 4.0, 4.0])])
@pytest.mark.parametrize("impact", [0.0, 1.0])
def test_a_variance_that_is_rounding_error_is_refused(weighting, impact):
    target = qb.Target([impact, 0.8, 0.5], np.diag([1e-33, 0.25, 0.25]))
    with pytest.raises(qb.InputError, match=r"entry 0 of the target is 1\.0e-33, which is zero but for rounding"):
        qb.MinimumDistance(f, target, weighting=weighting)


@pytest.mark.parametrize(
    ("estimate", "se"),
    [
        ([1.0, 0.8, 1e-8], [0.1, 0.1, 1e-10]),  # another variable, in small units
        ([1.0, 0.8, 0.5], [1e-10, 1e-10, 1e-10]),  # a model's own responses, to be recovered
        ([1.0, 0.8, 0.5], [0.1, 1e15, 0.1]),  # a response to ignore
    ],
)
def test_small_standard_errors_are_not_rounding_error(estimate, se):
    target = qb.Target(estimate, se=se, labels=[("e", "y", 0), ("e", "y", 1), ("e", "r", 0)])
    criterion = qb.MinimumDistance(lambda p: p["a"] * np.array(estimate), target)
    assert criterion.distance({"a": 0.0}) == pytest.approx(np.sum(np.divide(estimate, se) ** 2) / 2)


def test_an_unread_parameter_is_announced():
    with pytest.warns(qb.QbjaxWarning, match="never reads the parameter 'kappa'"):
        posterior(names=("rho", "sigma", "kappa"))
