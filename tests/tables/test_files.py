"""`tables.read`. What the reader makes of each way of saving a file is in test_reading.py."""

import io

import numpy as np
import pandas as pd
import pytest

from jaxclust import JaxclustWarning, tables

SAVED = """\
Sales report;;;;

Day;Shop;Zip;Sales;Units
30.01.2024;Zürich;01067;1.200,50 €;3
31.01.2024;NA;10115;n/a;1.204
;Zürich;01067;7,25 €;5
Total;;;1.207,75 €;1.212
"""


def read(text, **options):
    return tables.read(io.StringIO(text), **options)


def test_a_spreadsheets_export_comes_back_with_types(tmp_path):
    (path := tmp_path / "sales.csv").write_bytes(SAVED.encode("cp1252"))
    with pytest.warns(JaxclustWarning) as caught:
        frame = tables.read(path)
    assert frame["Day"].tolist() == [pd.Timestamp(2024, 1, 30), pd.Timestamp(2024, 1, 31), pd.NaT]
    assert frame["Shop"].tolist() == ["Zürich", "NA", "Zürich"]
    assert frame["Zip"].tolist() == ["01067", "10115", "01067"]
    np.testing.assert_array_equal(frame["Sales"], [1200.5, np.nan, 7.25])
    assert (frame["Units"].tolist(), frame["Units"].dtype) == ([3, 1204, 5], np.int64)
    notes = " ".join(str(warning.message) for warning in caught)
    assert "line 7 (totals)" in notes and "skip_lines=[] keeps it" in notes
    assert "encoding=" in notes and "--" not in notes


@pytest.mark.parametrize(
    ("text", "message", "options", "value"),
    [
        ("k;x\na;1,234\nb;12\n", r"decimal='\.' or decimal=','", {"decimal": ","}, 1.234),
        ("k,x\na,1\nb,tbd\nc,2\n", r"Line 3.*na=\['tbd'\] if", {"na": "tbd"}, 1),
        ("x,y\n1,1\n2,tbd\n4,2\n", "other columns=", {"columns": ["X"]}, 1),
        (
            "x\n01/02/2024\n03/02/2024\n",
            "date_order='dmy' or date_order='mdy'",
            {"date_order": "dmy"},
            pd.Timestamp("2024-02-01"),
        ),
        ("a,b\nc,x\n5,3\n2,7\n", r"header=2 or skip_lines=\[2\]", {"header": 2}, 3),
    ],
)
@pytest.mark.filterwarnings("ignore:Left out line 1")
def test_a_doubt_names_the_argument_that_settles_it(text, message, options, value):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **options)["x"][0] == value


def test_kinds_of_column():
    frame = read(
        "month,date,at,id,stamp,empty,x\n"
        "Jan 2024,20240131,09:30,7,1700000000000000001,,1.5\n"
        "Feb 2024,20240201,10:00,A7,1700000000000000002,,2\n"
    )
    assert frame.iloc[0].tolist()[:5] == [
        pd.Period("2024-01"),
        pd.Timestamp("2024-01-31"),
        pd.Timedelta("9h30min"),
        "7",
        1700000000000000001,
    ]
    assert frame["empty"].isna().all()
    assert read("ok,x\nTRUE,1\nFALSE,5\n")["ok"].tolist() == [True, False]


def test_a_spreadsheets_day_numbers_are_dates_but_counted_days_are_not():
    with pytest.warns(JaxclustWarning, match="day numbers"):
        assert read("day,x\n45322,1\n45323,5\n")["day"][0] == pd.Timestamp("2024-01-31")
    assert read("day,x\n12000,1\n12001,5\n")["day"][0] == 12000


def test_parquet_keeps_its_types(tmp_path):
    frame = pd.DataFrame({"shop": pd.Categorical(["b", "a"]), "x": np.float32([1.5, -999])})
    frame.to_parquet(path := tmp_path / "x.parquet")
    pd.testing.assert_frame_equal(tables.read(path), frame)
    assert tables.read(path, na=[-999])["x"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    "options", [{"sep": "ab"}, {"decimal": "comma"}, {"date_order": "uk"}, {"skip_lines": [0]}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))}="):
        read("x\n1\n", **options)
