"""Exogenous regressors and left-out periods in both VARs, and what a VAR says without a model."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import qbjax as qb
from qbjax.empirical.var.bootstrap import simulate
from qbjax.target import derivation_of
from tests.empirical.economies import NAMES, economy, noisy, regression

DATA, SHOCKS = economy()
OIL = pd.Series(np.cos(np.arange(200.0)), pd.period_range("1978Q1", periods=200, freq="Q"), name="oil")
PUSHED = DATA + np.outer(OIL["1980":][:180], [2, 0, -1])
schemes = qb.identification


def flat(*arguments, **options):
    return qb.BVAR(*arguments, prior="flat", **options)


@pytest.mark.parametrize("kind", [qb.VAR, flat])
def test_least_squares_on_the_rows_that_touch_no_left_out_period(kind):
    x, y = regression(PUSHED, 2)
    kept = ~PUSHED.index[2:].isin(pd.period_range("2020Q1", "2021Q2", freq="Q"))
    x, y = np.column_stack([x, np.arange(178), OIL.reindex(PUSHED.index)[2:]])[kept], y[kept]
    slopes = np.linalg.lstsq(x, y)[0]
    var = kind(PUSHED, lags=2, deterministic="trend", exogenous=OIL, leave_out=2020)
    np.testing.assert_allclose(var.coefficients, [slopes[1:4].T, slopes[4:7].T])
    np.testing.assert_allclose(var.residuals, y - x @ slopes, atol=1e-10)
    assert var.nobs == 172


@pytest.mark.parametrize("kind", [qb.VAR, qb.BVAR])
@pytest.mark.parametrize("fill", [np.nan, 1e6])
def test_data_in_left_out_periods_have_no_effect(kind, fill):
    spoiled, instrument = DATA.copy(), noisy(SHOCKS[0])
    spoiled.loc["2020"] = spoiled.loc["1980Q2"] = fill
    options = {"lags": "bic", "identification": schemes.External({"money": "r"}, instrument=instrument)}
    ours = kind(spoiled, leave_out=["2020Q1 to 2020Q4", "1980Q2"], **options).target(0, max_horizon=2, replications=50)
    theirs = kind(DATA, leave_out=[2020, pd.Period("1980Q2")], **options).target(0, max_horizon=2, replications=50)
    np.testing.assert_array_equal(ours.estimate, theirs.estimate)
    np.testing.assert_array_equal(ours.covariance, theirs.covariance)


def test_a_left_out_instrument_that_is_ordered_first_has_no_effect():
    instrument = noisy(SHOCKS[0])["1990":]
    ours, theirs = (
        qb.BVAR(DATA, lags=1, leave_out=2020, identification=schemes.Internal({"money": "r"}, instrument=series))
        for series in (instrument, instrument.mask(instrument.index.year == 2020, 500))
    )
    np.testing.assert_array_equal(ours.irf(2), theirs.irf(2))
    assert "missing in 40 of the 176 periods" in ours.target(0, max_horizon=0).notes[0]


def test_masks_and_labels_name_the_same_periods():
    mask = pd.Series(DATA.index.year == 1990, DATA.index)
    theirs = qb.VAR(DATA, lags=1, leave_out=1990).residuals
    for data, leave_out in [(DATA, mask[::-1]), (DATA.to_numpy(), 1 * mask.to_numpy()), (DATA.to_numpy(), "40 to 43")]:
        np.testing.assert_array_equal(qb.VAR(data, lags=1, leave_out=leave_out).residuals, theirs)


def test_leaving_out_the_ends_is_a_shorter_sample():
    prior = qb.Minnesota(sum_of_coefficients=True, single_unit_root=True)
    ours = qb.BVAR(DATA.to_timestamp(), lags=2, prior=prior, leave_out=[("1970", "1984"), DATA.index[-1]])
    theirs = qb.BVAR(DATA["1985":][:-1], lags=2, prior=prior)
    assert ours.log_marginal_likelihood == pytest.approx(theirs.log_marginal_likelihood)
    by_mask = qb.VAR(DATA, lags="aic", max_lags=4, leave_out=DATA.index.year < 1985)
    np.testing.assert_allclose(by_mask.irf(3), qb.VAR(DATA["1985":], lags="aic", max_lags=4).irf(3))


def test_the_bootstrap_rebuilds_the_data_from_their_own_residuals():
    var = qb.VAR(PUSHED, lags=2, exogenous=OIL, leave_out=["1999Q3", 2020])
    _, sample = var._sample.at(2)
    np.testing.assert_allclose(simulate(var._fitted, sample, var.residuals), sample.data, atol=1e-9)
    calm = np.asarray(simulate(var._fitted, sample, 0 * var.residuals))
    np.testing.assert_array_equal(calm[164:166], PUSHED["2021Q1":"2021Q2"])  # it starts again from these
    assert np.abs(calm[166] - PUSHED.loc["2021Q3"] + var.residuals[-14]).max() < 1e-9


@pytest.mark.slow
def test_a_criterion_chooses_among_left_out_periods_under_jit():
    def estimate(values, oil):
        var = qb.VAR(values, lags="aic", max_lags=3, exogenous=oil, leave_out=[[100, 103]])
        return var.irf(2), var.nobs

    inputs = PUSHED.to_numpy(), OIL.reindex(PUSHED.index).to_numpy()
    for traced, direct in zip(jax.jit(estimate)(*inputs), estimate(*inputs), strict=True):
        np.testing.assert_allclose(traced, direct, atol=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"leave_out": ("2020Q1", "2020Q4")}, "could be a span or two periods"),
        ({"leave_out": "covid"}, "not clearly a date"),
        ({"leave_out": "2021 to 2020"}, "ends before it starts"),
        ({"leave_out": "1981 to 2024"}, "have 4 that are not lost to leave_out"),
        ({"leave_out": 2020, "data": DATA.to_numpy()}, "the data have no dates"),
        ({"leave_out": 2020, "data": DATA.mask(DATA.max() == DATA)}, "is nan at"),
        ({"exogenous": OIL["1990":]}, "'oil' has no value at 1980Q3"),
        ({"exogenous": {"covid": 1.0 * (DATA.index.year == 2020)}, "leave_out": 2020}, "'covid' is constant"),
        ({"exogenous": 2 * DATA["y"]}, "explain the variable 'y' exactly"),
        ({"identification": schemes.External({"a": "r"}, instrument=0 * OIL)}, "is 0 in all its 178 periods"),
        ({"exogenous": np.ones(5)}, "has 5 values"),
    ],
)
def test_a_bad_sample_is_refused(options, message):
    with pytest.raises(qb.InputError, match=message):
        (qb.BVAR if "exogenous" in options else qb.VAR)(**{"data": DATA, "lags": 2} | options)


def test_leaving_out_a_period_outside_the_sample_warns():
    with pytest.warns(qb.QbjaxWarning, match="has no effect"):
        assert qb.VAR(DATA, lags=2, leave_out=1920).nobs == 178


def test_the_variance_decomposition_agrees_with_statsmodels():
    analysis = qb.VAR(DATA, lags=2).analyse(0, max_horizon=4, replications=200)
    shares = analysis.variance_decomposition.set_index(["shock", "variable", "horizon"])
    theirs = sm.tsa.VAR(DATA.to_numpy()).fit(2).fevd(5).decomp
    np.testing.assert_allclose(shares["share"], 100 * theirs.transpose(2, 0, 1).ravel(), atol=1e-9)
    bands = shares.loc["r", "y", 4][["lower_90", "lower_68", "share", "upper_68", "upper_90"]]
    assert bands.is_monotonic_increasing
    assert list(analysis.to_frame())[-2:] == ["lower_90", "upper_90"]
    np.testing.assert_array_equal(
        analysis.target.se, qb.VAR(DATA, lags=2).target(0, max_horizon=4, replications=200).se
    )


def test_shares_are_of_linear_formulas_and_add_up():
    bvar = qb.BVAR(DATA, lags=2, identification=schemes.Mixed(long_run=1))
    analysis = bvar.analyse(0, max_horizon=200, responses={"level": "cumsum(r)", "square": "y^2"}, replications=2)
    shares = analysis.variance_decomposition
    np.testing.assert_allclose(shares.groupby("horizon")["share"].sum(), 100)
    assert shares.query("shock == 'r' and horizon == 200")["share"].item() > 95
    assert set(shares["variable"]) == {"level"}
    assert "square is not linear" in analysis.notes[-1]
    with pytest.raises(qb.InputError, match="Unknown option 'bootstrap'"):
        bvar.analyse(0, bootstrap="wild")


def test_the_history_is_the_convolution_of_responses_and_shocks():
    var = qb.VAR(PUSHED, lags=2, exogenous=OIL, leave_out=2020, identification=schemes.Recursive({"money": "y"}))
    analysis, paths = var.analyse(0, max_horizon=1, replications=20), var.irf(180)[..., 0]
    shocks, history = analysis.shocks["money"], analysis.historical_decomposition
    root = np.linalg.cholesky(var.residuals.T @ var.residuals / (172 - 8))
    np.testing.assert_allclose(shocks, np.linalg.solve(root, var.residuals.T)[1])
    assert history.parts == ("money", "others", "exogenous", "initial values")
    np.testing.assert_allclose(history.total, PUSHED.loc[shocks.index])
    for stretch in (shocks[:"2019"], shocks["2021":]):
        theirs = np.convolve(stretch, paths[:, NAMES.index("p")])[: len(stretch)]
        np.testing.assert_allclose(history.contributions["p"]["money"][stretch.index], theirs, atol=1e-10)
    assert np.ptp(history.contributions["p"]["initial values"]["2000":"2019"]) < 1e-4  # only the constant is left
    assert len(repr(history).splitlines()) < 50


def test_an_instrumented_shock_is_the_true_one():
    data, shocks = economy(3000)
    scheme = schemes.External({"money": "r"}, instrument=noisy(shocks[0]))
    found = qb.BVAR(data, lags=1, identification=scheme).analyse(0, max_horizon=0).shocks["money"]
    assert (found - shocks[0]).std() < 0.07


@pytest.mark.slow
@pytest.mark.parametrize("name", ["recursive", "external"])
def test_the_influences_of_a_var_give_its_covariance_and_join_it_to_projections(name):
    data, shocks = economy(3000)
    scheme = schemes.Recursive({"money": "y"})
    if name == "external":
        scheme = schemes.External({"money": "r"}, instrument=noisy(shocks[0]))
    target = qb.VAR(data, lags=1, identification=scheme).target(0, max_horizon=2, replications=4000)
    influence = derivation_of(target).influence(target.labels)
    np.testing.assert_allclose(
        (influence.T @ influence - target.covariance) / np.outer(target.se, target.se), 0, atol=0.15
    )
    projected = qb.LocalProjections(data, lags=1, identification=scheme).target(max_horizon=2)
    joined = qb.join_targets({"var": target, "projections": projected}, aligned=True)
    correlations = (joined.covariance / np.outer(joined.se, joined.se)).diagonal(len(target))
    assert (
        correlations[[label.horizon == 0 for label in target.labels]].min() > 0.97
    )  # on impact they are one estimator


@pytest.mark.slow
@pytest.mark.parametrize("source", ["var", "model"])
def test_the_double_bootstrap_keeps_the_exogenous_regressors_and_the_gap(source):
    def equations(next, current, previous, shocks, params):
        return [current.y - params.rho * previous.y - params.sd * shocks.e]

    model = qb.Model(equations, variables=["y"], shocks=["e"], parameters={"rho": 0.6, "sd": 1.0}, steady_state=0)
    data = pd.DataFrame({"y": economy(size=1)[0]["r"] + 3 * OIL}).dropna()
    data.loc["2020"] = 1e6
    options = {"exogenous": {"oil": OIL, "before": OIL.shift()}, "leave_out": 2020}
    var = qb.VAR(data, lags=1, identification=schemes.MaxShare({"e": "y"}, horizons=4), **options)
    target = var.target(0, max_horizon=1)
    matched = qb.match(qb.MinimumDistance(model.responses(target), target), {"rho": (0, 0.99), "sd": (0.1, 5)}, 0)
    frame = qb.double_bootstrap(matched, 0, replications=400, inner=20, source=source).to_frame()
    rho, sd = frame["estimate"]
    np.testing.assert_allclose(frame["sd"], [((1 - rho**2) / var.nobs) ** 0.5, sd / (2 * var.nobs) ** 0.5], rtol=0.15)


@pytest.mark.parametrize("kind", ["recursive", "observed", "external"])
def test_projections_drop_the_periods_that_touch_a_left_out_one(kind):
    shock, spoiled = noisy(SHOCKS[0]), DATA.copy()
    spoiled.loc["2020"] = np.nan
    options = {
        "recursive": {"identification": schemes.Recursive({"money": "r"})},
        "observed": {"shocks": {"money": shock}},
        "external": {"identification": schemes.External({"money": "r"}, instrument=shock)},
    }[kind]
    ours = qb.LocalProjections(spoiled, lags=1, leave_out=2020, **options)
    impulse, paths = shock if kind == "observed" else spoiled["r"], ours.irf(6)[..., 0]

    def slope(variable, horizon):
        controls = [spoiled.shift(), *[shock.shift()] * (kind == "observed")]
        series = [spoiled[variable].shift(-horizon), impulse, shock if kind == "external" else impulse, *controls]
        table = pd.concat([*series, spoiled["y"]], axis=1).dropna().to_numpy()[:, :-1]
        y, x, z = sm.OLS(table[:, :3], sm.add_constant(table[:, 3:])).fit().resid.T
        return z @ y / (z @ x)

    for horizon in (1, 6):
        assert paths[horizon, 2] / paths[0, 0] == pytest.approx(slope("p", horizon) / slope("r", 0))
    assert ours.nobs == 174


@pytest.mark.slow
@pytest.mark.parametrize("instrumented", [False, True])
def test_projections_without_a_long_stretch_have_the_errors_of_the_rest(instrumented):
    data, shocks = economy(3000)
    scheme = (
        schemes.External({"a": "r"}, instrument=noisy(shocks[0])) if instrumented else schemes.Recursive({"a": "r"})
    )
    options = {"lags": 1, "identification": scheme, "bias_correction": not instrumented}
    short = qb.LocalProjections(data[:1500], **options)
    gapped = qb.LocalProjections(data.mask(data.index.to_series() >= 1500, axis=0), leave_out="1500 to 2999", **options)
    ours, theirs = gapped.target(max_horizon=3), short.target(max_horizon=3)
    np.testing.assert_allclose(ours.estimate, theirs.estimate, atol=1e-10)
    np.testing.assert_allclose(ours.covariance, theirs.covariance, atol=1e-10)
    np.testing.assert_allclose(gapped.target(0, max_horizon=3, bootstrap="residual").se, theirs.se, rtol=0.2)


def test_a_ratio_with_heavy_tails_is_flagged_and_gets_percentile_bands():
    var = qb.VAR(DATA, lags=2, identification=schemes.Recursive({"money": "r"}))
    assert not var.target(0, max_horizon=4, normalisation=[("money", "r", 0, 1.0)]).notes
    analysis = var.analyse(0, max_horizon=4, levels=0.68, normalisation=[("money", "r", 4, 1.0)])
    assert "heavy tails" in analysis.notes[0]
    row = analysis.to_frame().iloc[0]
    assert row["upper_68"] - row["lower_68"] < row["se"]


def test_a_plot_shows_the_responses_that_are_fixed():
    bvar = qb.BVAR(DATA, lags=1, identification=schemes.Recursive({"money": "y"}))
    axes = qb.plot.responses(bvar.target(0, max_horizon=2, normalisation=[("money", "y", 0, 10.0)]), level=[0.68, 0.9])
    first, second = (next(line for line in ax.lines if line.get_gid() != "zero").get_xydata() for ax in axes[:2])
    assert (first[0].tolist(), second[0].tolist(), second[:, 0].tolist()) == ([0, 0], [0, 10], [0, 1, 2])
    plt.close("all")


def test_parts_of_unlike_frequencies_are_flagged_until_one_is_aggregated():
    months = DATA.set_axis(pd.period_range("2030-01", periods=180, freq="M"))
    monthly, quarterly = (qb.BVAR(data, lags=1).target(0, max_horizon=5) for data in (months, DATA))
    with pytest.warns(qb.QbjaxWarning, match="'m' counts in periods of a month, and 'q' of a quarter"):
        qb.join_targets({"m": monthly, "q": quarterly})
    assert not any(
        "one period" in note for note in qb.join_targets({"m": qb.aggregate_target(monthly, 3), "q": quarterly}).notes
    )
