import numpy as np
import pytest
import xarray as xr

from jaxclust.xarray import detect
from jaxclust.xarray.values import as_array, decoded

NAN = np.nan


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.int16([1, -9999, 3]), {"_FillValue": -9999}, [1, NAN, 3]),
        (np.float32([1, -9999, 3]), {"missing_value": -9999.0}, [1, NAN, 3]),
        (np.uint16([1, 0, 3]), {"nodata": 0}, [1, NAN, 3]),
        (
            np.int16([2, -1, 6]),
            {"_FillValue": -1, "scale_factor": 0.5, "add_offset": 9},
            [10, NAN, 12],
        ),
        (np.uint8([10, 254, 100]), {"valid_range": [0, 100], "scale_factor": 0.1}, [1, NAN, 10]),
        (np.int16([1, -5, 3]), {"valid_min": 0}, [1, NAN, 3]),
        (np.int8([1, -1, -2]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [1, NAN, 254]),
        (np.ma.masked_equal([1, 2, 3], 2), {}, [1, NAN, 3]),
        (np.float64([-1, 0, 1]), {"valid_min": 0.0}, [-1, 0, 1]),  # anomalies of rainfall
    ],
)
def test_masks_and_fill_values_become_nan(stored, attrs, expected):
    array = xr.DataArray(stored, attrs=attrs)
    np.testing.assert_allclose(decoded(array), expected, rtol=1e-6)
    np.testing.assert_allclose(decoded(array.chunk(2)), expected, rtol=1e-6)


@pytest.mark.parametrize("decode", [True, False])
def test_a_file_reads_the_same_decoded_or_not(tmp_path, decode):
    attrs = {"valid_range": np.uint8([0, 100]), "scale_factor": 0.1, "_FillValue": np.uint8(255)}
    unwritten = np.float32([1, 9.969209968386869e36, 3, 4])
    stored = xr.Dataset({"lai": ("x", np.uint8([3, 100, 250, 255]), attrs), "t": ("x", unwritten)})
    stored.to_netcdf(tmp_path / "lai.nc", encoding={"t": {"_FillValue": None}})
    read = xr.load_dataset(tmp_path / "lai.nc", mask_and_scale=decode)
    np.testing.assert_allclose(decoded(read.lai), [0.3, 10, NAN, NAN])
    np.testing.assert_allclose(decoded(read.t), [1, NAN, 3, 4])


def test_large_integers_keep_their_digits():
    np.testing.assert_array_equal(decoded(as_array(2**60 + np.arange(3))) - 2**60, [0, 1, 2])


def test_a_packed_cube_gives_sizes_in_physical_units(cube):
    packed = (cube * 1e4).round().fillna(-3000).astype(np.int16)
    packed.attrs = {"_FillValue": -3000, "scale_factor": 1e-4}
    found = detect(packed)
    xr.testing.assert_identical(found, detect(((cube * 1e4).round() * 1e-4).drop_attrs(deep=False)))
    assert not found.attrs
