"""Lag augmentation, the bias correction, the bootstrap, several instruments and current controls."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.sandbox.regression.gmm import IV2SLS

import qbjax as qb
from qbjax.empirical.projections.bootstrap import drawn_sample, sampling_var
from qbjax.empirical.projections.estimator import Impulse, ProjectionData, ProjectionSpecification
from qbjax.empirical.var.resampling import Resampling
from qbjax.linalg.hac import newey_west
from qbjax.target import derivation_of, provenance_of
from tests.empirical.test_projections import DATA, PROXY, SHOCK, controls
from tests.empirical.test_var_options import KEY, economy, external

SECOND = SHOCK + np.random.default_rng(1).normal(size=len(SHOCK))
UNIT = [("money", "r", 0, 1)]
FIRST = qb.identification.Recursive({"money": "r"})


def autoregression(rng, rho, periods, count, garch=(0.0, 0.0)):
    """`[sample, period]`, with shocks whose variance is one on average."""
    values, variance = np.zeros((periods + 200, count)), np.ones(count)
    for t in range(1, len(values)):
        shocks = variance**0.5 * rng.normal(size=count)
        values[t], variance = rho * values[t - 1] + shocks, 1 - sum(garch) + garch[0] * shocks**2 + garch[1] * variance
    return values[200:].T


def test_augmented_errors_are_whites_within_and_between_horizons():
    projections = qb.LocalProjections(DATA, lags=1, identification=FIRST, augment=True)
    target = projections.target(max_horizon=3, normalisation=UNIT)
    assert (projections.lags, projections.nobs) == (1, 378)
    regressors, scores = controls(DATA).assign(r=DATA.r), []
    for (_, variable, horizon), estimate, se in zip(target.labels, target.estimate, target.se, strict=True):
        fit = sm.OLS(DATA[variable].shift(-horizon), regressors, missing="drop").fit(cov_type="HC1")
        assert (estimate, se) == pytest.approx((fit.params.r, fit.bse.r))
        scores.append(fit.resid * fit.model.pinv_wexog[-1] * (fit.nobs / fit.df_resid) ** 0.5)
    scores = pd.concat(scores, axis=1).fillna(0)
    np.testing.assert_allclose(target.covariance, scores.T @ scores, atol=1e-12)
    derivation = derivation_of(target)
    np.testing.assert_allclose(derivation.influence(target.labels[::-1]), scores.iloc[:, ::-1], atol=1e-12)
    np.testing.assert_array_equal(derivation.periods, scores.index.asi8)
    assert derivation.frequency == DATA.index.freqstr
    assert provenance_of(target) is None


def test_clustered_volatility_widens_the_error_of_an_augmented_shocks_size():
    y = autoregression(np.random.default_rng(0), 0.5, 902, 1, (0.15, 0.8))[0]
    projections = qb.LocalProjections({"y": y}, lags=1, augment=True)
    fit = sm.OLS(y[2:], sm.add_constant(np.column_stack([y[1:-1], y[:-2]]))).fit()
    squares = sm.OLS(fit.resid**2 * 900 / 897, np.ones(900)).fit(cov_type="HAC", cov_kwds={"maxlags": 30})
    se = projections.target(max_horizon=2).se[0]
    assert se == pytest.approx(squares.bse[0] / (2 * fit.scale**0.5))
    assert se > 1.5 * projections.target(max_horizon=2, hac_lags=0).se[0]


@pytest.mark.slow
def test_the_augmented_joint_covariance_agrees_with_repeated_samples():
    def moments(y):
        target = qb.LocalProjections({"y": y}, lags=1, augment=True).target(max_horizon=5)
        return target.estimate, target.covariance

    estimates, stated = jax.jit(jax.vmap(moments))(autoregression(np.random.default_rng(0), 0.9, 1000, 2000))
    stated = np.mean(stated, 0)
    # From 2,000 samples a variance is uncertain by 3.2%. This allows 3.5 times as much.
    scale = np.outer(stated.diagonal(), stated.diagonal()) ** 0.5
    np.testing.assert_allclose(np.cov(estimates.T) / scale, stated / scale, atol=0.11)


@pytest.mark.parametrize("deterministic", ["none", "constant", "trend"])
def test_the_correction_follows_its_recursion(deterministic):
    options = {"lags": 2, "identification": qb.identification.Recursive({"e": "y"}), "deterministic": deterministic}
    plain, corrected = (qb.LocalProjections(DATA[:60], **options, bias_correction=flag) for flag in (False, True))
    w = controls(DATA[:60]).drop(columns="const").assign(r=DATA.r).dropna()
    w = (w.assign(time=np.arange(58)) if deterministic == "trend" else w).to_numpy()
    constant = deterministic != "none"
    w = w - constant * w.mean(0)
    c = {j: constant + np.trace(np.linalg.solve(w.T @ w / 57, w[j:].T @ w[:-j] / (57 - j))) for j in range(1, 7)}
    expected = plain.irf(6)
    for h in range(1, 7):
        expected[h] += sum(c[j] * expected[h - j] for j in range(1, h + 1)) / (58 - h)
    np.testing.assert_allclose(corrected.irf(6), expected, atol=1e-12)
    # At horizon 1 the correction adds a multiple of the impact, and so of its error.
    before, after = (projections.target(max_horizon=1, responses={"y": "y"}) for projections in (plain, corrected))
    linear = np.array([[1, 0], [c[1] / 57, 1]])
    np.testing.assert_allclose(after.covariance, linear @ before.covariance @ linear.T)


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0.0, 0.15])
def test_the_correction_removes_most_of_the_bias(missing):
    rng = np.random.default_rng(0)
    shocks, y = rng.normal(size=(2, 4000, 200))
    y = y + shocks
    for t in range(1, 200):
        y[:, t] += 0.9 * y[:, t - 1]
    shocks[rng.random(shocks.shape) < missing] = np.nan

    def response(y, shock, flag):
        return qb.LocalProjections({"y": y}, lags=1, shocks={"e": shock}, bias_correction=flag).irf(8)[8, 0, 0]

    mapped = jax.jit(jax.vmap(response, (0, 0, None)), static_argnums=2)
    plain, corrected = (mapped(y[:, 100:], shocks[:, 100:], flag).mean() - 0.9**8 for flag in (False, True))
    assert plain < -0.08
    assert abs(corrected) < 0.5 * abs(plain)


@pytest.mark.parametrize("form", [dict, pd.DataFrame])
def test_several_instruments_agree_with_two_stage_least_squares(form):
    projections = qb.LocalProjections(DATA, lags=2, identification=external(form({"a": PROXY, "b": SECOND})))
    target = projections.target(max_horizon=2, normalisation=UNIT, hac_lags=2)
    for (_, variable, horizon), estimate, se in zip(target.labels, target.estimate, target.se, strict=True):
        rows = controls(DATA).assign(x=DATA.r, a=PROXY, b=SECOND, out=DATA[variable].shift(-horizon)).dropna()
        fit = IV2SLS(rows.out, rows.drop(columns=["a", "b", "out"]), rows.drop(columns=["x", "out"])).fit()
        scores = (fit.resid * np.linalg.pinv(fit.exog_hat)[-1]).reindex(DATA.index, fill_value=0)
        variance = sm.stats.sandwich_covariance.S_hac_simple(scores.to_numpy(), 2).item() * len(rows) / (len(rows) - 6)
        assert (estimate, se) == pytest.approx((fit.params.x, variance**0.5))
    first = sm.OLS(DATA.r, controls(DATA).assign(a=PROXY, b=SECOND), missing="drop").fit(cov_type="HC1")
    assert target.first_stage_f == pytest.approx(first.wald_test("a = 0, b = 0", use_f=True, scalar=True).statistic)


def test_a_current_control_is_a_variable_ordered_before_the_shock():
    observed = qb.LocalProjections(DATA, lags=2, shocks={"e": SECOND}, contemporaneous=["y"])
    ordered = qb.LocalProjections(DATA.assign(e=SECOND)[["y", "e", "r"]], lags=2).irf(4)[:, [2, 0], 1]
    np.testing.assert_allclose(observed.irf(4)[..., 0] / observed.irf(0)[0, 0], ordered / ordered[0, 0], atol=1e-12)
    assert ("e", "y", 0) not in observed.target(max_horizon=1).labels
    instrumented = qb.LocalProjections(DATA, lags=2, identification=external(PROXY), contemporaneous="y").irf(1)
    rows = controls(DATA).assign(y=DATA.y, x=DATA.r, z=PROXY, out=DATA.y.shift(-1)).dropna()
    fit = IV2SLS(rows.out, rows.drop(columns=["z", "out"]), rows.drop(columns=["x", "out"])).fit()
    assert instrumented[1, 1, 0] / instrumented[0, 0, 0] == pytest.approx(fit.params.x)


def test_the_influences_give_the_newey_west_covariance():
    target = qb.LocalProjections(DATA, lags=2, shocks={"e": PROXY}).target(max_horizon=2, responses={"c": "cumsum(y)"})
    influence = derivation_of(target).influence(target.labels)
    np.testing.assert_allclose(newey_west(influence, 2), target.covariance)
    np.testing.assert_array_equal(influence[:, 0] != 0, PROXY.rolling(3).count()[DATA.index[2:]] == 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "bootstrap"),
    [("recursive", "residual"), ("observed", "residual"), ("observed", "block"), ("external", "block")],
)
def test_the_bootstrap_agrees_with_the_delta_method_in_a_long_sample(kind, bootstrap):
    data, shock, proxy = economy(6000)
    options = {"observed": {"shocks": {"money": shock[2000:5000]}}, "external": {"identification": external(proxy)}}
    projections = qb.LocalProjections(data, lags=1, **options.get(kind, {}))
    lengths = {"block_length": 5} if bootstrap == "block" else {}
    drawn = projections.target(KEY, max_horizon=2, bootstrap=bootstrap, replications=1000, **lengths)
    stated = projections.target(max_horizon=2)
    assert (drawn.labels, drawn.replications) == (stated.labels, 1000)
    np.testing.assert_array_equal(drawn.estimate, stated.estimate)
    # A variance is uncertain by 4.5% from 1,000 draws, and by as much from the sample. This allows 3.5 times both.
    scale = np.outer(stated.se, stated.se)
    np.testing.assert_allclose(drawn.covariance / scale, stated.covariance / scale, atol=0.22)


def test_a_drawn_sample_keeps_the_gaps_and_the_effect_of_an_observed_shock():
    shock = SHOCK[DATA.index].to_numpy(copy=True)
    shock[:100] = shock[200:210] = np.nan
    data = DATA.assign(r=3 * SHOCK + 1).to_numpy()
    specification = ProjectionSpecification(("r", "y"), "observed", (Impulse("e", 0, ()),), 1, False)
    sample = ProjectionData(data, np.ones((379, 1)), shock[:, None])
    var = sampling_var(specification, sample)
    drawn = jax.jit(lambda key: drawn_sample(specification, sample, var, Resampling("wild"), key))(KEY)
    np.testing.assert_array_equal(np.isnan(drawn.outside[:, 0]), np.isnan(shock))
    np.testing.assert_array_equal(drawn.data[:101], data[:101])
    assert (drawn.data[101:] != data[101:]).all()
    np.testing.assert_allclose(drawn.data[210:, 0], 3 * drawn.outside[210:, 0] + 1, atol=1e-9)


class Unknown(qb.identification.Recursive):
    pass


def two_shocks():
    scheme = external(PROXY)
    object.__setattr__(scheme, "_shocks", (("money", "r"), ("demand", "y")))
    return scheme


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({"identification": Unknown()}, {}, "not Unknown.*Use qb.VAR"),
        ({"identification": two_shocks()}, {}, "one shock by instruments, and this scheme has 2"),
        ({"identification": external({"a": PROXY, "b": 2 * PROXY})}, {}, "and the other instruments"),
        ({"identification": external({"a": PROXY, "b": 0 * PROXY})}, {}, "instrument 'b' is 0 in all .* must vary"),
        ({"identification": external(PROXY), "bias_correction": True}, {}, "derived for least squares"),
        ({"identification": external(PROXY), "contemporaneous": ["r"]}, {}, "shock's own variable"),
        ({"identification": external(PROXY)}, {"key": 0, "bootstrap": "wild"}, "not valid with an external"),
        ({"shocks": {"e": SHOCK[:40]}, "bias_correction": True}, {"max_horizon": 18}, "needs at least 20 complete"),
        ({"shocks": {"e": SHOCK}, "contemporaneous": ["x"]}, {}, "Unknown variable 'x'"),
        ({"contemporaneous": ["r"]}, {}, "Reorder the columns"),
        ({"augment": 2}, {}, "True or False"),
        ({}, {"bootstrap": "block"}, "needs a key"),
        ({}, {"key": 0, "bootstrap": "pairs"}, "Unknown bootstrap"),
        ({}, {"key": 0, "bootstrap": "block", "hac_lags": 2}, "Leave out hac_lags"),
        ({}, {"key": 0, "bootstrap": "block", "block_length": 300}, "block_length is 300"),
        ({}, {"replications": 100}, "belong to a bootstrap"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.LocalProjections(DATA, lags=1, **model).target(**({"max_horizon": 2} | options))


@pytest.mark.slow
def test_a_bootstrap_says_when_its_var_explodes_or_its_draws_fail():
    growing = DATA.assign(r=DATA.r + 1.02 ** np.arange(len(DATA)))
    with pytest.warns(qb.QbjaxWarning, match="draws from is explosive"):
        qb.LocalProjections(growing, lags=1).target(0, max_horizon=1, bootstrap="wild", replications=20)
    projections = qb.LocalProjections(DATA, lags=1, identification=FIRST)
    impact = projections.irf(0)[0, 0, 0]
    options = {"max_horizon": 0, "bootstrap": "residual", "replications": 20}
    with pytest.warns(qb.QbjaxWarning, match="were drawn again"):
        projections.target(0, responses={"root": f"sqrt(r - {impact - 0.01})"}, **options)
    with pytest.raises(qb.InputError, match="not finite in most bootstrap draws"):
        projections.target(0, responses={"root": f"sqrt(1e-12 - (r - {impact})^2)"}, **options)
