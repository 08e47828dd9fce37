"""A search over strings, which gives up a branch once it costs as much as the best partition.

A *string* is a leader and then the free rows, nearest first. Its prefixes are the clusters that the
leader can form, and one pass prices them all. At the last choice the suffixes are priced too, as
the remainder. Costs are built by adding only, so far-apart clusters lose no digits.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import either, get, put


class _Priced(NamedTuple):
    """One string. The last three fields have an entry for each place at which it may be cut."""

    labels: Array  # k - 1 on the rows that are free, and k on padding
    places: Array  # of each row
    sizes: Array  # of the cluster that ends here
    spent: Array  # on it and the clusters before it; infinite if it may not be formed
    whole: Array  # the same, with the remainder as one more cluster


@dataclasses.dataclass(frozen=True)
class StringSearch:
    """The best partition of the first `n` rows into `k` >= 2 strings.

    It goes depth first, but each step prices a block of strings.

    Attributes:
        in_turn: Cluster t has leader t. Otherwise it may have any that is free.
        shrinking: No cluster is larger than the one before.
        width: The strings in a block.
    """

    k: int
    in_turn: bool
    shrinking: bool
    width: int

    def labels(self, squares: Array, leaders: Array, strings: Array, n: Array) -> Array:
        """The cluster of each row, numbered in the order in which they were formed.

        Args:
            squares: The squared dissimilarities.
            leaders: The rows that may lead.
            strings: For each leader all the rows: itself first, and padding last.
        """
        k, size, places = self.k, len(squares), jnp.argsort(strings, dtype=jnp.int32)
        rows, turns = (jnp.arange(count, dtype=jnp.int32) for count in (size, len(leaders)))

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            # Cluster t gets its strings from the next branches of the block at depth t.
            t, stack, cursors, least, best = state
            block = jax.tree.map(lambda a: get(a, t), stack)
            may_lead = block.labels[:, leaders] == k - 1
            may_lead &= (turns == t)[None] if self.in_turn else True
            still_free = block.places[:, None, leaders] > rows[None, :, None]
            open_ = ((block.spent < least)[:, :, None] & may_lead[:, None] & still_free).ravel()
            open_ &= jnp.arange(len(open_), dtype=jnp.int32) >= cursors[t]
            wanted = jnp.arange(1, self.width + 1, dtype=jnp.int32)
            branches = jnp.searchsorted(open_.cumsum(dtype=jnp.int32), wanted)
            real = branches < len(open_)
            parent, cut, leader = jnp.unravel_index(branches, (self.width, size, len(leaders)))
            new = jax.vmap(functools.partial(self._price, squares, t))(
                jax.vmap(lambda i, at: self._cut(block, i, at, t - 1))(parent, cut),
                strings[leader],
                places[leader],
                block.sizes[parent, cut],
                jnp.where(real, block.spent[parent, cut], jnp.inf),
            )
            winner, end = jnp.divmod(lax.argmin(new.whole.ravel(), 0, jnp.int32), size)
            found = new.whole[winner, end], self._cut(new, winner, end, t)
            least, best = either((t == k - 2) & (found[0] < least), found, (least, best))
            stack = jax.tree.map(lambda a, b: put(a, b, t + 1), stack, new)
            cursors = put(put(cursors, branches[-1] + 1, t), 0, t + 1)
            deeper = real[0] & (t < k - 2)
            return jnp.where(deeper, t + 1, t - ~real[-1]), stack, cursors, least, best

        # The root is one string that can be cut before all rows, at no cost.
        shape, free = (k, self.width, size), jnp.where(rows < n, jnp.int32(k - 1), k)
        never, many = jnp.full(shape, jnp.inf, squares.dtype), jnp.full(shape, size, jnp.int32)
        stack = _Priced(jnp.broadcast_to(free, shape), many, many, never.at[0, 0, 0].set(0), never)
        start = jnp.int32(0), stack, jnp.zeros(k, jnp.int32), never[0, 0, 0], free
        return lax.while_loop(lambda state: state[0] >= 0, step, start)[-1]

    def _cut(self, block: _Priced, i: Array, place: Array, cluster: Array) -> Array:
        """The labels once string `i` of the block has formed this cluster, up to this place."""
        joins = (block.labels[i] == self.k - 1) & (block.places[i] <= place)
        return jnp.where(joins, cluster, block.labels[i])

    def _price(
        self,
        squares: Array,
        t: Array,
        labels: Array,
        string: Array,
        places: Array,
        before: Array,
        spent: Array,
    ) -> _Priced:
        """The string of cluster `t`, which follows a cluster of size `before`."""
        free = labels == self.k - 1
        pairs = jnp.where(free[:, None] & free[None] & (places[:, None] > places[None]), squares, 0)
        inside = pairs.sum(axis=1)[string].cumsum()
        beyond = lax.cumsum(jnp.pad(pairs.sum(axis=0)[string][1:], (0, 1)), reverse=True)
        sizes = free[string].cumsum(dtype=jnp.int32)
        left = sizes[-1] - sizes
        fits = free[string] & (left >= self.k - 1 - t)
        if self.shrinking:
            fits &= (sizes <= before) & (left <= sizes * (self.k - 1 - t))
        spent = jnp.where(fits, spent + inside / sizes.astype(inside.dtype), jnp.inf)
        whole = spent + beyond / jnp.maximum(left, 1).astype(inside.dtype)
        return _Priced(labels, places, sizes, spent, whole)
