"""A cost as inequality pruning reads it: from the live starts to one block of ends at a time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.arrays import pad_to
from jaxclust.core.kernel import Rows
from jaxclust.core.precision import matmul
from jaxclust.costs.base import BaseCost, ratio
from jaxclust.costs.factors import FactorCost
from jaxclust.costs.rbf import RBF, Pairs, pair_terms
from jaxclust.costs.summaries import SummaryCost, only, pick
from jaxclust.ordered.search import span
from jaxclust.runtime.cpu.compiler import native
from jaxclust.runtime.cpu.elementary import with_vector_logs

BLOCK = 32
"""The ends that are settled together."""

STRIP = 16 * BLOCK
"""The starts that are brought up to date together, and the rows of a stage."""


def _whole_strips(rows: Rows) -> Rows:
    size = rows.size + -rows.size % STRIP
    w = None if rows.w is None else pad_to(rows.w, (size,))
    return Rows(pad_to(rows.x, (size, rows.x.shape[1])), w, rows.n)


def _slice(tree: Any, first: Array, count: int, axis: int) -> Any:
    return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, count, axis), tree)


@native
def _read_strip(tree: Any, first: Array) -> Any:
    """One strip along the last axis, in a call of its own.

    XLA would otherwise fuse the reading of one leaf into the writing of another, and then copy
    whole tables to keep the two apart. It drops an `optimization_barrier` before it fuses.
    """
    return _slice(tree, first, STRIP, -1)


def _update(tree: Any, part: Any, first: Array, axis: int) -> Any:
    return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, first, axis), tree, part)


class Tiles:
    """Reads any cost through `score`. Subclasses keep running totals for the live starts.

    `at` is always the first row of the current block, whose ends are `at + 1` to `at + BLOCK`.
    Costs from a start to an end that does not follow it are arbitrary.
    """

    def __init__(self, cost: Any) -> None:
        self.cost = cost

    def start(self, rows: Rows) -> Any:
        """The tables before the first block, for the rows padded to whole strips."""
        return self.cost.tabulate(_whole_strips(rows))

    def open_strip(self, tables: Any, first: Array) -> tuple[Any, Any]:
        """The tables, and local ones for the blocks of the strip from `first` on."""
        return tables, None

    def open_block(self, tables: Any, local: Any, at: Array, oldest: Array) -> tuple[Any, Any]:
        """The tables, and local ones for one block. No start before `oldest` is read again."""
        return tables, None

    def tile(self, tables: Any, local: Any, at: Array, first: Array, count: int) -> Array:
        """The costs `(count, BLOCK)` from the starts at `first`, which precede the block."""
        start, end = jnp.broadcast_arrays(span(first, count)[:, None], span(at + 1, BLOCK)[None])
        return self.cost.score(tables, jnp.minimum(start, end - 1), end)

    def inside(self, tables: Any, local: Any, at: Array) -> Array:
        """The costs from the starts within the block."""
        return self.tile(tables, local, at, at, BLOCK)

    def close(self, tables: Any, local: Any, at: Array, first: Array) -> tuple[Any, Array]:
        """The tables with one strip of starts past the block, and their costs up to `at`."""
        end = jnp.full(STRIP, jnp.maximum(at, 1))
        return tables, self.cost.score(tables, jnp.minimum(span(first, STRIP), end - 1), end)


class SummaryTiles(Tiles):
    """Keeps for each live start the summary of the rows from there to the current block."""

    def __init__(self, cost: SummaryCost) -> None:
        self.cost = cost
        self.merge, self.value = with_vector_logs(cost.merge), with_vector_logs(cost.value)

    def start(self, rows: Rows) -> Any:
        padded = _whole_strips(rows)
        singles = self.cost.summarize(padded.x, padded.weights)
        return singles, self.cost.context(rows.x, rows.weights)

    def open_strip(self, tables: Any, first: Array) -> tuple[Any, Any]:
        runs, context = tables
        singles = jax.tree.map(
            lambda a: a.reshape(len(a), STRIP // BLOCK, BLOCK), _slice(runs, first, STRIP, 1)
        )

        def prepend_row(runs: Any, start: Array) -> tuple[Any, Any]:
            """The runs from one start in each block to each later row of that block."""
            runs = self.merge(
                only(span(0, BLOCK)[None] >= start, _slice(singles, start, 1, 2)), runs
            )
            return runs, (self.value(runs, context), pick(runs, slice(None), -1))

        nothing = jax.tree.map(jnp.zeros_like, singles)
        heads, (inside, tails) = lax.scan(prepend_row, nothing, span(0, BLOCK), reverse=True)
        tails = jax.tree.map(lambda a: jnp.moveaxis(a, 0, 2).reshape(a.shape[1], STRIP), tails)
        return (_update(runs, tails, first, 1), context), (inside, heads)

    def open_block(self, tables: Any, local: Any, at: Array, oldest: Array) -> tuple[Any, Any]:
        return tables, _slice(local, at % STRIP // BLOCK, 1, 1)

    def tile(self, tables: Any, local: Any, at: Array, first: Array, count: int) -> Array:
        runs, context = tables
        before = pick(_slice(runs, first, count, 1), slice(None), None)
        return self.value(self.merge(before, local[1]), context)

    def inside(self, tables: Any, local: Any, at: Array) -> Array:
        return local[0][:, 0]

    def close(self, tables: Any, local: Any, at: Array, first: Array) -> tuple[Any, Array]:
        runs, context = tables
        before = _read_strip(runs, first)
        block = only(span(first, STRIP) < at, pick(local[1], slice(None), -1))
        runs = _update(runs, self.merge(before, block), first, 1)
        return (runs, context), self.value(before, context)


class PairTiles(Tiles):
    """Keeps for each live row its kernel terms with the later rows before the current block."""

    cost: RBF

    def start(self, rows: Rows) -> Any:
        pairs = self.cost.tabulate(_whole_strips(rows))
        zeros = jnp.zeros_like(pairs.weights)
        return pairs, zeros, jnp.zeros((len(zeros), BLOCK + 1), zeros.dtype)

    def open_block(self, tables: Any, local: Any, at: Array, oldest: Array) -> tuple[Any, Any]:
        pairs: Pairs = tables[0]
        dtype, newest = pairs.x.dtype, at - at % STRIP
        block = _slice((pairs.x, pairs.weights), at, BLOCK, 0)
        up_to = jnp.triu(jnp.ones((BLOCK, BLOCK + 1), dtype), 1)  # column t is the end `at + t`
        onward = jnp.triu(jnp.ones((BLOCK, BLOCK), dtype))

        def from_each(values: Array, later: Array) -> Array:
            within = matmul(onward[None], values.reshape(-1, BLOCK, BLOCK + 1))
            after = matmul(jnp.triu(onward[: len(within), : len(within)], 1), within[:, 0])
            return (within + (after + later[None])[:, None]).reshape(STRIP, BLOCK + 1)

        def add_strip(age: Array, state: tuple) -> tuple:
            sums, costs, later_sum, later_weight = state
            first = newest - age * STRIP
            (x, w), known = (
                _slice((pairs.x, pairs.weights), first, STRIP, 0),
                _read_strip(sums, first),
            )
            rows = span(first, STRIP)[:, None]
            terms = jnp.where(rows < span(at, BLOCK)[None], pair_terms(pairs, x, w, *block), 0)
            known = known[:, None] + matmul(terms, up_to)
            total = from_each(known, later_sum)
            weights = jnp.where(rows < span(at, BLOCK + 1)[None], w[:, None], 0)
            weight = from_each(weights, later_weight)
            sums, costs = _update((sums, costs), (known[:, -1], ratio(total, weight)), first, 0)
            return sums, costs, total[0], weight[0]

        zeros = jnp.zeros(BLOCK + 1, dtype)
        strips = (newest - oldest) // STRIP + 1
        return (
            pairs,
            *lax.fori_loop(jnp.int32(0), strips, add_strip, (*tables[1:], zeros, zeros))[:2],
        ), None

    def tile(self, tables: Any, local: Any, at: Array, first: Array, count: int) -> Array:
        return _slice(tables[2], first, count, 0)[:, 1:]

    def close(self, tables: Any, local: Any, at: Array, first: Array) -> tuple[Any, Array]:
        return tables, _slice(tables[2], first, STRIP, 0)[:, 0]


def tiles_of(cost: BaseCost) -> Tiles:
    """The quickest way to a cost's tiles."""
    if isinstance(cost, SummaryCost):
        return SummaryTiles(cost)
    return PairTiles(cost) if isinstance(cost, RBF) else Tiles(cost)


def compiles_natively(cost: BaseCost, d: int) -> bool:
    """Whether `native` can take the cost's arithmetic, which then has no long sum in it."""
    return isinstance(cost, SummaryCost) and d <= (4 if isinstance(cost, FactorCost) else 8)
