"""Sorting a long table into series. Nothing here compiles."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxclust import JaxclustWarning
from jaxclust.tables import frames, sorting
from jaxclust.tables.long import LongTable

DAYS = pd.to_datetime(["2024-02-01", "2023-12-25", "2024-01-13"])
X = [3.0, 1.0, 2.0]


@pytest.mark.parametrize("layout", ["sorted", "stacked", "by time", "reversed", "shuffled"])
@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_any_layout_gives_what_pandas_sorts(layout, kind, monkeypatch):
    monkeypatch.setattr(sorting, "_LEAST_SHARE", 100)
    monkeypatch.setattr(sorting, "BLOCK", 100)
    monkeypatch.setattr(sorting, "core_count", lambda: 3)
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([["a", "b"], range(30), range(40)], names=[*"pqt"])
    frame = index.to_frame(index=False).assign(x=rng.normal(size=len(index)))
    frame = frame[rng.random(len(frame)) < 0.8]
    arranged = {
        "sorted": frame,
        "stacked": frame.sort_values(["q", "p", "t"]),
        "by time": frame.sort_values("t", kind="stable"),
        "reversed": frame[::-1],
        "shuffled": frame.sample(frac=1, random_state=0),
    }[layout]
    long = LongTable(kind(arranged.to_dict("list")), "x", "t", ["p", "q"])
    assert long.values[:, 0].tolist() == frame["x"].tolist()
    assert long.times.tolist() == frame["t"].tolist()
    assert long.lengths.tolist() == frame.groupby(["p", "q"]).size().tolist()
    assert long.name(31) == "p='b', q=1"


@pytest.mark.parametrize(
    "columns",
    [
        {"when": DAYS},
        {"when": DAYS.date},
        {"day": DAYS.strftime("%Y%m%d").astype(int)},
        {"when": DAYS.to_period("D")},
        {"when": DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")},
        {"when": DAYS.strftime("%Y-%m-%d")},
        {"when": pd.Categorical(DAYS.strftime("%d/%m/%Y"))},
        {"year": DAYS.year, "month": DAYS.strftime("%b"), "day": DAYS.day},
        {"year": DAYS.year, "day": DAYS.day_of_year},
        {"date": DAYS - pd.Timedelta("1D"), "hour": [24] * 3},
    ],
    ids=lambda columns: "-".join(f"{n}:{getattr(c, 'dtype', '')}" for n, c in columns.items()),
)
def test_the_time_is_found_in_any_form(columns):
    long = LongTable(pd.DataFrame({"x": X} | columns), "x", None, None)
    assert long.values[:, 0].tolist() == [1, 2, 3]
    assert pd.DatetimeIndex(long.times).tolist() == sorted(DAYS)


def test_other_times():
    def order(frame, time=None, by=None):
        return LongTable(frame, "x", time, by).values[:, 0].tolist()

    assert order(pd.Series(X, DAYS, name="x")) == [1, 2, 3]
    assert order(pd.Series(X, DAYS, name="x"), False) == X
    assert order(pd.DataFrame({"x": X, "t": [10, 8, 9]})) == [1, 2, 3]
    assert order(pd.DataFrame({"x": X, "t": ["10", "8", "9"]}), "t") == [1, 2, 3]
    assert order(pd.DataFrame({"x": X, "t": 2**60 + np.array([2, 0, 1])}), "t") == [1, 2, 3]
    stages = pd.Categorical(["late", "early", "mid"], ["early", "mid", "late"], ordered=True)
    assert order(pd.DataFrame({"x": X, "stage": stages}), "stage") == [1, 2, 3]
    indexed = pd.DataFrame({"x": X, "k": 0, "day": DAYS}).set_index(["k", "day"])
    assert order(indexed, by="k") == [1, 2, 3]
    weeks = LongTable(pd.DataFrame({"x": X, "year": 2021, "week": [3, 1, 2]}), "x", None, None)
    assert weeks.times[0] == np.datetime64(datetime.date.fromisocalendar(2021, 1, 1))
    with pytest.warns(JaxclustWarning, match="taken from 'a', not 'b'"):
        order(pd.DataFrame({"x": X, "a": DAYS, "b": DAYS}))


def test_repeats_name_the_series_the_time_and_the_remedies():
    frame = pd.DataFrame({"shop": [*"abbbb"], "day": DAYS[[0, 0, 1, 0, 1]]})
    frame["x"] = [1, 2, np.nan, 4, np.nan]
    message = r"day=2023-12-25 comes .* shop='b', in rows 2 and 4 \(2 repeats.*by=.*repeats='sum'"
    for table in (frame, pl.from_pandas(frame), pa.table(frame)):
        with pytest.raises(ValueError, match=message):
            LongTable(table, "x", "day", "shop")
    for how, merged in (("sum", 6), ("mean", 3)):
        long = LongTable(frame, "x", "day", "shop", how)
        np.testing.assert_array_equal(long.values[:, 0], [1, np.nan, merged])
        assert long.lengths.tolist() == [1, 2]
        picked = long.by_row(np.array([[10, -1], [20, 30]]), np.array([True, True]))
        assert picked.source[picked.rows].tolist() == [10, 30, 20, 30, 20]


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_null_key_is_a_series_and_a_null_time_is_left_out(kind):
    table = kind({"k": [None, "a", "b", None, "a"], "t": [2, 1, None, 1, 0], "x": [1, 2, 3, 4, 5]})
    with pytest.warns(
        JaxclustWarning, match="Left out 1 row with no time in 't', the first at row 2"
    ):
        long = LongTable(table, "x", "t", "k")
    assert (long.lengths.tolist(), long.values[:, 0].tolist()) == ([2, 0, 2], [5, 2, 4, 1])


def test_large_keys_stay_apart_beside_a_null():
    table = pl.DataFrame({"k": [2**60, 2**60 + 1, None], "x": X})
    assert LongTable(table, "x", False, "k").lengths.tolist() == [1, 1, 1]


def test_polars_needs_no_pyarrow(monkeypatch):
    monkeypatch.setattr(frames.importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(pl.Series, "to_pandas", None)
    table = pl.DataFrame({"k": ["a"] * 3, "day": list(DAYS.date), "x": X}).lazy()
    assert LongTable(table, "x", None, "k").values[:, 0].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("value", "time", "by", "message"),
    [
        ("sale", None, None, "value='sale' is no column of the table. Did you mean 'sales'"),
        ("sales", None, "region", "by='region' is no column of the table. It has 'shop'"),
        ("shop", False, None, "Column 'shop' has dtype|Column 'shop' holds"),
        ("sales", "shop", None, "Column 'shop' has 'a', which is no date. Convert"),
        ("sales", "day", None, "whether the day or the month comes first. Convert"),
        ("sales", "sales", "sales", "'sales' is in by"),
        ("sales", ["n", "sales"], None, "do not make one time"),
        (np.zeros(2), None, None, "value must name columns"),
        ([], None, None, "at least one column"),
    ],
)
def test_bad_requests_name_the_cause(value, time, by, message):
    frame = pd.DataFrame({"shop": [*"ab"], "day": ["1/2/2024", "3/2/2024"], "sales": 1, "n": 1})
    with pytest.raises((ValueError, TypeError), match=message):
        LongTable(frame, value, time, by)


def test_what_is_no_table_or_has_no_rows():
    with pytest.raises(TypeError, match=r"frame is a str.*tables\.read"):
        LongTable("sales.csv", "x", None, None)
    with pytest.raises(ValueError, match="no rows"):
        LongTable(pd.DataFrame({"x": []}), "x", None, None)
