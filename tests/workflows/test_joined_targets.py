"""A joined target in estimates, tables, plots, reports and saved runs."""

import dataclasses
import functools
import json

import numpy as np
import pytest
from matplotlib import pyplot

import qbjax as qb
from qbjax.report import charts
from qbjax.target import caveats_of, with_caveats, with_draws, with_instrument
from tests import joined, problems, tex

PRIORS = {"mu": qb.priors.Normal(2, 1), "rho": qb.priors.Uniform(0, 0.95), "sigma": qb.priors.Uniform(0.05, 2)}
ASSUMED = "var and lp are assumed to be independent"
TITLES = ["var: y to e", "lp: y to e", "cov", "ratios: i/y", "ratios: 10*mu"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def criterion(target, **options):
    return qb.MinimumDistance(joined.model().responses(target), target, **options)


def test_nested_bands_are_quantiles_of_the_draws_in_their_own_panels():
    parts, draws = joined.parts(), np.random.default_rng(0).exponential(size=(200, 3))
    parts["var"] = with_draws(parts["var"], draws)
    axes = qb.plot.responses(qb.join_targets(parts), level=[0.9, 0.68])
    assert [ax.get_title() for ax in axes] == TITLES
    assert axes[0].get_legend().get_title().get_text() == "68% and 90% bands"
    for band, tails in zip(axes[0].collections, ([0.16, 0.84], [0.05, 0.95]), strict=True):
        x, y = band.get_paths()[0].vertices.T
        np.testing.assert_allclose([y[x == 1].min(), y[x == 1].max()], np.quantile(draws[:, 1], tails))
    np.testing.assert_array_equal(axes[1].lines[1].get_xydata(), np.c_[[0, 1, 2], [2.0, *parts["lp"].estimate]])


def test_a_saved_fit_keeps_its_target_whole_and_repeats_its_caveats(tmp_path):
    """A stored fit stands in for a new one, with a target of as many entries."""
    fit = qb.load(problems.DATA / "run-1")["matched"]
    rest, draws = len(fit.target) - 8, np.random.default_rng(0).standard_normal((3000, 3))
    parts = joined.parts() | {"a/b": qb.Target(np.ones(rest), np.eye(rest))}
    parts["var"] = with_draws(with_caveats(parts["var"], ["A doubt."]), draws, set_identified=True, acceptance=0.25)
    parts["lp"] = with_instrument(parts["lp"], 4.0)
    target = qb.join_targets(parts, independent=True)
    qb.save({"one": dataclasses.replace(fit, target=target)}, tmp_path)
    loaded = qb.load(tmp_path)["one"]
    for ours, theirs in zip((target, *parts.values()), (loaded.target, *loaded.target.parts.values()), strict=True):
        for name in ("labels", "normalisation", "nobs", "notes", "set_identified", "acceptance", "first_stage_f"):
            assert getattr(ours, name) == getattr(theirs, name)
        for name in ("estimate", "covariance", "draws"):
            np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))
    assert set(caveats_of(target)) <= set(loaded.notes)
    assert json.loads((tmp_path / "results.json").read_text())["format_version"] == 2
    page = (tmp_path / "report.html").read_text()
    for words in (ASSUMED, "Part var: A doubt.", "Part lp: The instrument is weak"):
        assert words in loaded.to_latex()
        assert words in page[: page.index("Priors and posteriors")]
    figures = {caption: [x.title for x in panels] for caption, panels in charts.responses(target, fit.fitted, 0.9)}
    assert list(figures)[:2] == ["Part var. Shock: e", "Part lp. Shock: e"]
    assert figures["Part ratios. Steady state"] == ["i/y", "10*mu"]


def test_sandwich_and_worst_case_errors_have_their_closed_forms():
    target = qb.join_targets(joined.parts(), independent=True)
    slopes = problems.central_difference(lambda x: joined.closed_form(*x), np.array(list(joined.TRUTH.values())))
    loadings = np.linalg.pinv(slopes / target.se[:, None]) / target.se
    errors = qb.sandwich(criterion(target), joined.TRUTH)
    np.testing.assert_allclose(errors.covariance, loadings @ target.covariance @ loadings.T, atol=1e-10)
    worst = qb.sandwich(criterion(qb.join_targets(joined.parts())), joined.TRUTH, worst_case=True)
    np.testing.assert_allclose(list(worst.se.values()), np.abs(loadings) @ target.se)
    assert worst.efficient().to_frame()["main_moment"]["mu"].startswith("ratios: ")
    assert worst.overidentification().to_frame().index.names == ["part", "shock", "variable", "horizon", "moment"]
    ax = qb.plot.sensitivity(errors)
    assert [x.get_text() for x in ax.get_xticklabels()] == ["y", "y", "y, y", "i/y", "10*mu"]
    assert [x.get_text() for x in ax.texts] == ["var\ne", "lp\ne", "cov", "ratios"]


@functools.cache
def fits():
    target = qb.join_targets(joined.parts(), independent=True)
    posterior = qb.QuasiPosterior(criterion(target, weighting=qb.tapered_weights(target)), PRIORS)
    return {"free": qb.estimate(posterior, 0), "fixed": qb.estimate(posterior.fix(rho=0.55), 1)}


@pytest.mark.slow
def test_estimates_are_compared_averaged_and_saved(tmp_path):
    assert fits()["free"].mode.params == pytest.approx(joined.TRUTH, abs=1e-3)
    lower, upper = qb.compare(fits(), key=0, resamples=40, modified=True, reference="free").intervals["fixed"]
    assert lower < upper
    mixed = qb.average(fits())
    ratios = mixed.to_frame().query("part == 'ratios'").set_index("moment")["mean"]
    means = [mixed.probabilities[name] * fit.draws.params["mu"].mean() for name, fit in fits().items()]
    assert ratios["10*mu"] == pytest.approx(100 * ratios["i/y"]) == pytest.approx(10 * sum(means), rel=0.01)
    qb.save(fits(), tmp_path)
    loaded = qb.load(tmp_path)["free"]
    for result in (mixed, loaded):
        assert [ax.get_title() for ax in qb.plot.responses(result)] == TITLES
    np.testing.assert_allclose(joined.model().responses(loaded.target)(), joined.closed_form(**joined.TRUTH))
    tables = [result.to_latex() for result in (loaded, loaded.target, mixed)]
    assert [found for table in tables for found in tex.JARGON.findall(table)] == []
    assert tex.faults(tables, tmp_path) == []


@pytest.mark.slow
def test_a_match_has_a_score_set_but_no_double_bootstrap():
    target = qb.join_targets(joined.parts(), independent=True)
    matched = qb.match(criterion(target), {"mu": (0.5, 4), "rho": (0, 0.95), "sigma": (0.05, 2)}, 0)
    assert matched.params == pytest.approx(joined.TRUTH)
    interval = qb.score_set(matched, 0).interval("rho")
    assert 0.4 < interval.lower < 0.6 < interval.upper < 0.8
    assert [ax.get_title() for ax in qb.plot.responses(matched)] == TITLES
    with pytest.raises(qb.InputError, match="a joined target has several sources"):
        qb.double_bootstrap(matched, 0)


@pytest.mark.slow
@pytest.mark.parametrize("is_joined", [False, True])
def test_a_fit_with_standard_errors_only_is_saved(is_joined, tmp_path):
    target = qb.steady_state_target({"i/y": (0.2, 0.01), "y": (2.0, 0.1)})
    if is_joined:
        target = qb.join_targets({"ratios": target, "own": qb.Target([2.0], se=[0.1])})
    f = joined.model().responses(target, parts={"own": lambda p: [p["mu"]]} if is_joined else None)
    fit = qb.estimate(qb.QuasiPosterior(qb.MinimumDistance(f, target), {"mu": PRIORS["mu"]}), 0, evidence="laplace")
    qb.save({"one": fit}, tmp_path)
    loaded = qb.load(tmp_path)["one"]
    assert (loaded.target.labels, loaded.notes) == (target.labels, fit.notes)
    assert loaded.worst_case.se["mu"] == pytest.approx(0.1)
    assert tex.faults([loaded.target.to_latex(), loaded.worst_case.overidentification().to_latex()], tmp_path) == []
