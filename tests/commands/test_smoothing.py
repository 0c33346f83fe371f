import json
import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import qbjax as qb
from tests.problems import DATA

MOD = DATA / "mod"
DYNARE = json.loads((MOD / "trending.json").read_text())
AHEAD = (MOD / "cases" / "prefilter_forecast.mod").read_text()
MODEL = AHEAD[: AHEAD.index("estimated_params")]
SMOOTH = "calib_smoother(datafile=ahead_obs, prefilter=1);"

pytestmark = pytest.mark.filterwarnings("ignore:.*(loglinear|The file waives)")


@pytest.fixture
def write(tmp_path):
    for file in (MOD / "trending.csv", MOD / "cases" / "ahead_obs.m"):
        shutil.copy(file, tmp_path)

    def write(text):
        (tmp_path / "m.mod").write_text(text)
        return tmp_path / "m.mod"

    return write


def run(path, **options):
    return qb.run_mod(path, progress=False, **options).commands


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(bands include|can disagree|reveal the level of p\\.)")
@pytest.mark.parametrize("name", DYNARE)
def test_the_likelihood_and_the_smoother_give_dynares_figures(write, name):
    answer, rows = DYNARE[name], DYNARE[name]["periods"]
    text, expected = (MOD / "trending.mod").read_text() + answer["text"], dict(answer["paths"])
    if "diffuse" not in name:  # the variances take a program of their own
        text = text.replace(", smoothed_state_uncertainty", "")
        del expected["smoothed_sd"]
    estimation, decomposition = (one.results for one in run(write(text)))
    assert estimation["initial"] == pytest.approx(answer["initial"], abs=1e-6)
    for field, paths in expected.items():
        for variable, path in paths.items():
            close(np.array(estimation[field][variable])[rows], path)
    close(estimation["smoothed_measurement_errors"]["c"][-1], answer["last_error"])
    close([estimation["forecast"][x] for x in answer["forecast"]], list(answer["forecast"].values()))
    close(estimation["lower"]["z"], answer["lower"])
    close(np.array(list(decomposition["decomposition"]["y"].values()))[:, rows], answer["decomposition"])


@pytest.mark.slow
def test_forecasts_get_back_the_mean_that_prefilter_removed(write):
    with pytest.warns(qb.QbjaxWarning, match="bands include the series' means"):
        (estimation,) = run(path := write(AHEAD))
    assert estimation.results["forecast"]["y"] == pytest.approx([6.4319, 5.5123, 4.9605], abs=5e-5)
    assert estimation.results["upper"]["y"][0] == pytest.approx(6.4319 + stats.norm.ppf(0.95), abs=5e-5)
    likelihood = qb.Likelihood(qb.read_mod(path))
    close(likelihood.forecast({"rho": 0.6}, 3).mean["y"], estimation.results["forecast"]["y"])
    close(likelihood.forecast({"rho": 0.6}, 2, given={"y": [np.nan, 9.0]}).mean["y"][1], 9.0)


def test_a_calibrated_smoother_recovers_shocks_that_the_data_determine(write, tmp_path):
    later = "last = oo_.SmoothedShocks.e(end); rho = last/100; calib_smoother(filtered_vars);"
    first, second = run(write(MODEL + SMOOTH + "\n" + later.replace("; ", ";\n")), out=tmp_path / "out")
    data = first.panels["Smoothed variables"]["y"]["data"].to_numpy()
    gaps = data - data.mean()
    assert abs(data.mean()) > 1
    close(first.results["smoothed_variables"]["y"], data)
    close(first.results["smoothed_shocks"]["e"][1:], gaps[1:] - 0.7 * gaps[:-1])
    rho = (gaps[-1] - 0.7 * gaps[-2]) / 100
    close(second.results["filtered_variables"]["y"], data.mean() + rho * gaps)
    assert "Smoothed shocks" in (tmp_path / "out" / "report.html").read_text()


def test_the_report_states_the_level_of_a_commands_bands(write, tmp_path):
    with pytest.warns(qb.QbjaxWarning, match="bands include the series' means"):
        run(write(AHEAD.replace("forecast=3", "forecast=3, conf_sig=0.68")), out=tmp_path / "out")
    qb.save(qb.load(tmp_path / "out"), tmp_path / "again")
    page = (tmp_path / "again" / "report.html").read_text(encoding="utf-8")
    assert "Forecasts, with 68% bands" in page
    assert "bands include the series" in page[page.index("Needs attention") : page.index("</section>")]


def test_groups_add_up_their_shocks_and_init_state_moves_the_first_into_the_initial_values(write):
    commands = """
        shock_groups; 'cost push' = u; end;
        shock_groups(name=both); everything = e, u; end;
        shock_decomposition(datafile=ahead_obs, prefilter=1, parameter_set=calibration);
        shock_decomposition(use_shock_groups) p;
        shock_decomposition(use_shock_groups=both, init_state=1) p;
    """
    first, *others = (one.results for one in run(write(MODEL + commands)))
    each, grouped, both = (
        pd.DataFrame(table["p"]) for table in (first["decomposition"], *(x["decomposition_by_group"] for x in others))
    )
    assert others[0]["decomposition"]["p"] == first["decomposition"]["p"]
    assert list(grouped) == ["cost push", "others", "initial values"]
    close(grouped, each[["u", "e", "initial values"]])
    close(both.sum(axis=1), each.sum(axis=1))
    close(both["everything"][0], 0)
    close(both["initial values"][1:], (each["e"][0] + each["initial values"][0]) * 0.7 ** np.arange(1, len(each)))


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("calib_smoother;", "needs data"),
        ("calib_smoother(datafile=ahead_obs, filter_step_ahead=[0 1]);", "whole numbers from 1"),
        ("shock_decomposition(datafile=ahead_obs, use_shock_groups=absent);", "no groups named absent"),
        ("shock_groups; a = e; b = e; end; shock_decomposition(datafile=ahead_obs, use_shock_groups);", "list e twice"),
    ],
)
def test_what_cannot_be_done_is_refused(write, commands, message):
    with pytest.warns(qb.QbjaxWarning, match=message):
        assert run(write(MODEL + commands))[0].status.failed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "remedy"), [("rho = 1;", "diffuse_filter"), ("shocks; var u = 0; end;", "singular")]
)
def test_a_smoother_that_fails_names_the_remedy(write, change, remedy):
    with pytest.warns(qb.QbjaxWarning, match=remedy):
        assert not run(write(MODEL + change + SMOOTH))[0].results


@pytest.mark.slow
def test_bands_over_draws_are_those_of_the_conjugate_posterior(write):
    """Under a flat prior and a known variance, the slope of an autoregression is normal, and so is the forecast."""
    text = """
        var y; varexo e; parameters rho; rho = 0.5;
        model(linear); y = rho*y(-1) + e; end;
        shocks; var e; stderr 1; end; varobs y;
        estimated_params; rho, 0.5, uniform_pdf, , , -0.999, 0.999; end;
        estimation(datafile=short, conditional_likelihood, smoother, forecast=1, sub_draws=1500);
    """
    y = np.r_[np.random.default_rng(0).normal(size=29), 5.0]
    pd.DataFrame({"y": y}).to_csv((path := write(text)).with_name("short.csv"), index=False)
    results = run(path)[0].results
    slope, sd = y[1:] @ y[:-1] / (y[:-1] @ y[:-1]), (y[:-1] @ y[:-1]) ** -0.5
    forecast = stats.norm(5 * slope, np.hypot(5 * sd, 1))
    ends = [results[end]["y"][0] for end in ("lower", "forecast", "upper")]
    assert ends == pytest.approx(forecast.ppf([0.05, 0.5, 0.95]), abs=0.12)
    shock = results["smoothed_shocks_bands"]
    assert shock["upper"]["e"][-1] - shock["lower"]["e"][-1] == pytest.approx(3.29 * sd * abs(y[-2]), rel=0.1)


@pytest.mark.slow
def test_trends_that_dynare_starts_elsewhere_are_named(write):
    """The slope reaches the series after two periods, and nothing reveals the level of `total`."""
    text = """
        var level slope y total; varexo a b c;
        model(linear);
        level = level(-1) + slope(-1) + a; slope = slope(-1) + b; y = level(-1) + c; total = total(-1) + c;
        end;
        shocks; var a = 0.1; var b = 0.01; var c = 1; end; varobs y;
        calib_smoother(datafile=short, diffuse_filter);
    """
    y = 3 + np.arange(20) / 2 + np.random.default_rng(0).normal(size=20)
    pd.DataFrame({"y": y}).to_csv((path := write(text)).with_name("short.csv"), index=False)
    with pytest.warns(qb.QbjaxWarning) as said:
        slope = run(path)[0].results["smoothed_variables"]["slope"]
    first, second = (str(warning.message) for warning in said)
    assert ("reveal the level of total." in first, "after more than one period" in second) == (True, True)
    theirs = sm.tsa.UnobservedComponents(y, "lltrend", use_exact_diffuse=True).smooth([1, 0.1, 0.01])
    close(slope[:-1], theirs.smoothed_state[1, 1:])


def test_a_conditional_forecast_under_loglinear_starts_from_the_smoothed_logs(write):
    text = """
        var x y; varexo e u; parameters rho; rho = 0.5;
        model; log(x/5) = rho*log(x(-1)/5) + e; log(y/2) = log(x/5) + u; end;
        steady_state_model; x = 5; y = 2; end;
        shocks; var e = 1; var u = 1; end; varobs x;
        observation_trends; x (0.1); end;
        estimated_params; rho, beta_pdf, 0.8, 0.1; end;
        estimation(datafile=short, loglinear, logdata, mode_compute=0, mh_replic=0);
        conditional_forecast_paths; var y; periods 1; values 0.3; end;
        conditional_forecast(parameter_set=prior_mean, controlled_varexo=(u), periods=2);
    """
    logs = np.array([1.0, 2.0, 3.0])
    pd.DataFrame({"x": logs}).to_csv((path := write(text)).with_name("short.csv"), index=False)
    results, gap = run(path)[1].results, logs[-1] - np.log(5) - 0.3
    close(results["forecast"]["x"], np.log(5) + np.array([0.4, 0.5]) + gap * 0.8 ** np.array([1, 2]))
    close(results["forecast"]["y"], [0.3, np.log(2) + gap * 0.8**2])
