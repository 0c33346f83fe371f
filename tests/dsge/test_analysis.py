"""Labelled responses, moments, decompositions and forecasts, against Dynare, statsmodels and closed forms."""

import jax
import numpy as np
import pytest
import scipy.integrate
from statsmodels.tsa.filters.bk_filter import bkfilter
from statsmodels.tsa.filters.hp_filter import hpfilter

import qbjax as qb
from qbjax.dsge.analysis.filters import BandPass, HodrickPrescott, OneSidedHodrickPrescott
from qbjax.dsge.analysis.forecasts import forecast
from qbjax.dsge.analysis.linear_solution import LinearSolution
from qbjax.dsge.analysis.moments import theoretical_moments
from qbjax.dsge.analysis.sample_moments import sample_moments
from qbjax.dsge.analysis.variance_decomposition import variance_decomposition
from qbjax.dsge.solution import linear_solution_of
from tests.analysed import DYNARE, assert_close, model


def system(transition, impact, covariance=None):
    """Every variable is a state."""
    (size, shocks), names = np.shape(impact), "abcdefgh"
    return LinearSolution(
        tuple(names[:size]),
        size,
        tuple(f"e{k}" for k in range(shocks)),
        np.arange(size),
        np.zeros(size),
        np.array(transition, float),
        np.array(impact, float),
        np.eye(shocks) if covariance is None else np.array(covariance, float),
        np.zeros(size, bool),
        qb.Status.named("unique"),
    )


def test_responses_are_dynares_and_those_of_irf():
    solution = model().solve()
    table = solution.responses(3).to_frame()
    for name, path in DYNARE["plain"]["irfs"].items():
        variable, shock = name.split("_")
        assert_close(table.loc[shock, variable], path)
    assert not table.loc["idle"].any(axis=None)
    unit = solution.responses(3, size="unit", variables=["p", "c"], shocks="idle").to_frame()
    assert_close(unit, solution.irf(3, size="unit")[:, [5, 0], 0])


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("plain", {}),
        ("hp", {"hp_filter": 1600, "variables": ["y", "c", "p"]}),
        ("band", {"band_pass": (6, 32), "variables": ["y", "c", "p"]}),
    ],
)
def test_moments_and_shares_are_dynares(case, options):
    solution, expected = model().solve(), DYNARE[case]
    moments = solution.moments(lags=2, **options)
    assert_close(moments.mean, expected["mean"])
    assert_close(moments.covariance, expected["var"], atol=1e-14)
    assert_close([moments.correlations(lag) for lag in (1, 2)], expected["autocorr"])
    assert_close(moments.correlations(-1).T, expected["autocorr"][0])
    assert_close(moments.to_frame()["autocorr 2"], np.diag(expected["autocorr"][1]))
    assert_close(solution.variance_decomposition(**options).to_frame(), expected["variance_decomposition"])
    assert moments.notes == (("A unit root leaves these variables without moments: p.",) if case == "plain" else ())


def test_logs_and_forecast_errors_are_dynares():
    solution = model().solve({"corr_e_u": 0.0})
    shares = solution.variance_decomposition(periods=[4, 1]).to_frame()
    assert_close(
        shares.to_numpy().reshape(6, 2, 4), DYNARE["logs"]["conditional_variance_decomposition"] * np.array(100)
    )
    assert list(shares.loc["y"].index) == [1, 4]
    moments = theoretical_moments(linear_solution_of(solution).in_logs())
    assert_close(moments.mean, DYNARE["logs"]["mean"])
    assert_close(moments.covariance, DYNARE["logs"]["var"])
    with pytest.raises(qb.InputError, match="steady state of a is not positive"):
        system([[0.5]], [[1.0]]).in_logs()


def test_a_cointegrated_gap_keeps_its_moments():
    """a is a random walk, b follows it with an AR(1) gap, c is that gap, and d adds up a."""
    transition = [[1, 0, 0, 0], [0.4, 0.6, 0, 0], [-0.6, 0.6, 0, 0], [1, 0, 0, 1]]
    moments = theoretical_moments(system(transition, [[1, 0], [1, 2], [0, 2], [1, 0]]))
    assert_close(moments.sd, [np.nan, np.nan, 2 / 0.8, np.nan])
    assert_close(moments.autocorrelations.loc["c"], 0.6 ** np.arange(1, 6))
    assert np.isnan(theoretical_moments(system([[1.0]], [[1.0]])).to_frame()).all(axis=None)


def test_a_constant_has_no_correlations_and_no_shares():
    """c is the lagged difference of two copies of one process."""
    constant = system([[0.9, 0, 0], [0.3, 0.6, 0], [1, -1, 0]], [[0.1], [0.1], [0]])
    assert theoretical_moments(constant).sd["c"] == 0
    assert theoretical_moments(constant).correlations()["c"].isna().all()
    for periods in (None, 5):
        assert_close(variance_decomposition(constant, periods=periods).to_frame()["e0"], [100, 100, np.nan])


def test_a_shock_that_repeats_another_explains_nothing():
    shares = variance_decomposition(system([[0.5]], [[1, 1, 1]], [[1, 2, 0], [2, 4, 0], [0, 0, 1]])).to_frame()
    assert_close(shares, [[90, 0, 10]])


def test_the_hp_filtered_variance_of_a_random_walk_is_the_integral():
    def density(w):
        weight = 4 * 1600 * (1 - np.cos(w)) ** 2
        return (weight / (1 + weight)) ** 2 / (2 - 2 * np.cos(w)) / np.pi

    moments = theoretical_moments(system([[1.0]], [[1.0]]), cycle=HodrickPrescott(1600))
    assert_close(moments.sd**2, [scipy.integrate.quad(density, 0, np.pi)[0]])
    with pytest.raises(qb.InputError, match="unit root at a frequency"):
        theoretical_moments(system([[-1.0]], [[1.0]]), cycle=HodrickPrescott(1600))


def test_filters_of_samples_are_those_of_statsmodels():
    sample = np.random.default_rng(0).normal(size=(60, 2)).cumsum(0)
    assert_close(HodrickPrescott(1600).cycle(sample)[:, 1], hpfilter(sample[:, 1], 1600)[0], atol=1e-9)
    assert_close(BandPass(6, 32).cycle(sample), bkfilter(sample, 6, 32, 12))
    last = [hpfilter(sample[:end, 0], 1600)[0][-1] for end in (10, 30, 60)]
    assert_close(OneSidedHodrickPrescott(1600).cycle(sample)[[9, 29, 59], 0], last, atol=1e-4)  # its start is not flat


def test_the_moments_of_a_sample_are_dynares():
    theirs = DYNARE["sample"]
    ours = sample_moments(np.array(theirs["series"]), 2, OneSidedHodrickPrescott(100))
    for name, values in zip(("mean", "var", "skewness", "kurtosis"), ours, strict=False):
        assert_close(values, theirs[name])
    assert_close(ours.correlations[1:], theirs["autocorr"])


def test_forecasts_are_dynares():
    start = {"k": 0.2, "z": 1.02, "z(-1)": 0.99, "p": 2.1, "e(0)": 0.01}
    result = model().solve().forecast(3, start=start, level=0.8)
    for table, name in ((result.mean, "Mean"), (result.lower, "HPDinf"), (result.upper, "HPDsup")):
        assert_close(table.T, [DYNARE["forecast"][name][variable] for variable in table])
    assert result.to_frame().loc[("k", 2), "upper"] == result.upper.loc[2, "k"]


def test_a_conditional_forecast_is_the_distribution_of_controlled_paths():
    """The paths are linear in the free shock, so one simulation for each period gives the exact variance."""
    solution = system([[0.7, 0.2], [-0.1, 0.5]], [[1.0, 0.5], [0.3, 1.0]], np.diag([1.0, 4.0]))
    start, path = np.array([1.0, -1.0]), [0.5, np.nan, 2.0]

    def controlled(free):
        shocks = np.column_stack([np.zeros(4), free])
        for period in (0, 2):
            shocks[period, 0] = path[period] - solution.simulate(shocks, start)[period, 0]
        return np.column_stack([solution.simulate(shocks, start), shocks[:, 0]])

    result, mean = forecast(solution, 4, start=start, given={"a": path}, controlled="e0"), controlled(np.zeros(4))
    assert list(result.mean) == ["a", "b", "e0"]
    assert_close(result.mean, mean)
    assert_close(result.sd**2, sum((controlled(free) - mean) ** 2 for free in 2 * np.eye(4)))


def test_a_failed_solution_gives_nan_and_its_status():
    solution = model().solve({"rho": 2.0})
    for result in solution.responses(2), solution.moments(), solution.variance_decomposition(), solution.forecast(2):
        assert result.status == "explosive"
        assert result.to_frame().isna().all(axis=None)
        assert result.notes[0].startswith(solution.status.message)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.responses(2, variables="yy"), "Did you mean 'y'"),
        (lambda s: s.responses(2, shocks=[]), "list of shocks is empty"),
        (lambda s: s.moments(hp_filter=1600, band_pass=(6, 32)), "Choose one filter"),
        (lambda s: s.moments(band_pass=(32, 6)), "longest cycle"),
        (lambda s: s.moments(band_pass=(600, 700)), "keeps none"),
        (lambda s: s.moments(lags=1).correlations(2), "from -1 to 1"),
        (lambda s: s.variance_decomposition(periods=[0]), "at least 1"),
        (lambda s: s.variance_decomposition(periods=4, hp_filter=1600), "not filtered"),
        (lambda s: s.forecast(2, start={"q": 1.0}), "Unknown variable 'q' in start"),
        (lambda s: s.forecast(2, given={"y": [1.0]}), "there are 0 for 1"),
        (lambda s: s.forecast(1, given={"y": [1.0, 1.0]}, controlled="e"), "Raise periods"),
        (lambda s: s.forecast(1, given={"y": "high"}, controlled="e"), "list of numbers"),
        (lambda s: s.forecast(2, given={"y": [1.0]}, controlled="u"), "cannot set y"),
        (lambda s: jax.eval_shape(lambda s: s.moments(), s), "do not work under jit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qb.InputError, match=message):
        call(model().solve())
