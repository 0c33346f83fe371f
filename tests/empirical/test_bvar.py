import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import qbjax as qb
from tests.empirical.economies import NAMES, as_array, economy, noisy, regression

DATA, SHOCKS = economy()
MONEY = {"money": "r"}
schemes = qb.identification


def textbook_posterior(x, y, mean, variances, scale, freedom):
    precision = x.T @ x + np.diag(1 / variances)
    slopes = np.linalg.solve(precision, x.T @ y + mean / variances[:, None])
    products = (y - x @ slopes).T @ (y - x @ slopes) + (slopes - mean).T @ ((slopes - mean) / variances[:, None])
    return slopes, np.linalg.inv(precision), scale + products, freedom + len(y)


def by_bayes_rule(x, y, mean, variances, scale, freedom):
    """The likelihood times the prior over the posterior, at one point and in SciPy's densities."""
    slopes, spread, products, after = textbook_posterior(x, y, mean, variances, scale, freedom)
    sigma = products / after
    likelihood = stats.multivariate_normal(cov=sigma).logpdf(y - x @ slopes).sum()
    prior = stats.multivariate_normal(cov=sigma).logpdf((slopes - mean) / variances[:, None] ** 0.5).sum()
    prior += stats.invwishart(freedom, scale).logpdf(sigma) - len(sigma) / 2 * np.log(variances).sum()
    posterior = stats.matrix_normal(slopes, np.eye(len(slopes)), sigma).logpdf(slopes)
    posterior += stats.invwishart(after, products).logpdf(sigma) - len(sigma) / 2 * np.linalg.slogdet(spread)[1]
    return likelihood + prior - posterior


def ar_variances(y):
    fits = [np.polyfit(series[:-1], series[1:], 1, full=True)[1].item() for series in y.T]
    return np.array(fits) / (len(y) - 3)


def log_density(data, lags, tightness, mu=None, delta=None, scales=None, own=(1, 1, 1), decay=2):
    """Giannone, Lenza and Primiceri's marginal likelihood, from their formulas for the prior's moments."""
    (x, y), first = regression(data, lags), data[:lags].mean().to_numpy()
    scales = ar_variances(y) if scales is None else np.array(scales)
    variances = np.concatenate([[1e7], *(tightness**2 / lag**decay / scales for lag in range(1, lags + 1))])
    mean = np.zeros((len(variances), 3))
    mean[1:4] = np.diag(own)
    rows = np.zeros((0, len(variances) + 3))
    if mu:
        rows = np.vstack([rows, np.column_stack([np.zeros(3), *[np.diag(first)] * lags, np.diag(first * own)]) / mu])
    if delta:
        rows = np.vstack([rows, np.r_[1, np.tile(first, lags + 1)] / delta])
    prior, (dummy_x, dummy_y) = (mean, variances, np.diag(scales), 5), np.hsplit(rows, [-3])
    both = by_bayes_rule(np.vstack([x, dummy_x]), np.vstack([y, dummy_y]), *prior)
    return both - (by_bayes_rule(dummy_x, dummy_y, *prior) if len(rows) else 0)


def gamma_by_mode(mode, sd):
    shape = optimize.brentq(lambda k: (k - 1) * sd / k**0.5 - mode, 1, 50)
    return stats.gamma(shape, scale=sd / shape**0.5)


@pytest.mark.parametrize(
    ("prior", "theirs"),
    [
        ({}, {}),
        ({"sum_of_coefficients": 0.7}, {"mu": 0.7}),
        ({"single_unit_root": 2.0, "decay": 1.0}, {"delta": 2.0, "decay": 1}),
        (
            {
                "sum_of_coefficients": 1.5,
                "single_unit_root": 0.5,
                "own_lag": {"y": 0},
                "scales": {"r": 1, "y": 2, "p": 3},
            },
            {"mu": 1.5, "delta": 0.5, "own": (1, 0, 1), "scales": (1, 2, 3)},
        ),
    ],
)
@pytest.mark.parametrize("periods", [180, 10])
def test_the_marginal_likelihood_follows_from_bayes_rule(prior, theirs, periods):
    data = DATA[20:][:periods]
    bvar = qb.BVAR(data, lags=3, prior=qb.Minnesota(tightness=0.3, **prior))
    assert bvar.log_marginal_likelihood == pytest.approx(log_density(data, 3, 0.3, **theirs), abs=1e-5)
    assert bvar.hyperparameters == {}


def test_the_hyperparameters_maximise_their_posterior():
    prior = qb.Minnesota(sum_of_coefficients=True, single_unit_root=True, scales="estimated")
    found = np.log(list(qb.BVAR(DATA[20:], lags=2, prior=prior).hyperparameters.values()))
    loose, tight = gamma_by_mode(1, 1), gamma_by_mode(0.2, 0.4)

    def log_posterior(x):
        tightness, mu, delta, *scales = np.exp(x)
        priors = tight.logpdf(tightness) + loose.logpdf([mu, delta]).sum()
        priors += stats.invgamma(0.02**2, scale=0.02**2).logpdf(scales).sum()
        return log_density(DATA[20:], 2, tightness, mu, delta, scales) + priors

    for step in 0.01 * np.eye(6):
        below, at, above = (log_posterior(found + k * step) for k in (-1, 0, 1))
        assert max(below, above) < at
        assert abs(above - below) < 0.02 * (2 * at - above - below)  # the peak is within a hundredth of a step
    alone = optimize.minimize_scalar(lambda x: -log_density(DATA, 2, x), bounds=(0.01, 3), method="bounded").x
    ours = qb.BVAR(DATA, lags=2, prior=qb.Minnesota(hyperpriors=False)).hyperparameters["tightness"]
    assert ours == pytest.approx(alone, rel=1e-3)


def test_a_drawn_tightness_follows_its_posterior_and_widens_the_target():
    data, grid = DATA[20:50], np.linspace(0.01, 3, 300)
    logs = np.array([log_density(data, 2, x) for x in grid]) + gamma_by_mode(0.2, 0.4).logpdf(grid)
    totals = integrate.cumulative_trapezoid(np.exp(logs - logs.max()), grid, initial=0)
    bvar = qb.BVAR(data, lags=2, prior=qb.Minnesota(drawn=True))
    draws = bvar.draw_hyperparameters(0, 4000)["tightness"]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, totals / totals[-1])).statistic < 0.035
    # The ratio of these two responses is the slope of p on its own first lag.
    options = {"max_horizon": 1, "replications": 20_000, "normalisation": [("p", "p", 0, 1.0)]}
    slope = bvar.target(0, **options).draws[:, -1]
    x, y = regression(data, 2)
    moments = []
    for tightness in grid:
        variances = np.r_[1e7, tightness**2 / np.outer([1, 4], ar_variances(y)).ravel()]
        mean, spread, products, freedom = textbook_posterior(
            x, y, np.eye(7, 3, -1), variances, np.diag(ar_variances(y)), 5
        )
        moments.append((mean[3, 2], mean[3, 2] ** 2 + spread[3, 3] * products[2, 2] / (freedom - 4)))
    first, second = np.average(moments, 0, np.exp(logs - logs.max()))
    assert (slope.mean(), slope.std()) == pytest.approx((first, (second - first**2) ** 0.5), rel=0.02)


def test_draws_under_the_flat_prior_have_the_textbook_distribution():
    (x, y), count = regression(data := DATA[20:50], 1), 20_000
    slopes = np.linalg.lstsq(x, y)[0]
    products, freedom = (y - x @ slopes).T @ (y - x @ slopes), len(y) - 4
    sigmas = stats.invwishart(freedom, products).rvs(count, np.random.default_rng(0))
    roots, noise = np.linalg.cholesky(sigmas), np.random.default_rng(1).normal(size=(count, 4, 3))
    theirs = (slopes + np.linalg.cholesky(np.linalg.inv(x.T @ x)) @ noise @ roots.mT)[:, 1:].mT @ roots
    bvar = qb.BVAR(data, lags=1, prior="flat")
    target = bvar.target(0, max_horizon=1, replications=count)
    for (shock, variable, horizon), ours in zip(target.labels, target.draws.T, strict=True):
        own = (theirs if horizon else roots)[:, NAMES.index(variable), NAMES.index(shock)]
        assert stats.ks_2samp(ours, own).statistic < 0.022
    np.testing.assert_allclose(target.estimate, np.median(target.draws, 0))
    np.testing.assert_allclose(target.covariance, np.cov(target.draws.T))
    np.testing.assert_allclose(bvar.coefficients[0], slopes[1:].T)
    np.testing.assert_allclose(bvar.irf(0)[0], np.linalg.cholesky(products / (freedom - 4)))
    assert (len(target), target.replications, target.set_identified) == (15, count, False)


def test_the_centre_and_the_bands_come_from_the_draws():
    bvar = qb.BVAR(DATA, lags=2, identification=schemes.Recursive({"money": "y"}))
    median, mean, nearest = (bvar.target(0, max_horizon=3, centre=name) for name in ("median", "mean", "nearest"))
    np.testing.assert_allclose(mean.estimate, median.draws.mean(0))
    distances = (((median.draws - median.estimate) / median.se) ** 2).sum(1)
    np.testing.assert_array_equal(nearest.estimate, median.draws[distances.argmin()])
    frame = median.to_frame(levels=[0.9, 0.68])
    assert list(frame)[-4:] == ["lower_68", "upper_68", "lower_90", "upper_90"]
    np.testing.assert_allclose(frame[["lower_68", "upper_90"]].T, np.quantile(median.draws, [0.16, 0.95], axis=0))
    assert not np.allclose(bvar.target(1, max_horizon=3).estimate, median.estimate)


LONG, LONG_SHOCKS = economy(3000)
SCHEMES = {
    "recursive": schemes.Recursive({"money": "y"}, flip=["money"]),
    "long-run": schemes.LongRun(MONEY),
    "mixed": schemes.Mixed({"money": "r", "policy": "p"}, long_run=1),
    "max-share": schemes.MaxShare(MONEY, periods=(6, 32)),
    "external": schemes.External(MONEY, instrument=noisy(LONG_SHOCKS[0]).mask(LONG.index < 1000)),
    "two instruments": schemes.External({"money": "r", "demand": "y"}, instrument=noisy(LONG_SHOCKS[[0, 1]])),
    "internal": schemes.Internal(MONEY, instrument=noisy(LONG_SHOCKS[0])),
}


@pytest.mark.parametrize("name", SCHEMES)
def test_in_a_long_sample_every_scheme_agrees_with_least_squares(name):
    options = {"lags": 2, "identification": SCHEMES[name]}
    paths, bvar = qb.VAR(LONG, **options).irf(4), qb.BVAR(LONG, **options)
    target = bvar.target(0, max_horizon=4)
    places = [(horizon, bvar.variables.index(v), bvar.shocks.index(shock)) for shock, v, horizon in target.labels]
    assert np.abs((target.estimate - paths[*zip(*places, strict=True)]) / target.se).max() < 0.5
    np.testing.assert_allclose(bvar.irf(4), paths, atol=0.02)


def overidentified():
    """Data that meet the mixed scheme's extra restriction, as the samples of its bootstrap do."""
    var, values = qb.VAR(LONG, lags=2, identification=schemes.Mixed(long_run=1)), np.zeros((3000, 3))
    (first, second), pushes = var.coefficients, LONG_SHOCKS.to_numpy() @ var.irf(0)[0].T
    for t in range(2, 3000):
        values[t] = first @ values[t - 1] + second @ values[t - 2] + pushes[t]
    return pd.DataFrame(values, columns=NAMES)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCHEMES)
def test_in_a_long_sample_the_posterior_is_as_wide_as_the_bootstrap(name):
    options = {"lags": 2, "identification": SCHEMES[name]}
    data = overidentified() if name == "mixed" else LONG
    ours = qb.BVAR(data, prior="flat", **options).target(0, max_horizon=4, replications=4000)
    theirs = qb.VAR(data, **options).target(0, max_horizon=4, replications=2000)
    assert ours.labels == theirs.labels
    np.testing.assert_allclose(ours.se, theirs.se, rtol=0.12)


def test_formulas_and_the_normalisation_apply_in_each_draw():
    bvar = qb.BVAR(DATA, lags=1, identification=schemes.Recursive(MONEY))
    plain = as_array(bvar.target(0, max_horizon=3), draws=True)
    named = {"level": "cumsum(y)", "r": "r", "square": lambda paths: paths["p"] ** 2}
    target = bvar.target(0, max_horizon=3, responses=named, normalisation=[("money", "r", 0, 0.25)])
    scaled, scale = as_array(target, draws=True), 0.25 / plain["r", 0].to_numpy()[:, None]
    np.testing.assert_allclose(scaled["level"], plain["y"].cumsum(axis=1) * scale)
    np.testing.assert_allclose(scaled["square"], plain["p"] ** 2 * scale)
    assert list(scaled["r"]) == [1, 2, 3]
    np.testing.assert_allclose(
        qb.aggregate_target(bvar.target(0, max_horizon=3), 2).draws[:, 0], plain["r"][[0, 1]].mean(axis=1)
    )


def test_explosive_draws_are_kept_unless_they_are_to_be_redrawn():
    walk = pd.DataFrame({"y": np.random.default_rng(0).normal(size=60).cumsum()})
    bvar = qb.BVAR(walk, lags=1, prior=qb.Minnesota(tightness=0.01))
    kept, stable = (bvar.target(0, max_horizon=1, explosive=what).draws for what in ("keep", "redraw"))
    assert 0.2 < (kept[:, 1] > kept[:, 0]).mean() < 0.8
    assert (stable[:, 1] < stable[:, 0]).all()
    assert len(stable) == 1000
    with pytest.raises(qb.InputError, match="gave a stable VAR"):
        qb.BVAR(walk + 1.2 ** np.arange(60)[:, None], lags=1, prior="flat").target(0, max_horizon=1, explosive="redraw")


def test_heavy_tails_are_a_caveat():
    target = qb.BVAR(DATA[:40], lags=1).target(0, max_horizon=20, normalisation=[("r", "y", 20, 1.0)])
    assert any("heavy tails" in note for note in target.notes)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["flat", qb.Minnesota(sum_of_coefficients=True)])
def test_a_mapped_bvar_repeats_the_direct_call(prior):
    def estimate(values, key):
        bvar = qb.BVAR(values, lags=2, prior=prior, identification=schemes.LongRun({"supply": "y1"}), leave_out=[50])
        target = bvar.target(key, max_horizon=3, replications=600)
        return target.estimate, target.covariance, bvar.hyperparameters

    samples, keys = np.stack([DATA[20:100], DATA[100:]]), jax.random.split(jax.random.key(0))
    mapped = jax.jit(jax.vmap(estimate))(samples, keys)
    for ours, direct in zip(jax.tree.leaves(mapped), jax.tree.leaves(estimate(samples[1], keys[1])), strict=True):
        np.testing.assert_allclose(ours[1], direct, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"data": DATA[:17], "lags": 4, "prior": "flat"},
            "posterior is improper: the sample has 13 periods.*minnesota",
        ),
        ({"data": DATA[:21], "lags": 4, "prior": "flat"}, "no finite variance"),
        ({"data": DATA[:4], "lags": 4}, "No period has all its 4 lags"),
        ({"data": DATA[:7], "lags": 4}, "too few for the AR"),
        ({"data": DATA.assign(p=1.0)}, "'p' is constant"),
        ({"prior": "minesota"}, "Did you mean 'minnesota'"),
        ({"prior": qb.Minnesota(own_lag={"q": 0})}, "Unknown variable 'q' in own_lag"),
        ({"data": DATA[:12], "lags": 3, "identification": schemes.Mixed(long_run=1)}, "regressions of its own"),
        ({"exogenous": {"one": np.ones(180)}}, "'one' is constant"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.BVAR(**{"data": DATA, "lags": 2} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tightness": "drawn"}, "add drawn=True"),
        ({"tightness": 0}, "above 0"),
        ({"tightness": 0.2, "drawn": True}, "nothing to draw"),
        ({"single_unit_root": -1}, "single_unit_root"),
        ({"scales": "ols"}, "Unknown choice of scales"),
    ],
)
def test_a_bad_prior_is_refused(options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.Minnesota(**options)


def test_what_a_prior_lacks_is_refused_or_warned_of():
    with pytest.raises(qb.InputError, match="improper, so it has no marginal likelihood"):
        _ = qb.BVAR(DATA, lags=1, prior="flat").log_marginal_likelihood
    with pytest.warns(qb.QbjaxWarning, match="sum_of_coefficients is at the edge of its range"):
        qb.BVAR(1000 + SHOCKS, lags=1, prior=qb.Minnesota(tightness=1.0, sum_of_coefficients=True, hyperpriors=False))


def test_responses_that_have_died_away_are_left_out_with_a_note():
    target = qb.BVAR(SHOCKS, lags=1, prior="flat").target(0, max_horizon=60)
    last = max(label.horizon for label in target.labels if label[:2] == ("0", "0"))
    assert last < 60
    assert f"the response of 0 to 0 at horizon {last + 1} and those after it" in target.notes[0]


def test_explosive_draws_do_not_make_early_responses_look_fixed():
    target = qb.BVAR(DATA[20:45], lags=4, prior="flat").target(0, max_horizon=100)
    assert target.se.max() > 1e12
    assert len(target) == 9 * 101 - 3
