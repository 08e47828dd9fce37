"""Chunked cubes: on Dask's own schedulers, and on a cluster of two processes."""

import os
import signal
import threading

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import jaxclust
from jaxclust.runtime import batching, selection
from jaxclust.xarray import detect, natural_breaks, pixels, segment
from tests.support import compiles_nothing
from tests.xarray.cubes import round_trip, stack


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cache = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.mktemp("programs")))
    with (
        dask.config.set(temporary_directory=tmp_path_factory.mktemp("workers")),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            env={"JAX_COMPILATION_CACHE_DIR": cache},
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.submit(detect, stack()).result()  # one worker compiles for all
        yield client


def test_a_chunked_array_is_not_read_until_it_is_computed(cube):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        lazy = detect(cube.chunk(time=1, y=2, x=4).assign_attrs(_FillValue=-9))
        found = jaxclust.xarray.discoveries(lazy)
    assert all(variable.chunks for variable in lazy.values())
    assert lazy.k.chunks == found.chunks == ((2, 2, 1), (4, 2))


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
@pytest.mark.parametrize("chunks", [{}, {"y": 2, "x": 4}, {"time": 7, "y": 1, "x": 1}])
def test_chunks_change_no_digit_and_compile_nothing(cube, chunks, scheduler):
    cube[:, 0] = cube[:, 0].fillna(0.5)  # chunks without a gap too
    lazy = xr.merge([detect(cube.chunk(chunks)), segment(cube.chunk(chunks), 2).loss])
    expected = xr.merge([detect(cube), segment(cube, 2).loss])
    with compiles_nothing():
        xr.testing.assert_identical(lazy.compute(scheduler=scheduler), expected)


def test_a_pixel_does_not_depend_on_its_place_or_its_neighbours(cube, changes):
    moved = detect(cube.roll(y=2, x=1, roll_coords=True))
    xr.testing.assert_identical(moved.roll(y=-2, x=-1, roll_coords=True), changes)


def test_a_cube_of_many_batches_is_put_together_in_order(cube, changes, monkeypatch):
    monkeypatch.setitem(pixels._BATCH_VALUES, "cpu", 32 * 60)
    tiled = detect(cube.isel(y=np.arange(35) % 5))
    xr.testing.assert_identical(tiled, changes.isel(y=np.arange(35) % 5))


def test_a_task_keeps_to_its_thread_and_to_the_callers_kernels(cube, monkeypatch):
    calls, runner = [], batching.block_runner

    def spy(task, example, shared, plan, **options):
        calls.append((plan.workers, selection.requested(), threading.current_thread()))
        return runner(task, example, shared, plan, **options)

    monkeypatch.setattr(batching, "block_runner", spy)
    with jaxclust.kernels("wide"):
        lazy = segment(cube.chunk(y=2), 2)
    xr.testing.assert_equal(lazy.ends.compute(scheduler="threads"), segment(cube, 2).ends)
    assert {call[:2] for call in calls[:3]} == {(1, "wide")}
    assert threading.current_thread() not in {call[2] for call in calls[:3]}


@pytest.mark.parametrize("function", [detect, lambda cube: natural_breaks(cube, 3).to_dataset()])
def test_the_result_for_a_cropped_cube_saves_to_zarr(cube, function, tmp_path):
    saved = round_trip(function(cube.chunk(y=(1, 3, 1))), tmp_path / "result.zarr")
    xr.testing.assert_equal(saved, function(cube))


def test_a_stack_of_large_images_is_divided_into_small_chunks():
    images = dask.array.zeros((200, 4000, 4000), np.float32, chunks=(1, -1, -1))
    chunks = pixels.whole_series(xr.Variable(["time", "y", "x"], images), ["time"]).data.chunksize
    assert chunks[0] == 200 and 2**23 < 4 * np.prod(chunks) <= 2**25


def test_two_worker_processes_give_the_same_answers(client, cube, changes, tmp_path):
    cube.chunk(time=20, y=2, x=4).to_zarr(tmp_path / "cube.zarr", consolidated=False)
    stored = xr.open_zarr(tmp_path / "cube.zarr", consolidated=False).ndvi
    with dask.config.set(scheduler=client):
        detect(stored).to_zarr(tmp_path / "changes.zarr", consolidated=False)
        classes = natural_breaks(stored, 3).compute()
    saved = xr.open_zarr(tmp_path / "changes.zarr", consolidated=False)
    xr.testing.assert_identical(saved.load(), changes)
    xr.testing.assert_equal(classes, natural_breaks(cube, 3))


def test_a_worker_that_is_killed_midway_changes_nothing(client, cube, changes, tmp_path):
    client.wait_for_workers(2)
    workers = set(client.run(os.getpid).values())

    def read(block):
        """The first worker to reach its third chunk dies, and its results with it."""
        with open(tmp_path / str(os.getpid()), "a") as log:
            log.write("x")
            third = log.tell() == 3
        if third:
            try:
                (tmp_path / "killed").symlink_to(str(os.getpid()))
            except FileExistsError:
                return block
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    chunked = cube.chunk(y=1, x=2)
    lazy = detect(chunked.copy(data=chunked.data.map_blocks(read, meta=np.empty((0, 0, 0)))))
    xr.testing.assert_identical(lazy.compute(scheduler=client), changes)
    killed = int(os.readlink(tmp_path / "killed"))
    client.wait_for_workers(2)
    assert killed in workers and killed not in client.run(os.getpid).values()
