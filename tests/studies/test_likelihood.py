import numpy as np
import pandas as pd
import pytest
import scipy.signal
import statsmodels.api as sm

import qbjax as qb
from qbjax.criteria.likelihood.filtering import periods_of
from qbjax.studies.catalogue import find_study
from qbjax.studies.study import read_study
from tests.composites import run_study

# `far` is a switch, so that two studies with different models share their programs.
MOD = """var x y; varexo e; parameters rho a far; rho = 0.5; a = 1; far = 0;
model(linear); x = rho*x(-1) + ((1 - far)*a + far*(1.2 + 1/a))*e; y = x; end;
shocks; var e; stderr 1; end;
varobs y;
estimated_params; rho, beta_pdf, 0.5, 0.2; a, gamma_pdf, 1, 0.5; stderr y, gamma_pdf, 1, 0.5; end;
estimation(datafile=data);
"""
BARE = '[model]\nfile = "m.mod"\n[likelihood]\n'
STUDY = """
[estimation]
draws = 200
[inference]
parameters = ["rho", "stderr_y"]
functions = { half_life = "log(0.5)/log(rho)" }
plots = [["rho", "stderr_y"]]
[variants]
loose = {}
firm = { priors = { rho = { distribution = "Beta", mean = 0.6, sd = 0.03 } } }
"""
NOISE = np.random.default_rng(0).normal(size=(2, 400))
Y = scipy.signal.lfilter([1], [1, -0.8], NOISE[0]) + NOISE[1]


def study(folder, text):
    (folder / "m.mod").write_text(MOD)
    index = pd.period_range("1920Q1", periods=400, freq="Q", name="date")
    pd.DataFrame({"y": Y, "late": np.r_[np.full(9, np.nan), Y[9:]]}, index).to_csv(folder / "data.csv")
    (folder / "s.toml").write_text(text)
    return read_study(folder / "s.toml")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    study(folder, BARE + STUDY)
    run = run_study(folder / "s.toml", out=folder / "out")
    return run, folder / "out"


@pytest.mark.slow
def test_the_file_suffices_and_the_estimate_is_that_of_statsmodels(finished):
    theirs = sm.tsa.SARIMAX(Y, order=(1, 0, 0), measurement_error=True).fit(disp=False, pgtol=1e-9, factr=10)
    found = finished[0].inference["loose"]
    assert finished[0]["loose"].draws.names == ("rho", "a", "stderr_y")
    assert list(found.params) == ["rho", "stderr_y", "half_life"]
    assert (found.params["rho"], found.params["stderr_y"] ** 2) == pytest.approx(theirs.params[:2], abs=1e-3)
    assert found.se["rho"] == pytest.approx(theirs.bse[0], rel=0.3)


@pytest.mark.slow
def test_a_firm_prior_misleads_the_percentile_interval_alone(finished):
    loose, firm = (found.intervals for found in finished[0].inference.values())
    assert [kind for kind, rows in loose.items() if rows["rho"].contains(0.8)] == ["posterior", "bayes_factor", "lr"]
    assert [kind for kind, rows in firm.items() if rows["rho"].contains(0.8)] == ["bayes_factor", "lr"]
    assert tuple(loose["lr"]["rho"]) == tuple(firm["lr"]["rho"])
    assert tuple(loose["lr"]["half_life"]) == pytest.approx(np.log(0.5) / np.log([*loose["lr"]["rho"]]), rel=1e-3)


@pytest.mark.slow
def test_it_is_saved_and_reported(finished):
    run, out = finished
    pd.testing.assert_frame_equal(qb.load(out).inference["firm"].to_frame(), run.inference["firm"].to_frame())
    page = (out / "report.html").read_text()
    assert all(
        words in page for words in ("Bayes-factor interval", "The LR set, projected", "maximises the likelihood")
    )
    assert "Wald" not in page


@pytest.mark.slow
def test_a_parameter_that_runs_off_is_named(tmp_path):
    """The shock has a standard deviation of one, which `1.2 + 1/a` nears only as `a` grows."""
    switched = BARE.replace("[likelihood]", "parameters = { far = 1 }\n[likelihood]")
    study(tmp_path, switched + "[estimation]\ndraws = 200\n[inference]\nlr_set = false\n")
    (found,) = run_study(tmp_path / "s.toml", out=tmp_path / "out").inference.values()
    assert found.status.name == "not identified"
    assert "keeps rising as far as the search went, to a=" in found.status.message


def test_data_options_and_errors_of_the_study_go_over_the_files(tmp_path):
    text = BARE + 'data = "data.csv"\nvariables = { x = "late", y = "2*y" }\nend = 1929\n'
    text += 'measurement_error = { x = "noise" }\n[priors]\nnoise = { distribution = "Gamma", mean = 1, sd = 1 }\n'
    first, second = study(
        tmp_path, text + "[variants]\na = {}\nb = { likelihood = { presample = 4 } }"
    ).variants.values()
    assert (list(first.priors), first.likelihood.series) == (["rho", "a", "noise"], ("x", "y"))
    assert (first.likelihood.nobs, second.likelihood.nobs) == (40, 36)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[target]\nmax_horizon = 3", r"both \[likelihood\] and \[target\]"),
        ('start = "1950Q1"', "start needs data"),
        ('data = "data.csv"\nvariables = ["yy"]', "'yy'"),
        ('data = "data.csv"\nvariables = { x = "late", y = "y" }\nmeasurement_error = {}', "singular"),
        ("[variants]\na = { target = { max_horizon = 3 } }", "has a target"),
        ("[inference]\nbootstrap = true", "'bootstrap'"),
        ('initial = "wide"\n[inference]', "needs a stationary start"),
        ('[inference]\nstrong = ["rho"]\nfunctions = { twice = "2*rho" }', "strong parameter 'rho'"),
        ('[inference]\nparameters = ["rh"]', "Did you mean 'rho'"),
        ("[inference]\nparameters = [[1]]", "free parameter"),
    ],
)
def test_bad_studies_are_refused_before_any_work(tmp_path, text, message):
    with pytest.raises(qb.InputError, match=message):
        study(tmp_path, BARE + text)


def test_us_rigidities_has_the_papers_sample_and_three_priors():
    variants = read_study(find_study("us-rigidities")).variants
    (likelihood,) = {id(variant.likelihood): variant.likelihood for variant in variants.values()}.values()
    assert (likelihood.nobs, len(likelihood.series), str(periods_of(likelihood).index[0])) == (96, 5, "1982Q1")
    assert [float(variant.priors["zeta_w"].mean) for variant in variants.values()] == [0.6, 0.45, 0.75]
    assert likelihood.status({}).ok
