import json
import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.io

import qbjax as qb
from tests.modfile import read
from tests.problems import DATA

TEXT = (DATA / "mod" / "measured.mod").read_text()
DYNARE = json.loads((DATA / "mod" / "measured.json").read_text())
FRAME = pd.read_csv(DATA / "mod" / "measured.csv")

pytestmark = pytest.mark.filterwarnings("ignore:.*loglinear")


def likelihood(folder, options, before=""):
    shutil.copy(DATA / "mod" / "measured.csv", folder)
    return qb.Likelihood(read(folder, f"{TEXT}{before}estimation({options});"))


@pytest.mark.parametrize("options", DYNARE)
def test_the_file_alone_gives_dynares_figure(tmp_path, options):
    ours = likelihood(tmp_path, f"datafile=measured, {options}").log_likelihood({})
    assert ours == pytest.approx(DYNARE[options], abs=1e-6)


@pytest.mark.parametrize("kind", ["m", "mat", "xlsx"])
def test_every_kind_of_datafile(tmp_path, kind):
    columns = {name: FRAME[[name]].to_numpy() for name in FRAME}
    rows = "\n".join(" ".join(f"{x}".replace("nan", "NaN") for x in row) for row in FRAME.to_numpy())
    (tmp_path / "d.m").write_text(f"all = [\n{rows}\n];\nchange = all(:,1); c = all(:,2); y = all(:,3);\n")
    scipy.io.savemat(tmp_path / "d.mat", columns)
    with pd.ExcelWriter(tmp_path / "d.xlsx") as book:
        (FRAME * 2).to_excel(book, sheet_name="other")
        (FRAME * 2).to_excel(book, sheet_name="mine", index=False)
        FRAME.to_excel(book, sheet_name="mine", index=False, startcol=4, startrow=2)
    options = f"datafile='d.{kind}', xls_sheet=mine, xls_range=E3:G43, presample=3"
    assert likelihood(tmp_path, options).log_likelihood({}) == pytest.approx(DYNARE["presample=3"], abs=1e-6)
    with pytest.raises(qb.InputError, match=r"could be d\.m or d\.mat or d\.xlsx"):
        likelihood(tmp_path, "datafile=d")


@pytest.mark.slow
def test_prefilter_removes_the_means_of_the_data_and_the_model(tmp_path):
    ours, model = likelihood(tmp_path, "datafile=measured, prefilter=1"), read(tmp_path, TEXT)
    moved = FRAME - FRAME.mean() + qb.Likelihood(model, FRAME).state_space({}).constant
    np.testing.assert_allclose(ours.log_likelihood({}), qb.Likelihood(model, moved).log_likelihood({}), rtol=1e-10)


def test_arguments_go_over_the_file(tmp_path):
    model = read(tmp_path, f"{TEXT}estimation(datafile=absent, presample=9, prefilter=1);")
    ours = qb.Likelihood(model, FRAME[["y", "change", "c"]].assign(other=np.nan), presample=3, demean=False)
    assert ours.log_likelihood({}) == pytest.approx(DYNARE["presample=3"], abs=1e-6)
    assert ours.log_likelihood({"stderr_c": 0.05}) < ours.log_likelihood({"stderr_c": 0.01})


@pytest.mark.parametrize(
    ("options", "before", "message"),
    [
        ("datafile=absent", "", "absent is not in"),
        ("datafile=measured, first_obs=30, nobs=20", "", "rows 30 to 49, of 40"),
        ("datafile=measured, nobs=[20:30]", "", "one whole number"),
        ("datafile=measured, dsge_var", "", "DSGE-VAR"),
        ("datafile=measured, lik_init=5", "", "use diffuse_filter"),
        ("datafile=measured", "observation_trends; k (0.1); end;", "k must be in varobs"),
        ("datafile=measured", "observation_trends; y (c); end;", "c is a variable"),
        ("datafile=measured", "filter_initial_state; c(0) = 1; end;", "not among the model's states"),
        ("datafile=measured", "filter_initial_state; k(-1) = 1; end;", "not among the model's states"),
        ("datafile=measured", "heteroskedastic_shocks; var e; periods 1 2; scales 2; end;", "do not line up"),
        ("datafile=measured", "heteroskedastic_shocks; var e; periods 1990Q1; scales 2; end;", "row numbers"),
        ("datafile=measured", "heteroskedastic_shocks; var e; periods 1:999999999; scales 2; end;", "limit"),
        ("datafile=measured", "heteroskedastic_shocks; var e; periods 2; end;", "neither scales nor values"),
        (
            "datafile=measured",
            "heteroskedastic_shocks; var e; periods 1:3; scales 2; var e; periods 3; values 1; end;",
            "both a scale and a value in period 3",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused(tmp_path, options, before, message):
    with pytest.raises(qb.InputError, match=message):
        likelihood(tmp_path, options, before)


def test_heteroskedastic_shocks_without_their_option_are_announced(tmp_path):
    with pytest.warns(qb.QbjaxWarning, match="needs the option heteroskedastic_filter"):
        ours = likelihood(
            tmp_path, "datafile=measured, presample=3", "heteroskedastic_shocks; var e; periods 9; scales 2; end;"
        )
    assert ours.log_likelihood({}) == pytest.approx(DYNARE["presample=3"], abs=1e-6)
