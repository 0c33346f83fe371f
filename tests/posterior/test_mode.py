import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import qbjax as qb
from qbjax.posterior.mode import with_search
from qbjax.posterior.optimize.newton import Box, polish
from qbjax.posterior.optimize.objective import Objective
from qbjax.posterior.quasi_posterior import density_of
from tests import problems

KEY = jax.random.key(0)


def test_normal_posterior():
    problem = problems.gaussian()
    mode = qb.find_mode(problem.posterior, KEY)
    assert mode.status.ok
    assert mode.params == pytest.approx(problem.mean, abs=1e-8)
    assert mode.to_frame()["sd"].to_dict() == pytest.approx(problem.sd)
    assert mode.log_density == pytest.approx(problem.posterior.log_density(mode.params))
    assert [local.starts for local in mode.local_modes] == [20]


def test_the_mode_has_no_jacobian():
    posterior = problems.skewed().posterior
    loss = jax.jit(lambda x: -posterior.log_density({"a": x[0], "b": x[1]}))
    expected = scipy.optimize.minimize(loss, [0.5, 0.5], method="Nelder-Mead", options={"xatol": 1e-8}).x
    assert list(qb.find_mode(posterior, KEY).params.values()) == pytest.approx(expected, abs=1e-6)


def test_distinct_modes_are_reported():
    mode = qb.find_mode(problems.two_modes().posterior, KEY)
    assert [local.params["a"] for local in mode.local_modes] == pytest.approx([1, -1], abs=0.03)
    assert all(local.status.ok and local.matters for local in mode.local_modes)
    assert "2 separate modes" in repr(mode)


def test_an_edge_is_named():
    mode = qb.find_mode(problems.edge().posterior, KEY)
    assert mode.status == "at edge"
    assert "at a=" in mode.status.message
    assert mode.params["a"] == pytest.approx(0, abs=1e-6)


def test_a_flat_direction_is_named():
    status = qb.find_mode(problems.ridge().posterior, KEY).status
    assert status == "not identified"
    assert "a and b" in status.message or "b and a" in status.message


def test_a_prior_that_is_unbounded_at_its_edge_has_no_interior_mode():
    priors = {"a": qb.priors.Beta(0.9, 0.2), "b": qb.priors.Gamma(0.5, 0.3)}
    assert qb.find_mode(qb.QuasiPosterior(problems.skewed().posterior.criterion, priors), KEY).status == "at edge"


@pytest.mark.slow
def test_a_search_against_a_wall_is_not_converged():
    mode = qb.find_mode(problems.skewed(wall=1.0).posterior, KEY)
    assert mode.status == "not converged"
    assert "stalled at the edge" in mode.status.message


@pytest.mark.slow
def test_a_kink_is_not_converged():
    criterion = qb.MinimumDistance(lambda p: jnp.abs(p["a"])[None], qb.Target([-1.0], se=[1.0], nobs=9))
    posterior = qb.QuasiPosterior(criterion, {"a": qb.priors.Normal(0.3, 1)})
    assert qb.find_mode(posterior, KEY, explore=False).status == "not converged"


def test_a_given_start_is_used():
    posterior = problems.two_modes().posterior
    assert qb.find_mode(posterior, KEY, start={"a": -0.9}, starts=1, explore=False).params["a"] < 0


@pytest.mark.parametrize(
    ("wall", "options", "message"),
    [
        (-1.0, {}, "No feasible start.*not finite"),
        (1.0, {"start": {"a": 0.9, "b": 0.9}}, "zero at the given start"),
        (1.0, {"start": {"a": 1.5}}, "not inside the support"),
        (1.0, {"start": {"aa": 0.5}}, "Did you mean 'a'"),
        (1.0, {"starts": 0}, "starts must be"),
    ],
)
def test_bad_starts(wall, options, message):
    posterior = problems.posterior_of(np.eye(3, 4), np.ones(3), 1.0, problems.skewed().posterior.priors, wall)
    with pytest.raises(qb.InputError, match=message):
        qb.find_mode(posterior, KEY, **options)


def test_a_parameter_without_a_value_does_not_set_a_posterior_apart_from_itself(tmp_path):
    (file := tmp_path / "unused.mod").write_text(
        "var y; varexo e; parameters rho unused; rho = 0.8; model(linear); y = rho*y(-1) + e; end;"
        "shocks; var e; stderr 1; end;"
    )
    model = qb.read_mod(file)
    model = model.replace(parameters=model.parameters)
    target = qb.Target([0.5], se=[0.1], labels=[("e", "y", 1)])
    posterior = qb.QuasiPosterior(qb.MinimumDistance(model.responses(target), target), {"rho": qb.priors.Uniform(0, 1)})
    mode = qb.find_mode(posterior, KEY, explore=False, progress=False)
    assert mode.params["rho"] == pytest.approx(0.5)
    assert with_search(posterior, mode, KEY) is mode
    with pytest.raises(qb.InputError, match="another posterior"):
        with_search(qb.QuasiPosterior(posterior.criterion, {"rho": qb.priors.Uniform(0, 0.9)}), mode, KEY)


def test_searches_that_end_close_together_for_a_wide_prior_stay_apart():
    """The modes are two ten-millionths of the prior's spread apart."""
    priors = {"a": qb.priors.Normal(0.0, 1e7), "b": qb.priors.Normal(0.0, 1.0)}
    density = density_of(qb.QuasiPosterior(problems.two_modes().posterior.criterion, priors))
    box = Box(*density.bounds(), spread := np.array([1e7, 1.0]))
    ends = polish(Objective(density, np.ones(()), spread), box, np.array([[1.0, 0.5], [-1.0, 0.5], [1.0, 0.5]]))
    np.testing.assert_allclose(ends.x[:, 0], [1, -1, 1], atol=0.01)
