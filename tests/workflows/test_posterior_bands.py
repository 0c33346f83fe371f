"""Bands and labelled averages, on the draws of a saved run."""

import arviz
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import qbjax as qb
from qbjax.workflows.fit import spaced_draws
from tests.analysed import assert_close, model
from tests.problems import DATA


@pytest.fixture(scope="module")
def fit():
    return qb.load(DATA / "run-1")["matched"]


def solve(params):
    """z then responds to e by 0.02 times rho_r after one period."""
    return model().solve({"rho": params["rho_r"]})


def some_draws(fit, count):
    values = fit.draws.params["rho_r"].ravel()
    return values[np.linspace(0, len(values) - 1, count).astype(int)]


def test_bands_of_responses_are_quantiles_of_the_closed_form(fit):
    result = qb.bands(fit, lambda p: solve(p).responses(2), level=0.68, draws=40)
    exact = 0.02 * some_draws(fit, 40)
    ours = [getattr(result, name).loc[("e", 1), "z"] for name in ("mean", "sd", "lower", "median", "upper")]
    assert_close(ours, [exact.mean(), exact.std(ddof=1), *np.quantile(exact, [0.16, 0.5, 0.84])])
    assert "68% equal-tailed intervals from 40 draws" in repr(result)
    for plot in (qb.plot.responses, qb.plot.bands):
        axes = plot(result, variables=["z", "c"], shocks="e")
        assert [ax.get_title() for ax in axes] == ["z to e", "c to e"]
        x, y = axes[0].collections[0].get_paths()[0].vertices.T
        assert_close([y[x == 1].min(), y[x == 1].max()], ours[2::2])
    pyplot.close("all")


def test_hpd_bands_are_those_of_arviz(fit):
    result = qb.bands(fit.draws, lambda p: {"half-life": np.log(0.5) / np.log(p["rho_r"])}, hpd=True, draws=200)
    exact = arviz.hdi(np.log(0.5) / np.log(some_draws(fit, 200)), hdi_prob=0.9)
    assert_close([result.lower.loc["half-life", "value"], result.upper.loc["half-life", "value"]], exact)


def test_what_no_draw_has_is_noted_and_what_some_lack_is_a_doubt(fit):
    result = qb.bands(fit, lambda p: solve(p).moments(), draws=5)
    assert result.status.ok
    assert result.mean["sd"].isna().tolist() == [False] * 5 + [True]
    assert "unit root" in result.notes[0]
    middle = np.median(some_draws(fit, 20))
    with pytest.warns(qb.QbjaxWarning, match="1 of the entries"):
        result = qb.bands(fit, lambda p: pd.Series([1.0, np.nan if p["rho_r"] > middle else 0.0]), draws=20)
    assert result.status == "unreliable"
    assert_close(result.upper[0], [1.0, np.nan])


@pytest.mark.slow
def test_an_average_of_irf_has_labels_and_a_panel_for_each_response(fit):
    result = qb.average({"mine": fit}, of=lambda p: solve(p).irf(2))
    row = result.to_frame().set_index(["shock", "variable", "horizon"]).loc["e", "z", 1]
    assert result.mean.shape == (3, 6, 4)
    assert_close(row["mean"], 0.02 * spaced_draws(fit.draws)["rho_r"].mean())
    axes = qb.plot.responses(result, shocks="e")
    assert [ax.get_title() for ax in axes] == [f"{name} to e" for name in model().variables]
    assert_close(axes[3].lines[-1].get_ydata(), result.median[:, 3, 1])
    pyplot.close("all")


def test_an_average_of_a_table_or_of_a_bare_array(fit):
    def table(params):
        return pd.DataFrame({"a": [1, 2], "b": [3, 4]}, pd.Index([7, 8], name="period"))

    frame = qb.average({"mine": fit}, of=table).to_frame()
    assert frame[["column", "period", "median"]].to_numpy().tolist() == [
        ["a", 7, 1],
        ["a", 8, 2],
        ["b", 7, 3],
        ["b", 8, 4],
    ]
    result = qb.average({"mine": fit}, of=lambda p: p["rho_r"] * np.arange(6).reshape(3, 2))
    axes = qb.plot.responses(result)
    assert [ax.get_title() for ax in axes] == ["[:, 0]", "[:, 1]"]
    assert_close(axes[1].lines[-1].get_ydata(), result.median[:, 1])
    pyplot.close("all")


@pytest.mark.parametrize(
    ("of", "message"),
    [
        (None, "must be a function"),
        (lambda p: np.ones(2), "use qb.average"),
        (lambda p: pd.Series(["high"]), "more than numbers"),
        (lambda p: pd.Series({p["rho_r"]: 1.0}), "other rows or columns"),
    ],
)
def test_bad_input(fit, of, message):
    with pytest.raises(qb.InputError, match=message):
        qb.bands(fit, of, draws=9)
