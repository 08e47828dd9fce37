"""The best single cut of any segment, in time that follows the segment's length."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.costs.base import ratio
from jaxclust.costs.rbf import RBF, Pairs, pair_terms
from jaxclust.costs.summaries import SummaryCost, only, pick
from jaxclust.ordered.cpu.searches import as_one_function
from jaxclust.ordered.search import Series, tie_margin


class Split(NamedTuple):
    """The best cut of a segment and the costs of its parts, which are infinite if none fits."""

    cut: Array
    left: Array
    right: Array


class Splitter:
    """Examines the segments of one series.

    Attributes:
        tables: What the cost needs, and the last admissible start for each end.
    """

    def __init__(self, series: Series, tables: Any = None) -> None:
        self.series = series
        widest = 32 if isinstance(series.cost, SummaryCost) else 16
        if not (series.spec.tuned or isinstance(series.cost, RBF)):
            widest = 256
        self.side = min(widest, math.isqrt(series.rows.size - 1) + 1)
        self.tables = (self._prepare(), series.latest_start()) if tables is None else tables

    def _prepare(self) -> Any:
        cost, rows = self.series.cost, self.series.rows
        if isinstance(cost, SummaryCost):
            return cost.summarize(rows.x, rows.weights), cost.context(rows.x, rows.weights)
        return cost.tabulate(rows)

    def scratch(self) -> Array:
        """Room for the costs from both ends of a segment."""
        size = self.series.rows.size
        return jnp.zeros((2, size + -size % self.side**2), self.series.rows.x.dtype)

    def examine(
        self, scratch: Array, start: Array, end: Array, both: bool = False
    ) -> tuple[Array, Array, Split]:
        """The scratch, the cost of the segment uncut, and its best split.

        Args:
            both: Stack on the best split the best *thrifty* one, which leaves room for as many
                segments of `min_size` as there was before.
        """
        side, least = self.side, self.series.spec.min_size

        def examine(cost: Any, tables: Any, scratch: Array, start: Array, end: Array) -> Any:
            segment = _Segment(cost, tables[0], tables[1], start, end, side)
            sides = segment.sides(scratch)
            whole = jnp.where(start <= segment.latest[end], sides[0, end - start - 1], jnp.inf)
            split = segment.best(sides, 1)
            if both:
                thrifty = split if least == 1 else segment.best(sides, least)
                split = jax.tree.map(lambda *pair: jnp.stack(pair), split, thrifty)
            return sides, whole, split

        return as_one_function(examine, self.series)(
            self.series.cost, self.tables, scratch, start, end
        )


@dataclasses.dataclass(frozen=True)
class _Segment:
    """The rows from `start` to `end`, read inward from either end in slabs of `side**2`."""

    cost: Any
    tables: Any
    latest: Array
    start: Array
    end: Array
    side: int

    @property
    def steps(self) -> Array:
        return jnp.arange(self.side**2, dtype=jnp.int32)

    @property
    def slabs(self) -> Array:
        return (self.end - self.start + self.side**2 - 1) // self.side**2

    def rows(self, backward: Array, slab: Array) -> Array:
        inward = jnp.minimum(slab * self.side**2 + self.steps, self.end - self.start - 1)
        return jnp.where(backward, self.end - 1 - inward, self.start + inward)

    def sides(self, scratch: Array) -> Array:
        """`[0, i]` and `[1, i]`: the costs of the first and of the last i + 1 rows."""
        if isinstance(self.cost, SummaryCost):
            read, earlier = self._by_summary, pick(self.tables[0], slice(1))
        elif isinstance(self.cost, RBF):
            read, earlier = self._by_pairs, jnp.zeros((2, 1), scratch.dtype)
        else:
            read, earlier = self._by_score, None

        def fill(index: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
            row, slab = jnp.divmod(index, self.slabs)
            costs, earlier = read(row == 1, slab, state[1])
            corner = (row, slab * len(costs))
            return lax.dynamic_update_slice(state[0], costs[None], corner), earlier

        return lax.fori_loop(jnp.int32(0), 2 * self.slabs, fill, (scratch, earlier))[0]

    def _by_summary(self, backward: Array, slab: Array, earlier: Any) -> tuple[Array, Any]:
        """Runs of `side` rows are summed up side by side, and then joined."""
        (singles, context), merge = self.tables, self.cost.merge
        rows = self.rows(backward, slab).reshape(self.side, self.side).T

        def add_row(runs: Any, at: Array) -> tuple[Any, Any]:
            runs = merge(runs, jax.tree.map(lambda a: a.at[:, at].get(mode="clip"), singles))
            return runs, runs

        def add_run(before: Any, run: Any) -> tuple[Any, Any]:
            return merge(before, run), before

        nothing = jax.tree.map(lambda a: jnp.zeros((len(a), self.side), a.dtype), singles)
        runs, heads = lax.scan(add_row, nothing, rows)
        runs = jax.tree.map(lambda a: a.T[..., None], runs)
        earlier, before = lax.scan(add_run, only((slab > 0)[None], earlier), runs)
        before = jax.tree.map(lambda a: a.transpose(1, 2, 0), before)
        heads = jax.tree.map(lambda a: a.swapaxes(0, 1), heads)
        return self.cost.value(merge(before, heads), context).T.ravel(), earlier

    def _by_pairs(self, backward: Array, slab: Array, earlier: Any) -> tuple[Array, Any]:
        pairs: Pairs = self.tables
        x, w = (a[self.rows(backward, slab)] for a in (pairs.x, pairs.weights))

        def add_slab(other: Array, sums: Array) -> Array:
            rows = self.rows(backward, other)
            terms = pair_terms(pairs, x, w, pairs.x[rows], pairs.weights[rows])
            before = (other < slab) | (self.steps[None, :] < self.steps[:, None])
            return sums + jnp.where(before, terms, 0).sum(axis=1)

        sums = jnp.stack([lax.fori_loop(jnp.int32(0), slab + 1, add_slab, jnp.zeros_like(w)), w])
        sums = jnp.where(slab > 0, earlier, 0) + jnp.cumsum(sums, axis=1)
        return ratio(sums[0], sums[1]), sums[:, -1:]

    def _by_score(self, backward: Array, slab: Array, earlier: Any) -> tuple[Array, Any]:
        rows = self.rows(backward, slab)
        first, stop = jnp.where(backward, rows, self.start), jnp.where(backward, self.end, rows + 1)
        return self.cost.score(self.tables, first, stop), None

    def best(self, sides: Array, unit: int) -> Split:
        """The best cut that loses no whole `unit` of rows, and the earliest among equals.

        A cost of NaN always wins, so that it shows.
        """
        start, end, length = self.start, self.end, self.end - self.start
        none = np.array(np.inf, sides.dtype)

        def try_slab(slab: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            sizes = slab * self.side**2 + 1 + self.steps
            cuts = jnp.minimum(start + sizes, end)
            left = lax.dynamic_slice_in_dim(sides[0], slab * len(sizes), len(sizes))
            totals = left + sides.at[1, jnp.maximum(length - sizes - 1, 0)].get(mode="clip")
            fits = (start <= self.latest.at[cuts].get(mode="clip")) & (cuts <= self.latest[end])
            fits &= sizes % unit <= length % unit
            totals = jnp.where(fits, jnp.where(jnp.isnan(totals), -jnp.inf, totals), jnp.inf)
            low = totals.min()
            bar = low + jnp.where(low > -jnp.inf, tie_margin(low), 0)
            cut = jnp.where(totals <= bar, cuts, end).min()
            return jnp.minimum(low, best[0]), jnp.where(bar < best[0], cut, best[1])

        low, cut = lax.fori_loop(jnp.int32(0), self.slabs, try_slab, (jnp.asarray(none), end))
        parts = sides[0, cut - start - 1], sides[1, end - cut - 1]
        return Split(cut, *(jnp.where(low < jnp.inf, cost, jnp.inf) for cost in parts))
