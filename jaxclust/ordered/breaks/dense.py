"""The best classes of a few sorted values under squared error, from every pair of positions.

This is quadratic, but the problems of a batch take each step together, as the lanes of a vector.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.costs.moments import L2
from jaxclust.ordered.breaks.distinct import distinct
from jaxclust.ordered.breaks.results import Fit
from jaxclust.ordered.breaks.squared import gap_scale, scaled_gap
from jaxclust.ordered.lane_table import Runs, fill_table
from jaxclust.ordered.search import Spec
from jaxclust.runtime.cpu.compiler import materialize, native
from jaxclust.runtime.cpu.extremes import lesser, unmasked
from jaxclust.runtime.cpu.lanes import LANES, in_lanes
from jaxclust.runtime.cpu.scalars import get, repeat


def suits(size: int, most: int) -> bool:
    """Whether a problem is small enough for a batch of them to be quickest this way."""
    return size <= 1024 and size * most <= 2**16


def dense_fits(x: Array, w: Array | None, ks: Array, most: int) -> Fit:
    """The best classes of sorted values for each of the `ks`, stacked."""
    count = jnp.isfinite(x).sum(dtype=jnp.int32)
    if w is not None:
        x, w, count, _ = native(distinct)(x, w)
    last = jnp.maximum(count - 1, 0)
    inner = jnp.arange(len(x), dtype=jnp.int32) < last
    lower, upper = jnp.where(inner, x, 0), jnp.where(inner, jnp.append(x[1:], x[-1]), 0)
    steps = (upper > lower).sum(dtype=jnp.int32)

    def too_small(scale: Array, least: float) -> Array:
        visible = (scaled_gap(lower, upper, scale) > least).sum(dtype=jnp.int32)
        return visible < jnp.minimum(most, steps)

    scale, ks = gap_scale(x[0], x[last], too_small), jnp.minimum(ks, steps + 1)
    search = in_lanes(functools.partial(_search, most=most), LANES)
    starts, lefts, weights, costs = search(
        scaled_gap(lower, upper, scale), upper > lower, w, count, ks
    )
    unit, used = 2 / scale, jnp.arange(most, dtype=jnp.int32)[None] < ks[:, None]
    edges = x[jnp.maximum(jnp.pad(starts, ((0, 0), (0, 1)), constant_values=count) - 1, 0)]
    centers = jnp.where(used, x[starts] + lefts * unit, jnp.nan)
    return Fit(ks, edges, centers, weights, costs * unit * unit)


def _prepend(run: tuple[Array, ...], gap: Array, own: Array) -> tuple[Array, ...]:
    """A run's weight, mean above its first value and squared error, after one more value."""
    weight, left, squares = run
    apart = gap + left
    left = apart * weight / (weight + own + jnp.finfo(weight.dtype).tiny)
    return weight + own, left, squares + own * apart * left


class _WeightedRuns(Runs):
    """`_prepend` serves for appending too, with the mean measured from the last value."""

    def __init__(self, gaps: Array, w: Array) -> None:
        super().__init__(gaps)
        self.w = w

    def empty(self, count: int) -> tuple[Array, ...]:
        return super().empty(count)[:1] * 3

    def grow(self, runs: Any, row: Array, held: Array, backward: bool = False) -> Any:
        own = jnp.where(held >= 0, get(self.w, row)[None], 0)[None]
        return materialize(lambda: _prepend(runs, get(self.steps, row + backward)[None], own))


def _search(gaps: Array, rises: Array, w: Array | None, count: Array, ks: Array, most: int) -> Any:
    """For each k and class: its start, mean above its first value, weight and squared error."""
    steps, dtype = gaps[:-1, None], gaps.dtype
    runs = Runs(steps) if w is None else _WeightedRuns(steps, w)
    zero, slack = jnp.zeros_like(gaps[0]), 1 + 4 * jnp.finfo(dtype).eps
    bars = jnp.pad(jnp.where(rises[:-1], zero[None], jnp.inf), ((1, 0), (0, 0)))  # equal values
    table = fill_table(runs, Spec(L2), len(gaps), most - 1, count.max(), bars)

    def trace_back(k: Array) -> Any:
        def one_class(end: Array, number: Array) -> Any:
            end = jnp.where(number < k, end, 0)  # an unused class takes no values
            top = end.max().astype(jnp.int32)

            def step(i: Array, state: Any) -> Any:
                run, least, found = state
                start = top - 1 - i
                at = start.astype(dtype)
                run = runs.grow(run, start, (end - (at + 1))[None], backward=True)
                loss = get(table, start, number) + get(bars, start) + run[-1][0, 0]
                loss = jnp.where(at < end, loss, jnp.inf)
                better = (at < end) & (loss <= least * slack)  # a tie goes to the earlier start
                offered = at, *(field[0, 0] for field in run)
                found = [jnp.where(better, a, b) for a, b in zip(offered, found, strict=True)]
                return run, unmasked(lesser(least, loss)), list(map(unmasked, found))

            empty = runs.empty(1)
            first = empty, zero + jnp.inf, [count.astype(dtype), *[zero] * len(empty)]
            start, *run = repeat(top - number, step, first)[2]
            if w is None:
                weight = jnp.maximum(end - start, 0)
                run = [weight, run[0] / jnp.maximum(weight, 1), run[1]]
            return start, (start.astype(jnp.int32), run[1], run[0], run[2])

        numbers = jnp.arange(most, dtype=jnp.int32)
        return lax.scan(one_class, count.astype(dtype), numbers, reverse=True)[1]

    return lax.map(trace_back, ks)
