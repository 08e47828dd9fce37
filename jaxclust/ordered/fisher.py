"""Fisher's recurrence, plainly (Hartigan 1975, section 6.2).

With `D[s, t]` the cost, or *diameter*, of rows s to t - 1, the least loss of the first t rows in
k segments is `e[k, t] = min over s of e[k - 1, s] + D[s, t]`. Each k is one min-plus product over
all starts and ends at once, so this is the kernel for GPUs and TPUs. It is also the oracle for the
searches in `ordered.cpu`.

A long series takes its ends in strips, so that no n x n matrix arises. The starts before a strip
are tried first, for all k together, and then the starts within it, one k after another.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.costs.base import Score
from jaxclust.ordered.backtrack import every_end, partitions_by_layer, penalised_partition
from jaxclust.ordered.pruning import candidate_starts
from jaxclust.ordered.search import (
    Partitions,
    PathSearch,
    PenaltySearch,
    Search,
    Series,
    Spec,
    span,
    tie_margin,
)
from jaxclust.runtime.tracing import varying_like

_WIDEST = 512  # ends in a strip
_STRIP_NUMBERS = 2**24


def strip_width(spec: Spec, n: int, d: int, widest: int = _WIDEST) -> int:
    """The ends in each of the equal strips of a series."""
    most = max(min(widest, math.isqrt(_STRIP_NUMBERS // spec.kind.score_size(n, d))), 1)
    return -(-n // -(-n // most))


def diameter_matrix(series: Series, widest: int = _WIDEST) -> Array:
    """`[t - 1, s]`: the cost of rows s to t - 1, whatever the size limits. Arbitrary if s >= t."""
    (size, d), cost = series.rows.x.shape, series.cost
    width = strip_width(series.spec, size, d, widest)

    def strip(tables: Any, first: Array) -> tuple[Any, Array]:
        tables, score = cost.strip(tables, first, width)
        return tables, series.costs(score, span(0, size)[None], span(first + 1, width)[:, None])

    tables = varying_like(cost.tabulate(series.rows), series.rows.x)
    strips = lax.scan(strip, tables, jnp.arange(0, size, width, dtype=jnp.int32))[1]
    return strips.reshape(-1, size)[:size]


class Best(NamedTuple):
    """For each end: the least loss, and the start and the cost of the last segment."""

    loss: Array
    start: Array
    cost: Array


def min_plus(before: Array, diameters: Array, starts: Array) -> Best:
    """The least `before[s] + diameters[s, t]` for each t. A tie goes to the earliest start."""
    totals = before[:, None] + diameters
    least = totals.min(axis=0)
    tied = totals <= (least + tie_margin(least))[None]
    first = jnp.where(tied, span(0, len(starts))[:, None], len(starts) - 1).min(axis=0)
    cost = jnp.take_along_axis(diameters, first[None], axis=0)[0]
    return Best(least, starts[first], jnp.where(least < jnp.inf, cost, jnp.inf))


def better(earlier: Best, later: Best) -> Best:
    """The better of two choices for each end, or the earlier if they tie."""
    wins = later.loss + tie_margin(later.loss) < earlier.loss
    best = jax.tree.map(lambda a, b: jnp.where(wins, b, a), earlier, later)
    return best._replace(loss=jnp.minimum(earlier.loss, later.loss))


class Table(NamedTuple):
    """The recurrence up to some strip. Under a penalty there is one layer, for any k.

    Attributes:
        cost_tables: What the cost has prepared.
        before: `[layer, s]`: the least loss of the rows before a segment that starts at s.
        best: `[layer, t]`: the best partition of the first t rows.
    """

    cost_tables: Any
    before: Array
    best: Best
    penalty: Any


class _Strips(Search):
    """What the searches for each k and under a penalty share: the passage from strip to strip."""

    spec: Spec

    @property
    def layers(self) -> int:
        raise NotImplementedError

    def solve_strip(
        self, table: Table, earlier: Best, diameters: Array, starts: Array
    ) -> tuple[Array, Best]:
        """The table's `before` and `best` at a strip's ends, given the best earlier starts."""
        raise NotImplementedError

    def wanted(self, series: Series, ends: Array) -> Array:
        """`[layer, end]`: the entries that must be optimal."""
        return (ends <= series.rows.n)[None]

    def stages(self, n: int, d: int) -> int:
        return -(-n // strip_width(self.spec, n, d))

    def start(self, series: Series, penalty: Array | None = None) -> Table:
        n, d = series.rows.x.shape
        shape = self.layers, self.stages(n, d) * strip_width(self.spec, n, d) + 1
        never = jnp.full(shape, jnp.inf, series.rows.x.dtype)
        best = Best(never, jnp.zeros(shape, jnp.int32), never)
        return Table(series.cost.tabulate(series.rows), never.at[0, 0].set(0), best, penalty)

    def advance(self, series: Series, state: Table, stage: Array) -> Table:
        width = strip_width(self.spec, *series.rows.x.shape)
        first = stage * width
        cost_tables, score = series.cost.strip(state.cost_tables, first, width)
        starts = span(first, width)
        earlier = self._from_earlier(series, state, score, starts + 1)
        diameters = series.diameters(score, starts[:, None], starts[None] + 1)
        before, best = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, first + 1, 1),
            (state.before, state.best),
            self.solve_strip(state, earlier, diameters, starts),
        )
        return Table(cost_tables, before, best, state.penalty)

    def _from_earlier(self, series: Series, table: Table, score: Score, ends: Array) -> Best:
        """The best of the starts before a strip, as many at a time as the strip is wide."""
        none = jax.tree.map(lambda a: a[:, -len(ends) :], table.best)  # not yet written
        if len(ends) >= series.rows.size:
            return none
        wanted = self.wanted(series, ends)
        starts, count = candidate_starts(
            series, score, table.before, table.best.start, ends, wanted
        )

        def offer(chunk: Array, best: Best) -> Best:
            some = lax.dynamic_slice_in_dim(starts, chunk * len(ends), len(ends))
            diameters = series.diameters(score, some[:, None], ends[None])
            layers = jax.vmap(min_plus, (0, None, None))(table.before[:, some], diameters, some)
            return better(best, layers)

        return lax.fori_loop(jnp.int32(0), -(-count // len(ends)), offer, none)

    def work(self, n: int, d: int) -> float:
        reach = min(n / 2, self.spec.max_size or n)
        if self.spec.kind.superadditive:  # pruning leaves few of the earlier starts
            reach /= 16
        return (
            n * (reach + strip_width(self.spec, n, d)) * (self.layers + self.spec.kind.effort * d)
        )

    def footprint(self, n: int, d: int) -> float:
        kind = self.spec.kind
        strip = strip_width(self.spec, n, d) ** 2 * kind.score_size(n, d)
        return strip + n * (kind.table_size(n, d) + 8.0 * self.layers)


class FisherPath(_Strips, PathSearch):
    """The recurrence for every k, in O(k n^2) time.

    Attributes:
        prefixes: Whether the last layer is wanted at every end, and not only at n.
    """

    prefixes: bool = False

    @property
    def layers(self) -> int:
        return self.max_k

    def solve_strip(
        self, table: Table, earlier: Best, diameters: Array, starts: Array
    ) -> tuple[Array, Best]:
        def layer(fewer: Array, own: tuple[Array, Best]) -> tuple[Array, tuple[Array, Best]]:
            before = jnp.append(own[0], fewer[:-1])
            best = better(own[1], min_plus(before, diameters, starts))
            return best.loss, (fewer, best)

        no_segments = jnp.full(len(starts), jnp.inf, diameters.dtype)
        return lax.scan(layer, no_segments, (table.before[:, starts[0]], earlier))[1]

    def wanted(self, series: Series, ends: Array) -> Array:
        inner = (span(1, self.max_k) < self.max_k) | self.prefixes
        return super().wanted(series, ends) & (inner[:, None] | (ends == series.rows.n)[None])

    def losses(self, series: Series, state: Table) -> Array:
        return series.checked(state.best.loss[:, series.rows.n])

    def partitions(self, series: Series, state: Table, ks: Array) -> Partitions:
        return partitions_by_layer(series, state.best.start, state.best.cost, ks)

    def prefix_losses(self, series: Series, state: Table) -> Array:
        return state.best.loss[:, 1 : series.rows.size + 1]


class FisherPenalty(_Strips, PenaltySearch):
    """The recurrence with a price on each cut (Jackson and others, 2005), in O(n^2) time."""

    @property
    def layers(self) -> int:
        return 1

    def solve_strip(
        self, table: Table, earlier: Best, diameters: Array, starts: Array
    ) -> tuple[Array, Best]:
        earlier = jax.tree.map(lambda a: a[0], earlier)

        def before(losses: Array) -> Array:
            return jnp.append(table.before[0, starts[0]], losses[:-1] + table.penalty)

        def allow_another_cut(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            losses, _, cuts = loop
            lower = jnp.minimum(losses, (before(losses)[:, None] + diameters).min(axis=0))
            return lower, (lower < losses).any(), cuts + 1

        loop = earlier.loss, jnp.bool_(True), jnp.int32(0)
        losses = lax.while_loop(lambda s: s[1] & (s[2] < len(starts)), allow_another_cut, loop)[0]
        best = better(earlier, min_plus(before(losses), diameters, starts))
        return jax.tree.map(lambda a: a[None], (best.loss + table.penalty, best))

    def partition(self, series: Series, state: Table) -> Partitions:
        ends = every_end(series, state.best.start[0])
        return penalised_partition(series, ends, state.best.cost[0])
