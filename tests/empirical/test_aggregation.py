import jax
import numpy as np
import pandas as pd
import pytest
import scipy.signal

import qbjax as qb
from qbjax.inference.bootstrap.target_errors import draw_errors
from qbjax.target import (
    Derivation,
    caveats_of,
    derivation_of,
    provenance_of,
    with_caveats,
    with_derivation,
    with_draws,
    with_instrument,
)

RANDOM = np.random.default_rng(0)
MONTHS = np.arange(12)
LABELS = [("e", name, month) for name in "ry" for month in range(1, 6)]
VALUES = np.array([0.3, 0.2, 0.15, 0.1, 0.05, -0.1, -0.2, -0.4, -0.5, -0.3])
TERMS = 0.003 * RANDOM.normal(size=(40, 10))
OPTIONS = {"labels": LABELS, "nobs": 40, "normalisation": [("e", "r", 0, 0.25)]}
ZERO_IMPACT = {("e", "y", 0): 0.0}
DATA = dict(zip("yr", scipy.signal.lfilter([1], [1, -0.8], RANDOM.normal(size=(2, 300))), strict=True))
MODEL = qb.Model(
    lambda ahead, now, past, shock, p: [now.r - p.rho * past.r - p.sigma * shock.e],
    variables=["r"],
    shocks=["e"],
    parameters={"rho": 0.5, "sigma": 1.0},
    steady_state=0,
)


def by_hand(values):
    """The second quarter's mean of r, and the quarters' sums of y, when the first quarter's mean of r is 0.25."""
    r, y = np.r_[0.25, values[:5]], np.r_[0, values[5:]]
    return np.array([r[3:].mean(), y[:3].sum(), y[3:].sum()]) * 0.25 / r[:3].mean()


def aggregate(target):
    return qb.aggregate_target(target, 3, how={"y": "sum"}, fixed=ZERO_IMPACT)


def one_series(values, **options):
    labels = [("e", "r", horizon) for horizon in options.pop("horizons", range(len(values)))]
    return qb.Target(values, 1e-4 * np.eye(len(values)), labels=labels, **options)


@pytest.mark.parametrize(("how", "first"), [("mean", 2.71 / 3), ("sum", 2.71), ("last", 0.81)])
def test_a_monthly_ar1_becomes_a_quarterly_one(how, first):
    covariance = np.cov(np.random.default_rng(1).normal(size=(12, 30)))
    monthly = qb.Target(0.9**MONTHS, covariance, labels=[("e", "r", h) for h in MONTHS], nobs=480, var_parameters=2)
    quarterly = qb.aggregate_target(monthly, 3, how=how)
    np.testing.assert_allclose(quarterly.estimate, first * 0.729 ** np.arange(4))
    np.testing.assert_allclose(MODEL.responses(quarterly)({"rho": 0.729, "sigma": first}), quarterly.estimate)
    by_rows = pd.DataFrame(covariance).groupby(MONTHS // 3).agg(how)
    np.testing.assert_allclose(quarterly.covariance, by_rows.T.groupby(MONTHS // 3).agg(how))
    assert (quarterly.nobs, quarterly.var_parameters, caveats_of(quarterly)) == (480, 2, ())


def test_a_normalisation_is_restated_for_the_model():
    monthly = one_series(0.25 * 0.9 ** MONTHS[1:], horizons=MONTHS[1:], normalisation=[("e", "r", 0, 0.25)])
    quarterly = qb.aggregate_target(monthly, 3)
    assert [label.horizon for label in quarterly.labels] == [1, 2, 3]
    np.testing.assert_allclose(MODEL.responses(quarterly)({"rho": 0.729}), quarterly.estimate)
    in_steps, at_once = qb.aggregate_target(quarterly, 2), qb.aggregate_target(monthly, 6)
    np.testing.assert_allclose(in_steps.estimate, [0.25 * 0.9**6])
    np.testing.assert_allclose(in_steps.covariance, at_once.covariance)
    later = one_series([0.1, 0.2, 0.3, 0.4, 0.6], horizons=[0, 1, 2, 3, 5], normalisation=[("e", "r", 4, 2.0)])
    quarterly = qb.aggregate_target(later, 3)
    assert quarterly.normalisation == (("e", "r", 1, 2.0),)
    np.testing.assert_allclose(quarterly.estimate, [0.4])


class Known(Derivation):
    def influence(self, labels):
        return TERMS[:, [LABELS.index(label) for label in labels]]


def test_the_delta_method_maps_the_covariance_and_the_influence():
    monthly = with_derivation(qb.Target(VALUES, TERMS.T @ TERMS, **OPTIONS), Known(np.arange(40), "M"))
    quarterly = aggregate(with_instrument(with_caveats(monthly, ["Take care."]), 25.0))
    steps = 1e-6 * np.eye(10)
    terms = TERMS @ np.array([by_hand(VALUES + step) - by_hand(VALUES - step) for step in steps]) / 2e-6
    assert quarterly.labels == (("e", "r", 1), ("e", "y", 0), ("e", "y", 1))
    np.testing.assert_allclose(quarterly.estimate, by_hand(VALUES))
    np.testing.assert_allclose(quarterly.covariance, terms.T @ terms, rtol=1e-7)
    np.testing.assert_allclose(derivation_of(quarterly).influence(quarterly.labels[::-1]), terms[:, ::-1], atol=1e-10)
    assert (derivation_of(quarterly).frequency, quarterly.first_stage_f) == ("M", 25.0)
    assert caveats_of(quarterly) == ("Take care.",)


def test_each_draw_is_scaled_by_its_own_response():
    draws = VALUES + 10 * TERMS
    monthly = with_draws(qb.Target(VALUES, np.cov(draws.T), **OPTIONS), draws, set_identified=True, acceptance=0.2)
    quarterly, expected = aggregate(monthly), np.array([by_hand(draw) for draw in draws])
    np.testing.assert_allclose(quarterly.draws, expected)
    np.testing.assert_allclose(quarterly.covariance, np.cov(expected.T))
    assert (quarterly.set_identified, quarterly.acceptance) == (True, 0.2)


def test_a_traced_target():
    def quarterly(values):
        return aggregate(qb.Target(values, TERMS.T @ TERMS, **OPTIONS))

    traced, direct = jax.jit(quarterly)(VALUES), quarterly(VALUES)
    assert traced.labels == direct.labels
    np.testing.assert_allclose(traced.estimate, by_hand(VALUES))
    np.testing.assert_allclose(traced.covariance, direct.covariance)


def test_a_response_that_the_new_scale_fixes_is_left_out_or_under_jit_is_nan():
    def quarterly(values):
        twice = np.kron([[1, 2], [2, 4]], 1e-4 * np.eye(5))
        return qb.aggregate_target(qb.Target(values, twice, **OPTIONS), 3, fixed={("e", "y", 0): 0.5})

    values = np.r_[VALUES[:5], 2 * VALUES[:5]]
    assert quarterly(values).labels == (("e", "r", 1), ("e", "y", 1))
    assert np.isnan(jax.jit(quarterly)(values).estimate).tolist() == [False, True, False]


def test_standard_errors_alone_give_the_worst_case():
    monthly = qb.Target(np.ones(3), se=[0.1, 0.2, 0.6], labels=[("e", "r", h) for h in range(3)])
    with pytest.warns(qb.QbjaxWarning, match="upper bounds"):
        quarterly = qb.aggregate_target(monthly, 3)
    assert quarterly.covariance is None
    assert quarterly.se == pytest.approx([0.3])
    assert "upper bounds" in str(quarterly.notes)
    exact = qb.aggregate_target(monthly, 3, how="last")
    assert (exact.se.tolist(), caveats_of(exact)) == ([0.6], ())


def test_a_tables_zero_impact_counts_and_a_missing_one_is_refused():
    table = pd.DataFrame({"horizon": range(4), "y": [0, 0.3, 0.6, 0.1], "y_se": [0, 0.1, 0.1, 0.1]})
    with pytest.warns(qb.QbjaxWarning, match="fixed by assumption"):
        monthly = qb.read_target(table, shock="e", covariance=0.01 * np.eye(3))
    with pytest.warns(qb.QbjaxWarning, match=r"Left out 1 response.* at horizon 3\. .* up to horizon 5"):
        quarterly = qb.aggregate_target(monthly, 3)
    np.testing.assert_allclose([*quarterly.estimate, *quarterly.se], [0.3, 0.02**0.5 / 3])
    with pytest.raises(qb.InputError, match=r"lacks the response of y to e at horizon 0.*\('e', 'y', 0\): 0.0"):
        qb.aggregate_target(qb.read_target(table[1:], shock="e"), 3)


def test_projections_bring_the_values_that_they_left_out():
    """The impact on `total` is fixed at the shock's size, and that on `y` at zero."""
    projections = qb.LocalProjections(DATA, lags=1, identification=qb.identification.Recursive({"e": "r"}))
    scale = {"max_horizon": 5, "responses": {"r": "r", "y": "y", "total": "cumsum(r)"}}
    paths = projections.irf(5)[..., 0]
    y, r, total = (x.reshape(2, 3).mean(1) for x in (*paths.T, paths[:, 1].cumsum()))
    quarterly = qb.aggregate_target(projections.target(normalisation=[("e", "r", 0, 0.25)], **scale), 3)
    np.testing.assert_allclose(quarterly.estimate, np.r_[r[1], y, total] * 0.25 / r[0])


@pytest.fixture(scope="module")
def from_a_var():
    var = qb.VAR(DATA, lags=1, identification=qb.identification.Recursive({"e": "r"}))
    return var.target(0, max_horizon=5, normalisation=[("e", "r", 0, 0.25)], replications=64)


def test_resampling_draws_aggregated_responses(from_a_var):
    quarterly, key = qb.aggregate_target(from_a_var, 3, how={"y": "sum"}), jax.random.key(1)
    months = from_a_var.estimate + draw_errors(from_a_var, key, 32, "auto")
    expected = np.array([by_hand(np.roll(draw, 5))[[1, 2, 0]] for draw in months])
    np.testing.assert_allclose(quarterly.estimate + draw_errors(quarterly, key, 32, "auto"), expected, rtol=1e-9)
    assert provenance_of(from_a_var).estimator.selection.aggregations == ()
    with pytest.raises(qb.InputError, match=r"aggregated, .* Use model\.responses"):
        MODEL.var_responses(quarterly)


@pytest.mark.slow
def test_the_double_bootstrap_of_a_quarterly_model():
    """The model's one parameter is the one response, so both have the same sampling error."""
    var = qb.VAR({"r": DATA["r"]}, lags=1, identification=qb.identification.Recursive({"e": "r"}))
    target = qb.aggregate_target(var.target(0, max_horizon=5, normalisation=[("e", "r", 0, 1.0)]), 3)
    matched = qb.match(qb.MinimumDistance(MODEL.responses(target), target), {"rho": (0, 0.99)}, 0)
    assert matched.params["rho"] == pytest.approx(var.coefficients.item() ** 3)
    result = qb.double_bootstrap(matched, 1, replications=400, inner=64)
    assert np.std(result.params["rho"]) == pytest.approx(target.se[0], rel=0.15)
    with pytest.raises(qb.InputError, match=r"aggregated, so the model cannot simulate"):
        qb.double_bootstrap(matched, 1, source="model")


@pytest.mark.parametrize(("second", "message"), [(-0.24, "errors unreliable"), (-1.0, "the shock is reversed")])
def test_a_doubtful_scale_is_a_caveat(second, message):
    monthly = one_series([second, 0.0, 1.0, 1.0, 1.0], horizons=range(1, 6), normalisation=[("e", "r", 0, 0.25)])
    with pytest.warns(qb.QbjaxWarning, match=message):
        assert message in caveats_of(qb.aggregate_target(monthly, 3))[0]


SCALED = {"horizons": range(1, 6), "normalisation": [("e", "r", 0, 1.0)]}


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (qb.Target([1.0], se=[1.0]), {}, "labels each entry"),
        (one_series([1, 1, 1]), {"periods": 1.5}, "periods must be a whole number"),
        (one_series([1, 1, 1]), {"periods": 4}, "reaches horizon 3"),
        (one_series([1, 1, 1]), {"how": "lats"}, "Did you mean 'last'"),
        (one_series([1, 1, 1]), {"how": {"R": "sum"}}, "Unknown variable 'R'"),
        (one_series([1, 1, 1]), {"fixed": [("e", "r", 0)]}, "fixed must map"),
        (one_series([1, 1, 1]), {"fixed": {("e", "r", 0): 0}}, "already has a value"),
        (one_series([1, 1], horizons=[1, 2]), {"fixed": {("e", "r", 0): np.nan}}, "finite"),
        (one_series([1, 1], horizons=[0, 2]), {}, "lacks the response of r to e at horizon 1"),
        (one_series([-0.5, -0.5, 1, 1, 1], **SCALED), {}, "which is zero"),
        (one_series([1, 1], **SCALED | {"horizons": [1, 2]}), {}, "Every one .* is fixed"),
    ],
)
def test_bad_input(target, options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.aggregate_target(target, **{"periods": 3} | options)


def test_a_normalisation_needs_its_whole_quarter():
    monthly = one_series([1, 1, 1], normalisation=[("e", "rate", 0, 1.0)])
    with pytest.raises(qb.InputError, match=r"normalised by rate, .* horizons 0 to 2"):
        qb.aggregate_target(monthly, 3)
