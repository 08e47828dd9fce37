import numpy as np
import pytest
import xarray as xr

import jaxclust
from jaxclust import JaxclustWarning, Status
from jaxclust.xarray import segment
from tests.xarray.cubes import DATES, LOSS, by_pixel, plainly, round_trip


def test_every_pixel_has_the_answer_of_segment(cube):
    found, expected = segment(cube, 2), plainly(jaxclust.segment, cube, 2, missing="skip")
    for name in ("k", "ends", "loss", "labels"):
        np.testing.assert_allclose(by_pixel(found[name]), getattr(expected, name))
    assert found.status[4, 5] == Status.EMPTY and (found.status == 0).sum() == 29
    assert (found.start[:, 0, 0] == DATES[[0, LOSS]]).all()
    assert (found.end[:, 0, 0] == DATES[[LOSS - 1, -1]]).all()
    for j in range(2):
        xr.testing.assert_allclose(found.means[j], cube.where(found.labels == j).mean("time"))


@pytest.mark.parametrize("name", ["segments.nc", "segments.zarr"])
def test_a_lazy_result_is_the_same_and_saves(cube, tmp_path, name):
    lazy = segment(cube[::-1].chunk(time=9, y=2), 2)
    assert all(variable.chunks for variable in lazy.values())
    xr.testing.assert_identical(round_trip(lazy, tmp_path / name), segment(cube, 2))


def test_weights_and_penalties_follow_their_labels(cube):
    rng = np.random.default_rng(0)
    weights = xr.DataArray(rng.random((6, 60)), {"x": cube.x, "time": DATES})
    penalty = xr.DataArray([0.5, 1e3, 0.5, 0.03, 0.03], {"y": cube.y})
    found = segment(cube[::-1], weights=weights[:, ::-1], penalty=penalty)
    expected = plainly(
        jaxclust.segment,
        cube,
        missing="skip",
        weights=np.resize(weights, (32, 60)),
        penalty=np.resize(penalty.values.repeat(6), 32),
    )
    np.testing.assert_array_equal(by_pixel(found.labels), expected.labels)
    assert (found.k[0] == 2).all() and (found.k[1] == 1).all()
    first = cube.where(found.labels == 0).weighted(weights).mean("time")
    xr.testing.assert_allclose(found.means[0], first.transpose("y", "x"))
    lazy = segment(cube.chunk(y=2, x=4), weights=weights, penalty=penalty)
    xr.testing.assert_equal(lazy.k.load(), found.k)


def test_lists_grow_in_memory_and_a_lazy_result_says_that_they_cannot(cube):
    cube[:, 3, 3] = np.arange(60) // 4 % 2 * 9.0
    cube[0, 3, 3] = np.nan
    options = {"weights": np.ones(60), "penalty": xr.full_like(cube.y, 0.5)}
    found = segment(cube, **options)
    assert found.ends[:, 3, 3].values.tolist() == list(range(4, 61, 4))
    assert found.ends[:, 0, 0].values.tolist() == [LOSS] + [60] * 14
    assert found.start[2:, 0, 0].isnull().all()
    with pytest.warns(JaxclustWarning, match="more than the 10 segments"):
        lazy = segment(cube.chunk(y=2), **options).load()
    xr.testing.assert_identical(lazy, found.isel(segment=slice(10)))


def test_one_series_is_a_cube_too():
    found = segment(xr.DataArray([1, 2, 1, 8, 9, 8], dims="time"), 2)
    assert found.k.dims == () and found.ends.values.tolist() == [3, 6]


def test_covariates_are_sorted_with_the_rows():
    t = np.random.default_rng(0).permutation(20)
    driver = np.cos(t * 1.0)
    series = xr.DataArray(np.where(t < 12, 3, -2) * driver, {"time": t})
    found = segment(series, 2, cost=jaxclust.costs.Linear(driver))
    assert found.ends.values.tolist() == [12, 20] and found.loss < 1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 61}, "need 61 x 1 = 61 rows"),
        ({"k": 2, "penalty": 1}, "penalty cannot be given"),
        ({"k": 2, "cost": "l3"}, "cost='l3'"),
        ({"k": 2, "weights": [1, 2]}, "60 numbers, one for each row"),
        ({"k": 2, "weights": xr.DataArray([1], dims="z")}, "may have only"),
        ({"k": 2, "weights": xr.DataArray(np.ones(6), {"x": range(6)})}, "cannot align"),
    ],
)
def test_bad_options_are_named_before_anything_is_computed(cube, options, message):
    with pytest.raises(ValueError, match=message):
        segment(cube.chunk(), **options)
