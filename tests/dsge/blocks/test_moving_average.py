"""Moments and the likelihood of a model with a representative agent's Jacobian, against the model without it."""

import numpy as np
import pandas as pd
import pytest

import qbjax as qb
from qbjax.criteria.likelihood.filtering import kalman_problem
from qbjax.workflows.approximation import approximation_of

FILE = """
var y r u p; varexo m e; parameters rho kappa level;
rho = 0.6; kappa = 0.3; level = 0.2;
model(linear);
  [name='euler'] y = y(+1) - r;
  r = 0.5*r(-1) + 0.3*y + 0.2*u + m;
  u = rho*u(-1) + e;
  p = p(-1) + kappa*y + u;
end;
shocks; var m; stderr 0.5; var e; stderr 1; corr m, e = 0.3; var r; stderr 0.2; end;
varobs y r;
estimated_params; rho, beta_pdf, 0.5, 0.2; end;
estimation(datafile='data.csv');
"""
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=["y", "r", "pi"])
GAPS = DATA.mask(np.isin(np.arange(DATA.size), [1, 30, 31, 32]).reshape(DATA.shape))
OPTIONS = {
    "observables": {"y": "y + level", "r": "r", "pi": "diff(p)"},
    "measurement_error": {"y": "noise", "r": 0.3},
    "presample": 2,
}
AT = {"rho": 0.55, "level": 0.1, "noise": 0.4}
FUTURE_RATES = -np.triu(np.ones((80, 80)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("blocks")
    DATA.to_csv(folder / "data.csv", index=False)
    (folder / "model.mod").write_text(FILE)
    return folder


@pytest.fixture(scope="module")
def plain(folder):
    return qb.read_mod(folder / "model.mod")


@pytest.fixture(scope="module")
def block(plain):
    return plain.with_block({"y": {"r": FUTURE_RATES}}, replaces=["euler"])


@pytest.fixture(scope="module")
def stationary(folder):
    """The filter and the Lyapunov equation take no unit root, so here p is the other models' diff(p)."""
    (folder / "stationary.mod").write_text(FILE.replace("p(-1) + ", ""))
    return qb.read_mod(folder / "stationary.mod")


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_the_likelihood_of_the_files_series_is_the_filters_and_uses_the_block(plain, block):
    assert_same(qb.Likelihood(block).log_likelihood({}), qb.Likelihood(plain).log_likelihood({}))
    other = plain.with_block({"y": {"r": FUTURE_RATES / 2}}, replaces=["euler"])
    assert abs(qb.Likelihood(other).log_likelihood({}) - qb.Likelihood(plain).log_likelihood({})) > 1


def test_what_needs_a_state_space_is_refused(block):
    likelihood = qb.Likelihood(block)
    for call in (
        lambda: likelihood.state_space({}),
        lambda: likelihood.smooth({}),
        lambda: likelihood.forecast({}, 2),
        lambda: qb.Blocks(block, DATA, blocks=[["y"], ["r"]]),
        lambda: qb.reduced_form(likelihood, {"rho": (0, 1)}, 0),
    ):
        with pytest.raises(qb.InputError, match="needs a state space"):
            call()
    with pytest.raises(qb.InputError, match="no start but the stationary one"):
        qb.Likelihood(block, initial="diffuse")
    with pytest.raises(qb.InputError, match="without its block"):
        block.file.posterior()
    with pytest.raises(qb.InputError, match="no order 2"):
        block.simulated_moments(qb.Target([1.0], [[1.0]], nobs=9), 0, order=2, statistic=lambda x: x["y"].var())


@pytest.mark.slow
def test_formulas_gaps_and_a_presample_give_the_filters_scores_and_hessian(block, stationary):
    observables = OPTIONS["observables"] | {"pi": "p"}
    ours, filters = (
        qb.Likelihood(block, GAPS, **OPTIONS),
        qb.Likelihood(stationary, GAPS, **OPTIONS | {"observables": observables}),
    )
    assert_same(qb.sandwich(ours, AT).covariance, qb.sandwich(filters, AT).covariance)


@pytest.mark.slow
def test_failures_are_statuses_and_truncation_is_warned_of(block):
    likelihood = qb.Likelihood(block)
    assert likelihood.status({}).ok
    assert "responses of y, r have not faded" in likelihood.status({"rho": 0.995}).message
    assert likelihood.log_likelihood({"rho": 0.995}) == likelihood.log_likelihood({"rho": 1.5}) == -np.inf
    with pytest.warns(qb.QbjaxWarning, match="truncation at 80 periods moves the log likelihood"):
        kalman_problem(likelihood).review({"rho": np.array(0.965)})


@pytest.mark.slow
def test_covariances_and_population_responses_are_those_of_the_state_space(block, stationary):
    series = DATA[["pi", "r"]]
    var = qb.VAR(series, lags=1).target(0, max_horizon=2, replications=20)
    pairs = qb.covariance_target(DATA[["y", "r"]], 0, max_lag=1, replications=20)
    target = qb.join_targets({"var": var, "exact": pairs, "simulated": pairs}, independent=True)

    def moments(model, formula):
        parts = {
            "var": model.var_responses(var, observables={"pi": formula}),
            "simulated": model.simulated_moments(pairs, 0, periods=100),
        }
        return model.responses(target, parts=parts)

    ours = moments(block, "diff(p)")
    assert_same(ours(), moments(stationary, "p")())
    assert np.isnan(ours({"rho": 0.995})).all()
    words = approximation_of(qb.MinimumDistance(ours, target)).words
    assert "in the sequence space" in words
    assert "simulation of 100 periods" in words


@pytest.mark.slow
def test_a_solutions_tables_and_paths_are_those_of_the_state_space(plain, block):
    ours, theirs = block.solve(), plain.solve()
    for options in ({}, {"hp_filter": 1600}):
        assert_same(ours.moments(**options).to_frame(), theirs.moments(**options).to_frame())
    for options in ({}, {"periods": [1, 4]}):
        assert_same(*(one.variance_decomposition(**options).to_frame() for one in (ours, theirs)))
    assert "responses of p have not faded" in str(ours.moments())
    shocks = np.random.default_rng(0).normal(size=(100, 2))
    with pytest.warns(qb.QbjaxWarning, match="responses of p have not faded"):
        path = ours.path(shocks)
    expected = np.array(theirs.path(shocks))
    expected[80:, 3] = np.nan
    assert_same(path, expected)
    with pytest.warns(qb.QbjaxWarning, match="responses of p have not faded"):
        sample = ours.simulate(0, 20_000)
    np.testing.assert_allclose(np.std(sample, 0), theirs.moments().sd, rtol=0.04)  # five standard errors
    with pytest.raises(qb.InputError, match="no response at horizon 80"):
        ours.news("m", 2, 80)
    with pytest.raises(qb.InputError, match="no states whose levels"):
        ours.path(shocks, start={"r": 1.0})
