"""The functions that Octave lacks or reads differently, against what MATLAB's manual says of them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tests.modfile.matlab import run

TABLE = pd.DataFrame({"name": ["a", "b", "c"], "gdp": [1.5, np.nan, 3.0], "rate": [4.0, 5.0, 6.0]})
NUMBERS = TABLE[["gdp", "rate"]].to_numpy()


@pytest.fixture
def folder(tmp_path):
    TABLE.to_csv(tmp_path / "t.csv", index=False)
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        TABLE.to_excel(book, sheet_name="first", index=False)
        TABLE.assign(rate=-TABLE.rate).to_excel(book, sheet_name="second", index=False)
        TABLE.assign(name=pd.date_range("2000", periods=3)).to_excel(book, sheet_name="dated", index=False)
    return tmp_path


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("r = xlsread('t');", NUMBERS),
        ("r = xlsread('t.xlsx', 'second');", NUMBERS * [1, -1]),
        ("r = xlsread('t.xlsx', 2, 'C3:C4');", [[-5], [-6]]),
        ("r = xlsread('t.xlsx', 'dated', 'B2:C4');", NUMBERS),
        ("[~, words] = xlsread('t.xlsx'); r = find(strcmp(words(1, :), 'rate'));", [[3]]),
        ("r = readmatrix('t.csv');", np.c_[np.full(3, np.nan), NUMBERS]),
        ("r = readmatrix('t.xlsx', 'Sheet', 'second', 'Range', 'B2:C4');", NUMBERS * [1, -1]),
        ("t = readtable('t.csv'); r = [t.gdp t.rate];", NUMBERS),
        ("t = readtable('t.xlsx', 'Sheet', 2); r = t.rate;", -NUMBERS[:, 1:]),
    ],
)
def test_a_table_is_read(folder, code, expected):
    np.testing.assert_array_equal(run(code, folder)["r"], expected)


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        ("r = xlsread('t.xlsx', 'dated');", "reads dates"),
        ("r = csvread('t.csv');", "it has text"),
        ("r = readmatrix('t.csv', 'DecimalSeparator', ',');", "option decimalseparator"),
        ("t = readtable('t.csv'); r = t{:, 2};", "braces"),
    ],
)
def test_what_matlab_would_read_otherwise_is_unknown(folder, code, reason):
    assert reason in run(code, folder)["r"].why


def test_the_hp_filter_agrees_with_statsmodels():
    found = run("x = cumsum(sin((1:60)'.^2)); [trend, cycle] = hpfilter(x, 100); usual = hpfilter(x);")
    for name, smoothing, part in (("cycle", 100, 0), ("trend", 100, 1), ("usual", 1600, 1)):
        expected = tuple(sm.tsa.filters.hpfilter(found["x"].ravel(), smoothing))[part]
        np.testing.assert_allclose(found[name].ravel(), expected, atol=1e-9)


@pytest.mark.parametrize("settings", ["options_", "50, 1e-8, 1e-8, options_"])
def test_dynare_solve_has_its_old_and_its_new_arguments(settings):
    found = run(f"f = @(x, a) [x(1)^2 - a; x(2) - 2*x(1)]; [x, failed] = dynare_solve(f, [1; 1], {settings}, 9);")
    assert (found["x"].ravel(), found["failed"]) == (pytest.approx([3, 6]), 0)


def test_roots_are_followed_if_they_are_real():
    found = run("two = sort(roots([1 -5 6])); none = roots([1 0 1]);")
    np.testing.assert_allclose(found["two"], [[2], [3]])
    assert "not a real number" in found["none"].why
