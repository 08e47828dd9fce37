import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import false_discovery_control

import jaxclust
from jaxclust import JaxclustWarning, Status
from jaxclust.detection.inputs import observe
from jaxclust.xarray import detect, discoveries
from tests.xarray.cubes import DATES, LOSS, by_pixel, plainly, round_trip


@pytest.mark.smoke
def test_a_stack_of_images_gives_maps_of_k_date_size_and_p(changes):
    assert all(changes[name].dims == ("y", "x") for name in ("k", "date", "size", "p_value"))
    cleared, rest = changes.isel(y=slice(2)), changes.isel(y=slice(2, None))
    assert (cleared.date == DATES[LOSS]).all()
    assert ((cleared.low <= cleared.date) & (cleared.date <= cleared.high)).all()
    np.testing.assert_allclose(cleared["size"], -0.4, atol=0.12)
    assert (cleared.p_value < 0.05).all()
    assert not (abs(rest["size"]) > 0.25).any()
    assert rest.date.where(rest.k == 1).isnull().all()
    water = changes.isel(y=4, x=5)
    assert (water.status, water.k) == (Status.EMPTY, -1)
    assert water.p_value.isnull() and water.date.isnull()


def test_every_pixel_has_the_answer_of_detect(cube):
    cube[15:, 3, 0] += 0.3
    cube[45:, 3, 0] -= 0.9  # its largest change is its second
    found, expected = detect(cube, fitted=True), plainly(jaxclust.detect, cube, time=DATES)
    for name in ("k", "p_value", "model", "period", "status", "fitted", "outliers", "labels"):
        np.testing.assert_allclose(by_pixel(found[name]), getattr(expected, name), rtol=1e-9)
    for i in range(29):
        k = expected.k[i]
        pixel = found.isel(y=i // 6, x=i % 6)
        for name in ("ends", "slopes", "spreads"):
            np.testing.assert_allclose(pixel[name][:k], getattr(expected, name)[i, :k])
        assert (pixel.ends[k:] == 60).all()
        lists = {"date": expected.ends, "low": expected.low, "high": expected.high}
        lists = {name: DATES.values[rows[i, : k - 1]] for name, rows in lists.items()}
        for name, field in (("size", "sizes"), ("before", "before"), ("after", "after")):
            lists[name] = getattr(expected, field)[i, : k - 1]
        for name, values in lists.items():
            np.testing.assert_array_equal(pixel[f"change_{name}"][: k - 1], values)
            assert pixel[f"change_{name}"][k - 1 :].isnull().all()
            if k > 1:
                assert pixel[name] == values[np.abs(lists["size"]).argmax()]
    assert found.k[3, 0] >= 3 and found["size"][3, 0] < -0.6


def test_kind_tells_a_step_from_a_turn_and_from_a_change_of_spread(cube):
    after = np.arange(60) - 30
    cube[:, 2, 0] += 0.02 * np.maximum(after, 0)
    cube[:, 2, 1] = np.random.default_rng(1).normal(0.7, np.where(after < 0, 0.01, 0.2))
    found = detect(cube)
    meanings = found.kind.flag_meanings.split()
    kinds = [meanings[found.kind.values[pixel]] for pixel in [(0, 0), (2, 0), (2, 1)]]
    assert kinds == ["level", "slope", "spread"]
    assert (found.kind == -1).equals(found.k < 2)
    assert (found.change_kind >= 0).sum("change").equals((found.k - 1).clip(0))


def test_coordinates_attributes_and_the_input_are_kept(cube):
    before = cube.copy(deep=True)
    found = detect(cube)
    xr.testing.assert_identical(cube, before)
    assert set(found.coords) == {"y", "x", "latitude", "crs"}
    for name in found.coords:
        xr.testing.assert_identical(found[name], cube[name])
    assert found.attrs == {"units": "1", "long_name": "greenness", "sensor": "generated"}
    assert found["size"].units == "1" and "units" not in found.k.attrs
    assert {variable.grid_mapping for variable in found.values()} == {"crs"}
    assert found.change_date.dims == ("change", "y", "x")


def test_dimensions_come_in_any_number_and_order(cube, changes):
    turned = detect(cube.transpose("x", "time", "y"))
    assert turned.ends.dims == ("x", "segment", "y")
    xr.testing.assert_identical(turned.transpose(..., "y", "x"), changes)
    deep = xr.DataArray(cube.values.reshape(60, 5, 2, 3), {"time": DATES}, ["time", *"abc"])
    np.testing.assert_array_equal(detect(deep).p_value.values.reshape(5, 6), changes.p_value)


def test_rows_are_sorted_by_time(cube):
    shuffled = cube.isel(time=np.random.default_rng(0).permutation(60))
    expected = detect(cube, fitted=True)
    xr.testing.assert_identical(detect(shuffled, fitted=True), expected)
    xr.testing.assert_identical(detect(shuffled.chunk(time=7, x=4), fitted=True).load(), expected)


@pytest.mark.parametrize("how", ["mean", "sum"])
def test_overlapping_scenes_are_merged_on_request(cube, how):
    again = cube[[41, 4, 41]].assign_coords(time=DATES[[40, 3, 40]])
    scenes = xr.concat([again, cube], "time")
    groups = scenes.groupby("time")
    expected = detect(groups.mean() if how == "mean" else groups.sum(min_count=1), fitted=True)
    for given in (scenes, scenes.chunk(time=9, y=2)):
        xr.testing.assert_allclose(detect(given, repeats=how, fitted=True), expected)


def test_times_may_be_any_coordinate_along_a_dimension(cube, changes):
    scenes = cube.rename(time="scene").assign_coords(scene=range(60), taken=("scene", DATES))
    xr.testing.assert_identical(detect(scenes, "taken"), changes)


@pytest.mark.parametrize(
    ("times", "date"),
    [
        (None, LOSS),
        (2016 + np.arange(60) / 12, 2019),
        (DATES.strftime("%Y-%m-%d"), DATES[LOSS]),
        (DATES.strftime("%d.%m.%Y"), DATES[LOSS]),
        (DATES.strftime("%Y%m%d").astype(int), DATES[LOSS]),
        (DATES.to_period("M"), DATES[LOSS]),
        (DATES.tz_localize("Etc/GMT-2"), DATES[LOSS] - pd.Timedelta(hours=2)),
        (DATES + pd.Timedelta(123_456_789, "ns"), DATES[LOSS] + pd.Timedelta(123_456_789, "ns")),
        (DATES - DATES[0], DATES[LOSS] - DATES[0]),
        (xr.date_range("2016", periods=60, freq="MS", calendar="360_day"), 2019),
        (xr.date_range("0850", periods=60, freq="MS", calendar="noleap"), 853),
        (xr.date_range("2016", periods=60, freq="MS", calendar="noleap")[::-1].values, 2018),
    ],
)
def test_dates_come_from_the_coordinate_and_survive_files(cube, tmp_path, times, date):
    cube = cube.drop_vars("time") if times is None else cube.assign_coords(time=times)
    found = detect(cube)
    assert (found.date[:2] == date).all()
    for name in ("changes.nc", "changes.zarr"):
        xr.testing.assert_identical(round_trip(found, tmp_path / name), found)


def test_a_period_is_in_days_in_any_calendar(cube):
    cube["time"] = xr.date_range("2016", periods=60, freq="MS", calendar="360_day")
    found = detect(cube, period=np.timedelta64(360, "D"))
    xr.testing.assert_identical(found, detect(cube, period=360))
    assert found.period.units == "day"


@pytest.mark.parametrize("name", ["changes.nc", "changes.zarr"])
def test_a_lazy_result_saves_as_it_is(cube, tmp_path, name):
    cube.attrs |= {"transform": object(), "masked": True, "bounds_of": None}
    cube[:, :2] = np.nan  # whole chunks without a date
    cube.drop_attrs(deep=False).chunk(time=1).to_zarr(tmp_path / "cube.zarr", consolidated=False)
    stored = xr.open_zarr(tmp_path / "cube.zarr", consolidated=False).ndvi.assign_attrs(cube.attrs)
    lazy = detect(stored.chunk(y=2, x=4), fitted=True)
    xr.testing.assert_identical(round_trip(lazy, tmp_path / name), detect(cube, fitted=True))


def test_our_names_give_way_to_the_users(cube, changes):
    found = detect(cube.rename(y="model", x="k", crs="change"))
    np.testing.assert_array_equal(found.model_, changes.model)
    assert found.change_date.dims == ("change_", "model", "k")
    np.testing.assert_array_equal(discoveries(found), discoveries(changes))


def test_bad_pixels_get_a_status_and_one_warning(cube, changes):
    cube[:, 2, 0], cube[3:, 2, 1], cube[5, 2, 2] = 0.5, np.nan, np.inf
    with pytest.warns(JaxclustWarning, match="3 of 30 pixels have no answer") as caught:
        found = detect(cube)
    assert len(caught) == 1
    assert list(found.status[2, :3]) == [Status.CONSTANT, Status.TOO_SHORT, Status.NONFINITE]
    assert found.p_value[2, :3].isnull().all()
    xr.testing.assert_identical(found.drop_isel(y=2), changes.drop_isel(y=2))
    with pytest.warns(JaxclustWarning, match="30 EMPTY"):
        detect(cube * np.nan)


def test_discoveries_follow_benjamini_and_hochberg():
    p = np.random.default_rng(0).random((20, 10)) ** 4
    p[0] = np.nan
    maps = xr.Dataset({"p_value": (("y", "x"), p), "k": (("y", "x"), np.full(p.shape, 2))})
    maps.k[:, 0] = 1
    expected = false_discovery_control(p[1:], axis=None).reshape(19, 10) <= 0.1
    expected[:, 0] = False
    np.testing.assert_array_equal(discoveries(maps, 0.1), np.vstack([[False] * 10, expected]))
    lazy = discoveries(maps.chunk(y=7, x=3), 0.1)
    assert lazy.chunks is not None
    xr.testing.assert_identical(lazy.load(), discoveries(maps, 0.1))


def test_bands_change_together_whatever_their_units(cube):
    noise = cube.copy(data=np.random.default_rng(1).normal(0, 1e4, cube.shape))
    bands = xr.concat([noise, cube], pd.Index(["heat", "ndvi"], name="band"))
    found = detect(bands, columns="band")
    assert found.k.dims == ("y", "x") and found["size"].dims == ("band", "y", "x")
    assert (found.date[:2] == DATES[LOSS]).all()
    np.testing.assert_allclose(found["size"].sel(band="ndvi")[:2], -0.4, atol=0.12)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda c: c.to_dataset(), {}, r"Dataset. Pass one of its variables \['ndvi'\]"),
        (lambda c: c, {"dim": "t"}, "dim='t' .* Choose from 'time', 'y', 'x'"),
        (lambda c: c, {"columns": "time"}, "columns='time' must be one of"),
        (lambda c: c.astype(str), {}, "must hold real numbers"),
        (lambda c: c[:0], {}, "array is empty"),
        (lambda c: c[[0, 1, 2, 1]], {}, "2016-02-01.* more than once.*repeats='mean'"),
        (lambda c: c[:2].assign_coords(time=[DATES[0], pd.NaT]), {}, "missing at position 1"),
        (lambda c: c[:2].assign_coords(time=["wet", "dry"]), {}, "labels such as 'wet'"),
        (lambda c: c.chunk(), {"model": "wave"}, "model='wave'"),
        (lambda c: c.chunk(), {"alpha": 5}, "alpha=5"),
        (lambda c: c.chunk(), {"period": "yearly"}, "period='yearly'"),
        (lambda c: c.chunk(), {"min_size": 0}, "min_size=0"),
        (lambda c: c.chunk(), {"max_k": 0}, "max_k=0"),
    ],
)
def test_bad_input_is_named_at_the_call(cube, spoil, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        detect(spoil(cube), **options)


def test_one_pixel_brings_its_dates_to_detect_and_a_cube_is_sent_here(cube):
    observed = observe(cube[::-1, 0, 0], None, batched=False)
    assert (observed.time[0] == DATES).all() and observed.columns == ["ndvi"]
    with pytest.raises(ValueError, match=r"jaxclust\.xarray\.detect"):
        jaxclust.detect(cube)
