"""Which rows of which file an estimation takes. Each series counts its rows, so the values tell."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

import qbjax as qb
from qbjax.modfile.assembly import Replacements
from qbjax.modfile.datafile import first_row, read_data
from qbjax.modfile.program import ModProgram
from qbjax.modfile.statements import foresee
from tests.tables.test_frames import workbook

MODEL = "var y; varexo e;\nmodel; y = e; end;\nvarobs y;\n"
ROWS = np.arange(1.0, 9)
QUARTERS = [str(quarter) for quarter in pd.period_range("1990Q2", periods=8, freq="Q")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    dated = pd.DataFrame({"y": ROWS}, QUARTERS)
    dated.to_csv(folder / "dated.csv")
    dated[::-1].to_csv(folder / "reversed.csv")
    dated.drop("1990Q4").to_csv(folder / "jump.csv")
    pd.DataFrame({"z": 0, "date": [*QUARTERS[1:], "1992Q2"], "y": ROWS}, QUARTERS).to_csv(folder / "beside.csv")
    (folder / "panel.csv").write_text("date,country,y\n1990Q1,DE,1\n1990Q2,DE,2\n1990Q1,FR,3\n1990Q2,FR,4\n")
    (folder / "coded.m").write_text("y = [1 2 123456789 4]';\n")
    (folder / "gap.csv").write_text("y,z\n1,0\n,\n3,0\n4,0\n")
    (folder / "plain.m").write_text("y = (1:8)';\n")
    (folder / "script.m").write_text("FREQ__ = 4;\nINIT__ = '1990Q2';\nNAMES__ = {'y'};\ny = (1:8)';\n")
    (folder / "monthly.m").write_text("FREQ__ = 12;\nINIT__ = '1990Q2';\ny = (1:8)';\n")
    scipy.io.savemat(folder / "extra.mat", {"y": ROWS, "other": np.eye(3), "short": [1, 2]})
    names = np.array(["z", "y"], object)
    scipy.io.savemat(folder / "saved.mat", {"INIT__": "1990Q2", "NAMES__": names, "DATA__": np.c_[-ROWS, ROWS]})
    second = [["A title"], [9, "y", "y"], [9], *([9, k, -k] for k in ROWS)]
    (folder / "book.xlsx").write_bytes(workbook(first=[["y"], [1], [2]], second=second))
    return folder


def step_of(folder, commands):
    (folder / "m.mod").write_text(MODEL + commands)
    step = ModProgram.read(folder / "m.mod", None, Replacements()).run(foresee).steps[-1]
    step.check()
    return step


@pytest.mark.parametrize(
    ("commands", "rows", "start"),
    [
        ("estimation(datafile=plain, first_obs=3, nobs=2);", [3, 4], 2),
        ("estimation(datafile=extra, first_obs=7);", [7, 8], 6),
        ("estimation(datafile=dated, first_obs=1991Q1, nobs=2);", [4, 5], "1991Q1"),
        ("estimation(datafile=script, nobs=2);", [1, 2], "1990Q2"),
        ("data(file=saved, first_obs=1990Q3+1, last_obs=1991Q1); estimation;", [3, 4], "1990Q4"),
        ("data(file='script.m', first_obs=1991Q4); data(nobs=1); calib_smoother;", [7], "1991Q4"),
        ("set_time(2000M11); data(file=plain, first_obs=2001M1, nobs=2); estimation;", [3, 4], "2001-01"),
        ("set_time(2000H2); data(file=plain, last_obs=2001H1); estimation;", [1, 2], 0),
        ("set_time(1991Q1); data(file=dated, nobs=1); estimation;", [1], "1990Q2"),
        ("data(file=plain, first_obs=8Y); estimation;", [8], 7),
        ("estimation(datafile=book);", [1, 2], 0),
        ("estimation(datafile=book, xls_sheet=second, xls_range=b2:b6, first_obs=2);", [2, 3], 1),
        ("options_.xls_sheet = 2;\nestimation(datafile=book, xls_range=C2:C5);", [-1, -2], 0),
    ],
)
def test_the_sample(folder, commands, rows, start):
    frame = read_data(step_of(folder, commands))
    assert (list(frame["y"]), str(frame.index[0])) == (rows, str(start))


def test_the_data_command_goes_over_the_options_of_an_estimation(folder):
    with pytest.warns(qb.QbjaxWarning, match="this nobs is not used"):
        assert len(read_data(step_of(folder, "data(file=plain, nobs=5); estimation(nobs=2);"))) == 5


def test_a_trend_starts_at_the_row_of_a_date(folder):
    assert first_row(step_of(folder, "estimation(datafile=dated, first_obs=1991Q1);")) == 4


@pytest.mark.parametrize(
    ("file", "rows", "message"),
    [
        ("gap", [np.nan, 3], "empty row"),
        ("reversed", [2, 3], "Dynare would take them as they stand"),
        ("jump", [2, 4], "has a gap"),
        ("beside", [2, 3], "other dates in column 3"),
        ("panel", [2, 3], "repeated date.*taken as they stand"),
        ("coded", [2, 123456789], "code for a missing value, 123456789"),
    ],
)
def test_rows_that_are_not_one_period_after_another(folder, file, rows, message):
    with pytest.warns(qb.QbjaxWarning, match=message):
        frame = read_data(step_of(folder, f"estimation(datafile={file}, first_obs=2, nobs=2);"))
    np.testing.assert_array_equal(frame["y"], rows)


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("data(file=plain, first_obs=1990Q1); estimation;", "have no dates"),
        ("data(file=dated, first_obs=1990Q1); estimation;", "rows 0 to 8, of 8, whose first is 1990Q2"),
        ("data(file=dated, last_obs=1990Q4, nobs=2); estimation;", "3 periods, not 2"),
        ("data(file=dated); estimation(datafile=plain);", "Remove the option datafile"),
        ("data(series=ts); estimation;", "Save the series as a table"),
        ("data(fiel=dated); estimation;", "Did you mean file"),
        ("set_time(1990Q5); estimation(datafile=plain);", "needs one date"),
        ("estimation(datafile=monthly);", "FREQ__ must be 4"),
        ("estimation(datafile=book, xls_range=F1:G9);", "is empty"),
    ],
)
def test_refusals(folder, commands, message):
    with pytest.raises(qb.InputError, match=message):
        read_data(step_of(folder, commands))
