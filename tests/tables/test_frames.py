import datetime
import io
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

import qbjax as qb

QUARTERS = pd.period_range("1959Q1", periods=6, freq="Q", name="date")
EXPECTED = pd.DataFrame(
    {"gdp": [2710.5, 2778.8, 2775.5, 2785.2, 2847.7, 2834.4], "rate": [-0.25, 3, np.nan, 4, 3.5, 1]}
)
EXPECTED.index = QUARTERS
CLEAN = EXPECTED.to_csv()
VECTORS = {"date": 1959 + np.arange(6) / 4, **{name: values.to_numpy() for name, values in EXPECTED.items()}}


def dated(dates, header="date"):
    return f"{header};x\n" + "".join(f"{date};{k}\n" for k, date in enumerate(dates))


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def mat(variables, **options):
    stream = io.BytesIO()
    scipy.io.savemat(stream, variables, **options)
    return stream.getvalue()


def cells():
    rows = [[q.start_time.date(), gdp, None if np.isnan(rate) else rate] for q, gdp, rate in EXPECTED.itertuples()]
    return [["Date", "GDP", "Rate"], *rows]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",\n", ",.\n").replace(",", "   "),
        "US data, 2024\nFrequency, 4\n\n" + CLEAN.replace("\n1960Q1", "\n,,\n\n1960Q1") + "Source: BEA, 2024\n",
        CLEAN.replace("date,gdp,rate", " DATE , GDP,Rate\u00a0"),
        CLEAN.replace("rate\n", "rate\n,(billions),(%)\n"),
        CLEAN.replace("rate\n", "rate\n,billions\n"),
        "Series,GDP,FEDFUNDS\nUpdated,2024-01-05,2024-02-01\n" + CLEAN,
        CLEAN.replace("rate\n", "rate\n,-,-\n"),
        CLEAN.replace("date,", ""),
        CLEAN.replace("date,", ","),
        "".join(f",{line},\n" for line in CLEAN.splitlines()),
        EXPECTED.to_csv(na_rep="."),
        EXPECTED[::-1].to_csv(),
        EXPECTED.reset_index().to_csv(),
        EXPECTED.reset_index()[["gdp", "rate", "date"]].to_csv(index=False),
        EXPECTED.assign(Year=QUARTERS.year, Quarter=QUARTERS.quarter).to_csv(index=False),
        EXPECTED.assign(year=[1959, "", "", "", 1960, ""], qtr=QUARTERS.strftime("Q%q")).to_csv(index=False),
    ],
)
def test_forms_of_one_table(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    "dates",
    [
        *map(QUARTERS.strftime, ["%Y-Q%q", "Q%q %Y", "%Yq%q", "%qQ%Y", "%Y:%q", "%Y:0%q", "%Y.%q", "%Y%q", "%Y-%m"]),
        *map(QUARTERS.start_time.strftime, ["%Y-%m-%d", "%m/%d/%Y", "%d/%m/%Y", "%d%b%Y", "%B %d, %Y", "%Y%m%d"]),
        *map(QUARTERS.end_time.strftime, ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y", "%b %Y"]),
        ["1959:I", "1959:II", "1959:III", "1959:IV", "1960:I", "1960:II"],
        VECTORS["date"],
        [str(date).replace(".", ",") for date in VECTORS["date"]],
        (QUARTERS.start_time - pd.Timestamp("1899-12-30")).days,
        [day.toordinal() + 366 for day in QUARTERS.start_time],
    ],
    ids=lambda dates: str(dates[1]),
)
def test_spellings_of_quarters(read, dates):
    pd.testing.assert_index_equal(read(dated(dates)).index, QUARTERS)


@pytest.mark.parametrize(
    ("freq", "spell"),
    [
        *[("M", lambda p, form=form: p.strftime(form)) for form in ("%YM%m", "%Y:%m", "%Y-%m-%d", "%Y%m", "%Y.%m")],
        ("M", lambda p: f"{p.year + (p.month - 1) / 12:.2f}"),
        ("M", lambda p: p.start_time.strftime("%d/%m/%Y")),
        ("Y", lambda p: p.year),
        ("Y", lambda p: p.strftime("%Y-%m-%d")),
        ("W-FRI", lambda p: p.end_time.date()),
        ("D", str),
    ],
)
def test_other_frequencies(read, freq, spell):
    periods = pd.period_range("1959-01-01", periods=30, freq=freq, name="date")
    pd.testing.assert_index_equal(read(dated(map(spell, periods), "when" if freq == "Y" else "date")).index, periods)


def test_day_and_month_order_is_asked_for_when_both_fit(read):
    content = dated(["01/01/1959", "01/02/1959", "01/03/1959"])
    with pytest.raises(qb.InputError, match=r"ambiguous.*1959-03 \(day first\) or 1959-01-03.*dayfirst="):
        read(content)
    assert [read(content, dayfirst=first).index.freqstr for first in (True, False)] == ["M", "D"]


def test_numbers_that_are_not_dates_stay_series(read):
    frame = read("period,gdp\n1,1959.25\n2,1971\n3,1990.5\n")
    assert frame.to_dict("list") == {"period": [1, 2, 3], "gdp": [1959.25, 1971, 1990.5]}
    assert list(read("gdp,x\n1959.25,1\n1971,2\n1990.5,3\n")) == ["gdp", "x"]
    assert list(read("year,x\n1959,1\n1971,2\n", dates=False)) == ["year", "x"]
    assert list(read("date,1,10\n1959Q1,2,3\n1959Q2,2,3\n")) == ["1", "10"]


def test_letter_case_of_names(read):
    content = "r,R,Real  GDP,note\n1,2,3,a\n4,5,6,b\n"
    assert read(content, columns=["R", "real_gdp"]).to_dict("list") == {"R": [2, 5], "real_gdp": [3, 6]}
    assert list(read("r,R,Real  GDP\n1,2,3\n")) == ["r", "R", "real_gdp"]


def test_a_column_of_remarks_is_left_out_with_a_warning(read):
    with pytest.warns(qb.QbjaxWarning, match="only words: 'Note'"):
        pd.testing.assert_frame_equal(read(EXPECTED.assign(Note=["revised", *[""] * 5]).to_csv()), EXPECTED)
    with pytest.raises(qb.InputError, match="is not a number"):
        read(EXPECTED.assign(share="$3").to_csv())


@pytest.mark.parametrize(
    "content",
    [
        workbook(data=cells()),
        workbook(notes=[["From FRED"], ["Updated", 2024]], data=[["US data"], [], *([None, *row] for row in cells())]),
        mat(VECTORS),
        mat({"first_year": 1959, **VECTORS}, oned_as="column", do_compression=True),
        mat({"data": VECTORS}),
        mat({**VECTORS, "date": np.array([str(q) for q in QUARTERS], object)}),
        mat({"date": VECTORS["date"], "Y": EXPECTED.to_numpy(), "names": ["gdp", "rate"]}),
    ],
    ids=range(7),
)
def test_workbooks_and_mat_files(read, content):
    pd.testing.assert_frame_equal(read(content, "t.dat"), EXPECTED)


def test_the_old_format_of_excel():
    file = Path(__file__).parents[1] / "data" / "quarters.xls"
    for sheet in (None, "data", 1):
        pd.testing.assert_frame_equal(qb.read_table(file, sheet=sheet), EXPECTED)
    with pytest.raises(qb.InputError, match="Did you mean 'Data'"):
        qb.read_table(file, sheet="Date")


def test_variables_that_are_not_needed_do_no_harm(read):
    content = mat({**VECTORS, "short": [1, 2], "wide": np.eye(6), "roots": np.full(6, 1j), "note": "revised"})
    pd.testing.assert_frame_equal(read(content, "t.mat", columns=["gdp", "rate"]), EXPECTED)
    with pytest.raises(qb.InputError, match="differ in length"):
        read(content, "t.mat", columns=["gdp", "short"])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x,y\n1,5\n,\n3,5\n,\n", [1, np.nan, 3]),
        ("x,y\n,\n1,5\n\n3,5\n", [np.nan, 1, 3]),
        ("x\n1\n\n3\n\n", [1, np.nan, 3]),
        ('x\n1\n""\n3\n', [1, np.nan, 3]),
        (workbook(a=[[], ["x", "y"], [1, 5], [], [], [3, 5]]), [1, np.nan, np.nan, 3]),
    ],
    ids=range(5),
)
def test_without_dates_an_empty_row_is_a_missing_period(read, content, expected):
    with pytest.warns(qb.QbjaxWarning, match="empty row"):
        np.testing.assert_array_equal(read(content)["x"], expected)


def test_choice_of_sheet(read):
    content = workbook(old=cells()[:4], New=cells())
    with pytest.raises(qb.InputError, match=r"'old', 'New'.*sheet="):
        read(content, "t.xlsx")
    assert [len(read(content, "t.xlsx", sheet=sheet)) for sheet in ("new", 0)] == [6, 3]


@pytest.mark.parametrize(
    "frame",
    [
        EXPECTED,
        EXPECTED.rename_axis(None).to_timestamp().rename(columns=str.upper),
        EXPECTED.reset_index(),
        EXPECTED.astype("Float64"),
        pd.read_csv(io.StringIO(CLEAN), dtype=str),
        pd.DataFrame(VECTORS),
    ],
)
def test_dataframes(frame):
    pd.testing.assert_frame_equal(qb.read_table(frame), EXPECTED)


def test_an_undated_dataframe_keeps_its_empty_rows():
    frame = pd.DataFrame({"x": [1, np.nan, 3, np.nan]})
    pd.testing.assert_frame_equal(qb.read_table(frame), frame)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("x\ninf\n1\n2\n", {}, "line 2, column 'x': 'inf' is not a number"),
        ("x\n#DIV/0!\n1\n2\n", {}, "line 2, column 'x'"),
        (CLEAN.split("\n", 1)[1], {}, "has no header"),
        (CLEAN.replace("1959Q3", "1959Q2"), {}, "repeated date: 1959Q2 is on lines 3 and 4"),
        (CLEAN.replace("1960Q2", "1960Q3"), {}, "gap: its dates jump from 1960Q1 on line 6 to 1960Q3"),
        (dated(["1959-01-01", "1959-04-01", "1959-07-01", "1960-01-01"]), {}, "jump from 1959Q3"),
        (dated([1959, 1959.25, 1959.5, 1960]), {}, "jump from 1959Q3"),
        (dated([1959, 1960, 1962], "year"), {}, "jump from 1960 "),
        (dated(["1959:1", "1959:2", "1959:3"]), {}, "ambiguous"),
        (dated(["1/1/59", "4/1/59", "7/1/59"]), {}, "leaves the century open"),
        (CLEAN.replace("1959Q3", "1959Q5"), {}, "line 4: '1959Q5' is no date"),
        (CLEAN.replace("3.5", "3.5%"), {}, "line 6, column 'rate': '3.5%' is not a number"),
        (CLEAN.replace("3.5", "1e999"), {}, "is not a number"),
        (CLEAN.replace("rate", "gdp"), {}, "2 columns named 'gdp'"),
        (CLEAN.replace("2775.5,", "7").replace(",", " "), {}, "line 4, has 2 cells"),
        (CLEAN, {"columns": ["gpd"]}, "Did you mean 'gdp'"),
        (CLEAN, {"sheet": "a"}, "has no sheets"),
        (workbook(a=[["x", "y"], [1, "=A2+1"]]), {}, "line 2: the formula =A2.1 has no saved value"),
        (workbook(a=[["x", "y"], [1, datetime.time(3)]]), {}, "is not a number"),
        (mat({"a": [1, 2], "b": [1, 2, 3]}), {}, "differ in length: a has 2, b has 3"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), {}, "damaged or password-protected"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_tables(read, content, options, message):
    with pytest.raises(qb.InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.mat"])
def test_large_files_are_refused_quickly(tmp_path, name):
    file, size = tmp_path / name, 201 * 10**6
    if name == "t.csv":
        with file.open("wb") as stream:
            stream.truncate(size)
    elif name == "t.xlsx":
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("xl/worksheets/sheet1.xml", bytes(size))
    else:
        scipy.io.savemat(file, {"x": np.zeros(size // 8)}, do_compression=True)
    start = time.process_time()
    with pytest.raises(qb.InputError, match="limit of 200 MB"):
        qb.read_table(file)
    assert time.process_time() - start < 5


def test_reading_does_not_import_jax(tmp_path):
    (tmp_path / "t.csv").write_text(CLEAN)
    code = "import sys, qbjax; print(len(qbjax.read_table(sys.argv[1])), 'jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "t.csv"], text=True).split() == [
        "6",
        "False",
    ]


def test_decimal_years_that_drifted_by_rounding_are_months():
    dates = 1959 + np.arange(26) / 12 - 1e-12 * (np.arange(26) > 0)
    frame = qb.read_table(pd.DataFrame({"date": dates, "x": np.arange(26.0)}))
    assert frame.index.equals(pd.period_range("1959-01", periods=26, freq="M"))


def test_a_matrix_takes_its_labels_and_not_its_descriptions(tmp_path):
    lists = {"description": ["real output", "policy rate"], "labels": ["gdp", "rate"]}
    fields = {"data": EXPECTED.to_numpy(), "dates": VECTORS["date"]} | {
        k: np.array(v, object) for k, v in lists.items()
    }
    scipy.io.savemat(tmp_path / "iv.mat", {"IV": fields})
    pd.testing.assert_frame_equal(qb.read_table(tmp_path / "iv.mat"), EXPECTED, check_names=False)
