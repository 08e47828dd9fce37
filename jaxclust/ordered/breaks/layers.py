"""One layer of Fisher's recurrence on sorted values, between two windows of candidate cuts."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.ordered.breaks.spans import Spans
from jaxclust.runtime.cpu.scalars import get, put, repeat

_RUN = 256  # joins onto one float32 summary before it is computed afresh

Window = tuple[Array, Array]
"""The first and the last of a range of candidates."""


@dataclasses.dataclass(frozen=True)
class View:
    """The candidate cuts `places[0..last]`, numbered from the top instead if `flip`.

    Inside a window, the *cell* between two neighbouring candidates is an aligned block of values.
    """

    spans: Spans
    places: Array
    last: Array
    flip: Array

    def turn(self, i: Array) -> Array:
        """A candidate's number in the other numbering."""
        return jnp.where(self.flip, self.last - i, i)

    def window(self, first: Array, last: Array) -> Window:
        """A window in this view's numbering."""
        first, last = self.turn(first), self.turn(last)
        return jnp.minimum(first, last), jnp.maximum(first, last)

    def ends(self, i: Array, j: Array) -> tuple[Array, Array]:
        """The range of values between two candidates."""
        low, high = self.window(i, j)
        return get(self.places, low), get(self.places, high)

    def between(self, i: Array, j: Array) -> Any:
        """The summary of the values between two candidates."""
        return self.spans.mirror(self.spans.span(*self.ends(i, j)), self.flip)

    def cell(self, i: Array) -> Any:
        """The summary of the values between candidates i and i + 1."""
        start, stop = self.ends(i, i + 1)
        return self.spans.mirror(self.spans.block(start, 31 - lax.clz(stop - start)), self.flip)


class Scratch(NamedTuple):
    """Arrays with an entry for each candidate: its loss, its best start and its arm."""

    losses: Array
    chosen: Array
    arms: tuple[Array, ...]


def solve_layer(
    view: View, before: Array, starts: Window, ends: Window, limit: Array, scratch: Scratch
) -> Scratch:
    """For each end, the least `before[start] + cost(start, end)`. Classes may be empty.

    The best start never falls as the end rises. So the ends are taken in groups from the top, each
    with a *pivot* at or below all its ends and at or above all their best starts. A class is then
    two *arms* that meet at the pivot. Losses above `limit` may come out too high.
    """

    def group(state: tuple[Array, Array, Scratch]) -> tuple[Array, Array, Scratch]:
        top, highest_start, scratch = state
        pivot = jnp.minimum(top, highest_start)
        first = jnp.maximum(pivot, ends[0])
        arms = _arms_above(view, pivot, (first, top), scratch.arms)
        arms, loss, start = _arms_below(view, before, (starts[0], pivot), first, limit, arms)
        scratch = Scratch(put(scratch.losses, loss, first), put(scratch.chosen, start, first), arms)
        return first - 1, start, _fill_in(view.spans, before, pivot, (first, top), limit, scratch)

    highest = lax.while_loop(
        lambda start: (start > starts[0]) & (get(before, start) > limit), lambda s: s - 1, starts[1]
    )
    return lax.while_loop(lambda s: s[0] >= ends[0], group, (ends[1], highest, scratch))[2]


def _refreshed(view: View, run: Any, i: Array, j: Array) -> Any:
    """The summary between two candidates, now and then afresh, before rounding piles up."""
    if view.spans.scale.dtype == jnp.float64:
        return run
    return repeat(((j - i) & (_RUN - 1)) == 0, lambda *_: view.between(i, j), run)


def _store(arms: tuple[Array, ...], arm: tuple[Array, ...], i: Array) -> tuple[Array, ...]:
    return tuple(put(array, value, i) for array, value in zip(arms, arm, strict=True))


def _fetch(arms: tuple[Array, ...], i: Array) -> tuple[Array, ...]:
    return tuple(get(array, i) for array in arms)


def _arms_above(view: View, pivot: Array, ends: Window, arms: Any) -> tuple[Array, ...]:
    spans = view.spans

    def step(i: Array, state: Any) -> Any:
        run, end = state[0], ends[0] + i
        arms = _store(state[1], spans.arm(run, True, view.flip), end)
        cell = jnp.minimum(end, view.last - 1)
        return _refreshed(view, spans.join(run, view.cell(cell)), pivot, cell + 1), arms

    return repeat(ends[1] - ends[0] + 1, step, (view.between(pivot, ends[0]), arms))[1]


def _arms_below(
    view: View, before: Array, starts: Window, end: Array, limit: Array, arms: Any
) -> tuple[tuple[Array, ...], Array, Array]:
    """The arms down from the pivot as far as they matter, and the lowest end's loss and start."""
    spans, (lowest, pivot) = view.spans, starts
    upper, floor = spans.arm(view.between(pivot, end), True, view.flip), get(before, lowest)

    def step(state: Any) -> Any:
        start, _, run, arms, least, best = state
        arm = spans.arm(run, False, view.flip)
        cost = spans.bridge(arm, upper)
        lower = get(before, start) + cost <= least
        least = jnp.where(lower, get(before, start) + cost, least)
        going = (start > lowest) & (floor + cost <= jnp.minimum(least, limit))
        cell = jnp.maximum(start - 1, 0)
        run = _refreshed(view, spans.join(view.cell(cell), run), cell, pivot)
        return cell, going, run, _store(arms, arm, start), least, jnp.where(lower, start, best)

    inf = jnp.array(jnp.inf, before.dtype)
    first = pivot, jnp.array(True), view.between(pivot, pivot), arms, inf, pivot
    return lax.while_loop(lambda state: state[1], step, first)[3:]


def _fill_in(
    spans: Spans, before: Array, pivot: Array, ends: Window, limit: Array, scratch: Scratch
) -> Scratch:
    """Solve the ends after the first, coarse to fine, each between two solved neighbours."""
    count, arms = ends[1] - ends[0], scratch.arms
    levels = 32 - lax.clz(count)

    def level(depth: Array, solved: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = levels - 1 - depth
        stride = 1 << shift

        def row(i: Array, solved: tuple[Array, Array]) -> tuple[Array, Array]:
            losses, chosen = solved
            end = ends[0] + (2 * i + 1) * stride
            low = get(chosen, end - stride)
            high = jnp.where(end + stride <= ends[1], get(chosen, end + stride), pivot)
            upper = _fetch(arms, end)

            def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                start, least, best = state
                loss = get(before, start) + spans.bridge(_fetch(arms, start), upper)
                return (
                    start + 1,
                    jnp.where(loss < least, loss, least),
                    jnp.where(loss < least, start, best),
                )

            inf = jnp.array(jnp.inf, before.dtype)
            _, loss, start = lax.while_loop(lambda s: s[0] <= high, step, (low, inf, high))
            # A loss far above the optimum is too coarsely rounded to bound its neighbours.
            return put(losses, loss, end), put(chosen, jnp.where(loss <= limit, start, high), end)

        return repeat(((count >> shift) + 1) >> 1, row, solved)

    losses, chosen = repeat(levels, level, scratch[:2])
    return Scratch(losses, chosen, arms)
