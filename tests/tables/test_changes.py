"""`tables.detect`. The cases share the shape of `shop_sales`, so that they share compiled code."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxclust
from jaxclust import tables

SALES = jaxclust.datasets.shop_sales()
NAMES = {"value": "sales", "time": "day", "by": "shop"}


def test_each_series_gets_the_answer_that_it_gets_alone():
    shuffled = SALES.sample(frac=1, random_state=0)
    found, series, rows = tables.detect(shuffled, per=("change", "series", "row"), **NAMES)
    assert series["shop"].tolist() == sorted(set(SALES["shop"]))
    for shop, part in SALES.groupby("shop"):
        alone = jaxclust.detect(part[["day", "sales"]])
        wanted = alone.to_frame().reset_index(drop=True)
        own = found.loc[found["shop"] == shop, wanted.columns].reset_index(drop=True)
        pd.testing.assert_frame_equal(own, wanted, check_dtype=False)
        line = series.set_index("shop").loc[shop]
        assert (line["n"], line["k"]) == (len(part), alone.k)
        assert line["outliers"] == alone.outliers.sum()
        assert line["p_value"] == pytest.approx(alone.p_value)
        if len(wanted):
            largest = wanted.loc[wanted["size"].abs().idxmax()]
            assert (line["time"], line["size"]) == (largest["time"], pytest.approx(largest["size"]))
            assert line["kind"] == largest["kind"]
        else:
            assert line[["time", "kind", "size"]].isna().all() and not line["changed"]
        assert rows.loc[part.index, "segment"].tolist() == alone.labels.tolist()
        assert rows.loc[part.index, "outlier"].tolist() == alone.outliers.tolist()
        np.testing.assert_allclose(rows.loc[part.index, "fitted"], alone.fitted)


@pytest.mark.parametrize("kind", [pl.from_arrow, pa.table])
def test_polars_and_arrow_keep_their_dates_and_get_nulls(kind):
    table = kind(pa.table(SALES.assign(day=SALES["day"].dt.date)))
    found, series = tables.detect(table, value="sales", by="shop", per=("change", "series"))
    assert type(found) is type(series) is type(table)
    found, series = pa.table(found), pa.table(series)
    assert {found[name].type for name in ("time", "low", "high")} == {pa.date32()}
    wanted = tables.detect(SALES, per="series", **NAMES)
    assert series["time"].to_pylist() == [None if pd.isna(t) else t.date() for t in wanted["time"]]
    assert series["size"].null_count == series["time"].null_count > 0


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, pa.table])
def test_bad_series_get_a_status_and_leave_a_table_of_no_changes(kind):
    frame = SALES[(SALES["shop"] != "Campus") | (SALES["day"] < "2024-01-04")].copy()
    for shop, value in {"Harbour": 7, "Market": np.nan, "Old Town": np.inf, "Station": 0}.items():
        frame.loc[frame["shop"] == shop, "sales"] = value
    with pytest.warns(jaxclust.JaxclustWarning, match="5 of 6 series.*first shop='Campus'"):
        found, series = tables.detect(kind(frame), per=("change", "series"), **NAMES)
    statuses = ["OK", "TOO_SHORT", "CONSTANT", "EMPTY", "NONFINITE", "CONSTANT"]
    assert pa.array(series["status"]).to_pylist() == statuses
    assert pa.array(series["k"]).to_pylist() == [1, *[None] * 5]
    assert len(found) == 0 and pa.table(found).column_names[:2] == ["shop", "time"]


def test_changed_holds_the_false_discovery_rate():
    series = tables.detect(SALES, per="series", fdr=1e-300, **NAMES)
    assert series["k"].max() > 1 and not series["changed"].any()
