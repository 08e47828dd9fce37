import os
from pathlib import Path

import dask.array
import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxclust
from jaxclust.cli import cubes
from tests.xarray.cubes import DATES, LOSS, stack


@pytest.fixture
def cube(run):
    cube = stack()
    dataset = xr.Dataset({"ndvi": cube, "quality": cube.notnull() * 1}, attrs={"title": "A wood"})
    dataset.to_netcdf("cube.nc")
    return cube


@pytest.mark.parametrize(("source", "target"), [("nc", "nc"), ("zarr/", "zarr"), ("zarr", "nc")])
def test_the_command_saves_what_the_function_returns(run, cube, source, target):
    cube.chunk(time=1, y=3).to_zarr("cube.zarr", consolidated=False, zarr_format=2)
    for _ in range(2):  # the second run replaces the first result
        out = run(f"detect cube.{source} --var ndvi --out changes.{target}").out
    expected = jaxclust.xarray.detect(cube)
    expected["changed"] = jaxclust.xarray.discoveries(expected)
    saved = xr.load_dataset(f"changes.{target}", decode_coords="all")
    xr.testing.assert_equal(saved, expected)
    assert saved.sensor == "generated" and saved.k.encoding["grid_mapping"] == "crs"
    assert source != "nc" or saved.title == "A wood"
    assert "30 pixels (5 y x 6 x), 60 times from 2016-01-01 to 2020-12-01" in out
    assert f"{expected.changed.sum().item()} of 29 pixels changed" in out
    assert "at 2019-01-01" in out and "No answer for 1 pixel" in out
    assert sorted(os.listdir()) == [f"changes.{target}", "cube.nc", "cube.zarr"]


def test_json_a_table_and_a_map(run, cube):
    found = run("detect cube.nc --var NDVI --json --out changes.csv --plot map.png").json
    assert (found["tested"], found["no_answer"]) == (29, {"EMPTY": 1})
    assert found["changed"] >= 12 and found["largest"][0]["date"] == "2019-01-01"
    table = pd.read_csv("changes.csv", parse_dates=["date"])
    assert len(table) == 29 and table.changed.sum() == found["changed"]
    assert (table.date[table.y > 850] == DATES[LOSS]).all()
    assert matplotlib.image.imread("map.png").std() > 0.1


def test_a_further_dimension_and_a_time_of_another_name(run):
    layers = stack().values.reshape(60, 5, 2, 3)
    days = xr.date_range("2016", periods=60, freq="MS", calendar="360_day")
    xr.DataArray(layers, {"t": days}, ["t", "model", "y", "x"], "tas").to_netcdf("runs.nc")
    result = run("detect runs.nc --plot map.png --out changes.nc")
    assert "first 4 of 5 maps" in result.err
    assert (xr.load_dataset("changes.nc").date[:2] == 2019).all()


def test_a_failure_leaves_the_old_result(run, cube, monkeypatch):
    def fail(*args):
        raise OSError(28, "No space left on device")

    Path("changes.nc").write_text("old")
    monkeypatch.setattr(jaxclust.xarray, "discoveries", fail)
    assert "No space left" in run("detect cube.nc --var ndvi --out changes.nc", 1).err
    assert Path("changes.nc").read_text() == "old"
    assert sorted(os.listdir()) == ["changes.nc", "cube.nc"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cube.nc", "Pass --var and one of ndvi, quality"),
        ("cube.nc --var evi", "no numeric variable 'evi', only ndvi, quality"),
        ("cube.nc --var ndvi --time day", "--time and one of time, y, x"),
        ("cube.nc --var ndvi --by y", "--by is for tables"),
        ("cube.nc --var ndvi --out ./cube.nc", "would overwrite the input"),
        ("cube.nc --var ndvi --out mine.zarr", "is not a Zarr store"),
        ("cube.nc --var ndvi --out changes.tif", "must end in .nc, .zarr"),
        ("cube.nc --var ndvi --out no/changes.nc", "not a folder that can be written"),
        ("twice.nc", "--repeats mean"),
        ("none.nc", "No such file"),
        ("mine.zarr", "no Zarr group"),
        ("mine.zarr/notes.nc", "cannot be read as netCDF"),
    ],
)
def test_bad_input_is_named(run, cube, line, message):
    Path("mine.zarr").mkdir()
    Path("mine.zarr/notes.nc").write_text("words")
    cube[[0, 1, 1]].to_netcdf("twice.nc")
    assert message in run(f"detect {line}", 1).err
    assert Path("mine.zarr/notes.nc").read_text() == "words"


@pytest.mark.parametrize("stored", [{}, {"time": 1, "y": 3000, "x": 3000}, {"y": 1, "x": 1}])
def test_a_large_file_is_read_in_small_tiles(stored):
    zeros = dask.array.zeros((200, 3000, 3000), np.float32, chunks=-1)
    array = xr.DataArray(zeros, dims=["time", "y", "x"])
    array.encoding["preferred_chunks"] = stored
    n, *sides = cubes.in_tiles(array, "time").data.chunksize
    assert n == 200 and 2**12 < np.prod(sides) <= 2**14


def test_a_turn_is_not_told_as_a_small_step(run):
    cube = stack()
    cube[:, 2] -= 0.02 * np.maximum(np.arange(60) - 30, 0)[:, None]
    cube.to_netcdf("cube.nc")
    out = run("detect cube.nc --out changes.csv").out
    assert "6 changed in slope, half between 2018" in out
    assert "12 fell, by a median of 0." in out and "mostly at 2019-01-01" in out
    assert pd.read_csv("changes.csv").query("y == 840")["kind"].mode().item() == "slope"
