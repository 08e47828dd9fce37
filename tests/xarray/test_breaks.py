import numpy as np
import pytest
import xarray as xr

import jaxclust
from jaxclust.xarray import natural_breaks
from tests.xarray.cubes import round_trip

RASTER = xr.DataArray(
    [[21, 1, 12, 0], [10, np.nan, 2, 20], [11, 22, 1, 1]],
    {"y": [3, 2, 1], "x": [5, 6, 7, 8]},
    name="height",
    attrs={"units": "m", "source": "generated"},
)


@pytest.mark.parametrize("name", ["classes.nc", "classes.zarr"])
def test_a_raster_keeps_its_shape_and_its_nan(tmp_path, name):
    classes = natural_breaks(RASTER, 3)
    xr.testing.assert_equal(classes, RASTER // 10)
    assert classes.edges.tolist() == [0, 2, 12, 22] and classes.centers.tolist() == [1, 11, 21]
    assert classes.loss == pytest.approx(6) and classes.source == "generated"
    assert "units" not in classes.attrs
    xr.testing.assert_identical(round_trip(classes, tmp_path / name).height, classes)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_classes_are_those_of_all_values_whatever_the_chunks(weighted):
    rng = np.random.default_rng(0)
    raster = xr.DataArray(rng.integers(0, 9, (12, 10)) ** 2, dims=["y", "x"])
    weights = xr.DataArray(rng.random(12) ** 4, dims="y") if weighted else None
    flat = None if weights is None else weights.values.repeat(10)
    expected = jaxclust.natural_breaks(raster.values.ravel(), 3, weights=flat)
    lazy = natural_breaks(raster.chunk(y=2, x=4), 3, weights=weights)
    assert lazy.chunks == ((2,) * 6, (4, 4, 2))
    for classes in (lazy, natural_breaks(raster, 3, weights=weights)):
        np.testing.assert_array_equal(classes.values.ravel(), expected.labels)
        assert classes.loss == pytest.approx(expected.loss)


def test_fill_values_are_no_class():
    filled = RASTER.fillna(-9999).astype(np.int16).assign_attrs(_FillValue=-9999)
    xr.testing.assert_identical(natural_breaks(filled, 3), natural_breaks(RASTER, 3))


def test_too_few_distinct_values_give_a_warning():
    with pytest.warns(jaxclust.JaxclustWarning, match="only 2 distinct values"):
        classes = natural_breaks(xr.DataArray([[0, 0], [5, 5]]), 3)
    assert classes.values.tolist() == [[0, 0], [1, 1]]


@pytest.mark.parametrize(
    ("raster", "weights", "message"),
    [
        (RASTER * np.nan, None, "Every value"),
        (RASTER.fillna(np.inf), None, "infinite values"),
        (RASTER, -RASTER.x, "weights holds -5"),
        (RASTER, [1, 2, 3], "must be a DataArray"),
    ],
)
def test_bad_input_is_named(raster, weights, message):
    with pytest.raises(ValueError, match=message):
        natural_breaks(raster, 3, weights=weights)
