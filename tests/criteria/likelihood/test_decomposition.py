import functools

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from matplotlib import pyplot

import qbjax as qb

DATA = pd.DataFrame(
    np.random.default_rng(0).normal(size=(12, 2)), pd.period_range("2000Q1", periods=12, freq="Q"), ["a", "b"]
)
AT = {"rho": 0.8}


def space(p):
    return qb.StateSpace(p["rho"] * np.diag([1.0, 0.5]), np.eye(2), np.array([[1.0, 0.0], [1.0, 1.0]]))


@functools.cache
def likelihood():
    return qb.Likelihood(space, DATA, measurement_error={"b": 0.5})


def test_each_part_is_the_response_to_that_smoothed_shock():
    result, paths = likelihood().decompose(AT), likelihood().smooth(AT).to_frame()
    assert result.parts == ("e1", "e2", "measurement error", "initial values")
    parts = result.contributions["b"]
    np.testing.assert_allclose(parts["e2"], scipy.signal.lfilter([1], [1, -0.4], paths["e2"]), atol=1e-10)
    np.testing.assert_allclose(parts["measurement error"], DATA["b"] - paths["x1"] - paths["x2"], atol=1e-10)
    np.testing.assert_allclose(parts["measurement error"], paths["error in b"], atol=1e-10)
    # The state before the sample is expected at rho times the first.
    initial = result.contributions["a"]["initial values"]
    np.testing.assert_allclose(initial, DATA["a"].iloc[0] * 0.8 ** np.arange(2, 14), atol=1e-10)
    np.testing.assert_allclose(result.total[["a", "b"]], DATA, atol=1e-10)
    np.testing.assert_allclose(result.to_frame().loc["b", "total"], DATA["b"], atol=1e-10)
    assert "2000Q1" in repr(result)


def test_the_plot_stacks_positive_parts_upwards_and_negative_ones_downwards():
    result = likelihood().decompose(AT, groups={"first": "e1"})
    (axes,) = qb.plot.historical_decomposition(result, variables="b")
    parts = result.contributions["b"]
    extent = parts.clip(upper=0).sum(axis=1).min(), parts.clip(lower=0).sum(axis=1).max()
    np.testing.assert_allclose(axes.dataLim.intervaly, extent)
    np.testing.assert_allclose(axes.lines[0].get_ydata(), DATA["b"], atol=1e-10)
    assert axes.get_legend_handles_labels()[1] == ["first", "others", "measurement error", "initial values", "total"]
    pyplot.close(axes.figure)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["e1"], "must list shocks"),
        ({"a": ["e3"]}, "e3"),
        ({"a": ["e1", "e1"]}, "twice"),
        ({"total": "e1"}, "own part"),
    ],
)
def test_bad_groups_are_explained(groups, message):
    with pytest.raises(qb.InputError, match=message):
        likelihood().decompose(AT, groups=groups)
