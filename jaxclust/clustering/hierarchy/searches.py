"""Two ways to find the next pair of clusters to merge, and the tree that the merges make."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.hierarchy.methods import Method, Pair
from jaxclust.clustering.hierarchy.table import SPARE_ROWS, Span, Table
from jaxclust.core.indexing import get, pick, put


class Forest(NamedTuple):
    """The clusters so far.

    Attributes:
        table: The state of the table of distances.
        mass: The total weight in each slot.
        closed: The slots that a search passes over: the dead, and those on a chain.
        low: No slot below it is alive.
        nodes: For each slot its cluster: the number, the height and the count of rows.
        merges: The rows of SciPy's matrix, in the order in which they were found.
        memory: What the search keeps between merges.
    """

    table: Any
    mass: Array
    closed: Array
    low: Array
    nodes: Array
    merges: Array
    memory: Any


@dataclasses.dataclass(frozen=True)
class Search:
    """A method with its table of distances."""

    method: Method
    table: Table
    beta: Array

    def start(self, table: Any, mass: Array, n: Array) -> Forest:
        """Every real row a cluster of its own."""
        size = len(mass)
        numbers, merges = jnp.arange(size, dtype=mass.dtype), jnp.zeros((size - 1, 4), mass.dtype)
        nodes = jnp.stack([numbers, jnp.zeros_like(mass), jnp.ones_like(mass)], axis=1)
        mass = jnp.pad(mass, (0, self.table.width(size) - size), constant_values=1)
        closed = jnp.arange(len(mass), dtype=jnp.int32) >= n
        return Forest(table, mass, closed, jnp.int32(0), nodes, merges, self._memory(mass))

    def step(self, done: Array, forest: Forest) -> Forest:
        """Make the merge that follows the first `done`."""
        raise NotImplementedError

    def _memory(self, mass: Array) -> Any:
        raise NotImplementedError

    def _merge(self, done: Array, forest: Forest, one: Array, other: Array, gap: Array) -> Forest:
        a, b = jnp.minimum(one, other), jnp.maximum(one, other)
        p, q, left, right = self.table.read(
            lambda: [get(array, slot) for array in (forest.mass, forest.nodes) for slot in (a, b)]
        )
        pair, mass = Pair(p, q, gap, self.beta), put(forest.mass, p + q, b)
        # Rounding must not sort a merge before one inside it.
        height = jnp.maximum(gap, jnp.maximum(left[1], right[1])) if self.method.chained else gap
        number, count = (len(forest.nodes) + done).astype(gap.dtype), left[2] + right[2]

        def update(to_a: Array, to_b: Array, span: Span) -> Array:
            return self.method.update(pair, to_a, to_b, span(mass))

        return forest._replace(
            table=self.table.merge(forest.table, a, b, update, forest.low),
            mass=mass,
            closed=put(put(forest.closed, True, a), False, b),
            nodes=put(forest.nodes, jnp.stack([number, height, count]), b),
            merges=put(forest.merges, jnp.stack([left[0], right[0], height, count]), done),
        )

    def tree(self, merges: Array, unit: Array, n: Array) -> Array:
        """SciPy's matrix for the first `n` rows, in the data's units. Padding is NaN."""
        ranks = jnp.arange(len(merges), dtype=jnp.int32)
        real = ranks < n - 1
        if self.method.chained:
            merges, ranks = self.table.in_order(merges, jnp.where(real, merges[:, 2], jnp.inf))
        nodes, heights = merges[:, :2].astype(jnp.int32), merges[:, 2]
        nodes = jnp.where(nodes < n, nodes, n + pick(ranks, nodes - len(merges) - 1))
        one, other = nodes.astype(merges.dtype).T
        heights = jnp.sqrt(jnp.maximum(heights, 0)) if self.method.squared else heights
        columns = jnp.minimum(one, other), jnp.maximum(one, other), heights * unit, merges[:, 3]
        return jnp.where(real[:, None], jnp.stack(columns, axis=1), jnp.nan)


class Chain(Search):
    """Follow nearest neighbours until two are each other's, and merge those (Murtagh, 1983).

    A merge leaves the rest of the chain valid, so n clusters take under 3n searches. Ties go to
    the cluster before on the chain, then to the lowest slot, as in SciPy.
    """

    def _memory(self, mass: Array) -> Any:
        return jnp.zeros(len(mass), jnp.int32), jnp.int32(0)

    def step(self, done: Array, forest: Forest) -> Forest:
        """Make the merge that follows the first `done`."""
        chain, length = forest.memory
        table = self.table.settle(forest.table, forest.low)
        # A chain starts at the lowest live slot, so `low` moves only when the chain is empty.
        low = jnp.where(length == 0, self.table.first_open(forest.closed, forest.low), forest.low)

        def follow(state: tuple[Any, ...]) -> tuple[Any, ...]:
            table, closed, chain, top, tip, *_ = state
            chain, closed = put(chain, tip, top), put(closed, True, tip)
            before = get(chain, jnp.maximum(top - 1, 0))
            # A long chain must not hold a row for each of its points.
            table = self.table.drop(table, get(chain, jnp.maximum(top - 2, 0)), top > SPARE_ROWS)
            table = self.table.hold(table, tip, before, low)
            nearest, slot = self.table.nearest(table, tip, lambda span: span(closed), low)
            gap = self.table.distance(table, tip, before)
            mutual = ((top > 0) & ~(nearest < gap)) | (top == len(chain) - 1)
            top, tip = jnp.where(mutual, top, top + 1), jnp.where(mutual, tip, slot)
            return table, closed, chain, top, tip, before, gap, mutual

        top = jnp.maximum(length - 1, 0)
        tip = jnp.where(length == 0, low, get(chain, top))
        state = table, forest.closed, chain, top, tip, tip, self.beta, jnp.bool(False)
        table, closed, chain, top, tip, before, gap, _ = lax.while_loop(
            lambda state: ~state[-1], follow, state
        )
        forest = forest._replace(table=table, closed=closed, low=low, memory=(chain, top - 1))
        return self._merge(done, forest, tip, before, gap)


class Closest(Search):
    """Merge the closest pair of all, for methods whose merges must come in order.

    Each cluster remembers its nearest neighbour. When that one has merged, the distance stays as
    a lower bound, and is looked at again only once it is the least (Müllner, 2011).
    """

    def _memory(self, mass: Array) -> Any:
        # Per slot: the bound; then its neighbour, when it looked, and when it last changed.
        never = jnp.array([0, -1, 0], jnp.int32)
        return jnp.full_like(mass, -1), jnp.tile(never, (len(mass), 1))

    def step(self, done: Array, forest: Forest) -> Forest:
        """Make the merge that follows the first `done`."""
        bounds, notes = forest.memory
        table = self.table.settle(forest.table, forest.low)
        closed, low = forest.closed, self.table.first_open(forest.closed, forest.low)
        slots = jnp.arange(len(bounds), dtype=jnp.int32)

        def lowest(bounds: Array) -> Array:
            return self.table.least(jnp.where(closed, jnp.inf, bounds))[1]

        def stale(state: tuple[Any, ...]) -> Array:
            _, _, notes, slot = state
            return get(notes, get(notes, slot, 0), 2) > get(notes, slot, 1)

        def look(state: tuple[Any, ...]) -> tuple[Any, ...]:
            table, bounds, notes, slot = state
            table = self.table.hold(table, slot, slot, low)
            nearest, other = self.table.nearest(
                table, slot, lambda span: span(closed) | (span(slots) == slot), low
            )
            bounds, notes = put(bounds, nearest, slot), put(notes, jnp.stack([other, done]), slot)
            table = self.table.drop(table, slot, other >= 0)  # always, but after the search
            return table, bounds, notes, lowest(bounds)

        table, bounds, notes, slot = lax.while_loop(
            stale, look, (table, bounds, notes, lowest(bounds))
        )
        other, gap = self.table.read(lambda: (get(notes, slot, 0), get(bounds, slot)))
        a, b = jnp.minimum(slot, other), jnp.maximum(slot, other)
        changed = jnp.array([0, -1, 1], jnp.int32) + jnp.array([0, 0, 1], jnp.int32) * done
        memory = put(bounds, -1, b), put(put(notes, changed, a), changed, b)
        table = self.table.hold(table, a, b, low)
        return self._merge(done, forest._replace(table=table, low=low, memory=memory), a, b, gap)
