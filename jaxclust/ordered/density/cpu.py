"""`density.recurrence` in scalar code, by divide and conquer over a stack of pools."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import get, put, repeat
from jaxclust.ordered.density.pieces import Pieces
from jaxclust.runtime.cpu.compiler import native


class Pools(NamedTuple):
    """A stack of pools: the edge at which each ends, and the total score up to there."""

    ends: Array
    scores: Array
    top: Array


def _open(pools: Pools, edge: Array) -> Pools:
    return Pools(put(pools.ends, edge, 0), pools.scores, jnp.int32(0))


def _extend(pieces: Pieces, pools: Pools, edge: Array, rising: Array) -> Pools:
    """The run with one more piece, which ends at `edge`."""

    def violates(top: Array) -> Array:
        joint = get(pools.ends, top)
        last = pieces.height(get(pools.ends, jnp.maximum(top - 1, 0)), joint)
        new = pieces.height(joint, edge)
        return (top > 0) & jnp.where(rising, last >= new, last <= new)

    top = lax.while_loop(violates, lambda top: top - 1, pools.top)
    ends = put(pools.ends, edge, top + 1)
    score = get(pools.scores, top) + pieces.score(get(ends, top), edge)
    return Pools(ends, put(pools.scores, score, top + 1), top + 1)


def _best_start(
    pieces: Pieces, before: Array, end: Array, starts: Any, rising: Array, pools: Pools
) -> tuple[Array, Pools]:
    """The best start, from `starts[0]` to `starts[1]`, of a run that ends at `end`."""
    low, high = starts

    def step(i: Array, state: Any) -> Any:
        best, leader, pools = state
        start = end - 1 - i
        pools = _extend(pieces, pools, start, ~rising)  # backward, it slopes the other way
        score = get(before, start) + get(pools.scores, pools.top)
        better = (start <= high) & (score >= best)
        return jnp.where(better, score, best), jnp.where(better, start, leader), pools

    first = jnp.where(end == high, get(before, end), -jnp.inf), high, _open(pools, end)
    return repeat(jnp.where(low < high, end - low, 0), step, first)[1:]


def _add_run(pieces: Pieces, before: Array, run: Array, pools: Pools) -> tuple[Array, Array, Pools]:
    """For each edge, the best score after one more run, which may be empty, and where it starts.

    Scores obey the quadrangle inequality, so the best start never falls as the end rises. Ends are
    solved coarse to fine, and one between two that share a start needs no search.
    """
    count, rising = pieces.length, (run & 1) == 0
    levels = jnp.where(run == 0, 0, 32 - lax.clz(count))

    def refine(depth: Array, state: Any) -> Any:
        shift = levels - 1 - depth
        stride = 1 << shift

        def row(i: Array, state: Any) -> Any:
            starts, pools = state
            end = (2 * i + 1) * stride
            high = jnp.where(end + stride <= count, get(starts, end + stride), count)
            window = get(starts, end - stride), jnp.minimum(high, end)
            start, pools = _best_start(pieces, before, end, window, rising, pools)
            return put(starts, start, end), pools

        return repeat(((count >> shift) + 1) >> 1, row, state)

    starts, pools = repeat(levels, refine, (jnp.zeros(len(before), jnp.int32), pools))

    def score(end: Array, state: Any) -> Any:
        best, pools = state
        start = get(starts, end)
        same = (end > 0) & (start == get(starts, jnp.maximum(end - 1, 0)))
        pools = _open(pools, start)._replace(top=jnp.where(same, pools.top, 0))
        pools = _sweep(pieces, pools, jnp.where(same, end - 1, start), end, rising)
        return put(best, get(before, start) + get(pools.scores, pools.top), end), pools

    best, pools = repeat(count + 1, score, (jnp.zeros_like(before), pools))
    return best, starts, pools


def _sweep(pieces: Pieces, pools: Pools, start: Array, stop: Array, rising: Array) -> Pools:
    return repeat(stop - start, lambda i, p: _extend(pieces, p, start + i + 1, rising), pools)


def best_heights(pieces: Pieces, modes: int) -> Array:
    """As in `density.recurrence`."""
    return native(lambda pieces: _best_heights(pieces, modes))(pieces)


def _best_heights(pieces: Pieces, modes: int) -> Array:
    size, dtype, zero = len(pieces.places), pieces.places.dtype, jnp.int32(0)
    runs = 2 * modes

    def layer(run: Array, state: Any) -> Any:
        best, starts, pools = _add_run(pieces, state[0], run, state[2])
        return best, put(state[1], starts, run), pools

    pools = Pools(jnp.zeros(size, jnp.int32), jnp.zeros(size, dtype), zero)
    first = jnp.zeros(size, dtype), jnp.zeros((runs - 1, size), jnp.int32), pools
    best, table, pools = repeat(runs - 1, layer, first)
    everywhere, falling = (zero, pieces.length), jnp.array(False)
    last, pools = _best_start(pieces, best, pieces.length, everywhere, falling, pools)

    def fill_run(i: Array, state: Any) -> Any:
        heights, start, stop, pools = state
        run = runs - 1 - i
        pools = _sweep(pieces, _open(pools, start), start, stop, (run & 1) == 0)

        def fill_pool(pool: Array, heights: Array) -> Array:
            low, high = get(pools.ends, pool), get(pools.ends, pool + 1)
            height = pieces.height(low, high)
            return repeat(high - low, lambda j, heights: put(heights, height, low + j), heights)

        earlier = get(table, jnp.maximum(run - 1, 0), start)
        return repeat(pools.top, fill_pool, heights), earlier, start, pools

    return repeat(runs, fill_run, (jnp.zeros(size - 1, dtype), last, pieces.length, pools))[0]
