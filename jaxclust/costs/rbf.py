"""The kernel cost, summed over pairs of rows a strip at a time, so that no n x n table arises."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.kernel import Rows
from jaxclust.core.precision import matmul
from jaxclust.costs.base import BaseCost, add_columns, ratio, segment_of, whole_blocks
from jaxclust.costs.moments import check_squares
from jaxclust.runtime.tracing import varying_like

_SAMPLE = 512  # rows from which the bandwidth is estimated
_MARKS = 128  # stored columns of pair sums; those between them are recomputed


class Pairs(NamedTuple):
    """`marks[m, i]` sums the terms of row i with the later rows, up to mark m."""

    x: Array
    weights: Array
    gamma: Array
    marks: Array


def _squared_distances(x: Array, y: Array) -> Array:
    return add_columns((x.T[:, :, None] - y.T[:, None, :]) ** 2)


def _median_square(x: Array, weights: Array) -> Array:
    """The median of the positive squared distances between observed rows, or 1 if none is."""
    count, picks = (weights > 0).sum(dtype=jnp.int32), jnp.arange(min(len(x), _SAMPLE))
    picks = picks.astype(jnp.int32)
    spread = picks * (count // _SAMPLE) + picks * (count % _SAMPLE) // _SAMPLE
    seen = jnp.nonzero(weights > 0, size=len(x))[0]
    sample = x[seen[jnp.where(count > _SAMPLE, spread, picks)]]
    squares = _squared_distances(sample, sample)
    used = (squares > 0) & (picks[:, None] < count) & (picks[None, :] < count)
    squares, half = jnp.where(used, squares, jnp.inf), used.sum(dtype=jnp.int32) // 2
    # Positive floats order as their bits do, and counting is far quicker than sorting.
    width = jnp.finfo(x.dtype).bits
    bits = lax.bitcast_convert_type(squares, jnp.int32 if width == 32 else jnp.int64)

    def refine(step: Array, found: Array) -> Array:
        trial = found | (jnp.ones_like(found) << (width - 2 - step).astype(found.dtype))
        return jnp.where((bits < trial).sum(dtype=jnp.int32) < half, trial, found)

    zero = varying_like(jnp.zeros((), bits.dtype), bits)
    middle = lax.fori_loop(jnp.int32(0), jnp.int32(width - 1), refine, zero)
    lower = jnp.where(bits <= middle, squares, 0).max()
    upper = jnp.where(bits > middle, squares, jnp.inf).min()
    upper = jnp.where((bits <= middle).sum(dtype=jnp.int32) > half, lower, upper)
    return jnp.where(half > 0, (lower + upper) / 2, 1)


def pair_terms(pairs: Pairs, x: Array, w: Array, other_x: Array, other_w: Array) -> Array:
    """`[i, r]`: what the pair of row i and the other row r adds to a segment, times its weight."""
    gaps = -2 * jnp.expm1(-pairs.gamma * _squared_distances(x, other_x))
    return w[:, None] * other_w[None, :] * gaps


def _terms(pairs: Pairs, j: Array, block: int) -> Array:
    """`[i, r]`: what the pair of row i and a later row r of block j adds to a segment."""
    x, w = (lax.dynamic_slice_in_dim(a, j * block, block) for a in (pairs.x, pairs.weights))
    terms = pair_terms(pairs, pairs.x, pairs.weights, x, w)
    return jnp.where(_lag(len(pairs.x), j, block) > 0, terms, 0)


def _lag(size: int, j: Array, block: int) -> Array:
    later = j * block + jnp.arange(block, dtype=jnp.int32)
    return later[None, :] - jnp.arange(size, dtype=jnp.int32)[:, None]


def _stride(size: int, block: int) -> int:
    return -(-size // (block * _MARKS))


def _before(pairs: Pairs, j: Array, block: int) -> Array:
    """For each row, the sum of its terms with the later rows that precede block j."""
    stride = _stride(len(pairs.x), block)
    if stride == 1:
        return pairs.marks[j]
    return lax.fori_loop(
        j - j % stride, j, lambda i, s: s + _terms(pairs, i, block).sum(1), pairs.marks[j // stride]
    )


def _from_each(values: Array) -> Array:
    return lax.cumsum(values, axis=0, reverse=True)


class RBF(BaseCost):
    """The scatter about the segment's mean in the feature space of `exp(-gamma |x - y|^2)`.

    Finds changes of any kind in the distribution.

    Attributes:
        gamma: By default 1 over the median of the positive squared distances between rows, of
            which at most 512, evenly spaced, are used.
    """

    gamma: Any = None

    likelihood: ClassVar[bool] = False
    shifts: ClassVar[bool] = True
    effort: ClassVar[float] = 300.0
    domain: ClassVar[str] = "a positive gamma"

    def accepts(self, x: Array) -> Array:
        return jnp.full(x.shape, self.gamma is None or self.gamma > 0)

    def check(self, rows: Rows) -> Array:
        return jnp.maximum(super().check(rows), check_squares(rows))

    def pairs(self, rows: Rows, block: int) -> Pairs:
        """The rows in whole blocks, with the bandwidth and without stored sums."""
        gamma = 1 / _median_square(rows.x, rows.weights) if self.gamma is None else self.gamma
        x, weights = whole_blocks(rows, block)
        return Pairs(x, weights, jnp.asarray(gamma, x.dtype), weights[None] * 0)

    def prepare(self, x: Array, weights: Array) -> Pairs:
        return self.tabulate(Rows(x, weights, len(x)), 16)

    def score(self, tables: Pairs, start: Array, end: Array) -> Array:
        def one(span: tuple[Array, Array]) -> Array:
            return self.column(tables, span[1], 16, len(tables.x))[span[0]]

        return lax.map(one, (start.ravel(), end.ravel().astype(jnp.int32))).reshape(start.shape)

    def tabulate(self, rows: Rows, block: int) -> Pairs:
        pairs = self.pairs(rows, block)
        count, stride = len(pairs.x) // block, _stride(len(pairs.x), block)

        def leap(sums: Array, first: Array) -> tuple[Array, Array]:
            def add(i: Array, sums: Array) -> Array:
                return sums + _terms(pairs, jnp.minimum(first + i, count - 1), block).sum(axis=1)

            return lax.fori_loop(jnp.int32(0), jnp.int32(stride), add, sums), sums

        firsts = jnp.arange(0, count, stride, dtype=jnp.int32)
        zeros = varying_like(pairs.marks[0], pairs)
        return pairs._replace(marks=lax.scan(leap, zeros, firsts)[1])

    def strip(
        self, tables: Pairs, j: Array, block: int, size: int
    ) -> tuple[Callable[[Array], Array], Array]:
        up_to = jnp.triu(jnp.ones((block, block), tables.x.dtype))
        sums = _before(tables, j, block)[:, None] + matmul(_terms(tables, j, block), up_to)
        weights = jnp.where(_lag(size, j, block) >= 0, tables.weights[:, None], 0)
        costs = ratio(_from_each(sums), _from_each(weights))

        def tile(i: Array) -> Array:
            return lax.dynamic_slice_in_dim(costs, i * block, block)

        return tile, tile(j)

    def column(self, tables: Pairs, end: Array, block: int, size: int) -> Array:
        j, rows = (end - 1) // block, jnp.arange(size, dtype=jnp.int32)
        inside = j * block + rows[None, :block] < end
        sums = _before(tables, j, block) + jnp.where(inside, _terms(tables, j, block), 0).sum(1)
        return ratio(_from_each(sums), _from_each(jnp.where(rows < end, tables.weights, 0)))

    def total(self, rows: Rows, ends: Array) -> Array:
        block = min(64, rows.size)
        pairs = self.pairs(rows, block)
        labels = segment_of(ends, len(pairs.x))
        weight = jax.ops.segment_sum(pairs.weights, labels, len(ends) + 1)[labels]

        @jax.checkpoint
        def part(j: Array) -> Array:
            together = labels[:, None] == lax.dynamic_slice_in_dim(labels, j * block, block)[None]
            return ratio(jnp.where(together, _terms(pairs, j, block), 0).sum(axis=1), weight).sum()

        return lax.map(part, jnp.arange(len(pairs.x) // block, dtype=jnp.int32)).sum()
