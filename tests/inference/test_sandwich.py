import numpy as np
import pytest

import qbjax as qb
from tests import problems
from tests.problems import COVARIANCE, LINEAR

ESTIMATE = {"b": 0.1, "a": 0.7}


def criterion(weighting, target=None):
    target = target or qb.Target(np.ones(3), COVARIANCE, nobs=100)
    return qb.MinimumDistance(problems.gaussian().posterior.criterion.f, target, weighting=weighting)


def test_optimal_weights_give_the_inverse_information():
    result = qb.sandwich(criterion("optimal"), ESTIMATE)
    assert result.names == ("b", "a")
    np.testing.assert_allclose(
        result.covariance[::-1, ::-1], np.linalg.inv(LINEAR.T @ np.linalg.solve(COVARIANCE, LINEAR))
    )


def test_diagonal_weights_give_the_spread_of_simulated_estimates():
    samples = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE, 200_000)
    scale = np.sqrt(COVARIANCE.diagonal())[:, None]
    a, b = np.linalg.lstsq(LINEAR / scale, samples.T / scale)[0]
    assert qb.sandwich(criterion("diagonal"), ESTIMATE).se == pytest.approx({"a": a.std(), "b": b.std()}, rel=0.007)


def test_a_fixed_parameter_has_no_error():
    expected = (LINEAR[:, 0] @ np.linalg.solve(COVARIANCE, LINEAR[:, 0])) ** -0.5
    assert qb.sandwich(criterion("optimal").fix(b=0.1), {"a": 0.7}).se == pytest.approx({"a": expected})


@pytest.mark.parametrize(
    ("problem", "status"), [(problems.ridge, "not identified"), (lambda: problems.skewed(0.5), "undefined")]
)
def test_failure_is_a_status(problem, status):
    result = qb.sandwich(problem().posterior.criterion, ESTIMATE)
    assert result.status == status
    assert np.isnan(result.covariance).all()


def test_standard_errors_alone_are_refused():
    with pytest.raises(qb.InputError, match="no covariances"):
        qb.sandwich(criterion("diagonal", qb.Target(np.ones(3), se=np.ones(3), nobs=9)), ESTIMATE)


def test_a_fixed_value_without_a_derivative():
    root = qb.MinimumDistance(lambda p: [2 * p["a"] + p["v"] ** 0.5], qb.Target([1.0], [[9.0]], nobs=9)).fix(v=0)
    assert qb.sandwich(root, {"a": 0.5}).se == pytest.approx({"a": 1.5})


def test_a_changed_global_is_seen_by_the_next_call():
    slope = np.array([2.0])
    linear = qb.MinimumDistance(lambda p: slope * p["a"], qb.Target([1.0], [[9.0]], nobs=9))
    assert qb.sandwich(linear, {"a": 0.5}).se == pytest.approx({"a": 1.5})
    slope = np.array([3.0])
    assert qb.sandwich(linear, {"a": 0.5}).se == pytest.approx({"a": 1.0})


def test_one_period_has_no_sandwich():
    likelihood = qb.Likelihood(lambda p: qb.StateSpace(0.0, p["sd"], 1.0), np.ones(1))
    with pytest.raises(qb.InputError, match="One period says nothing"):
        qb.sandwich(likelihood, {"sd": 1.0})
