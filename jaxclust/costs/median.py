"""The absolute-error cost, from a wavelet matrix that finds any range's median in O(log n)."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.kernel import Rows
from jaxclust.core.status import Status, first_status
from jaxclust.costs import double_word
from jaxclust.costs.base import BaseCost, segment_of, starts_of
from jaxclust.costs.double_word import DoubleWord
from jaxclust.runtime.tracing import varying_like


class Wavelet(NamedTuple):
    """One column, sorted stably by one bit of its ranks after another, the highest first.

    Attributes:
        lows: `[level, i]`: how many of a level's first i entries have a zero bit.
        weights, values: The sums of w and of w x over those entries. `weights` is None where
            every row counts once. An extra last level sums over all rows in their own order.
        rows, leaves: The row and the value of each entry after the last level.
    """

    lows: Array
    weights: DoubleWord | None
    values: DoubleWord
    rows: Array
    leaves: Array


def _build(x: Array, weights: Array | None) -> Wavelet:
    n = len(x)
    places = jnp.arange(n, dtype=jnp.int32)
    order = lax.sort((x, places), num_keys=1)[1]
    ranks = jnp.zeros_like(places).at[order].set(places, unique_indices=True)

    def split(rows: Array, bit: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        low = (ranks[rows] >> bit) & 1 == 0
        lows = jnp.pad(jnp.cumsum(low, dtype=jnp.int32), (1, 0))
        target = jnp.where(low, lows[:-1], lows[-1] + places - lows[:-1])
        return rows.at[target].set(rows, unique_indices=True), (rows, low, lows)

    bits = jnp.arange(max(n - 1, 1).bit_length(), dtype=jnp.int32)[::-1]
    last, levels = lax.scan(split, varying_like(places, x), bits)
    rows, low, lows = levels
    rows, low = jnp.vstack([rows, places]), jnp.vstack([low, jnp.ones(n, bool)])

    def sums(terms: DoubleWord) -> DoubleWord:
        return double_word.running_sum(jax.tree.map(lambda a: jnp.where(low, a[rows], 0), terms))

    if weights is None:
        return Wavelet(lows, None, sums(double_word.widen(x)), last, x[last])
    return Wavelet(
        lows, sums(double_word.widen(weights)), sums(double_word.product(weights, x)), last, x[last]
    )


def _at(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _between(sums: DoubleWord, start: Array, end: Array) -> DoubleWord:
    return double_word.subtract(*((_at(sums[0], i), _at(sums[1], i)) for i in (end, start)))


def _descend(tree: Wavelet, start: Array, end: Array) -> tuple[Array, DoubleWord, DoubleWord]:
    """The entry of each range's median, and the sums of w and of w x above it less those below.

    The median's own row counts as above.
    """

    def weigh(weights: DoubleWord | None, start: Array, end: Array, count: Array) -> DoubleWord:
        if weights is None:
            return double_word.widen(count.astype(tree.leaves.dtype))
        return _between(weights, start, end)

    def step(state: tuple, level: tuple) -> tuple[tuple, None]:
        (start, end, weight, value), (lows, weights, values) = state, level
        first, stop = _at(lows, start), _at(lows, end)
        low_weight = weigh(weights, start, end, stop - first)
        low_value = _between(values, start, end)
        if weights is None:
            moved = (weight[0] - 2 * low_weight[0], weight[1])
        else:
            moved = double_word.subtract(weight, (2 * low_weight[0], 2 * low_weight[1]))
        up = (stop == first) | ((moved[0] + moved[1] > 0) & (stop - first < end - start))
        above = (
            lows[-1] + start - first,
            lows[-1] + end - stop,
            moved,
            double_word.subtract(value, (2 * low_value[0], 2 * low_value[1])),
        )
        below = (first, stop, weight, value)
        return jax.tree.map(lambda a, b: jnp.where(up, a, b), above, below), None

    weights, values = jax.tree.map(lambda a: a[-1], (tree.weights, tree.values))
    state = (start, end, weigh(weights, start, end, end - start), _between(values, start, end))
    levels = (tree.lows, *jax.tree.map(lambda a: a[:-1], (tree.weights, tree.values)))
    (entry, _, weight, value), _ = lax.scan(step, varying_like(state, state, tree), levels)
    return entry, weight, value


def _deviations(tree: Wavelet, start: Array, end: Array) -> Array:
    entry, weight, value = _descend(tree, start, end)
    median = _at(tree.leaves, entry)
    high, low = double_word.subtract(value, double_word.product(median, weight[0]))
    return jnp.maximum(high + (low - median * weight[1]), 0)


def _forest(x: Array, weights: Array | None) -> Wavelet:
    """A wavelet for each column, about an observed value where that shift is exact."""
    origin = x[:1] if weights is None else x[jnp.argmax(weights)][None]
    seen = jnp.ones((1, 1), bool) if weights is None else weights[:, None] > 0
    exact = double_word.subtract(double_word.widen(x), double_word.widen(origin))[1] == 0
    x = jnp.where((exact | ~seen).all(axis=0, keepdims=True), x - origin, x)
    return jax.vmap(_build, (1, None))(x, weights)


class L1(BaseCost):
    """The weighted sum of absolute deviations from the segment's median. Resists outliers.

    Columns have their own medians. One segment takes O(log n), and the tables O(n log n) memory.
    """

    likelihood: ClassVar[bool] = False
    shifts: ClassVar[bool] = True
    power: ClassVar[int | None] = 1
    effort: ClassVar[float] = 500.0

    def check(self, rows: Rows) -> Array:
        bulk = (rows.weights[:, None] * jnp.abs(rows.x)).sum()
        return first_status((~(bulk < float(jnp.finfo(bulk.dtype).max) / 8), Status.OVERFLOW))

    def prepare(self, x: Array, weights: Array) -> Wavelet:
        return _forest(x, weights)

    def tabulate(self, rows: Rows) -> Wavelet:
        return _forest(rows.x, rows.w)

    def score(self, tables: Wavelet, start: Array, end: Array) -> Array:
        return jax.vmap(lambda tree: _deviations(tree, start, end))(tables).sum(axis=0)

    def residuals(self, rows: Rows, ends: Array) -> Array:
        """`x` less the median of its segment."""
        start = jnp.minimum(starts_of(ends), ends - 1)
        trees = _forest(*lax.stop_gradient((rows.x, rows.w)))
        middles = jax.vmap(lambda tree: tree.rows[_descend(tree, start, ends)[0]], out_axes=1)(
            trees
        )
        labels = jnp.minimum(segment_of(ends, rows.size), len(ends) - 1)
        return rows.x - jnp.take_along_axis(rows.x, middles, axis=0)[labels]

    def total(self, rows: Rows, ends: Array) -> Array:
        return (rows.weights[:, None] * jnp.abs(self.residuals(rows, ends))).sum()
