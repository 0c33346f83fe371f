"""A study without a model: its run, its folder and its plots."""

import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import qbjax as qb
from qbjax.cli import app
from qbjax.runtime.keys import split
from tests.studies.test_estimators import BVAR, DATA, MONEY, NOISE, PART, RATIO, SIGNS, SOURCE, VAR, write_study
from tests.studies.test_targets import assert_same

KEY = split(jax.random.key(0))[0]
MINNESOTA = f'[var]\n{SOURCE}prior = "minnesota"\nreplications = 100\nleave_out = 1720\n'


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def run_and_load(folder, text, **options):
    """The run, once it is found to come back whole, and its report."""
    run = qb.run_study(write_study(folder, text), out=folder / "out", progress=False, **options)
    loaded = qb.load(folder / "out")
    assert (loaded.fits, loaded.notes, loaded.status.name) == ({}, run.notes, run.status.name)
    assert list(loaded.tables) == list(run.tables)
    for name, table in run.tables.items():
        pd.testing.assert_frame_equal(loaded.tables[name], table, check_exact=True)
    assert repr(loaded.analysis) == repr(run.analysis)
    qb.save(loaded, folder / "again", overwrite=True)
    page = (folder / "out" / "report.html").read_text(encoding="utf-8")
    assert (folder / "again" / "report.html").read_text(encoding="utf-8") == page
    assert "nan" not in page.replace("pointwise", "")
    return run, page


def test_a_var_is_analysed_saved_and_loaded(tmp_path):
    run, page = run_and_load(tmp_path, MINNESOTA + SIGNS)
    bvar = qb.BVAR(DATA, lags=1, identification=qb.identification.Signs({"m": {"r": "+"}}), leave_out=1720)
    expected = bvar.analyse(KEY, replications=100)
    assert_same(run.target, expected.target)
    pd.testing.assert_frame_equal(run.analysis.variance_decomposition, expected.variance_decomposition)
    pd.testing.assert_frame_equal(run.analysis.shocks, expected.shocks)
    assert run.tables["hyperparameters"]["mode"].tolist() == pytest.approx([bvar.hyperparameters["tightness"]])
    for words in ("68% and 90% bands", "of the rotations", "only set-identified", "hyperparameters", "Historical"):
        assert words in page
    assert (page.count("<svg"), page.count('class="total"')) == (2 + 2 + 2 + 1, 2 * 2)  # a sum breaks off in 1720
    out = tmp_path / "out"
    assert {file.stem for file in out.glob("*.csv")} == set(run.tables)
    read = qb.read_target(out / "responses.csv", covariance=out / "covariance.csv", nobs=run.target.nobs)
    assert_same(read, run.target)
    np.testing.assert_array_equal(qb.load(out).target.draws, run.target.draws)
    assert json.loads((out / "results.json").read_text())["format_version"] == 3
    assert "tabular" in run.to_latex()
    with pytest.raises(qb.InputError, match=r"none to rank. See the run's target"):
        _ = run.comparison


def test_a_new_run_replaces_its_own_tables_and_none_of_the_users(tmp_path):
    (out := tmp_path / "out").mkdir()
    (out / "responses.csv").write_text("mine")
    qb.run_study(write_study(tmp_path, MINNESOTA), out=out, progress=False)
    run, page = run_and_load(tmp_path, "levels = [0.5]\n[target]\nindependent = true\n" + PART + RATIO, overwrite=True)
    assert sorted(file.name for file in out.glob("*.csv")) == ["covariance.csv", "responses.csv", "responses_2.csv"]
    assert ((out / "responses.csv").read_text(), len(list(out.glob("*.nc")))) == ("mine", 1)
    assert (run.analysis, list(run.to_frame())[-2:]) == (None, ["lower_50", "upper_50"])
    assert "Part ratio. Steady state" in page
    assert "assumed to be independent" in page


def test_an_aggregated_var_of_data_without_dates(tmp_path):
    DATA.to_csv(tmp_path / "bare.csv", index=False)
    text = BVAR.replace("max_horizon = 2", "aggregate = 3").replace("data.csv", "bare.csv")
    run, _ = run_and_load(tmp_path, text + 'responses = { level = "cumsum(r)" }')
    assert (run.target.labels[-1].horizon, run.analysis.target.labels[-1].horizon) == (20, 62)


def test_a_weak_instrument_has_bands_without_ends(tmp_path):
    keys = 'identification = "external"\ninstrument = "oil"\nbootstrap = "block"\nblock_length = 5\nreplications = 50'
    with pytest.warns(qb.QbjaxWarning, match="instrument is weak"):
        run, page = run_and_load(tmp_path, "levels = [0.999]\n" + VAR + MONEY + keys)
    with pytest.warns(qb.QbjaxWarning, match="instrument is weak"):
        var = qb.VAR(DATA, lags=1, identification=qb.identification.External({"m": "r"}, instrument=NOISE.oil))
    bands = var.weak_instrument_bands(2, level=0.999)
    np.testing.assert_allclose(run.tables["weak_instrument_bands"]["upper_99.9"], bands.to_frame()["upper"])
    assert run.tables["first_stage"]["robust_f"].tolist() == pytest.approx([var.first_stage_f])
    assert (run.status.ok, page.count("The instrument is weak"), "too weak to bound" in page) == (False, 1, True)
    with pytest.warns(qb.QbjaxWarning, match="too weak to bound"):
        panel = qb.plot.responses(bands)[0]
    assert np.isinf(bands.upper.iloc[:, 0]).all()
    assert np.isfinite(panel.get_ylim()).all()
    assert panel.collections[0].get_paths()[0].get_extents().bounds == (0, 0, 2, 1)


def test_the_command_prints_a_summary(tmp_path, monkeypatch):
    monkeypatch.setattr("qbjax.runtime.devices.configure", lambda: None)
    file = write_study(tmp_path, MINNESOTA + SIGNS)
    done = CliRunner().invoke(app, ["run", str(file), "--out", str(tmp_path / "out"), "--quiet"])
    assert done.exit_code == 0, done.output
    for words in ("BVAR(2 variables", "of the rotations", "variance at horizon 20", "report.html"):
        assert words in done.stdout
    with pytest.raises(qb.InputError, match="no variants to choose from"):
        qb.run_study(file, variants=["baseline"])


def test_the_plots_take_an_analysis():
    analysis = qb.BVAR(DATA + 100, lags=1, leave_out=1720).analyse(0, max_horizon=4, replications=100)
    panel = qb.plot.responses(analysis)[0]
    assert (len(panel.collections), panel.get_legend().get_title().get_text()) == (2, "68% and 90% bands")
    assert len(qb.plot.responses(analysis, level=0.5)[0].collections) == 1
    panel, shares = qb.plot.variance_decomposition(analysis)[1], analysis.variance_decomposition
    assert panel.get_title() == "y due to r"
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), shares.query("shock == 'r' and variable == 'y'").share)
    total = qb.plot.historical_decomposition(analysis, variables="r")[0].lines[0].get_ydata()
    parts = analysis.historical_decomposition.contributions["r"]
    assert np.isnan(total).sum() == 4 + 1  # the year, and the quarter that has it as a lag
    np.testing.assert_allclose(total[~np.isnan(total)], parts["y"] + parts["r"])
