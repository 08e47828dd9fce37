"""One small image stack for all the tests, so that they share compiled programs."""

import jax
import numpy as np
import pandas as pd
import xarray as xr

import jaxclust
from jaxclust.core.status import held_warnings

DATES = pd.date_range("2016-01-01", periods=60, freq="MS")
LOSS = 36


def stack():
    """5 x 6 pixels with season and clouds. The first two rows fall by 0.4, and one is water."""
    rng = np.random.default_rng(0)
    ndvi = rng.normal(0.7, 0.02, (60, 5, 6))
    ndvi += 0.08 * np.sin(np.arange(60) * np.pi / 6)[:, None, None]
    ndvi[LOSS:, :2] -= 0.4
    clouds = rng.random(ndvi.shape) < 0.2
    clouds[LOSS - 1 : LOSS + 1] = False
    ndvi[clouds] = ndvi[:, 4, 5] = np.nan
    coords = {
        "time": DATES,
        "y": ("y", 900.0 - 30 * np.arange(5), {"units": "m"}),
        "x": 30.0 * np.arange(6),
        "latitude": (("y", "x"), rng.random((5, 6))),
        "crs": ((), 0, {"grid_mapping_name": "transverse_mercator"}),
    }
    attrs = {"units": "1", "long_name": "greenness", "sensor": "generated", "grid_mapping": "crs"}
    return xr.DataArray(ndvi, coords, ["time", "y", "x"], "ndvi", attrs)


def plainly(function, cube, *args, **options):
    """The batched function on the 30 pixels, in the shape and on the threads that a cube uses."""
    series = np.resize(cube.values.reshape(60, -1).T, (32, 60))
    with jaxclust.threads(1), held_warnings():
        result = function(series, *args, batched=True, **options)
    return jax.tree.map(lambda a: a[:30], result)


def by_pixel(variable):
    """The values, with one leading axis for the pixels."""
    values = variable.transpose("y", "x", ...).values
    return values.reshape(30, *values.shape[2:])


def round_trip(result, path):
    if path.suffix == ".zarr":
        result.to_zarr(path, consolidated=False)
        return xr.open_zarr(path, consolidated=False).load()
    result.to_netcdf(path)
    return xr.load_dataset(path)
