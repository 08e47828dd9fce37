"""The likeliest heights that rise and fall a given number of times, in O(n^2) wide work.

The heights of a rising or falling *run* of pieces come from pooling adjacent violators. Fisher's
recurrence chooses where the runs turn, for a strip of ends at a time.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import put, repeat
from jaxclust.ordered.density.pieces import Pieces
from jaxclust.ordered.search import span

STRIP_NUMBERS = 2**21


def best_heights(pieces: Pieces, modes: int) -> Array:
    """The observations per unit of width on each piece, under at most `modes` modes."""
    size, dtype = len(pieces.places), pieces.places.dtype
    width, starts = min(max(STRIP_NUMBERS // size, 1), size, 256), span(0, size)[None, None]

    def strip(number: Array, state: Any) -> Any:
        """Arrays are `[rising or falling, end, start]`."""
        lowest, joints, best, turns = state
        ends = jnp.minimum(span(number * width, width), pieces.length)[None, :, None]
        # A rising run begins with the lowest pool from its start, a falling one with the highest.
        heights = pieces.height(starts, ends) * jnp.array([1, -1], dtype)[:, None, None]
        lowest = jnp.minimum(lowest, lax.cummin(jnp.where(starts < ends, heights, jnp.inf), 1))
        joints = jnp.maximum(joints, lax.cummax(jnp.where(heights == lowest, ends, 0), 1))

        def double(chain: tuple[Array, Array]) -> tuple[Array, Array]:
            """From the end and score of a run's first pools to those of twice as many."""
            reached, further = (jnp.take_along_axis(a, chain[0], axis=2) for a in chain)
            return reached, chain[1] + further

        following = jnp.where(starts < ends, joints, starts)
        chain = following, pieces.score(starts, following)
        scores = lax.while_loop(lambda chain: (chain[0] < ends).any(), double, chain)[1]

        def add_run(run: Array, tables: tuple[Array, Array]) -> tuple[Array, Array]:
            totals = jnp.where(
                starts <= ends, tables[0][run, None, :size] + scores[run & 1], -jnp.inf
            )[0]
            best = put(tables[0], totals.max(axis=1), run + 1, number * width)
            return best, put(tables[1], lax.argmax(totals, 1, jnp.int32), run, number * width)

        return lowest[:, -1:], joints[:, -1:], *repeat(2 * modes, add_run, (best, turns))

    best = jnp.full((2 * modes + 1, size + width), -jnp.inf, dtype).at[0, 0].set(0)
    lowest = jnp.full((2, 1, size), jnp.inf, dtype)
    first = (
        lowest,
        jnp.broadcast_to(starts + 1, lowest.shape),
        best,
        jnp.zeros_like(best[1:], jnp.int32),
    )
    turns = repeat(pieces.length // width + 1, strip, first)[3]
    ends = lax.scan(lambda end, turn: (turn[end], end), pieces.length, turns, reverse=True)[1]
    return _pooled(pieces, ends)


def _pooled(pieces: Pieces, ends: Array) -> Array:
    """The heights for runs with these ends. Each pass pools all adjacent violators at once."""
    edges = span(0, len(pieces.places))
    runs = jnp.cumsum(jnp.zeros_like(edges).at[ends].add(1), dtype=jnp.int32)[:-1]
    inner = (runs[1:] == runs[:-1]) & (edges[1:-1] < pieces.length)

    def pool(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        joints = jnp.pad(state[1], 1, constant_values=True)
        low = lax.cummax(jnp.where(joints, edges, 0))[:-1]
        heights = pieces.height(
            low, lax.cummin(jnp.where(joints, edges, edges[-1]), reverse=True)[1:]
        )
        violated = inner & (jnp.where(runs[1:] & 1, -1, 1) * jnp.diff(heights) < 0)
        return violated.any(), state[1] & ~violated, heights

    first = jnp.bool_(True), jnp.ones_like(inner), pieces.places[1:]
    heights = lax.while_loop(lambda state: state[0], pool, first)[2]
    return jnp.where(edges[:-1] < pieces.length, heights, 0)
