import jax
import numpy as np
import pytest
from scipy import integrate, stats

import qbjax as qb
from qbjax.posterior.samplers.random_walk import _noise
from tests import problems

KEY = jax.random.key(0)
FROM_DRAWS = ["geweke", "swz", "chib-jeliazkov", "chib-jeliazkov-estimated", "bridge"]


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_noise_is_normal_and_independent(size):
    normals, uniforms = _noise(KEY, 200_000, size)
    scores = np.vstack([normals, stats.norm.ppf(np.asarray(uniforms, float))])
    assert min(stats.kstest(row, "norm").pvalue for row in scores) > 1e-3
    np.testing.assert_allclose(np.corrcoef(np.vstack([scores, scores**2])), np.eye(2 * size + 2), atol=0.02)


@pytest.mark.parametrize("scale", [0.3, 1.0, 4.0])
@pytest.mark.slow
def test_steps_have_the_stated_covariance(scale):
    """For a normal posterior, a step of length r in its own metric is accepted with chance 2Φ(-r/2)."""
    expected = integrate.quad(lambda r: 2 * stats.norm.cdf(-(scale**0.5) * r / 2) * stats.chi(2).pdf(r), 0, 12)[0]
    draws = qb.sample(problems.gaussian().posterior, KEY, method=qb.RandomWalk(scale=scale), chains=8, draws=20_000)
    assert draws.acceptance == pytest.approx(expected, abs=0.006)


@pytest.mark.slow
@pytest.mark.parametrize("adapt", [False, True])
@pytest.mark.parametrize("problem", [problems.skewed, problems.edge, lambda: problems.skewed(1.0)])
def test_draws_and_the_estimators_on_them(problem, adapt):
    problem = problem()
    draws = qb.sample(problem.posterior, KEY, method=qb.RandomWalk(adapt=adapt), chains=8, draws=20_000)
    assert draws.status.ok
    for name, values in draws.params.items():
        assert values.mean() == pytest.approx(problem.mean[name], abs=4 * problem.sd[name] / draws.ess[name] ** 0.5)
    for figure in qb.evidence(problem.posterior, KEY, method=FROM_DRAWS, draws=draws).estimates.values():
        assert figure.log_qml == pytest.approx(problem.log_qml, abs=4 * figure.se + 1e-3)


@pytest.mark.slow
def test_adapting_helps_on_a_ridge():
    plain, adapted = (
        qb.sample(problems.ridge().posterior, KEY, method=qb.RandomWalk(adapt=adapt), chains=8, draws=20_000)
        for adapt in (False, True)
    )
    assert min(adapted.ess.values()) > 2 * min(plain.ess.values())


@pytest.mark.slow
def test_thinning_and_a_length_that_is_not_round():
    draws = qb.sample(problems.gaussian().posterior, KEY, method=qb.RandomWalk(burn_in=0), chains=3, draws=333, thin=20)
    assert draws.params["a"].shape == (3, 333)
    assert draws.ess["a"] > 600


@pytest.mark.slow
def test_a_mode_that_the_chains_never_reach_is_reported(tmp_path):
    posterior = problems.two_modes().posterior
    with pytest.warns(qb.QbjaxWarning, match="never came near another mode"):
        qb.compare({"stuck": (fit := qb.estimate(posterior, KEY, sampler=qb.RandomWalk(), evidence="geweke"))})
    assert max(fit.draws.rhat.values()) < 1.05
    assert fit.evidence.log_qml < problems.two_modes().log_qml - 0.1
    qb.save({"stuck": fit}, tmp_path)
    assert qb.load(tmp_path)["stuck"].draws.status == "not converged"


@pytest.mark.parametrize(
    "settings", [{"scale": 0}, {"ridge": -1}, {"first_scale": "big"}, {"burn_in": 0, "adapt": True}]
)
def test_bad_settings(settings):
    with pytest.raises(qb.InputError, match=next(iter(settings))):
        qb.RandomWalk(**settings)
