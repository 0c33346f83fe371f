import jax
import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.arima_process import arma_acovf

import qbjax as qb
from benchmarks import static_model

KEY = jax.random.key(0)


def autoregression(**parameters):
    def equations(ahead, now, past, shock, p):
        return [p.rho * past.x + shock.e - now.x, past.x - now.lagged]

    options = {"variables": ["lagged", "x"], "shocks": ["e"], "steady_state": 0, "shock_sd": {"e": "sd"}}
    return qb.Model(equations, parameters={"rho": 0.6, "sd": 2.0} | parameters, **options)


@pytest.mark.slow
def test_independent_normal_data_give_wisharts_covariance():
    truth = np.array([[1.0, 0.5], [0.5, 2.0]])
    frame = pd.DataFrame(np.random.default_rng(0).multivariate_normal([3, -1], truth, 20_000), columns=["a", "b"])
    target, pairs = qb.covariance_target(frame, KEY, bootstrap="iid", replications=4000), [(0, 0), (0, 1), (1, 1)]
    assert target.labels == (("a", "a", 0), ("a", "b", 0), ("b", "b", 0))
    np.testing.assert_allclose(target.estimate, frame.cov(ddof=0).to_numpy()[np.triu_indices(2)])
    expected = [[truth[i, k] * truth[j, m] + truth[i, m] * truth[j, k] for k, m in pairs] for i, j in pairs]
    np.testing.assert_allclose(20_000 * target.covariance, expected, rtol=0.1, atol=0.1)


@pytest.mark.slow
def test_blocks_give_bartletts_variance_and_single_draws_do_not():
    x = autoregression().solve().simulate(KEY, 40_000)[:, 1]
    variance = 4 / (1 - 0.36)
    expected = np.sqrt(2 * variance**2 * (1 + 0.36) / (1 - 0.36) / 40_000)
    blocks, single = (qb.covariance_target({"x": x}, KEY, bootstrap=kind) for kind in ("block", "iid"))
    assert blocks.se[0] == pytest.approx(expected, rel=0.1)
    assert blocks.estimate[0] == pytest.approx(variance, abs=4 * expected)
    assert single.se[0] < 0.8 * expected


def test_lags_run_the_same_way_in_the_sample_and_in_the_model():
    model = autoregression()
    sample = dict(zip(model.variables, model.solve().simulate(KEY, 40_000).T, strict=True))
    target = qb.covariance_target(sample, KEY, pairs=[("lagged", "x", 1), ("x", "lagged", 1), ("x", "x", 3)])
    expected = arma_acovf([1, -0.6], [1], 4, 4.0)[[0, 2, 3]]
    np.testing.assert_allclose(model.covariances(target)(), expected)
    assert np.all(np.abs(target.estimate - expected) < 4 * target.se)
    slope = jax.grad(lambda rho: model.covariances(target)({"rho": rho})[0])(0.6)
    assert slope == pytest.approx(4 * 2 * 0.6 / (1 - 0.36) ** 2)


def test_a_sample_starts_from_the_stationary_distribution():
    solution = autoregression(rho=0.95).solve()
    first = jax.jit(jax.vmap(lambda key: solution.simulate(key, 2)[0, 1]))(jax.random.split(KEY, 20_000))
    assert first.var() == pytest.approx(4 / (1 - 0.95**2), rel=0.04)
    assert np.isnan(autoregression(rho=1.5).solve().simulate(KEY, 2)).all()


@pytest.mark.slow
def test_a_unit_root_is_a_status():
    f = autoregression().covariances(qb.covariance_target({"x": np.sin(np.arange(50))}, KEY))
    assert np.isnan(f({"rho": 1.0})).all()
    assert "unit root" in f.status({"rho": 1.0}).message


@pytest.mark.parametrize("params", [{"sigma": 0.7, "kappa": 1.3}, {"sigma": 1.2, "xi_p": 0.4, "theta": 2.0}])
@pytest.mark.slow
def test_the_static_model_has_the_published_covariances(params):
    target = qb.covariance_target(static_model.simulate(KEY, 50), KEY, pairs=static_model.FIVE)
    f = qb.models.static_new_keynesian(calvo="theta" in params).covariances(target)
    np.testing.assert_allclose(f(params), static_model.Moments(static_model.ROWS["five"])(params))


def test_the_small_model_has_independently_computed_responses():
    technology = [[0.166093, 0.102528], [0.135870, 0.157673], [0.113600, 0.183621]]
    monetary = [[0, 0.2], [-0.026555, 0.127572], [-0.016938, 0.081373]]
    for solution in (
        qb.models.small_new_keynesian(calvo=True).solve(),
        qb.models.small_new_keynesian().solve({"kappa": 0.0245238}),
    ):
        np.testing.assert_allclose(solution.irf(2)[:, :2], np.stack([technology, monetary], -1), atol=1e-6)


@pytest.mark.slow
def test_a_fit_to_covariances_is_saved_with_its_labels(tmp_path):
    model = qb.models.static_new_keynesian()
    target = qb.covariance_target(static_model.simulate(KEY, 400), KEY, pairs=static_model.FIVE)
    criterion = qb.MinimumDistance(model.covariances(target), target, weighting="optimal")
    fit = qb.estimate(qb.QuasiPosterior(criterion, {"kappa": qb.priors.Flat(0, 3)}), KEY, evidence="laplace")
    assert fit.mode.params["kappa"] == pytest.approx(0.5, abs=4 * fit.sandwich.se["kappa"])
    qb.save({"static": fit}, tmp_path)
    loaded = qb.load(tmp_path)["static"].target
    np.testing.assert_allclose(model.covariances(loaded)(), [2, 1, -1, 1.5, -0.5])
    with pytest.raises(qb.InputError, match=r"model\.covariances"):
        model.responses(loaded)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairs": [("a", "bb")]}, "Did you mean 'b'"),
        ({"pairs": [("a", "b"), ("b", "a")]}, "both orders"),
        ({"pairs": ["a", "b"]}, "pairs of variables"),
        ({"pairs": [("a", "b")], "max_lag": 1}, "not both"),
        ({"max_lag": 19}, "at least 22 periods"),
        ({"block_length": 15}, "use 10 or less"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.covariance_target({"a": np.sin(np.arange(20)), "b": np.cos(np.arange(20))}, KEY, **options)
