import copy

import pytest

from benchmarks.conformance.octave import instrumented
from benchmarks.conformance.staging import EDITS, stage
from benchmarks.conformance.verdicts import AGREES, REFUSED, SILENT, WARNED, judge

RESULTS = {
    "irfs": {"e": {"y": [1.0, 0.5], "z": [0.0, 0.0]}},
    "mean": {"y": 2.0, "z": 0.0},
    "sd": {"y": 1.25, "z": 1e-17},
    "variance_decomposition": {"y": {"e": 100.0}, "z": {"e": 37.0}},
}


def dynare(**changes):
    command = {"command": "stoch_simul", "failed": False, "unique": True, "residual": 0.0}
    return {"commands": [command | RESULTS | changes]}


def ours(**changes):
    return [copy.deepcopy({"command": "stoch_simul", "status": "ok"} | RESULTS | changes)]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"irfs": {"e": {"y": [1.0, 0.5001]}}}, "irfs[e][y] is 0.5001, not 0.5 at 1"),
        ({"irfs": {"e": {"y": [1.0]}}}, "irfs[e][y] has 1 values, not 2"),
        ({"irfs": {}}, "irfs[e][y] is missing"),
        ({"mean": {"y": None, "z": 0.0}}, "mean[y] is nan, not 2"),
        ({"command": "steady"}, "not run as command 1"),
    ],
)
def test_a_difference_is_silent_unless_something_warns(changes, cause):
    assert judge(dynare(), ours(**changes), []) == (SILENT, f"stoch_simul: {cause}" + " (command 1)" * ("[" in cause))
    assert judge(dynare(), ours(**changes), ["Beware."])[0] == WARNED
    assert judge(dynare(), ours(**changes, status="unreliable"), [])[0] == WARNED


def test_what_dynare_leaves_undetermined_is_not_compared():
    assert judge(dynare(), ours(variance_decomposition={"y": {"e": 100.0}}), [])[0] == AGREES
    assert judge(dynare(unique=False), ours(mean={"y": 3.0, "z": 0.0}), [])[0] == AGREES
    assert judge(dynare(residual=1e-6), ours(mean={"y": 2.0002, "z": 0.0}), [])[0] == AGREES
    assert judge(dynare(), ours(mean={"y": 2.0002, "z": 0.0}), [])[0] == SILENT


def test_bands_that_dynare_leaves_without_their_trend_are_judged_by_their_width():
    answer = dynare(forecast={"y": [5.0]}, lower={"y": [-1.0]}, upper={"y": [1.0]})
    for lower, verdict in ((4.0, AGREES), (3.9, SILENT), (-1.0, SILENT)):
        assert judge(answer, ours(forecast={"y": [5.0]}, lower={"y": [lower]}, upper={"y": [6.0]}), [])[0] == verdict


def test_a_refusal_does_not_hide_a_silent_difference():
    answer = {"commands": 2 * dynare()["commands"]}
    refusal = [{"command": "stoch_simul", "status": "refused", "message": "No."}]
    assert judge(answer, refusal + ours(), []) == (REFUSED, "stoch_simul: No.")
    assert judge(answer, refusal + ours(sd={"y": 2.0}), [])[0] == SILENT


@pytest.mark.parametrize(
    ("edit", "before", "after"),
    [
        ("first order", "check; stoch_simul y;", "check; stoch_simul(order=1) y;"),
        ("first order", "stoch_simul(irf=3 % order=3;\n, order = 2);", "stoch_simul(irf=3 % order=3;\n, order = 1);"),
        ("first order", "// stoch_simul;\nstoch_simul();", "// stoch_simul;\nstoch_simul(order=1);"),
        ("no draws", "estimation(datafile=d) y;", "estimation(mh_replic=0,datafile=d) y;"),
        ("no search", "estimation(mode_compute=@{k});", "estimation(mode_compute=0);"),
        ("no search", "f(parameter_set=posterior_mean);", "f(parameter_set=calibration);"),
        ("no search", "f(parameter_set=prior_mean);", "f(parameter_set=prior_mean);"),
    ],
)
def test_edits(edit, before, after):
    assert EDITS[edit](before) == after


def test_staging_brings_the_data_and_leaves_the_collection_alone(tmp_path):
    files = {"a/m.mod": "estimation(datafile='../b/d');", "b/d.m": "y = 1;", "c/other.mod": ""}
    for name, text in files.items():
        (tmp_path / "in" / name).parent.mkdir(parents=True)
        (tmp_path / "in" / name).write_text(text)
    staged = stage(tmp_path / "in", "a/m.mod", tmp_path / "out", ["no draws"])
    assert "mh_replic=0" in staged.read_text()
    assert sorted(file.name for file in (tmp_path / "out").rglob("*.*")) == ["d.m", "m.mod"]
    assert (tmp_path / "in" / "a" / "m.mod").read_text() == files["a/m.mod"]


def test_the_driver_notes_each_command():
    driver = instrumented("steady;\nx = 1;\nsteady;\noo_.time = toc(tic0);\nsave('r');")
    noted = "note_before('steady'); steady;\nnote_after('steady', {});"
    assert driver == f"{noted.format(0)}\nx = 1;\n{noted.format(1)}"
