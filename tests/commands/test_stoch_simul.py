"""`stoch_simul`, `forecast` and `conditional_forecast`, against Dynare's stored answers and closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qbjax as qb
from qbjax.commands.posterior_analysis import posterior_analysis
from qbjax.commands.registry import COMMANDS
from qbjax.commands.session import FileEstimate, Session
from qbjax.modfile.assembly import Replacements
from qbjax.modfile.program import ModProgram
from qbjax.modfile.statements import foresee
from tests.analysed import DYNARE, FILE, assert_close
from tests.problems import DATA

HISTORY = "histval; k(0) = 0.2; z(0) = 1.02; z(-1) = 0.99; g(0) = 1; p(0) = 2.1; %s end;"
UNCORRELATED = "shocks; corr e, u = 0; end;"
PATHS = "conditional_forecast_paths; var y; periods 1:2 4; values 0.6 0.61; var c; periods 1 2; values 0.42 0.43; end;"
CONDITIONAL = """
conditional_forecast_paths; var y; periods %s; values 1; end;
conditional_forecast(controlled_varexo=(%s));
"""
AUTOREGRESSION = """
var y x; varexo e u; parameters rho_r; rho_r = 0.5;
model(linear); y = 1 - rho_r + rho_r*y(-1) + e + u; x = y(+1); end;
shocks; var e; stderr 1; var u; stderr 2; end;
"""


class RefusedError(Exception):
    pass


@pytest.fixture
def write(tmp_path):
    def write(commands, model=None):
        (file := tmp_path / "mine.mod").write_text(f"{model or FILE.read_text()}\n{commands}\n")
        return file

    return write


@pytest.fixture
def outputs(write):
    """What each command gives, with its effects on `oo_`."""

    def outputs(commands, model=None):
        found, session = [], Session(0, None)

        def carry_out(step):
            try:
                step.check()
                found.append(COMMANDS[step.word](step, session))
            except qb.InputError as error:  # the program would note it, and go on
                raise RefusedError(str(error)) from error
            return found[-1].effects

        ModProgram.read(write(commands, model), None, Replacements()).run(carry_out)
        return found

    return outputs


def assert_stored(ours, theirs):
    """Each of Dynare's fields is ours too."""
    if isinstance(theirs, dict):
        for name, part in theirs.items():
            assert_stored(ours[name], part)
    else:
        assert_close(np.squeeze(ours), theirs)


def test_options_carry_over_and_the_results_are_dynares(outputs):
    plain, forecast, hp, band = outputs(f"""
        stoch_simul(order=1, irf=4, ar=2);
        {HISTORY % "e(0) = 0.01;"}
        forecast(periods=3, conf_sig=0.8);
        stoch_simul(order=1, periods=0, hp_filter=1600, relative_irf, irf_shocks=(u)) y c p;
        options_.hp_filter = 0;
        stoch_simul(order=1, irf=0, bandpass_filter=[6 32]) y c p;
    """)
    assert_stored(plain.effects.results, {name: x for name, x in DYNARE["plain"].items() if name != "dr"})
    assert_stored(forecast.effects.results["forecast"], DYNARE["forecast"])
    assert_stored(hp.effects.results, DYNARE["hp"])
    assert_stored(band.effects.results, DYNARE["band"])
    assert (list(plain.fields["irfs"]), list(hp.fields["irfs"]), band.fields["irfs"]) == (["e", "u", "v"], ["u"], {})
    assert plain.tables["Model summary"]["number"].tolist() == [8, 4, 6, 2, 0]
    assert_close(plain.tables["Policy and transition functions"].loc["z(-2)", "z"], -0.1)
    assert list(plain.panels["Responses to one standard deviation of v"]) == ["p"]


def test_logs_and_measurement_errors_are_dynares(outputs):
    logs, forecast = outputs(f"""
        {UNCORRELATED} varobs y c; shocks; var y; stderr 0.01; end;
        stoch_simul(order=1, irf=4, ar=2, loglinear, conditional_variance_decomposition=[1 4]);
        {HISTORY % ""}
        forecast(periods=3) y c;
    """)
    assert_stored(logs.effects.results, DYNARE["logs"])
    assert_stored(forecast.effects.results["forecast"], DYNARE["log forecast"])
    shares = logs.fields["conditional_variance_decomposition"]["4"]["c"]
    assert_close(list(shares.values()), 100 * np.array(DYNARE["logs"]["conditional_variance_decomposition"])[0, 1])


def test_a_conditional_forecast_is_dynares_up_to_its_simulation_error(outputs):
    (output,) = outputs(f"""
        {UNCORRELATED} histval; k(0) = 0.2; z(0) = 1.02; end; {PATHS}
        conditional_forecast(parameter_set=calibration, controlled_varexo=(u, e), periods=6);
    """)
    for kind, theirs in DYNARE["conditional"].items():
        ours = output.effects.results["conditional_forecast"][kind]
        for name, mean in theirs["Mean"].items():
            # Five standard errors of a decile of 5,000 draws are 0.12 standard deviations.
            sd = np.diff(ours["ci"][name], axis=0)[0] / (2 * stats.norm.ppf(0.9))
            assert np.all(abs(ours["Mean"][name][:, 0] - mean) < 0.12 * sd + 1e-8)
            assert np.all(abs(ours["ci"][name] - theirs["ci"][name]) < 0.12 * sd + 1e-8)
    assert "histval leaves out g(0), p(0), z(-1)." in output.notes[0]


def test_a_simulation_follows_the_rules_from_its_history(outputs):
    (output,) = outputs("histval; y(0) = 9; end; stoch_simul(periods=20000, drop=50, ar=1);", AUTOREGRESSION)
    (y, _), shocks = output.effects.results["endo_simul"], output.effects.results["exo_simul"]
    assert_close(y, 0.5 + 0.5 * np.r_[9, y[:-1]] + shocks.sum(1))
    row, kept = output.tables["Moments of the simulated variables"].loc["y"], y[50:]
    assert_close(row, [kept.mean(), kept.std(), kept.var(), stats.skew(kept), stats.kurtosis(kept)])
    assert output.fields["sd"]["y"] == pytest.approx(np.sqrt(5 / 0.75), rel=0.03)
    assert output.fields["autocorrelations"]["y"] == pytest.approx([0.5], abs=0.03)
    assert output.fields["variance_decomposition"]["y"] == pytest.approx({"e": 20, "u": 80}, abs=2)


def test_later_statements_use_the_results_and_the_run_is_saved(write, tmp_path):
    commands = """
        stoch_simul(irf=3) y;
        set_param_value('rho_r', oo_.irfs.y_e(3) + oo_.dr.ghx(oo_.dr.inv_order_var(2), 1) + 1/oo_.var(1, 1));
        stoch_simul(nomoments) y;
        rho_r = 0.1;
        forecast;
    """
    with pytest.warns(qb.QbjaxWarning, match="Dynare would keep the decision rules"):
        qb.run_mod(write(commands, AUTOREGRESSION), out=tmp_path / "out", progress=False)
    first, second, forecast = json.loads((tmp_path / "out" / "results.json").read_text())["commands"]
    assert_close(
        [first["mean"]["y"], first["sd"]["y"], first["variance_decomposition"]["y"]["u"]], [1, (5 / 0.75) ** 0.5, 80]
    )
    assert_close(second["irfs"]["u"]["y"], 2 * (0.25 + 0.25 + 0.15) ** np.arange(3))
    assert "Theoretical moments" not in second["tables"]
    assert_close(forecast["upper"]["y"][0], stats.norm(1, 5**0.5).ppf(0.95))
    assert "Responses to one standard deviation of u" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_simult_applies_the_rules_to_given_shocks(outputs):
    commands = """
        stoch_simul;
        path = simult_(M_, options_, [3; 0], oo_.dr, [1 0; 0 -0.5], 1);
        set_param_value('rho_r', path(2, 3) - 1);
        stoch_simul;
    """
    # y is 2, 2 and 0.5 above its steady state, and x half as far.
    assert_close(outputs(commands, AUTOREGRESSION)[1].fields["irfs"]["e"]["y"][1], 0.25)


def test_posterior_responses_and_moments_summarise_the_closed_form(write):
    """The draws are those of a saved run, of which this model uses rho_r."""
    fit, steps = qb.load(DATA / "run-1")["matched"], []
    others = " ".join(name for name in [*fit.draws.names, *fit.fixed] if name != "rho_r")
    commands = f"""
        parameters {others}; varobs y;
        estimation(bayesian_irf, irf=3, moments_varendo, conditional_variance_decomposition=2, sub_draws=30) y;
    """
    program = ModProgram.read(write(commands, AUTOREGRESSION), None, Replacements())
    program.run(lambda step: steps.append(step) or foresee(step))
    output = posterior_analysis(steps[0], Session(0, None, estimate=FileEstimate(steps[0], None, fit)))
    rho = fit.draws.params["rho_r"].ravel()
    rho = rho[np.linspace(0, len(rho) - 1, 30).astype(int)]
    assert_close(output.fields["posterior_irfs"]["mean"]["u"]["y"], [2, 2 * rho.mean(), 2 * np.mean(rho**2)])
    lower, upper = (output.fields["posterior_irfs"][end]["e"]["y"][1] for end in ("lower", "upper"))
    assert upper - lower == pytest.approx(np.min(np.sort(rho)[27:] - np.sort(rho)[:3]))
    stored = output.effects.results["PosteriorTheoreticalMoments"]["dsge"]
    assert_close(stored["covariance"]["Mean"]["y"]["y"], [[np.mean(5 / (1 - rho**2))]])
    assert_close(stored["correlation"]["Median"]["y"]["y"][0], [np.median(rho)])
    assert_close(stored["ConditionalVarianceDecomposition"]["Mean"]["y"]["u"], [[0.8]])


@pytest.mark.slow
def test_a_conditional_forecast_starts_from_the_smoothed_state_and_keeps_the_trend(write, tmp_path):
    """y is observed exactly, so its last deviation from the trend is known."""
    pd.DataFrame({"y": [1.0, 2.5, 0.5, 5.0]}).to_csv(tmp_path / "data.csv", index=False)
    commands = """
        varobs y; observation_trends; y (0.25); end;
        estimated_params; rho_r, beta_pdf, 0.6, 0.1; end;
        estimation(datafile='data.csv', mode_compute=0, mh_replic=0);
        conditional_forecast_paths; var y; periods 1; values 3; end;
        conditional_forecast(parameter_set=prior_mean, controlled_varexo=(e), periods=2);
    """
    results = qb.run_mod(write(commands, AUTOREGRESSION), progress=False).commands[-1].results
    trend = 1 + 0.25 * np.arange(4, 7)
    assert_close(results["unconditional"]["y"], trend[1:] + (5 - trend[0]) * 0.6 ** np.arange(1, 3))
    assert_close(results["forecast"]["y"], [3, trend[2] + 0.6 * (3 - trend[1])])


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("stoch_simul(irf_shocks=(w));", "w is not a shock"),
        ("stoch_simul(irf=100000000);", "irf can be at most"),
        ("stoch_simul(one_sided_hp_filter=1600);", "needs simulated series"),
        ("stoch_simul(periods=200, hp_filter=1600); stoch_simul(bandpass_filter);", "both in force"),
        ("stoch_simul(periods=110, bandpass_filter);", "at least 32 periods"),
        ("stoch_simul(conditional_variance_decomposition=0);", "impact is period 1"),
        ("histval; y(1) = 2; end; forecast;", "periods before the start"),
        ("histval(all_values_required); x(0) = 2; end; forecast;", r"lacks y\(0\)"),
        ("histval; x(0) = 2; end; stoch_simul(loglinear); forecast;", "a positive level"),
        ("forecast(conf_sig=90);", "between 0 and 1"),
        ("conditional_forecast(controlled_varexo=(e));", "needs paths"),
        (CONDITIONAL % ("1 2", "e"), "line up"),
        (CONDITIONAL % ("1", "e, u"), "2 for 1"),
    ],
)
def test_bad_input_is_refused(outputs, commands, message):
    with pytest.raises(RefusedError, match=message):
        outputs(commands, AUTOREGRESSION)
