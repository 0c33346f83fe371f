"""The largest share of the variance, several instruments, an instrument ordered first, and weak instruments."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, linalg, optimize, stats

import qbjax as qb
from tests.empirical.economies import IMPACT, SLOPES, as_array, economy, noisy, regression

DATA, SHOCKS = economy()
MONEY = {"money": "r"}
schemes = qb.identification
CHOLESKY = qb.VAR(DATA, lags=2)
PATHS = CHOLESKY.irf(600)


def identified(scheme, data=DATA, lags=2):
    return qb.VAR(data, lags=lags, identification=scheme)


def share_over(horizons, paths):
    return lambda q: sum(((paths[: h + 1] @ q) ** 2).sum() / (paths[: h + 1] ** 2).sum() for h in horizons)


def variance_within(shortest, longest, cumulate):
    grid = np.linspace(2 * np.pi / longest, 2 * np.pi / shortest, 401)
    transfer = np.exp(-1j * np.outer(grid, np.arange(601))) @ PATHS[:, 1]
    return lambda q: integrate.simpson(np.abs(transfer @ q) ** 2 / (2 - 2 * np.cos(grid)) ** cumulate, x=grid)


@pytest.mark.parametrize(
    ("options", "objective"),
    [
        ({"horizons": 8}, share_over([8], PATHS[:, 1])),
        ({"horizons": range(1, 6)}, share_over(range(1, 6), PATHS[:, 1])),
        ({"horizons": 12, "cumulate": True}, share_over([12], PATHS[:, 1].cumsum(0))),
        ({"horizons": 8, "zero_impact": True}, share_over([8], PATHS[:, 1])),
        ({"periods": (6, 32)}, variance_within(6, 32, False)),
        ({"periods": (8, np.inf)}, variance_within(8, np.inf, False)),
        ({"periods": (6, 32), "cumulate": True}, variance_within(6, 32, True)),
    ],
)
def test_the_shock_of_the_largest_share_is_what_a_search_finds(options, objective):
    free = linalg.null_space(PATHS[:1, 1]) if options.get("zero_impact") else np.eye(3)
    best = optimize.minimize(
        lambda x: -np.log(objective(free @ x / np.linalg.norm(x))), np.ones(free.shape[1]), tol=1e-9
    ).x
    theirs = PATHS[:5] @ free @ best / np.linalg.norm(best)
    ours = identified(schemes.MaxShare({"main": "y"}, **options)).irf(4)[..., 0]
    np.testing.assert_allclose(ours, theirs * np.sign(theirs[:, 1].sum()), atol=2e-5)


def test_further_shocks_of_the_largest_share_are_orthogonal():
    impact = identified(schemes.MaxShare({"first": "y", "second": "y", "third": "r"}, horizons=8)).irf(0)[0]
    np.testing.assert_allclose(impact @ impact.T, PATHS[0] @ PATHS[0].T)
    on_impact = identified(schemes.MaxShare(MONEY, horizons=0, flip=["money"])).irf(3)[..., 0]
    np.testing.assert_allclose(on_impact, -PATHS[:4, :, 0])


@pytest.mark.slow
def test_the_largest_share_has_derivatives_where_eigenvalues_repeat():
    def response(size):
        values = DATA.to_numpy() + size * SHOCKS.to_numpy() ** 2
        return identified(schemes.MaxShare({"news": "y2"}, horizons=1, zero_impact=True), values).irf(2)[2, 0, 0]

    below, at, above = (response(size) for size in (0.0999, 0.1, 0.1001))
    assert jax.jit(jax.grad(response))(0.1) == pytest.approx((above - below) / 2e-4, rel=1e-5)
    assert jax.jit(jax.hessian(response))(0.1) == pytest.approx((above - 2 * at + below) / 1e-8, rel=1e-4)


def test_several_instruments_for_one_shock_are_two_stage_least_squares():
    instruments = pd.DataFrame({"ff4": noisy(SHOCKS[0]), "romer": 5 * noisy(SHOCKS[0], 2) + 3})["1990":]
    var = identified(schemes.External(MONEY, instrument=instruments))
    residuals, z = var.residuals[-len(instruments) :], sm.add_constant(instruments.to_numpy())
    stage = sm.OLS(residuals[:, 0], z).fit()
    ratios = np.linalg.lstsq(sm.add_constant(stage.fittedvalues), residuals)[0][1]
    impact = var.irf(0)[0, :, 0]
    np.testing.assert_allclose(impact / impact[0], ratios)
    assert impact @ np.linalg.solve(PATHS[0] @ PATHS[0].T, impact) == pytest.approx(1)
    robust = sm.OLS(residuals[:, 0], z).fit(cov_type="HC1").fvalue
    np.testing.assert_allclose(var.first_stage.loc["r"], [stage.fvalue, robust, stage.rsquared, len(z)])
    assert var.first_stage_f == pytest.approx(robust)


def test_two_instrumented_shocks_follow_the_formulas_of_mertens_and_ravn():
    instruments = noisy(SHOCKS[[0, 1]] @ np.array([[1.0, 0.4], [-0.3, 1.0]]))
    var = identified(schemes.External({"money": "r", "demand": "y"}, instrument=instruments))
    sigma, moments = PATHS[0] @ PATHS[0].T, (instruments[2:] - instruments[2:].mean()).to_numpy().T @ var.residuals
    ratio, (s11, s21, s22) = (
        np.linalg.solve(moments[:, :2], moments[:, 2:]).T,
        (sigma[:2, :2], sigma[2:, :2], sigma[2:, 2:]),
    )
    z = ratio @ s11 @ ratio.T - (s21 @ ratio.T + ratio @ s21.T) + s22
    b12 = (s21 - ratio @ s11).T @ np.linalg.inv(z) @ (s21 - ratio @ s11)
    b22, b11 = s22 + ratio @ (b12 - s11) @ ratio.T, s11 - b12
    eta = (b12 @ ratio.T + (s21 - ratio @ s11).T) @ np.linalg.inv(b22)
    filtered = np.eye(2) - eta @ ratio
    own = np.linalg.solve(filtered, np.linalg.cholesky(filtered @ b11 @ filtered.T))
    np.testing.assert_allclose(var.irf(0)[0], np.vstack([own, ratio @ own]))


def test_instruments_that_cannot_tell_two_shocks_apart_are_weak():
    both = SHOCKS[0] + SHOCKS[1]
    with pytest.warns(qb.QbjaxWarning, match="instrument is weak"):
        identified(schemes.External({"a": "r", "b": "y"}, instrument={"u": noisy(both), "v": noisy(both, 2)}))
    assert (
        identified(schemes.External({"a": "r"}, instrument={"u": noisy(both), "v": noisy(both, 2)})).first_stage_f > 10
    )


@pytest.mark.slow
def test_the_var_that_a_model_implies_takes_two_instrumented_shocks():
    def equations(next, current, previous, shocks, params):
        now, before = ([getattr(when, name) for name in "ryp"] for when in (current, previous))
        return list(
            jax.numpy.array(now)
            - SLOPES @ jax.numpy.array(before)
            - IMPACT @ jax.numpy.array([shocks.a, shocks.b, shocks.c])
        )

    model = qb.Model(equations, variables=list("ryp"), shocks=list("abc"), parameters={"unused": 1.0}, steady_state=0)
    data, shocks = economy(3000)
    scheme = schemes.External({"a": "r", "b": "y"}, instrument=noisy(shocks[[0, 1]]))
    target = identified(scheme, data, 1).target(0, max_horizon=3)
    assert np.abs((model.var_responses(target)() - target.estimate) / target.se).max() < 3.5


def test_an_instrument_ordered_first_is_a_recursive_var_with_it():
    instrument = noisy(SHOCKS[0])["1985":]
    var = identified(schemes.Internal(MONEY, instrument=instrument))
    by_hand = pd.concat([instrument.reindex(DATA.index, fill_value=instrument.mean()).rename("z"), DATA], axis=1)
    theirs = sm.tsa.VAR(by_hand.to_numpy()).fit(2).irf(4).orth_irfs[..., 0]
    np.testing.assert_allclose(var.irf(4)[..., 0], theirs)
    target = var.target(0, max_horizon=4, replications=50)
    np.testing.assert_allclose(target.estimate, theirs[:, 1:].T.ravel())
    assert [note.split()[:4] for note in target.notes] == [
        ["The", "instrument", "is", "missing"],
        ["Noise", "in", "an", "instrument"],
    ]
    assert target.first_stage_f > 10


def test_an_instrument_ordered_first_finds_news_that_an_external_one_misses():
    news, noise = np.random.default_rng(0).normal(size=(2, 20_001))
    data, instrument = {"y": news[1:] + 2 * news[:-1]}, news[1:] + noise[1:]  # the VAR cannot recover the news
    ours = qb.BVAR(data, lags=8, identification=schemes.Internal({"news": "y"}, instrument=instrument))
    target = ours.target(0, max_horizon=2, normalisation=[("news", "y", 0, 1.0)])
    np.testing.assert_allclose(as_array(target)["y"], [2, 0], atol=0.15)
    assert not target.notes
    missed = identified(schemes.External({"news": "y"}, instrument=instrument), data, 8).irf(1).ravel()
    assert missed[1] / missed[0] == pytest.approx(0.5, abs=0.05)


def test_the_ends_of_a_weak_instrument_band_are_where_its_test_rejects():
    """The statistic's variance is the infinitesimal jackknife's, from weighted regressions and finite differences."""
    (x, y), instrument = regression(DATA, 2), noisy(0.5 * SHOCKS[0]).to_numpy()

    def terms(weights):
        slopes = np.linalg.lstsq(x * weights[:, None] ** 0.5, y * weights[:, None] ** 0.5)[0]
        covariance = np.average(instrument[2:, None] * (y - x @ slopes), 0, weights)
        return np.array([(covariance + slopes[1:4].T @ covariance)[2], covariance[0] / 0.25])

    at, steps = terms(np.ones(178)), 1e-5 * np.eye(178)
    influence = np.array([terms(1 + step) - terms(1 - step) for step in steps]) / 2e-5
    var = identified(schemes.External(MONEY, instrument=instrument))
    options = {"responses": {"level": "cumsum(p)", "r": "r"}, "normalisation": [("money", "r", 0, 0.25)]}
    bands = var.weak_instrument_bands(1, level=0.95, **options)
    lower, estimate, upper, se = (
        getattr(bands, name)["money", "level"][1] for name in ("lower", "median", "upper", "sd")
    )
    for end in (lower, upper):
        assert (at @ [1, -end]) ** 2 / ((influence @ [1, -end]) ** 2).sum() == pytest.approx(stats.chi2(1).ppf(0.95))
    assert (estimate, se) == pytest.approx((at[0] / at[1], np.linalg.norm(influence @ [1, -estimate]) / abs(at[1])))
    assert bands.status.ok
    assert bands.lower["money", "r"][0] == bands.upper["money", "r"][0] == pytest.approx(0.25)


def test_an_irrelevant_instrument_bounds_nothing():
    with pytest.warns(qb.QbjaxWarning, match="weak"):
        var = identified(schemes.External(MONEY, instrument=noisy(0 * SHOCKS[0])))
    bands = var.weak_instrument_bands(1, level=0.99)
    assert "too weak to bound" in bands.status.message
    assert np.isinf(bands.upper.to_numpy()).sum() == np.isinf(bands.lower.to_numpy()).sum() == 5
    with pytest.raises(qb.InputError, match="linear in the variables"):
        var.weak_instrument_bands(1, responses={"square": "y^2"})
    with pytest.raises(qb.InputError, match="one instrument for one shock"):
        CHOLESKY.weak_instrument_bands(1)


EARLY = pd.Series([1.0, 2.0, 0.0], pd.period_range("1950Q1", periods=3, freq="Q"))


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        (lambda: schemes.External(MONEY, instrument=EARLY), "1950Q1 to 1950Q3, so it does not overlap the sample"),
        (lambda: schemes.External(MONEY, instrument={"new": SHOCKS[0], "old": EARLY}), "instrument 'old' has no value"),
        (lambda: schemes.Internal(MONEY, instrument=EARLY), "does not overlap"),
        (lambda: schemes.External(MONEY, instrument={"a": SHOCKS[0], "b": -SHOCKS[0]}), "'b'.* exact combination"),
        (lambda: schemes.External({"a": "r", "b": "y"}, instrument=SHOCKS[0]), "there are 1 for 2 shocks"),
        (lambda: schemes.External({"a": "r", "b": "r"}, instrument=SHOCKS), "a variable of its own"),
        (lambda: schemes.Internal(MONEY, instrument=SHOCKS), "use External"),
        (lambda: schemes.MaxShare(MONEY), "either horizons"),
        (lambda: schemes.MaxShare(MONEY, periods=(0.2, 1.05)), "2 pi / w"),
        (lambda: schemes.MaxShare(MONEY, periods=(8, np.inf), cumulate=True), "infinite at frequency zero"),
        (lambda: schemes.MaxShare(MONEY, horizons=0, zero_impact=True), "explains nothing"),
        (lambda: schemes.MaxShare({"a": "r", "b": "r"}, horizons=0), "not identified"),
    ],
)
def test_bad_schemes_are_refused(scheme, message):
    with pytest.raises(qb.InputError, match=message):
        identified(scheme())
