"""A Zarr cube on two Dask workers, beside a batch in memory: `python -m benchmarks.cubes`.

The cube has 200 dates, a yearly season, 20% clouds, and a fall in a tenth of its pixels. A cube of
a tenth of the size goes first. It also sets the speed in memory: that of `jaxclust.detect` on every
core, with nothing read or written. Compiling is timed apart. Linux only.

With `--land 0.05`, all but 5% of the pixels are sea, which has no values. As much is read and
written, but less is solved, so the memory of a large cube is measured in a short time.
"""

import argparse
import math
import re
import sys
import tempfile
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

import jaxclust
from benchmarks.harness import timed

DATES = xr.date_range("2015-01-01", periods=200, freq="16D")
LEAST_SPEED, MOST_MB, MOST_GROWTH = 0.7, 2000, 1.25


def greenness(block: np.ndarray, land: float, block_id: tuple[int, ...]) -> np.ndarray:
    rng, grid = np.random.default_rng(block_id), block.shape[1:]
    row = np.arange(len(DATES))[:, None, None]
    ndvi = 0.7 + 0.03 * rng.standard_normal(block.shape, np.float32)
    ndvi += 0.1 * np.sin(2 * np.pi * row * 16 / 365.25)
    ndvi -= np.float32(0.3) * ((row >= rng.integers(20, 180, grid)) & (rng.random(grid) < 0.1))
    ndvi[rng.random(block.shape, np.float32) < 0.2] = np.nan
    ndvi[:, math.ceil(land * grid[0]) :] = np.nan
    return ndvi


def stored_cube(path: Path, pixels: int, chunk: int, land: float) -> xr.DataArray:
    side = math.isqrt(pixels)
    blank = da.empty((len(DATES), side, side), dtype=np.float32, chunks=(-1, chunk, chunk))
    data = blank.map_blocks(greenness, land, meta=np.empty((0, 0, 0), np.float32))
    cube = xr.DataArray(data, {"time": DATES}, ["time", "y", "x"], "ndvi")
    cube.to_zarr(path, consolidated=False)
    return xr.open_zarr(path, consolidated=False).ndvi


def peak_mb() -> float:
    """Unlike `ru_maxrss`, this starts afresh in a spawned process."""
    return int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def in_memory(cube: xr.DataArray) -> tuple[float, np.ndarray]:
    """The seconds of a warm call on the land pixels as one array, and their k."""
    series = np.ascontiguousarray(cube.values.reshape(len(DATES), -1).T)
    series = series[~np.isnan(series).all(axis=1)]
    jaxclust.detect(series[:512], time=DATES, batched=True)
    seconds, changes = timed(lambda: jaxclust.detect(series, time=DATES, batched=True))
    return seconds, changes.k


def on_workers(client: Client, cube: xr.DataArray, path: Path) -> tuple[float, float]:
    """The seconds from one Zarr store to another, and the most memory that a worker has held."""
    with dask.config.set(scheduler=client):
        seconds, _ = timed(lambda: jaxclust.xarray.detect(cube).to_zarr(path, consolidated=False))
    return seconds, max(client.run(peak_mb).values())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pixels", type=int, default=10**6)
    parser.add_argument("--chunk", type=int, default=100, help="the side of a chunk, in pixels")
    parser.add_argument("--land", type=float, default=1, help="the share of pixels with values")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, dask.config.set(temporary_directory=name):
        folder = Path(name)
        cubes = {
            size: stored_cube(folder / f"{size}.zarr", pixels, args.chunk, args.land)
            for size, pixels in (("tenth", args.pixels // 10), ("whole", args.pixels))
        }
        seconds, k = in_memory(cubes["tenth"])
        pace = len(k) / seconds
        print("| Run | Pixels | Solved | Seconds | Solved a second | Of that in memory | MB |")
        print("|---|---|---|---|---|---|---|")
        print(f"| In memory | | {len(k):,} | {seconds:.1f} | {pace:,.0f} | | |", flush=True)
        # Without a limit nothing spills to disk, which could hide a growth of memory.
        local = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
        quiet = {"dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs=quiet, **local) as own,
            Client(own, set_as_default=False) as client,
        ):
            corner = cubes["tenth"][:, :32, :32].compute()
            first, _ = timed(lambda: client.run(lambda: jaxclust.xarray.detect(corner).k.size))
            shares, peaks = [], []
            for size, cube in cubes.items():
                seconds, peak = on_workers(client, cube, folder / f"changes-{size}.zarr")
                saved = xr.open_zarr(folder / f"changes-{size}.zarr", consolidated=False)
                count = int((saved.k.values > 0).sum())
                shares.append(count / seconds / pace)
                peaks.append(peak)
                print(
                    f"| Zarr to Zarr | {cube[0].size:,} | {count:,} | {seconds:.1f} "
                    f"| {count / seconds:,.0f} | {shares[-1]:.0%} | {peak:,.0f} |",
                    flush=True,
                )
        found = xr.open_zarr(folder / "changes-tenth.zarr", consolidated=False).k.values
        differing = int((found[found > 0] != k).sum())
    print(f"\nBefore that, the workers took {first:.0f} s to import and compile.")
    checks = {
        f"the same k as in memory ({differing} pixels differ)": not differing,
        f"at least {LEAST_SPEED:.0%} of the speed in memory": shares[1] >= LEAST_SPEED,
        f"under {MOST_MB:,} MB a worker": peaks[1] < MOST_MB,
        f"at most {MOST_GROWTH} times the memory of a tenth": peaks[1] <= MOST_GROWTH * peaks[0],
    }
    for check, passed in checks.items():
        print("passed:" if passed else "FAILED:", check)
    return int(not all(checks.values()))


if __name__ == "__main__":
    sys.exit(main())
