"""Jensen's dynamic program on bit masks.

Row 0 is the top bit. The lowest free row joins the next cluster, so no partition is met twice, and
after c clusters the rows that are left lie in the lowest n - c bits. The table of the best losses
with j clusters therefore needs n - k + j bits, and all the tables together fit in 2**n entries.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.subsets.tables import pair_parts
from jaxclust.core.indexing import get, put, repeat

WIDE_BITS = 12
"""One step tries all 3**12 splits of so many low bits."""


def top_bit(mask: Array) -> Array:
    """The highest bit of a mask, or 0."""
    return jnp.where(mask > 0, jnp.int32(1) << (31 - lax.clz(mask)), 0)


@dataclasses.dataclass(frozen=True)
class Program:
    """The best partition into `k` clusters of `min_size` to `max_size` rows."""

    k: int
    objective: str
    maximize: bool
    min_size: int
    max_size: int | None

    def labels(self, terms: Array, n: Any) -> Array:
        """Labels in order of first appearance for the first `n` rows, and -1 for the others.

        Args:
            terms: What each pair of rows contributes: its distance, or for "sse" the square.
        """
        size = len(terms)
        bit = n - 1 - jnp.arange(size, dtype=jnp.int32)
        if isinstance(n, int):
            by_bit, whole = self.written(lambda: terms[::-1, ::-1]), None
        else:
            by_bit, whole = terms[bit % size][:, bit % size], (jnp.int32(1) << n) - 1
        clusters = self.clusters(by_bit, whole)[:, None]
        member = (clusters >> jnp.maximum(bit, 0)[None, :]) & 1
        number = jnp.arange(self.k, dtype=jnp.int32)[:, None]
        return jnp.where(bit >= 0, (member * number).sum(axis=0, dtype=jnp.int32), -1)

    def clusters(self, terms: Array, whole: Array | None) -> Array:
        """The masks `(k,)` of the best clusters of the set `whole`, or of all rows."""
        n, k = len(terms), self.k
        rest = jnp.full(terms.shape[2:], 2**n - 1, jnp.int32) if whole is None else whole
        if k == 1:
            return rest[None]
        costs = self._costs(terms)
        half = len(costs) // 2
        # `last` is the table for k - 1 clusters. In `earlier`, a table of b bits starts at 2**b.
        last, earlier = costs, costs
        if k == 3:
            last = self.convolver(costs)(last, jnp.int32(half))
        elif k > 3:
            stage = self.convolver(costs)

            def add_cluster(bits: Array, tables: tuple[Array, Array]) -> tuple[Array, Array]:
                losses, earlier = tables
                at = jnp.int32(1) << bits  # its tail is overwritten by the tables that follow
                return stage(losses, at), put(earlier, losses, at // 2)

            start = costs[:half], jnp.zeros_like(costs)
            last, earlier = lax.fori_loop(jnp.int32(n - k + 2), jnp.int32(n), add_cluster, start)
        return self.trace(costs, last, earlier, rest, full=whole is None)

    def convolver(self, costs: Array) -> Callable[[Array, Array], Array]:
        """The function that turns the best losses with j clusters into those with j + 1.

        For each set S below its second argument, it gives the least combination of `costs[T]` and
        `losses[S - T]` over the subsets T that hold the top bit of S. Its result has half the
        length of `costs`, since the top row is gone by then, and other entries have no meaning.
        """
        sets = len(costs) // 2
        bits = min(WIDE_BITS, sets.bit_length() - 1)
        # A split has a digit for each low bit: 0 if S lacks it, 1 if T takes it, 2 if it is left.
        taken = left = jnp.zeros(1, jnp.int32)
        for bit in range(bits):
            taken = jnp.concatenate([taken, taken + 2**bit, taken])
            left = jnp.concatenate([left, left, left + 2**bit])

        def stage(losses: Array, below: Array) -> Array:
            new, old = (table[:sets].reshape(-1, 2**bits) for table in (costs, losses))

            def fill(high: Array, out: Array) -> Array:
                rest = high ^ top_bit(high)

                def split(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                    part, best = state
                    loss = self._combine(get(new, high ^ part)[taken], get(old, part)[left])
                    return (part - 1) & rest, jnp.minimum(best, loss)

                start = rest, jnp.full(3**bits, jnp.inf, costs.dtype)
                best = repeat(jnp.int32(1) << lax.population_count(rest), split, start)[1]
                for bit in range(bits):  # each digit becomes a bit
                    absent, one, other = jnp.unstack(best.reshape(-1, 3, 2**bit), axis=1)
                    best = jnp.stack([absent, jnp.minimum(one, other)], axis=1)
                return put(out, best.ravel(), high)

            return repeat(jnp.maximum(below >> bits, 1), fill, jnp.zeros_like(new)).ravel()

        return stage

    def trace(self, costs: Array, last: Array, earlier: Array, rest: Array, full: bool) -> Array:
        """Split one best cluster after another off the set `rest`, which is all rows if `full`."""
        n, k = len(costs).bit_length() - 1, self.k

        def follow(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rest, clusters = carry
            left = self.split(
                costs, earlier, jnp.int32(1) << (n - 1 - number) if k > 3 else 0, rest
            )
            return left, put(clusters, rest ^ left, number)

        first = self.first_split(costs, last, rest, full)
        start = first, jnp.broadcast_to(rest ^ first, (k, *rest.shape))
        left, clusters = lax.fori_loop(jnp.int32(1), jnp.int32(k - 1), follow, start)
        return put(clusters, left, k - 1)

    def first_split(self, costs: Array, losses: Array, sets: Array, full: bool) -> Array:
        """`split` for the first cluster, which has the most subsets to try."""
        return self.split(costs, losses, 0, sets)

    def split(self, costs: Array, losses: Array, offset: Any, sets: Array) -> Array:
        """What its best cluster leaves of a set. The table of `losses` starts at `offset`."""
        left = jnp.arange(len(costs) // 2, dtype=jnp.int32)
        loss = self._combine(costs[sets ^ left], losses[offset + left])
        inside = left & ~(sets ^ top_bit(sets)) == 0
        return lax.argmin(jnp.where(inside, loss, jnp.inf), 0, jnp.int32)

    def _combine(self, a: Array, b: Array) -> Array:
        """The loss of two parts together. Infinity marks what is forbidden."""
        if self.objective != "diameter":
            return a + b
        larger = jnp.where(a > b, a, b)
        return jnp.where(larger == jnp.inf, larger, jnp.minimum(a, b)) if self.maximize else larger

    def _costs(self, terms: Array) -> Array:
        """The loss of every subset as one cluster, negated if it is to be maximised."""
        n, dtype = len(terms), terms.dtype
        join = jnp.maximum if self.objective == "diameter" else jnp.add
        first, second, third = pair_parts(terms, join, self.written)

        def by_size() -> tuple[Array, Array]:
            masks = jnp.arange(2**n, dtype=jnp.int32).reshape(
                -1, *second.shape[:2], *[1] * (terms.ndim - 2)
            )
            sizes = lax.population_count(masks)
            divisor = jnp.maximum(sizes, 1) if self.objective == "sse" else jnp.ones_like(sizes)
            fits = (sizes >= self.min_size) & (sizes <= (self.max_size or n))
            sign = -1 if self.maximize else 1
            return sign / divisor.astype(dtype), jnp.where(fits, jnp.zeros((), dtype), jnp.inf)

        factor, addend = self.written(by_size)
        table = join(join(first[:, :, None], second[None]), third[:, None]) * factor + addend
        return table.reshape(2**n, *terms.shape[2:])

    @staticmethod
    def written(compute: Callable[[], Any]) -> Any:
        """A small array that is read many times."""
        return compute()
