"""`tables.segment`. The cases share one ragged shape, so that they share compiled code."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxclust
from jaxclust import tables
from jaxclust.tables import segments

NAMES = {"value": "x", "time": "day", "by": "shop"}
pytestmark = pytest.mark.filterwarnings("ignore:2 of 5 series are not OK")


def shops():
    """Three sound series with gaps, one too short and one infinite, shuffled."""
    rng, parts = np.random.default_rng(0), []
    for shop, n in {"a": 12, "b": 20, "c": 1, "d": 15, "e": 9}.items():
        days = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(1, 4, n).cumsum(), "D")
        x = rng.normal(size=n) + 9 * (np.arange(n) >= n // 3)
        parts.append(pd.DataFrame({"shop": shop, "day": days, "x": x, "w": rng.random(n) + 0.5}))
    frame = pd.concat(parts, ignore_index=True)
    frame.loc[[14, 31, 50], "x"] = np.nan, np.nan, np.inf
    return frame.sample(frac=1, random_state=0)


@pytest.mark.parametrize("weights", [None, "w"])
def test_each_series_gets_the_arrays_answer(weights, monkeypatch):
    monkeypatch.setattr(segments, "BLOCK", 16)
    frame = shops()
    found = tables.segment(frame, 2, weights=weights, **NAMES)
    own = [part.set_index("day").sort_index() for _, part in frame.groupby("shop")]
    w = weights and [part["w"] for part in own]
    with pytest.warns(jaxclust.JaxclustWarning):
        fit = jaxclust.segment([part["x"] for part in own], 2, weights=w, missing="skip")
    wanted = fit.to_frame().reset_index()
    assert found.pop("shop").tolist() == [*"aabbdd"]
    pd.testing.assert_frame_equal(found, wanted.drop(columns="problem"), check_dtype=False)
    assert found["size"].tolist() == [4, 8, 6, 14, 5, 10]


def test_bad_series_get_a_status_and_the_rows_their_segments():
    frame = shops()
    with pytest.warns(jaxclust.JaxclustWarning, match="see per='series'.*first shop='e'.*shop='c'"):
        series, rows = tables.segment(frame, 2, per=("series", "row"), **NAMES)
    assert series["status"].tolist() == ["OK", "OK", "INFEASIBLE", "OK", "NONFINITE"]
    assert series["n"].tolist() == [12, 20, 1, 15, 9]
    assert series["k"].tolist() == [2, 2, pd.NA, 2, pd.NA]
    assert "infinite" in series["reason"][4]
    pd.testing.assert_frame_equal(rows.drop(columns="segment"), frame)
    sound = frame["shop"].isin([*"abd"])
    assert rows["segment"].notna().equals(sound)
    seen = rows[sound].dropna()
    assert (seen["segment"] == (seen["x"] > 4.5)).all()


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: f.astype({"shop": "category"}).assign(day=f["day"].dt.to_period("D")),
        lambda f: f.assign(day=f["day"].dt.tz_localize("Europe/Paris")).convert_dtypes(),
        lambda f: f.assign(day=f["day"].dt.strftime("%Y-%m-%d")).astype({"shop": object}),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: pl.from_pandas(f).cast({"shop": pl.Enum([*"abcde"]), "day": pl.Date}),
        lambda f: pl.from_pandas(f).cast({"shop": pl.Categorical, "day": pl.Int64}),
        lambda f: pa.table(f.astype({"shop": "category"}).assign(day=f["day"].dt.date)),
        lambda f: pa.table(pl.from_pandas(f)),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
def test_the_kind_of_table_and_the_types_of_keys_and_dates_are_kept(convert):
    def dtype(table, name):
        return table[name].type if isinstance(table, pa.Table) else table[name].dtype

    table = convert(shops())
    found, series, rows = tables.segment(table, 2, per=["segment", "series", "row"], **NAMES)
    assert {type(found), type(series), type(rows)} == {type(table)}
    assert dtype(found, "shop") == dtype(series, "shop") == dtype(table, "shop")
    assert dtype(found, "start") == dtype(found, "end") == dtype(table, "day")
    assert np.asarray(found["size"]).tolist() == [4, 8, 6, 14, 5, 10]
    assert pa.array(series["k"]).to_pylist() == [2, 2, None, 2, None]
    assert pa.array(rows["segment"]).null_count == 10


def test_a_key_keeps_its_name_beside_a_result_of_that_name():
    found = tables.segment(shops().rename(columns={"shop": "size"}), 2, value="x", by="size")
    assert (found["size"][0], found["size_2"][0]) == ("a", 4)


def test_one_series_of_two_columns_without_a_time():
    frame = pd.DataFrame({"a": [1, 2, 1, 8, 9, 8, 8, 7], "b": [0, 0, 0, 1, 1, 1, 1, 1]})
    found = tables.segment(frame, 2, value=["a", "b"])
    assert found[["start", "end", "mean_a", "mean_b"]].values.tolist()[1] == [3, 7, 8, 1]
    with pytest.raises(ValueError, match="need 9 x 1"):
        tables.segment(frame, 9, value="a")


def test_large_integers_keep_their_spread():
    batch = pa.record_batch({"x": 2**60 + np.array([1, 2, 3, 8, 9, 8, 8, 7])})
    assert tables.segment(batch, 2, value="x")["sd"].to_pylist() == pytest.approx([1, 0.5**0.5])


def test_what_cannot_be_done_is_refused():
    with pytest.raises(ValueError, match="covariates"):
        tables.segment(shops(), 2, cost=jaxclust.costs.Linear(np.arange(57)), **NAMES)
    with pytest.raises(ValueError, match="per='shop'"):
        tables.segment(shops(), 2, per="shop", **NAMES)
