"""Plots of what a solved model implies. What is drawn is read back from the axes."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import qbjax as qb
from qbjax.criteria.likelihood.observations import Periods
from tests.analysed import assert_close, model


@pytest.fixture(autouse=True)
def _figures_render():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), format="svg")
    pyplot.close("all")


def test_a_solution_has_a_panel_for_each_response():
    solution = model().solve()
    axes = qb.plot.responses(solution, shocks="u", variables=["c", "g"])
    assert [ax.get_title() for ax in axes] == ["c to u", "g to u"]
    assert_close(axes[1].lines[-1].get_ydata(), 0.03 * np.sqrt(1 - 0.4**2) * 0.5 ** np.arange(21))
    qb.plot.responses(solution.responses(4, shocks="u", variables=["c", "g"]), label="short", ax=axes)
    assert [text.get_text() for text in axes[0].get_legend().get_texts()] == ["model", "short"]
    with pytest.raises(qb.InputError, match="no responses to plot"):
        qb.plot.responses(model().solve({"rho": 2.0}))


def test_paths_get_their_normal_band_over_dates():
    dates = Periods(pd.period_range("2000Q1", periods=2, freq="Q"))
    mean, covariance = np.array([[1.0, 2.0], [3.0, 4.0]]), np.array([np.diag([1.0, 4.0])] * 2)
    paths = qb.Paths("Smoothed paths", ("y", "e"), mean, covariance, qb.Status.named("ok"), dates)
    (ax,) = qb.plot.bands(paths, variables="e")
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_close([heights.min(), heights.max()], stats.norm([2, 4], 2).ppf([0.05, 0.95]))
    (ax,) = qb.plot.bands(paths, variables="e", level=0.5)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_close([heights.min(), heights.max()], stats.norm([2, 4], 2).ppf([0.25, 0.75]))
    assert ax.get_legend().get_title().get_text() == "50% bands"


def test_shares_are_stacked_and_autocorrelations_drawn():
    solution = model().solve()
    shares = solution.variance_decomposition(periods=[1, 8], variables="c")
    (ax,) = qb.plot.variance_decomposition(shares)
    assert_close([[bar.get_height() for bar in bars] for bars in ax.containers], shares.to_frame().T)
    assert_close([bar.get_y() + bar.get_height() for bar in ax.containers[-1]], [100, 100])
    (ax,) = qb.plot.variance_decomposition(solution.variance_decomposition())
    assert [tick.get_text() for tick in ax.get_xticklabels()] == list(model().variables)
    moments = solution.moments(variables="z")
    assert_close(qb.plot.autocorrelations(moments)[0].lines[-1].get_ydata(), moments.autocorrelations.loc["z"])
