"""Finding a series by what the file calls it, and what is said when that fails. The numbers are made up."""

import pandas as pd
import pytest

import qbjax as qb

ECB = (
    "DATE,TIME PERIOD,Loans (QSA.A.N.AT._Z.F4),Loans (QSA.A.N.DE._Z.F4),Debt (GFS.A.N.DE)\n"
    "1960-12-31,1960,1,2,3\n1961-12-31,1961,4,5,6\n"
)
NOTED = (
    'Item,1960,1961\nFood 5,1,2\nRent 5 6,3,4\nAge 15,5,6\nFuel (1),7,8\nOil (crude),9,9\n\n5,"A note."\n6,"More."\n'
)
BANK = "Name,Code,Series,1960,1961\nPeru,PER,GDP,1,2\nSamoa,WSM,GDP,,\nChad,TCD,GDP,3,4\nPeru,PER,CPI,,\n"


@pytest.mark.parametrize(
    ("content", "name", "values"),
    [
        (ECB, "QSA.A.N.DE._Z.F4", [2, 5]),
        (ECB, "qsa.a.n.at._z.f4", [1, 4]),
        (ECB, "Debt", [3, 6]),
        (ECB, "TIME PERIOD", [1960, 1961]),
        ("year,Peru [PER],Chad [TCD]\n1960,1,2\n1961,3,4\n", "TCD", [2, 4]),
        (NOTED, "Food", [1, 2]),
        (NOTED, "Food 5", [1, 2]),
        (NOTED, "rent", [3, 4]),
        (NOTED, "Fuel", [7, 8]),
        ("year,Food*,Rent²\n1960,1,2\n1961,3,4\n", "Rent", [2, 4]),
        ("year,Food*,Food\n1960,1,2\n1961,3,4\n", "Food", [2, 4]),
        (BANK, "Peru", [1, 2]),
    ],
)
def test_a_series_is_found(read, content, name, values):
    assert read(content, columns=[name]).to_dict("list") == {name: values}


def test_a_key_finds_a_series_that_has_been_read(read):
    assert read(ECB, transform={"QSA.A.N.DE._Z.F4": 2}).iloc[1].tolist() == [4, 3, 6]


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (ECB, "QSA.A.N.DK._Z.F4", "no column .* Choose from"),
        (ECB, "Loans (QSA.A.N.DK._Z.F4)", "no column .* Choose from"),
        (ECB, "Loams (QSA.A.N.DE._Z.F4)", r"Did you mean 'Loans \(QSA.A.N.DE"),
        (ECB, "Loans", "could mean .*AT.* or .*DE"),
        ("year,AUT,v101\n1960,1,2\n1961,3,4\n", "AUS", "Choose from"),
        ("year,AUT,v101\n1960,1,2\n1961,3,4\n", "v102", "Choose from"),
        (NOTED, "Age", "It is part of 'Age 15'"),
        (NOTED, "Oil", "It is part of 'Oil .crude.'"),
        (NOTED.replace("Rent 5 6", "Food 6"), "Food", "could mean 'Food 5' or 'Food 6'"),
        (BANK, "Samoa", "'Samoa' is empty: line 3 of t.csv has no value"),
        (BANK, "WSM", "is empty: line 3"),
        (BANK, "peru_cpi", "is empty: line 5"),
    ],
)
def test_a_name_never_leads_to_another_series(read, content, name, message):
    with pytest.raises(qb.InputError, match=message):
        read(content, columns=[name])


@pytest.mark.parametrize(
    ("count", "message"), [(3, "'Goods 0', 'Goods 1' or 'Goods 2'"), (99, "'Goods 40' or 58 more")]
)
def test_every_meaning_is_listed_or_counted(read, count, message):
    with pytest.raises(qb.InputError, match=message):
        read("Line,,1960,1961\n999,Rent,1,2\n" + "".join(f"{k},Goods,1,2\n" for k in range(count)), columns=["Goods"])


def test_empty_series_are_left_out(read):
    assert list(read(BANK)) == ["peru", "chad"]


@pytest.mark.parametrize("count", [2, 6])
@pytest.mark.parametrize("dates", [None, "DATE"])
def test_a_column_that_repeats_the_dates_is_no_series(read, count, dates):
    lines = "".join(f"{1960 + k}-12-31,{1960 + k},{1960 + 2 * k}\n" for k in range(count))
    years = pd.period_range("1960", periods=count, freq="Y", name="date")
    wanted = pd.DataFrame({"y": range(1960, 1960 + 2 * count, 2)}, years, dtype=float)
    pd.testing.assert_frame_equal(read("DATE,TIME PERIOD,y\n" + lines, dates=dates), wanted)
