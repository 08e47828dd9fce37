"""The kernel cost, summed over pairs of rows a strip at a time, so that no n x n table arises."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.kernel import Rows
from jaxclust.costs.base import BaseCost, Score, add_columns, ratio, segment_of
from jaxclust.costs.moments import check_squares
from jaxclust.runtime.tracing import varying_like

_SAMPLE = 512  # rows from which the bandwidth is estimated


class Pairs(NamedTuple):
    """`sums[i]` adds up the terms of row i with the later rows that precede the current strip."""

    x: Array
    weights: Array
    gamma: Array
    sums: Array


def _squared_distances(x: Array, y: Array) -> Array:
    return add_columns((x.T[:, :, None] - y.T[:, None, :]) ** 2)


def bisect_rank(bits: Array, count: Array) -> Array:
    """A bound from the `count`-th least of these positive integers up to, but not on, the next."""

    def refine(found: Array, bit: Array) -> tuple[Array, None]:
        trial = found | (jnp.ones_like(found) << bit)
        return jnp.where((bits < trial).sum(dtype=jnp.int32) < count, trial, found), None

    places = jnp.arange(jnp.iinfo(bits.dtype).bits - 1, dtype=bits.dtype)
    return lax.scan(refine, varying_like(jnp.zeros((), bits.dtype), bits), places, reverse=True)[0]


def _median_square(x: Array, weights: Array, bisect: Callable[..., Array]) -> Array:
    """The median of the positive squared distances between observed rows, or 1 if none is."""
    count, picks = (weights > 0).sum(dtype=jnp.int32), jnp.arange(min(len(x), _SAMPLE))
    picks = picks.astype(jnp.int32)
    spread = picks * (count // _SAMPLE) + picks * (count % _SAMPLE) // _SAMPLE
    seen = jnp.nonzero(weights > 0, size=len(x))[0]
    sample = x[seen[jnp.where(count > _SAMPLE, spread, picks)]]
    # Each pair once: a row with those up to half the sample further on, cyclically.
    lags = picks[: len(picks) // 2 + 1, None]
    others = (picks[None] + lags) % len(picks)
    squares = add_columns((sample.T[:, None] - sample.T[:, others]) ** 2)
    used = (squares > 0) & (picks[None] < count) & (others < count)
    used &= (2 * lags < len(picks)) | (picks[None] < others)
    squares, pairs = jnp.where(used, squares, jnp.inf), used.sum(dtype=jnp.int32)
    # Positive floats order as their bits do, and counting is far quicker than sorting.
    bits = lax.bitcast_convert_type(squares, f"int{jnp.finfo(x.dtype).bits}")
    below = bits <= bisect(bits, (pairs + 1) // 2)
    lower, upper = jnp.where(below, squares, 0).max(), jnp.where(below, jnp.inf, squares).min()
    upper = jnp.where(2 * below.sum(dtype=jnp.int32) > pairs, lower, upper)
    return jnp.where(pairs > 0, (lower + upper) / 2, 1)


def pair_terms(pairs: Pairs, x: Array, w: Array, other_x: Array, other_w: Array) -> Array:
    """`[i, r]`: what the pair of row i and the other row r adds to a segment, times its weight."""
    gaps = -2 * jnp.expm1(-pairs.gamma * _squared_distances(x, other_x))
    return w[:, None] * other_w[None, :] * gaps


def _terms(pairs: Pairs, later: Array) -> Array:
    """`[i, r]`: `pair_terms` of row i with row `later[r]`, or 0 if that does not follow it."""
    rows = jnp.arange(len(pairs.x), dtype=jnp.int32)
    terms = pair_terms(pairs, pairs.x, pairs.weights, pairs.x[later], pairs.weights[later])
    return jnp.where((rows[:, None] < later[None]) & (later[None] < len(rows)), terms, 0)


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

    @classmethod
    def table_size(cls, n: int, d: int) -> float:
        return 40.0 + d

    @classmethod
    def score_size(cls, n: int, d: int) -> int:
        return 8 + n // 64  # a strip holds the terms of every row

    def accepts(self, x: Array) -> Array:
        return jnp.full(x.shape, self.gamma is None or self.gamma > 0)

    def check(self, rows: Rows) -> Array:
        return jnp.maximum(super().check(rows), check_squares(rows))

    def bandwidth(self, rows: Rows, bisect: Callable[..., Array] = bisect_rank) -> Array:
        """`gamma`, or its default for these rows."""
        if self.gamma is None:
            return 1 / _median_square(rows.x, rows.weights, bisect)
        return jnp.asarray(self.gamma, rows.x.dtype)

    def tabulate(self, rows: Rows) -> Pairs:
        return Pairs(rows.x, rows.weights, self.bandwidth(rows), rows.weights * 0)

    def strip(self, tables: Pairs, first: Array, width: int) -> tuple[Pairs, Score]:
        rows, ends = (jnp.arange(count, dtype=jnp.int32) for count in (len(tables.x), width + 1))
        ends += first
        sums = jnp.cumsum(jnp.hstack([tables.sums[:, None], _terms(tables, ends[:-1])]), axis=1)
        weights = jnp.where(rows[:, None] < ends[None], tables.weights[:, None], 0)
        costs = ratio(*(lax.cumsum(terms, axis=0, reverse=True) for terms in (sums, weights)))
        return tables._replace(sums=sums[:, -1]), lambda start, end: costs[start, end - first]

    def prepare(self, x: Array, weights: Array) -> Array:
        """Every cost, `[start, end]`. The searches read strips instead."""
        score = self.strip(self.tabulate(Rows(x, weights, len(x))), jnp.int32(0), len(x))[1]
        return score(*jnp.indices((len(x), len(x) + 1), jnp.int32))

    def score(self, tables: Array, start: Array, end: Array) -> Array:
        return tables[start, end]

    def total(self, rows: Rows, ends: Array) -> Array:
        pairs, labels, block = self.tabulate(rows), segment_of(ends, rows.size), min(64, rows.size)
        weight = jax.ops.segment_sum(pairs.weights, labels, len(ends) + 1)[labels]

        @jax.checkpoint
        def part(later: Array) -> Array:
            terms = jnp.where(labels[:, None] == labels[later][None], _terms(pairs, later), 0)
            return ratio(terms.sum(axis=1), weight).sum()

        places = jnp.arange(rows.size + -rows.size % block, dtype=jnp.int32)
        return lax.map(part, places.reshape(-1, block)).sum()
