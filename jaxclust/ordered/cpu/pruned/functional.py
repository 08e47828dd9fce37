"""The search by functional pruning: one pass for a penalty, or one pass a layer for fixed k."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import either
from jaxclust.ordered.backtrack import ends_by_layer
from jaxclust.ordered.cpu.pruned import backtrack, direct, envelope
from jaxclust.ordered.cpu.pruned.base import PrunedSearch
from jaxclust.ordered.cpu.pruned.direct import ENDS, Variable
from jaxclust.ordered.cpu.pruned.envelope import Best, Piece
from jaxclust.ordered.cpu.pruned.runs import Sum, as_sum, extend, item, minus, plus, with_item
from jaxclust.ordered.cpu.pruned.screen import BLOCK, MARGIN, Screen, screen
from jaxclust.ordered.search import Partitions, PathSearch, PenaltySearch, Series, span
from jaxclust.runtime.cpu.compiler import native

_STAGE_BLOCKS = 400
_FEW_PIECES = 128
_PIECE_COST = 24  # a piece takes as long as so many starts that are scored directly


class Tables(NamedTuple):
    """What the search has found. The last column of each table takes writes that do not count.

    Attributes:
        losses: `[row, end, word]`: the least loss up to each end, any penalty for a cut there
            included. Layers take turns in the rows.
        starts: `[layer, end]`: the start of the last segment of that partition.
    """

    losses: Array
    starts: Array


class Cursor(NamedTuple):
    """A pass that has admitted the starts before `now`.

    Attributes:
        table, spare, used: The envelope, room for its next state, and its pieces.
        oldest, newest: The starts in this range have left the envelope, and are scored directly.
        direct, origin: Their best for the ends of the steps from `origin` on.
    """

    now: Array
    table: Array
    spare: Array
    used: Array
    oldest: Array
    newest: Array
    direct: Best
    origin: Array


class State(NamedTuple):
    """Everything that passes from one stage to the next."""

    tables: Tables
    cursor: Cursor
    windows: Any
    penalty: Array | None


def _stage_rows(n: int) -> int:
    """Equal stages. An odd multiple of 8 blocks keeps the screen's rows apart in cache."""
    blocks = -(-n // BLOCK)
    return BLOCK * (-(-blocks // (8 * -(-blocks // _STAGE_BLOCKS))) * 8 | 8)


def capacity(n: int) -> int:
    """The most pieces in the envelope: about where scoring every start becomes the quicker way."""
    return max(n // 128, 2 * _FEW_PIECES)


class _Functional(PrunedSearch):
    """Functional pruning, for squared error on one column with no `max_size`."""

    def memory(self, n: int, d: int) -> float:
        layer = 5.0 if self.prefixes else 1.0
        return n * (9.0 if self.spec.min_size == 1 else 25.0) + self.layers * (
            layer * n + self.layers
        )

    def usual_work(self, n: int, d: int) -> float:
        return n * (1000.0 * self.layers if isinstance(self, PathSearch) else 350.0)

    def stages(self, n: int, d: int) -> int:
        return -(-n // _stage_rows(n)) * self.layers

    def start(self, series: Series, penalty: Array | None = None) -> State:
        x, size, zero = series.rows.x[:, 0], series.rows.size, jnp.int32(0)
        rows = 1 if penalty is not None else self.layers + 1 if self.prefixes else 2
        losses = jnp.stack(as_sum(jnp.full((rows, size + 2), jnp.inf, x.dtype)), axis=-1)
        table = envelope.empty_table(4 * capacity(size) + 4, x.dtype)  # two steps can quadruple it
        return State(
            Tables(losses, jnp.zeros((self.layers, size + 2), jnp.int32)),
            Cursor(
                zero, table, table, jnp.uint32(0), zero, zero, direct.nothing(x.dtype), zero - ENDS
            ),
            Variable.of(x, series.rows.w, self.spec.min_size).windows,
            penalty,
        )

    def advance(self, series: Series, state: State, stage: Array) -> State:
        rows, stages, cursor = series.rows, self.stages(series.rows.size, 1), state.cursor
        layer, part = jnp.divmod(stage, stages // self.layers)
        first, last = part * _stage_rows(rows.size), jnp.int32(rows.n) - self.spec.min_size
        if state.penalty is None:
            # Only the whole series matters in the top layer, and one pass over the starts gives it.
            skip = jnp.where(
                (layer == self.layers - 1) & (not self.prefixes), jnp.maximum(last, 0), 0
            )
            fresh = cursor._replace(now=skip, used=0, oldest=0, newest=skip, origin=-ENDS)  # type: ignore[arg-type]
            cursor = either(part == 0, fresh, cursor)
        variable = Variable(rows.x[:, 0], rows.w, state.windows)
        stop, found = jnp.minimum(first + _stage_rows(rows.size), last + 1), None
        if state.penalty is not None and rows.w is None and self.spec.min_size == 1:
            x = variable.row(span(first, _stage_rows(rows.size))).anchor
            found = screen(x.reshape(-1, BLOCK), state.penalty)
        own = _Pass(self.spec.min_size, variable, state.penalty, found, layer, first, stop)
        tables, cursor = _run(own, state.tables, cursor)
        return state._replace(tables=tables, cursor=cursor)


class FunctionalPenalty(_Functional, PenaltySearch):
    """The search under a penalty (FPOP)."""

    def partition(self, series: Series, state: State) -> Partitions:
        rows, ends = series.rows, backtrack.every_end(series, state.tables.starts[0])
        loss = backtrack.squared_error(rows.x[:, 0], rows.w, ends)
        return Partitions(ends, jnp.where(rows.n < self.spec.min_size, jnp.inf, loss))

    def labels(self, ends: Array, size: int) -> Array:
        return backtrack.labels_of(ends, size)


class FunctionalPath(_Functional, PathSearch):
    """The search for every k (pDPA)."""

    prefixes: bool = False

    def losses(self, series: Series, state: State) -> Array:
        return self.partitions(series, state, span(1, self.max_k)).loss

    def partitions(self, series: Series, state: State, ks: Array) -> Partitions:
        rows, ends = series.rows, ends_by_layer(series, state.tables.starts, ks)
        losses = lax.map(lambda ends: backtrack.squared_error(rows.x[:, 0], rows.w, ends), ends)
        return Partitions(ends, jnp.where(ks <= rows.n // self.spec.min_size, losses, jnp.inf))

    def prefix_losses(self, series: Series, state: State) -> Array:
        return state.tables.losses[1:, 1:-1, 0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Pass:
    """One stage of one layer: the steps from `first` to `stop`."""

    min_size: int = dataclasses.field(metadata={"static": True})
    series: Variable
    penalty: Array | None
    screen: Screen | None
    layer: Array
    first: Array
    stop: Array

    def before(self, tables: Tables, start: Array) -> Sum:
        """The least loss of the rows before a segment of this layer that begins at `start`."""
        words = item(tables.losses, lax.rem(self.layer, jnp.int32(len(tables.losses))), start)
        at_zero = as_sum(jnp.where(self.layer == 0, 0, jnp.inf).astype(words.dtype))
        return either(start == 0, at_zero, tuple(words))

    def record(self, tables: Tables, end: Array, best: Best) -> Tables:
        """The tables with the best for one end."""
        loss = best.loss if self.penalty is None else plus(best.loss, self.penalty)
        row = lax.rem(self.layer + 1, jnp.int32(len(tables.losses)))
        return Tables(
            with_item(tables.losses, jnp.stack(loss), row, end),
            with_item(tables.starts, envelope.decode(best.start), self.layer, end),
        )

    def limit_envelope(self, tables: Tables, cursor: Cursor) -> Cursor:
        """Empty a crowded envelope, and score its starts directly for the coming block."""
        now, count, most = cursor.now, cursor.used.astype(jnp.int32), capacity(len(self.series.x))
        many = count > min(_FEW_PIECES, most)
        eldest = envelope.least(cursor.table, jnp.where(many, cursor.used, 0), lambda p: p.start)
        eldest = envelope.decode(jnp.minimum(eldest, envelope.encode(now, eldest.dtype)))
        active = cursor.oldest < cursor.newest
        crowded = many & (active | (count > most) | (count * _PIECE_COST > now - eldest))
        oldest = jnp.where(active, cursor.oldest, eldest)
        due = crowded | (active & (now + BLOCK > cursor.origin + ENDS))
        scored, oldest = lax.cond(
            due,
            lambda: direct.score_old(self.series, lambda s: self.before(tables, s), oldest, now),
            lambda: (cursor.direct, cursor.oldest),
        )
        return cursor._replace(
            used=jnp.where(crowded, 0, cursor.used),
            oldest=oldest,
            newest=jnp.where(crowded, now, cursor.newest),
            direct=scored,
            origin=jnp.where(due, now, cursor.origin),
        )

    def is_quiet(self, tables: Tables, cursor: Cursor, block: Array) -> Array:
        """Whether the whole block that begins now holds no optimal segment. See `screen`."""
        assert self.screen is not None and self.penalty is not None
        zero, now = jnp.int32(0), cursor.now
        whole = self.screen.group(block, item(self.series.x, now), zero, zero + BLOCK)
        whole = whole._replace(squares=jnp.zeros_like(whole.squares))
        cut_here = self.before(tables, now)

        def excess(piece: Piece) -> Array:
            return minus(extend(piece.run, whole, False).loss, cut_here)

        gain = 1 + envelope.least(cursor.table, cursor.used, excess) / self.penalty
        aligned = (now & (BLOCK - 1) == 0) & (now + BLOCK <= self.stop)
        return aligned & (gain + item(self.screen.gain, block) < MARGIN)

    def block(self, state: tuple[Tables, Cursor]) -> tuple[Tables, Cursor]:
        """The steps up to the end of the block, or until the table may overflow."""
        tables, cursor = state[0], self.limit_envelope(*state)
        series, most, base = self.series, capacity(len(self.series.x)), cursor.now & -BLOCK
        stop, block = jnp.minimum(base + BLOCK, self.stop), (base - self.first) // BLOCK
        quiet = None if self.screen is None else self.is_quiet(tables, cursor, block)

        def step(now: Array, source: Array, target: Array, count: Array, tables: Tables) -> tuple:
            group, after = series.row(now), now + 1
            if self.screen is not None and quiet is not None:
                place = self.screen.next_vertex(block, now - base)
                rows = self.screen.group(block, item(series.x, base), now - base, place)
                group = either(quiet, rows, group)
                after = jnp.where(quiet, base + place, after)
            ahead = after - 1 - cursor.origin
            known = jax.tree.map(lambda a: item(a, ahead), cursor.direct)
            none = as_sum(jnp.full_like(known.start, jnp.inf))
            known = Best(either(ahead < ENDS, known.loss, none), known.start)
            # The tables swap twice in each turn of the loop, so the last step may have to idle.
            real = now < stop
            group = jax.tree.map(lambda a: jnp.where(real, a, 0), group)
            target, count, best = envelope.admit(
                source,
                target,
                count,
                envelope.encode(now, source.dtype),
                either(real, self.before(tables, now), none),
                group,
                series.window(now),
                known,
                series.w is not None,
            )
            end = jnp.where(real, after - 1 + self.min_size, len(series.x) + 1)
            tables = self.record(tables, end, best)
            return jnp.where(real, after, now), target, source, count, tables

        now, table, spare, count, tables = lax.while_loop(
            lambda state: (state[0] < stop) & (state[3] <= most),
            lambda state: step(*step(*state)),
            (cursor.now, cursor.table, cursor.spare, cursor.used, tables),
        )
        return tables, cursor._replace(now=now, table=table, spare=spare, used=count)


@native
def _run(stage: _Pass, tables: Tables, cursor: Cursor) -> tuple[Tables, Cursor]:
    return lax.while_loop(lambda state: state[1].now < stage.stop, stage.block, (tables, cursor))
