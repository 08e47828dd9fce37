"""Costs that follow from a summary of the segment, where two summaries merge into one.

Nothing is ever subtracted from a running total, so a segment's cost is as accurate as if it
stood alone, however large the values elsewhere in the series are.

A summary is a pytree. Each leaf has one leading axis of its own (the columns, say), and then
the axes of positions. All zeros is the summary of no rows.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.kernel import Rows
from jaxclust.costs.base import BaseCost, segment_of, starts_of
from jaxclust.runtime.tracing import varying_like


def pick(summary: Any, *index: Any) -> Any:
    """Index the position axes of a summary."""
    return jax.tree.map(lambda a: a[:, *index], summary)


def only(condition: Array, summary: Any) -> Any:
    """The summary where the condition holds, and that of no rows elsewhere."""
    return jax.tree.map(lambda a: jnp.where(condition[None], a, 0), summary)


def by_column(context: Array, leaf: Array) -> Array:
    """A context `(d, ...)` with the position axes that it needs to meet a summary's leaf."""
    return jnp.expand_dims(context, range(1, 1 + leaf.ndim - context.ndim))


class SummaryCost(BaseCost):
    """A cost defined by `summarize`, `merge` and `value`."""

    effort: ClassVar[float] = 10.0

    @classmethod
    def table_size(cls, n: int, d: int) -> float:
        return cls.score_size(n, d) * (n.bit_length() + 2.0)

    def summarize(self, x: Array, weights: Array) -> Any:
        """The summary of each single row, with positions `(n,)`."""
        raise NotImplementedError

    def merge(self, left: Any, right: Any) -> Any:
        """The summary of two sets of rows together. Positions of equal rank broadcast."""
        raise NotImplementedError

    def value(self, summary: Any, context: Any) -> Array:
        """The cost at each position of a summary."""
        raise NotImplementedError

    def context(self, x: Array, weights: Array) -> Any:
        """What `value` must know of the whole series, such as a floor for the variance."""
        return None

    def running(self, summaries: Any, first: Array) -> Any:
        """For each row i, the merge of the rows from `first[i]` to i. O(n log n)."""
        rows = jnp.arange(len(first), dtype=jnp.int32)

        def double(state: Any, reach: Array) -> tuple[Any, None]:
            earlier = jax.tree.map(lambda a: jnp.roll(a, reach, axis=1), state)
            return self.merge(only(rows - reach >= first, earlier), state), None

        reaches = 2 ** jnp.arange((len(first) - 1).bit_length(), dtype=jnp.int32)
        return lax.scan(double, varying_like(summaries, summaries, first), reaches)[0]

    def of_segments(self, rows: Rows, ends: Array) -> Any:
        """The summary of each segment."""
        first = starts_of(ends)[jnp.minimum(segment_of(ends, rows.size), len(ends) - 1)]
        return pick(self.running(self.summarize(rows.x, rows.weights), first), ends - 1)

    def total(self, rows: Rows, ends: Array) -> Array:
        costs = self.value(self.of_segments(rows, ends), self.context(rows.x, rows.weights))
        return jnp.where(starts_of(ends) < ends, costs, 0).sum()

    def prepare(self, x: Array, weights: Array) -> tuple[Any, Any]:
        """A disjoint sparse table, from which any segment is one merge away, and the context.

        At level l the rows fall into pairs of blocks of `2**l`. Entry `[l, i]` sums up the rows
        from row i to the middle of its pair.
        """
        rows = jnp.arange(len(x), dtype=jnp.int32)

        def either(condition: Array, a: Any, b: Any) -> Any:
            return jax.tree.map(lambda a, b: jnp.where(condition[None], a, b), a, b)

        def double(state: tuple[Any, Any], block: Array) -> tuple[tuple[Any, Any], Any]:
            heads, tails = state  # from the start of each row's block, and to its end
            upper, partner = rows & block != 0, (rows ^ block) & -block
            inward = either(upper, heads, tails)
            both = self.merge(inward, only(partner < len(x), pick(tails, partner)))
            return (either(upper, both, heads), either(upper, tails, both)), inward

        singles = varying_like(self.summarize(x, weights), x, weights)
        blocks = 2 ** jnp.arange(max(len(x) - 1, 1).bit_length(), dtype=jnp.int32)
        levels = lax.scan(double, (singles, singles), blocks)[1]
        return jax.tree.map(lambda a: a.swapaxes(0, 1), levels), self.context(x, weights)

    def score(self, tables: tuple[Any, Any], start: Array, end: Array) -> Array:
        (levels, context), last = tables, end - 1
        level = jnp.maximum(31 - lax.clz((start ^ last).astype(jnp.int32)), 0)
        halves = pick(levels, level, start), only(start < last, pick(levels, level, last))
        return self.value(self.merge(*halves), context)
