import numpy as np
import pandas as pd
import pytest

import qbjax as qb
from qbjax.empirical.data_selection import select
from qbjax.expressions.formula import parse_formula
from qbjax.expressions.responses import NamedResponses

X = np.arange(1.0, 7.0).reshape(3, 2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("100*(x + cumsum(x))", 100 * (X + X.cumsum(0))),
        ("x - 1 - 2", X - 3),
        ("x/2/4", X / 8),
        ("-x^2", -(X**2)),
        ("2^-x", 2**-X),
        ("x**2**.5", X ** (2**0.5)),
        ("diff(x) + lag(x)", X),
        ("lag(x)", [[0, 0], [1, 2], [3, 4]]),
        ("log(exp(`real gdp`))*1e-1", X / 5),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(parse_formula(text)({"x": X, "real gdp": 2 * X}), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cumsun(x)", "Did you mean 'cumsum'"),
        ("(x + 1", "ends too soon"),
        ("__import__('os')", "character 12"),
        ("-" * 500 + "x", "nested"),
        ("lag(x, 0)", "given 0 periods. Give a whole number of at least 1"),
        ("diff(x, -4)", "given -4 periods"),
        ("mean(x, 2.5)", "given 2.5 periods"),
        ("lag(x, k)", "cannot be a parameter"),
        ("sum(x, 1e999)", r"at most 1,000\. .* use cumsum"),
        ("x(-5000)", "at most 1,000"),
        ("sum(x)", "takes two arguments, and is given 1"),
        ("diff(x, 1, 2)", "takes two arguments, and is given 3"),
        ("cumsum(x, 4)", r"use sum\(x, 4\)"),
        ("exp(0,5)", "Write decimals with a point"),
        ("steady_state(x, 1)", "not given one variable"),
        ("x(-0.5)", "must be a whole number"),
        ("x(t-1)", "without the t"),
        ("x(+1)", r"is a lead, .* Write a lag as x\(-1\)"),
        ("`real gdp`(2)", "is a lead"),
        ("lead(x)", "looks ahead"),
    ],
)
def test_errors(text, message):
    with pytest.raises(qb.InputError, match=message):
        parse_formula(text)


FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=["x", "real gdp", "sum", "mean"])
WINDOWS = {
    "lag(x, 12)": (lambda d: d.x.shift(12), 12),
    "diff(x, 4)": (lambda d: d.x.diff(4), 4),
    "sum(x, 12)": (lambda d: d.x.rolling(12).sum(), 11),
    "mean(2*x, 3) - mean(x, 1)": (lambda d: 2 * d.x.rolling(3).mean() - d.x, 2),
    "x(0) - x(-1)*`real gdp`(-3)": (lambda d: d.x - d.x.shift() * d["real gdp"].shift(3), 3),
    "mean(diff(x(-2), 4), 3)": (lambda d: d.x.shift(2).diff(4).rolling(3).mean(), 8),
    "sum + sum(mean, 2) + mean(-1)": (lambda d: d["sum"] + d["mean"].rolling(2).sum() + d["mean"].shift(), 1),
}


@pytest.mark.parametrize("text", WINDOWS)
def test_a_response_is_zero_before_the_impact(text):
    (by_pandas, memory), formula = WINDOWS[text], parse_formula(text)
    expected = by_pandas(FRAME.reindex(range(-20, 30), fill_value=0.0))[20:]
    np.testing.assert_allclose(formula({name: x.to_numpy() for name, x in FRAME.items()}), expected, atol=1e-14)
    assert formula.memory({}) == memory


def test_a_window_may_be_longer_than_the_responses():
    np.testing.assert_allclose(parse_formula("mean(x, 12) + lag(x, 12)")({"x": X}), X.cumsum(0) / 12)


@pytest.mark.parametrize("text", WINDOWS)
def test_data_are_missing_before_the_first_period_and_in_gaps(text):
    frame = FRAME.copy()
    frame.iloc[15] = np.nan
    np.testing.assert_allclose(select(frame, {"v": text}).v, WINDOWS[text][0](frame), atol=1e-14)


def test_windows_of_data_take_earlier_variables_and_keep_infinite_values():
    frame = pd.DataFrame({"P": [1.0, 2.0, 0.0, 8.0, 16.0, 32.0]})
    made = select(frame, {"level": "log(p)", "total": "sum(level(-1), 2)"})
    np.testing.assert_allclose(made.total, [np.nan, np.nan, np.log(2), -np.inf, -np.inf, np.log(128)])
    with pytest.raises(qb.InputError, match="reaches 6 periods back, and the data have only 6"):
        select(frame, ["diff(p, 6)"])


def test_a_variable_with_the_name_of_a_function_needs_backticks_for_its_lag():
    frame = pd.DataFrame({"exp": [1.0, 2.0]})
    np.testing.assert_allclose(select(frame, {"v": "`exp`(-1)"}).v, [np.nan, 1])
    with pytest.warns(qb.QbjaxWarning, match="between backticks"):
        np.testing.assert_allclose(select(frame, {"v": "exp*exp(-1)"}).v, frame.exp / np.e)
    with pytest.warns(qb.QbjaxWarning, match="between backticks"):
        NamedResponses.parse({"growth": "exp - exp(-1)"}, ["exp"])
