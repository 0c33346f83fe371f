"""Years by months or quarters, business days, and messages about dates. The numbers are made up."""

import calendar

import numpy as np
import pandas as pd
import pytest

import qbjax as qb
from qbjax.tables.frames import series_of
from qbjax.tables.grid import read_grid
from tests.tables.test_frames import workbook

MONTHS = list(calendar.month_abbr)[1:]
QUARTERS = ["Q1", "Q2", "Q3", "Q4"]


def by_year(parts, others=()):
    """The periods of 2001 and 2002 count from 1, and the last is not out yet."""
    values, more = [*range(1, 2 * len(parts)), ""], [50] * len(others)
    return [["Year", *parts, *others], [2001, *values[: len(parts)], *more], [2002, *values[len(parts) :], *more]]


def text(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def counted(freq, name="value"):
    index = pd.period_range("2001-01", periods=23 if freq == "M" else 7, freq=freq, name="date")
    return pd.DataFrame({name: np.arange(1.0, len(index) + 1)}, index)


BLS = by_year(MONTHS, ["Annual", "HALF1", "HALF2"])


@pytest.mark.parametrize(
    ("rows", "freq"),
    [
        (BLS, "M"),
        ([BLS[0], BLS[2], BLS[1]], "M"),
        ([[row[0], *row[:0:-1]] for row in BLS], "M"),
        (list(zip(*by_year(MONTHS), strict=True)), "M"),
        (by_year(list(calendar.month_name)[1:], ["Total"]), "M"),
        (by_year([f"M{k:02}" for k in range(1, 13)], ["M13"]), "M"),
        (by_year(MONTHS, QUARTERS), "M"),
        (by_year(QUARTERS), "Q"),
        (by_year(["Qtr1", "Qtr2", "Qtr3", "Qtr4"], ["Annual"]), "Q"),
        (by_year(["I", "II", "III", "IV"]), "Q"),
    ],
)
def test_years_by_their_parts_are_one_series(read, rows, freq):
    frequency = "monthly" if freq == "M" else "quarterly"
    pd.testing.assert_frame_equal(read(text(rows), frequency=frequency), counted(freq))
    with pytest.warns(qb.QbjaxWarning, match=f'frequency="{frequency}" reads them as one series'):
        assert len(read(text(rows))) == 2


def test_the_series_is_named_by_its_identifier(read):
    book = workbook(Data=[["Prices"], [], ["Series Id:", "CUUR0"], ["Years:", "2001 to 2002"], [], *BLS])
    pd.testing.assert_frame_equal(read(book, frequency="monthly"), counted("M", "cuur0"))
    pd.testing.assert_frame_equal(read(book, columns=["value"], frequency="monthly"), counted("M"))


def test_a_panel_of_years_by_quarters(read):
    head, *rows = by_year(QUARTERS)
    panel = [["country", *head], *([name, *row] for name in ("Peru", "Chad") for row in rows)]
    frame = read(text(panel), frequency="quarterly")
    pd.testing.assert_frame_equal(frame, counted("Q", "peru").join(counted("Q", "chad")))


def test_the_columns_can_still_be_read_as_annual_series(read):
    assert read(text(BLS), columns=["Jan", "HALF1"]).to_dict("list") == {"Jan": [1, 13], "HALF1": [50, 50]}
    assert read(text(BLS), frequency="annual").iloc[1, [0, 12]].to_dict() == {"jan": 13, "annual": 50}
    assert read(text(BLS), dates="Year").shape == (2, 15)


@pytest.mark.parametrize("names", [["M1", "M2", "M3"], [*QUARTERS, "Q5"], QUARTERS[:3], ["mar", "gdp"]])
def test_series_with_names_like_periods_stay_apart(read, names):
    assert list(read(text(by_year(names)))) == [name.lower() for name in names]


@pytest.mark.parametrize(
    ("months", "message"), [(MONTHS[:11], "does not have each of them once"), (MONTHS[6:] + MONTHS[:6], "with 'Jul'")]
)
def test_a_doubtful_calendar_is_not_joined(read, months, message):
    with pytest.warns(qb.QbjaxWarning, match=r'frequency="annual" confirms\.$'):
        assert read(text(by_year(months))).shape == (2, len(months))
    with pytest.raises(qb.InputError, match=message):
        read(text(by_year(months)), frequency="monthly")


def test_a_series_beside_the_quarters_is_announced(read):
    with pytest.warns(qb.QbjaxWarning, match="Left out what is beside the quarters .* 'gdp'"):
        pd.testing.assert_frame_equal(read(text(by_year(QUARTERS, ["gdp"])), frequency="quarterly"), counted("Q"))


DAYS = pd.bdate_range("2015-11-27", "2016-01-29").drop(pd.to_datetime(["2015-12-25", "2015-12-28", "2016-01-01"]))


def daily(days):
    return "Date,Rate\n" + "".join(f"{day:%d-%m-%Y},{day.day}\n" for day in days)


def test_business_days_are_put_on_the_calendar(read):
    frame = read(daily(DAYS[::-1]))
    pd.testing.assert_index_equal(frame.index, pd.period_range(DAYS[0], DAYS[-1], freq="D", name="date"))
    assert frame["rate"].dropna().to_dict() == {day.to_period("D"): day.day for day in DAYS}
    assert frame.resample("M").mean()["rate"].iloc[0] == 28.5
    assert read(daily(DAYS), dates=False, columns=["Rate"])["Rate"].tolist() == list(DAYS.day)


def test_a_datafile_is_still_read_row_by_row(tmp_path):
    (file := tmp_path / "t.csv").write_text(text(BLS))
    assert series_of(read_grid(file), row_by_row=True).shape == (2, 15)
    file.write_text(daily(DAYS))
    with pytest.raises(qb.InputError, match="has a gap"):
        series_of(read_grid(file), row_by_row=True)


def test_blank_rows_above_the_header_are_no_periods(read):
    assert read("My data,\n,\nx,y\n1,2\n3,4\n").to_dict("list") == {"x": [1, 3], "y": [2, 4]}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (text(BLS).replace(",15,", ",15%,"), {"frequency": "monthly"}, "line 3, column 'Mar' of the series 'value'"),
        (text(BLS).replace("2002", "2001"), {}, "repeated date: 2001 is on lines 2 and 3"),
        (daily(DAYS.delete(range(3, 13))), {}, "from 2015-12-01 on line 4 to 2015-12-16 .* dates=False and columns="),
        (daily(DAYS[DAYS.day_of_week < 3]), {}, "only every weekend and a few holidays"),
        (daily(pd.date_range("2016-01-13", periods=20).delete(6)), {}, "from 2016-01-18 on line 7 to 2016-01-20"),
        (daily(DAYS.insert(3, DAYS[3])), {}, "repeated date"),
        ("date,y\n" + "".join(f"{m}/1/2001,1\n" for m in (2, 3, 4, 5, 8, 9)), {}, "dayfirst=True or False"),
        (daily(DAYS), {"dates": False}, "column 'Date': .* Leave out that option, or pick the other columns"),
        ("Item,2018Q1,2018Q2,2018Q1\nFood,1,2,3\n", {}, "2018Q1 is in columns 2 and 4. Keep one column"),
        ("Item,2018Q1,2018Q2,2018Q4\nFood,1,2,3\n", {}, "in column 3 to 2018Q4 in column 4. Give every period a col"),
        ("Item,Jan-01,Feb-01\nFood,1,2\n", {}, "column 2: the heading 'Jan-01' has a year of two digits.* four"),
        ("Item,2018:1,2018:2\nFood,1,2\n", {}, "ambiguous: '2018:2' in column 3"),
        ("Item,2018Q1,2018Q2\nFood,1,2\nFood,3,4\n", {}, "2 rows named 'Food'"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_messages_say_where_the_dates_are(read, content, options, message):
    with pytest.raises(qb.InputError, match=message):
        read(content, **options)
