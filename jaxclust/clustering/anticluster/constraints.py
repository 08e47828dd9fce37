"""Limits on the sizes and categories of groups: random starts, and the harm that moves would do.

A set of rules keeps a *load* of the current partition. The *harm* of a move is the change in the
*excess*, which counts by how many rows all the limits together are missed.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.anticluster.layout import Layout, Move, Window
from jaxclust.clustering.anticluster.shuffle import random_ranks, scramble, uniform


class Rules(Protocol):
    """See the module's docstring."""

    soft: ClassVar[bool]
    """Whether the search may break the limits on its way. If not, harms are booleans."""

    def start(self, seed: Array) -> Array:
        """Random labels for the units."""

    def load(self, labels: Array) -> Any:
        """The load of a partition."""

    def excess(self, load: Any) -> Array:
        """Zero if all limits are met."""

    def clashing(self, load: Any) -> Array:
        """Whether rows that must be apart share a group."""

    def swaps(self, load: Any, a: Window, b: Window) -> Array:
        """The harm of swapping each unit of `a` with each of `b`."""

    def transfers(self, load: Any, a: Window, groups: Array) -> Array:
        """The harm of moving each unit of `a` to each of the groups."""

    def update(self, load: Any, move: Move) -> Any:
        """The load after a move."""


class Limits(NamedTuple):
    """The least and the most rows of each group, and the most even sizes between them."""

    lower: Array
    upper: Array
    even: Array

    @classmethod
    def of(cls, lower: Array, upper: Array, n: Any) -> "Limits":
        """Limits for `n` rows. If they cannot be met, `even` does not add up to `n`."""
        upper = jnp.minimum(upper, n)

        def raise_level(bit: Array, level: Array) -> Array:
            tried = level + (jnp.int32(1 << 29) >> bit)
            sizes = jnp.clip(tried, lower, upper)
            fits = (sizes.sum(dtype=jnp.float32) < 2.0**30) & (sizes.sum(dtype=jnp.int32) <= n)
            return jnp.where(fits, tried, level)

        level = lax.fori_loop(jnp.int32(0), jnp.int32(30), raise_level, jnp.int32(0))
        sizes = jnp.clip(level, lower, upper)
        can_grow = (sizes == level) & (sizes < upper)
        spare = n - sizes.sum(dtype=jnp.int32)
        return cls(lower, upper, sizes + (can_grow & (can_grow.cumsum(dtype=jnp.int32) <= spare)))

    @classmethod
    def around_even(cls, k: int, n: Any, free: bool) -> "Limits":
        """Sizes within one of each other or, if `free`, any but zero."""
        lower, upper = (1, n) if free else (n // k, -(-n // k))
        even = n // k + (jnp.arange(k, dtype=jnp.int32) < n % k).astype(jnp.int32)
        return cls(jnp.full(k, lower, jnp.int32), jnp.full(k, upper, jnp.int32), even)

    def met_by(self, n: Any) -> Array:
        """Whether `n` rows can be split so."""
        sound = ((self.lower >= 1) & (self.lower <= self.upper)).all()
        return sound & (self.even.sum(dtype=jnp.int32) == n)

    def shares(self, counts: Array) -> tuple[Array, Array]:
        """Each group's share `(k, C)` of categories with these counts, rounded down and up."""
        n = jnp.maximum(counts.sum(dtype=jnp.int32), 1)
        alike = self.even.max() - self.even.min() <= 1
        part, whole = jnp.where(alike, 1, self.even), jnp.where(alike, len(self.even), n)
        # The product may wrap around in 32 bits, but its distance from an estimate does not.
        fraction = part.astype(jnp.float32) / whole.astype(jnp.float32)
        guess = (fraction[:, None] * counts.astype(jnp.float32)[None, :]).astype(jnp.int32)
        carry, rest = jnp.divmod(part[:, None] * counts[None, :] - guess * whole, whole)
        return guess + carry, guess + carry + (rest > 0)


@dataclasses.dataclass(frozen=True)
class Strata:
    """Rules for single rows. Every start meets them, and no move may break them.

    The load is the groups' sizes, and their counts `(k, C)` of each category if there are any.
    """

    soft: ClassVar[bool] = False

    layout: Layout
    limits: Limits
    category: Array | None
    counts: Array
    fewest: Array
    most: Array

    @classmethod
    def of(cls, layout: Layout, limits: Limits, category: Array | None, kinds: int) -> "Strata":
        """The rules for rows with category codes below `kinds`."""
        counts = layout.count[None]
        if category is not None:
            category = layout.total(category)
            counts = jnp.zeros(kinds, jnp.int32).at[category].add(layout.mass)
        return cls(layout, limits, category, counts, *limits.shares(counts))

    def _table(self, seed: Array) -> Array:
        """Whole counts `(C, k)` with the right margins, by Ryser's greedy rule."""
        if self.category is None:
            return self.limits.even[None]
        index = jnp.arange(len(self.fewest), dtype=jnp.int32)

        def deal(wanted: Array, category: tuple[Array, ...]) -> tuple[Array, Array]:
            floor, ceiling, count, before = category
            chance = scramble(scramble(seed, before), index)
            order = lax.sort((-wanted, floor - ceiling, chance, index), num_keys=3)[3]
            spare = (index < count - floor.sum(dtype=jnp.int32)).astype(jnp.int32)
            extra = jnp.zeros_like(index).at[order].set(spare)
            return wanted - extra, floor + extra

        wanted = self.limits.even - self.fewest.sum(axis=1, dtype=jnp.int32)
        before = self.counts.cumsum(dtype=jnp.int32)
        return lax.scan(deal, wanted, (self.fewest.T, self.most.T, self.counts, before))[1]

    def start(self, seed: Array) -> Array:
        ends = self._table(scramble(seed, 0)).ravel().cumsum(dtype=jnp.int32)
        places = random_ranks(scramble(seed, 1), self.layout.mass > 0, self.category, leading=True)
        cells = jnp.searchsorted(ends, places, side="right", method="scan_unrolled")
        return cells.astype(jnp.int32) % len(self.limits.even)

    def load(self, labels: Array) -> tuple[Array, Array | None]:
        sizes = jnp.zeros_like(self.limits.even).at[labels].add(self.layout.mass)
        if self.category is None:
            return sizes, None
        return sizes, jnp.zeros_like(self.most).at[labels, self.category].add(self.layout.mass)

    def excess(self, load: Any) -> Array:
        return jnp.int32(0)

    def clashing(self, load: Any) -> Array:
        return jnp.asarray(False)

    def _leeway(self, table: Array, a: Window, groups: Array) -> Array:
        """Positive where the categories let a unit of `a` (down) go to a group (across)."""
        assert self.category is not None
        kind = a.of(self.category)
        if table.shape[1] <= len(kind):  # whole rows are quicker to gather than single cells
            room = self.layout.transpose(self.most[groups] - table[groups])[kind]
        else:
            cells = groups[None, :], kind[:, None]
            room = self.most[cells] - table[cells]
        spare = self.layout.once(lambda: table[a.labels, kind] - self.fewest[a.labels, kind])
        return jnp.minimum(room, spare[:, None])

    def swaps(self, load: Any, a: Window, b: Window) -> Array:
        if self.category is None:
            return jnp.asarray(False)
        there, back = self._leeway(load[1], a, b.labels), self._leeway(load[1], b, a.labels)
        differ = a.of(self.category)[:, None] != b.of(self.category)[None, :]
        return differ & (jnp.minimum(there, self.layout.transpose(back)) <= 0)

    def transfers(self, load: Any, a: Window, groups: Array) -> Array:
        sizes, table = load
        may_leave = sizes[a.labels] > self.limits.lower[a.labels]
        fits = may_leave[:, None] & (sizes[groups] < self.limits.upper[groups])[None, :]
        return ~(fits if table is None else fits & (self._leeway(table, a, groups) > 0))

    def update(self, load: Any, move: Move) -> Any:
        sizes, table = load
        if self.category is not None:
            of_u, of_v = self.category[move.u], self.category[move.v]
            groups = jnp.stack([move.g, move.h, move.g, move.h])
            changes = jnp.stack([-move.go, move.go, move.swap, -move.swap])
            table = table.at[groups, jnp.stack([of_u, of_u, of_v, of_v])].add(changes)
        return move.shift(sizes, jnp.int32(1), jnp.int32(1)), table


@dataclasses.dataclass(frozen=True)
class Packing:
    """Rules for blocks of linked rows. Meeting them is a bin packing, so the search must repair.

    The load has a row for each group: its size, and then its count of each category.

    Attributes:
        shares: What each unit adds to such a row.
    """

    soft: ClassVar[bool] = True

    layout: Layout
    even: Array
    shares: Array
    fewest: Array
    most: Array

    @classmethod
    def of(cls, layout: Layout, limits: Limits, category: Array | None, kinds: int) -> "Packing":
        """The rules for rows with category codes below `kinds`."""
        parts = [(layout.mass[:, None], limits.lower[:, None], limits.upper[:, None])]
        if category is not None:
            held = jnp.zeros((layout.room, kinds), jnp.int32)
            held = held.at[layout.slot, category].add(1, mode="drop")
            parts.append((held, *limits.shares(held.sum(axis=0, dtype=jnp.int32))))
        shares, fewest, most = (jnp.concatenate(p, axis=1) for p in zip(*parts, strict=True))
        return cls(layout, limits.even, shares, fewest, most)

    def start(self, seed: Array) -> Array:
        return self.greedy(seed, 0, lambda labels, unit: 0)

    def greedy(self, seed: Array, urgency: Any, more_harm: Callable[[Array, Array], Any]) -> Array:
        """The largest units first, each to a random group among those where it does least harm.

        Args:
            urgency: Counts as so many more rows in each unit, for their order.
            more_harm: Of the labels so far (-1 for none) and a unit, a harm for each group.
        """
        order = jnp.argsort(-self.layout.mass - urgency, stable=True).astype(jnp.int32)
        groups = jnp.arange(len(self.even), dtype=jnp.int32)

        def place(placed: tuple[Array, Array], unit: Array) -> tuple[tuple[Array, Array], None]:
            (load, labels), share = placed, self.shares[unit][None, :]
            misses = _miss(load + share, self.fewest, self.most)
            harm = (misses - _miss(load, self.fewest, self.most)).sum(axis=1, dtype=jnp.int32)
            harm += more_harm(labels, unit)
            space = jnp.maximum(self.even - load[:, 0], 1).astype(jnp.float32)
            draw = space * uniform(scramble(seed, unit), groups)
            group = lax.argmax(jnp.where(harm == harm.min(), draw, -1), 0, jnp.int32)
            load += jnp.where((groups == group)[:, None], share, 0)
            return (load, labels.at[unit].set(group)), None

        return lax.scan(place, (jnp.zeros_like(self.most), jnp.full_like(order, -1)), order)[0][1]

    def load(self, labels: Array) -> Array:
        return jnp.zeros_like(self.most).at[labels].add(self.shares)

    def excess(self, load: Array) -> Array:
        return _miss(load, self.fewest, self.most).sum(dtype=jnp.int32)

    def clashing(self, load: Array) -> Array:
        return jnp.asarray(False)

    def _exchange(self, load: Array, groups: Array, leaving: Array, coming: Array) -> Array:
        """The harm `(len(groups), len(coming))` to groups that lose one share and gain another."""
        fewest, most, load = self.fewest[groups], self.most[groups], load[groups]
        before = _miss(load, fewest, most).sum(axis=1, dtype=jnp.int32)
        low, high, coming = map(
            self.layout.transpose, (fewest - load + leaving, most - load + leaving, coming)
        )

        def add(j: Any, harm: Array) -> Array:
            return harm + _miss(coming[j][None, :], low[j][:, None], high[j][:, None])

        harm = jnp.broadcast_to(-before[:, None], (len(groups), coming.shape[1]))
        return lax.fori_loop(0, len(coming), add, harm, unroll=min(len(coming), 9))

    def swaps(self, load: Array, a: Window, b: Window) -> Array:
        u, v = a.of(self.shares, 0), b.of(self.shares, 0)
        there, back = self._exchange(load, a.labels, u, v), self._exchange(load, b.labels, v, u)
        return there + self.layout.transpose(back)

    def transfers(self, load: Array, a: Window, groups: Array) -> Array:
        u, nothing = a.of(self.shares, 0), jnp.zeros_like(self.shares[:1])
        leaving = self._exchange(load, a.labels, u, nothing)
        return leaving + self._exchange(load, groups, nothing, u).T

    def update(self, load: Array, move: Move) -> Array:
        return move.shift(load, self.shares[move.u], self.shares[move.v])


def _miss(count: Array, fewest: Array, most: Array) -> Array:
    return jnp.maximum(jnp.maximum(count - most, fewest - count), 0)
