"""Fisher's table of squared errors, for many short series as vector lanes.

A block of starts stays in cache while every later end is offered to it. All arrays have the series
on their last axis, so each step is a plain vector loop. This is code for `in_lanes`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.costs.base import add_columns
from jaxclust.costs.moments import L2, Mean, Moments
from jaxclust.ordered.search import Spec
from jaxclust.runtime.cpu.compiler import materialize
from jaxclust.runtime.cpu.extremes import least_of
from jaxclust.runtime.cpu.lanes import LANES
from jaxclust.runtime.cpu.scalars import get, part, put, repeat


class Runs:
    """Runs of rows that grow by one row at a time, without weights.

    A run keeps the sum of its rows' distances from the newest one. Only differences of neighbours
    enter it, so an offset costs no digits, and whole numbers stay exact.
    """

    def __init__(self, steps: Array) -> None:
        """`steps` `(n - 1, d, lanes)` lead from each row to the next."""
        self.steps = jnp.pad(steps, ((1, 1), (0, 0), (0, 0)))
        self.zeros = jnp.zeros_like(self.steps[0])

    def empty(self, count: int) -> Any:
        """That many runs of no rows. The last leaf is their squared error, `(1, count, lanes)`."""
        sums = self.zeros[:, None].repeat(count, axis=1)
        return sums, sums[:1]

    def grow(self, runs: Any, row: Array, held: Array, backward: bool = False) -> Any:
        """Add a row to runs of `held` rows. A run that holds fewer than 0 has not begun."""
        count = jnp.where(held > 0, held, 0)[None]
        share = 1 / jnp.where(count > 0, count * (count + 1), 1)
        sums = materialize(lambda: runs[0] + count * get(self.steps, row + backward)[:, None])
        return sums, materialize(lambda: runs[1] + add_columns(sums * share * sums)[None])


class WeightedRuns(Runs):
    """A row of little weight may lie anywhere, so these keep their means relative to an anchor."""

    def __init__(self, x: Array, w: Array) -> None:
        self.x, self.w, self.zeros = x, w, jnp.zeros_like(x[0])

    def empty(self, count: int) -> Moments:
        columns, one = super().empty(count)
        return Moments(Mean(one, columns, columns), one)

    def grow(self, runs: Moments, row: Array, held: Array, backward: bool = False) -> Moments:
        weight = jnp.where(held >= 0, get(self.w, row)[None], 0)[None]
        zero = jnp.zeros((1, 1, 1), weight.dtype)
        added = Moments(Mean(weight, get(self.x, row)[:, None], zero), zero)
        return materialize(lambda: L2().merge(runs, added))


def admits(spec: Spec, lengths: Array) -> Array:
    """Whether segments of these lengths keep to the size limits."""
    fits = lengths >= spec.min_size
    return fits if spec.max_size is None else fits & (lengths <= spec.max_size)


def fill_table(
    runs: Runs, spec: Spec, size: int, layers: int, top: Array, bars: Array | None = None
) -> Array:
    """`[t, k]`: the least loss of the first t rows in k segments, for t up to `top`.

    Args:
        bars: `(size, lanes)`, added to the loss of a cut before each row. Infinity forbids it.
    """
    lanes, dtype = runs.zeros.shape[1], runs.zeros.dtype
    table = put(jnp.full((size + 1, layers + 1, lanes), jnp.inf, dtype), runs.zeros[0], 0, 0)

    def from_the_first(row: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
        run = runs.grow(state[0], row, row.astype(dtype)[None, None])
        losses = jnp.where(admits(spec, row + 1), run[-1], jnp.inf)
        return run, put(state[1], losses, row + 1, 1)

    if layers > 0:
        table = repeat(top, from_the_first, (runs.empty(1), table))[1]
    if layers < 2:
        return table
    block = 5 if lanes >= LANES else 12  # what stays in the first-level cache
    shape, slots = (1, layers - 1, lanes), jnp.arange(block, dtype=jnp.int32)[:, None]

    def from_block(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def offer(step: Array, state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            run, before, table = state
            row = number * block + step
            run = runs.grow(run, row, (step - slots).astype(dtype))

            def take_in(zero: Array, before: Array) -> Array:
                # Flat, or the copy is scalar code. `zero` keeps it from being hoisted.
                losses = part(table.reshape(size + 1, -1), (row + zero, lanes), before[:1].shape)
                if bars is not None:
                    losses = losses.reshape(shape) + get(bars, row + zero)[None, None]
                return put(before, losses.reshape(-1), step)

            before = repeat(step < block, take_in, before)
            terms = [part(table, (row + 1, 2, 0), shape)]
            for slot in range(block):  # an inadmissible start reads the last row, which is inf
                place = jnp.where(admits(spec, step + 1 - slot), slot, block)
                losses = part(before.reshape(-1, *shape[1:]), (place, 0, 0), shape)
                terms.append(losses + run[-1][:, slot, None])
            return run, before, put(table, least_of(terms), row + 1, 2)

        steps = jnp.minimum(top - number * block, (spec.max_size or size) + block)
        return repeat(steps, offer, (runs.empty(block), *state))[1:]

    before = jnp.full((block + 1, (layers - 1) * lanes), jnp.inf, dtype)
    return repeat(lax.div(top + block - 1, jnp.int32(block)), from_block, (before, table))[1]
