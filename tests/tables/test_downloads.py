"""Tables in the layouts of central banks and statistical offices. The numbers are made up."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

import qbjax as qb
from tests.tables.test_frames import workbook

QUARTERS = pd.period_range("1959Q3", periods=6, freq="Q", name="date")
A, B = [100.5, 101.5, 102.5, 104.5, 103.5, 107.5], [0.25, 1.25, np.nan, 3.25, 4.25, 2.75]


def rows(form, missing="", mark="."):
    """A line for each quarter. `form` has places for the fields of `q`, for `a` and `b`, and the first and last day."""
    text = [[missing if np.isnan(value) else str(value).replace(".", mark) for value in each] for each in (A, B)]
    return "".join(
        form.format(q=q, a=a, b=b, first=q.start_time, last=q.end_time) + "\n"
        for q, a, b in zip(QUARTERS, *text, strict=True)
    )


def across(form, **options):
    return rows(form, **options).replace("\n", "")


def expected(*names):
    return pd.DataFrame(dict(zip(names, (A, B), strict=False)), QUARTERS)


FRED_QD = "sasdate,GDPC1,FEDFUNDS\nfactors,0,1\ntransform,5,2\n" + rows("{q.month}/1/{q.year},{a},{b}") + ",,\n"
SDMX = "DATAFLOW,LAST UPDATE,freq,unit,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"
GERMANY = rows("ESTAT:NAMQ_10_GDP(1.0),19/04/24 23:00:00,Q,CLV10,DE,{q.year}-Q{q.quarter},{a},")
FRANCE = rows("ESTAT:NAMQ_10_GDP(1.0),19/04/24 23:00:00,Q,CLV10,FR,{q.year}-Q{q.quarter},{b},p")
TSV = "\n".join(
    [
        "freq,unit,geo\\TIME_PERIOD" + across("\t{q.year}-Q{q.quarter} "),
        "Q,CLV10,DE" + across("\t{a} p"),
        "Q,CLV10,FR" + across("\t{b} be", missing=":"),
    ]
)
ONS_HEAD = (
    '"Title","Gross domestic product","Bank rate"\n"CDID","ABMI","RATE"\n"Source dataset ID","QNA","QNA"\n'
    '"PreUnit","£",""\n"Unit","m","%"\n"Release date","30-09-2024","30-09-2024"\n'
    '"Next release","23 December 2024","23 December 2024"\n"Important notes",,\n'
)
ONS = ONS_HEAD + '"1959","202",""\n"1960","418","3"\n' + rows('"{q.year} Q{q.quarter}","{a}","{b}"')
ABS = [
    [None, "Hours worked ;", "Hours worked ;  Market ;"],
    ["Unit", "000 Hours", "000 Hours"],
    ["Frequency", "Quarter", "Quarter"],
    ["Collection Month", 3, 3],
    ["Series Start", QUARTERS[0].start_time, QUARTERS[1].start_time],
    ["No. Obs", 6, 5],
    ["Series ID", "A1K", "A2W"],
    *([q.asfreq("M").start_time, a, None if np.isnan(b) else b] for q, a, b in zip(QUARTERS, A, B, strict=True)),
]
DOWNLOADS = {
    "FRED-QD": (FRED_QD, "gdpc1 fedfunds"),
    "FRED-QD, dates last": (
        "".join(",".join(np.roll(line.split(","), -1)) + "\n" for line in FRED_QD.splitlines()),
        "gdpc1 fedfunds",
    ),
    "Federal Reserve Board": (
        '"Series Description","Total index","Funds rate"\n"Unit:","Index","Percent"\n"Multiplier:","1","1"\n'
        '"Currency:","NA","NA"\n"Unique Identifier: ","G17/IP.Q","H15/FF.Q"\n"Time Period","IP.Q","FF.Q"\n'
        + rows("{q},{a},{b}", "ND"),
        "ip.q ff.q",
    ),
    "ECB portal": ('"DATE","TIME PERIOD","GDP (MNA.Q)"\n' + rows('"{last:%Y-%m-%d}","{q}","{a}"'), "gdp_(mna.q)"),
    "ECB API": (
        "KEY,FREQ,REF_AREA,TIME_PERIOD,OBS_VALUE,OBS_STATUS,DECIMALS,TITLE,UNIT_MULT\n"
        + rows("MNA.Q.DE,Q,DE,{q.year}-Q{q.quarter},{a},A,2,GDP,6")
        + rows("MNA.Q.FR,Q,FR,{q.year}-Q{q.quarter},{b},E,1,GDP {q.year},6"),
        "mna.q.de mna.q.fr",
    ),
    "Eurostat, one series": (SDMX + GERMANY, "obs_value"),
    "Eurostat, two series": (SDMX + GERMANY + FRANCE, "de fr"),
    "Eurostat, a row left out": (
        SDMX + GERMANY + "".join(x for x in FRANCE.splitlines(True) if ",,p" not in x),
        "de fr",
    ),
    "SDMX with labels": (
        "DATAFLOW,geo:Country,TIME_PERIOD:Time,OBS_VALUE:Value\n" + rows("X,DE:Germany,{q},{a}\nX,FR:France,{q},{b}"),
        "de fr",
    ),
    "Eurostat TSV": (TSV, "de fr"),
    "Eurostat TSV, packed": (gzip.compress(TSV.encode()), "de fr"),
    "Eurostat workbook": (
        workbook(
            Structure=[["Position", 1], ["Position", 2]],
            Sheet=[
                ["Last updated:", "19/04/2024 23:00"],
                ["TIME", *(cell for q in QUARTERS for cell in (q.strftime("%Y-Q%q"), None))],
                ["GEO (Labels)"],
                ["Germany", *(cell for a in A for cell in (a, "p"))],
                ["France", *(cell for b in B for cell in (":" if np.isnan(b) else b, None))],
                [],
                ["Special value"],
                [":", "not available"],
            ],
        ),
        "germany france",
    ),
    "OECD": (
        "STRUCTURE,ACTION,REF_AREA,Reference area,TIME_PERIOD,Time period,OBS_VALUE,Observation value,BASE_PER\n"
        + rows("DATAFLOW,I,DEU,Germany,{q.year}-Q{q.quarter},,{a},,2015\nDATAFLOW,I,FRA,France,{q},,{b},,2014").replace(
            "-Q", "Q"
        ),
        "deu fra",
    ),
    "OECD, older": (
        '"LOCATION","Country","TIME","Period","Unit","Value","Flag Codes","Flags"\n'
        + rows('"DEU","Germany","{q.year}-Q{q.quarter}","Q{q.quarter}-{q.year}","Euro",{a},,')
        + rows('"FRA","France","{q.year}-Q{q.quarter}","Q{q.quarter}-{q.year}","Euro",{b},"E","Estimated"'),
        "deu fra",
    ),
    "ONS": (ONS_HEAD + rows('"{q.year} Q{q.quarter}","{a}","{b}"'), "abmi rate"),
    "BEA": (
        '"Table 1.1.6. Real Gross Domestic Product"\n"[Billions of dollars]"\n"Last Revised on: May 30, 2024"\n'
        + "\n".join(
            [
                "Line," + across(",{q.year}"),
                "Line," + across(",Q{q.quarter}"),
                '1,"    Gross domestic product"' + across(",{a}"),
                ",Addenda:",
                "2,Residual" + across(",{b}", missing="---"),
            ]
        )
        + '\nLegend / Footnotes:\n"1. Includes the rest."\n',
        "gross_domestic_product residual",
    ),
    "Destatis, down": (
        "Tabelle: 81000-0002\nVGR des Bundes: Quartale;;;\nDeutschland;;;\n;;Bruttoinlandsprodukt;Rate zum Vorjahr\n"
        ";;2020=100;in (%)\n"
        + rows("{q.year};{q.quarter}. Quartal;{a};{b}", "...", ",")
        + "__________\n© Statistisches Bundesamt (Destatis), 2024\nStand: 13.10.2024 / 21:42:55\n",
        "bruttoinlandsprodukt rate_zum_vorjahr",
    ),
    "Destatis, across": (
        "Tabelle: 81000-0002\n;;1959;;1960;;;\n"
        + "\n".join(
            [
                ";" + across(";{q.quarter}. Quartal"),
                "BIP;Mrd. EUR" + across(";{a}", mark=","),
                "Zins;Prozent" + across(";{b}", missing=".", mark=","),
            ]
        ),
        "bip zins",
    ),
    "Destatis, flat": (
        "statistics_code;time_code;time;1_variable_attribute_code;1_variable_attribute_label;value;value_variable_code\n"
        + rows("81000;JAHR;{q.year};QUART{q.quarter};{q.quarter}. Quartal;{a};BIP", mark=",")
        + rows("81000;JAHR;{q.year};QUART{q.quarter};{q.quarter}. Quartal;{b};ZINS", "...", ","),
        "bip zins",
    ),
    "Bundesbank": (
        '"";BBK.Q.A;BBK.Q.A_FLAGS;BBK.Q.B;BBK.Q.B_FLAGS\n"";Reales BIP;;Zins der Banken;\nDezimalstellen;2;;2;\n'
        "Dimension;Eins;;Eins;\nEinheit;EUR;;PROZENT;\nStand vom;24.05.2024 08:00:12 Uhr;;24.05.2024 08:00:12 Uhr;\n"
        + rows("{q.year}-Q{q.quarter};{a};;{b};Vorläufiger Wert", ".", ",")
        + '"";Bemerkung: ab 1991 Deutschland\n',
        "bbk.q.a bbk.q.b",
    ),
    "StatCan, as displayed": (
        '"Gross domestic product 1"\n"Frequency: Quarterly"\n"Table: 36-10-0104-01"\n""\n\n"Geography","Canada",,,,,\n'
        + "\n".join(
            [
                '"Estimates"' + across(',"Q{q.quarter} {q.year}"'),
                ',"Dollars",,,,,',
                '"Final demand"' + across(',"{a}r"'),
                '"Stocks"' + across(',"{b}"', missing="x"),
            ]
        )
        + '\n\nFootnotes:\n1,"At annual rates."\n',
        "final_demand stocks",
    ),
    "StatCan, for databases": (
        "REF_DATE,GEO,Estimates,UOM,UOM_ID,VECTOR,COORDINATE,VALUE,STATUS,DECIMALS\n"
        + rows(
            "{first:%Y-%m},Canada,Demand,Dollars,81,v1,1.1,{a},,0\n{first:%Y-%m},Canada,Stocks,Dollars,81,v2,1.2,{b},,0"
        ),
        "demand stocks",
    ),
    "ABS": (workbook(Index=[["Hours", 6], ["Market", 5]], Data1=ABS, Enquiries=[["Write to us"]]), "a1k a2w"),
    "BLS": (
        "Series ID,Year,Period,Value\n" + rows("PRS1,{q.year},Q0{q.quarter},{a}\nPRS2,{q.year},Q0{q.quarter},{b}"),
        "prs1 prs2",
    ),
    "a legend": ("date,y,r\n" + rows("{q},{a},{b}", ":") + ",,\nSpecial value,,\n:,not available,\n", "y r"),
    "a legend without a gap": ("date,y,r\n" + rows("{q},{a},{b}") + "p,provisional\n1,See the notes.\n", "y r"),
    "footnotes on dates": ("date,y\n" + rows("{last:%b-%Y} (a),{a}"), "y"),
    "year and q": ("year,q,y\n" + rows("{q.year},{q.quarter},{a}"), "y"),
    "period and year": ("y,period,year\n" + rows("{a},{q.quarter},{q.year}"), "y"),
    "year and m": ("yr,m,y\n" + rows("{q.year},{q.month},{a}"), "y"),
    "unnamed year and month": (",,y\n" + rows("{q.year},{last:%B},{a}"), "y"),
    "a panel": ("country,date,y\n" + rows("DE,{q},{a}") + rows("FR,{q},{b}"), "de fr"),
    "transposed": ("\n".join(["date" + across(",{q}"), "y" + across(",{a}"), "r" + across(",{b}")]), "y r"),
}


@pytest.mark.parametrize("source", DOWNLOADS)
def test_downloads_need_no_option(read, source):
    content, names = DOWNLOADS[source]
    pd.testing.assert_frame_equal(read(content), expected(*names.split()))


@pytest.mark.parametrize("source", ["FRED-QD", "Eurostat, two series", "ONS", "a panel", "transposed"])
def test_downloads_that_pandas_has_read(source):
    content, names = DOWNLOADS[source]
    frame = qb.read_table(pd.read_csv(io.StringIO(content)))
    np.testing.assert_array_equal(frame, expected(*names.split()))
    pd.testing.assert_index_equal(frame.index, QUARTERS)


@pytest.mark.parametrize(
    ("source", "name"),
    [("ONS", "bank rate"), ("OECD", "France"), ("Eurostat TSV", "Q,CLV10,FR"), ("StatCan, for databases", "v2")],
)
def test_a_series_is_found_by_any_of_its_labels(read, source, name):
    np.testing.assert_array_equal(read(DOWNLOADS[source][0], columns=[name])[name], B)


@pytest.mark.parametrize(
    "content",
    [
        "Country,Code,1960,1961,1962\nGermany,DEU,1.5,2.5,3.5\nFrance,FRA,1.1,,3.1\n",
        "Country,1960,1961,1962\n,-,-,-\nGermany,1.5,2.5,3.5\nFrance,1.1,,3.1\n",
        "Country,1962,1961,1960\nGermany,3.5,2.5,1.5\nFrance,3.1,,1.1\n",
        '"Data Source","World Development Indicators",\n\n"Last Updated Date","2024-06-28",\n\n'
        '"Country Name","Country Code","Indicator Name","1960","1961","1962",\n'
        '"Germany","DEU","GDP","1.5","2.5","3.5",\n"Aruba","ABW","GDP","","","",\n"France","FRA","GDP","1.1","","3.1",\n',
        "Series Name,Country Name,1960 [YR1960],1961 [YR1961],1962 [YR1962]\nGDP,Germany,1.5,2.5,3.5\n"
        "GDP,France,1.1,..,3.1\n,,,,\nData from database: World Development Indicators,,,,\n",
        workbook(
            Data=[["Fips", "Name", 1960, 1961, 1962], [11, "Germany", 1.5, 2.5, 3.5], [12, "France", 1.1, None, 3.1]]
        ),
        "LOCATION,Country,TIME,Time,Value,Flag Codes\n"
        + "".join(f"Germany,D,{1960 + k},{1960 + k},{1.5 + k},\n" for k in range(3))
        + "France,F,1960,1960,1.1,\nFrance,F,1962,1962,3.1,\n",
    ],
    ids=range(7),
)
def test_years_of_countries(read, content):
    years = pd.period_range("1960", periods=3, freq="Y", name="date")
    wanted = pd.DataFrame({"germany": [1.5, 2.5, 3.5], "france": [1.1, np.nan, 3.1]}, years)
    pd.testing.assert_frame_equal(read(content), wanted)


def test_names_take_as_many_labels_as_they_need(read):
    crossed = "unit,geo,1960,1961\nEUR,DE,1,2\nEUR,FR,3,4\nPC,DE,5,6\nPC,FR,7,8\n"
    assert list(read(crossed)) == ["eur_de", "eur_fr", "pc_de", "pc_fr"]
    with pytest.raises(qb.InputError, match="'FR' could mean 'EUR FR' or 'PC FR'"):
        read(crossed, columns=["FR"])
    lines = "Line,,1960,1961\n1,GDP,1,2\n2,Exports,1,2\n3,Goods,3,4\n4,Imports,5,6\n5,Goods,7,8\n"
    assert list(read(lines)) == ["gdp", "exports", "goods_3", "imports", "goods_5"]
    panel = "year,country,iso,y,c\n1960,Peru,PE,1,2\n1960,Chad,TD,3,4\n1961,Peru,PE,5,6\n1961,Chad,TD,7,8\n"
    assert read(panel).to_dict("list") == {"peru_y": [1, 5], "peru_c": [2, 6], "chad_y": [3, 7], "chad_c": [4, 8]}


def test_series_that_follow_each_other_are_not_spliced(read):
    frame = read(SDMX + "".join(GERMANY.splitlines(True)[:3] + FRANCE.splitlines(True)[3:]))
    np.testing.assert_array_equal(frame.T, [A[:3] + [np.nan] * 3, [np.nan] * 3 + B[3:]])


def test_a_label_in_two_spellings_is_announced(read):
    with pytest.warns(qb.QbjaxWarning, match="'de' and 'DE' are read as two series"):
        read(SDMX + GERMANY.replace("DE", "de", 1))


def test_a_series_that_was_added_to_a_download_is_kept_or_announced(read):
    assert list(read("geo,TIME_PERIOD,OBS_VALUE,r\n" + rows("DE,{q},{a},{b}"))) == ["obs_value", "r"]
    assert list(read("r,TIME_PERIOD,OBS_VALUE\n" + rows("{b},{q},{a}"))) == ["r", "obs_value"]
    with pytest.warns(qb.QbjaxWarning, match="Left out the columns.*'r'"):
        assert list(read("geo,TIME_PERIOD,OBS_VALUE,r\n" + rows("DE,{q},{a},{b}\nFR,{q},{a},{b}"))) == ["de", "fr"]


def test_several_frequencies_in_one_table(read):
    with pytest.warns(qb.QbjaxWarning, match="annual and quarterly values, and the quarterly ones are read"):
        pd.testing.assert_frame_equal(read(ONS), expected("abmi", "rate"))
    assert read(ONS, frequency="annual")["abmi"].to_dict() == {pd.Period("1959"): 202, pd.Period("1960"): 418}
    monthly = ONS + '"1960 JAN","","2.5"\n"1960 FEB","","3.5"\n'
    assert read(monthly, frequency="monthly").to_dict("list") == {"rate": [2.5, 3.5]}
    with pytest.warns(qb.QbjaxWarning, match="the monthly ones"):
        assert len(read(monthly, columns=["rate"])) == 2
    with pytest.raises(qb.InputError, match="no monthly values of 'abmi'"):
        read(monthly, columns=["rate", "abmi"], frequency="monthly")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,y\nAverage,3\nunit,%\n1959Q1,1\n1959Q2,5\n", "Left out line 2 .* 'Average' for a date"),
        ("Country,1960,1961,1962,Mean\nPeru,1,2,3,2\n", "no date on line 1: 'Mean'"),
        (
            "year,c,y,era\n1960,PE,1,old\n1960,TD,3,old\n1961,PE,5,new\n1961,TD,7,new\n",
            "do not tell its series apart: 'era'",
        ),
    ],
)
def test_what_is_left_out_is_announced(read, content, message):
    with pytest.warns(qb.QbjaxWarning, match=message):
        assert read(content).iloc[0, 0] == 1


def archive():
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as files:
        files.writestr("data.csv", FRED_QD)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (SDMX + GERMANY + FRANCE + FRANCE, {}, "1959-Q3 is on lines 8 and 14, with the same labels"),
        (SDMX + GERMANY + FRANCE.replace("3.25", "3.25%"), {}, "line 11, column 'FR': '3.25%' is not a number"),
        (TSV.replace("3.25", "3.25%"), {}, "line 3, column '1960-Q2' of the series 'FR'"),
        ("Country,1960,1961\nPeru,1,5,2\n", {}, "line 2: '2' has no date above it"),
        ("Country,1960,1961,1963,1964\nPeru,1,2,3,4\n", {}, "jump from 1961"),
        ("Item,Jan-01,Feb-01\nFood,1,2\n", {}, "leaves the century open"),
        ("date,y\n1959Q1,1\n1959Q2,2\nMean,1.5\n", {}, "line 4: 'Mean' is no date"),
        ("date,y\nQ5 1958,1\n1959Q1,1\n1959Q2,2\n", {}, "line 2: 'Q5 1958' is no date"),
        ("year,firm,y\n1960,1,5\n1960,2,6\n1961,1,7\n1961,2,8\n", {}, "repeated date"),
        (ONS, {"frequency": "monthly"}, "no monthly ones"),
        (ONS, {"frequency": "quartely"}, "Did you mean 'quarterly'"),
        (FRED_QD, {"frequency": "annual"}, "does not convert"),
        ("x\n1\n2\n", {"frequency": "annual"}, "frequency needs dates"),
        (archive(), {}, "is an archive.*Unpack it"),
        (gzip.compress(TSV.encode())[:-20], {}, "damaged gzip"),
        (FRED_QD.replace(",5,2", ",5,8"), {"transform": True}, "'fedfunds' .* is '8'. It must be 1 to 7"),
        (FRED_QD.replace("102.5", "-1"), {"transform": True}, "'gdpc1' is -1 at 1960Q1, and its code 5 takes the log"),
        (FRED_QD.replace("102.5", "0"), {"transform": {"gdpc1": 7}}, "divides by that"),
        (FRED_QD, {"transform": {"gdp1": 5}}, "Did you mean 'gdpc1'"),
        (FRED_QD, {"transform": 5}, "transform must be"),
        (SDMX + GERMANY, {"transform": True}, "no row of transformation codes"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_downloads(read, content, options, message):
    with pytest.raises(qb.InputError, match=message):
        read(content, **options)


def test_the_seven_transformation_codes(read):
    lines = [f"{month}/1/1959" + f",{value}" * 7 for month, value in zip((1, 2, 3, 4), (2, 4, 12, 6), strict=True)]
    content = "\n".join(["sasdate,a,b,c,d,e,f,g", "Transform:,1,2,3,4,5,6,7", *lines])
    nan, log = np.nan, np.log
    wanted = {
        "a": [2, 4, 12, 6],
        "b": [nan, 2, 8, -6],
        "c": [nan, nan, 6, -14],
        "d": log([2, 4, 12, 6]),
        "e": log([nan, 2, 3, 1 / 2]),
        "f": log([nan, nan, 3 / 2, 1 / 6]),
        "g": [nan, nan, 1, -2.5],
    }
    months = pd.period_range("1959-01", periods=4, freq="M", name="date")
    pd.testing.assert_frame_equal(
        read(content, transform=True, dayfirst=False), pd.DataFrame(wanted, months, dtype=float)
    )


def test_transformations_follow_their_columns(read):
    frame = read(FRED_QD, columns=["fedfunds", "GDPC1"], transform=True)
    np.testing.assert_allclose(frame.iloc[1:].T, [np.diff(B), np.diff(np.log(A))])
    np.testing.assert_allclose(read(FRED_QD, transform={"GDPC1": 4}).T, [np.log(A), B])
