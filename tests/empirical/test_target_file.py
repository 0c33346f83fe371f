import io

import numpy as np
import pandas as pd
import pytest
import scipy.io

import qbjax as qb

CLEAN = "shock,variable,horizon,estimate,se\nmoney,y,0,-0.25,0.1\nmoney,y,1,1250.5,0.2\nmoney,pi,2,0.003,0.3\n"
MATRIX = np.array([[0.01, 0.005, 0.0], [0.005, 0.04, -0.01], [0.0, -0.01, 0.09]])


def read(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return qb.read_target(tmp_path / "t.csv", nobs=50, **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Responses, 1959 to 2008\n\n" + CLEAN.replace("\nmoney,pi", "\n,,,,\nmoney,pi") + "Source: our VAR\n",
        CLEAN.replace("shock,variable", " Shock , VARIABLE").replace(",se", ",Std. error"),
        CLEAN.replace("1250.5", '"1,250.5"').replace("-0.25", "\u22120.25").replace("0.003", "3E-03"),
    ],
)
def test_forms_of_one_table(tmp_path, content):
    target = read(tmp_path, content)
    assert target.labels == (("money", "y", 0), ("money", "y", 1), ("money", "pi", 2))
    assert (target.estimate.tolist(), target.se.tolist()) == ([-0.25, 1250.5, 0.003], [0.1, 0.2, 0.3])
    assert target.covariance is None


@pytest.mark.parametrize("form", ["bare", "labelled", "numbered", "npy", "kept"])
def test_covariance_is_cut_with_the_horizons(tmp_path, form):
    file = tmp_path / ("c.npy" if form == "npy" else "c.csv")
    if form == "npy":
        np.save(file, MATRIX)
    elif form in ("bare", "kept"):
        np.savetxt(file, MATRIX if form == "bare" else MATRIX[:2, :2], delimiter=",")
    else:
        names = list("abc") if form == "labelled" else None
        pd.DataFrame(MATRIX, names, names).to_csv(file)
    np.testing.assert_allclose(read(tmp_path, CLEAN, max_horizon=1, covariance=file).covariance, MATRIX[:2, :2])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (CLEAN.replace("estimate", "estimat"), {}, "no column 'estimate'.*Is it 'estimat'"),
        (CLEAN.replace("0.003", "3%"), {}, "line 4, column 'estimate': '3%' is not a number"),
        (CLEAN.replace("0.003", ""), {}, "pi to money at horizon 2 is nan"),
        (CLEAN.replace("0.3\n", "0\n"), {}, "is zero"),
        (CLEAN.replace("0.003", "0,003"), {}, "line 4, has 6 cells"),
        (CLEAN.replace("y,1", "y,0"), {}, "2 times"),
        (CLEAN.replace("y,1", "y,1.5"), {}, "whole horizon"),
        (CLEAN.replace(",", ";").replace("0.003", "0,003"), {}, "mixes decimal marks"),
        ("shock;variable;horizon;estimate;se\nm;y;0;1,250;2\n", {}, "decimal mark or a thousands separator"),
        (CLEAN, {"max_horizon": 3}, "has horizons 0 to 2"),
        (CLEAN, {"covariance": np.eye(4)}, "call for 3 x 3"),
        (CLEAN, {"covariance": 50 * MATRIX}, "not nobs times it"),
    ],
)
def test_bad_tables(tmp_path, content, options, message):
    with pytest.raises(qb.InputError, match=message):
        read(tmp_path, content, **options)


def test_a_guessed_code_page_is_announced(tmp_path):
    with pytest.warns(qb.QbjaxWarning, match="Windows-1252"):
        assert read(tmp_path, CLEAN.replace("pi", "coût").encode("cp1252")).labels[2].variable == "coût"


def test_missing_file(tmp_path):
    (tmp_path / "responses.csv").touch()
    with pytest.raises(qb.InputError, match=r"Did you mean 'responses\.csv'"):
        qb.read_target(tmp_path / "response.csv", nobs=5)


@pytest.mark.parametrize("suffix", [".xlsx", ".mat"])
def test_responses_and_covariance_in_one_file(tmp_path, suffix):
    file, frame = tmp_path / f"t{suffix}", pd.read_csv(io.StringIO(CLEAN))
    if suffix == ".mat":
        scipy.io.savemat(file, {"covariance": MATRIX, **{name: np.array(frame[name].tolist()) for name in frame}})
    else:
        with pd.ExcelWriter(file) as book:
            frame.to_excel(book, sheet_name="IRFs", startrow=2)
            pd.DataFrame(MATRIX).to_excel(book, sheet_name="Covariance", startcol=1)
    target = qb.read_target(file, nobs=50, covariance=file, sheet="irfs" if suffix == ".xlsx" else None)
    pd.testing.assert_frame_equal(target.to_frame(), frame)
    np.testing.assert_allclose(target.covariance, MATRIX)


@pytest.mark.parametrize("covariance", [None, MATRIX, np.pad(MATRIX, (0, 2))])
def test_rows_fixed_by_assumption_are_left_out(tmp_path, covariance):
    content, scale = CLEAN + "money,pi,0,0,0\nmoney,r,0,0.25,0\n", ("money", "r", 0, 0.25)
    with pytest.warns(qb.QbjaxWarning, match="Left out 1 row.*pi to money at horizon 0"):
        target = read(tmp_path, content, covariance=covariance, normalisation=[scale])
    assert (target.estimate.tolist(), target.normalisation) == ([-0.25, 1250.5, 0.003], (scale,))
    np.testing.assert_allclose(target.se, [0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ("money,pi,1,0,0", {}, "is zero"),
        ("money,r,0,0.25,0", {}, "normalisation="),
        ("money,r,0,0.25,0", {"normalisation": [("money", "r", 0, 1)]}, "but the table has 0.25"),
        ("", {"normalisation": [("mony", "r", 0, 1)]}, "Did you mean 'money'"),
    ],
)
def test_other_zero_errors_are_refused(tmp_path, row, options, message):
    with pytest.raises(qb.InputError, match=message):
        read(tmp_path, CLEAN + row, **options)


WIDE = "horizon,y,y_se,pi,pi_se\n0,-0.25,0.1,0.5,0.4\n1,1.5,0.2,0.75,0.5\n2,0.003,0.3,,\n"
VARIANCES = "horizon,y,pi,var_y,var_pi\n0,-0.25,0.5,0.01,0.16\n1,1.5,0.75,0.04,0.25\n2,0.003,,0.09,\n"
LABELS = (*(("money", "y", k) for k in range(3)), *(("money", "pi", k) for k in range(2)))
ESTIMATES, ERRORS = [-0.25, 1.5, 0.003, 0.5, 0.75], [0.1, 0.2, 0.3, 0.4, 0.5]


@pytest.mark.parametrize(
    ("content", "shock"),
    [
        (WIDE, "money"),
        (VARIANCES, "money"),
        (VARIANCES.replace("var_y,var_pi", "Variance (y),pi variance"), "money"),
        (WIDE.replace("y_se", "s.e.").replace("pi_se", "Std. error"), "money"),
        (WIDE.replace("y_se", "y (se)").replace("pi_se", "se(pi)"), "money"),
        (WIDE.replace("horizon", "h"), "money"),
        (WIDE.replace("pi_se\n", "pi_se\n-,-,-,-,-\n"), "money"),
        ("Responses to money\n\n" + WIDE.replace(",", ";").replace(".", ",") + "Source: our VAR\n", "money"),
        ("".join(line.split(",", 1)[1] for line in WIDE.splitlines(True)), "money"),
        (pd.read_csv(io.StringIO(WIDE)).to_csv(), "money"),
        (pd.read_csv(io.StringIO(WIDE)).assign(Shock="money").to_csv(index=False), None),
        (WIDE.replace(",y", ",y_money").replace(",pi", ",money_pi"), ["money", "tech"]),
        (WIDE.replace(",y", ",y to money").replace(",pi", ",pi to money"), None),
        (
            "variable,horizon,estimate,variance\n"
            + "".join(f"{v},{h},{x},{se**2}\n" for (_, v, h), x, se in zip(LABELS, ESTIMATES, ERRORS, strict=True)),
            "money",
        ),
    ],
    ids=range(14),
)
def test_wide_tables_and_variances(tmp_path, content, shock):
    target = read(tmp_path, content, shock=shock)
    assert (target.labels, target.estimate.tolist()) == (LABELS, ESTIMATES)
    np.testing.assert_allclose(target.se, ERRORS, rtol=1e-15)


def test_a_wide_table_with_two_shocks_and_a_covariance():
    frame = pd.DataFrame({"y_e": [1.0, 2, 3], "y_e_a": [4.0, 5, 6]})
    target = qb.read_target(frame, nobs=50, shock=["e", "e_a"], covariance=np.diag(np.arange(1.0, 7)), max_horizon=1)
    assert target.labels == (("e", "y", 0), ("e", "y", 1), ("e_a", "y", 0), ("e_a", "y", 1))
    np.testing.assert_allclose([target.estimate, target.se**2], [[1, 2, 4, 5]] * 2)


def test_remarks_in_a_wide_table_are_left_out(tmp_path):
    with pytest.warns(qb.QbjaxWarning, match="only words: 'note'"):
        target = read(tmp_path, WIDE.replace("pi_se", "pi_se,note").replace("0.4", "0.4,impact"), shock="money")
    assert target.labels == LABELS


def test_a_zero_impact_of_a_wide_table_is_left_out(tmp_path):
    with pytest.warns(qb.QbjaxWarning, match="Left out 1 row.*y to money at horizon 0"):
        assert read(tmp_path, WIDE.replace("-0.25,0.1", "0,0"), shock="money").labels == LABELS[1:]


@pytest.mark.parametrize(
    ("content", "shock", "message"),
    [
        (WIDE, None, "to which shock 'y' responds.*shock="),
        (WIDE, ["money", "tech"], "as in 'y_money'"),
        (WIDE, 3, "shock must be"),
        (CLEAN, "money", "Leave out shock="),
        (WIDE.replace("pi_se", "pi_upper"), "money", "no standard error or variance for 'pi'"),
        (WIDE.replace("pi_se", "y_var"), "money", "error of 'y' twice"),
        (WIDE.replace("0.75,0.5", ",0.5"), "money", "pi to money at horizon 1 is nan"),
        (VARIANCES.replace("0.04", "-0.04"), "money", "line 3, column 'var_y': the variance -0.04 is negative"),
        ("period,y,y_se\n1,1,0.1\n2,2,0.2\n", "money", "the impact is not clear"),
        ("y,y_se\n1,0.1\n,\n2,0.2\n", "money", "needs a column 'horizon'"),
    ],
    ids=range(10),
)
def test_bad_wide_tables(tmp_path, content, shock, message):
    with pytest.raises(qb.InputError, match=message):
        read(tmp_path, content, shock=shock)


@pytest.mark.parametrize("columns", ["se", "covariance", "both"])
def test_a_variance_that_is_rounding_error_is_left_out(tmp_path, columns):
    rows = {"shock": "e", "variable": "g", "horizon": [0, 1, 2], "estimate": [1.000000001, 1.1, 1.0]}
    se = np.array([3e-17, 0.05, 0.06])
    content = pd.DataFrame(rows | ({} if columns == "covariance" else {"se": se})).to_csv(index=False)
    with pytest.warns(qb.QbjaxWarning, match="Left out 1 row.*rounding.*response of g to e at horizon 0"):
        target = read(tmp_path, content, **({} if columns == "se" else {"covariance": np.diag(se**2)}))
    np.testing.assert_allclose([target.estimate, target.se], [[1.1, 1.0], [0.05, 0.06]])
