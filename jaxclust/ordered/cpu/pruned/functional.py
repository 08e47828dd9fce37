"""The search by functional pruning: one pass for a penalty, or one pass a layer for fixed k."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.ordered.cpu.pruned import pieces, spill
from jaxclust.ordered.cpu.pruned.pieces import Best, Piece
from jaxclust.ordered.cpu.pruned.runs import (
    Group,
    Sum,
    as_sum,
    choose,
    extend,
    item,
    minus,
    plus,
    with_item,
)
from jaxclust.ordered.cpu.pruned.screen import BLOCK, MARGIN, Screen, screen
from jaxclust.ordered.cpu.pruned.spill import LANES, Variable
from jaxclust.runtime.cpu.compiler import native

_STAGE_BLOCKS = 400
_FEW = 128  # so many pieces are never worth spilling
_PIECE_COST = 24  # a piece takes as long as so many spilled starts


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
        oldest, spilled: The starts in this range have left the envelope and are scored one by one.
        rivals, origin: Their best for the ends of the steps from `origin` on.
    """

    now: Array
    table: Array
    spare: Array
    used: Array
    oldest: Array
    spilled: Array
    rivals: Best
    origin: Array


class State(NamedTuple):
    """Everything that passes from one stage to the next."""

    windows: Group | None
    tables: Tables
    cursor: Cursor


@dataclasses.dataclass(frozen=True)
class Functional:
    """The static plan of a search over `size` rows, padding included.

    Attributes:
        layers: The most segments, or None under a penalty.
        prefixes: Keep the losses of every layer at every end.
        room: The pieces beyond which the envelope is spilled. By default about where scoring
            every start becomes the quicker way.
    """

    size: int
    min_size: int
    layers: int | None = None
    prefixes: bool = False
    room: int | None = None

    @property
    def _room(self) -> int:
        return max(self.size // 128, 2 * _FEW) if self.room is None else self.room

    @property
    def _stage_blocks(self) -> int:
        """Stages of equal length. An odd multiple of 8 keeps the screen's rows apart in cache."""
        blocks = -(-self.size // BLOCK)
        return -(-blocks // (8 * -(-blocks // _STAGE_BLOCKS))) * 8 | 8

    @property
    def _pass_stages(self) -> int:
        return -(-self.size // (BLOCK * self._stage_blocks))

    @property
    def _loss_rows(self) -> int:
        return 1 if self.layers is None else self.layers + 1 if self.prefixes else 2

    @property
    def stages(self) -> int:
        """The calls of `advance` that finish the search."""
        return self._pass_stages * (self.layers or 1)

    def start(self, x: Array, w: Array | None) -> State:
        """The state before the first stage, for a series `(size,)`."""
        losses = as_sum(jnp.full((self._loss_rows, self.size + 2), jnp.inf, x.dtype))
        starts = jnp.zeros((self.layers or 1, self.size + 2), jnp.int32)
        table = pieces.empty_table(4 * self._room + 4, x.dtype)  # two steps can quadruple it
        zero, rivals = jnp.int32(0), spill.nothing(x.dtype)
        cursor = Cursor(zero, table, table, jnp.uint32(0), zero, zero, rivals, zero - LANES)
        windows = Variable.of(x, w, self.min_size).windows
        return State(windows, Tables(jnp.stack(losses, axis=-1), starts), cursor)

    def advance(
        self, x: Array, w: Array | None, n: Any, penalty: Array | None, state: State, stage: Array
    ) -> State:
        """The state after one more stage, of which the first `n` rows are real."""
        layer, part = jnp.divmod(stage, self._pass_stages)
        span = BLOCK * self._stage_blocks
        first, found = part * span, None
        if penalty is not None and w is None and self.min_size == 1:
            rows = x.at[first + jnp.arange(span, dtype=jnp.int32)].get(mode="clip")
            found = screen(rows.reshape(-1, BLOCK), penalty)
        last = jnp.int32(n) - self.min_size
        cursor = state.cursor
        if self.layers is not None:
            # Only the whole series matters in the top layer, and one pass over the starts gives it.
            top = (layer == self.layers - 1) & (not self.prefixes)
            skip = jnp.where(top, jnp.maximum(last, 0), 0)
            fresh: dict[str, Any] = {
                "now": skip,
                "used": 0,
                "oldest": 0,
                "spilled": skip,
                "origin": -LANES,
            }
            fresh = {key: jnp.where(part == 0, a, getattr(cursor, key)) for key, a in fresh.items()}
            cursor = cursor._replace(**fresh)
        stop = jnp.minimum(first + span, last + 1)
        stage_pass = _Pass(self, Variable(x, w, state.windows), penalty, found, layer, first, stop)
        return State(state.windows, *_run(stage_pass, state.tables, cursor))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Pass:
    """One stage of one layer: the steps from `first` to `stop`."""

    plan: Functional = dataclasses.field(metadata={"static": True})
    series: Variable
    penalty: Array | None
    screen: Screen | None
    layer: Array
    first: Array
    stop: Array

    def before(self, tables: Tables, start: Array) -> Sum:
        """The least loss of the rows before a segment of this layer that begins at `start`."""
        stored = item(tables.losses, lax.rem(self.layer, jnp.int32(self.plan._loss_rows)), start)
        at_zero = as_sum(jnp.where(self.layer == 0, 0, jnp.inf).astype(stored.dtype))
        return choose(start == 0, at_zero, tuple(stored))

    def record(self, tables: Tables, end: Array, best: Best) -> Tables:
        """The tables with the best for one end."""
        loss = best.loss if self.penalty is None else plus(best.loss, self.penalty)
        row = lax.rem(self.layer + 1, jnp.int32(self.plan._loss_rows))
        return Tables(
            with_item(tables.losses, jnp.stack(loss), row, end),
            with_item(tables.starts, pieces.decode(best.start), self.layer, end),
        )

    def thin(self, tables: Tables, cursor: Cursor) -> Cursor:
        """Spill a crowded envelope, and score the spilled starts for the coming block."""
        now, count = cursor.now, cursor.used.astype(jnp.int32)
        many = count > min(_FEW, self.plan._room)
        eldest = pieces.least(cursor.table, jnp.where(many, cursor.used, 0), lambda p: p.start)
        eldest = pieces.decode(jnp.minimum(eldest, pieces.encode(now, eldest.dtype)))
        active = cursor.oldest < cursor.spilled
        crowded = many & (active | (count > self.plan._room) | (count * _PIECE_COST > now - eldest))
        oldest = jnp.where(active, cursor.oldest, eldest)
        due = crowded | (active & (now + BLOCK > cursor.origin + LANES))
        rivals, oldest = lax.cond(
            due,
            lambda: spill.score_old(self.series, lambda s: self.before(tables, s), oldest, now),
            lambda: (cursor.rivals, cursor.oldest),
        )
        return cursor._replace(
            used=jnp.where(crowded, 0, cursor.used),
            oldest=oldest,
            spilled=jnp.where(crowded, now, cursor.spilled),
            rivals=rivals,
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

        gain = 1 + pieces.least(cursor.table, cursor.used, excess) / self.penalty
        aligned = (now & (BLOCK - 1) == 0) & (now + BLOCK <= self.stop)
        return aligned & (gain + item(self.screen.gain, block) < MARGIN)

    def block(self, state: tuple[Tables, Cursor]) -> tuple[Tables, Cursor]:
        """The steps up to the end of the block, or until the table may overflow."""
        tables, cursor = state[0], self.thin(*state)
        series, plan, base = self.series, self.plan, cursor.now & -BLOCK
        stop, block = jnp.minimum(base + BLOCK, self.stop), (base - self.first) // BLOCK
        quiet = None if self.screen is None else self.is_quiet(tables, cursor, block)

        def step(now: Array, source: Array, target: Array, count: Array, tables: Tables) -> tuple:
            group, after = series.row(now), now + 1
            if self.screen is not None and quiet is not None:
                place = self.screen.next_vertex(block, now - base)
                rows = self.screen.group(block, item(series.x, base), now - base, place)
                group = Group(*choose(quiet, rows, group))
                after = jnp.where(quiet, base + place, after)
            lane = after - 1 - cursor.origin
            rival = jax.tree.map(lambda a: item(a, lane), cursor.rivals)
            none = as_sum(jnp.full_like(rival.start, jnp.inf))
            rival = Best(choose(lane < LANES, rival.loss, none), rival.start)
            # The tables swap twice in each turn of the loop, so the last step may have to idle.
            real = now < stop
            group = Group(*(jnp.where(real, a, 0) for a in group))
            target, count, best = pieces.admit(
                source,
                target,
                count,
                pieces.encode(now, source.dtype),
                choose(real, self.before(tables, now), none),
                group,
                series.window(now),
                rival,
                series.w is not None,
            )
            end = jnp.where(real, after - 1 + plan.min_size, plan.size + 1)
            return (
                jnp.where(real, after, now),
                target,
                source,
                count,
                self.record(tables, end, best),
            )

        now, table, spare, count, tables = lax.while_loop(
            lambda state: (state[0] < stop) & (state[3] <= plan._room),
            lambda state: step(*step(*state)),
            (cursor.now, cursor.table, cursor.spare, cursor.used, tables),
        )
        return tables, cursor._replace(now=now, table=table, spare=spare, used=count)


@native
def _run(stage: _Pass, tables: Tables, cursor: Cursor) -> tuple[Tables, Cursor]:
    return lax.while_loop(lambda state: state[1].now < stage.stop, stage.block, (tables, cursor))
