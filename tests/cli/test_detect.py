"""`jaxclust detect`. The cases keep to the shapes of the two examples."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxclust

VISITS, SALES = jaxclust.datasets.web_visits(), jaxclust.datasets.shop_sales()


def test_the_first_thing_that_a_user_sees(run):
    done = run("detect --example web-visits --plot visits.svg")
    assert done.err == ""
    assert done.out.startswith(
        "web-visits (generated data): 239 rows, day 2024-01-01 to 2024-08-31"
    )
    for line in str(jaxclust.detect(VISITS)).splitlines():
        assert line.strip() in done.out
    assert "visits: 2 changes" in Path("visits.svg").read_text()


def test_json_is_the_functions_answer_however_the_file_is_saved(run):
    saved = (VISITS / 4).sample(frac=1, random_state=0)
    text = saved.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y")
    Path("visits.csv").write_text(f"Report\n\n{text}", "utf-16")
    (found,) = run("detect visits.csv --json --out rows.csv --period 7d").json["series"]
    wanted = jaxclust.detect(VISITS / 4, period=7)
    assert (found["ends"], found["status"]) == (wanted.ends.tolist(), "OK")
    assert found["p_value"] == pytest.approx(wanted.p_value)
    assert found["outliers"] == np.flatnonzero(wanted.outliers).tolist()
    assert [change["size"] for change in found["changes"]] == pytest.approx(wanted.sizes)
    assert found["changes"][0]["time"] == "2024-03-18"
    rows = pd.read_csv("rows.csv", sep=";", decimal=",")
    fitted = pd.Series(wanted.fitted, VISITS.index)
    np.testing.assert_allclose(rows["fitted"], fitted[saved.index])


def test_long_and_wide_tables_give_the_answer_of_tables_detect(run):
    wanted = jaxclust.tables.detect(SALES, value="sales", by="shop", per=("change", "series"))
    for per, table in zip(("change", "series"), wanted, strict=True):
        out = run(f"detect --example shop-sales --by shop --per {per} --out out.parquet").out
        found = pd.read_parquet("out.parquet").sort_values("shop", kind="stable", ignore_index=True)
        pd.testing.assert_frame_equal(found, table, check_dtype=False)
    changed = table[table["changed"]].sort_values("p_value")["shop"]
    assert f"{len(changed)} of 6 series changed" in out and "\nNo change: " in out
    assert (np.diff([out.index(f"\n{shop}: ") for shop in changed]) > 0).all()

    SALES.pivot(index="day", columns="shop", values="sales").to_csv("wide.csv")
    found = run("detect wide.csv --json --out rows.xlsx --plot wide.png").json["series"]
    assert [one["k"] for one in found] == table["k"].tolist()
    assert pd.read_excel("rows.xlsx")["Market_segment"].iloc[[0, -1]].tolist() == [0, 1]


def test_repeated_days_name_the_remedy(run):
    err = run("detect --example shop-sales", 1).err
    assert "Line 3, column 'day' repeats '2024-01-01' of line 2" in err and "--by shop." in err
    pd.concat([VISITS, VISITS]).to_csv("twice.csv")
    assert "--repeats sum" in run("detect twice.csv", 1).err
    found = run("detect twice.csv --repeats mean --json").json["series"]
    assert found == run("detect --example web-visits --json").json["series"]


def test_a_shuffled_t_is_the_time_and_rows_without_one_count_from_1(run):
    frame = pd.DataFrame({"x": VISITS.to_numpy(), "t": np.arange(len(VISITS))})
    frame.sample(frac=1, random_state=0).to_csv("t.csv", index=False)
    found = run("detect t.csv --json").json
    assert (found["columns"], found["time"], found["series"][0]["ends"][0]) == (["x"], ["t"], 77)
    frame["x"].to_csv("x.csv", index=False)
    assert "row 78" in run("detect x.csv").out


def test_a_series_without_an_answer_says_why(run):
    VISITS.clip(7, 7).to_csv("flat.csv")
    done = run("detect flat.csv --json")
    (found,) = done.json["series"]
    assert (found["status"], found["k"], found["changed"]) == ("CONSTANT", None, False)
    assert "constant" in done.err
    assert "No answer (the series is constant): visits" in run("detect flat.csv").out
    assert "nothing to draw" in run("detect flat.csv --plot flat.png", 1).err
    assert "duration such as 7d" in run("detect flat.csv --period weekly", 2).err


def test_a_pivot_table_has_a_series_in_each_row(run):
    pivot = SALES.pivot(index="shop", columns="day", values="sales")
    pivot.set_axis(pivot.columns.date, axis=1).assign(Total=1).to_excel("pivot.xlsx")
    found = run("detect pivot.xlsx --json --out rows.csv").json
    assert "Each row was read as a series" in found["notes"][0] and "Total" in found["notes"][0]
    assert [one["name"] for one in found["series"]] == pivot.index.tolist()
    assert found["series"][3]["changes"][0]["time"] == "2024-02-12"
    assert list(pd.read_csv("rows.csv"))[:4] == ["shop", "date", "value", "segment"]


@pytest.mark.parametrize(
    ("name", "times", "when"),
    [
        ("month", pd.period_range("2000-01", periods=239, freq="M"), "At 2006-06"),
        (
            "clock",
            pd.date_range("2024-01-01", periods=239, freq="min").strftime("%H:%M"),
            "At 01:17",
        ),
        ("week", np.arange(239), "At week 77"),
        ("year", 1700 + np.arange(239), "At 1777"),
    ],
)
def test_times_are_told_as_the_file_has_them(run, name, times, when):
    x = np.random.default_rng(0).normal(size=239) + 50 * (np.arange(239) >= 77)
    pd.DataFrame({name: times, "x": x}).to_csv("x.csv", index=False)
    assert f"{when}, the level rose" in run("detect x.csv").out


def test_requests_that_make_no_sense(run):
    Path("x.csv").write_text("week,x\n1,5\n2,3\n")
    assert "a number of units of week" in run("detect x.csv --period 7d", 1).err
    assert "Add --out" in run("detect x.csv --per change", 1).err
