"""The optimal cuts of sorted values, by narrowing a window around each cut.

A *round* groups the values into cells and runs the recurrence forward and backward over the cell
boundaries, letting each cut drop the cell that it falls in. That bounds from below the loss of
every partition with a given cut in a given cell, and cells whose bound exceeds the loss of a known
partition leave that cut's window. Cells shrink from round to round. Once they are single values
the bound is the loss itself, and the cuts are pinned.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.ordered.breaks.layers import Scratch, View, solve_layer
from jaxclust.ordered.breaks.spans import Spans, usable_level, widest_level
from jaxclust.runtime.cpu.scalars import get, put, repeat

_FIRST_CELLS = 64  # to a class
_REFINEMENT = 8  # cells that replace one cell in the next round
_LEAST_SAVING = 6  # values to a cell, below which a coarse round does not pay
_LEAST_COARSE = 512  # values, below which the first round is exact
_MOST_ROUNDS = 4096  # cells halve through the whole range of float64 in fewer


class Room(NamedTuple):
    """The long arrays, which every round reuses. `kept` holds the layers of a forward pass."""

    places: Array
    before: Array
    scratch: Scratch
    kept: Array


class Round(NamedTuple):
    """Cut l lies in `low[l]..high[l]`, the optimum is at most `bound`, a cell costs `grain`.

    A negative grain stands for single values. One above `coarsest` would teach nothing new.
    """

    number: Array
    low: Array
    high: Array
    bound: Array
    grain: Array
    coarsest: Array
    room: Room


class Mesh(NamedTuple):
    """For each cut, its window among the candidates and its place in `Room.kept` (or -1)."""

    first: Array
    last: Array
    slots: Array


def kept_size(size: int, most: int) -> int:
    """The losses that a forward pass may keep. If more are needed, it takes further rounds."""
    wanted = max(2 * size + 2, min(most * size // 8, 2**25), 2**18)
    return min(most * (size + 1), wanted) + 1


def optimal_cuts(spans: Spans, k: Array, most: int) -> Array:
    """The `k + 1` boundaries of the best classes, padded with the last to `most + 1`."""
    values, count = spans.data.values, spans.data.length
    size, numbers = len(values), jnp.arange(most + 1, dtype=jnp.int32)
    low = jnp.where(numbers < k, numbers, count)
    high = jnp.where(numbers > 0, jnp.minimum(count - k + numbers, count), 0)
    even = jnp.where(numbers < k, numbers * lax.div(count, jnp.maximum(k, 1)), count)
    bound = _loss(spans, even, k)
    grain = jnp.where(count < _LEAST_COARSE, -1, _grain(spans, bound, k, _FIRST_CELLS))
    whole, real = jnp.zeros(size + 1, jnp.int32), jnp.zeros(size + 1, values.dtype)
    arms = tuple(jnp.zeros(size + 1, dtype) for dtype in spans.arm_types())
    room = Room(
        whole, real, Scratch(real, whole, arms), jnp.zeros(kept_size(size, most), values.dtype)
    )
    return lax.while_loop(
        lambda state: (state.low < state.high).any() & (state.number < _MOST_ROUNDS),
        lambda state: _round(spans, k, state),
        Round(jnp.int32(0), low, high, bound, grain, _grain(spans, bound, k, 4), room),
    ).low


def _grain(spans: Spans, bound: Array, k: Array, cells: int) -> Array:
    """The cost of a cell, if each class has about so many."""
    return bound / k.astype(bound.dtype) / cells ** (spans.power + 1)


def _loss(spans: Spans, cuts: Array, k: Array) -> Array:
    """The loss of the partition at these cuts, each raised to the one before if it is lower."""

    def add(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, start = state
        stop = jnp.maximum(get(cuts, i + 1), start)
        return total + spans.cost(spans.span(start, stop)), stop

    return repeat(k, add, (jnp.zeros((), spans.scale.dtype), jnp.int32(0)))[0]


def _round(spans: Spans, k: Array, state: Round) -> Round:
    info, exact = jnp.finfo(state.bound.dtype), state.grain < 0
    places, mesh, worthwhile = _lay_out(spans, k, state)
    coarse = worthwhile & ~exact
    # Rounding errors are relative to the largest loss that counts, which is the bound.
    slack = state.bound * info.eps * (64 + 8 * k).astype(info.dtype)
    room, best, least = _passes(
        spans,
        jnp.where(exact | coarse, k, 1),
        mesh,
        state.room._replace(places=places),
        state.bound + slack,
        exact,
    )
    best = jnp.where(state.low == state.high, state.low, best)
    reached = jnp.where(coarse, _loss(spans, best, jnp.where(coarse, k, 0)), state.bound)
    bound = jnp.minimum(state.bound, jnp.where(exact, least, reached))
    low, high = _narrow(jnp.where(coarse, k, 1), mesh, room, state.low, state.high, bound + slack)
    # If the bound has just fallen far, the errors were too large: repeat under the new one.
    pinned = exact & (best >= 0) & (state.bound <= bound * (32 if info.bits == 32 else 4096))
    low, high = _in_order(k, jnp.where(pinned, best, low), jnp.where(pinned, best, high))
    # After a coarse round, refine. If there were too many cells for one, try half as many.
    halving, refining = 2 ** (spans.power + 1), _REFINEMENT ** (spans.power + 1)
    finer = jnp.minimum(state.grain / refining, _grain(spans, bound, k, _FIRST_CELLS))
    grain = jnp.where(coarse, finer, state.grain * halving)
    coarsest = jnp.where(coarse, state.grain / halving, state.coarsest)
    grain = jnp.where((grain > 0) & (grain <= coarsest), grain, -1)
    return Round(state.number + 1, low, high, bound, grain, coarsest, room)


def _lay_out(spans: Spans, k: Array, state: Round) -> tuple[Array, Mesh, Array]:
    """The candidates that cover the windows, and whether a coarse round on them would pay."""

    def add_cell(laid: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        places, top, at = laid
        level = lax.while_loop(
            lambda level: (level > 0) & (spans.cost(spans.block(at, level)) > state.grain),
            lambda level: usable_level(level - 1),
            jnp.where(state.grain < 0, 0, widest_level(at, spans.data.length)),
        )
        return put(places, at + (1 << level), top + 1), top + 1, at + (1 << level)

    def cover(i: Array, carry: Any) -> Any:
        (places, top, at), firsts, lasts = carry
        low, high = get(state.low, i + 1), get(state.high, i + 1)
        top, at = top + (at < low), jnp.maximum(at, low)
        laid = lax.while_loop(lambda s: s[2] < high, add_cell, (put(places, at, top), top, at))
        places, top, _ = laid
        first = lax.while_loop(
            lambda e: (e < top) & (get(places, e + 1) <= low), lambda e: e + 1, get(firsts, i)
        )
        return laid, put(firsts, first, i + 1), put(lasts, top, i + 1)

    zero, zeros = jnp.int32(0), jnp.zeros_like(state.low)
    (places, _, _), first, last = repeat(k, cover, ((state.room.places, zero, zero), zeros, zeros))

    def total(low: Array, high: Array) -> Array:
        def add(i: Array, sum_: Array) -> Array:
            return sum_ + (get(high, i + 1) - get(low, i + 1) + 1).astype(jnp.float32)

        return repeat(k - 1, add, jnp.float32(0))

    capacity, wanted = len(state.room.kept) - 1, total(first, last)
    fits = wanted <= capacity * 0.99

    def allot(i: Array, carry: Any) -> Any:  # if not all fit, keep evenly spaced layers
        slots, used, seen = carry
        width = get(last, i + 1) - get(first, i + 1) + 1
        seen += width.astype(jnp.float32)
        keep = (fits | (used + width <= seen / wanted * capacity)) & (used + width <= capacity)
        return put(slots, jnp.where(keep, used, -1), i + 1), used + keep * width, seen

    slots = repeat(k - 1, allot, (zeros - 1, zero, jnp.float32(0)))[0]
    worthwhile = fits & (wanted * _LEAST_SAVING < total(state.low, state.high))
    return places, Mesh(first, last, slots), worthwhile


def _passes(
    spans: Spans, k: Array, mesh: Mesh, room: Room, limit: Array, exact: Array
) -> tuple[Room, Array, Array]:
    """Fill `kept` with the bounds. Also gives each kept cut's best place, and the least bound."""
    spare, zero, inf = len(room.kept) - 1, jnp.int32(0), jnp.array(jnp.inf, limit.dtype)
    places = room.places

    def layer(step: Array, carry: Any) -> Any:
        before, scratch, kept, starts, best, least = carry
        back = step >= k - 1
        cut = jnp.where(back, 2 * (k - 1) - step, step + 1)
        view = View(spans, places, get(mesh.last, k), back)
        starts = tuple(jnp.where(step == k - 1, 0, start) for start in starts)
        first, slot = get(mesh.first, cut), get(mesh.slots, cut)
        low, high = view.window(first, get(mesh.last, cut))
        ends = jnp.maximum(low, starts[0]), high
        scratch = solve_layer(view, before, starts, ends, limit, scratch)

        def place(end: Array) -> Array:
            return jnp.where(slot < 0, spare, slot + view.turn(end) - first)

        def record(i: Array, carry: Any) -> Any:
            before, kept = carry
            end = ends[0] + i
            previous = jnp.maximum(end - 1, ends[0])
            start, stop = view.ends(previous, end)
            onward = get(
                scratch.losses, jnp.where(stop - start > 1, previous, end)
            )  # drops the cell
            bound = jnp.where(back, get(kept, place(end)) + onward, get(scratch.losses, end))
            return put(before, onward, end), put(kept, bound, place(end))

        def compare(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            bound = get(kept, place(ends[0] + i))
            lower = bound <= best[0]
            return jnp.where(lower, bound, best[0]), jnp.where(lower, ends[0] + i, best[1])

        # Two loops, since XLA would copy `kept` at each step of one.
        before, kept = repeat(high - ends[0] + 1, record, (before, kept))
        lowest, leader = repeat(back * (high - ends[0] + 1), compare, (inf, high))
        known = back & (slot >= 0)
        best = put(best, jnp.where(known, get(places, view.turn(leader)), -1), cut)
        starts = tuple(jnp.where(known & exact, leader, end) for end in ends)
        return before, scratch, kept, starts, best, jnp.where(known, lowest, least)

    unknown = jnp.full_like(mesh.first, -1)
    before, scratch, kept, _, best, least = repeat(
        2 * (k - 1), layer, (room.before, room.scratch, room.kept, (zero, zero), unknown, inf)
    )
    return Room(places, before, scratch, kept), best, least


def _narrow(
    k: Array, mesh: Mesh, room: Room, low: Array, high: Array, limit: Array
) -> tuple[Array, Array]:
    """The windows without the cells at their ends whose bounds exceed the limit."""

    def one(i: Array, windows: tuple[Array, Array]) -> tuple[Array, Array]:
        cut, (low, high) = i + 1, windows
        first, last, slot = (get(field, cut) for field in mesh)

        def out(candidate: Array) -> Array:
            return get(room.kept, slot + candidate - first) > limit

        a = lax.while_loop(lambda e: (e < last) & out(e), lambda e: e + 1, first)
        b = lax.while_loop(lambda e: (e > a) & out(e), lambda e: e - 1, last)
        start = jnp.maximum(get(low, cut), get(room.places, jnp.maximum(a - 1, first)))
        stop = jnp.minimum(get(high, cut), get(room.places, jnp.minimum(b + 1, last)))
        return put(low, start, cut), put(high, stop, cut)

    return repeat(k - 1, one, (low, high))


def _in_order(k: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The windows with at least one value to each class, and none of them empty."""

    def down(i: Array, high: Array) -> Array:
        cut = k - 1 - i
        return put(high, jnp.clip(get(high, cut), cut, get(high, cut + 1) - 1), cut)

    high = repeat(k - 1, down, high)

    def up(i: Array, low: Array) -> Array:
        return put(low, jnp.clip(get(low, i + 1), get(low, i) + 1, get(high, i + 1)), i + 1)

    return repeat(k - 1, up, low), high
