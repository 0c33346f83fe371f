import arviz
import jax
import numpy as np
import pytest

import qbjax as qb
from qbjax.posterior.density import prior_positions
from qbjax.posterior.diagnostics import convergence
from qbjax.posterior.evaluation import draw_from_prior, evaluate
from qbjax.posterior.quasi_posterior import density_of
from qbjax.posterior.samplers.metropolis import first_moves, run_chains
from qbjax.posterior.samplers.smc import EXPLORE, temper
from tests import problems

KEY = jax.random.key(0)


def assert_recovers(problem, draws):
    assert draws.status.ok
    for name, values in draws.params.items():
        assert values.mean() == pytest.approx(problem.mean[name], abs=4 * arviz.mcse(values, method="mean"))
        assert values.std() == pytest.approx(problem.sd[name], abs=4 * arviz.mcse(values, method="sd"))
        assert draws.ess[name] > 2000


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mixture", "rwmh", "hmc", "nuts"])
@pytest.mark.parametrize(
    "problem",
    [problems.gaussian, problems.skewed, lambda: problems.skewed(wall=1.3)],
    ids=["gaussian", "skewed", "wall"],
)
def test_recovers_the_moments(problem, method):
    draws = qb.sample(problem().posterior, KEY, method=method)
    assert draws.params["a"].shape == (64, 1000)
    assert_recovers(problem(), draws)
    last = {name: values[3, -1] for name, values in draws.params.items()}
    assert draws.log_density[3, -1] == pytest.approx(problem().posterior.log_density(last))


def test_the_default_moves_between_modes_and_a_random_walk_admits_that_it_does_not():
    problem = problems.two_modes()
    assert_recovers(problem, qb.sample(problem.posterior, KEY))
    stuck = qb.sample(problem.posterior, KEY, method="rwmh", draws=50)
    assert stuck.status == "not converged"
    assert "R-hat" in stuck.status.message


@pytest.mark.parametrize(("chains", "draws"), [(1, 333), (131, 20)])
@pytest.mark.slow
def test_any_number_of_chains_and_draws(chains, draws):
    result = qb.sample(problems.gaussian().posterior, KEY, chains=chains, draws=draws, thin=2)
    assert result.params["b"].shape == (chains, draws)
    assert len(np.unique(result.params["b"][:, -1])) == chains


def test_the_key_decides_the_draws():
    first, again, other = (
        qb.sample(problems.gaussian().posterior, key, draws=50) for key in (KEY, jax.random.PRNGKey(0), 1)
    )
    assert np.array_equal(first.params["a"], again.params["a"])
    assert not np.array_equal(first.params["a"], other.params["a"])


def test_a_kernel_gives_the_same_under_jit_as_on_devices():
    def run(key):
        density = density_of(problems.gaussian().posterior)
        return temper(density, draw_from_prior(density, key, EXPLORE.particles), key, EXPLORE, "")

    direct, traced = run(KEY), jax.jit(run)(KEY)
    np.testing.assert_allclose(traced.points.z, direct.points.z, atol=1e-6)


def test_points_are_evaluated_alike_in_any_number_and_past_those_that_have_no_density():
    posterior = problems.skewed(wall=1.3).posterior
    density = density_of(posterior)
    z = prior_positions(density, KEY, 3301)
    z[[5, 700], 0] = np.nan, np.inf
    expected = jax.jit(jax.vmap(density.at))(z)
    assert 0.1 < np.isfinite(expected.log_kernel).mean() < 0.9
    for count in (1, 65, len(z)):
        for ours, theirs in zip(evaluate(density, z[:count]), expected, strict=True):
            np.testing.assert_allclose(ours, theirs[:count], rtol=1e-12)


def test_thinning_keeps_the_last_of_each_run_of_steps():
    """A walk this short is nearly always accepted, so its variance grows with the number of steps."""
    density = density_of(problems.gaussian().posterior)
    moves = first_moves(2)._replace(independent=np.float64(0), scale=np.float64(1e-7), thin=np.int64(3))
    run = run_chains(density, evaluate(density, np.zeros((64, 2))), moves, np.float64(1), KEY, 100)
    assert run.tried.sum(0).tolist() == [64 * 300, 0]
    steps = np.diff(run.points.z, axis=1, prepend=0) / 1e-7
    np.testing.assert_allclose((steps**2).mean((0, 2)), 3, rtol=0.5)
    assert (steps**2).mean() == pytest.approx(3, rel=0.05)


def test_diagnostics_allow_for_ties_and_for_unequal_spreads():
    rng = np.random.default_rng(0)
    draws = np.round(rng.normal(size=(4, 100)) * np.array([1, 1, 1, 3])[:, None], 1).repeat(4, 1)
    (rhat,), (ess,) = convergence(draws[None])
    assert rhat == pytest.approx(arviz.rhat(draws), rel=1e-9)
    assert ess == pytest.approx(arviz.ess(draws), rel=0.02)


def test_diagnostics_agree_with_arviz():
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(8, 501)) + 0.1 * rng.normal(size=(8, 501)).cumsum(1) / 3
    (rhat,), (ess,) = convergence(walks[None])
    assert rhat == pytest.approx(arviz.rhat(walks), rel=1e-4)
    assert ess == pytest.approx(arviz.ess(walks), rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "nut"}, "Did you mean 'nuts'"), ({"chains": 0}, "chains must be"), ({"thin": 1.5}, "thin")],
)
def test_bad_options(options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.sample(problems.gaussian().posterior, KEY, **options)
