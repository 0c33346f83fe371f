"""A damaged table gives a result or an InputError, and soon."""

import io
import os
import re
import time
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import qbjax as qb
from tests.tables.test_downloads import DOWNLOADS, FRANCE, FRED_QD, GERMANY, ONS, SDMX, TSV
from tests.tables.test_frames import CLEAN, EXPECTED, VECTORS, cells, dated, mat, workbook
from tests.tables.test_misreads import beside

ROUNDS = int(os.environ.get("QBJAX_MUTATIONS", "200"))
RESPONSES = "shock,variable,horizon,estimate,se\nm,y,0,0,0\nm,y,1,0.5,0.2\nm,pi,2,-0.3,0.3\n"
PIECES = [
    *',;\t"\n\r .-:/#e\x00\ufeff\u00b2\u0663',
    *["", "NA", "1e999", "9" * 400, "-1", "0", "0000-00-00", "9999Q4", "1959Q1", "1959.25", "31/02/1959", "1959"],
    *["date", "year", "quarter", "se", "horizon", "sep=;\n", "Source: x", "\n\n", "21551", "1e18"],
]


def mutate_text(text, rng):
    parts = re.findall(r"\w+|\W", text)
    for _ in range(rng.integers(1, 5)):
        at, span = rng.integers(len(parts) + 1), rng.integers(1, 12)
        match rng.integers(5):
            case 0:
                del parts[at : at + span]
            case 1:
                parts[at:at] = parts[at : at + span]
            case 2:
                parts.insert(at, PIECES[rng.integers(len(PIECES))])
            case _:
                parts[at : at + 1] = [PIECES[rng.integers(len(PIECES))]]
    return "".join(parts).encode()


def mutate_bytes(content, rng):
    changed = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        changed[rng.integers(len(changed))] = rng.choice([0, 1, 2, 5, 8, 14, 15, 255, rng.integers(256)])
    return bytes(changed[: rng.integers(len(changed))] if rng.random() < 0.1 else changed)


def mutate_sheet(content, rng):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            new.writestr(name, mutate_text(old.read(name).decode(), rng) if "sheet1" in name else old.read(name))
    return stream.getvalue()


def check_table(file):
    frame = qb.read_table(file)
    assert frame.size
    assert (frame.dtypes == "float64").all()
    assert not np.isinf(frame.to_numpy()).any()
    if isinstance(frame.index, pd.PeriodIndex):
        assert (np.diff(frame.index.asi8) == 1).all()


def check_target(file):
    target = qb.read_target(file, nobs=10)
    assert np.isfinite(target.estimate).all()
    assert (target.se > 0).all()


def check_covariance(file):
    responses = pd.read_csv(io.StringIO(RESPONSES)).drop(columns="se")
    assert (qb.read_target(responses, nobs=10, covariance=file).se > 0).all()


CASES = {
    "quarters.csv": (CLEAN, mutate_text, check_table),
    "days.csv": (dated(EXPECTED.index.strftime("%d/%m/%Y")), mutate_text, check_table),
    "fractions.csv": (dated(VECTORS["date"]), mutate_text, check_table),
    "two.csv": ("year,quarter,x\n1959,3,1.5\n1959,4,2\n1960,1,3\n", mutate_text, check_table),
    "fred.csv": (FRED_QD, mutate_text, check_table),
    "long.csv": (SDMX + GERMANY + FRANCE, mutate_text, check_table),
    "flagged.csv": (TSV, mutate_text, check_table),
    "frequencies.csv": (ONS, mutate_text, check_table),
    "across.csv": (DOWNLOADS["BEA"][0], mutate_text, check_table),
    "beside.csv": (beside("date,y,date,r", "{q},{a},{p},{b}"), mutate_text, check_table),
    "wide.csv": ("shock,horizon,y,y_se,pi,var_pi\nm,0,1,2,3,4\nm,1,5,6,7,8\n", mutate_text, check_target),
    "utf16.csv": (CLEAN.encode("utf-16"), mutate_bytes, check_table),
    "archive.xlsx": (workbook(data=cells()), mutate_bytes, check_table),
    "sheet.xlsx": (workbook(data=cells()), mutate_sheet, check_table),
    "vectors.mat": (mat(VECTORS), mutate_bytes, check_table),
    "nested.mat": (mat({"s": {"x": [1.0, 2], "y": np.array(["1", "2"], object)}}), mutate_bytes, check_table),
    "old.mat": (mat(VECTORS, format="4"), mutate_bytes, check_table),
    "responses.csv": (RESPONSES, mutate_text, check_target),
    "covariance.csv": (",a,b,c\na,0,0,0\nb,0,0.04,0.01\nc,0,0.01,0.09\n", mutate_text, check_covariance),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_mutated_files(tmp_path, name):
    content, mutate, check = CASES[name]
    file, refused = tmp_path / name, 0
    for seed in range(ROUNDS):
        file.write_bytes(mutate(content, np.random.default_rng(seed)))
        start = time.process_time()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                warnings.simplefilter("ignore", qb.QbjaxWarning)
                check(file)
        except qb.InputError:
            refused += 1
        assert time.process_time() - start < 5, seed
    assert 0 < refused < ROUNDS
