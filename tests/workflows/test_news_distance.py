"""Fitted news, against a model that is solved by stacking its equations and against normal densities from SciPy."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.special import logsumexp

import qbjax as qb
from qbjax.criteria.protocols import centre_and_directions, perfect_fit, review_estimate, weight_root_of
from qbjax.inference.classical.worst_case import linear_moments_of
from qbjax.selection.resampled_qml import ROUGH, closeness
from qbjax.studies.check import describe_study
from qbjax.studies.study import read_study
from qbjax.workflows.resampling import resample
from tests.problems import central_difference

HORIZONS, NOBS, NAMES = 5, 80, ("y", "pi", "R")
FILE = """
var y pi R; varexo m u; parameters kappa h phi; kappa = 0.2; h = 0.4; phi = 1.5;
model(linear);
y = (1 - h)*y(+1) + h*y(-1) - (R - pi(+1));
pi = 0.9*pi(+1) + kappa*y + u;
R = 0.5*R(-1) + 0.5*phi*pi + m;
end;
shocks; var u; stderr 1; end;
"""
AT = {"kappa": 0.25, "h": 0.45}


def stacked(kappa, h, periods=50):
    """The responses `[variable and horizon, period]` to news of m, and those to a surprise in u."""
    one, zero, lead, lag = np.eye(periods), np.zeros((periods, periods)), np.eye(periods, k=1), np.eye(periods, k=-1)
    rows = [[one - (1 - h) * lead - h * lag, -lead, one], [-kappa * one, one - 0.9 * lead, zero]]
    shocks = np.eye(3 * periods)[:, [*range(2 * periods, 2 * periods + HORIZONS), periods]]
    paths = np.linalg.solve(np.block([*rows, [zero, -0.75 * one, one - 0.5 * lag]]), shocks)
    paths = paths.reshape(3, periods, -1)[:, :HORIZONS].reshape(3 * HORIZONS, -1)
    return paths[:, :-1], paths[:, -1]


def labels_of(*shocks):
    return [(shock, name, horizon) for shock in shocks for name in NAMES for horizon in range(HORIZONS)]


def noisy(truth, labels, **options):
    size = len(truth)
    se = np.linspace(0.05, 0.1, size)
    covariance = linalg.toeplitz(0.6 ** np.arange(size)) * np.outer(se, se)
    estimate = np.random.default_rng(0).multivariate_normal(truth, covariance)
    return qb.Target(estimate, covariance, nobs=NOBS, labels=labels, **options)


TARGET = noisy(stacked(0.2, 0.4)[0][:, :3] @ [0.5, -0.2, 0.3], labels_of("m"))


def marginal(estimate, kappa, h, count):
    """Under diagonal weights, with the news integrated out as a normal vector."""
    news, variance = stacked(kappa, h)[0][:, :count], np.diag(TARGET.se**2)
    prior = NOBS * np.linalg.inv(news.T @ np.linalg.solve(variance, news))
    return stats.multivariate_normal(np.zeros(len(news)), variance + news @ prior @ news.T).logpdf(estimate)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("news")).joinpath("m.mod").write_text(FILE)
    table = pd.DataFrame(labels_of("m"), columns=["shock", "variable", "horizon"])
    table.assign(estimate=TARGET.estimate, se=TARGET.se).to_csv(folder / "irf.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def model(folder):
    return qb.read_mod(folder / "m.mod")


@pytest.fixture(scope="module")
def criterion(model):
    return qb.NewsDistance(model, TARGET, news={"m": 3})


def test_the_value_is_the_normal_marginal_and_the_news_are_least_squares(criterion):
    assert float(criterion.log_likelihood(AT)) == pytest.approx(marginal(TARGET.estimate, *AT.values(), 3), abs=1e-7)
    news = stacked(**AT)[0][:, :3]
    path, (squares,), *_ = np.linalg.lstsq(news / TARGET.se[:, None], TARGET.estimate / TARGET.se)
    np.testing.assert_allclose(criterion.fitted_news(AT)["m"], path, atol=1e-9)
    np.testing.assert_allclose(criterion.fitted_responses(AT), news @ path, atol=1e-9)
    assert float(criterion.distance(AT)) == pytest.approx(squares / 2, abs=1e-7)


def test_two_identified_shocks_a_normalisation_and_a_usual_shock_under_full_weights(model):
    """The prior is the g-prior of all the news, given that the normalisation holds."""
    (news, supply), pinned = stacked(**AT), 2 * HORIZONS
    labels = labels_of("a", "u", "b")
    terms = linalg.block_diag(news[:, :3], np.zeros((len(news), 0)), news[:, :2])
    usual, effect = np.r_[0 * supply, supply, 0 * supply], terms[pinned]
    kept = np.delete(np.arange(len(labels)), pinned)[::-1]
    terms, usual = terms[kept], usual[kept]
    target = noisy(usual + terms @ np.ones(5), [labels[k] for k in kept], normalisation=[("a", "R", 0, 0.25)])
    criterion = qb.NewsDistance(model, target, news={"a": ("m", 3), "b": ("m", 2)}, weighting="optimal", g=30)

    prior = 30 * np.linalg.inv(terms.T @ np.linalg.solve(target.covariance, terms))
    gain = prior @ effect / (effect @ prior @ effect)
    spread = terms @ (prior - np.outer(gain, effect @ prior)) @ terms.T
    density = stats.multivariate_normal(usual + terms @ gain * 0.25, target.covariance + spread)
    assert float(criterion.log_likelihood(AT)) == pytest.approx(density.logpdf(target.estimate), abs=1e-6)
    assert effect[:3] @ criterion.fitted_news(AT)["a"] == pytest.approx(0.25)

    others = target.estimate + np.outer([0, 1, -2], target.se)
    terms_at = np.asarray(jax.jit(functools.partial(centre_and_directions, criterion))(AT))[None]
    values = perfect_fit(criterion, ()) + closeness(weight_root_of(criterion), others, terms_at)[:, 0]
    np.testing.assert_allclose(values, density.logpdf(others), atol=1e-6)


def test_one_period_of_news_with_a_normalisation_is_the_usual_match(model):
    entries = {"estimate": TARGET.estimate[:5], "se": TARGET.se[:5], "labels": TARGET.labels[:5]}
    target = qb.Target(**entries, nobs=NOBS, normalisation=[("m", "R", 0, 0.25)])
    usual = qb.MinimumDistance(model.responses(target, size="unit"), target).log_likelihood(AT)
    assert qb.NewsDistance(model, target, news={"m": 1}).log_likelihood(AT) == pytest.approx(float(usual))


def test_the_sandwich_is_that_with_the_news_as_parameters(criterion):
    x = np.r_[list(AT.values()), criterion.fitted_news(AT)["m"]]
    jacobian = central_difference(lambda x: stacked(*x[:2])[0][:, :3] @ x[2:], x, 1e-4)
    sensitivity = (np.linalg.pinv(jacobian / TARGET.se[:, None]) / TARGET.se)[:2]
    errors, worst = qb.sandwich(criterion, AT), qb.sandwich(criterion, AT, worst_case=True)
    np.testing.assert_allclose(errors.covariance, sensitivity @ TARGET.covariance @ sensitivity.T, rtol=1e-6)
    np.testing.assert_allclose(list(worst.se.values()), abs(sensitivity) @ TARGET.se, rtol=1e-6)
    np.testing.assert_allclose(worst.efficient().sensitivity @ jacobian, np.eye(2, 5), atol=1e-6)
    residuals = (TARGET.estimate - criterion.fitted_responses(AT)) / TARGET.se
    (left,) = np.linalg.lstsq(jacobian / TARGET.se[:, None], residuals)[1]
    assert worst.overidentification().statistic == pytest.approx(left, rel=1e-6)


def test_long_paths_of_news_leave_no_trace_of_the_rule(model):
    """Whether the responses under one rule can be reached under another is a question of the span alone."""
    news = np.asarray(model.solve().news("m", 40, 39)).reshape(-1, 40)
    other = np.asarray(model.solve({"phi": 3.0}).news("m", 40, 39)).reshape(-1, 40)[:, :3]
    assert np.linalg.lstsq(news, other)[1].max() < 1e-12
    assert np.linalg.lstsq(news[:, :3], other)[1].max() > 1e-3


def test_failures_are_statuses(criterion, model):
    assert criterion.log_likelihood({"phi": 0.5}) == -np.inf
    assert criterion.status({"phi": 0.5}) == "indeterminate"
    # With a flat Phillips curve no news moves inflation.
    prices = qb.Target(np.ones(HORIZONS), se=np.ones(HORIZONS), nobs=NOBS, labels=labels_of("m")[HORIZONS:-HORIZONS])
    flat = qb.NewsDistance(model, prices, news={"m": 2})
    assert flat.status({"kappa": 0.0, "h": 0.7}) == "not identified"
    assert flat.log_likelihood({"kappa": 0.0, "h": 0.7}) == -np.inf


def test_what_cannot_be_fitted_is_refused(criterion, model):
    rate = qb.Target([1.0, 0.5], se=[0.1, 0.1], labels=[("m", "R", 0), ("m", "R", 1)])
    for target, options, message in [
        (TARGET, {"news": {"m": 6}}, "at most 5"),
        (TARGET, {"news": {"u": 2}}, "shock of the target"),
        (TARGET, {"news": {"m": ("v", 2)}}, "shock of the model"),
        (TARGET, {"news": 3}, "Give it as"),
        (TARGET, {"news": {"m": 2}, "g": 0}, "positive"),
        (rate, {"news": {"m": 2}}, "any model would fit"),
        (rate, {"news": {"m": 1}}, "sample size"),
        (qb.join_targets({"a": TARGET, "b": rate}), {"news": {"m": 2}}, "joined"),
    ]:
        with pytest.raises(qb.InputError, match=message):
            qb.NewsDistance(model, target, **options)
    with pytest.raises(qb.InputError, match="not linear"):
        qb.NewsDistance(model.replace(responses={"y": "y*pi"}), TARGET, news={"m": 2})
    with pytest.raises(qb.InputError, match="do not allow for fitted news"):
        qb.match(criterion, {"kappa": (0, 1)}, key=0)


def test_a_prior_on_the_size_of_the_shock_is_warned_of():
    def equations(next, current, previous, shocks, params):
        return [current.y + current.R, current.pi - current.y, current.R - shocks.m]

    declared = {"variables": NAMES, "shocks": ["m"], "parameters": {"sd": 1.0}, "shock_sd": {"m": "sd"}}
    criterion = qb.NewsDistance(qb.Model(equations, steady_state=0, **declared), TARGET, news={"m": 2})
    with pytest.warns(qb.QbjaxWarning, match="sd drops out"):
        qb.QuasiPosterior(criterion, {"sd": qb.priors.Gamma(1.0, 0.5)})


@pytest.mark.slow
def test_a_model_with_a_block_of_jacobians_gives_the_same_value(model):
    def prices(periods):
        discounted = np.triu(0.9 ** (np.arange(periods) - np.arange(periods)[:, None]))
        return model.with_block({"pi": {"y": 0.25 * discounted, "u": discounted}}, replaces=[1])

    long, short = (qb.NewsDistance(prices(periods), TARGET, news={"m": 3}) for periods in (40, 10))
    assert float(long.log_likelihood({"h": 0.45})) == pytest.approx(marginal(TARGET.estimate, 0.25, 0.45, 3), abs=1e-6)
    with pytest.warns(qb.QbjaxWarning, match="truncation at 10 periods"):
        review_estimate(short, {"h": 0.45})


def study(folder, target, rest=""):
    (path := folder / "s.toml").write_text(
        'model = { file = "m.mod" }\npriors.kappa = { distribution = "Uniform", lower = 0.05, upper = 0.6 }\n'
        f'{rest}\n[target]\nfile = "irf.csv"\nnobs = {NOBS}\n{target}\n'
    )
    return path


def test_a_study_states_its_news(folder):
    lines = list(describe_study(read_study(study(folder, 'news = { m = ["m", 3] }'))))
    assert any("m to 3 periods of news" in line for line in lines)
    for target, rest, message in [
        ("news = { m = 3 }", "[inference]", "do not allow for fitted news"),
        ("news = { m = 3 }", "variants.a.model.order = 2", "first order only"),
        ("news = { m = 2.5 }", "", "whole number"),
        ("news_g = 10", "", "needs news"),
    ]:
        with pytest.raises(qb.InputError, match=message):
            read_study(study(folder, target, rest))


@pytest.mark.slow
def test_a_study_its_minima_and_its_resamples_agree_with_quadrature(folder, monkeypatch):
    """The target has standard errors only, so the report and the saved run also hold worst-case errors."""
    rest = "comparison = { prior_sensitivity = false }\nvariants.a = {}\nvariants.b.model.parameters.h = 0.5"
    errors = np.random.default_rng(1).multivariate_normal(0 * TARGET.se, 4 * TARGET.covariance, 12)
    run = qb.run_study(study(folder, "news = { m = 3 }", rest), out=folder / "run", progress=False)
    monkeypatch.setattr("qbjax.workflows.resampling.choose_resampler", lambda _, source: source)
    monkeypatch.setattr("qbjax.workflows.resampling.draw_errors", lambda *_: errors)
    resampled = resample(run.fits, jax.random.key(0), len(errors), "normal", modified=True)

    grid, estimates = 0.05 + 0.55 * (np.arange(200) + 0.5) / 200, TARGET.estimate + np.vstack([0 * TARGET.se, errors])
    log_qmls = logsumexp([marginal(estimates, kappa, 0.4, 3) for kappa in grid], 0) - np.log(len(grid))
    weighted = (stacked(kappa, 0.4)[0][:, :3] / TARGET.se[:, None] for kappa in grid)
    least = np.min([np.linalg.lstsq(news, (estimates / TARGET.se).T)[1] for news in weighted], 0) / 2
    assert run["a"].evidence.log_qml == pytest.approx(log_qmls[0], abs=0.01)
    assert run["a"].evidence.minimum.value == pytest.approx(least[0], abs=0.002)
    np.testing.assert_allclose(resampled.plain[:, 0], log_qmls[1:], atol=3 * ROUGH)
    given_back = (resampled.modified - resampled.plain)[:, 0]
    np.testing.assert_allclose(given_back, (1 - NOBS**-0.5) * least[1:], atol=0.05)

    assert "count of 3 costs 6.59 log points" in (folder / "run" / "report.html").read_text()
    loaded = qb.load(folder / "run")
    assert qb.compare({name: loaded[name].evidence.minimum for name in "ab"}).to_frame()["parameters"]["a"] == 1 + 3
    assert linear_moments_of(loaded["a"].worst_case).terms.shape == (len(TARGET), 3)
    with pytest.raises(qb.InputError, match="fit the news again"):
        resample(loaded.fits, jax.random.key(0), len(errors), "normal", modified=False)


@pytest.mark.slow
def test_derivatives_under_a_traced_target(model):
    def value(x, estimate):
        target = qb.Target(estimate, se=TARGET.se, nobs=NOBS, labels=TARGET.labels)
        return qb.NewsDistance(model, target, news={"m": 3}).log_likelihood({"kappa": x[0], "h": x[1], "phi": x[2]})

    def expected(x):
        return central_difference(lambda x: marginal(TARGET.estimate, *x, 3), x, 1e-3)

    both = jax.jit(jax.jacfwd(lambda x, estimate: (jax.grad(value)(x, estimate),) * 2, has_aux=True))
    x = np.array([*AT.values(), 1.5])
    hessian, gradient = map(np.asarray, both(x, TARGET.estimate))
    np.testing.assert_allclose(gradient[:2], expected(x[:2]), rtol=1e-5)
    np.testing.assert_allclose(hessian[:2, :2], central_difference(expected, x[:2], 1e-3), rtol=1e-4)
    assert not np.any(both(x * [1, 1, 0.3], TARGET.estimate)[1])
