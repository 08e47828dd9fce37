"""Eager swaps from random starts, and from perturbations of the best medoids so far."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.medoids.swaps import Assignment, assign, first_true, slack, swap_changes
from jaxclust.clustering.restarts import best_search
from jaxclust.core.indexing import either, get, put, repeat

MOST_PASSES = 1000
_MOST_MOVES = 8


class Choice(NamedTuple):
    """Medoids by slot, -1 where there is none yet, with the rows that they are and their loss."""

    medoids: Array
    taken: Array
    near: Assignment
    loss: Array


class Search(NamedTuple):
    """A choice, whether no swap improves it, and the prices of swaps if they are kept."""

    choice: Choice
    settled: Array
    prices: Any = None


@dataclasses.dataclass(frozen=True)
class FasterPam:
    """The searches on one matrix. At least k weights are positive."""

    matrix: Array
    weights: Array
    k: int

    def best(self, key: Array, restarts: Array, count: Array, width: int) -> Search:
        """The best of `count` searches, of which `width` run at once."""

        def search(number: Array, best: Search) -> Search:
            return self.descend(self.begin(key, number, restarts, best), MOST_PASSES)

        def wins(found: Search, best: Search) -> Array:
            return self.wins(found, best) & (found.choice.medoids != best.choice.medoids).any()

        return best_search(search, wins, self.start(), (0, count), restarts, width)

    def start(self) -> Search:
        """The state before the first search."""
        far = jnp.full_like(self.weights, jnp.inf)
        near = Assignment(jnp.zeros(len(far), jnp.int32), far, far)
        empty = Choice(jnp.full(self.k, -1, jnp.int32), jnp.zeros(len(far), bool), near, far[0])
        return Search(empty, jnp.bool(False))

    def begin(self, key: Array, number: Array, restarts: Array, best: Search) -> Search:
        """The start of a search: a new one if its number is below `restarts`, else near the best.

        A perturbation moves 1, 2, 3, ... medoids in turn, as in the variable neighbourhood search
        of Hansen and Mladenović (1997).
        """
        fresh = number < restarts
        draws = jax.random.uniform(jax.random.fold_in(key, number), (self.k, 2), jnp.float32)

        def move(i: Array, choice: Choice) -> Choice:
            random = jnp.minimum((get(draws, i, 0) * self.k).astype(jnp.int32), self.k - 1)
            slot = jnp.where(fresh, i, random)
            return self.swap(choice, slot, self._draw(choice, slot, get(draws, i, 1)))

        moves = jnp.where(fresh, self.k, 1 + (number - restarts) % min(self.k, _MOST_MOVES))
        choice = repeat(moves, move, either(fresh, self.start().choice, best.choice))
        choice = choice._replace(loss=self.total(self.weights * choice.near.first))
        return Search(choice, jnp.bool(False), best.prices)

    def descend(self, search: Search, passes: Any) -> Search:
        """Go on until no swap helps, for at most so many passes over the matrix."""
        return lax.while_loop(
            lambda state: ~state[0].settled & (state[1] < passes),
            lambda state: (self.one_pass(state[0]), state[1] + 1),
            (search, jnp.int32(0)),
        )[0]

    def one_pass(self, search: Search) -> Search:
        """Price all swaps. Then offer each slot its best candidate, the most promising first."""
        choice = search.choice
        changes = swap_changes(self.matrix, self.weights, choice.near, self.k).T
        changes = jnp.where(self.weights[None] > 0, changes, jnp.inf)

        def offer(state: tuple[Choice, Array]) -> tuple[Choice, Array]:
            choice, least = state
            slot = lax.argmin(least, 0, jnp.int32)
            own = jnp.where(choice.taken, jnp.inf, changes[slot])
            choice = self.offer(choice, slot, lax.argmin(own, 0, jnp.int32), own.min())
            return choice, put(least, 0, slot)

        start = choice, changes.min(axis=1)
        better = lax.while_loop(lambda s: s[1].min() < -slack(s[0].loss), offer, start)[0]
        return Search(better, ~(better.loss < choice.loss))

    def offer(self, choice: Choice, slot: Array, row: Array, change: Array) -> Choice:
        """Make a swap if it helps. Its price went out of date with the first swap of the pass."""
        near, reach = choice.near, get(self.matrix, row)
        without = jnp.where(near.slot == slot, near.second, near.first)
        loss = self.total(self.weights * jnp.where(reach < without, reach, without))
        helps = (change < 0) & (loss < choice.loss - slack(choice.loss))
        return repeat(helps, lambda _, old: self.swap(old, slot, row)._replace(loss=loss), choice)

    def swap(self, choice: Choice, slot: Array, row: Array) -> Choice:
        """The choice with `row` in this slot. The loss is left as it was."""
        leaving, medoids = get(choice.medoids, slot), put(choice.medoids, row, slot)
        rows = jnp.arange(len(self.weights), dtype=jnp.int32)
        taken = (choice.taken & (rows != leaving)) | (rows == row)
        return Choice(
            medoids, taken, self.reassign(choice.near, medoids, slot, leaving), choice.loss
        )

    def reassign(self, near: Assignment, medoids: Array, slot: Array, leaving: Array) -> Assignment:
        """The rows' nearest medoids, once the row `leaving` has lost this slot."""
        return assign(jnp.where(medoids[:, None] < 0, jnp.inf, self.matrix[medoids]))

    def _draw(self, choice: Choice, slot: Array, uniform: Array) -> Array:
        """A row for this slot, with odds of its weight times its distance from the medoids."""
        rows = jnp.arange(len(self.weights), dtype=jnp.int32)
        free = jnp.where(~choice.taken | (rows == get(choice.medoids, slot)), self.weights, 0)
        odds = free * choice.near.first
        whole = self.total(odds)
        usable = (whole > 0) & (whole < jnp.inf)
        odds, whole = jnp.where(usable, odds, free), jnp.where(usable, whole, self.total(free))
        return self.first_beyond(odds, uniform.astype(odds.dtype) * whole)

    @staticmethod
    def first_beyond(odds: Array, level: Array) -> Array:
        """The row whose odds take their running total beyond `level`, or the last that has any."""
        last = len(odds) - 1 - first_true(odds[::-1] > 0)
        return jnp.minimum(first_true((jnp.cumsum(odds) > level) & (odds > 0)), last)

    @staticmethod
    def total(values: Array) -> Array:
        """The sum of a vector."""
        return values.sum()

    @staticmethod
    def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
        """A function that loops over these steps, in the form that runs."""
        return function

    @staticmethod
    def wins(found: Search, best: Search) -> Array:
        """Whether a result replaces the best. An equal loss does, which crosses plateaus."""
        return ~(found.choice.loss > best.choice.loss)
