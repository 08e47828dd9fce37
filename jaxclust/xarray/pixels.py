"""Solving every pixel of a cube, in memory or chunk by chunk.

Pixels go to the solver in batches of one size, which does not depend on the chunks. So every chunk
runs the same compiled program, and a pixel's answer is the same whatever its neighbours.
"""

import abc
import contextlib
import dataclasses
import math
import threading
from collections.abc import Hashable, Iterator
from typing import Any, ClassVar

import jax
import numpy as np
import xarray as xr

from jaxclust.core.results import blank
from jaxclust.core.status import MEANINGS, Status, held_warnings, warn
from jaxclust.runtime import devices, selection
from jaxclust.runtime.batching import in_threads, power_below
from jaxclust.runtime.cpu.allocator import reuse_freed_memory
from jaxclust.runtime.progress import progress_bar
from jaxclust.xarray.timeline import Timeline

_CHUNK_BYTES = 2**25
_BATCH_VALUES = {"cpu": 2**16}
_ACCELERATOR_BATCH_VALUES = 2**22

_compiling = threading.Lock()
_compiled: set[Hashable] = set()

SEGMENT, CHANGE, ROW, COLUMN = "segment", "change", "row", "column"


@dataclasses.dataclass(frozen=True)
class Field:
    """A variable of the result.

    Attributes:
        axes: Its axes beside the pixels', from SEGMENT, CHANGE, ROW and COLUMN.
        repeats: Whether a list is padded with its last entry, rather than with blanks.
    """

    dtype: Any
    attrs: dict[str, Any]
    axes: tuple[str, ...] = ()
    repeats: bool = False

    @property
    def blank(self) -> Any:
        """What stands where there is no answer."""
        timed = np.dtype(self.dtype).kind in "Mm"
        return np.array("NaT", self.dtype) if timed else blank(self.dtype)

    def resized(self, lists: np.ndarray, length: int) -> np.ndarray:
        """A list for each pixel, cut or padded to this length."""
        if lists.shape[1] >= length:
            return lists[:, :length]
        longer = np.empty((len(lists), length, *lists.shape[2:]), self.dtype)
        longer[:] = lists[:, -1:] if self.repeats else self.blank
        longer[:, : lists.shape[1]] = lists
        return longer


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """What is asked of each pixel. It is pickled to Dask's workers."""

    timeline: Timeline
    options: dict[str, Any]

    always_gaps: ClassVar[bool] = False
    """A batch without gaps runs another program. To keep a pixel's answer free of its neighbours,
    either every batch gets a gap, or pixels with and without gaps go in batches of their own."""

    def least_batch(self, n: int) -> int:
        """The fewest pixels of `n` rows that are solved at full speed."""
        return 2

    @abc.abstractmethod
    def check(self, shapes: list[tuple[int, ...]]) -> None:
        """Raise now, for a pixel's arguments of these shapes, what a worker would raise later."""

    @abc.abstractmethod
    def solve(self, x: Any, *extras: Any) -> Any:
        """The result for a batch `(count, n)` or `(count, n, d)`."""

    @abc.abstractmethod
    def describe(self, result: Any, x: np.ndarray, *extras: Any) -> dict[str, np.ndarray]:
        """The values of the fields, which include `k` and `status`."""


@dataclasses.dataclass(frozen=True)
class Solver:
    """A method as a function of blocks, whose last axes are the rows and any columns.

    Attributes:
        shapes: Those of one pixel's values, and of its further arguments.
        pixels: How many the whole cube has.
        room: The segments that the lists hold.
        lazy: Whether blocks are Dask's chunks. Each then gets one thread, and lists cannot grow.
        kernels: The caller's choice of kernels, which other threads do not inherit.
    """

    method: Method
    fields: dict[str, Field]
    shapes: list[tuple[int, ...]]
    pixels: int
    room: int
    lazy: bool
    kernels: str

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one pixel's values."""
        return self.shapes[0]

    def sizes(self, room: int) -> dict[str, int]:
        """The length of each kind of axis."""
        return {SEGMENT: room, CHANGE: max(room - 1, 1), ROW: self.shape[0], COLUMN: self.shape[-1]}

    def __call__(self, block: np.ndarray, *extras: np.ndarray) -> tuple[np.ndarray, ...]:
        reuse_freed_memory()
        grid = block.shape[: block.ndim - len(self.shape)]
        given = zip((block, *extras), self.shapes, strict=True)
        arrays = [np.broadcast_to(array, (1, *grid, *shape)) for array, shape in given]
        device, count, sizes = devices.default_device(), math.prod(grid), self.sizes(self.room)
        chosen_device = jax.default_device.value
        budget = _BATCH_VALUES.get(device.platform, _ACCELERATOR_BATCH_VALUES)
        width = max(budget / math.prod(self.shape), self.method.least_batch(self.shape[0]))
        width = power_below(min(width, 2 * self.pixels))
        kind = (repr(self.method.options), self.shape, block.dtype)
        out = {
            name: np.full((count, *(sizes[a] for a in field.axes)), field.blank, field.dtype)
            for name, field in self.fields.items()
        }
        out["status"][:] = Status.EMPTY

        def solve(pixels: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray], list[str]]:
            places = np.unravel_index(np.resize(pixels, width), (1, *grid))
            batch = [array[places] for array in arrays]
            if self.method.always_gaps and len(pixels) < width and block.dtype.kind == "f":
                batch[0][len(pixels) :] = np.nan
            with (
                _first_alone((*kind, width, self.kernels, np.isnan(batch[0]).any())),
                devices.threads(1) if self.pixels > 1 else contextlib.nullcontext(),
                jax.default_device(chosen_device),
                selection.kernels(self.kernels),
                held_warnings() as messages,
            ):
                result = self.method.solve(*batch)
            return pixels, self.method.describe(result, *batch), messages

        batches = list(self._batches(block, width))
        workers = 1 if self.lazy else devices.core_count()
        remarks: list[str] = []
        with progress_bar(sum(map(len, batches)), "pixels", False if self.lazy else None) as bar:
            for pixels, values, messages in in_threads(solve, batches, workers):
                self._store(out, pixels, values)
                # What the statuses say is counted once, for the whole cube.
                remarks = remarks or [text for text in messages if "are not OK" not in text]
                bar.update(len(pixels))
        for remark in remarks:
            warn(remark)
        if self.lazy and out["k"].max(initial=0) > self.room:
            warn(
                f"Some pixels have more than the {self.room} segments that the lists of a lazy "
                "result hold, so their lists stop early. The maps are right. Pass a larger max_k."
            )
        return tuple(values.reshape(grid + values.shape[1:]) for values in out.values())

    def _batches(self, block: np.ndarray, size: int) -> Iterator[np.ndarray]:
        """The flat indices of the pixels of each batch. Empty pixels are in none."""
        # By reductions, which make no mask as large as a memory-mapped cube.
        rows = block.min(axis=-1) if len(self.shape) == 2 else block
        empty, gappy = (np.isnan(f.reduce(rows, axis=-1)).ravel() for f in (np.fmax, np.maximum))
        for kind in [~empty] if self.method.always_gaps else [~gappy, gappy & ~empty]:
            pixels = np.flatnonzero(kind)
            while len(pixels):
                spare = self.method.always_gaps and not gappy[pixels[:size]].any()
                batch, pixels = np.split(pixels, [size - spare])
                yield batch

    def _store(self, out: dict[str, Any], pixels: np.ndarray, values: dict[str, Any]) -> None:
        needed = self.sizes(self.room if self.lazy else max(self.room, int(values["k"].max())))
        for name, field in self.fields.items():
            own = values[name][: len(pixels)]
            if field.axes and field.axes[0] in (SEGMENT, CHANGE):
                length = max(out[name].shape[1], needed[field.axes[0]])
                out[name], own = field.resized(out[name], length), field.resized(own, length)
            out[name][pixels] = own


@contextlib.contextmanager
def _first_alone(token: Hashable) -> Iterator[None]:
    """Let one thread compile while the others wait, instead of all compiling the same program."""
    if token not in _compiled:
        with _compiling:
            if token not in _compiled:
                yield
                _compiled.add(token)
                return
    yield


def whole_series(values: xr.Variable, core: list[Hashable]) -> xr.Variable:
    """A chunked array with each pixel in one chunk. Chunks are regular, and never large."""
    if values.chunks is None:
        return values
    whole = [dim for dim in values.dims if dim in core]
    sides = {dim: max(sizes) for dim, sizes in values.chunksizes.items() if dim not in core}
    pixel_bytes = values.dtype.itemsize * math.prod(values.sizes[dim] for dim in whole)
    return values.chunk(halved(sides, _CHUNK_BYTES / pixel_bytes) | dict.fromkeys(whole, -1))


def halved(sides: dict[Hashable, int], most: float) -> dict[Hashable, int]:
    """A tile of at most `most` pixels, by halving the longest side again and again."""
    sides = dict(sides)
    while math.prod(sides.values()) > max(most, 1):
        longest = max(sides, key=lambda dim: sides[dim])
        sides[longest] = -(-sides[longest] // 2)
    return sides


def warn_of_failures(status: np.ndarray) -> None:
    """Warn once of pixels without an answer. Empty ones are usual, unless all are."""
    counts = np.bincount(status.ravel(), minlength=len(Status))
    counts[Status.OK] = 0
    counts[Status.EMPTY] *= counts[Status.EMPTY] == status.size
    if counts.any():
        causes = [f"{counts[s]:,} {s.name}: {MEANINGS[s]}" for s in Status if counts[s]]
        warn(
            f"{counts.sum():,} of {status.size:,} pixels have no answer; "
            f"see .status ({'; '.join(causes)})."
        )
