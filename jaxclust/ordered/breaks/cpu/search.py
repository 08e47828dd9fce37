"""The optimal cuts of sorted values, by narrowing a window around each cut.

A round groups the values into cells, and runs the recurrence forward and backward over the cell
boundaries. Moving the optimal cuts to the ends of their cells adds little to the loss, so a cut
lies next to a boundary through which some partition is that near to the best. Cells shrink from
round to round. Once they are single values, the cuts are known.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import get, put, repeat
from jaxclust.ordered.breaks.absolute import Absolute
from jaxclust.ordered.breaks.cpu.layers import Grid, Layer, solve_layer
from jaxclust.ordered.breaks.distinct import Distinct
from jaxclust.ordered.breaks.recurrence import even_cuts, is_loose, with_rounding
from jaxclust.ordered.cpu.pruned.runs import summary
from jaxclust.ordered.search import span, tie_margin
from jaxclust.runtime.cpu.compiler import native
from jaxclust.runtime.cpu.extremes import greater, lesser

_FIRST_CELLS = 16  # to a class
_REFINEMENT = 4  # cells that replace one cell in the next round
_LEAST_CELL = 2  # values, below which a coarse round does not pay


class Round(NamedTuple):
    """Cut j lies in `low[j]..high[j]`, and the optimum is at most `bound`.

    Attributes:
        grain: The most weight times width (squared, for squared error) of a cell. 0 for one value.
        work: The long arrays, which every round reuses.
    """

    low: Array
    high: Array
    bound: Array
    grain: Array
    work: Any


def table_size(size: int, most: int) -> int:
    """The losses that a forward pass keeps. Cuts that find no room wait for a later round."""
    return min(most * (size + 1), max(2 * size + 2, min(most**2 * size // 128, 2**25), 2**18))


@native
def moments(data: Distinct, cuts: Array) -> tuple[Array, Array, Array]:
    """As in `breaks.classes`, in one pass."""

    def one(bounds: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        weight, anchor, offset, squares = summary(data.values, data.weights, *bounds)
        return weight, (anchor - get(data.values, bounds[0])) + offset, squares

    return lax.map(one, (cuts[:-1], cuts[1:]))


def optimal_cuts(data: Distinct, absolute: Absolute | None, k: Array, most: int) -> Array:
    """As in `breaks.classes`."""
    size, count, j = len(data.values), data.length, span(0, most + 1)
    even = even_cuts(count, k, most)
    bound = (absolute.cost(even[:-1], even[1:]) if absolute else moments(data, even)[2]).sum()
    bound = jnp.fmin(bound, jnp.finfo(bound.dtype).max / 64)
    grain = jnp.where(count < k * _FIRST_CELLS * _LEAST_CELL, 0, _first_grain(absolute, bound, k))
    low, high = jnp.where(j < k, j, count), jnp.where(j > 0, jnp.minimum(count - k + j, count), 0)

    @native
    def narrow(data: Distinct, absolute: Absolute | None, k: Array, first: Round) -> Array:
        whole, real = jnp.zeros(size + 1, jnp.int32), jnp.zeros(size + 1, bound.dtype)
        cells, sides = (jnp.zeros((size + 1, width), bound.dtype) for width in (4, 3))
        table = jnp.zeros(table_size(size, most), bound.dtype)
        first = first._replace(work=(whole, cells, real, Layer(real, whole, sides), table))
        return lax.while_loop(
            lambda state: (state.low < state.high).any(),
            lambda state: _round(data, absolute, k, state),
            first,
        ).low

    return narrow(data, absolute, k, Round(low, high, bound, grain, None))


def _first_grain(absolute: Absolute | None, bound: Array, k: Array) -> Array:
    """The grain that would give evenly spaced values `_FIRST_CELLS` cells to a class."""
    share = 4 / _FIRST_CELLS**2 if absolute else 12 / _FIRST_CELLS**3
    return share * bound / k.astype(bound.dtype)


def _lay_cells(data: Distinct, absolute: Absolute | None, k: Array, state: Round) -> Any:
    """Cells that cover the windows, with one between two windows; and each window's candidates."""
    values, weights = data.values, data.weights

    def cover(j: Array, carry: Any) -> Any:
        low, high = get(state.low, j + 1), get(state.high, j + 1)

        def add_cell(laid: Any) -> Any:
            places, cells, top, start = laid

            def fits(cell: tuple[Array, Array]) -> Array:
                width = get(values, cell[0]) - get(values, start)
                spread = cell[1] * width * (1 if absolute else width)
                return (start >= low) & (cell[0] < high) & (spread < state.grain)

            cell = start + 1, get(weights, start) + get(weights, start + 1)
            cell = lax.while_loop(fits, lambda c: (c[0] + 1, c[1] + get(weights, c[0] + 1)), cell)
            stop = jnp.maximum(cell[0], low)
            cells = put(cells, jnp.stack(summary(values, weights, start, stop)), top)
            return put(places, stop, top + 1), cells, top + 1, stop

        laid, firsts, lasts = carry
        laid = lax.while_loop(lambda s: s[3] < high, add_cell, laid)
        first = lax.while_loop(
            lambda i: (i < laid[2]) & (get(laid[0], i + 1) <= low), lambda i: i + 1, get(firsts, j)
        )
        return laid, put(firsts, first, j + 1), put(lasts, laid[2], j + 1)

    zeros = jnp.zeros_like(state.low)
    laid, first, last = repeat(k, cover, ((*state.work[:2], zeros[0], zeros[0]), zeros, zeros))
    return Grid(values, absolute, laid[0], laid[1], laid[2], jnp.bool_(False)), first, last


def _moving_cost(grid: Grid, state: Round, j: Array, first: Array, last: Array) -> Array:
    """The most that moving cut j to the better end of its cell adds to the loss.

    With the centres fixed, that is the cell's weight times its width times their distance from
    the cut (times 1/2, under absolute error). They lie within the windows of the next cuts, and so
    near that the cell alone costs no more than the bound.
    """
    values, places = grid.values, grid.places
    lowest, highest = get(values, get(state.low, j - 1)), get(values, get(state.high, j + 1) - 1)

    def worst(i: Array, most: Array) -> Array:
        bottom, top = get(values, get(places, i)), get(values, get(places, i + 1) - 1)
        weight, distance = get(grid.cells, i, 0), lesser(top - lowest, highest - bottom)
        distance = lesser(top - bottom + jnp.sqrt(state.bound / weight), distance)
        return greater(weight * (top - bottom) * (0.5 if grid.absolute else distance), most)

    return lax.fori_loop(first, jnp.where(state.grain > 0, last, first), worst, 0 * state.bound)


def _round(data: Distinct, absolute: Absolute | None, k: Array, state: Round) -> Round:
    grid, firsts, lasts = _lay_cells(data, absolute, k, state)

    def plan(i: Array, carry: Any) -> Any:  # the last cuts get their room in the table first
        (slots, error, kept), j = carry, k - 1 - i
        first, last = get(firsts, j), get(lasts, j)
        slot = jnp.maximum(get(slots, j + 1) - (last - first + 1), -1)
        error += _moving_cost(grid, state, j, first, last)
        return put(slots, slot, j), error, kept + (slot >= 0)

    room = jnp.full_like(firsts, len(state.work[4]))
    slots, error, kept = repeat(k - 1, plan, (room, 0 * state.bound, 0 * k))
    limit = with_rounding(state.bound + error, k)

    def step(number: Array, carry: Any) -> Any:
        (before, layer, table), starts, low, high, bound = carry
        view = grid._replace(backward=number >= k - 1)
        j = jnp.where(view.backward, 2 * (k - 1) - number, number + 1)
        starts = tuple(jnp.where(number == k - 1, 0, start) for start in starts)
        first, last = view.window(get(firsts, j), get(lasts, j))
        first, offset = jnp.maximum(first, starts[0]), get(slots, j) - get(firsts, j)
        layer = solve_layer(view, before, starts, (first, last), limit, layer)

        def copy(target: Array, shift: Any, wanted: Any) -> Array:
            def one(i: Array, target: Array) -> Array:
                return put(target, get(layer.losses, i), i + shift)

            return lax.fori_loop(first, jnp.where(wanted, last + 1, first), one, target)

        def through(i: Array) -> Array:
            return get(table, offset + view.turn(i)) + get(layer.losses, i)

        before = copy(before, 0, True)
        table = copy(table, offset, ~view.backward & (get(slots, j) >= 0))
        # On the way back, the window loses the boundaries that no good partition passes through.
        stop = jnp.where(view.backward, last + 1, first)
        least = lax.fori_loop(first, stop, lambda i, m: jnp.fmin(m, through(i)), limit + jnp.inf)
        final = view.backward & (state.grain == 0) & ~is_loose(state.bound, least)
        most = least + jnp.where(final, tie_margin(least), limit - state.bound)
        last = lax.while_loop(lambda i: (i > first) & (through(i) > most), lambda i: i - 1, last)
        first = lax.while_loop(lambda i: (i < last) & (through(i) > most), lambda i: i + 1, first)
        first = jnp.where(final, last, first)  # of tied cuts, the lowest
        a, b = view.window(first, last)
        low = put(low, jnp.maximum(get(low, j), get(grid.places, a - 1) + 1), j)
        high = put(high, jnp.minimum(get(high, j), get(grid.places, b + 1) - 1), j)
        return (before, layer, table), (first, last), low, high, jnp.minimum(bound, least)

    start = state.work[2:], (0 * k, 0 * k), state.low, state.high, state.bound
    work, _, low, high, bound = repeat(k - 1 + kept, step, start)
    low, high = _in_order(k, low, high)

    def total(first: Array, last: Array) -> Array:
        return repeat(k, lambda j, n: n + jnp.float32(get(last, j) - get(first, j)), jnp.float32(0))

    values = total(state.low, state.high)
    grain = state.grain / _REFINEMENT ** (2 if absolute else 3)
    grain = jnp.minimum(grain, _first_grain(absolute, bound, k))
    grain = jnp.where(values > total(firsts, lasts) * _REFINEMENT * _LEAST_CELL, grain, 0)
    waiting = (kept < k - 1) & (total(low, high) < 0.9 * values)
    grain = jnp.where(waiting, state.grain, grain)
    return Round(low, high, bound, grain, (grid.places, grid.cells, *work))


def _in_order(k: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The windows with at least one value to each class, and none of them empty."""

    def down(i: Array, high: Array) -> Array:
        j = k - 1 - i
        return put(high, jnp.clip(get(high, j), j, get(high, j + 1) - 1), j)

    def up(j: Array, low: Array) -> Array:
        return put(low, jnp.clip(get(low, j + 1), get(low, j) + 1, get(high, j + 1)), j + 1)

    high = repeat(k - 1, down, high)
    return repeat(k - 1, up, low), high
