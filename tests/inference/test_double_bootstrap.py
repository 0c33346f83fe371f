import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import qbjax as qb
from qbjax.inference.bootstrap.overidentification import j_test_details

KEY = jax.random.key(0)
MODEL = qb.models.small_new_keynesian(calvo=True)
BOUNDS = {"alpha": (0.01, 0.99)}
SCHEME = qb.identification.Recursive({"technology": "pi", "monetary": "R"})


def var_of(key, periods=232, lags=2):
    sample = MODEL.solve().simulate(key, periods)
    return qb.VAR({"pi": sample[:, 0], "R": sample[:, 1]}, lags=lags, identification=SCHEME)


@functools.cache
def target_of(periods=232, max_horizon=3, replications=200):
    return var_of(KEY, periods).target(KEY, max_horizon=max_horizon, replications=replications)


def match_of(target, weighting="diagonal", bounds=BOUNDS, **fixed):
    criterion = qb.MinimumDistance(MODEL.responses(target), target, weighting=weighting)
    return qb.match(criterion.fix(**fixed), bounds, KEY)


def _replication(key, _):
    """The VAR has 11 parameters. Chi-squared holds for its 7 responses to horizon 1, and not for 15 to horizon 3."""
    for_data, for_target, for_bootstrap = jax.random.split(key, 3)
    var = var_of(for_data, 400)
    short, long = (var.target(for_target, max_horizon=h, replications=n) for h, n in ((1, 1000), (3, 100)))
    matches = {name: match_of(long, "optimal", rho_r=value) for name, value in (("true", 0.75), ("wrong", 0.4))}
    draws = qb.double_bootstrap(matches, for_bootstrap, replications=59)
    outputs = {name: qb.j_test(one).p_value <= 0.1 for name, one in draws.items()}
    outputs["covers"] = qb.wald_set(draws["true"], key).contains({"alpha": 0.75})
    outputs["percentile"] = draws["true"].interval("alpha").contains(0.75)
    outputs["statistic"] = 2 * matches["true"].value
    outputs["chi2"] = qb.j_test(match_of(short, "optimal")).p_value <= 0.1
    return outputs


@functools.cache
def experiment():
    return qb.montecarlo.run(_replication, replications=600, chunk=8).values()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("output", "rate"), [("true", 0.1), ("chi2", 0.1), ("covers", 0.9)])
def test_tests_hold_their_size_under_the_true_model(output, rate):
    assert experiment()[output].mean() == pytest.approx(rate, abs=3 * np.sqrt(0.09 / 600))


@pytest.mark.slow
@pytest.mark.optimised
def test_the_j_test_rejects_a_wrong_model():
    assert experiment()["wrong"].mean() > 0.9


@pytest.mark.slow
@pytest.mark.optimised
def test_percentile_intervals_cover_about_as_published():
    """Table 2 of the paper has 84.6% to 89.2% for such designs."""
    assert 0.82 < experiment()["percentile"].mean() < 0.93


@pytest.mark.slow
@pytest.mark.optimised
def test_chi_squared_would_not_hold_for_the_longer_target():
    assert np.mean(experiment()["statistic"] > stats.chi2.ppf(0.9, 14)) > 0.1 + 3 * np.sqrt(0.09 / 600)
    test = qb.j_test(match_of(target_of(), "optimal"))
    assert (test.status, np.isnan(test.p_value)) == ("undefined", True)
    assert "double_bootstrap" in test.status.message


@pytest.mark.slow
@pytest.mark.parametrize("source", ["var", "model"])
def test_in_a_long_sample_the_spread_is_the_sandwich_error(source):
    result = match_of(target_of(4000, replications=2000))
    draws = qb.double_bootstrap(result, KEY, replications=999, inner=200, source=source)
    row = draws.to_frame().loc["alpha"]
    assert row["sd"] == pytest.approx(result.sandwich.se["alpha"], rel=0.1)
    assert abs(row["bias"]) < 0.25 * row["sd"]
    with pytest.raises(qb.InputError, match="Match with weighting"):
        qb.j_test(draws)
    assert "Leave inner out" in qb.wald_set(draws, KEY).status.message


@pytest.mark.slow
def test_recentring_makes_a_wrong_model_true_in_the_bootstrap():
    draws = qb.double_bootstrap(match_of(target_of(), "optimal", rho_r=0.4), KEY, replications=199)
    test = qb.j_test(draws)
    assert np.median(j_test_details(test).draws) == pytest.approx(test.degrees_of_freedom, rel=0.3)
    assert test.p_value == 1 / 200
    assert test.critical_value_at(level=0.9) == np.sort(j_test_details(test).draws)[179]
    assert "bootstrap" in repr(test)


@pytest.mark.slow
def test_halls_interval_reflects_the_errors():
    draws = qb.double_bootstrap(match_of(target_of()), KEY, replications=199)
    for function, transform in (("alpha", lambda x: x), ("1/(1 - alpha*beta)", lambda x: 1 / (1 - 0.99 * x))):
        ordered, estimate = np.sort(transform(draws.params["alpha"])), transform(draws.match.params["alpha"])
        assert tuple(draws.interval(function)) == pytest.approx(2 * estimate - ordered[[189, 9]])
    with pytest.raises(qb.InputError, match="at least 1999 bootstrap draws"):
        draws.interval("alpha", level=0.999)


@pytest.mark.slow
def test_sharing_samples_changes_nothing():
    matches = {"short": match_of(target_of()), "long": match_of(target_of(max_horizon=4))}
    shared = qb.double_bootstrap(matches, KEY, replications=199)["short"]
    alone = qb.double_bootstrap(matches["short"], KEY, replications=199)
    np.testing.assert_allclose(shared.params["alpha"], alone.params["alpha"], rtol=1e-7)
    with pytest.raises(qb.InputError, match="cannot share"):
        qb.double_bootstrap(matches | {"other": match_of(target_of(4000, replications=2000))}, KEY)


@pytest.mark.slow
def test_bounds_and_failures_are_counted():
    target = target_of()
    estimate = match_of(target).params["alpha"]
    bounded = qb.double_bootstrap(match_of(target, bounds={"alpha": (0.01, estimate - 1e-3)}), KEY, replications=199)
    assert (bounded.status, bounded.failed) == ("at edge", 0)
    assert bounded.at_edge == np.sum(bounded.params["alpha"] == estimate - 1e-3) > 50

    def walled(params):
        return jnp.where(params["alpha"] > estimate + 0.005, jnp.nan, MODEL.responses(target)(params))

    with pytest.warns(qb.QbjaxWarning, match=r"of 199 bootstrap estimates failed.*stalled"):
        draws = qb.double_bootstrap(qb.match(qb.MinimumDistance(walled, target), BOUNDS, KEY), KEY, replications=199)
    free = qb.double_bootstrap(match_of(target), KEY, replications=199).params["alpha"]
    np.testing.assert_array_equal(np.isnan(draws.params["alpha"]), free > estimate + 0.005)
    assert (draws.failed, draws.interval("alpha").status) == (np.sum(free > estimate + 0.005), "unreliable")
    with pytest.raises(qb.InputError, match="needs f from"):
        qb.double_bootstrap(draws.match, KEY, source="model")


@pytest.mark.slow
def test_estimates_that_run_off_are_flagged():
    target = target_of()
    highest = match_of(target).params["alpha"] + 0.003
    criterion = qb.MinimumDistance(lambda p: MODEL.responses(target)({"alpha": highest - 0.01 / p["a"]}), target)
    with pytest.warns(qb.QbjaxWarning, match="a ran off without limit"):
        draws = qb.double_bootstrap(qb.match(criterion, {"a": (0.1, None)}, KEY), KEY, replications=199)
    assert (draws.failed, draws.interval("log(a)").status) == (0, "unreliable")
    assert np.isnan(draws.to_frame().loc["a", "sd"])


@pytest.mark.slow
def test_samples_from_the_model_in_the_wrong_units_are_flagged():
    with pytest.warns(qb.QbjaxWarning, match="in the data's units"):
        qb.double_bootstrap(match_of(target_of()), KEY, replications=19, source="model", observables={"pi": "4*pi"})


def test_an_explosive_var_is_refused():
    noise = np.random.default_rng(0).normal(size=(232, 2))
    var = qb.VAR({"pi": noise[:, 0] + 1.03 ** np.arange(232), "R": noise[:, 1]}, lags=2, identification=SCHEME)
    with pytest.warns(qb.QbjaxWarning, match="explosive"):
        target = var.target(KEY, max_horizon=3, replications=200, explosive="keep")
    with pytest.raises(qb.InputError, match=r"explosive.*Difference or detrend"):
        qb.double_bootstrap(match_of(target), KEY)


def test_bad_input():
    target = target_of()
    bare = qb.Target(target.estimate, target.covariance, nobs=230, labels=target.labels)
    for matched, options, message in [
        (match_of(target, "optimal"), {"inner": 15}, "inner=15 draws for 15 responses"),
        (match_of(bare), {}, "needs the VAR and the data"),
        (match_of(target), {"source": "dsge"}, "Unknown source"),
        (match_of(target), {"replications": 5}, "at least 19"),
        (target, {}, "result of qb.match"),
    ]:
        with pytest.raises(qb.InputError, match=message):
            qb.double_bootstrap(matched, KEY, **options)
