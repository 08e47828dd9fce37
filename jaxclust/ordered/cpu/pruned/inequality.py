"""Inequality pruning, for any cost that cutting a segment never raises.

For a start s, a *pivot* u and an end t in that order, cost(s, t) >= cost(s, u) + cost(u, t). So
the loss through s up to the pivot is a lower bound on all that s can achieve later:

- If a cut at the pivot does better than the bound, s is dropped for good, once a segment from the
  pivot is long enough to be admissible (PELT: Killick, Fearnhead and Eckley 2012).
- If the best start so far does better at each end of a block, s is passed over for that block.
  This prunes within long segments and for fixed k, where the first rule does little.

The pivot lies one block before the ends, since the likelihood of very few rows bounds nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.core.arrays import pad_to
from jaxclust.core.indexing import repeat
from jaxclust.core.kernel import Rows
from jaxclust.costs.summaries import SummaryCost
from jaxclust.ordered.backtrack import partitions_by_layer, penalised_partition
from jaxclust.ordered.cpu.pruned.backtrack import every_end
from jaxclust.ordered.cpu.pruned.base import PrunedSearch
from jaxclust.ordered.cpu.pruned.runs import Sum, as_sum, plus
from jaxclust.ordered.cpu.pruned.tiles import BLOCK, STRIP, compiles_natively, tiles_of
from jaxclust.ordered.fisher import Best
from jaxclust.ordered.search import Partitions, PathSearch, PenaltySearch, Series, span
from jaxclust.runtime.cpu.compiler import native
from jaxclust.runtime.cpu.extremes import lesser


class State(NamedTuple):
    """A search that has settled some whole blocks of ends.

    Attributes:
        tables: Those of the cost's `Tiles`.
        latest: The last admissible start for each end, unless `min_size` alone decides.
        losses: `[layer, end]`: the loss before a segment of that layer, any penalty included.
        starts, costs: `[layer, end]`: the best last segment.
        bounds: `[layer, block]`: the least loss up to the pivot through a start in the block.
        base: Taken off all losses in a block's sums, so that float32 keeps their differences.
        oldest: The first row of the oldest strip with a live start.
        pending: A later value of `oldest`, and the pivot that beats the starts before it.
    """

    tables: Any
    latest: Array | None
    losses: Sum
    starts: Array
    costs: Array
    bounds: Array
    base: Array
    oldest: Array
    pending: tuple[Array, Array]
    penalty: Array | None


def _least(values: Array) -> Array:
    """The minimum over axis 1, which has `BLOCK` entries, in halves that LLVM vectorises."""
    top = np.array(np.inf, values.dtype)
    return lesser(*(lax.reduce(half, top, lesser, (1,)) for half in jnp.split(values, 2, axis=1)))


def _min_plus(before: Array, costs: Array) -> Array:
    """`[layer, end]`: the least `before[layer, start] + costs[start, end]`."""
    top, halves = np.array(np.inf, costs.dtype), (slice(BLOCK // 2), slice(BLOCK // 2, None))
    return lesser(
        *(lax.reduce(before[:, s, None] + costs[None, s], top, lesser, (1,)) for s in halves)
    )


@native
def _in_memory(costs: Array) -> Array:
    """The costs in memory. XLA would otherwise work them out again for every layer."""
    return costs


def _columns(array: Array, first: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(array, first, count, 1)


class _Inequality(PrunedSearch):
    """Inequality pruning, a strip of ends at each stage."""

    def usual_work(self, n: int, d: int) -> float:
        bounds = min(n / 2, self.spec.max_size or n) / BLOCK if isinstance(self, PathSearch) else 0
        return n * (1000 + bounds) * (self.layers + self.spec.kind.effort * d)

    def memory(self, n: int, d: int) -> float:
        kind = self.spec.kind
        tables = (
            3 * kind.score_size(n, d) if issubclass(kind, SummaryCost) else kind.table_size(n, d)
        )
        return n * (5.0 * self.layers + 5 + tables) + self.layers**2

    def stages(self, n: int, d: int) -> int:
        return -(-n // STRIP)

    def start(self, series: Series, penalty: Array | None = None) -> State:
        layers, zero = self.layers, jnp.int32(0)
        dtype, size = series.rows.x.dtype, series.rows.size + -series.rows.size % STRIP
        losses = jnp.full((layers + (penalty is None), size + 1), jnp.inf, dtype)
        return State(
            tiles_of(series.cost).start(series.rows),
            pad_to(series.latest_start(), (size + 1,)) if series.counts_observed else None,
            as_sum(losses.at[0, 0].set(0)),
            jnp.zeros((layers, size + 1), jnp.int32),
            jnp.full((layers, size + 1), jnp.inf, dtype),
            jnp.full((layers, size // BLOCK), -jnp.inf, dtype),
            jnp.zeros((), dtype),
            zero,
            (zero, zero),
            penalty,
        )

    def advance(self, series: Series, state: State, stage: Array) -> State:
        def strip(x: Array, w: Any, n: Array, cost: Any, state: State, first: Array) -> State:
            own = _Blocks(Series(Rows(x, w, n), cost, self.spec), self.layers, self.prefixes)
            tables, local = tiles_of(cost).open_strip(state.tables, first)
            blocks = jnp.clip(-((first - n) // BLOCK), 0, STRIP // BLOCK)
            state = state._replace(tables=tables)
            return repeat(
                blocks, lambda j, state: own.settle(state, local, first + j * BLOCK), state
            )

        rows = series.rows
        run = native(strip) if compiles_natively(series.cost, rows.x.shape[1]) else strip
        return run(rows.x, rows.w, jnp.int32(rows.n), series.cost, state, stage * STRIP)


class InequalityPenalty(_Inequality, PenaltySearch):
    """The search under a penalty."""

    def partition(self, series: Series, state: State) -> Partitions:
        return penalised_partition(series, every_end(series, state.starts[0]), state.costs[0])


class InequalityPath(_Inequality, PathSearch):
    """The search for every k."""

    prefixes: bool = False

    def losses(self, series: Series, state: State) -> Array:
        return state.losses[0][1:, series.rows.n]

    def partitions(self, series: Series, state: State, ks: Array) -> Partitions:
        return partitions_by_layer(series, state.starts, state.costs, ks)

    def prefix_losses(self, series: Series, state: State) -> Array:
        return state.losses[0][1:, 1 : series.rows.size + 1]


class _Blocks(NamedTuple):
    """The steps that settle one block of ends, from `at + 1` on."""

    series: Series
    layers: int
    prefixes: bool

    def _before(self, state: State, first: Array, count: int) -> Array:
        """`[layer, start]`: the loss before each start, less the base."""
        shape = (self.layers, count)
        high, *low = (lax.dynamic_slice(a, (first * 0, first), shape) for a in state.losses)
        return sum(low, high - state.base)

    def _slack(self, state: State, loss: Array) -> Array:
        """By how much rounding alone may set another loss apart from this one."""
        size = jnp.where(jnp.isfinite(loss), jnp.abs(loss), 0)
        eps = float(jnp.finfo(loss.dtype).eps)
        return 2 * eps * size if len(state.losses) == 2 else 32 * eps * (size + jnp.abs(state.base))

    def _latest(self, state: State, at: Array) -> Array:
        if state.latest is None:
            return span(at + 1, BLOCK) - self.series.spec.min_size
        return lax.dynamic_slice_in_dim(state.latest, at + 1, BLOCK)

    def _admit(self, state: State, costs: Array, starts: Array, at: Array) -> Array:
        fits = starts[:, None] <= self._latest(state, at)[None]
        if (most := self.series.spec.max_size) is not None:
            fits &= starts[:, None] >= span(at + 1, BLOCK)[None] - most
        return jnp.where(fits, costs, jnp.inf)

    def _improve(self, state: State, best: Best, before: Array, costs: Array, first: Array) -> Best:
        """`best` with a block of starts tried as well. A tie goes to the earlier start."""
        loss = _min_plus(before, costs)
        slack = self._slack(state, loss)
        tied = (first < best.start) & (loss <= best.loss + slack) & (loss < jnp.inf)

        def locate() -> Best:
            places = jnp.arange(BLOCK, dtype=costs.dtype)[None, :, None]
            reached = before[:, :, None] + costs[None] <= (loss + slack)[:, None]
            place = _least(jnp.where(reached, places, BLOCK - 1)).astype(jnp.int32)
            cost = jnp.take_along_axis(costs, place, axis=0, mode="promise_in_bounds")
            better = (tied & (first + place < best.start)) | (loss < best.loss - slack)
            return Best(
                lesser(loss, best.loss),
                jnp.where(better, first + place, best.start),
                jnp.where(better, cost, best.cost),
            )

        return lax.cond((tied | (loss < best.loss - slack)).any(), locate, lambda: best)

    def _from_earlier(self, state: State, local: Any, at: Array) -> Best:
        """The best of the starts before the block."""
        tiles, layers = tiles_of(self.series.cost), self.layers
        # The best starts at the previous end, and then the pivot.
        held = jnp.clip(_columns(state.starts, at, 1)[:, 0], state.oldest, jnp.maximum(at - 1, 0))
        probes = jnp.append(held, jnp.maximum(at - BLOCK, 0))
        costs = jax.vmap(lambda s: tiles.tile(state.tables, local, at, s, 1)[0])(probes)
        costs, since_pivot = self._admit(state, costs[:-1], held, at), costs[-1:]
        high, *low = (a[jnp.arange(layers, dtype=jnp.int32), held] for a in state.losses)
        loss = jnp.where(at > 0, sum(low, high - state.base)[:, None] + costs, jnp.inf)
        best = Best(
            loss,
            jnp.broadcast_to(held[:, None], loss.shape),
            jnp.where(loss < jnp.inf, costs, jnp.inf),
        )

        upper = loss + self._slack(state, loss) + self._slack(state, since_pivot) - since_pivot
        ends = span(at + 1, BLOCK)[None]
        wanted = ends <= self.series.rows.n
        if state.penalty is None and not self.prefixes:
            wanted &= (jnp.arange(layers) < layers - 1)[:, None] | (ends == self.series.rows.n)
        upper = -_least(jnp.where(wanted, -upper, jnp.inf))[:, None]
        upper = upper + self._slack(state, upper)

        def try_block(loop: tuple[Array, Array, Best]) -> tuple[Array, Array, Best]:
            strip, bits, best = loop
            first = strip + BLOCK * (lax.population_count(bits ^ (bits - 1)) - 1)
            costs = tiles.tile(state.tables, local, at, first, BLOCK)
            costs = _in_memory(self._admit(state, costs, span(first, BLOCK), at))
            best = self._improve(state, best, self._before(state, first, BLOCK), costs, first)
            return strip, bits & (bits - 1), best

        def try_strip(strip: Array, best: Best) -> Best:
            blocks = jnp.arange(STRIP // BLOCK, dtype=jnp.int32)
            bounds = _columns(state.bounds, strip * len(blocks), len(blocks))
            needed = ((bounds <= upper) & (bounds < jnp.inf)).any(axis=0)
            needed &= strip * STRIP + blocks * BLOCK < at
            bits = jnp.where(needed, 1 << blocks, 0).sum(dtype=jnp.int32)
            loop = strip * STRIP, bits, best
            return lax.while_loop(lambda loop: loop[1] != 0, try_block, loop)[2]

        return lax.fori_loop(state.oldest // STRIP, (at - 1) // STRIP + 1, try_strip, best)

    def _from_inside(self, state: State, best: Best, costs: Array, at: Array) -> Best:
        """`best` with the starts inside the block. Each pass allows one more cut there."""
        costs, edge = self._admit(state, costs, span(at, BLOCK), at), self._before(state, at, 1)
        costs = _in_memory(costs)

        def before(loss: Array) -> Array:
            if state.penalty is None:
                loss = jnp.pad(loss[:-1], ((1, 0), (0, 0)), constant_values=jnp.inf)
            return jnp.hstack(
                [edge, loss[:, :-1] + (0 if state.penalty is None else state.penalty)]
            )

        def relax(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            known, _, passes = loop
            loss = lesser(_min_plus(before(known), costs), known)
            return loss, (loss < known).any(), passes + 1

        loop = (best.loss, jnp.bool_(True), jnp.int32(0))
        loss = lax.while_loop(lambda loop: loop[1] & (loop[2] < BLOCK), relax, loop)[0]
        return self._improve(state, best, before(loss), costs, at)

    def _record(self, state: State, best: Best, at: Array) -> State:
        loss = best.loss if state.penalty is None else best.loss + state.penalty
        parts = plus(as_sum(jnp.broadcast_to(state.base, loss.shape)), loss)
        corner = (jnp.int32(state.penalty is None), at + 1)
        return state._replace(
            losses=tuple(
                lax.dynamic_update_slice(table, part, corner)
                for table, part in zip(state.losses, parts, strict=True)
            ),
            starts=lax.dynamic_update_slice_in_dim(state.starts, best.start, at + 1, 1),
            costs=lax.dynamic_update_slice_in_dim(state.costs, best.cost, at + 1, 1),
        )

    def _move_pivot(self, state: State, local: Any, at: Array) -> State:
        """Move the pivot to `at`: renew the bounds, and drop strips that are beaten for good."""
        tiles, spec = tiles_of(self.series.cost), self.series.spec
        base = state.base
        if state.penalty is not None:
            # Losses that a least size makes huge for a while must not become the base.
            base = _columns(state.losses[0], state.oldest, STRIP).min()
            base = jnp.where(jnp.isfinite(base), base, state.base)
        state = state._replace(base=base)
        cut = self._before(state, at, 1)
        cut = cut + self._slack(state, cut)

        def renew(strip: Array, loop: tuple) -> tuple:
            tables, bounds, live = loop
            first = strip * STRIP
            tables, costs = tiles.close(tables, local, at, first)
            totals = self._before(state, first, STRIP) + _in_memory(costs)[None]
            low = _least(totals.reshape(-1, BLOCK)).reshape(len(totals), -1)
            low = jnp.where(span(first, STRIP)[None, ::BLOCK] < at, low, -jnp.inf)
            live = jnp.where(((low <= cut) & (low < jnp.inf)).any(), jnp.minimum(live, first), live)
            return tables, lax.dynamic_update_slice_in_dim(bounds, low, first // BLOCK, 1), live

        loop = (state.tables, state.bounds, at - at % STRIP)
        tables, bounds, live = lax.fori_loop(state.oldest // STRIP, at // STRIP + 1, renew, loop)
        admissible = self._latest(state, at + BLOCK)[0] >= state.pending[1]
        oldest = jnp.where(admissible, jnp.maximum(state.oldest, state.pending[0]), state.oldest)
        if spec.max_size is not None:
            oldest = jnp.maximum(oldest, (at - spec.max_size) // STRIP * STRIP)
        pending = (
            jnp.where(admissible, live, state.pending[0]),
            jnp.where(admissible, at, state.pending[1]),
        )
        return state._replace(tables=tables, bounds=bounds, oldest=oldest, pending=pending)

    def settle(self, state: State, local: Any, at: Array) -> State:
        tiles = tiles_of(self.series.cost)
        tables, local = tiles.open_block(state.tables, local, at, state.oldest)
        state = state._replace(tables=tables)
        best = self._from_earlier(state, local, at)
        best = self._from_inside(state, best, tiles.inside(tables, local, at), at)
        return self._move_pivot(self._record(state, best, at), local, at)
