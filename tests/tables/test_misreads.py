"""Tables that are easily read as something that they are not."""

import io
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qbjax as qb
from qbjax.tables.workbook import counts_from_1904, read_sheet
from tests.tables.test_downloads import QUARTERS, A, B, expected, rows
from tests.tables.test_frames import workbook

LATER = QUARTERS + 4
BOTH = pd.DataFrame({"y": pd.Series(A, QUARTERS), "r": pd.Series(B, LATER)})


def beside(header, form):
    lines = [
        form.format(q=q, p=p, a=a, b=b, x=q.start_time, z=p.start_time)
        for q, p, a, b in zip(QUARTERS, LATER, A, B, strict=True)
    ]
    return "\n".join([header, *lines]).replace("nan", "") + "\n"


def edited(content, part, pattern, replacement):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            text, count = re.subn(pattern, replacement, old.read(name)) if part in name else (old.read(name), 1)
            assert count
            new.writestr(name, text)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        beside("DATE,y,DATE2,r", "{x:%Y-%m-%d},{a},{z:%Y-%m-%d},{b}"),
        beside("date,y,,date,r", "{q},{a},,{p},{b}"),
        beside("y_date,y,r_date,r", "{q},{a},{p},{b}"),
        beside(",y,,r", "{q},{a},{p},{b}"),
        beside("y,date,r,date", "{a},{q},{b},{p}"),
        beside("date,y,date.1,r", "{q.year}.{q.quarter},{a},{p.year}.{p.quarter},{b}"),
        beside("year,quarter,y,year,quarter,r", "{q.year},{q.quarter},{a},{p.year},{p.quarter},{b}"),
    ],
    ids=range(7),
)
def test_each_series_is_on_its_own_dates(read, content):
    pd.testing.assert_frame_equal(read(content), BOTH)
    pd.testing.assert_frame_equal(read(content, columns=["r", "y"]), BOTH[["r", "y"]])
    pd.testing.assert_frame_equal(read(content, columns=["r"]), BOTH[["r"]][4:])


def test_tables_side_by_side_may_differ_in_length_order_and_frequency(read):
    frame = read("date,y,date,r\n1959Q1,1,1959Q4,7\n1959Q2,2,1959Q3,6\n,,1959Q2,5\n")
    np.testing.assert_array_equal(frame.T, [[1, 2, np.nan, np.nan], [np.nan, 5, 6, 7]])
    mixed = "date,y,date,r\n1959Q1,1,1959M01,7\n1959Q2,2,1959M02,6\n,,1959M03,5\n"
    assert [read(mixed, columns=[name]).index.freqstr[0] for name in "yr"] == ["Q", "M"]
    with pytest.raises(qb.InputError, match="Pick series of one frequency"):
        read(mixed)
    with pytest.raises(qb.InputError, match="line 4: '' is no date"):
        read("date,y,date,r\n1959Q1,1,1959Q2,7\n1959Q2,2,1959Q3,6\n1959Q3,3,,5\n")


def test_other_dates_that_are_not_followed_are_announced(read):
    with pytest.warns(qb.QbjaxWarning, match="other dates in column 3, 'date2'"):
        frame = read(beside("date,y,date2,r", "{q},{a},{p},{b}"), dates="date", columns=["y", "r"])
    pd.testing.assert_frame_equal(frame, expected("y", "r"))
    released = beside("date,y,released,r", "{q},{a},{p},{b}")
    with pytest.warns(qb.QbjaxWarning, match="'released'.*Confirm that with dates="):
        pd.testing.assert_frame_equal(read(released, columns=["y", "r"]), frame)
    pd.testing.assert_frame_equal(read(released, dates="date", columns=["y", "r"]), frame)
    pd.testing.assert_frame_equal(read(beside("date,date2,y,r", "{q},{p},{a},{b}"), columns=["y", "r"]), frame)


@pytest.mark.parametrize("header", ["qdate", "when", ""])
@pytest.mark.parametrize(
    "form", ["{q.year}.{q.quarter}", "{q.year}{q.quarter}", "{q.year}{q.month:02}", "{first:%Y%m%d}"]
)
@pytest.mark.parametrize("order", [1, -1])
def test_numbers_that_run_as_dates_are_dates(read, header, form, order):
    lines = rows(form + ",{a}").splitlines()[::order]
    pd.testing.assert_frame_equal(read("\n".join([f"{header},y", *lines])), expected("y"))


def test_months_without_a_leading_zero(read):
    frame = read("m,y\n1960.2,6\n1960.1,5\n1959.12,4\n1959.11,3\n1959.10,2\n1959.9,1\n")
    assert (str(frame.index[0]), frame["y"].tolist()) == ("1959-09", [1, 2, 3, 4, 5, 6])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y,when\n1,1960.2\n2,1960.1\n3,1959.4\n4,1959.3\n", "'when'.*dates that run backward"),
        (beside("date,y,when,r", "{q},{a},{p.year}.{p.quarter},{b}"), "other dates in column 3"),
        (beside("year,quarter,y,date,r", "{q.year},{q.quarter},{a},{p},{b}"), "other dates in column 1"),
        ("y,r\nchained prices,end of period\n1,2\n3,4\n", "rows of names on lines 1 and 2"),
    ],
    ids=range(4),
)
def test_what_could_be_meant_otherwise_is_announced(read, content, message):
    with pytest.warns(qb.QbjaxWarning, match=message):
        read(content)


def test_series_that_resemble_dates_stay_series(read):
    assert list(read("t,x\n" + "".join(f"{1001 + k},1\n" for k in range(9)))) == ["t", "x"]
    assert list(read("y,x\n" + "".join(f"{30000 + 30 * k},1\n" for k in range(9)))) == ["y", "x"]
    assert list(read("year,q,m\n1959,1,2\n1960,2,3\n1961,3,4\n")) == ["q", "m"]
    assert read("name,y,x\nfirst,1960,1961\nsecond,3,4\n", columns=["y"])["y"].tolist() == [1960, 3]


@pytest.mark.parametrize(
    "head",
    [
        ",y,r\n,Billions,Percent",
        ",y,r\n,Chained 2017 prices,Effective rate",
        ",y,r\nUnits,Dollars,Rate",
        ",y,r\ndate,$bn,% p.a.",
        "Series,y,r\nMeasure,2015=100,Level",
        ",National accounts,Money market\n,y,r",
        "Source,BEA,Fed\ndate,y,r\nUnit multiplier,6,0\nFrequency,Quarterly,Quarterly",
    ],
)
def test_units_and_titles_are_not_names(read, head):
    pd.testing.assert_frame_equal(read(f"{head}\n" + rows("{q},{a},{b}")), expected("y", "r"))


def test_units_without_dates_and_names_that_look_like_units(read):
    assert read("y,r\nBillions of dollars,Percent\n1,2\n3,4\n").to_dict("list") == {"y": [1, 3], "r": [2, 4]}
    assert list(read("Country,Germany\ndate,percent\n1959Q1,1\n1959Q2,2\n")) == ["percent"]


def test_two_rows_that_could_be_the_names_are_announced(read):
    content = ",y,r\n,Real,Nominal\n" + rows("{q},{a},{b}")
    with pytest.warns(qb.QbjaxWarning, match="rows of names on lines 1 and 2"):
        assert list(read(content)) == ["real", "nominal"]
    pd.testing.assert_frame_equal(read(content, columns=["y", "r"]), expected("y", "r"))


@pytest.mark.parametrize(
    ("content", "decimal"),
    [
        ("n\tx\n998\t12.340\n999\t12.341\n1.000\t12.342\n1.001\t12.343\n", ","),
        ("n,x\n998,0.5\n999,0.5\n1.000,0.5\n1.001,0.5\n", None),
        ("n;x\n998;0,5\n999;0,5\n1,000;0,5\n1,001;0,5\n", None),
        (workbook(a=[["n"], [998], [999], ["1.000"], ["1.001"]]), ","),
    ],
    ids=range(4),
)
def test_a_thousands_separator_is_not_taken_for_a_decimal_mark(read, content, decimal):
    with pytest.raises(qb.InputError, match=r"line 4, '1.000' is next to '?999.*decimal="):
        read(content)
    if decimal:
        assert read(content, decimal=decimal)["n"].tolist() == [998, 999, 1000, 1001]


def test_three_decimals_beside_whole_numbers_are_decimals(read):
    assert read("x,y\n1.125,250\n2,251.375\n2.375,252\n").to_numpy().tolist() == [
        [1.125, 250],
        [2, 251.375],
        [2.375, 252],
    ]


FORMULAS = workbook(a=[["y", "log"], *([100 + k, f"=100*LN(A{k + 2})"] for k in range(3))])
ZEROS = edited(FORMULAS, "sheet1", rb"<v ?/>|<v></v>", b"<v>0</v>")


def test_formulas_that_were_never_computed(read):
    with pytest.raises(qb.InputError, match=r"line 2, column 'log': the formula =100\*LN\(A2\) was never computed"):
        read(ZEROS)
    assert read(ZEROS, columns=["y"])["y"].tolist() == [100, 101, 102]
    with pytest.warns(qb.QbjaxWarning, match="all zero, as they are if they were never computed"):
        read(edited(ZEROS, "xl/workbook.xml", b'fullCalcOnLoad="1"', b""))


def test_a_script_that_reads_such_a_sheet_gets_its_zeros_and_a_warning():
    with pytest.warns(qb.QbjaxWarning, match="never computed"):
        assert read_sheet(ZEROS, "t.xlsx", 0, None)[1] == [100, 0]


def test_formulas_with_values_may_have_zeros_among_them(read):
    computed = edited(ZEROS, "sheet1", rb"(A3\)</f><v>)0", rb"\g<1>461.5")
    assert read(computed)["log"].tolist() == [0, 461.5, 0]
    with pytest.warns(qb.QbjaxWarning, match="values may be old"):
        read(edited(computed, "xl/workbook.xml", b'fullCalcOnLoad="1"', b'calcMode="manual" calcOnSave="0"'))


def test_day_numbers_of_a_workbook_that_counts_from_1904(read):
    days = (QUARTERS.start_time - pd.Timestamp("1904-01-01")).days
    content = workbook(a=[["date", "y"], *zip(days, A, strict=True)])
    content = edited(content, "xl/workbook.xml", rb"<workbookPr\b", b'<workbookPr date1904="1"')
    pd.testing.assert_frame_equal(read(content), expected("y"))


def test_the_old_format_of_excel_may_count_from_1904_too():
    content = (Path(__file__).parents[1] / "data" / "quarters.xls").read_bytes()
    record = bytes.fromhex("2200 0200 0000")
    assert content.count(record) == 1
    assert [counts_from_1904(each) for each in (content, content.replace(record, record[:4] + b"\1\0"))] == [
        False,
        True,
    ]


@pytest.mark.parametrize("code", [-999, -99, -99.99, 999, 9999, -9999, 123456789, 1e32])
def test_a_code_for_a_missing_value(read, code):
    content = "date,y,r\n" + rows("{q},{a},{b}", str(code))
    with pytest.warns(qb.QbjaxWarning, match=r"'r' has what looks like a code.* from 1960Q1 on.*missing=\["):
        assert read(content)["r"].iloc[2] == code
    pd.testing.assert_frame_equal(read(content, missing=code), expected("y", "r"))
    assert read(content, missing=[])["r"].iloc[2] == code


def test_codes_are_found_in_runs_and_in_trending_series(read):
    values = np.r_[[-999] * 30, np.geomspace(500, 90000, 20)]
    with pytest.warns(qb.QbjaxWarning, match=r"-999, 30 time\(s\) from observation 1 on. So do 'b'"):
        qb.read_table(pd.DataFrame({"a": values, "b": -9999.0}))
    with pytest.warns(qb.QbjaxWarning, match="9999, 1 time"):
        read("x\n1\n2\n9999\n-999\n3\n", missing=-999)


def test_values_that_equal_a_code_by_chance_give_no_warning():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "trend": np.arange(900.0, 1100),
            "falling": np.arange(0.0, -200, -1),
            "balance": np.r_[rng.normal(0, 60, 100).round(), -99, rng.normal(0, 60, 99).round()],
            "constant": 999.0,
        }
    )
    pd.testing.assert_frame_equal(qb.read_table(frame), frame)


def test_declared_codes_may_be_text_or_have_a_decimal_comma(read):
    frame = read("a;b\n1,5;x\n-99,9;2\nX;-1\n", missing=["x", -99.9, "-1"])
    np.testing.assert_array_equal(frame.T, [[1.5, np.nan, np.nan], [np.nan, 2, np.nan]])
    with pytest.raises(qb.InputError, match="missing must be"):
        read("a\n1\n", missing=True)
