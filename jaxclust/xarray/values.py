"""The user's array as numbers, with NaN for what is missing, and the labels that results keep."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxclust.tables.sorting import merge_runs

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")
_NOT_INHERITED = (*_PACKING, *_RANGES, "nodata", "coordinates", "grid_mapping")
_PORTABLE_ENCODING = ("units", "calendar", "dtype", *_PACKING)
_NEVER_WRITTEN = 9.969209968386869e36  # netCDF's fill value for floats that declare none


def as_array(array: Any) -> xr.DataArray:
    """A `DataArray` of real numbers."""
    if isinstance(array, xr.Dataset):
        raise TypeError(
            f"array is a Dataset. Pass one of its variables {list(array.data_vars)}, "
            "as in dataset[name]."
        )
    if not isinstance(array, xr.DataArray):
        array = xr.DataArray(array if hasattr(array, "shape") else np.asarray(array))
    if array.dtype.kind not in "biuf":
        raise TypeError(f"array has dtype {array.dtype}, but must hold real numbers.")
    if not array.size:
        raise ValueError(f"array is empty: its sizes are {dict(array.sizes)}.")
    return array


def decoded(array: xr.DataArray) -> xr.Variable:
    """The values in their physical units. Fill values and values outside the valid range are NaN.

    Attributes outlive arithmetic, so a valid range is trusted only while the values are as they
    were stored: integers, packed, or straight from a file.
    """
    attrs = {name: array.attrs[name] for name in _PACKING if array.attrs.get(name) is not None}
    values = xr.Variable(array.dims, array.data)
    if isinstance(nodata := array.attrs.get("nodata"), int | float | np.number):
        attrs.setdefault("_FillValue", nodata)
    if array.dtype.kind != "f" or "scale_factor" in attrs or "dtype" in array.encoding:
        values = _within_range(values, array)
    if attrs:
        packed = xr.Dataset({"values": (values.dims, values.data, attrs)})
        values = xr.decode_cf(packed)["values"].variable
    return values.astype(np.float32) if values.dtype == np.float16 else values


def _within_range(values: xr.Variable, array: xr.DataArray) -> xr.Variable:
    attrs, encoding = array.attrs, array.encoding
    limits = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    if np.shape(limits) != (2,) or any(isinstance(limit, str) for limit in limits):
        limits = (None, None)
    if "_Unsigned" in attrs or "_Unsigned" in encoding:  # its limits are stored with a sign
        limits = (None, None)
    low, high = limits
    if low is not None or high is not None:
        stored = values
        packed = "scale_factor" in encoding or "add_offset" in encoding
        if packed and np.asarray(high if low is None else low).dtype.kind in "iu":
            offset, scale = encoding.get("add_offset", 0), encoding.get("scale_factor", 1)
            stored = ((values - offset) / scale).round()
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        values = values.where((stored >= low) & (stored <= high))
    if array.dtype.kind == "f" and array.dtype.itemsize >= 4 and "_FillValue" not in encoding:
        values = values.where(values != _NEVER_WRITTEN)
    return values


def merged(values: xr.Variable, dim: Hashable, firsts: np.ndarray, mean: bool) -> xr.Variable:
    """`merge_runs` along a dimension."""
    return xr.apply_ufunc(
        lambda block: merge_runs(block, firsts, mean, axis=-1),
        values,
        input_core_dims=[[dim]],
        output_core_dims=[[dim]],
        exclude_dims={dim},
        dask="parallelized",
        output_dtypes=[values.dtype if values.dtype.kind == "f" else float],
        dask_gufunc_kwargs={"output_sizes": {dim: len(firsts)}},
    )


def inherited_attrs(array: xr.DataArray) -> dict[Hashable, Any]:
    """The attributes that do not describe how the values were stored, in forms that files hold."""
    return savable({name: v for name, v in array.attrs.items() if name not in _NOT_INHERITED})


def units_of(array: xr.DataArray) -> dict[str, Any]:
    """The attribute `units`, if there is one."""
    return {"units": str(array.attrs["units"])} if "units" in array.attrs else {}


def inherited_coords(array: xr.DataArray, without: set[Hashable]) -> xr.Coordinates:
    """The coordinates along none of these dimensions, free of their file's chunks and codecs."""
    dropped = [name for name, coord in array.coords.items() if without & set(coord.dims)]
    kept = array.coords.to_dataset().drop_vars(dropped).copy()
    for coord in kept.variables.values():
        coord.attrs = savable({k: v for k, v in coord.attrs.items() if k != "bounds"})
        coord.encoding = {k: v for k, v in coord.encoding.items() if k in _PORTABLE_ENCODING}
    lazy = {name: regular(v) for name, v in kept.variables.items() if v.chunks is not None}
    return kept.assign_coords(lazy).coords


def regular(variable: xr.Variable) -> xr.Variable:
    """The variable in chunks of one size, as Zarr needs and those of a cropped array are not."""
    if variable.chunks is None:
        return variable
    return variable.chunk({dim: max(sizes) for dim, sizes in variable.chunksizes.items()})


def georeference(variable: xr.Variable, array: xr.DataArray) -> None:
    """Give a variable the array's map projection, if a coordinate describes one."""
    for theirs, ours in ((array.attrs, variable.attrs), (array.encoding, variable.encoding)):
        if str(theirs.get("grid_mapping")).split(":")[0] in array.coords:
            ours["grid_mapping"] = theirs["grid_mapping"]


def savable(attrs: Mapping[Any, Any]) -> dict[Hashable, Any]:
    """The attributes as numbers, text and flat lists, which netCDF and Zarr can hold."""

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple | np.ndarray):
            kinds = [isinstance(item, str) for item in value] if np.iterable(value) else []
            flat = all(np.isscalar(item) for item in value) if kinds else False
            return value if flat and len(set(kinds)) == 1 else str(value)
        number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
        return value if number or isinstance(value, str) else str(value)

    return {name: plain(value) for name, value in attrs.items() if value is not None}
