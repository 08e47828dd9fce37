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
from jaxclust.ordered.cpu.dense import Recurrence
from jaxclust.ordered.cpu.runs import Runs, ScatterRuns
from jaxclust.ordered.search import Spec, span
from jaxclust.runtime.cpu.compiler import materialize, native
from jaxclust.runtime.cpu.lanes import LANES, in_lanes
from jaxclust.runtime.cpu.scalars import get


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
    ends = search(scaled_gap(lower, upper, scale), upper > lower, w, count, ks)
    starts, rows = jnp.pad(ends[:, :-1], ((0, 0), (1, 0))), span(0, len(x))[None, None]
    inside = (rows >= starts[..., None]) & (rows < ends[..., None])
    own = jnp.where(inside, jnp.ones_like(x)[None, None] if w is None else w[None, None], 0)
    heights = jnp.where(inside, scaled_gap(x[starts][..., None], x[None, None], scale), 0)
    weights, unit = own.sum(axis=2), 2 / scale
    means = (own * heights).sum(axis=2) / weights
    costs = jnp.where(inside, own * (heights - means[..., None]) ** 2, 0).sum(axis=2)
    edges = x[jnp.maximum(jnp.pad(ends, ((0, 0), (1, 0))) - 1, 0)]
    return Fit(ks, edges, x[starts] + means * unit, weights, costs * unit * unit)


class _WeightedRuns(Runs):
    """A run's weight, the distance from its mean to its newest value, and its squared error."""

    def __init__(self, gaps: Array, w: Array) -> None:
        self.gaps, self.w, self.zeros = jnp.pad(gaps, ((1, 0), (0, 0))), w, jnp.zeros_like(w[0])

    def empty(self, count: int) -> tuple[Array, ...]:
        return (self._zeros(count),) * 3

    def add(self, runs: Any, row: Array, held: Array, backward: bool) -> tuple[Any, Array]:
        def grown() -> tuple[Array, ...]:
            weight, apart = runs[0], runs[1] + get(self.gaps, row + backward)[None]
            own = jnp.where(held >= 0, get(self.w, row)[None], 0)
            left = apart * weight / (weight + own + jnp.finfo(weight.dtype).tiny)
            return weight + own, left, runs[2] + own * apart * left

        runs = materialize(grown)
        return runs, runs[2]


def _search(gaps: Array, rises: Array, w: Array | None, count: Array, ks: Array, most: int) -> Any:
    """The ends of the classes for each k."""
    runs = ScatterRuns(L2(), None, gaps[:-1, None], None) if w is None else _WeightedRuns(gaps, w)
    ends = span(1, len(gaps))[:, None]
    latest = jnp.where(rises | (ends == count[None]), ends - 1, -1)  # equal values share a class
    recurrence = Recurrence(
        runs, Spec(L2), len(gaps), jnp.pad(latest, ((1, 0), (0, 0))).astype(gaps.dtype)
    )
    table = recurrence.table(most - 1, count.max())
    return lax.map(lambda k: recurrence.partition(table, count, k, most).ends, ks)
