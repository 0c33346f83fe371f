import json

import jax
import numpy as np
import pandas as pd
import pytest

import qbjax as qb
from qbjax.studies.catalogue import find_study
from qbjax.studies.study import read_study

STUDY = """
[model]
name = "small_new_keynesian"
observables = { inflation = "4*pi" }
[target]
max_horizon = 3
counterpart = "var"
[var]
data = "data.csv"
variables = ["inflation", "R"]
lags = 2
shocks = { technology = "inflation", monetary = "R" }
replications = 200
[priors]
kappa = { distribution = "Gamma", mean = 0.03, sd = 0.02 }
rho_r = { distribution = "Beta", mean = 0.7, sd = 0.1 }
[estimation]
draws = 100
[inference]
level = 0.99
replications = 199
source = "model"
functions = { half_life = "log(0.5)/log(rho_r)" }
bounds = { kappa = [0.001, inf] }
plots = [["kappa", "rho_r"]]
[variants]
true = {}
wrong = { model = { parameters = { sigma_r = 0.4 } } }
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    sample = qb.models.small_new_keynesian().solve().simulate(jax.random.key(0), 400)
    pd.DataFrame({"inflation": 4 * sample[:, 0], "R": sample[:, 1]}).to_csv(folder / "data.csv", index=False)
    (folder / "s.toml").write_text(STUDY)
    return qb.run_study(folder / "s.toml", out=folder / "out"), folder / "out"


@pytest.mark.slow
def test_the_true_model_is_covered_and_the_wrong_one_rejected(finished):
    true, wrong = finished[0].inference.values()
    percentile, wald = true.intervals["percentile"], true.intervals["wald"]
    for name, value in {"kappa": 0.025, "rho_r": 0.75, "half_life": np.log(0.5) / np.log(0.75)}.items():
        assert wald[name].contains(value)
        assert (wald[name].status, percentile[name].status) == ("ok", "ok")
    half_lives = np.sort(np.log(0.5) / np.log(true.bootstrap_params["rho_r"]))
    assert tuple(percentile["half_life"]) == pytest.approx(2 * true.params["half_life"] - half_lives[[-1, 0]])
    slope = -np.log(0.5) / np.log(true.params["rho_r"]) ** 2 / true.params["rho_r"]
    assert true.se["half_life"] == pytest.approx(slope * true.se["rho_r"])
    assert wrong.j_test.p_value < 0.01 < true.j_test.p_value
    assert wrong.intervals["wald"]["kappa"].status == "empty"


@pytest.mark.slow
def test_it_is_saved_whole_and_reported(finished):
    run, out = finished
    loaded, page = qb.load(out), (out / "report.html").read_text(encoding="utf-8")
    for name, inference in run.inference.items():
        assert repr(loaded.inference[name]) == repr(inference)
        assert repr(loaded.inference[name].j_test) == repr(inference.j_test)
        np.testing.assert_array_equal(
            loaded.inference[name].bootstrap_params["kappa"], inference.bootstrap_params["kappa"]
        )
        assert list(map(repr, loaded[name].sandwiches.values())) == list(map(repr, run[name].sandwiches.values()))
    assert loaded["true"].target.var_parameters == 11
    for phrase in (
        "rho_r against kappa",
        "half_life",
        "The set is empty",
        "Posterior median",
        "outnumber",
        "J test of 13",
    ):
        assert phrase in page
    qb.save(loaded, out.parent / "again")
    assert (out.parent / "again" / "report.html").read_text(encoding="utf-8") == page


@pytest.mark.slow
def test_an_infinite_end_survives_saving(finished, tmp_path):
    run = qb.load(finished[1])
    run.inference["true"].intervals["wald"]["kappa"] = qb.Interval(-np.inf, np.inf, qb.Status.named("at edge"))
    qb.save(run, tmp_path)
    stored = json.loads((tmp_path / "results.json").read_text())["models"]["true"]["inference"]
    assert stored["intervals"]["wald"]["kappa"]["upper"] == "inf"
    assert tuple(qb.load(tmp_path).inference["true"].intervals["wald"]["kappa"]) == (-np.inf, np.inf)


@pytest.mark.slow
def test_variants_can_have_their_own_horizon():
    short, long = read_study(find_study("us-inference")).matchings.values()
    assert short.make_target is not long.make_target
    assert len(long.make_target(jax.random.key(0))) == 532


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("level = 0.95", "level = 95", r"\[inference\].*must be a probability, not 95"),
        ("replications = 199", "replications = 19", "needs at least 39 bootstrap draws"),
        ("replications = 199", 'source = "dsge"', "Unknown source"),
        ("r_pi = [1, inf]", "r_pi = [1]", r"inference.bounds.*two numbers"),
        ("r_pi = [1, inf]", "beta = [0, 1]", "Unknown free parameter 'beta'"),
        ("1/(1 - xi_p)", "1/(1 - xip)", "Did you mean 'xi_p'"),
        ("contract_length", "b", "name of a parameter"),
        ('[["xi_p", "sigma_R"]]', '["xi_p", "sigma_R"]', "pairs of different parameters"),
        ("max_horizon = 19", "max_horizons = 19", "Did you mean 'max_horizon'"),
        ('weighting = "diagonal"', 'counterpart = "vars"', "Did you mean 'var'"),
    ],
)
def test_bad_study_files(tmp_path, old, new, message):
    (tmp_path / "s.toml").write_text(find_study("us-inference").read_text().replace(old, new))
    with pytest.raises(qb.InputError, match=message):
        read_study(tmp_path / "s.toml")
