"""Costs that follow from a summary of the segment, where two summaries merge into one.

Nothing is ever subtracted from a running total, so a segment's cost is as accurate as if it
stood alone, however large the values elsewhere in the series are.

A summary is a pytree. Each leaf has one leading axis of its own (the columns, say), and then
the axes of positions. All zeros is the summary of no rows.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.kernel import Rows
from jaxclust.costs.base import BaseCost, segment_of, starts_of, whole_blocks


class Blocks(NamedTuple):
    """Summaries from which any segment is three merges away.

    Attributes:
        inside: `[first, block, last]`: the costs of the segments within one block.
        heads: `[block, last]`: from the start of a block to each of its rows.
        tails: `[block, first]`: from each row to the end of its block.
        spans: `[j, i]`: the whole blocks strictly between i and j.
        context: See `SummaryCost.context`.
    """

    inside: Array
    heads: Any
    tails: Any
    spans: Any
    context: Any


def pick(summary: Any, *index: Any) -> Any:
    """Index the position axes of a summary."""
    return jax.tree.map(lambda a: a[:, *index], summary)


def only(condition: Array, summary: Any) -> Any:
    """The summary where the condition holds, and that of no rows elsewhere."""
    return jax.tree.map(lambda a: jnp.where(condition[None], a, 0), summary)


def _slab(summary: Any, index: Array) -> Any:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, 1, keepdims=False), summary)


class SummaryCost(BaseCost):
    """A cost defined by `summarize`, `merge` and `value`."""

    effort: ClassVar[float] = 10.0

    def summarize(self, x: Array, weights: Array) -> Any:
        """The summary of each single row, with positions `(n,)`."""
        raise NotImplementedError

    def merge(self, left: Any, right: Any) -> Any:
        """The summary of two runs of rows together. Positions of equal rank broadcast."""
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
        return lax.scan(double, summaries, reaches)[0]

    def of_segments(self, rows: Rows, ends: Array) -> Any:
        """The summary of each segment."""
        first = starts_of(ends)[jnp.minimum(segment_of(ends, rows.size), len(ends) - 1)]
        return pick(self.running(self.summarize(rows.x, rows.weights), first), ends - 1)

    def total(self, rows: Rows, ends: Array) -> Array:
        costs = self.value(self.of_segments(rows, ends), self.context(rows.x, rows.weights))
        return jnp.where(starts_of(ends) < ends, costs, 0).sum()

    def prepare(self, x: Array, weights: Array) -> Blocks:
        return self.tabulate(Rows(x, weights, len(x)), max(8, round(len(x) ** (1 / 3))))

    def within_blocks(self, singles: Any, context: Any) -> tuple[Array, Any, Any]:
        """`inside`, `heads` and `tails` of `Blocks`, from single rows at `[block, row]`."""
        lasts = jnp.arange(jax.tree.leaves(singles)[0].shape[2], dtype=jnp.int32)

        def prepend_row(runs: Any, first: Array) -> tuple[Any, Any]:
            row = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, 1, 2), singles)
            runs = self.merge(only(lasts[None, :] >= first, row), runs)
            return runs, (self.value(runs, context), pick(runs, slice(None), -1))

        nothing = jax.tree.map(jnp.zeros_like, singles)
        heads, (inside, tails) = lax.scan(prepend_row, nothing, lasts, reverse=True)
        return inside, heads, jax.tree.map(lambda a: jnp.moveaxis(a, 0, 2), tails)

    def tabulate(self, rows: Rows, block: int) -> Blocks:
        x, weights = whole_blocks(rows, block)
        context = self.context(rows.x, rows.weights)
        count = len(x) // block
        singles = jax.tree.map(
            lambda a: a.reshape(len(a), count, block), self.summarize(x, weights)
        )
        inside, heads, tails = self.within_blocks(singles, context)
        blocks = jnp.arange(count, dtype=jnp.int32)
        whole = pick(heads, slice(None), -1)

        def append_block(runs: Any, j: Array) -> tuple[Any, Any]:
            return self.merge(runs, only(blocks < j, pick(_slab(whole, j), None))), runs

        _, spans = lax.scan(append_block, jax.tree.map(jnp.zeros_like, whole), blocks)
        spans = jax.tree.map(lambda a: jnp.moveaxis(a, 0, 1), spans)
        return Blocks(inside, heads, tails, spans, context)

    def score(self, tables: Blocks, start: Array, end: Array) -> Array:
        block = len(tables.inside)
        (i, first), (j, last) = jnp.divmod(start, block), jnp.divmod(end - 1, block)
        before = self.merge(pick(tables.tails, i, first), pick(tables.spans, j, i))
        across = self.value(self.merge(before, pick(tables.heads, j, last)), tables.context)
        return jnp.where(i == j, tables.inside[first, j, last], across)

    def strip(
        self, tables: Blocks, j: Array, block: int, size: int
    ) -> tuple[Callable[[Array], Array], Array]:
        before = self.merge(tables.tails, pick(_slab(tables.spans, j), slice(None), None))
        heads = pick(_slab(tables.heads, j), None)

        def tile(i: Array) -> Array:
            left = pick(_slab(before, i), slice(None), None)
            return self.value(self.merge(left, heads), tables.context)

        return tile, lax.dynamic_index_in_dim(tables.inside, j, 1, keepdims=False)

    def column(self, tables: Blocks, end: Array, block: int, size: int) -> Array:
        j, last = lax.div(end - 1, jnp.int32(block)), lax.rem(end - 1, jnp.int32(block))
        after = self.merge(_slab(tables.spans, j), pick(tables.heads, j, last, None))
        across = self.value(
            self.merge(tables.tails, pick(after, slice(None), None)), tables.context
        )
        own = jnp.arange(size // block, dtype=jnp.int32)[:, None] == j
        return jnp.where(own, tables.inside[:, j, last][None, :], across).reshape(size)
