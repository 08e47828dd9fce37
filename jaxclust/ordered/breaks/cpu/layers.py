"""One layer of the recurrence between two windows of candidate cuts, in scalar code."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import get, put, repeat
from jaxclust.ordered.breaks.absolute import Absolute
from jaxclust.ordered.cpu.pruned.runs import Group, Run, extend, item, with_item

Window = tuple[Array, Array]
"""The first and the last of a range of candidates."""


class Grid(NamedTuple):
    """The candidate cuts `places[0..top]`, numbered from the top instead if `backward`.

    Attributes:
        cells: The `Group` of the values from each candidate to the next.
    """

    values: Array
    absolute: Absolute | None
    places: Array
    cells: Array
    top: Array
    backward: Array

    def turn(self, i: Array) -> Array:
        """A candidate's number in the other numbering."""
        return jnp.where(self.backward, self.top - i, i)

    def window(self, i: Array, j: Array) -> Window:
        """A window in the other numbering."""
        return jnp.minimum(self.turn(i), self.turn(j)), jnp.maximum(self.turn(i), self.turn(j))

    def grow(
        self, run: Run, cell: Array, level: Array, sides: Array, at: Array
    ) -> tuple[Run, Array]:
        """Add a cell to a run from the pivot at `level`, and keep its moments in `sides[at]`."""
        if self.absolute:
            return run, sides
        run = extend(run, Group(*get(self.cells, self.turn(cell) - self.backward)), True)
        distance = jnp.abs((run.anchor - level) + run.offset)
        return run, with_item(sides, jnp.stack([run.weight[0], distance, run.loss[0]]), at)

    def cost(self, sides: Array, start: Array, end: Array) -> Array:
        """The cost between two candidates on either side of the pivot."""
        if self.absolute:
            return self.absolute.cost(*(item(self.places, i) for i in self.window(start, end)))
        a, b = item(sides, start), item(sides, end)
        share, apart = b[0] / (a[0] + (b[0] + jnp.finfo(b.dtype).tiny)), a[1] + b[1]
        return a[2] + b[2] + a[0] * share * apart * apart


class Layer(NamedTuple):
    """For each candidate: its least loss, its best start, and the moments from the pivot to it."""

    losses: Array
    starts: Array
    sides: Array


def solve_layer(
    grid: Grid, before: Array, starts: Window, ends: Window, limit: Array, layer: Layer
) -> Layer:
    """For each end, the least `before[start] + cost(start, end)`. Classes may be empty.

    The ends are taken in groups from the top, each with a *pivot* at or below all its ends and at
    or above all their best starts. A class is then one merge of two runs from the pivot, and
    nothing cancels. Losses above `limit` may come out too high.
    """

    def group(state: tuple[Array, Array, Layer]) -> tuple[Array, Array, Layer]:
        top, highest_start, layer = state
        pivot = jnp.minimum(top, highest_start)
        first, level = (
            jnp.maximum(pivot, ends[0]),
            get(grid.values, get(grid.places, grid.turn(pivot))),
        )

        def upward(i: Array, state: tuple[Run, Array]) -> tuple[Run, Array]:
            return grid.grow(state[0], pivot + i, level, state[1], pivot + i + 1)

        def downward(state: Any) -> Any:  # as far as a start can matter to the first end
            start, _, run, sides, least, best = state
            run, sides = grid.grow(run, start - 1, level, sides, start - 1)
            cost = grid.cost(sides, start - 1, first)
            loss = get(before, start - 1) + cost
            least, best = jnp.fmin(loss, least), jnp.where(loss <= least, start - 1, best)
            going = (start - 1 > starts[0]) & (cost <= jnp.minimum(least, limit))
            return start - 1, going, run, sides, least, best

        empty = Run.empty(level), put(layer.sides, jnp.zeros(3), pivot)
        sides = repeat(top - pivot, upward, empty)[1]
        loss = get(before, pivot) + grid.cost(sides, pivot, first)
        search = pivot, pivot > starts[0], empty[0], sides, loss, pivot
        sides, loss, start = lax.while_loop(lambda state: state[1], downward, search)[3:]
        layer = Layer(put(layer.losses, loss, first), put(layer.starts, start, first), sides)
        return first - 1, start, _fill_in(grid, before, pivot, (first, top), limit, layer)

    highest = lax.while_loop(
        lambda start: (start > starts[0]) & (get(before, start) > limit), lambda s: s - 1, starts[1]
    )
    return lax.while_loop(lambda s: s[0] >= ends[0], group, (ends[1], highest, layer))[2]


def _fill_in(
    grid: Grid, before: Array, pivot: Array, ends: Window, limit: Array, layer: Layer
) -> Layer:
    """Solve the ends after the first, coarse to fine, each between two solved neighbours."""
    count = ends[1] - ends[0]
    levels = 32 - lax.clz(count)

    def level(depth: Array, solved: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = levels - 1 - depth

        def row(i: Array, solved: tuple[Array, Array]) -> tuple[Array, Array]:
            (losses, starts), end, stride = solved, ends[0] + ((2 * i + 1) << shift), 1 << shift
            high = jnp.where(end + stride <= ends[1], item(starts, end + stride), pivot)

            def step(start: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
                loss = item(before, start) + grid.cost(layer.sides, start, end)
                lower = loss < best[0]
                return jnp.where(lower, loss, best[0]), jnp.where(lower, start, best[1])

            none = jnp.array(jnp.inf, before.dtype), high
            loss, start = lax.fori_loop(item(starts, end - stride), high + 1, step, none)
            return with_item(losses, loss, end), with_item(
                starts, jnp.where(loss <= limit, start, high), end
            )

        return repeat(((count >> shift) + 1) >> 1, row, solved)

    losses, starts = repeat(levels, level, layer[:2])
    return Layer(losses, starts, layer.sides)
