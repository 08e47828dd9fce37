"""Repeated best splits (Hartigan 1975, section 6.5), also known as binary segmentation.

A cut once made is kept, so the result is not exact. Only the two new segments are read after a
split, which takes O(n k) at worst and O(n log k) when the splits are balanced.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.costs.rbf import RBF
from jaxclust.costs.summaries import SummaryCost
from jaxclust.ordered.best_split import Split, Splitter
from jaxclust.ordered.search import Partitions, PathSearch, PenaltySearch, Series, Spec

_STAGE_ROWS = 8192


def _gain(whole: Array, split: Split) -> Array:
    """What a split takes off the loss: minus infinity if there is none, and infinity for NaN."""
    gain = whole - (split.left + split.right)
    gain = jnp.where(jnp.isnan(gain), jnp.inf, gain)
    return jnp.where(split.left + split.right == jnp.inf, -jnp.inf, gain)


def _pass_work(spec: Spec, n: int, d: int) -> float:
    """The operations that read every row once from both sides."""
    return n * spec.kind.effort * d * (n if issubclass(spec.kind, RBF) else 8) + 200.0 * n


def _memory(spec: Spec, n: int, d: int) -> float:
    slab = min(n, 256) ** 2 if issubclass(spec.kind, RBF) else 0
    summed = issubclass(spec.kind, SummaryCost)
    row = 3 * spec.kind.score_size(n, d) if summed else spec.kind.table_size(n, d)
    return n * (row + 8) + 4.0 * slab


class Tree(NamedTuple):
    """Segments in the order of their making. A split leaves the left part in its parent's slot.

    Attributes:
        splits: `[2, slot]`: each segment's best split, and its best thrifty one.
        cuts, losses: Entry i holds the cut that made i + 1 segments, and their loss.
        fresh: The slots of the two latest segments.
    """

    tables: Any
    scratch: Array
    starts: Array
    ends: Array
    costs: Array
    splits: Split
    cuts: Array
    losses: Array
    fresh: Array


class SplitPath(PathSearch):
    """Makes the split that gains most, `max_k - 1` times.

    Under a `min_size` it passes over a split that would leave no room for `max_k` segments.
    """

    spec: Spec

    def work(self, n: int, d: int) -> float:
        return _pass_work(self.spec, n, d) * self.max_k.bit_length() + 10.0 * self.max_k**2

    def footprint(self, n: int, d: int) -> float:
        return _memory(self.spec, n, d) + 12.0 * self.max_k

    def memory(self, n: int, d: int) -> float:
        return self.footprint(n, d) + self.max_k**2

    def stages(self, n: int, d: int) -> int:
        return self.max_k

    def start(self, series: Series, penalty: Array | None = None) -> Tree:
        splitter, n = Splitter(series), jnp.asarray(series.rows.n, jnp.int32)
        places, costs = jnp.zeros(self.max_k, jnp.int32), jnp.zeros(self.max_k, series.rows.x.dtype)
        never = jnp.full((2, self.max_k), jnp.inf, costs.dtype)
        splits = Split(jnp.zeros(never.shape, jnp.int32), never, never)
        fresh = jnp.zeros(2, jnp.int32)
        return Tree(
            splitter.tables,
            splitter.scratch(),
            places,
            places.at[0].set(n),
            costs,
            splits,
            places + n,
            never[0],
            fresh,
        )

    def advance(self, series: Series, state: Tree, stage: Array) -> Tree:
        splitter = Splitter(series, state.tables)

        def examine(which: Array, tree: Tree) -> Tree:
            slot = tree.fresh[which]
            start, end = tree.starts[slot], tree.ends[slot]
            scratch, whole, found = splitter.examine(tree.scratch, start, end, both=True)
            splits = jax.tree.map(lambda old, new: old.at[:, slot].set(new), tree.splits, found)
            costs = tree.costs.at[slot].set(whole)
            return tree._replace(scratch=scratch, splits=splits, costs=costs)

        # The last split's parts are never split again, and the first stage has one segment.
        count = jnp.where(stage == 0, 1, jnp.where(stage < self.max_k - 1, 2, 0)).astype(jnp.int32)
        tree = lax.fori_loop(jnp.int32(0), count, examine, self._split(state, stage))
        possible = (stage == 0) | (tree.cuts[stage] < series.rows.n)
        loss = jnp.where(possible, tree.costs.sum(), jnp.inf)
        return tree._replace(losses=tree.losses.at[stage].set(loss))

    def _split(self, tree: Tree, new: Array) -> Tree:
        """The tree with its best split made, if there is one, and the right part in slot `new`."""
        room = ((tree.ends - tree.starts) // self.spec.min_size).sum(dtype=jnp.int32)
        splits = jax.tree.map(lambda a: jnp.where(room <= self.max_k, a[1], a[0]), tree.splits)
        gains = _gain(tree.costs, splits)
        best = gains.max()
        slot = jnp.argmin(jnp.where(gains == best, splits.cut, jnp.iinfo(jnp.int32).max))
        cut, left, right = (a[slot] for a in splits)
        fresh = jnp.stack([slot.astype(jnp.int32), new])
        changes: dict[str, Any] = {
            "starts": tree.starts.at[new].set(cut),
            "ends": tree.ends.at[fresh].set(jnp.stack([cut, tree.ends[slot]])),
            "costs": tree.costs.at[fresh].set(jnp.stack([left, right])),
            "cuts": tree.cuts.at[new].set(cut),
            "fresh": fresh,
        }
        made = best > -jnp.inf
        kept: Any = {key: jnp.where(made, a, getattr(tree, key)) for key, a in changes.items()}
        return tree._replace(**kept)

    def losses(self, series: Series, state: Tree) -> Array:
        return state.losses

    def partitions(self, series: Series, state: Tree, ks: Array) -> Partitions:
        made = jnp.arange(self.max_k, dtype=jnp.int32)[None] < ks[:, None]
        ends = jnp.sort(jnp.where(made, state.cuts[None], state.cuts[0]), axis=1)
        return Partitions(ends, state.losses[ks - 1])


class Descent(NamedTuple):
    """Splitting from left to right.

    Attributes:
        start: Where the first segment that is not yet final begins.
        ends: The final ends from the front, and a stack of the pending ones from the back.
        done, pending: How many there are of each.
        costs: The cost of each final segment.
    """

    tables: Any
    scratch: Array
    start: Array
    ends: Array
    done: Array
    pending: Array
    costs: Array


class SplitPenalty(PenaltySearch):
    """Splits each segment for as long as its best split gains more than the penalty."""

    spec: Spec

    def work(self, n: int, d: int) -> float:
        return _pass_work(self.spec, n, d) * n.bit_length()

    def footprint(self, n: int, d: int) -> float:
        return _memory(self.spec, n, d) + 2.0 * n

    def stages(self, n: int, d: int) -> int:
        return -(-n // _STAGE_ROWS)

    def start(self, series: Series, penalty: Array | None = None) -> Any:
        splitter, rows, zero = Splitter(series), series.rows, jnp.int32(0)
        ends, costs = jnp.full(rows.size, rows.n, jnp.int32), jnp.zeros(rows.size, rows.x.dtype)
        return Descent(
            splitter.tables, splitter.scratch(), zero, ends, zero, zero + 1, costs
        ), penalty

    def advance(self, series: Series, state: Any, stage: Array) -> Any:
        descent, penalty = state
        splitter, size = Splitter(series, descent.tables), series.rows.size
        stop = jnp.minimum((stage + 1) * _STAGE_ROWS, series.rows.n)

        def examine(loop: tuple[Descent, Array]) -> tuple[Descent, Array]:
            now, end = loop
            scratch, whole, split = splitter.examine(now.scratch, now.start, end)
            failed = jnp.isnan(whole + split.left + split.right)
            cuts = (_gain(whole, split) > penalty) & ~failed
            pending = now.pending + jnp.where(cuts, 1, -1).astype(jnp.int32)
            place = jnp.where(cuts, size - pending, now.done)
            ends = now.ends.at[place].set(jnp.where(cuts, split.cut, end))
            costs = now.costs.at[now.done].set(jnp.where(failed, jnp.nan, whole))
            start = jnp.where(cuts, now.start, end)
            now = Descent(None, scratch, start, ends, now.done + ~cuts, pending, costs)
            return now, ends[size - pending]

        loop = (descent._replace(tables=None), descent.ends[size - descent.pending])
        now = lax.while_loop(lambda loop: loop[0].start < stop, examine, loop)[0]
        return now._replace(tables=descent.tables), penalty

    def partition(self, series: Series, state: Any) -> Partitions:
        final = jnp.arange(series.rows.size, dtype=jnp.int32) < state[0].done
        return Partitions(jnp.where(final, state[0].ends, series.rows.n), state[0].costs.sum())
