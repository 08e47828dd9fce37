"""Functional pruning for squared error (Rigaill 2015; Maidstone et al. 2017).

Each start of the last segment makes the loss a parabola in that segment's level. The table holds
the lower envelope of those parabolas as pieces, in order of level. Later rows add the same
function to every parabola, so a start that has left the envelope never returns.

This is scalar code for `native`. A step reads one table and writes another, which lets XLA
update both in place, and no address depends on the square root of the same iteration.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import either
from jaxclust.ordered.cpu.pruned.runs import (
    Group,
    Run,
    Sum,
    extend,
    minus,
    precedes,
    with_item,
    words,
)

_BIAS = 2**23  # makes the bits of a position those of a normal float32, in the same order
_TIE = 2.0**-47  # float64 losses that differ by less than this share count as equal


class Piece(NamedTuple):
    """A start that is best from the previous piece's edge up to the level `frame + edge`."""

    start: Array
    run: Run
    frame: Array
    edge: Array


class Best(NamedTuple):
    """The least loss at some end, and the encoded start of its last segment."""

    loss: Sum
    start: Array

    def against(self, loss: Sum, start: Array) -> "Best":
        """The better of this and another. A tie goes to the earlier start."""
        earlier = start < self.start
        if len(loss) == 1:
            better = loss[0] <= self.loss[0] * jnp.where(earlier, 1 + _TIE, 1 - _TIE)
            better &= earlier | (loss[0] < self.loss[0])
            least = either(loss[0] < self.loss[0], loss, self.loss)
        else:
            better = precedes(loss, self.loss, earlier)
            least = either(better, loss, self.loss)
        return Best(least, jnp.where(better, start, self.start))


def encode(position: Array, dtype: Any) -> Array:
    """A position as a float that keeps its order, so that a piece is one row of floats."""
    position = position.astype(jnp.int32)
    if words(dtype) == 1:
        return position.astype(dtype)
    return lax.bitcast_convert_type(position + _BIAS, dtype)


def decode(start: Array) -> Array:
    """The position that `encode` stored."""
    if words(start.dtype) == 1:
        return start.astype(jnp.int32)
    return lax.bitcast_convert_type(start, jnp.int32) - _BIAS


def width(dtype: Any) -> int:
    """The floats in one piece."""
    return 5 + 2 * words(dtype)


def empty_table(capacity: int, dtype: Any) -> Array:
    """Room for `capacity` pieces, after a row whose edge is minus infinity."""
    cells = jnp.arange((capacity + 1) * width(dtype), dtype=jnp.int32)
    return jnp.where(cells == width(dtype) - 1, -jnp.inf, jnp.zeros((), dtype))


def read(table: Array, index: Array) -> tuple[Piece, Piece]:
    """The piece before number `index`, and that piece."""
    size = width(table.dtype)
    cells = lax.dynamic_slice(table, (index * size,), (2 * size,), allow_negative_indices=False)
    return _piece(list(cells[:size])), _piece(list(cells[size:]))


def _piece(cells: list[Array]) -> Piece:
    start, *run, frame, edge = cells
    long = words(start.dtype)
    return Piece(
        start, Run(tuple(run[:long]), run[long], run[long + 1], tuple(run[-long:])), frame, edge
    )


def _write(table: Array, index: Array, piece: Piece) -> Array:
    return with_item(table, jnp.stack(jax.tree.leaves(piece)), (index + 1) * width(table.dtype))


def admit(
    source: Array,
    target: Array,
    count: Array,
    start: Array,
    before: Sum,
    group: Group,
    window: Group | None,
    best: Best,
    weighted: bool,
) -> tuple[Array, Array, Best]:
    """Add a start to the envelope, and then the next rows to every piece.

    Args:
        source, count: The pieces, which have seen the rows before `start`. `count` is unsigned.
        target: Receives at most `2 * count + 1` pieces.
        start, before: The encoded start, and the loss of the rows before it.
        group: The rows to add.
        window: The rows up to the end to be scored, if that lies beyond the group. Scoring ahead
            of the envelope is what keeps the pruning safe under a least segment length.
        best: What other starts achieve at that end.

    Returns:
        The target, its count, and the best at the end.
    """
    newest = Run.of(before, group)

    def visit(state: tuple) -> tuple:
        index, target, cursor, best = state
        previous, piece = read(source, index)
        run = piece.run
        left = (previous.frame - run.anchor) + previous.edge
        right = (piece.frame - run.anchor) + piece.edge
        slack = minus(before, run.loss)
        if len(before) == 1:
            slack = jnp.where(jnp.abs(slack) < _TIE * before[0], 0, slack)
        reach = jnp.sqrt(slack / run.weight[0])  # NaN, and so dead, if the slack is negative
        if weighted:
            reach = jnp.where((run.weight[0] == 0) & (slack == 0), jnp.inf, reach)
        low, high = run.offset - reach, run.offset + reach
        # A piece that has shrunk to a point stays, since the earlier start wins a tie.
        alive = ((low < right) & (high > left)) | ((low == left) & (high == right))
        cut = high < right
        grown = extend(run, group, weighted)
        # The cursor's last bit says that the new start is owed the levels below this piece.
        place, owed = cursor >> 1, cursor & 1
        gap = Piece(start, newest, run.anchor, jnp.where(low > left, low, left))
        frame, edge = either(cut, (run.anchor, high), (piece.frame, piece.edge))
        target = _write(target, place, gap)
        target = _write(target, place + owed, Piece(piece.start, grown, frame, edge))
        cursor = 2 * jnp.where(alive, place + owed + 1, place) + (cut | ~alive)
        scored = grown if window is None else extend(run, window, weighted)
        return index + 1, target, cursor, best.against(scored.loss, piece.start)

    best = best.against(newest.loss if window is None else Run.of(before, window).loss, start)
    state = (jnp.uint32(0), target, jnp.uint32(1), best)
    _, target, cursor, best = lax.while_loop(lambda state: state[0] < count, visit, state)
    last = Piece(start, newest, group.anchor, jnp.full_like(start, jnp.inf))
    return _write(target, cursor >> 1, last), (cursor >> 1) + (cursor & 1), best


def least(table: Array, count: Array, measure: Callable[[Piece], Array]) -> Array:
    """The least of `measure(piece)` over the table, or infinity."""

    def visit(index: Array, found: Array) -> Array:
        value = measure(read(table, index)[1])
        return jnp.where(value < found, value, found)

    return lax.fori_loop(jnp.uint32(0), count, visit, jnp.full((), jnp.inf, table.dtype))
