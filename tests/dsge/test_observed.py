"""Observed series whose formulas reach several periods back."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import qbjax as qb

SERIES = np.random.default_rng(0).normal(size=40)
MODEL = qb.Model(
    lambda ahead, now, past, shock, p: [now.y - p.level - p.rho * (past.y - p.level) - shock.e],
    variables=["y"],
    shocks=["e"],
    parameters={"rho": 0.7, "level": 2.0},
    steady_state=lambda p: {"y": p.level},
    responses={"annual": "sum(y, 4)"},
)


def covariance(weights, periods, rho=0.7):
    """Of a moving sum of an AR(1), with the current period's weight first."""
    filtered = scipy.linalg.convolution_matrix(weights, periods + len(weights) - 1, "valid")
    return filtered @ scipy.linalg.toeplitz(rho ** np.arange(filtered.shape[1])) @ filtered.T / (1 - rho**2)


def test_the_likelihood_of_lags_inside_logs_and_its_gradient():
    def by_hand(level):
        weights = np.convolve([1, 0, 0, 0, -1], np.ones(3) / 3) / level + [0, 0.5, 0.5, 0.5, 0.5, 0, 0]
        return scipy.stats.multivariate_normal(np.zeros(40), covariance(weights, 40)).logpdf(SERIES)

    observables = {"x": "mean(log(y/y(-4)), 3) + annual(-1)/2"}
    likelihood = qb.Likelihood(MODEL, {"x": SERIES}, observables=observables)
    value, slope = jax.jit(jax.value_and_grad(lambda level: likelihood.evaluate({"level": level})))(2.0)
    assert value == pytest.approx(by_hand(2.0), rel=1e-9)
    assert slope == pytest.approx((by_hand(2.0001) - by_hand(1.9999)) / 2e-4, rel=1e-6)


@pytest.fixture(scope="module")
def target():
    return qb.VAR({"x": SERIES}, lags=2).target(0, max_horizon=2, replications=16)


def test_the_var_of_a_moving_sum_solves_its_yule_walker_equations(target):
    gammas = covariance(np.convolve([0, 1, 0, -0.5], np.ones(4)), 3)[0]
    slopes = scipy.linalg.solve_toeplitz(gammas[:2], gammas[1:])
    expected = np.sqrt(gammas[0] - slopes @ gammas[1:]) * np.array([1, slopes[0], slopes[0] ** 2 + slopes[1]])
    f = MODEL.var_responses(target, observables={"x": "annual(-1) - 2*mean(lag(y, 3), 4) + 1"})
    np.testing.assert_allclose(f(), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("mean(cumsum(y), 12)", "cumulates"),
        ("y*y(-12)", "not linear"),
        ("lag(annual, 398)", "reaches 401 periods back"),
        ("rho(-1)*y", "is given a constant: rho"),
    ],
)
def test_formulas_that_are_no_short_linear_filter(target, formula, message):
    with pytest.raises(qb.InputError, match=message):
        MODEL.var_responses(target, observables={"x": formula})
