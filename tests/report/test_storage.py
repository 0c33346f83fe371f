"""From `estimate` to disk and back."""

import functools
import json
import re

import arviz
import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import qbjax as qb
from qbjax.posterior.draws import record_of
from qbjax.report import storage
from tests import problems

KEY = jax.random.key(0)
ODD = "<b>edge</b>/$1"


@functools.cache
def fits():
    return {"normal": qb.estimate(problems.gaussian().posterior, KEY), ODD: qb.estimate(problems.edge().posterior, KEY)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("runs") / "new" / "run"
    qb.save(fits(), path)
    return path


def test_estimate_gives_all_four():
    fit, problem = fits()["normal"], problems.gaussian()
    assert fit.mode.params == pytest.approx(problem.mean)
    assert fit.to_frame()["sd"].to_dict() == pytest.approx(problem.sd, rel=0.03)
    assert fit.evidence.log_qml == pytest.approx(problem.log_qml, abs=0.02)
    assert fit.sandwich.se == qb.sandwich(problem.posterior.criterion, fit.mode.params).se
    np.testing.assert_allclose(fit.fitted[1], problems.LINEAR @ list(problem.mean.values()), atol=0.03)


def test_a_fit_without_nobs_has_no_modified_qml_and_says_so(tmp_path):
    whole = problems.gaussian().posterior
    target = qb.Target(whole.criterion.target.estimate, whole.criterion.target.covariance)
    criterion = qb.MinimumDistance(whole.criterion.f, target, weighting=whole.criterion.weighting)
    qb.save({"bare": qb.estimate(qb.QuasiPosterior(criterion, whole.priors), KEY)}, tmp_path / "run")
    fit = qb.load(tmp_path / "run")["bare"]
    assert (fit.target.nobs, fit.evidence.modified) == (None, None)
    assert fit.evidence.log_qml == fits()["normal"].evidence.log_qml
    assert any("modified QML is left out" in note for note in fit.notes)


def test_a_missing_sandwich_is_explained():
    assert fits()[ODD].sandwich is None
    assert any("interior mode" in note for note in fits()[ODD].notes)


def test_different_targets_are_announced():
    with pytest.warns(qb.QbjaxWarning, match="match different targets"):
        qb.compare(fits())


def test_a_run_does_not_rank_across_targets(folder):
    frame = qb.load(folder).to_frame()
    assert frame["log_qml"].notna().all()
    assert frame["probability"].fillna(-1).tolist() == [1, -1]
    assert "ranks first" not in (folder / "report.html").read_text(encoding="utf-8")


def test_results_read_well(folder):
    fit = fits()["normal"]
    for result in (fit, fit.mode, fit.draws, fit.evidence, fit.sandwich, qb.compare({"only": fit}), qb.load(folder)):
        assert len(repr(result).splitlines()) < 15
        assert "Array" not in repr(result)
        assert "<table" in result._repr_html_()


def test_a_run_loads_whole(folder):
    run = qb.load(folder)
    assert list(run.fits) == list(fits())
    for name, fit in fits().items():
        bare = eqx.tree_at(
            lambda f: (f.mode._search, f.mode._population, record_of(f.draws).points, record_of(f.draws).step),
            fit,
            (None,) * 4,
        )
        for saved, loaded in zip(jax.tree.leaves(bare), jax.tree.leaves(run[name]), strict=True):
            np.testing.assert_equal(np.asarray(loaded), np.asarray(saved))
        pd.testing.assert_frame_equal(run[name].to_frame(), fit.to_frame())
        assert run[name].notes == fit.notes


def test_loaded_results_can_be_used_again(folder):
    fit, problem = qb.load(folder)["normal"], problems.gaussian()
    result = qb.evidence(problem.posterior, KEY, draws=fit.draws, mode=fit.mode)
    assert result.log_qml == pytest.approx(problem.log_qml, abs=0.02)


def test_arviz_opens_the_draws(folder):
    results = json.loads((folder / "results.json").read_text())
    assert (results["format_version"], results["versions"]["jax"]) == (1, jax.__version__)
    data = arviz.from_netcdf(folder / results["models"]["normal"]["draws"])
    np.testing.assert_array_equal(data.posterior["a"], fits()["normal"].draws.params["a"])
    assert float(arviz.rhat(data)["b"]) == pytest.approx(results["models"]["normal"]["parameters"]["b"]["rhat"])


def test_the_report_stands_alone_and_keeps_names_as_text(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;edge&lt;/b&gt;/$1" in page
    assert ODD not in page
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)"', page)} == {"#mode"}


def test_a_run_is_replaced_only_on_request_and_never_by_half(tmp_path, monkeypatch):
    (tmp_path / "normal.nc").write_text("the user's own")
    qb.save({"normal": fits()["normal"]}, tmp_path)
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(qb.InputError, match="--overwrite"):
        qb.save(fits(), tmp_path)

    def full_disk(file, content):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(qb.InputError, match="No space"):  # noqa: PT012
        patch.setattr(storage, "write_bytes", full_disk)
        qb.save(fits(), tmp_path, overwrite=True)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before

    qb.save({"other": fits()[ODD]}, tmp_path, overwrite=True)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["normal.nc", "other.nc", "report.html", "results.json"]
    assert (tmp_path / "normal.nc").read_text() == "the user's own"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('"format_version": 1', '"format_version": 4'), "Upgrade qbjax"),
        (lambda text: text[:100], "is damaged"),
        (lambda text: "[]", "no format_version"),
        (lambda text: text, "is missing"),
    ],
)
def test_bad_runs(folder, tmp_path, change, message):
    (tmp_path / "results.json").write_text(change((folder / "results.json").read_text()))
    with pytest.raises(qb.InputError, match=message):
        qb.load(tmp_path)


def test_a_run_without_any_qml_keeps_its_draws(tmp_path):
    fit = qb.estimate(problems.edge().posterior, KEY, evidence="laplace")
    qb.save({"only": fit}, tmp_path)
    assert "at edge" in repr(qb.load(tmp_path))
    np.testing.assert_array_equal(qb.load(tmp_path)["only"].draws.params["a"], fit.draws.params["a"])
