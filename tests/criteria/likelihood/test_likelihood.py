import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.signal
import statsmodels.api as sm
from scipy import stats

import qbjax as qb

KEY = jax.random.key(0)
AT = {"rho": 0.9, "size": 0.7, "mean": 0.4}
ERRORS = np.array([0.3, 0.0, 0.5])


def matrices(p, xp=jnp):
    rng = np.random.default_rng(0)
    transition = rng.normal(size=(4, 4))
    transition /= abs(np.linalg.eigvals(transition)).max()
    return p["rho"] * transition, p["size"] * rng.normal(size=(4, 2)), rng.normal(size=(3, 4)), p["mean"] * xp.ones(3)


def written(p):
    *parts, constant = matrices(p)
    return qb.StateSpace(*parts, constant=constant, measurement_error=ERRORS)


def in_statsmodels(data, p=AT, wide=None):
    transition, impact, loading, constant = matrices(p, np)
    model = sm.tsa.statespace.MLEModel(data, k_states=4, k_posdef=2)
    model["transition"], model["selection"], model["state_cov"] = transition, impact, np.eye(2)
    model["design"], model["obs_intercept"], model["obs_cov"] = loading, constant, np.diag(ERRORS**2)
    model.initialize_stationary() if wide is None else model.initialize_known(np.zeros(4), wide * np.eye(4))
    model.ssm.tolerance = 0
    return model


def sample(periods=101, gaps=False):
    data = np.random.default_rng(1).normal(size=(periods, 3))
    if gaps:
        data[0, 1] = data[5] = data[70:80, 2] = data[-1, 0] = np.nan
    return data


@pytest.mark.parametrize(
    ("periods", "gaps", "options"),
    [
        (101, False, {}),
        (101, True, {}),
        (101, True, {"initial": "wide", "presample": 4}),
        (5, False, {"initial": 100.0}),
        (3000, False, {}),
        (3000, True, {"sequential": True}),
    ],
)
@pytest.mark.usefixtures("each_path")
def test_it_agrees_with_statsmodels(periods, gaps, options):
    data = sample(periods, gaps)
    likelihood = qb.Likelihood(written, data, **options)
    wide = 10 if options.get("initial") == "wide" else options.get("initial")
    theirs = in_statsmodels(data, wide=wide).ssm.loglikeobs()[options.get("presample", 0) :]
    np.testing.assert_allclose(likelihood.contributions(AT), theirs, rtol=0, atol=1e-8)
    assert likelihood.log_likelihood(AT) == pytest.approx(theirs.sum(), abs=1e-8, rel=0)
    assert likelihood.nobs == len(theirs)


def test_the_smoother_and_forecasts_agree_with_statsmodels():
    data = sample(gaps=True)
    frame = pd.DataFrame(data, pd.period_range("1990Q1", periods=len(data), freq="Q"), ["a", "b", "c"])
    likelihood, theirs = qb.Likelihood(written, frame), in_statsmodels(data).smooth([])
    paths, states = likelihood.smooth(AT), ["x1", "x2", "x3", "x4"]
    np.testing.assert_allclose(paths.to_frame()[states], theirs.smoothed_state.T, atol=1e-8)
    np.testing.assert_allclose(paths.covariance[:, :4, :4], theirs.smoothed_state_cov.transpose(2, 0, 1), atol=1e-8)
    # Their shock of period t moves the states of t + 1.
    np.testing.assert_allclose(paths.mean["e2"][1:], theirs.smoothed_state_disturbance[1, :-1], atol=1e-8)

    ours, ahead = likelihood.forecast(AT, 6), theirs.get_forecast(6)
    np.testing.assert_allclose(ours.to_frame()[["a", "b", "c"]], ahead.predicted_mean, atol=1e-8)
    np.testing.assert_allclose(ours.covariance[:, :3, :3], ahead.var_pred_mean, atol=1e-8)
    assert str(ours.to_frame().index[0]) == "2015Q2"

    future = np.full((6, 3), np.nan)
    future[:2, 1] = 1.0, 2.0
    held = in_statsmodels(np.vstack([data, future])).ssm.smooth().smoothed_forecasts[0, -6:]
    np.testing.assert_allclose(likelihood.forecast(AT, 6, given={"b": [1.0, 2.0]}).mean["a"], held, atol=1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("each_path")
def test_derivatives_of_two_orders_agree_with_differences_of_statsmodels():
    data = sample(40)
    likelihood, x = qb.Likelihood(written, data), np.array([*AT.values()])

    def ours(x):
        return likelihood.log_likelihood(dict(zip(AT, x, strict=True)))

    def terms(x):
        return in_statsmodels(data, dict(zip(AT, x, strict=True))).ssm.loglikeobs()

    scores = sm.tools.numdiff.approx_fprime(x, terms, centered=True)
    hessian = sm.tools.numdiff.approx_hess3(x, lambda x: terms(x).sum())
    # Under vmap the inverses take another route.
    both = jax.jit(jax.vmap(lambda x: (jax.grad(ours)(x), jax.hessian(ours)(x))))(np.tile(x, (4, 1)))
    np.testing.assert_allclose(both[0][3], scores.sum(0), rtol=1e-6)
    np.testing.assert_allclose(both[1][3], hessian, rtol=1e-4)


def autoregression(p):
    return qb.StateSpace(p["rho"], p["sd"], 1.0, constant=p["mean"])


@pytest.mark.slow
def test_the_sandwich_agrees_with_newey_west_regression():
    noise = np.random.default_rng(2).normal(size=301) * np.linspace(0.5, 2, 301)
    y = scipy.signal.lfilter([1, 0.6], [1, -0.5], noise)
    theirs = sm.OLS(y[1:], sm.add_constant(y[:-1])).fit(cov_type="HAC", cov_kwds={"maxlags": 5})
    intercept, rho = theirs.params
    at = {"rho": rho, "sd": theirs.resid.std(), "mean": intercept / (1 - rho)}
    errors = qb.sandwich(qb.Likelihood(autoregression, y, presample=1, hac_lags=5), at)
    assert errors.se["rho"] == pytest.approx(theirs.bse[1], rel=1e-8)


@pytest.mark.slow
def test_a_model_has_the_normal_density_that_its_responses_imply():
    """The series reach back to a lag, and one state is of no use to them."""

    def equations(ahead, now, past, shock, p):
        return {
            "x": p.rho * past.x + shock.e - now.x,
            "y": 0.9 * ahead.y + now.x + 0.3 * past.x + shock.u - now.y,
            "level": past.level + now.y - now.level,
        }

    options = {"variables": ("x", "y", "level"), "shocks": ("e", "u"), "steady_state": 0.0}
    model = qb.Model(equations, parameters={"rho": 0.6}, **options)
    data, formulas = sample(30)[:, :2], {"change": "2 + diff(y)", "x": "x"}
    likelihood = qb.Likelihood(model, data, observables=formulas, measurement_error={"x": "noise"})
    irf = np.asarray(model.solve().irf(229))
    responses = np.stack([np.diff(irf[:, 1], axis=0, prepend=0), irf[:, 0]], 1)
    moving = np.vstack([np.hstack([*np.zeros((29 - t, 2, 2)), *responses[: 201 + t]]) for t in range(30)])
    density = stats.multivariate_normal(np.tile([2, 0], 30), moving @ moving.T + np.diag(np.tile([0, 0.25], 30)))
    assert likelihood.log_likelihood({"noise": 0.5}) == pytest.approx(density.logpdf(data.ravel()), abs=1e-8)
    assert len(likelihood.state_space({"noise": 0.5}).matrices[0]) == 2
    smoothed = likelihood.smooth({"noise": 0.5})
    np.testing.assert_allclose(2 + np.diff(smoothed.mean["y"]), data[1:, 0], atol=1e-8)

    seen = qb.Likelihood(model, data[:, 0], observables=["level"])
    assert seen.log_likelihood({}) == -np.inf
    assert "unit root or an explosive one" in seen.status({}).message
    assert qb.Likelihood(model, data[:, 0], observables=["level"], initial="wide", presample=1).status({}).ok


@pytest.mark.usefixtures("each_path")
def test_an_overdifferenced_series_is_exact_though_its_gain_never_settles():
    y = np.diff(sample(201)[:, 0])
    likelihood = qb.Likelihood(lambda p: qb.StateSpace.abcd(0.0, 1.0, p["ma"], 1.0), y)
    exact = stats.multivariate_normal(cov=scipy.linalg.toeplitz(np.r_[2, -1, np.zeros(198)])).logpdf(y)
    assert likelihood.log_likelihood({"ma": -1.0}) == pytest.approx(exact, abs=1e-8)


@pytest.mark.slow
def test_both_filters_agree_all_over_a_wide_prior():
    model, rng = qb.models.three_shock_new_keynesian(), np.random.default_rng(3)
    data = qb.Likelihood(model, np.zeros((96, 3)), observables=["x", "pi", "R"]).simulate({}, KEY)
    names = "alpha", "phi_x", "rho_r", "rho_z", "rho_xi", "rho_mk", "sigma_z", "sigma_r", "sigma_mk"
    points = {name: rng.uniform(size=256) for name in names} | {"phi_pi": rng.uniform(0, 4, 256)}
    quick, slow = (
        jax.jit(jax.vmap(qb.Likelihood(model, data, observables=["x", "pi", "R"], sequential=flag).log_likelihood))(
            points
        )
        for flag in (False, True)
    )
    assert 0.5 < np.isfinite(slow).mean() < 1
    # Far below any posterior's mass the forecast errors are nearly singular, and both filters lose digits.
    np.testing.assert_allclose(np.maximum(quick, -1e6), np.maximum(slow, -1e6), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("each_path")
def test_rounding_near_a_singularity_never_looks_like_a_good_fit():
    rng = np.random.default_rng(4)
    data = qb.Likelihood(MODEL, np.zeros((96, 2)), observables=["x", "pi"]).simulate({}, KEY)
    points = {name: rng.uniform(size=2048) for name in ("alpha", "rho_r", "rho_z", "sigma_z")}
    points["sigma_r"] = points["sigma_z"] * 10 ** rng.uniform(-7, -4, 2048)
    values = jax.jit(jax.vmap(qb.Likelihood(MODEL, data, observables=["x", "pi"]).log_likelihood))(points)
    assert np.isfinite(values).any()
    assert values.max() < -1e4


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.slow
@pytest.mark.usefixtures("each_path")
def test_two_series_that_are_nearly_one_keep_their_accuracy(sequential):
    tiny, (first, second) = 1e-4, scipy.signal.lfilter([1], [1, -0.7], sample(100).T[:2])

    def nearly(p):
        return qb.StateSpace(jnp.diag(jnp.array([0.9, p["rho"]])), np.eye(2), [[1.0, 0.0], [1.0, tiny]])

    exact = sum(
        stats.multivariate_normal(cov=scipy.linalg.toeplitz(rho ** np.arange(100)) / (1 - rho**2)).logpdf(y)
        for rho, y in ((0.9, first), (0.5, second))
    )
    likelihood = qb.Likelihood(nearly, np.c_[first, first + tiny * second], sequential=sequential)
    assert likelihood.log_likelihood({"rho": 0.5}) == pytest.approx(exact - 100 * np.log(tiny), abs=1e-4)


def test_simulations_have_the_stationary_moments_from_the_first_period():
    likelihood = qb.Likelihood(written, sample(2))
    draws = np.asarray(jax.jit(jax.vmap(lambda key: likelihood.simulate(AT, key)))(jax.random.split(KEY, 40_000)))
    transition, impact, loading, constant = matrices(AT, np)
    states = scipy.linalg.solve_discrete_lyapunov(transition, impact @ impact.T)
    now, lagged = loading @ states @ loading.T + np.diag(ERRORS**2), loading @ transition @ states @ loading.T
    exact = np.block([[now, lagged.T], [lagged, now]])
    sizes = exact.diagonal() ** 0.5
    np.testing.assert_allclose((np.cov(draws.reshape(-1, 6).T) - exact) / np.outer(sizes, sizes), 0, atol=0.03)
    np.testing.assert_allclose((draws.mean(0) - constant).ravel() / sizes, 0, atol=0.02)


@pytest.mark.slow
def test_the_usual_methods_give_the_conjugate_posterior():
    y = 1 + sample(50)[:, 0]
    likelihood = qb.Likelihood(autoregression, y).fix(rho=0.5, sd=1.0)
    fit = qb.estimate(qb.QuasiPosterior(likelihood, {"mean": qb.priors.Normal(0, 2)}), KEY, progress=False)
    covariance = scipy.linalg.toeplitz(0.5 ** np.arange(50)) / 0.75
    weights = np.linalg.solve(covariance, np.ones(50))
    variance = 1 / (weights.sum() + 1 / 4)
    assert fit.mode.params["mean"] == pytest.approx(variance * weights @ y, abs=1e-6)
    assert fit.draws.params["mean"].var() == pytest.approx(variance, rel=0.05)
    assert fit.evidence.log_qml == pytest.approx(stats.multivariate_normal(cov=covariance + 4).logpdf(y), abs=0.01)


@pytest.mark.slow
def test_a_prior_with_no_interior_mode_is_named():
    likelihood = qb.Likelihood(autoregression, sample(20)[:, 0]).fix(sd=1.0, mean=0.0)
    mode = qb.find_mode(qb.QuasiPosterior(likelihood, {"rho": qb.priors.Beta(0.1, 0.2)}), KEY, progress=False)
    assert mode.status == "at edge"
    assert all(words in mode.status.message for words in ("rho=", "Beta(mean=0.1, sd=0.2)", "no interior mode"))


MODEL = qb.models.two_shock_new_keynesian()
FRAME = pd.DataFrame(sample(20), columns=["x", "pi", "R"])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FRAME, {}, "singular: there are 3 series, and only 2 shocks.*measurement_error.*composite likelihood"),
        (FRAME, {"observables": ["x", "z"]}, "'z'"),
        (FRAME.rename(columns={"pi": "inflation"}), {"observables": ["x", "inflation"]}, "inflation"),
        (FRAME.assign(x=np.nan), {"observables": ["x", "pi"]}, "'x' has no values"),
        (FRAME.assign(x=np.inf), {"observables": ["x", "pi"]}, "'x'"),
        (FRAME, {"observables": "x"}, "must list different series"),
        (FRAME, {"observables": ["x"], "presample": 20}, "only 20 periods"),
        (FRAME, {"observables": ["x"], "initial": "difuse"}, "stationary"),
        (FRAME, {"measurement_error": {"r": 0.1}}, "Did you mean 'R'"),
        (FRAME, {"measurement_error": {"R": -0.1}}, "at least 0"),
        (FRAME.to_numpy(), {"observables": ["x", "pi"]}, "3 columns"),
        (None, {}, "needs data"),
    ],
)
def test_bad_input_is_explained(data, options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.Likelihood(MODEL, data, **options)


def test_a_singularity_that_counting_misses_is_a_status():
    likelihood = qb.Likelihood(lambda p: qb.StateSpace(p["rho"], [1.0, 1.0], [[1.0], [2.0]]), sample(20)[:, :2])
    assert likelihood.log_likelihood({"rho": 0.5}) == -np.inf
    assert "singular" in likelihood.status({"rho": 0.5}).message
    assert np.isnan(likelihood.smooth({"rho": 0.5}).mean["x1"]).all()


def test_fixing_a_shock_away_is_refused():
    likelihood = qb.Likelihood(MODEL, FRAME, observables=["x", "pi"]).fix(sigma_r=0.0)
    with pytest.raises(qb.InputError, match="only 1 shocks"):
        qb.QuasiPosterior(likelihood, {"alpha": qb.priors.Uniform(0, 1)})


@pytest.mark.slow
def test_it_lowers_for_a_gpu():
    likelihood = qb.Likelihood(written, sample())
    batch = jax.jit(jax.vmap(jax.grad(likelihood.log_likelihood)))
    assert jax.export.export(batch, platforms=["cuda"])({k: np.full(8, v) for k, v in AT.items()}).platforms == (
        "cuda",
    )


def test_series_that_are_never_seen_together_may_outnumber_the_shocks():
    y = sample(6)[:, 0]
    data = np.where(np.arange(6)[:, None] % 2 == [0, 1], np.c_[y, 2 * y], np.nan)
    likelihood = qb.Likelihood(lambda p: qb.StateSpace(p["rho"], 1.0, [[1.0], [2.0]]), data)
    exact = stats.multivariate_normal(cov=scipy.linalg.toeplitz(0.5 ** np.arange(6)) / 0.75).logpdf(y)
    assert likelihood.log_likelihood({"rho": 0.5}) == pytest.approx(exact - 3 * np.log(2))
    assert likelihood.status({"rho": 0.5}).ok
