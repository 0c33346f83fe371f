"""`minimise` on the shared polynomial problems, whose minima have closed forms."""

import jax
import numpy as np
import pytest

import qbjax as qb
from tests import problems

KEY = jax.random.key(0)
LINEAR = np.pad(problems.LINEAR, ((0, 0), (0, 2)))
ESTIMATE = np.array([1.2, -0.4, 1.9])
WEIGHTS = np.linalg.inv(0.04 * problems.COVARIANCE)


def least_squares(design, estimate=ESTIMATE):
    return np.linalg.solve(design.T @ WEIGHTS @ design, design.T @ WEIGHTS @ estimate)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
def test_the_units_of_a_parameter_do_not_matter(unit):
    priors = {"a": qb.priors.Beta(0.5, 0.2), "b": qb.priors.Gamma(0.5 * unit, 0.3 * unit)}
    found = qb.minimise(problems.posterior_of(LINEAR / [1, unit, 1, 1], ESTIMATE, 0.2, priors), KEY)
    assert (found.status.name, found.interior) == ("ok", True)
    assert [found.params["a"], found.params["b"] / unit] == pytest.approx(least_squares(problems.LINEAR), abs=1e-8)


@pytest.mark.slow
def test_it_agrees_with_match_on_a_bound():
    estimate = ESTIMATE * [1, -1, 1] - [0, 0, 1]
    posterior = problems.posterior_of(LINEAR, estimate + 1, 0.2, problems.skewed().posterior.priors)
    found, matched = qb.minimise(posterior, KEY), qb.match(posterior.criterion, {"a": (0, 1), "b": (0, None)}, KEY)
    assert (found.status.name, found.interior, matched.status.name) == ("ok", False, "at edge")
    assert found.params == pytest.approx(matched.params, abs=1e-6)
    assert found.value == pytest.approx(matched.value, abs=1e-5)


def test_a_minimum_at_which_the_jacobian_vanishes():
    """No `a` makes its square negative, so the distance is least at zero, where Gauss and Newton see no curvature."""
    estimate, column = np.array([-1.0, 0.5, 0.0]), np.array([[0.0], [1.0], [0.0]])
    posterior = problems.posterior_of(
        [[0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]], estimate, 0.2, problems.gaussian().posterior.priors
    )
    found, gap = qb.minimise(posterior, KEY), estimate - column @ least_squares(column, estimate)
    assert found.status.ok
    assert found.value == pytest.approx(gap @ WEIGHTS @ gap / 2, abs=1e-6)
    assert found.params["a"] == pytest.approx(0, abs=1e-4)
    assert found.interior


@pytest.mark.slow
def test_a_traced_search_takes_each_replications_own_route():
    priors = problems.gaussian().posterior.priors

    def replicate(key, first):
        estimate = jax.numpy.array([first, 0.5, 0.0])
        posterior = problems.posterior_of([[0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]], estimate, 0.2, priors)
        found = qb.minimise(posterior, key, mode=qb.find_mode(posterior, key, starts=2, explore=False))
        return {"square": found.params["a"] ** 2, "status": found.status}

    found = qb.montecarlo.run(replicate, qb.montecarlo.PerReplication(np.array([-1.0, 1.0])), replications=2).values()
    assert found["square"] == pytest.approx([0, 1], abs=1e-8)
