"""Cubes in netCDF files and Zarr stores: reading in tiles, and writing whole or not at all."""

import argparse
import contextlib
import math
import os
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from jaxclust.runtime.devices import core_count
from jaxclust.tables.wording import listed
from jaxclust.xarray.pixels import halved

_READ_BYTES = 2**28
_TILE_PIXELS = 2**10, 2**14  # the least and the most


def is_store(path: Path) -> bool:
    """Whether this is the folder of a Zarr group."""
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def open_dataset(name: str) -> xr.Dataset:
    """The file's variables, unread. Map projections become coordinates, so results keep them."""
    path = Path(name)
    path.stat()
    if path.is_dir() and not is_store(path):
        raise ValueError(f"{name} is a folder, but no Zarr group.")
    zarr: Any = {"engine": "zarr", "consolidated": False} if path.is_dir() else {}
    try:
        return xr.open_dataset(path.absolute(), decode_coords="all", decode_timedelta=False, **zarr)
    except (OSError, ValueError, KeyError) as error:
        cause = getattr(error, "strerror", None) or str(error).split(". ")[0]
        raise ValueError(f"{name} cannot be read as netCDF or Zarr: {cause}.") from None


def choose(dataset: xr.Dataset, args: argparse.Namespace) -> tuple[xr.DataArray, Any]:
    """The variable that --var names and the times that --time names, or the only likely ones."""
    names = [name for name, v in dataset.items() if v.ndim and v.dtype.kind in "biuf"]
    var = args.var
    if var is not None and var not in names:
        alike = [name for name in names if str(name).lower() == var.lower()]
        if len(alike) != 1:
            raise ValueError(f"{args.file} has no numeric variable {var!r}, only {listed(names)}.")
        var = alike[0]
    timed = [name for name in names if args.time or _times(dataset[name])] or names
    if var is None and len(timed) != 1:
        which = f"Pass --var and one of {listed(timed)}." if timed else "None of them is numeric."
        raise ValueError(f"{args.file} has {len(dataset)} variables. {which}")
    array = dataset[var or timed[0]]
    times = args.time or _times(array)
    known = [*array.dims, *(n for n, c in array.coords.items() if c.ndim == 1 and n not in c.dims)]
    if len(times) != 1 or times[0] not in known:
        raise ValueError(
            f"Say what the time of {array.name} is: --time and one of {listed(known)}."
        )
    return array, times[0]


def _times(array: xr.DataArray) -> list[Any]:
    if "time" in array.dims:
        return ["time"]
    lines = {name: coord for name, coord in array.coords.items() if coord.ndim == 1 and coord.size}
    return [
        name
        for name, coord in lines.items()
        if coord.dtype.kind == "M" or hasattr(coord.values[0], "calendar") or name == "year"
    ]


def in_tiles(array: xr.DataArray, dim: Any) -> xr.DataArray:
    """The array in chunks of whole series, enough of them for every core.

    A compressed chunk is unpacked whole, so tiles are read in groups as large as the file's chunks.
    """
    sides = {name: size for name, size in array.sizes.items() if name not in array[dim].dims}
    room = _READ_BYTES / (array.dtype.itemsize * max(array[dim].size, 1))
    least, most = _TILE_PIXELS
    share = math.prod(sides.values()) / (4 * core_count())
    tile = halved(sides, min(max(share, least), most, room))
    stored = array.encoding.get("preferred_chunks", {})
    group = halved({name: max(tile[name], stored.get(name, 1)) for name in tile}, room)
    group = {name: max(round(group[name] / tile[name]), 1) * tile[name] for name in tile}
    return array.chunk(group | dict.fromkeys(array[dim].dims, -1)).chunk(tile)


def check_target(args: argparse.Namespace) -> None:
    """Refuse an --out cube that would replace the input, or anything but an earlier result."""
    path, source = Path(args.out).resolve(), Path(args.file).resolve()
    same = path.exists() and source.exists() and path.samefile(source)
    if same or path.is_relative_to(source) or source.is_relative_to(path):
        raise ValueError(f"--out {args.out} would overwrite the input. Choose another name.")
    fits = is_store(path) if _is_zarr(args.out) else path.is_file()
    if path.exists() and not (fits and os.access(path, os.W_OK)):
        kind = "Zarr store" if _is_zarr(args.out) else "file"
        raise ValueError(f"--out {args.out} exists, and is not a {kind} that can be written.")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise ValueError(f"--out {args.out}: {path.parent} is not a folder that can be written.")


def _is_zarr(name: str | Path) -> bool:
    return Path(name).suffix.lower() == ".zarr"


@contextlib.contextmanager
def drafted(name: str) -> Iterator[Path]:
    """A path to write, which takes the place of `name` only once the block has ended well."""
    path = Path(name).resolve()
    with tempfile.TemporaryDirectory(prefix=".jaxclust-", dir=path.parent) as folder:
        draft, old = Path(folder, f"new{Path(name).suffix}"), Path(folder, "old")
        yield draft
        try:
            if path.is_dir():
                path.rename(old)
            draft.replace(path)
        finally:
            if old.exists() and not path.exists():
                old.rename(path)


def write(dataset: xr.Dataset, path: Path) -> None:
    """Compute a Dataset into a file or a store, or add it to what is there."""
    mode: Any = "a" if path.exists() else "w"
    if _is_zarr(path):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata|.*Zarr V3 specification")
            dataset.to_zarr(path, mode=mode)
        return
    dataset = dataset.copy()
    for variable in dataset.values():
        if variable.chunks:  # the lists are mostly blank
            chunks = tuple(map(max, variable.chunks))
            variable.encoding |= {"zlib": True, "complevel": 1, "chunksizes": chunks}
    dataset.to_netcdf(path, mode=mode)
