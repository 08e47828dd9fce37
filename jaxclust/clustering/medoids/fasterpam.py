"""Eager swaps from random starts, and from perturbations of the best medoids so far."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.medoids.prices import Prices, for_each, reprice
from jaxclust.clustering.medoids.swaps import Assignment, slack
from jaxclust.runtime.cpu.compiler import materialize
from jaxclust.runtime.cpu.scalars import as_integers, get, least, pick, put, repeat, total

_FEW_SLOTS = 8  # up to here, assigning all rows afresh beats finding those that lost a medoid
_MANY_ROWS = 1024  # beyond this, most swaps are made among a shortlist of candidates
_MOST_MOVES = 8
_MOST_PASSES = 1000


class Choice(NamedTuple):
    """Medoids by slot, -1 where there is none yet, with the rows that they are and their loss."""

    medoids: Array
    taken: Array
    near: Assignment
    loss: Array


class Progress(NamedTuple):
    """What one search hands to the next. `settled` says that no swap improves `best`."""

    best: Choice
    settled: Array
    prices: Prices


@dataclasses.dataclass(frozen=True)
class FasterPam:
    """The searches on one matrix. At least k weights are positive."""

    matrix: Array
    weights: Array
    k: int

    def start(self) -> Progress:
        """The state before the first search."""
        empty = self._empty()
        return Progress(
            empty, jnp.bool(False), Prices.unknown(empty.near, self.k, len(self.matrix))
        )

    def search(self, key: Array, index: Array, restarts: Array, progress: Progress) -> Progress:
        """Search number `index`: from a new start if it is below `restarts`, else near the best.

        A perturbation moves 1, 2, 3, ... medoids in turn, as in the variable neighbourhood search
        of Hansen and Mladenović (1997). An equal loss is accepted, which crosses plateaus.
        """
        fresh = index < restarts
        draws = jax.random.uniform(jax.random.fold_in(key, index), (self.k, 2), jnp.float32)

        def move(i: Array, choice: Choice) -> Choice:
            random = jnp.minimum((get(draws, i, 0) * self.k).astype(jnp.int32), self.k - 1)
            slot = jnp.where(fresh, i, random)
            return self._swap(choice, slot, self._draw(choice, slot, get(draws, i, 1)))

        moves = jnp.where(fresh, self.k, 1 + (index - restarts) % min(self.k, _MOST_MOVES))
        choice = repeat(moves, move, _either(fresh, self._empty(), progress.best))
        choice = choice._replace(loss=total(self.weights * choice.near.first))
        choice, prices, settled = self._descend(choice, progress.prices)
        keep = ~(choice.loss > progress.best.loss)
        best, settled = _either(keep, (choice, settled), (progress.best, progress.settled))
        return Progress(best, settled, prices)

    def _empty(self) -> Choice:
        far = jnp.full_like(self.weights, jnp.inf)
        near = Assignment(jnp.zeros(len(far), jnp.int32), far, far)
        return Choice(jnp.full(self.k, -1, jnp.int32), jnp.zeros(len(far), bool), near, far[0])

    def _draw(self, choice: Choice, slot: Array, uniform: Array) -> Array:
        """A row for this slot, with odds of its weight times its distance from the medoids."""
        rows = jnp.arange(len(self.weights), dtype=jnp.int32)
        free = jnp.where(~choice.taken | (rows == get(choice.medoids, slot)), self.weights, 0)
        odds = free * choice.near.first
        whole = total(odds)
        usable = (whole > 0) & (whole < jnp.inf)
        odds, whole = jnp.where(usable, odds, free), jnp.where(usable, whole, total(free))

        def walk(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            row, left, chosen = state
            return row + 1, left - get(odds, row), jnp.where(get(odds, row) > 0, row, chosen)

        start = jnp.int32(0), uniform.astype(odds.dtype) * whole, jnp.int32(0)
        return lax.while_loop(lambda s: (s[1] >= 0) & (s[0] < len(rows)), walk, start)[2]

    def _swap(self, choice: Choice, slot: Array, row: Array) -> Choice:
        """The choice with `row` in this slot. The loss is left as it was."""
        leaving = get(choice.medoids, slot)
        rows = jnp.arange(len(self.weights), dtype=jnp.int32)
        medoids = put(choice.medoids, row, slot)
        taken = (choice.taken & (rows != leaving)) | (rows == row)
        if self.k <= _FEW_SLOTS:
            near = self._empty().near
            for place, medoid in enumerate(medoids):
                near = _with(near, place, jnp.where(medoid < 0, jnp.inf, get(self.matrix, medoid)))
            return Choice(medoids, taken, near, choice.loss)

        def reassign(i: Array, near: Assignment) -> Assignment:
            reach = self.matrix.at[medoids, i].get(mode="clip", wrap_negative_indices=False)
            reach = jnp.where(medoids < 0, jnp.inf, reach)
            first, nearest = least(reach)
            others = jnp.arange(self.k, dtype=jnp.int32) != nearest
            own = nearest, first, least(jnp.where(others, reach, jnp.inf))[0]
            return Assignment(*(put(a, b, i) for a, b in zip(near, own, strict=True)))

        lost = (leaving >= 0) & (get(self.matrix, leaving) <= choice.near.second)
        near = _with(choice.near, slot, get(self.matrix, row))
        return Choice(medoids, taken, for_each(lost, reassign, near), choice.loss)

    def _descend(
        self, choice: Choice, prices: Prices, shortlist: Array | None = None
    ) -> tuple[Choice, Prices, Array]:
        """Swap until no candidate helps. Also says whether that point was reached.

        Args:
            shortlist: The rows that are candidates. By default all.
        """
        reaches = self.matrix if shortlist is None else _columns(self.matrix, shortlist)
        width = self._shortlist_width() if shortlist is None else 0

        def sweep(state: tuple[Choice, Prices, Array, Array]) -> tuple[Any, ...]:
            choice, prices, _, count = state
            if width:
                unknown = Prices.unknown(choice.near, self.k, width)
                choice = self._descend(choice, unknown, self._shortlist(prices, width))[0]
            prices = reprice(prices, reaches, self.weights, choice.near, choice.loss)
            better = self._swap_eagerly(choice, prices, shortlist)
            return better, prices, better.loss < choice.loss, count + 1

        choice, prices, improving, _ = lax.while_loop(
            lambda state: state[2] & (state[3] < _MOST_PASSES),
            sweep,
            (choice, prices, jnp.bool(True), jnp.int32(0)),
        )
        return choice, prices, ~improving

    def _shortlist_width(self) -> int:
        """How many candidates a shortlist has, or 0 for none. Padding does not change it."""
        size = len(self.matrix)
        width = (1 << (size - 1).bit_length()) // 32
        return width if size > _MANY_ROWS and width >= 4 * self.k else 0

    def _shortlist(self, prices: Prices, width: int) -> Array:
        """Of each set of rows that lie `width` apart, the one whose best swap was cheapest."""
        cheapest = repeat(
            self.k, lambda m, low: jnp.minimum(low, get(prices.stranded, m)), prices.stranded[0]
        )
        changes = jnp.where(self.weights > 0, prices.gain + cheapest, jnp.inf)
        sets = jnp.pad(changes, (0, -len(changes) % width), constant_values=jnp.inf)
        winners = lax.argmin(sets.reshape(-1, width), 0, jnp.int32)
        return winners * width + jnp.arange(width, dtype=jnp.int32)

    def _swap_eagerly(self, choice: Choice, prices: Prices, shortlist: Array | None) -> Choice:
        """Offer each slot its best candidate, the most promising first.

        The prices go out of date with the first swap, so each offer is checked, in O(n).
        """

        def listed(by_row: Array) -> Array:
            return by_row if shortlist is None else pick(by_row, shortlist)

        gain = jnp.where(listed(self.weights) > 0, prices.gain, jnp.inf)

        def appraise(slot: Array, profits: Array) -> Array:
            best = as_integers(-gain - get(prices.stranded, slot)).max()
            return put(profits, lax.bitcast_convert_type(best, profits.dtype), slot)

        def offer(state: tuple[Choice, Array]) -> tuple[Choice, Array]:
            choice, profits = state
            slot, near = materialize(lambda: least(-profits)[1]), choice.near
            changes = gain + get(prices.stranded, slot)
            change, place = least(jnp.where(listed(choice.taken), jnp.inf, changes))
            row = place if shortlist is None else get(shortlist, place)
            without = jnp.where(near.slot == slot, near.second, near.first)
            reach = get(self.matrix, row)
            loss = total(self.weights * jnp.where(reach < without, reach, without))
            helps = (change < 0) & (loss < choice.loss - slack(choice.loss))

            def accept(_: Array, choice: Choice) -> Choice:
                return self._swap(choice, slot, row)._replace(loss=loss)

            return repeat(helps, accept, choice), put(profits, 0, slot)

        profits = repeat(self.k, appraise, jnp.zeros(self.k, choice.loss.dtype))
        return lax.while_loop(
            lambda state: least(-state[1])[0] < -slack(state[0].loss), offer, (choice, profits)
        )[0]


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


def _either(condition: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)
