"""Seeded property tests of dates in files and of long tables."""

import datetime
import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxclust
from jaxclust import JaxclustWarning, tables
from jaxclust.tables.long import LongTable

SEEDED = settings(derandomize=True, database=None, deadline=None)
DATES = st.dates(datetime.date(1900, 1, 1), datetime.date(2099, 12, 31))
FORMATS = {
    "%Y-%m-%d": None,
    "%Y/%m/%d": None,
    "%Y%m%d": None,
    "%Y-%m-%dT00:00:00": None,
    "%d %b %Y": None,
    "%B %d, %Y": None,
    "%d.%m.%Y": "dmy",
    "%d/%m/%Y": "dmy",
    "%m/%d/%Y": "mdy",
    "%m-%d-%Y": "mdy",
}
SALES = jaxclust.datasets.shop_sales()
NAMES = {"value": "sales", "time": "day", "by": "shop"}


def read(data, **options):
    with warnings.catch_warnings(action="ignore", category=JaxclustWarning):  # its notes
        return tables.read(io.BytesIO(data), **options)


@settings(SEEDED, max_examples=200)
@given(
    days=st.lists(DATES, min_size=2, max_size=8, unique=True),
    form=st.sampled_from(list(FORMATS)),
    sep=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    title=st.sampled_from(["", "Sales by day\n\n"]),
)
def test_dates_are_read_right_or_refused(days, form, sep, encoding, newline, title):
    frame = pd.DataFrame({"date": [day.strftime(form) for day in days]})
    frame["sold"] = np.resize([7, 3, 12], len(days))
    data = (title + frame.to_csv(sep=sep, index=False)).replace("\n", newline).encode(encoding)
    told = read(data, date_order=FORMATS[form])
    assert told["date"].dt.date.tolist() == days
    assert told["sold"].tolist() == frame["sold"].tolist()
    try:
        pd.testing.assert_frame_equal(read(data), told)
    except ValueError as error:
        assert "date_order" in str(error) and max(day.day for day in days) <= 12


@settings(SEEDED, max_examples=150)
@given(
    rows=st.lists(
        st.tuples(st.integers(0, 3), st.integers(0, 5), st.none() | st.integers(-99, 99)),
        min_size=1,
        max_size=20,
    ).filter(lambda rows: any(row[2] is not None for row in rows)),
    keys=st.sampled_from([["b", "a", "B", "ä"], [7, -1, 2**60, 2**60 + 1]]),
    unit=st.sampled_from(["ms", "us", "ns"]),
    kind=st.sampled_from([pd.DataFrame, pl.from_pandas, pa.table]),
    repeats=st.sampled_from(["sum", "mean"]),
)
def test_a_long_table_is_grouped_as_pandas_groups_it(rows, keys, unit, kind, repeats):
    frame = pd.DataFrame(rows, columns=["shop", "day", "sales"]).astype({"sales": float})
    frame["shop"] = [keys[i] for i in frame["shop"]]
    frame["day"] = pd.to_datetime(frame["day"] - 2, unit="D").dt.as_unit(unit)  # around 1970
    groups = frame.groupby(["shop", "day"])["sales"]
    wanted = groups.sum(min_count=1) if repeats == "sum" else groups.mean()
    long = LongTable(kind(frame), "sales", "day", "shop", repeats)
    np.testing.assert_allclose(long.values[:, 0], wanted)
    np.testing.assert_array_equal(long.times, wanted.index.get_level_values("day"))
    assert long.lengths.tolist() == wanted.groupby("shop").size().tolist()


@settings(SEEDED, max_examples=12)
@given(
    seed=st.integers(0, 99),
    days=st.integers(-30_000, 30_000),
    unit=st.sampled_from(["s", "ms", "ns"]),
    zone=st.sampled_from([None, "UTC", "Etc/GMT-9"]),
    factor=st.sampled_from([1e-6, -1, 37.5, 1e9]),
    offset=st.sampled_from([0, -500, 1e6]),
)
def test_changes_follow_the_order_calendar_and_units_of_a_table(
    seed, days, unit, zone, factor, offset
):
    def moved(times):
        return (times + pd.Timedelta(days=days)).dt.as_unit(unit).dt.tz_localize(zone)

    table = SALES.assign(day=moved(SALES["day"]), sales=(SALES["sales"] + offset) * factor)
    found = tables.detect(table.sample(frac=1, random_state=seed), **NAMES)
    wanted = tables.detect(SALES, **NAMES)
    same = ["shop", "row", "kind", "model", "changed"]
    pd.testing.assert_frame_equal(found[same], wanted[same])
    for name in ("time", "low", "high"):
        assert found[name].tolist() == moved(wanted[name]).tolist()
    assert found["size"].to_numpy() / factor == pytest.approx(wanted["size"], abs=1e-4)
    assert found["p_value"].to_numpy() == pytest.approx(wanted["p_value"], rel=1e-4)
