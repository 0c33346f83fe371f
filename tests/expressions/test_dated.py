import numpy as np
import pytest

import qbjax as qb
from qbjax.expressions.dated import parse_dated
from qbjax.expressions.formula import evaluate

X = np.array([2.0, 3.0, 5.0, 7.0, 11.0, 13.0, 17.0])  # the present is in the middle


def series_of(name):
    if name not in ("x", "a = b", "exp", "mean", "beta"):
        raise qb.InputError(f"No {name}.")
    return None if name == "beta" else name


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x - beta*x(+1)", 7 - 0.5 * 11),
        ("x = beta*x(1) + x(-2)", 7 - 0.5 * 11 - 3),
        ("x(0) - lag(x) + lead(lead(x))", 7 - 5 + 13),
        ("diff(beta*log(x(+1)))", 0.5 * np.log(11 / 7)),
        ("lag(x, 3) + lead(x, 2) + diff(x(+1), 4)", 2 + 13 + 11 - 2),
        ("sum(beta*x, 3) - mean(lead(x, 3), 5)", 0.5 * (7 + 5 + 3) - (17 + 13 + 11 + 7 + 5) / 5),
        ("mean + mean(-1) + mean(+2) + mean(mean, 2)", 7 + 5 + 13 + 6),
        ("diff(diff(x))", 7 - 2 * 5 + 3),
        ("`a = b`(-3) = `exp`(-1)", 2 - 5),
        ("(x(+1)/x)^-beta*sqrt(4)", 2 * (11 / 7) ** -0.5),
    ],
)
def test_values(text, expected):
    formula = parse_dated(text, series_of)
    values = {str(one): X[3 + one.shift] for one in formula.dated} | dict.fromkeys(formula.constants, 0.5)
    assert evaluate(formula.tree, values) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x(-0.5)", "must be a whole number"),
        ("x(t-1)", "must be a whole number"),
        ("beta(+1)", "no lead or lag"),
        ("beta(x - 1)", r"A product needs a \*"),
        ("exp(-1)", "between backticks"),
        ("lag(1)", "is given a number"),
        ("lg(x)", "Did you mean 'l[ao]g'"),
        ("cumsum(x)", "Define that sum in variables"),
        ("lead(x, 0)", "at least 1"),
        ("mean(x, beta)", "cannot be a parameter"),
        ("sum(x)", "takes two arguments"),
        ("log(x, 2)", "takes one argument"),
        ("x(-1, 2)", "must be a whole number"),
        ("sum(sum(x, 1000), 1000)", "more than 10,000 terms"),
        ("x == 0", "more than one sign ="),
        ("x =", "ends too soon"),
        ("y(-1)", "No y"),
    ],
)
def test_errors(text, message):
    with pytest.raises(qb.InputError, match=message):
        parse_dated(text, series_of)


def test_a_long_window_can_be_evaluated():
    formula = parse_dated("sum(x, 1000)", series_of)
    assert evaluate(formula.tree, {str(one): -one.shift for one in formula.dated}) == 999 * 1000 / 2
