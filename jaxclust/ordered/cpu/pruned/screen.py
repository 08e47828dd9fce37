"""Ruling out most starts of a penalised, unweighted search before they reach the envelope.

Take a block of rows. If no optimal segment lies wholly inside it, an optimal cut in the block is
the best single split between two points outside, and so a vertex of the convex hull of the
block's running sums. Noise has about 7 such vertices in 32 rows.

No segment lies inside if cutting the block anywhere into three parts, and parting them from a
segment already open, gains less than one penalty. Such a block is *quiet*. The hull and the gain
need no results of the search, so they are found for many blocks at once, as vector code.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.ordered.cpu.pruned.runs import Group, item, with_item
from jaxclust.runtime.cpu.compiler import native
from jaxclust.runtime.cpu.extremes import greater, lesser
from jaxclust.runtime.cpu.scalars import repeat

BLOCK = 32
"""The rows in a block, and the bits in `Screen.vertices`."""

MARGIN = 0.99
"""The share of the penalty that a quiet block may gain. The rest is for rounding."""

_AT_ONCE = 4
_SLOPE_ERROR = 1e-5  # bounds the float32 error of two slopes, relative to the largest sum


class Screen(NamedTuple):
    """What is known of each block before the search. The last axis counts blocks.

    Attributes:
        sums, squares: The running sums of the rows less the block's first, and of their squares.
        vertices: Bit i is set if a cut after i + 1 rows may be a vertex of the hull.
        gain: The most that two cuts take off the block's squared error, in penalties.
    """

    sums: Array
    squares: Array
    vertices: Array
    gain: Array

    def group(self, block: Array, anchor: Array, first: Array, stop: Array) -> Group:
        """Rows `first` to `stop` of a quiet block whose first row is `anchor`."""
        total = item(self.sums, stop, block) - item(self.sums, first, block)
        squares = item(self.squares, stop, block) - item(self.squares, first, block)
        weight = (stop - first).astype(total.dtype)
        offset = total / weight
        return Group(weight, anchor, offset, squares - total * offset)

    def next_vertex(self, block: Array, first: Array) -> Array:
        """The first place after `first` that may be a cut. The block's end always may."""
        later = item(self.vertices, block) >> first.astype(jnp.uint32)
        return first + lax.population_count(later ^ (later - 1)).astype(jnp.int32)


def _sweep(first: Any, last: Any, look: Callable[[Array, tuple], tuple], extremes: tuple) -> tuple:
    """`look` at each place from `first` to `last`, and perhaps at the last again.

    Several at a time, because a single update of an extreme would be a slow masked store.
    """

    def some(turn: Array, extremes: tuple) -> tuple:
        for i in range(_AT_ONCE):
            extremes = look(jnp.minimum(first + turn * _AT_ONCE + i, last), extremes)
        return extremes

    return repeat((last - first) // _AT_ONCE + 1, some, extremes)


def _running_sums(rows: Array) -> tuple[Array, Array]:
    def add(i: Array, state: tuple) -> tuple:
        total, square, sums, squares = state
        value = item(rows, i) - rows[0]
        total, square = total + value, square + value * value
        return total, square, with_item(sums, total, i + 1), with_item(squares, square, i + 1)

    table = jnp.zeros((BLOCK + 1, rows.shape[1]), rows.dtype)
    return repeat(BLOCK, add, (table[0], table[0], table, table))[2:]


@native
def screen(rows: Array, penalty: Array) -> Screen:
    """The screen of `(blocks, BLOCK)` rows."""
    sums, squares = _running_sums(rows.T)
    places = np.arange(BLOCK + 1)
    inverse = jnp.asarray(1 / np.maximum(places, 1), jnp.float32)
    centred = sums - sums[-1:] * jnp.asarray(places[:, None] / BLOCK, sums.dtype)
    walk = (centred * lax.rsqrt(penalty)).astype(jnp.float32)
    last_part = walk * walk * inverse[::-1, None]
    # The running sums were rounded before they were centred.
    error = (_SLOPE_ERROR * jnp.sqrt(BLOCK * squares[-1] / penalty)).astype(jnp.float32)
    high = jnp.full_like(error, jnp.inf)

    def examine(cut: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        here = item(walk, cut)

        def look_back(other: Array, rises: tuple) -> tuple:
            rise = (item(walk, other) - here) * item(inverse, cut - other)
            return lesser(rise, rises[0]), greater(rise, rises[1])

        def look_ahead(other: Array, rises: tuple) -> tuple:
            change = item(walk, other) - here
            rise = change * item(inverse, other - cut)
            gain = rise * change + item(last_part, other)
            return lesser(rise, rises[0]), greater(rise, rises[1]), greater(gain, rises[2])

        back = _sweep(0, cut - 1, look_back, (high, -high))
        ahead = _sweep(cut + 1, BLOCK, look_ahead, (high, -high, -high))
        vertex = (back[0] + ahead[0] > -error) | (back[1] + ahead[1] < error)
        vertices = state[0] | (vertex.astype(jnp.uint32) << (cut - 1).astype(jnp.uint32))
        return vertices, greater(ahead[2] + here * here * item(inverse, cut), state[1])

    state = (jnp.full(error.shape, 1 << (BLOCK - 1), jnp.uint32), jnp.zeros_like(error))
    vertices, gain = lax.fori_loop(jnp.int32(1), jnp.int32(BLOCK), examine, state)
    return Screen(
        sums, squares, vertices, jnp.where(error < 1e-3, gain, jnp.inf).astype(sums.dtype)
    )
