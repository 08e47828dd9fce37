"""A user's trial as compiled code that computes any range of replicates."""

import dataclasses
import math
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.inference.programs import Program, is_key
from jaxclust.runtime import devices
from jaxclust.runtime.batching import Plan, block_runner, in_threads, lane_count

_MOST_LANES = {"cpu": 256}
_ACCELERATOR_MOST_LANES = 2**14
_TILE_WORK = {"cpu": 1e9}  # a whole tile is computed even for one replicate
_ACCELERATOR_TILE_WORK = 1e12
_MOST_TILES = 256  # in one call
_BUFFER_BYTES = 2**20  # for the results of one call, unless one tile needs more
_CALL_SECONDS = 0.1


def stored_leaves(outputs: Any) -> list[jax.ShapeDtypeStruct]:
    """The shapes of a trial's results as plain arrays, a key being its `key_data`."""
    leaves = jax.tree.leaves(outputs)
    return [jax.eval_shape(jax.random.key_data, a) if is_key(a) else a for a in leaves]


def result_bytes(program: Program) -> int:
    """The size of one replicate's result."""
    return sum(a.size * a.dtype.itemsize for a in stored_leaves(program.outputs))


@dataclasses.dataclass(frozen=True)
class Tiles:
    """The task that computes a run of up to `capacity` tiles, each of `lanes` replicates.

    Neither size depends on the number of replicates, the chunks or the devices. Replicate i is
    always lane `i % lanes` of the same code, so its rounding errors are always the same.
    """

    program: Program
    lanes: int
    capacity: int

    @classmethod
    def of(cls, program: Program) -> "Tiles":
        """The sizes that suit a trial on the default device."""
        device = devices.default_device()
        most = _MOST_LANES.get(device.platform, _ACCELERATOR_MOST_LANES)
        work = _TILE_WORK.get(device.platform, _ACCELERATOR_TILE_WORK)
        affordable = 1 if program.own else math.ceil(work / program.work)
        lanes = lane_count(min(most, affordable), program.footprint, device.platform, device)
        room = _BUFFER_BYTES // max(lanes * result_bytes(program), 1)
        return cls(program, lanes, min(max(room, 1), _MOST_TILES))

    def __call__(self, run: tuple[Array, Array], shared: tuple[Array, list[Array]]) -> list[Array]:
        (first, count), (key, constants) = run, shared

        def replicate(index: Array) -> list[Array]:
            leaves = map(jnp.asarray, self.program(constants, jax.random.fold_in(key, index)))
            return [jax.random.key_data(a) if is_key(a) else a for a in leaves]

        def step(tile: Array, buffers: list[Array]) -> list[Array]:
            start = (first + tile) * jnp.uint32(self.lanes)
            if self.lanes == 1:
                parts = [part[None] for part in replicate(start)]
            else:
                parts = jax.vmap(replicate)(start + jnp.arange(self.lanes, dtype=jnp.uint32))
            return [
                lax.dynamic_update_index_in_dim(buffer, part, tile, 0)
                for buffer, part in zip(buffers, parts, strict=True)
            ]

        shapes = stored_leaves(self.program.outputs)
        empty = [jnp.zeros((self.capacity, self.lanes, *a.shape), a.dtype) for a in shapes]
        return lax.fori_loop(jnp.uint32(0), count, step, empty)


class Replicates:
    """Computes ranges of replicates on all local cores and devices."""

    def __init__(self, program: Program, constants: list[Any], key: Array) -> None:
        self.tiles = Tiles.of(program)
        self.shared = key, constants
        self.stride = 1  # tiles in a call, adapted so that Ctrl-C and the bar stay prompt
        plan = dataclasses.replace(Plan.of(2**40, 1, 1), lanes=1, block=1)
        # Side effects happen once for each replicate, and in order.
        in_order = dataclasses.replace(plan, workers=1, others=())
        self.plan = in_order if program.jaxpr.effects else plan

    def __call__(
        self, spans: Iterable[slice]
    ) -> Generator[tuple[slice, list[np.ndarray]], None, None]:
        """The results for the spans, in order and in pieces. Compiles when first needed."""
        spans, lanes, width = list(spans), self.tiles.lanes, self.plan.width
        if not spans:
            return
        example = np.zeros((2, width), np.uint32)
        run: Callable[[Any], list[np.ndarray]] = block_runner(
            self.tiles, tuple(example), self.shared, self.plan, x64=jax.enable_x64.value
        )

        def call(pieces: list[slice]) -> list[tuple[slice, list[np.ndarray]]]:
            firsts, counts = np.zeros_like(example)
            for i, piece in enumerate(pieces):
                firsts[i] = piece.start // lanes
                counts[i] = -(-piece.stop // lanes) - piece.start // lanes
            began = time.perf_counter()
            buffers = run((firsts, counts))
            affordable = int(counts.max()) * _CALL_SECONDS / (time.perf_counter() - began)
            self.stride = max(min(int(affordable), 4 * self.stride, self.tiles.capacity), 1)
            rows = self.tiles.capacity * lanes
            tables = [b.reshape(width, rows, *b.shape[3:]) for b in buffers]
            return [
                (p, [table[i, p.start % lanes :][: p.stop - p.start] for table in tables])
                for i, p in enumerate(pieces)
            ]

        pieces = self._pieces(spans)
        calls = iter(lambda: list(islice(pieces, width)), [])
        for results in in_threads(call, calls, self.plan.workers):
            yield from results

    def _pieces(self, spans: list[slice]) -> Iterator[slice]:
        lanes = self.tiles.lanes
        for span in spans:
            start = span.start
            while start < span.stop:
                stop = min((start // lanes + self.stride) * lanes, span.stop)
                yield slice(start, stop)
                start = stop
