"""The samplers, QMLs, sets and experiments on a model with a block, against the same economy in the state space."""

import functools

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import qbjax as qb
from tests.dsge.blocks.economy import aggregate, target_of, with_household

pytestmark = pytest.mark.slow

PRIOR = {"phi": qb.priors.Gamma(mean=1.4, sd=0.45)}


@functools.cache
def criteria(noise=0.3):
    """With the block, and with the Euler equation."""
    target = target_of(aggregate(), noise)
    models = with_household("without wealth", periods=40), aggregate()
    return [qb.MinimumDistance(model.responses(target), target) for model in models]


@functools.cache
def integrals():
    """The log QML, and the posterior's mean and sd. A fifth of the prior lies below one, where there is no solution."""
    phi = np.linspace(1.00001, 6, 4001)
    likelihood = np.exp(jax.jit(jax.vmap(lambda x: criteria()[1].log_likelihood({"phi": x})))(phi))
    kernel = likelihood * stats.gamma.pdf(phi, (1.4 / 0.45) ** 2, scale=0.45**2 / 1.4)
    mass, first, second = (integrate.simpson(kernel * phi**power, x=phi) for power in range(3))
    return np.log(mass), first / mass, np.sqrt(second / mass - (first / mass) ** 2)


@pytest.mark.parametrize("method", ["rwmh", "hmc", "nuts"])
def test_each_sampler_finds_the_posterior_mean(method):
    draws = qb.sample(qb.QuasiPosterior(criteria()[0], PRIOR), 0, method=method, chains=16, draws=300)
    _, mean, sd = integrals()
    assert draws.status.ok
    assert draws.params["phi"].mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(draws.ess["phi"]))


def test_each_estimator_finds_the_qml():
    simulated = ["bridge", "geweke", "swz", "chib-jeliazkov", "smc"]
    block, euler = (qb.QuasiPosterior(criterion, PRIOR) for criterion in criteria())
    draws = qb.sample(block, 0, chains=32, draws=300)
    found = qb.evidence(block, 1, method=[*simulated, "quadrature", "laplace"], draws=draws).estimates
    for name in simulated:
        assert found[name].se < 0.05
        assert found[name].log_qml == pytest.approx(integrals()[0], abs=4 * found[name].se), name
    assert found["quadrature"].log_qml == pytest.approx(integrals()[0], abs=2e-3)
    assert found["laplace"].log_qml == pytest.approx(qb.evidence(euler, 0, method="laplace").log_qml, abs=1e-5)


def test_a_match_and_its_score_set():
    matches = [qb.match(criterion, {"phi": (1.05, 4)}, 0) for criterion in criteria(0.01)]
    assert matches[0].params == pytest.approx(matches[1].params, abs=1e-5)
    block, euler = (qb.score_set(match, 0, progress=False).interval("phi") for match in matches)
    assert 1.05 < euler.lower < euler.upper < 4
    assert (block.lower, block.upper) == pytest.approx((euler.lower, euler.upper), abs=1e-4)


def test_a_composite_of_the_two_is_either():
    composite = qb.Composite(dict(zip(["block", "euler"], criteria(), strict=True)), shared="all", weights=[0.7, 0.3])
    np.testing.assert_allclose(*(one.log_likelihood({"phi": 2.0}) for one in (composite, criteria()[1])), atol=1e-6)


def test_an_experiment_gives_the_same_estimates_and_errors():
    centre = criteria()[1].target

    def replication(key, f):
        estimate = f() + 0.1 * jax.random.normal(key, (len(centre),))
        target = qb.Target(estimate, 0.01 * np.eye(len(centre)), labels=centre.labels, nobs=200)
        criterion = qb.MinimumDistance(f, target)
        mode = qb.find_mode(qb.QuasiPosterior(criterion, PRIOR), key, starts=2, explore=False)
        return {"phi": mode.params["phi"], "se": qb.sandwich(criterion, mode.params).se["phi"], "status": mode.status}

    block, euler = (qb.montecarlo.run(replication, c.f, replications=8).values() for c in criteria())
    assert np.ptp(euler["phi"]) > 0.01
    for name in ("phi", "se"):
        np.testing.assert_allclose(block[name], euler[name], rtol=1e-4, equal_nan=False)
