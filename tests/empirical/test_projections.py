import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.sandbox.regression.gmm import IV2SLS
from statsmodels.tsa.api import VAR

import qbjax as qb
from qbjax.linalg.hac import newey_west
from tests.empirical.test_var_options import IMPACT, SLOPES, economy, external

DATA, SHOCK, PROXY = economy(400)


def controls(frame):
    return sm.add_constant(pd.concat([frame.shift(k).add_suffix(str(k)) for k in (1, 2)], axis=1))


def test_recursive_agrees_with_least_squares_and_its_hac_errors():
    projections = qb.LocalProjections(DATA, lags=2)
    np.testing.assert_allclose(projections.irf(0)[0], VAR(DATA).fit(2).irf(1).orth_irfs[0], atol=1e-12)
    target = projections.target(max_horizon=4, normalisation=[("r", "r", 0, 1), ("y", "y", 0, 1)], hac_lags=3)
    assert (len(target), target.nobs) == (17, 378)
    for (shock, variable, horizon), estimate, se in zip(target.labels, target.estimate, target.se, strict=True):
        regressors = controls(DATA).join(DATA.loc[:, :shock])
        model = sm.OLS(DATA[variable].shift(-horizon), regressors, missing="drop")
        fit = model.fit(cov_type="HAC", cov_kwds={"maxlags": 3, "use_correction": True})
        assert (estimate, se) == pytest.approx((fit.params[shock], fit.bse[shock]))


def test_an_observed_shock_is_a_variable_ordered_first():
    shock = PROXY.fillna(2)["1720Q1":]
    observed = qb.LocalProjections(DATA, lags=2, shocks={"e": shock})
    ordered = qb.LocalProjections(pd.concat([shock, DATA], axis=1).sort_index().dropna(), lags=2)
    np.testing.assert_allclose(observed.irf(5)[..., 0], ordered.irf(5)[:, 1:, 0], atol=1e-10)
    assert observed.nobs == 318


def test_an_instrument_agrees_with_two_stage_least_squares():
    projections = qb.LocalProjections(DATA, lags=2, identification=external(PROXY))
    target = projections.target(max_horizon=3, normalisation=[("money", "r", 0, 1)])
    for (_, variable, horizon), estimate in zip(target.labels, target.estimate, strict=True):
        rows = controls(DATA).assign(x=DATA.r, z=PROXY, out=DATA[variable].shift(-horizon)).dropna()
        fit = IV2SLS(rows.out, rows.drop(columns=["z", "out"]), rows.drop(columns=["x", "out"])).fit()
        assert estimate == pytest.approx(fit.params.x)
    first = sm.OLS(DATA.r, controls(DATA).assign(z=PROXY), missing="drop").fit(cov_type="HC1")
    assert target.first_stage_f == projections.first_stage_f == pytest.approx(first.tvalues.z**2)
    assert f"first-stage F statistic is {first.tvalues.z**2:.1f}." in target.to_latex()
    flipped = qb.LocalProjections(DATA, lags=2, identification=external(PROXY, flip=["money"]))
    np.testing.assert_allclose(flipped.irf(2), -projections.irf(2))


def test_newey_west_agrees_with_statsmodels():
    scores = np.random.default_rng(0).normal(size=(50, 3))
    np.testing.assert_allclose(newey_west(scores, 4), sm.stats.sandwich_covariance.S_hac_simple(scores, 4))


@pytest.mark.parametrize("kind", ["recursive", "observed", "external"])
@pytest.mark.slow
def test_the_joint_covariance_agrees_with_repeated_samples(kind):
    targets = []
    for seed in range(300):
        data, shock, proxy = economy(600, seed)
        options = {"observed": {"shocks": {"money": shock}}, "external": {"identification": external(proxy)}}
        projections = qb.LocalProjections(data, lags=1, **options.get(kind, {}))
        targets.append(projections.target(max_horizon=2, responses={"r": "r", "level": "cumsum(y)"}))
    estimates, stated = np.array([t.estimate for t in targets]), np.mean([t.covariance for t in targets], 0)
    impact = np.linalg.cholesky(IMPACT @ IMPACT.T) if kind == "recursive" else IMPACT
    r, y = np.transpose([np.linalg.matrix_power(SLOPES, h) @ impact[:, 0] for h in range(3)])
    np.testing.assert_allclose(estimates.mean(0)[:6], [*r, *y.cumsum()], atol=0.03)
    # From 300 samples, a variance is uncertain by 8% and a correlation by 0.06. This allows 3.5 times as much.
    scale = np.outer(stated.diagonal(), stated.diagonal()) ** 0.5
    np.testing.assert_allclose(np.cov(estimates.T) / scale, stated / scale, atol=0.28)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({"identification": qb.identification.LongRun()}, {}, "need a VAR"),
        ({"shocks": {"e": SHOCK}, "identification": external(PROXY)}, {}, "not both"),
        ({"shocks": SHOCK}, {}, "must map names to series"),
        ({"shocks": {"e": DATA.r.shift()}}, {}, "exact combination of the controls"),
        ({}, {"max_horizon": 375}, "horizon 375 has 4 complete periods"),
        ({}, {"hac_lags": 500}, "Lower it"),
        ({}, {"normalisation": [("y", "r", 0, 1)]}, "zero by assumption"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.LocalProjections(DATA, lags=1, **model).target(**({"max_horizon": 2} | options))
