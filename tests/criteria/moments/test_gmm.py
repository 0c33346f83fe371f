import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm
from statsmodels.sandbox.regression.gmm import LinearIVGMM
from statsmodels.stats.sandwich_covariance import S_hac_simple

import qbjax as qb
from qbjax.criteria.moments.empirical_likelihood import log_ratio
from tests.problems import central_difference

KEY = jax.random.key(0)
PRIORS = {"a": qb.priors.Flat(-5, 5), "b": qb.priors.Flat(-5, 5)}
T = 300


@functools.cache
def data():
    """A regressor that is endogenous, errors that are autocorrelated and heteroskedastic, and three instruments."""
    noise = np.random.default_rng(0).normal(size=(T + 1, 5))
    z, errors = np.column_stack([np.ones(T), noise[1:, :3]]), noise[1:, 3] + 0.6 * noise[:-1, 3]
    x = z[:, 1:] @ [1, 0.5, 0.3] + 0.5 * errors + noise[1:, 4]
    return {"y": 1 + 0.5 * x + errors * (1 + 0.5 * np.abs(z[:, 1])), "x": x, "z": z}


def conditions(p, data):
    return data["z"] * (data["y"] - p["a"] - p["b"] * data["x"])[:, None]


def terms(x):
    return conditions(dict(zip("ab", x, strict=True)), data())


def posterior(weighting="continuous", **options):
    return qb.QuasiPosterior(qb.GMM(conditions, data(), weighting=weighting, **options), PRIORS)


def hac(x, lags):
    return S_hac_simple(terms(x) - terms(x).mean(0), lags) / T**2


def test_two_stage_least_squares_and_its_hac_errors():
    y, x, z = data()["y"], sm.add_constant(data()["x"]), data()["z"]
    fitted = z @ np.linalg.lstsq(z, x)[0]
    estimate = np.linalg.lstsq(fitted, y)[0]
    expected = sm.OLS(y - (x - fitted) @ estimate, fitted).fit(cov_type="HAC", cov_kwds={"maxlags": 3})
    ours = posterior(T**2 * np.linalg.inv(z.T @ z), hac_lags=3, centre=False)
    found = qb.minimise(ours, KEY)
    np.testing.assert_allclose(list(found.params.values()), estimate, atol=1e-8)
    np.testing.assert_allclose(qb.sandwich(ours.criterion, found.params).covariance, expected.cov_params(), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("updates", [1, 3])
def test_two_step_and_iterated_weights_match_statsmodels(updates):
    model = LinearIVGMM(data()["y"], sm.add_constant(data()["x"]), data()["z"])
    expected = model.fit(maxiter=1 + updates, inv_weights=np.eye(4), weights_method="cov", wargs={"centered": False})
    found = qb.minimise(qb.two_step(posterior("identity", hac_lags=0, centre=False), KEY, updates=updates), KEY)
    np.testing.assert_allclose(list(found.params.values()), expected.params, atol=1e-6)
    assert 2 * found.value == pytest.approx(expected.jval, rel=1e-4)


@pytest.mark.slow
def test_continuously_updated_weights():
    def distance(x):
        return terms(x).mean(0) @ np.linalg.solve(hac(x, 5), terms(x).mean(0)) / 2  # 4 (300/100)^(2/9) is 5.1

    expected = scipy.optimize.minimize(
        distance, [1, 0.5], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13}
    )
    found = qb.minimise(posterior(), KEY)
    np.testing.assert_allclose(list(found.params.values()), expected.x, atol=1e-6)
    assert found.value == pytest.approx(expected.fun, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("weighting", ["optimal", "diagonal"])
def test_the_qml_of_linear_conditions_has_a_closed_form(weighting):
    covariance = hac([1, 0.5], 5) * (np.eye(4) if weighting == "diagonal" else 1)
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    slopes, level = root @ data()["z"].T @ sm.add_constant(data()["x"]) / T, root @ terms([0, 0]).mean(0)
    (squares,) = np.linalg.lstsq(slopes, level)[1]
    exact = (
        -np.log(2 * np.pi) - (np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(slopes.T @ slopes)[1] + squares) / 2
    )
    criterion = posterior().criterion.weighted_at({"a": 1, "b": 0.5}, weighting=weighting)
    result = qb.evidence(qb.QuasiPosterior(criterion, PRIORS), KEY, method="laplace", modified=True)
    assert result.log_qml == pytest.approx(exact, abs=1e-8)
    assert result.modified.log_qml == pytest.approx(exact + (1 - T**-0.5) * squares / 2, abs=1e-8)


@pytest.mark.slow
def test_estimate_and_save(tmp_path):
    fit = qb.estimate(posterior(), KEY)
    steps = np.linspace(-12, 12, 121)
    a, b = np.meshgrid(*(fit.mode.params[name] + fit.sandwich.se[name] * steps for name in "ab"))
    heights = jax.jit(jax.vmap(posterior().log_density))
    weights = np.exp(
        [heights({"a": row, "b": column}) - fit.mode.log_density for row, column in zip(a, b, strict=True)]
    )
    by_quadrature = [np.cov(values.ravel(), aweights=weights.ravel(), ddof=0) ** 0.5 for values in (a, b)]
    np.testing.assert_allclose(fit.to_frame()["sd"], by_quadrature, rtol=0.02)
    assert fit.identifiability.rank == 2
    qb.save({"gmm": fit}, tmp_path)
    pd.testing.assert_frame_equal(qb.load(tmp_path)["gmm"].to_frame(), fit.to_frame())


@pytest.mark.slow
def test_models_with_other_conditions_are_announced():
    fewer = qb.QuasiPosterior(qb.GMM(lambda p, data: conditions(p, data)[:, :3], data()), PRIORS)
    with pytest.warns(qb.QbjaxWarning, match="different targets or conditions"):
        qb.compare({"all": qb.minimise(posterior(), KEY), "fewer": qb.minimise(fewer, KEY)})


def test_a_frame_and_a_list_of_conditions():
    frame = pd.DataFrame({"y": data()["y"]})
    criterion = qb.GMM(lambda p, d: [d["y"] - p.m, (d["y"] - p.m) ** 2 - p.v], frame, weighting="identity")
    gaps = np.array([frame.y.mean() - 1, ((frame.y - 1) ** 2).mean() - 2])
    assert criterion.distance({"m": 1, "v": 2}) == pytest.approx(T / 2 * gaps @ gaps)


def test_a_repeated_condition_is_a_status():
    criterion = qb.GMM(lambda p, y: [y - p.m, 0 * y], data()["y"])
    assert criterion.log_likelihood({"m": 1.0}) == -np.inf
    assert "singular" in criterion.status({"m": 1.0}).message
    with pytest.raises(qb.InputError, match="no weights at m=1"):
        criterion.weighted_at({"m": 1.0})


@pytest.mark.parametrize(
    ("moments", "options", "message"),
    [
        (lambda p, d: conditions(p, d).mean(0)[None], {}, "Do not average"),
        (lambda p, d: np.exp(conditions(p, d)), {}, "written in JAX"),
        (lambda p, d: d["y"] - p["a"] - p["c"], {}, "'c', which has no prior"),
        (conditions, {"weighting": np.eye(3)}, "weights are for 3 conditions"),
        (conditions, {"weighting": "optimal"}, "two_step"),
        (conditions, {"hac_lags": 300}, "well below the 300"),
        (conditions, {"data": {"y": [1.0, np.nan]}}, r"data\['y'\] is missing or infinite in row 1"),
        (conditions, {"data": pd.DataFrame({"y": ["a"]})}, "does not hold numbers"),
    ],
)
def test_bad_input(moments, options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.QuasiPosterior(qb.GMM(moments, **{"data": data()} | options), PRIORS)


@pytest.mark.parametrize("shift", [0.0, 0.3, 1.2])
def test_empirical_likelihood_matches_statsmodels(shift):
    sample = data()["z"][:, 1:]
    statistic, _ = sm.emplike.DescStat(sample).mv_test_mean(np.full(3, shift))
    assert log_ratio(jnp.asarray(sample - shift)) == pytest.approx(-statistic / 2, rel=1e-6)


def test_empirical_likelihood_has_exact_derivatives_and_is_zero_outside_the_hull():
    value, x = jax.jit(lambda x: log_ratio(terms(x))), np.array([1.2, 0.3])
    np.testing.assert_allclose(jax.grad(value)(x), central_difference(value, x), rtol=1e-6)
    np.testing.assert_allclose(jax.hessian(value)(x), central_difference(jax.grad(value), x), rtol=1e-6)
    outside, slope = jax.value_and_grad(value)(np.array([100.0, 0.5]))
    assert outside == -np.inf
    assert np.isfinite(slope).all()


@pytest.mark.slow
def test_hong_preston_maximises_and_penalises():
    def loss(x):
        return sm.emplike.DescStat(terms(x)).mv_test_mean(np.zeros(4))[0] / 2

    expected = scipy.optimize.minimize(loss, [1, 0.5], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})
    result = qb.hong_preston(posterior(), KEY)
    assert result.status.ok
    np.testing.assert_allclose(list(result.params.values()), expected.x, atol=1e-4)
    assert result.value == pytest.approx(-expected.fun - 2 * T**0.5 * np.log(T), abs=1e-6)

    rivals = {"free": result} | {f"a={a}": qb.hong_preston(posterior().fix(a=a), KEY) for a in (1, 100)}
    with pytest.warns(qb.QbjaxWarning, match="a=100: .*convex hull"):
        assert qb.compare(rivals).models == ("a=1", "free", "a=100")


@pytest.mark.slow
def test_the_minimum_never_prefers_the_nested_model():
    ranking = qb.compare({"true": qb.minimise(posterior().fix(a=1), KEY), "free": qb.minimise(posterior(), KEY)})
    assert ranking.best == "free"
    assert ranking.to_frame().loc["true", "difference"] > 0
