"""A table of distances for large problems."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.hierarchy.cpu import chunks
from jaxclust.clustering.hierarchy.cpu.chunks import CHUNK, chunk_count, span_at, split, sweep
from jaxclust.clustering.hierarchy.cpu.dense import Dense
from jaxclust.clustering.hierarchy.table import SPARE_ROWS, Span, Update
from jaxclust.core.indexing import get, pick, put, repeat
from jaxclust.runtime.cpu.compiler import materialize


class Shelf(NamedTuple):
    """The state of `Pool`.

    Attributes:
        rows: The stored rows `(chunks, places, CHUNK)`. In this order neither a row nor a column
            touches many pages of memory.
        place_of: For each slot its place in `rows`, or -1.
        owner: For each place its slot. That of a free place means nothing.
        free: The free places, from index `held` on.
        reach: No place from here on has ever been used.
        merged: The slots whose row could not be computed again.
        row: The row that is pending for `slot`, into which slot `gone` has merged.
        column: Room for one column of `rows`.
    """

    rows: Array
    place_of: Array
    owner: Array
    free: Array
    held: Array
    reach: Array
    merged: Array
    row: Array
    slot: Array
    gone: Array
    column: Array


@dataclasses.dataclass(frozen=True)
class Pool(Dense):
    """Rows for merged clusters only; that of a single point is computed when it is wanted.

    Columns are what makes a large matrix slow on a CPU, since each entry misses the cache. Here a
    column has an entry for each merged cluster: typically n / 6, and never above n / 2. Slots below
    `low` are dead, and every pass skips them.

    Attributes:
        source: The original distances from one row of the data to a stretch of the others.
        size: The slots, padding included. At least `CHUNK`.
        n: The real rows.
    """

    source: Callable[[Array, Span], Array]
    size: int
    n: Any

    def width(self, size: int) -> int:
        return size + -size % CHUNK

    def start(self, distances: Callable[[], Array], points: Array, mass: Array) -> Shelf:
        dtype = mass.dtype
        width, places = self.width(self.size), self.width(self.size // 2 + SPARE_ROWS)
        return Shelf(
            # One more place, so that the chunks of a row fall in different sets of the cache.
            rows=jnp.zeros((width // CHUNK, places + 1, CHUNK), dtype),
            place_of=jnp.full(width, -1, jnp.int32),
            owner=jnp.zeros(places, jnp.int32),
            free=jnp.arange(places, dtype=jnp.int32),
            held=jnp.int32(0),
            reach=jnp.int32(0),
            merged=jnp.zeros(width, bool),
            row=jnp.zeros(width, dtype),
            slot=jnp.int32(0),
            gone=jnp.int32(0),
            column=jnp.zeros(places, dtype),
        )

    def settle(self, shelf: Shelf, low: Array) -> Shelf:
        # Before the first merge this touches only a free place.
        shelf = self._release(shelf, shelf.gone, jnp.bool(True))
        chunk, offset = split(shelf.slot)

        def write(i: Array, rows: Array) -> Array:
            entries = pick(shelf.row, span_at(i * CHUNK)(shelf.owner))
            return put(rows, entries[:, None], chunk, i * CHUNK, offset)

        rows = self._store(shelf.rows, shelf.row, get(shelf.place_of, shelf.slot), low)
        return shelf._replace(rows=repeat(chunk_count(shelf.reach), write, rows))

    def hold(self, shelf: Shelf, a: Array, b: Array, low: Array) -> Shelf:

        def lacks(shelf: Shelf) -> Array:
            return (get(shelf.place_of, a) < 0) | (get(shelf.place_of, b) < 0)

        def admit(shelf: Shelf) -> Shelf:
            slot = materialize(lambda: jnp.where(get(shelf.place_of, a) < 0, a, b))
            place, (chunk, offset) = get(shelf.free, shelf.held), split(slot)
            place_of = put(shelf.place_of, place, slot)

            def read(i: Array, column: Array) -> Array:
                start, shape = (chunk, i * CHUNK, offset), (1, CHUNK, 1)
                entries = lax.dynamic_slice(shelf.rows, start, shape, allow_negative_indices=False)
                return put(column, entries.ravel(), i * CHUNK)

            def compute(i: Array, row: Array) -> Array:
                at = jnp.minimum(i * CHUNK, self.size - CHUNK)
                return put(row, self.source(slot, span_at(at)), at)

            def patch(i: Array, rows: Array) -> Array:
                span = span_at(i * CHUNK)
                known = pick(column, span(place_of))
                return put(rows, jnp.where(span(shelf.merged), known, span(row)), i, place)

            column = repeat(chunk_count(shelf.reach), read, shelf.column)
            row = sweep(low, self.n, compute, shelf.row)
            return shelf._replace(
                rows=sweep(low, self.n, patch, shelf.rows),
                place_of=place_of,
                owner=put(shelf.owner, slot, place),
                held=shelf.held + 1,
                reach=jnp.maximum(shelf.reach, place + 1),
                row=row,
                column=column,
            )

        return lax.while_loop(lacks, admit, shelf)

    def drop(self, shelf: Shelf, slot: Array, wanted: Array) -> Shelf:
        return self._release(shelf, slot, wanted & ~get(shelf.merged, slot))

    def distance(self, shelf: Shelf, a: Array, b: Array) -> Array:
        chunk, offset = split(b)
        return get(shelf.rows, chunk, get(shelf.place_of, a), offset)

    def nearest(
        self, shelf: Shelf, slot: Array, closed: Callable[[Span], Array], low: Array
    ) -> tuple[Array, Array]:
        place = get(shelf.place_of, slot)

        def candidates(i: Array) -> Array:
            return jnp.where(closed(span_at(i * CHUNK)), jnp.inf, get(shelf.rows, i, place))

        return chunks.least_by_chunks(candidates, low, self.n, shelf.rows.dtype)

    def merge(self, shelf: Shelf, a: Array, b: Array, update: Update, low: Array) -> Shelf:
        places = get(shelf.place_of, a), get(shelf.place_of, b)

        def step(i: Array, row: Array) -> Array:
            to_a, to_b = (get(shelf.rows, i, place) for place in places)
            return put(row, update(to_a, to_b, span_at(i * CHUNK)), i * CHUNK)

        row = sweep(low, self.n, step, shelf.row)
        return shelf._replace(row=row, slot=b, gone=a, merged=put(shelf.merged, True, b))

    def _release(self, shelf: Shelf, slot: Array, wanted: Array) -> Shelf:
        def release(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            place_of, free, count = state
            place = materialize(lambda: get(place_of, slot))
            # The new entry is -1, written so that it depends on the read.
            return (
                put(place_of, jnp.minimum(place, -1), slot),
                put(free, place, count - 1),
                count - 1,
            )

        place_of, free, count = lax.while_loop(
            lambda state: wanted & (get(state[0], slot) >= 0),
            release,
            (shelf.place_of, shelf.free, shelf.held),
        )
        return shelf._replace(place_of=place_of, free=free, held=count)

    def _store(self, rows: Array, row: Array, place: Array, low: Array) -> Array:
        return sweep(
            low, self.n, lambda i, rows: put(rows, span_at(i * CHUNK)(row), i, place), rows
        )
