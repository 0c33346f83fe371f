"""Every table and plot with a band or an interval takes a level, and states it."""

import dataclasses
import re

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import qbjax as qb
from qbjax.studies.catalogue import find_study
from qbjax.studies.study import read_study
from qbjax.workflows.fit import details_of
from tests.plot.test_plot import ends
from tests.problems import DATA


@pytest.fixture(scope="module")
def run():
    yield qb.load(DATA / "run-1")
    pyplot.close("all")


def test_tables_have_the_quantiles_that_their_columns_name(run):
    fit = run["joined"]
    raw, adjusted = (np.percentile(x.params["m"], [0.25, 99.75]) for x in (fit.draws, fit.adjusted))
    for result in (fit, fit.draws, fit.adjusted):
        np.testing.assert_allclose(result.to_frame(level=0.995).loc["m", ["0.25%", "99.75%"]].tolist(), raw)
        assert {"5%", "95%"} <= set(result.to_frame())
        assert r"99.75\%" in result.to_latex(level=0.995)
    np.testing.assert_allclose(fit.to_frame(level=0.995).filter(like="adjusted").loc["m"], adjusted)
    for shared in (run.shared_parameters(level=0.995), dataclasses.replace(run, level=0.995).shared_parameters()):
        np.testing.assert_allclose(shared.loc[("m", "joined"), ["0.25%", "99.75%"]], raw)


def test_a_j_test_has_any_size(run):
    test = run.inference["matched"].j_test
    chi2 = dataclasses.replace(test, _details=dataclasses.replace(test._details, no_chi2=""))
    assert chi2.to_frame(level=0.9).loc["chi-squared", "critical_value_10%"] == pytest.approx(stats.chi2(13).ppf(0.9))
    assert chi2.to_frame(level=0.9).iloc[0, 0] == np.sort(test._details.draws)[179]
    assert list(test.to_frame()) == ["critical_value_5%", "p_value"]


def test_a_plot_draws_and_states_its_level(run):
    fit, where = run["matched"], {"shocks": "technology", "variables": "R"}
    row = fit.target.labels.index(("technology", "R", 2))
    (ax,) = qb.plot.responses(fit, level=0.68, **where)
    data, model = ax.collections
    assert ends(data, 2) == pytest.approx(stats.norm(fit.target.estimate[row], fit.target.se[row]).interval(0.68))
    assert ends(model, 2) == pytest.approx(np.percentile(details_of(fit).moment_draws[:, row], [16, 84]))
    assert ax.get_legend().get_title().get_text() == "68% bands"
    qb.plot.responses(qb.average({"one": fit}, level=0.995), ax=[ax], **where)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["data, 68% band", "model, 68% band", "model average, 99.5% band"]
    assert qb.plot.responses(fit.target)[0].get_legend().get_title().get_text() == "90% bands"


def test_the_whiskers_of_a_ranking_take_a_level(run):
    ax, error = qb.plot.ranking(run, level=0.5), run.to_frame()["difference_se"].iloc[0]
    assert np.ptp(ax.collections[0].get_segments()[0][:, 0]) == pytest.approx(2 * stats.norm.ppf(0.75) * error)
    assert "50%" in ax.get_title("right")


def test_a_level_that_cannot_be_met_is_refused(run):
    fit = run["matched"]
    average = qb.average({"one": fit}, level=0.995)
    assert r"99.5\% bands" in average.to_latex(level=0.995)
    assert r"\caption{99\% interval}" in run.inference["matched"].intervals["wald"]["kappa"].to_latex()
    for call in (average.to_latex, lambda level: qb.plot.responses(average, level=level)):
        with pytest.raises(qb.InputError, match=r"computed at the level 0\.995.*again with level=0\.5"):
            call(level=0.5)
    with pytest.raises(qb.InputError, match="no bands or intervals"):
        fit.mode.to_latex(level=0.5)
    with pytest.raises(qb.InputError, match="matched no target"):
        run["joined"].fitted_at()
    for call in (fit.to_frame, fit.fitted_at, fit.draws.hpd, lambda level: qb.Run(run.fits, level=level)):
        with pytest.raises(qb.InputError, match=r"For 95%, give 0\.95"):
            call(level=95)
        with pytest.raises(qb.InputError, match="above 0 and below 1"):
            call(level=1.0)


def test_a_study_has_one_level_unless_its_inference_has_its_own(tmp_path):
    source = find_study("us-monetary")
    (tmp_path / "three_equations.mod").write_bytes(source.with_name("three_equations.mod").read_bytes())

    def read(first, last):
        (tmp_path / "s.toml").write_text(f"{first}\n{source.read_text()}\n[inference]\n{last}")
        study = read_study(tmp_path / "s.toml")
        return study.level, study.inference.options.level

    assert [read("", ""), read("level = 0.68", ""), read("level = 0.68", "level = 0.8")] == [
        *((0.9, 0.9), (0.68, 0.68), (0.68, 0.8))
    ]
    with pytest.raises(qb.InputError, match=re.escape("For 68%, give 0.68")):
        read("level = 68.0", "")
