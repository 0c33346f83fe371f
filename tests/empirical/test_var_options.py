import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tsa.api import VAR

import qbjax as qb
from qbjax.empirical.var.resampling import Resampling

KEY = jax.random.key(0)
TRENDS = {"none": "n", "constant": "c", "trend": "ct", "quadratic": "ctt"}
SLOPES, IMPACT = np.array([[0.5, 0.1], [-0.2, 0.4]]), np.array([[1.0, 0.5], [-0.6, 0.8]])


def economy(periods=2000, seed=0):
    """Data from a known VAR, its first shock, and a noisy measure of that shock with a fifth missing."""
    rng = np.random.default_rng(seed)
    shocks, values = rng.normal(size=(periods, 2)), np.zeros((periods, 2))
    for t in range(1, periods):
        values[t] = 1 + SLOPES @ values[t - 1] + IMPACT @ shocks[t]
    index = pd.period_range("1700Q1", periods=periods, freq="Q")
    shock = pd.Series(shocks[:, 0], index)
    proxy = (2 + shock + rng.normal(size=periods)).where(rng.random(periods) > 0.2)
    return pd.DataFrame(values, index, ["r", "y"])[20:], shock, proxy


def external(proxy, **options):
    return qb.identification.External({"money": "r"}, instrument=proxy, **options)


@pytest.mark.parametrize("deterministic", TRENDS)
@pytest.mark.parametrize("max_lags", [None, 6])
def test_lag_choices_and_estimates_agree_with_statsmodels(deterministic, max_lags):
    data = qb.datasets.us_var()[["inflation", "unemployment", "fed_funds"]]
    model, trend = VAR(data.to_numpy()), TRENDS[deterministic]
    orders = model.select_order(max_lags, trend=trend).selected_orders
    assert orders["aic"] > orders["bic"]
    for ours, theirs in {"aic": "aic", "bic": "bic", "hq": "hqic"}.items():
        var = qb.VAR(data, lags=ours, max_lags=max_lags, deterministic=deterministic)
        assert var.lags == orders[theirs]
    fitted = model.fit(var.lags, trend=trend)
    np.testing.assert_allclose(var.coefficients, fitted.coefs, atol=1e-8)
    np.testing.assert_allclose(var.irf(8), fitted.irf(8).orth_irfs, atol=1e-8)


def test_noise_gets_one_lag_and_a_warning():
    with pytest.warns(qb.QbjaxWarning, match="prefers no lags"):
        assert qb.VAR(np.random.default_rng(0).normal(size=(300, 2)), lags="bic").lags == 1


def test_a_fitted_statsmodels_var():
    data, _, proxy = economy()
    fitted = VAR(data).fit(2, trend="ct")
    np.testing.assert_allclose(qb.VAR(fitted).irf(4), fitted.irf(4).orth_irfs, atol=1e-10)
    direct = qb.VAR(data, lags=2, deterministic="trend", identification=external(proxy))
    np.testing.assert_allclose(qb.VAR(fitted, identification=external(proxy)).irf(4), direct.irf(4))
    fitted = VAR(data, exog=np.cos(np.arange(len(data)))).fit(2)
    np.testing.assert_allclose(qb.VAR(fitted).irf(4), fitted.irf(4).orth_irfs, atol=1e-10)
    with pytest.raises(qb.InputError, match="not a VAR"):
        qb.VAR(VAR(data))
    with pytest.raises(qb.InputError, match="brings its own lags"):
        qb.VAR(fitted, lags=3)


@pytest.mark.slow
@pytest.mark.parametrize("bootstrap", ["wild", "block"])
def test_bootstraps_agree_with_the_delta_method(bootstrap):
    data = economy()[0]
    target = qb.VAR(data, lags=1).target(KEY, max_horizon=2, bootstrap=bootstrap, replications=2000)
    errors = VAR(data).fit(1).irf(2).stderr(orth=True)
    ratio = target.se / [errors[h, "ry".index(variable), "ry".index(shock)] for shock, variable, h in target.labels]
    if bootstrap == "wild":
        # Its variance of a squared normal residual is 3, not 2, so errors are up to 22% too large.
        assert 0.9 < ratio.min() <= ratio.max() < 1.5**0.5 * 1.1
    else:
        # With 58 blocks, a standard error is itself uncertain by about 8%.
        np.testing.assert_allclose(ratio, 1, atol=0.25)


def test_blocks_are_consecutive_recentred_and_keep_the_instrument_in_step():
    rows = np.arange(20.0)
    draw = jax.vmap(
        lambda key: Resampling("block", 6).draw(key, jax.numpy.array(rows[:, None] ** 2), jax.numpy.array(rows))
    )
    residuals, picked = map(np.asarray, draw(jax.random.split(KEY, 200)))
    assert (np.diff(picked[:, :18].reshape(-1, 6)) == 1).all()
    assert (picked.min(), picked.max()) == (0, 19)
    means = np.resize([np.mean(rows[k : k + 15] ** 2) for k in range(6)], 20)
    np.testing.assert_allclose(residuals[..., 0], picked**2 - means, atol=1e-10)


@pytest.mark.slow
def test_normalisation_applies_in_every_draw():
    var = qb.VAR(economy()[0], lags=1)
    plain, scaled = (var.target(KEY, max_horizon=2, normalisation=n) for n in ([], [("r", "r", 0, -0.25)]))
    assert scaled.normalisation == (("r", "r", 0, -0.25),)
    assert scaled.labels == plain.labels[1:]
    np.testing.assert_allclose(scaled.estimate[:5], -0.25 * plain.estimate[1:6] / plain.estimate[0])
    np.testing.assert_allclose(scaled.se[5:], plain.se[6:])
    jacobian = 0.25 / plain.estimate[0] * np.column_stack([-plain.estimate[1:6] / plain.estimate[0], np.eye(5)])
    np.testing.assert_allclose(
        scaled.se[:5], np.diag(jacobian @ plain.covariance[:6, :6] @ jacobian.T) ** 0.5, rtol=0.02
    )


def test_an_instrument_agrees_with_two_stage_least_squares():
    data, _, proxy = economy()
    var = qb.VAR(data, lags=1, identification=external(proxy[::-1].dropna().to_timestamp()))
    fitted = VAR(data).fit(1)
    both = fitted.resid.assign(z=proxy).dropna()
    first = sm.OLS(both.r, sm.add_constant(both.z)).fit(cov_type="HC1")
    second = sm.OLS(both.y, sm.add_constant(first.fittedvalues)).fit()
    impact = var.irf(0)[0, :, 0]
    assert impact[1] / impact[0] == pytest.approx(second.params.iloc[1])
    assert impact @ np.linalg.solve(fitted.sigma_u, impact) == pytest.approx(1)
    assert var.first_stage_f == pytest.approx(first.tvalues.z**2)
    assert var.target(0, max_horizon=1, replications=20, progress=False).first_stage_f == var.first_stage_f
    np.testing.assert_allclose(qb.VAR(data, lags=1, identification=external(-proxy)).irf(0)[0, :, 0], impact)


@pytest.mark.slow
def test_instrumented_errors_agree_with_repeated_samples():
    def fit(seed):
        data, _, proxy = economy(600, seed)
        return qb.VAR(data, lags=1, identification=external(proxy))

    fits = [fit(seed) for seed in range(200)]
    estimates = np.array([var.irf(1).T.ravel() for var in fits])
    np.testing.assert_allclose(estimates.mean(0), np.ravel([IMPACT[:, 0], SLOPES @ IMPACT[:, 0]], "F"), atol=0.02)
    se = np.mean([var.target(KEY, max_horizon=1, bootstrap="block", replications=256).se for var in fits[:20]], 0)
    # The spread of 200 samples is uncertain by 5%, and the mean of 20 errors by 3%.
    np.testing.assert_allclose(se, estimates.std(0), rtol=0.18)


def test_warnings_about_an_instrument():
    data, _, proxy = economy()
    with pytest.warns(qb.QbjaxWarning, match="instrument is weak"):
        qb.VAR(data, lags=1, identification=external(proxy.shift(7)))
    with pytest.warns(qb.QbjaxWarning, match="wild bootstrap is not valid"):
        qb.VAR(data, lags=1, identification=external(proxy)).target(KEY, max_horizon=0, bootstrap="wild")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({"lags": None}, {}, "needs lags"),
        ({"lags": "hqic"}, {}, "Did you mean 'hq'"),
        ({"max_lags": 3}, {}, "leave it out"),
        ({"lags": "aic", "max_lags": 900}, {}, "needs at least"),
        ({"deterministic": "const"}, {}, "Did you mean 'constant'"),
        ({"identification": external(np.ones(3))}, {}, "has 3 values"),
        ({"identification": external(np.ones(1980))}, {}, "must vary"),
        ({"identification": external(pd.Series([1.0, 2]))}, {}, "no value from 1705Q1"),
        ({"identification": external(pd.Series(1.0, pd.period_range("1800", "1801", freq="M")))}, {}, "frequency"),
        ({}, {"block_length": 4}, "belongs to"),
        ({}, {"bootstrap": "block", "block_length": 1500}, "989 or less"),
        ({}, {"normalisation": [("y", "r", 0, 1)]}, "zero by assumption"),
        ({}, {"normalisation": [("r", "r", 3, 1)]}, "Raise max_horizon"),
        ({}, {"normalisation": [("r", "r", 0, 0)]}, "other than zero"),
        ({}, {"normalisation": ("r", "r", 0, 1)}, "must list"),
    ],
)
def test_bad_options(model, options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.VAR(economy()[0], **({"lags": 1} | model)).target(KEY, max_horizon=2, **options)


def test_a_gap_between_timestamps():
    with pytest.raises(qb.InputError, match="jump from 1799-10-01"):
        qb.VAR(economy()[0].drop("1800Q1").to_timestamp(), lags=1)
