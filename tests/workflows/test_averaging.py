import functools

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy import stats

import qbjax as qb
from tests import problems

KEY = jax.random.key(0)
ESTIMATE, SCALE = np.array([1.2, -0.4, 1.9]), 0.2
SLOPES = {"one": problems.LINEAR, "other": problems.LINEAR * [[1.0], [1.0], [1.6]]}
MEAN, VARIANCE = np.array([0.5, -0.3]), np.diag([1.0, 4.0])


@functools.cache
def fits():
    priors = problems.gaussian().posterior.priors
    return {
        name: qb.estimate(problems.posterior_of(np.pad(slopes, ((0, 0), (0, 2))), ESTIMATE, SCALE, priors), KEY)
        for name, slopes in SLOPES.items()
    }


def exact(readings, prior):
    """The mean and the 5%, 50% and 95% points of the mixture of the models' normal posteriors."""
    weights, parts = [], []
    for name, slopes in SLOPES.items():
        marginal = slopes @ VARIANCE @ slopes.T + SCALE**2 * problems.COVARIANCE
        gain = VARIANCE @ slopes.T @ np.linalg.inv(marginal)
        weights.append(prior[name] * stats.multivariate_normal(slopes @ MEAN, marginal).pdf(ESTIMATE))
        mean, variance = MEAN + gain @ (ESTIMATE - slopes @ MEAN), VARIANCE - gain @ slopes @ VARIANCE
        parts.append((readings[name] @ mean, np.sqrt(readings[name] @ variance @ readings[name])))
    weights, normals = np.array(weights) / sum(weights), stats.norm(*np.transpose(parts))
    points = [scipy.optimize.brentq(lambda x, q=q: weights @ normals.cdf(x) - q, -9, 9) for q in (0.05, 0.5, 0.95)]
    return weights, [weights @ normals.mean(), *points], normals.std().max()


@pytest.mark.parametrize("prior", [{"one": 1, "other": 1}, {"one": 1, "other": 30}])
def test_matched_moments_are_mixed_by_the_models_probabilities(prior, tmp_path):
    qb.save(fits(), tmp_path)
    result = qb.average(qb.load(tmp_path).fits, prior_probabilities=prior)
    for k, row in result.to_frame().iterrows():
        weights, expected, sd = exact({name: slopes[k] for name, slopes in SLOPES.items()}, prior)
        np.testing.assert_allclose([result.probabilities[name] for name in SLOPES], weights, atol=0.005)
        np.testing.assert_allclose(row, expected, atol=0.25 * sd)
    assert "Model-averaged" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_any_function_of_the_parameters():
    prior = {"one": 1, "other": 30}
    result = qb.average(
        fits(), of={"one": lambda p: p["a"] + p["b"], "other": lambda p: p["a"]}, prior_probabilities=prior
    )
    _, expected, sd = exact({"one": np.array([1, 1]), "other": np.array([1, 0])}, prior)
    np.testing.assert_allclose([result.mean, result.lower, result.median, result.upper], expected, atol=0.25 * sd)


def test_an_entry_that_is_not_always_finite_has_no_average():
    with pytest.warns(qb.QbjaxWarning, match="1 of the entries"):
        result = qb.average(fits(), of=lambda p: [p["a"], jax.numpy.log(p["a"] - 0.6)])
    assert np.isnan(result.median).tolist() == [False, True]


def test_bad_input():
    with pytest.raises(qb.InputError, match="different targets"):
        qb.average(fits() | {"edge": qb.estimate(problems.edge().posterior, KEY)})
    with pytest.raises(qb.InputError, match="one for each of one, other"):
        qb.average(fits(), of={"one": lambda p: p["a"]})
    with pytest.raises(qb.InputError, match="different entries"):
        qb.average(fits(), of={"one": lambda p: p["a"], "other": lambda p: [p["a"], p["b"]]})
