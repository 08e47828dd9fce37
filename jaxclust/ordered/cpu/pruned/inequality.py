"""Inequality pruning, for any cost that cutting a segment never raises.

For a start s, a *mark* u and an end t in that order, cost(s, t) >= cost(s, u) + cost(u, t). So
the loss through s up to the mark is a floor under all that s can achieve later. It has two uses:

- If a cut at the mark does better than the floor, s is dropped for good, once a segment from the
  mark is long enough to be admissible (PELT: Killick, Fearnhead and Eckley 2012).
- If the best start so far does better at each end of a block, s is passed over for that block.
  This prunes within long segments and for fixed k, where the first rule does little.

The mark lies one block before the ends, since the likelihood of very few rows bounds nothing.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.core.arrays import pad_to
from jaxclust.core.kernel import Rows
from jaxclust.ordered.cpu.pruned.minplus import min_plus
from jaxclust.ordered.cpu.pruned.readers import BLOCK, SLAB, compiles_natively, reader_of
from jaxclust.ordered.cpu.pruned.runs import Sum, as_sum, plus
from jaxclust.ordered.search import Series, span
from jaxclust.runtime.cpu.compiler import native
from jaxclust.runtime.cpu.extremes import lesser


class Choice(NamedTuple):
    """For each layer and end: the least loss, and the start and cost of its last segment."""

    loss: Array
    start: Array
    cost: Array


class State(NamedTuple):
    """A search that has settled some whole blocks of ends.

    Attributes:
        tables: The reader's.
        latest: The last admissible start for each end, unless `min_size` alone decides.
        losses: `[layer, end]`: the loss before a segment of that layer, any penalty included.
        starts, costs: `[layer, end]`: the best last segment.
        floors: `[layer, block]`: the least loss up to the mark through a start in the block.
        base: Taken off all losses in a block's sums, so that float32 keeps their differences.
        oldest: The first row of the oldest slab with a live start.
        dropping: A later value of `oldest`, and the mark that beats the starts before it.
    """

    tables: Any
    latest: Array | None
    losses: Sum
    starts: Array
    costs: Array
    floors: Array
    base: Array
    oldest: Array
    dropping: tuple[Array, Array]


def _least(values: Array) -> Array:
    """The minimum over axis 1, which has `BLOCK` entries, in halves that LLVM vectorises."""
    top = np.array(np.inf, values.dtype)
    return lesser(*(lax.reduce(half, top, lesser, (1,)) for half in jnp.split(values, 2, axis=1)))


@native
def _in_memory(costs: Array) -> Array:
    """The costs in memory. XLA would otherwise work them out again for every layer."""
    return costs


def _columns(array: Array, first: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(array, first, count, 1)


@dataclasses.dataclass(frozen=True)
class Inequality:
    """The search of one series, a slab of ends at each stage.

    Attributes:
        layers: The most segments, or None under a penalty.
        prefixes: Whether the top layer is wanted at every end.
    """

    series: Series
    penalty: Array | None
    layers: int | None = None
    prefixes: bool = False

    def start(self) -> State:
        """The state before the first stage."""
        series, layers, zero = self.series, self.layers or 1, jnp.int32(0)
        dtype, size = series.rows.x.dtype, series.rows.size + -series.rows.size % SLAB
        losses = jnp.full((layers + (self.layers is not None), size + 1), jnp.inf, dtype)
        return State(
            reader_of(series.cost).start(series.rows),
            pad_to(series.latest_start(), (size + 1,)) if series.counts_observed else None,
            as_sum(losses.at[0, 0].set(0)),
            jnp.zeros((layers, size + 1), jnp.int32),
            jnp.full((layers, size + 1), jnp.inf, dtype),
            jnp.full((layers, size // BLOCK), -jnp.inf, dtype),
            jnp.zeros((), dtype),
            zero,
            (zero, zero),
        )

    def advance(self, state: State, stage: Array) -> State:
        """The state with the ends of one more slab settled."""
        rows, spec = self.series.rows, self.series.spec
        if not compiles_natively(self.series.cost, rows.x.shape[1]):
            return self._advance(state, stage)

        def advance(x: Array, w: Array, n: Array, cost: Any, penalty: Any, *args: Any) -> State:
            series = Series(Rows(x, w, n), cost, spec)
            return dataclasses.replace(self, series=series, penalty=penalty)._advance(*args)

        n = jnp.int32(rows.n)
        return native(advance)(rows.x, rows.w, n, self.series.cost, self.penalty, state, stage)

    def _advance(self, state: State, stage: Array) -> State:
        first = stage * SLAB
        tables, notes = reader_of(self.series.cost).open_slab(state.tables, first)
        return lax.fori_loop(
            jnp.int32(0),
            jnp.clip(-((first - self.series.rows.n) // BLOCK), 0, SLAB // BLOCK),
            lambda j, state: self._settle(state, notes, first + j * BLOCK),
            state._replace(tables=tables),
        )

    def _before(self, state: State, first: Array, count: int) -> Array:
        """`[layer, start]`: the loss before each start, less the base."""
        shape = (self.layers or 1, count)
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

    def _improve(
        self, state: State, best: Choice, before: Array, costs: Array, first: Array
    ) -> Choice:
        """`best` with a block of starts tried as well. A tie goes to the earlier start."""
        loss = min_plus(before, costs)
        slack = self._slack(state, loss)
        tied = (first < best.start) & (loss <= best.loss + slack) & (loss < jnp.inf)

        def locate() -> Choice:
            places = jnp.arange(BLOCK, dtype=costs.dtype)[None, :, None]
            reached = before[:, :, None] + costs[None] <= (loss + slack)[:, None]
            place = _least(jnp.where(reached, places, BLOCK - 1)).astype(jnp.int32)
            cost = jnp.take_along_axis(costs, place, axis=0, mode="promise_in_bounds")
            better = (tied & (first + place < best.start)) | (loss < best.loss - slack)
            return Choice(
                lesser(loss, best.loss),
                jnp.where(better, first + place, best.start),
                jnp.where(better, cost, best.cost),
            )

        return lax.cond((tied | (loss < best.loss - slack)).any(), locate, lambda: best)

    def _from_earlier(self, state: State, notes: Any, at: Array) -> Choice:
        """The best of the starts before the block."""
        reader, layers = reader_of(self.series.cost), self.layers or 1
        # The best starts at the previous end, and then the mark.
        held = jnp.clip(_columns(state.starts, at, 1)[:, 0], state.oldest, jnp.maximum(at - 1, 0))
        probes = jnp.append(held, jnp.maximum(at - BLOCK, 0))
        costs = jax.vmap(lambda s: reader.tile(state.tables, notes, at, s, 1)[0])(probes)
        costs, since_mark = self._admit(state, costs[:-1], held, at), costs[-1:]
        high, *low = (a[jnp.arange(layers, dtype=jnp.int32), held] for a in state.losses)
        loss = jnp.where(at > 0, sum(low, high - state.base)[:, None] + costs, jnp.inf)
        best = Choice(
            loss,
            jnp.broadcast_to(held[:, None], loss.shape),
            jnp.where(loss < jnp.inf, costs, jnp.inf),
        )

        bar = loss + self._slack(state, loss) + self._slack(state, since_mark) - since_mark
        ends = span(at + 1, BLOCK)[None]
        wanted = ends <= self.series.rows.n
        if self.layers is not None and not self.prefixes:
            wanted &= (jnp.arange(layers) < layers - 1)[:, None] | (ends == self.series.rows.n)
        bar = -_least(jnp.where(wanted, -bar, jnp.inf))[:, None]
        bar = bar + self._slack(state, bar)

        def try_block(loop: tuple[Array, Array, Choice]) -> tuple[Array, Array, Choice]:
            slab, bits, best = loop
            first = slab + BLOCK * (lax.population_count(bits ^ (bits - 1)) - 1)
            costs = reader.tile(state.tables, notes, at, first, BLOCK)
            costs = _in_memory(self._admit(state, costs, span(first, BLOCK), at))
            best = self._improve(state, best, self._before(state, first, BLOCK), costs, first)
            return slab, bits & (bits - 1), best

        def try_slab(slab: Array, best: Choice) -> Choice:
            blocks = jnp.arange(SLAB // BLOCK, dtype=jnp.int32)
            floors = _columns(state.floors, slab * len(blocks), len(blocks))
            needed = ((floors <= bar) & (floors < jnp.inf)).any(axis=0)
            needed &= slab * SLAB + blocks * BLOCK < at
            bits = jnp.where(needed, 1 << blocks, 0).sum(dtype=jnp.int32)
            return lax.while_loop(lambda loop: loop[1] != 0, try_block, (slab * SLAB, bits, best))[
                2
            ]

        return lax.fori_loop(state.oldest // SLAB, (at - 1) // SLAB + 1, try_slab, best)

    def _from_inside(self, state: State, best: Choice, costs: Array, at: Array) -> Choice:
        """`best` with the starts inside the block. Each pass allows one more cut there."""
        costs, edge = self._admit(state, costs, span(at, BLOCK), at), self._before(state, at, 1)
        costs = _in_memory(costs)

        def before(loss: Array) -> Array:
            if self.penalty is None:
                loss = jnp.pad(loss[:-1], ((1, 0), (0, 0)), constant_values=jnp.inf)
            return jnp.hstack([edge, loss[:, :-1] + (0 if self.penalty is None else self.penalty)])

        def relax(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            known, _, passes = loop
            loss = lesser(min_plus(before(known), costs), known)
            return loss, (loss < known).any(), passes + 1

        loop = (best.loss, jnp.bool_(True), jnp.int32(0))
        loss = lax.while_loop(lambda loop: loop[1] & (loop[2] < BLOCK), relax, loop)[0]
        return self._improve(state, best, before(loss), costs, at)

    def _record(self, state: State, best: Choice, at: Array) -> State:
        loss = best.loss if self.penalty is None else best.loss + self.penalty
        parts = plus(as_sum(jnp.broadcast_to(state.base, loss.shape)), loss)
        corner = (jnp.int32(self.layers is not None), at + 1)
        return state._replace(
            losses=tuple(
                lax.dynamic_update_slice(table, part, corner)
                for table, part in zip(state.losses, parts, strict=True)
            ),
            starts=lax.dynamic_update_slice_in_dim(state.starts, best.start, at + 1, 1),
            costs=lax.dynamic_update_slice_in_dim(state.costs, best.cost, at + 1, 1),
        )

    def _mark(self, state: State, notes: Any, at: Array) -> State:
        """Move the mark to `at`: renew the floors, and drop the slabs that are beaten for good."""
        reader, spec = reader_of(self.series.cost), self.series.spec
        base = state.base
        if self.penalty is not None:
            # Losses that a least size makes huge for a while must not become the base.
            base = _columns(state.losses[0], state.oldest, SLAB).min()
            base = jnp.where(jnp.isfinite(base), base, state.base)
        state = state._replace(base=base)
        cut = self._before(state, at, 1)
        cut = cut + self._slack(state, cut)

        def renew(slab: Array, loop: tuple) -> tuple:
            tables, floors, live = loop
            first = slab * SLAB
            tables, costs = reader.close(tables, notes, at, first)
            totals = self._before(state, first, SLAB) + _in_memory(costs)[None]
            low = _least(totals.reshape(-1, BLOCK)).reshape(len(totals), -1)
            low = jnp.where(span(first, SLAB)[None, ::BLOCK] < at, low, -jnp.inf)
            live = jnp.where(((low <= cut) & (low < jnp.inf)).any(), jnp.minimum(live, first), live)
            return tables, lax.dynamic_update_slice_in_dim(floors, low, first // BLOCK, 1), live

        loop = (state.tables, state.floors, at - at % SLAB)
        tables, floors, live = lax.fori_loop(state.oldest // SLAB, at // SLAB + 1, renew, loop)
        ripe = self._latest(state, at + BLOCK)[0] >= state.dropping[1]
        oldest = jnp.where(ripe, jnp.maximum(state.oldest, state.dropping[0]), state.oldest)
        if spec.max_size is not None:
            oldest = jnp.maximum(oldest, (at - spec.max_size) // SLAB * SLAB)
        dropping = jnp.where(ripe, live, state.dropping[0]), jnp.where(ripe, at, state.dropping[1])
        return state._replace(tables=tables, floors=floors, oldest=oldest, dropping=dropping)

    def _settle(self, state: State, notes: Any, at: Array) -> State:
        reader = reader_of(self.series.cost)
        tables, notes = reader.open_block(state.tables, notes, at, state.oldest)
        state = state._replace(tables=tables)
        best = self._from_earlier(state, notes, at)
        best = self._from_inside(state, best, reader.inside(tables, notes, at), at)
        return self._mark(self._record(state, best, at), notes, at)
