"""The search over strings as one native loop, which prices one string at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.strings.search import StringSearch
from jaxclust.core.indexing import get, put
from jaxclust.runtime.cpu.compiler import materialize, native


class _Path(NamedTuple):
    """The choices so far. Each array has an entry for each cluster."""

    depth: Array
    leader: Array
    size: Array
    largest: Array  # the largest size to try
    free: Array  # the rows that are left before this cluster
    spent: Array  # the cost of the clusters before it


class _State(NamedTuple):
    path: _Path
    places: Array  # [t, row]: its place in the string of cluster t - 1, or -1 if it was not free
    prefixes: Array  # [t, s]: the cost of the first s rows in the string of cluster t
    string: Array
    least: Array
    best: tuple[Array, Array]  # the leaders and sizes of the best partition


class CpuStringSearch(StringSearch):
    """It meets the partitions in the same order, and each record prunes all that follow."""

    def labels(self, squares: Array, leaders: Array, strings: Array, n: Array) -> Array:
        chosen, sizes = native(self._search)(squares, leaders, strings, n)

        def take(labels: Array, cluster: tuple[Array, Array, Array]) -> tuple[Array, None]:
            number, leader, size = cluster
            string = strings[leader]
            free = labels[string] == self.k - 1
            joins = free & (free.cumsum(dtype=jnp.int32) <= size)
            return labels.at[string].set(jnp.where(joins, number, labels[string])), None

        numbers = jnp.arange(self.k - 1, dtype=jnp.int32)
        last = jnp.full(len(squares), self.k - 1, jnp.int32)
        return lax.scan(take, last, (numbers, chosen[:-1], sizes[:-1]))[0]

    def _search(
        self, squares: Array, leaders: Array, strings: Array, n: Array
    ) -> tuple[Array, Array]:
        """Each pass prices one string. The tree is finite: the caller has counted its leaves."""
        k, size = self.k, len(squares)
        zeros = jnp.zeros(k, jnp.int32)
        path = _Path(jnp.int32(0), zeros, zeros, zeros, zeros + n, jnp.zeros(k, squares.dtype))
        state = _State(
            path._replace(depth=jnp.where(n >= k, 0, -1).astype(jnp.int32)),
            jnp.zeros((k, size), jnp.int32),
            jnp.zeros((k, size + 1), squares.dtype),
            jnp.zeros(size + 1, jnp.int32),
            jnp.full((), jnp.inf, squares.dtype),
            (zeros, zeros),
        )

        def step(state: _State) -> _State:
            state = self._price_one(squares, strings, n, state)
            return state._replace(path=self._next(leaders, n, state))

        return lax.while_loop(lambda state: state.path.depth >= 0, step, state).best

    def _before(self, path: _Path) -> Array:
        """The size of the cluster before this one. Rows at that place or later are free."""
        return jnp.where(path.depth > 0, get(path.size, jnp.maximum(path.depth - 1, 0)), 0)

    def _price_one(self, squares: Array, strings: Array, n: Array, state: _State) -> _State:
        """Lay out the present leader's string and price it. The last choice may set a record."""
        path, zero, one = state.path, jnp.int32(0), jnp.int32(1)
        t, before = path.depth, self._before(path)
        leader, free, spent = get(path.leader, t), get(path.free, t), get(path.spent, t)
        smallest, largest = one, free - (self.k - 1 - t)
        if self.shrinking:
            smallest = lax.div(free + self.k - t - 1, self.k - t)
            largest = jnp.where(t > 0, jnp.minimum(largest, before), largest)

        def lay(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, string, places = carry
            row = get(strings, leader, i)
            is_free = materialize(lambda: get(places, t, row) >= before)
            places = put(places, jnp.where(is_free, count, -1), t + 1, row)
            return count + is_free, put(string, row, count), places

        _, string, places = lax.fori_loop(zero, n, lay, (zero, state.string, state.places))

        def towards(i: Array, start: Array, stop: Array) -> Array:
            row = get(string, i)
            return lax.fori_loop(
                start,
                stop,
                lambda j, total: total + get(squares, row, get(string, j)),
                jnp.zeros((), squares.dtype),
            )

        def grow(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            total = carry[0] + towards(i, zero, i)
            return total, put(carry[1], total / (i + 1).astype(total.dtype), t, i + 1)

        nothing = jnp.zeros((), squares.dtype)
        _, prefixes = lax.fori_loop(zero, largest, grow, (nothing, state.prefixes))

        def shrink(count: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            cut = free - count
            total = carry[0] + towards(cut, cut + 1, free)
            loss = spent + get(prefixes, t, cut) + total / count.astype(total.dtype)
            wins = (cut <= largest) & (loss < carry[1])
            return total, jnp.where(wins, loss, carry[1]), jnp.where(wins, cut, carry[2])

        is_last = t == self.k - 2
        longest = jnp.where(is_last, free - smallest, 0)
        _, least, cut = lax.fori_loop(one, longest + 1, shrink, (nothing, state.least, zero))
        here = jnp.arange(self.k, dtype=jnp.int32) == t
        best = (
            jnp.where(cut > 0, path.leader, state.best[0]),
            jnp.where(cut > 0, jnp.where(here, cut, path.size), state.best[1]),
        )
        path = path._replace(
            size=put(path.size, smallest - 1, t),
            largest=put(path.largest, jnp.where(is_last, 0, largest), t),
        )
        return _State(path, places, prefixes, string, least, best)

    def _next(self, leaders: Array, n: Array, state: _State) -> _Path:
        """The next string to price: below a larger cluster, under another leader, or further up."""
        count = jnp.minimum(n, len(leaders))

        def decide(path: _Path) -> tuple[_Path, Array]:
            """The new entry of each of the path's arrays, and whether a string is found."""
            t = path.depth
            size, leader = get(path.size, t) + 1, get(path.leader, t)
            spent = get(path.spent, t) + get(state.prefixes, t, size)
            grows = size <= get(path.largest, t)
            descends = grows & (spent < state.least)
            turns = ~grows & (leader + 1 < (t + 1 if self.in_turn else count))
            is_free = get(state.places, t, get(leaders, leader + 1)) >= self._before(path)
            depth = jnp.where(descends, t + 1, jnp.where(grows | turns, t, t - 1))
            # A new cluster starts before its first leader, with no size left to try.
            leader = jnp.where(descends, t if self.in_turn else -1, leader + turns)
            left = get(path.free, t) - size
            return _Path(depth, leader, size, jnp.int32(0), left, spent), turns & is_free

        def move(carry: tuple[_Path, Array]) -> tuple[_Path, Array]:
            path, t = carry[0], carry[0].depth
            new, found = materialize(lambda: decide(path))
            return _Path(
                new.depth,
                put(path.leader, new.leader, jnp.maximum(new.depth, t)),
                put(path.size, new.size, t),
                put(path.largest, new.largest, t + 1),
                put(path.free, new.free, t + 1),
                put(path.spent, new.spent, t + 1),
            ), found

        return lax.while_loop(
            lambda carry: ~carry[1] & (carry[0].depth >= 0), move, (state.path, jnp.asarray(False))
        )[0]
