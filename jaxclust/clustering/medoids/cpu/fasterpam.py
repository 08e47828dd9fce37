"""The searches of `FasterPam` one after another, as code that `native` compiles."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.medoids.cpu.prices import Prices, reprice
from jaxclust.clustering.medoids.fasterpam import MOST_PASSES, Choice, FasterPam, Search
from jaxclust.clustering.medoids.swaps import Assignment, slack
from jaxclust.core.indexing import either, get, pick, put, repeat
from jaxclust.runtime.cpu import scalars
from jaxclust.runtime.cpu.compiler import materialize
from jaxclust.runtime.cpu.scalars import as_integers, for_each, least

_FEW_SLOTS = 8  # up to here, assigning all rows afresh beats finding those that lost a medoid
_MANY_ROWS = 1024  # beyond this, most swaps are made among a shortlist of candidates


class CpuFasterPam(FasterPam):
    """Each pass, and each search, starts from the prices that the one before has left."""

    compiled = staticmethod(scalars.native_in_turn)
    written_once = staticmethod(materialize)
    total = staticmethod(scalars.total)

    def best(self, key: Array, restarts: Array, count: Array, width: int) -> Search:
        def search(number: Array, best: Search) -> Search:
            found = self.descend(self.begin(key, number, restarts, best), MOST_PASSES)
            choice, settled = either(self.wins(found, best), found[:2], best[:2])
            return Search(choice, settled, found.prices)

        return repeat(count, search, self.start())

    def start(self) -> Search:
        search = super().start()
        return search._replace(prices=Prices.unknown(search.choice.near, self.k, len(self.matrix)))

    def one_pass(self, search: Search) -> Search:
        if width := self._shortlist_width():
            shortlist = self._shortlist(search.prices, width)
            reaches = _columns(self.matrix, shortlist)
            unknown = Prices.unknown(search.choice.near, self.k, width)
            among_few = lax.while_loop(
                lambda state: ~state[0].settled & (state[1] < MOST_PASSES),
                lambda state: (self._pass(state[0], reaches, shortlist), state[1] + 1),
                (search._replace(prices=unknown), jnp.int32(0)),
            )[0]
            search = search._replace(choice=among_few.choice)
        return self._pass(search, self.matrix, None)

    def reassign(self, near: Assignment, medoids: Array, slot: Array, leaving: Array) -> Assignment:
        if self.k <= _FEW_SLOTS:
            near = self.start().choice.near
            for place, medoid in enumerate(medoids):
                near = _with(near, place, jnp.where(medoid < 0, jnp.inf, get(self.matrix, medoid)))
            return near

        def afresh(i: Array, near: Assignment) -> Assignment:
            reach = self.matrix.at[medoids, i].get(mode="clip", wrap_negative_indices=False)
            reach = jnp.where(medoids < 0, jnp.inf, reach)
            first, nearest = least(reach)
            others = jnp.arange(self.k, dtype=jnp.int32) != nearest
            own = nearest, first, least(jnp.where(others, reach, jnp.inf))[0]
            return Assignment(*(put(a, b, i) for a, b in zip(near, own, strict=True)))

        lost = (leaving >= 0) & (get(self.matrix, leaving) <= near.second)
        return for_each(lost, afresh, _with(near, slot, get(self.matrix, get(medoids, slot))))

    @staticmethod
    def first_beyond(odds: Array, level: Array) -> Array:
        def walk(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            row, left, chosen = state
            return row + 1, left - get(odds, row), jnp.where(get(odds, row) > 0, row, chosen)

        start = jnp.int32(0), level, jnp.int32(0)
        return lax.while_loop(lambda s: (s[1] >= 0) & (s[0] < len(odds)), walk, start)[2]

    def _shortlist_width(self) -> int:
        """How many candidates a shortlist has, or 0 for none. Padding does not change it."""
        size = len(self.matrix)
        width = (1 << (size - 1).bit_length()) // 32
        return width if size > _MANY_ROWS and width >= 4 * self.k else 0

    def _shortlist(self, prices: Prices, width: int) -> Array:
        """Of each set of rows that lie `width` apart, the one whose best swap was cheapest."""
        cheapest = repeat(
            self.k, lambda m, low: jnp.minimum(low, prices.of_slot(m)), prices.of_slot(0)
        )
        changes = jnp.where(self.weights > 0, prices.gain + cheapest, jnp.inf)
        sets = jnp.pad(changes, (0, -len(changes) % width), constant_values=jnp.inf)
        winners = lax.argmin(sets.reshape(-1, width), 0, jnp.int32)
        return winners * width + jnp.arange(width, dtype=jnp.int32)

    def _pass(self, search: Search, reaches: Array, shortlist: Array | None) -> Search:
        """`one_pass` among the rows of the shortlist, whose columns `reaches` holds, or all."""
        choice = search.choice
        prices = reprice(search.prices, reaches, self.weights, choice.near, choice.loss)

        def listed(by_row: Array) -> Array:
            return by_row if shortlist is None else pick(by_row, shortlist)

        gain = jnp.where(listed(self.weights) > 0, prices.gain, jnp.inf)

        def appraise(slot: Array, profits: Array) -> Array:
            best = as_integers(-gain - prices.of_slot(slot)).max()
            return put(profits, lax.bitcast_convert_type(best, profits.dtype), slot)

        def offer(state: tuple[Choice, Array]) -> tuple[Choice, Array]:
            choice, profits = state
            slot = materialize(lambda: least(-profits)[1])
            changes = gain + prices.of_slot(slot)
            change, place = least(jnp.where(listed(choice.taken), jnp.inf, changes))
            row = place if shortlist is None else get(shortlist, place)
            return self.offer(choice, slot, row, change), put(profits, 0, slot)

        profits = repeat(self.k, appraise, jnp.zeros(self.k, choice.loss.dtype))
        better = lax.while_loop(
            lambda state: least(-state[1])[0] < -slack(state[0].loss), offer, (choice, profits)
        )[0]
        return Search(better, ~(better.loss < choice.loss), prices)


def _columns(matrix: Array, chosen: Array) -> Array:
    """These columns of a symmetric matrix. They are read as rows, which lie together in memory."""

    def block(i: Array, columns: Array) -> Array:
        return put(columns, pick(matrix, get(chosen.reshape(-1, 8), i)).T, 0, 8 * i)

    return repeat(len(chosen) // 8, block, jnp.zeros((len(matrix), len(chosen)), matrix.dtype))


def _with(near: Assignment, slot: Any, reach: Array) -> Assignment:
    """The assignment with one more medoid, which lies at these distances."""
    closer = reach < near.first
    second = jnp.where(closer, near.first, jnp.where(reach < near.second, reach, near.second))
    return Assignment(
        jnp.where(closer, slot, near.slot), jnp.where(closer, reach, near.first), second
    )
