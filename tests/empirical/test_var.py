import jax
import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR

import qbjax as qb
from qbjax.studies.catalogue import find_study
from qbjax.studies.study import read_study
from tests.problems import DATA

KEY = jax.random.key(0)


def simulated(periods=400, size=4, seed=0):
    rng = np.random.default_rng(seed)
    slopes, mixing = (
        0.4 * np.eye(size) + 0.1 * rng.normal(size=(size, size)),
        np.eye(size) + 0.3 * rng.normal(size=(size, size)),
    )
    values = np.zeros((periods, size))
    for t in range(1, periods):
        values[t] = 1 + slopes @ values[t - 1] + mixing @ rng.normal(size=size)
    return pd.DataFrame(values, columns=list("abcd")[:size])


@pytest.mark.slow
def test_us_target_matches_the_reference():
    study = read_study(find_study("us-frictions"))
    target, expected = (
        study.matchings["baseline"].make_target(KEY),
        qb.read_target(DATA / "us_var_responses.csv", nobs=229, max_horizon=14),
    )
    assert (target.nobs, len(target), target.labels) == (229, 397, expected.labels)
    np.testing.assert_allclose(target.estimate, expected.estimate, atol=1e-6, rtol=0)
    # Two runs of 5,000 draws: 1.4% apart for normal responses, and more for these fat-tailed ones.
    assert np.median(np.abs(target.se / expected.se - 1)) < 0.02
    np.testing.assert_allclose(target.se, expected.se, rtol=0.1)


def test_recursive_agrees_with_statsmodels():
    ours, theirs = qb.VAR(simulated(), lags=3), VAR(simulated()).fit(3)
    np.testing.assert_allclose(ours.coefficients, theirs.coefs, atol=1e-11)
    np.testing.assert_allclose(ours.residuals, theirs.resid, atol=1e-10)
    np.testing.assert_allclose(ours.irf(10), theirs.irf(10).orth_irfs, atol=1e-11)
    assert ours.largest_root == pytest.approx(1 / np.abs(theirs.roots).min(), rel=1e-6)


def test_bootstrap_errors_agree_with_the_delta_method():
    data = simulated(2000, size=2)
    target = qb.VAR(data, lags=1).target(KEY, max_horizon=3, replications=4000)
    expected = VAR(data).fit(1).irf(3).stderr(orth=True)
    assert ("b", "a", 0) not in target.labels
    assert len(target) == 15
    picked = [expected[horizon, "ab".index(variable), "ab".index(shock)] for shock, variable, horizon in target.labels]
    np.testing.assert_allclose(target.se, picked, rtol=0.1)


def test_long_run_scheme_meets_its_definition():
    responses = qb.VAR(simulated(), lags=2, identification=qb.identification.LongRun()).irf(200)
    np.testing.assert_allclose(responses[0] @ responses[0].T, VAR(simulated()).fit(2).sigma_u, atol=1e-10)
    np.testing.assert_allclose(np.triu(responses.sum(0), 1), 0, atol=1e-10)
    assert (responses.sum(0).diagonal() > 0).all()


@pytest.mark.parametrize(("lags", "long_run", "policy"), [(1, 1, "d"), (3, 2, "c")])
def test_mixed_scheme_meets_its_restrictions(lags, long_run, policy):
    scheme = qb.identification.Mixed(long_run=long_run, policy=policy)
    var, position = qb.VAR(simulated(), lags=lags, identification=scheme), "abcd".index(policy)
    responses = var.irf(300)
    np.testing.assert_allclose(np.triu(responses.sum(0), 1)[:long_run], 0, atol=1e-9)
    np.testing.assert_allclose(responses[0, :position, position], 0, atol=1e-12)
    shocks = np.linalg.solve(responses[0], var.residuals.T)
    np.testing.assert_allclose(np.cov(shocks)[long_run:], np.eye(4)[long_run:], atol=1e-9)


def test_explosive_var_warns_and_refuses_to_redraw_forever():
    data = simulated(size=2).assign(b=lambda frame: frame.b + 1.03 ** np.arange(400))
    with pytest.warns(qb.QbjaxWarning, match="explosive"), pytest.raises(qb.InputError, match='explosive="keep"'):
        qb.VAR(data, lags=1).target(KEY, max_horizon=3)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(b=d.b.where(d.index != 7)), {}, "'b' is nan at 7"),
        (lambda d: d.assign(c=d.a - d.b), {}, "'c' is constant, or an exact combination"),
        (lambda d: d.assign(c=1.0), {}, "'c' is constant"),
        (lambda d: d.assign(date="1959Q1"), {}, "'date' does not hold numbers"),
        (lambda d: d.head(10), {}, "at least 15 periods"),
        (lambda d: d.set_axis(pd.period_range("1900Q1", periods=400, freq="Q")).drop("1950Q1"), {}, "jump from 1949Q4"),
        (lambda d: d, {"lags": 0}, "lags must be"),
        (lambda d: d, {"identification": qb.identification.Recursive({"money": "dd"})}, "Did you mean 'd'"),
        (lambda d: d, {"identification": qb.identification.Mixed(long_run=2, policy="b")}, "must come after"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.VAR(change(simulated()), **({"lags": 2} | options))


def test_shipped_data():
    series, levels = qb.datasets.us_var(), qb.datasets.us_quarterly()
    assert (str(series.index[0]), str(series.index[-1]), series.shape) == ("1951Q2", "2008Q4", (231, 14))
    np.testing.assert_allclose(series.inflation, 400 * np.log(levels.gdp_deflator).diff()[series.index], atol=1e-8)
