"""`natural_breaks` for all the values of a raster."""

from typing import Any

import numpy as np
import xarray as xr

from jaxclust.core.checks import check_count
from jaxclust.ordered.breaks import api
from jaxclust.xarray import values

_MERGED_AT_ONCE = 8

Tally = tuple[np.ndarray, np.ndarray]
"""Distinct values in order, and the total weight of each."""


def natural_breaks(
    array: xr.DataArray,
    k: int | None = None,
    *,
    cost: str = "l2",
    max_k: int | None = None,
    weights: xr.DataArray | None = None,
) -> xr.DataArray:
    """Divide all the values of an array into the `k` classes of least total deviation.

    The classes are those of `jaxclust.natural_breaks`. A chunked array is read once to count its
    distinct values, which must fit in memory. The map of classes is then lazy.

    Args:
        array: Any dimensions. NaN and fill values are left out.
        k: The number of classes, or None to have it chosen.
        cost: `"l2"` for squared deviations from the mean, `"l1"` for absolute ones from the median.
        max_k: The most classes to choose among.
        weights: How much each value counts, such as its cell's area, along some of the dimensions.

    Returns:
        The class of each value, counted from 0, in the shape of `array`. They are floats, and NaN
        where the value is missing. The attributes `edges`, `centers` and `loss` describe them.

    Examples:
        >>> import jaxclust, numpy as np, xarray as xr
        >>> raster = xr.DataArray([[0, 1, 10], [11, np.nan, 20]], dims=["y", "x"])
        >>> classes = jaxclust.xarray.natural_breaks(raster, 3)
        >>> classes.values.tolist(), classes.edges.tolist()
        ([[0.0, 0.0, 1.0], [1.0, nan, 2.0]], [0.0, 1.0, 11.0, 20.0])
    """
    array = values.as_array(array)
    k = None if k is None else check_count("k", k)
    cells = values.regular(values.decoded(array))
    distinct, counts = _tally_all(cells, _aligned(weights, array))
    if not len(distinct):
        raise ValueError("Every value of the array is missing, so nothing is left.")
    if np.isinf(distinct[[0, -1]]).any():
        raise ValueError("array has infinite values. Mask them: array.where(np.isfinite(array)).")
    spare = (0, max((k or 0) - len(distinct), 0))  # fewer classes than k is a warning, no error
    rows = np.pad(
        distinct.astype(float) if distinct.dtype.kind in "fb" else distinct, spare, "edge"
    )
    found = api.natural_breaks(rows, k, cost=cost, max_k=max_k, weights=np.pad(counts, spare))
    # In the data's own type, so that a value equals its edge.
    maxima = distinct[np.flatnonzero(np.diff(found.labels[: len(distinct)]))]

    classes = xr.apply_ufunc(
        _classify, cells, kwargs={"maxima": maxima}, dask="parallelized", output_dtypes=[np.float32]
    )
    attrs = values.inherited_attrs(array)
    label = attrs.get("long_name", array.name)
    attrs = {name: v for name, v in attrs.items() if name not in ("units", "standard_name")}
    attrs |= {"long_name": "class" if label is None else f"class of {label}"}
    attrs |= {"edges": found.edges, "centers": found.centers, "loss": float(found.loss)}
    attrs |= {f"edge_{name}": units for name, units in values.units_of(array).items()}
    coords = values.inherited_coords(array, set())
    result = xr.DataArray(classes.data, coords, array.dims, array.name, attrs)
    values.georeference(result.variable, array)
    return result


def _aligned(weights: Any, array: xr.DataArray) -> xr.Variable | None:
    if weights is None:
        return None
    if not isinstance(weights, xr.DataArray) or not set(weights.dims) <= set(array.dims):
        raise ValueError(f"weights must be a DataArray along some of the dimensions {array.dims}.")
    xr.align(array, weights, join="exact", copy=False)
    return weights.variable.set_dims(array.dims).transpose(*array.dims)


def _tally_all(cells: xr.Variable, weights: xr.Variable | None) -> Tally:
    if cells.chunks is None:
        return _tally(cells.values, None if weights is None else weights.values)
    import dask
    import dask.array as da

    arrays = [cells.data]
    if weights is not None:
        arrays.append(da.broadcast_to(weights.chunk().data, cells.shape).rechunk(cells.chunks))
    blocks = zip(*(array.to_delayed().ravel() for array in arrays), strict=True)
    parts = [dask.delayed(_tally)(*block) for block in blocks]
    while len(parts) > 1:
        starts = range(0, len(parts), _MERGED_AT_ONCE)
        parts = [dask.delayed(_merge)(parts[at : at + _MERGED_AT_ONCE]) for at in starts]
    return parts[0].compute()


def _tally(cells: np.ndarray, weights: np.ndarray | None = None) -> Tally:
    seen = ~np.isnan(cells)
    if weights is None:
        return np.unique(cells[seen], return_counts=True)
    weights = np.broadcast_to(weights, cells.shape)[seen]
    if (bad := ~np.isfinite(weights) | (weights < 0)).any():
        raise ValueError(f"weights holds {weights[bad][0]}. Weights must be finite and >= 0.")
    distinct, inverse = np.unique(cells[seen], return_inverse=True)
    return distinct, np.bincount(inverse, weights, len(distinct))


def _merge(parts: list[Tally]) -> Tally:
    return _tally(*map(np.concatenate, zip(*parts, strict=True)))


def _classify(cells: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(cells), np.float32(np.nan), np.searchsorted(maxima, cells).astype("f"))
