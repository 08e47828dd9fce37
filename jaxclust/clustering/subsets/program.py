"""Jensen's dynamic program on bit masks.

Row 0 is the top bit. The lowest free row joins the next cluster, so no partition is met twice, and
after c clusters the rows that are left lie in the lowest n - c bits. The table of the best losses
with j clusters therefore needs n - k + j bits, and all the tables together fit in 2**n entries.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.subsets.convolution import convolver, top_bit
from jaxclust.clustering.subsets.tables import pair_table
from jaxclust.runtime.cpu.compiler import materialize, native
from jaxclust.runtime.cpu.extremes import least_of, lesser
from jaxclust.runtime.cpu.lanes import across_lanes
from jaxclust.runtime.cpu.scalars import get, put, repeat

_RUN = 16  # the subsets that one vector step compares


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
            by_bit, whole = materialize(lambda: terms[::-1, ::-1]), None
        else:
            by_bit, whole = terms[bit % size][:, bit % size], ((jnp.int32(1) << n) - 1)[None]
        clusters = across_lanes(self._clusters)(by_bit[..., None], whole)
        member = (clusters >> jnp.maximum(bit, 0)[None, :]) & 1
        number = jnp.arange(self.k, dtype=jnp.int32)[:, None]
        return jnp.where(bit >= 0, (member * number).sum(axis=0, dtype=jnp.int32), -1)

    def _combine(self, a: Array, b: Array) -> Array:
        """The loss of two parts together. Infinity marks what is forbidden."""
        if self.objective != "diameter":
            return a + b
        larger = jnp.where(a > b, a, b)
        return jnp.where(larger == jnp.inf, larger, jnp.minimum(a, b)) if self.maximize else larger

    def _costs(self, terms: Array) -> Array:
        """The loss of every subset as one cluster, negated if it is to be maximised."""
        n, dtype = len(terms), terms.dtype

        def by_size() -> tuple[Array, Array]:
            sizes = lax.population_count(jnp.arange(2**n, dtype=jnp.int32))
            divisor = jnp.maximum(sizes, 1) if self.objective == "sse" else jnp.ones_like(sizes)
            fits = (sizes >= self.min_size) & (sizes <= (self.max_size or n))
            sign = -1 if self.maximize else 1
            return sign / divisor.astype(dtype), jnp.where(fits, jnp.zeros((), dtype), jnp.inf)

        join = jnp.maximum if self.objective == "diameter" else jnp.add
        return pair_table(terms, join, *materialize(by_size))

    def _clusters(self, terms: Array, whole: Array | None) -> Array:
        """The masks `(k, lanes)` of the best clusters of the sets `whole`, or of all rows."""
        (n, _, lanes), k = terms.shape, self.k
        rest = jnp.full(lanes, 2**n - 1, jnp.int32) if whole is None else whole
        if k == 1:
            return rest[None]
        costs = self._costs(terms)
        half = len(costs) // 2
        # `last` is the table for k - 1 clusters. In `earlier`, a table of b bits starts at 2**b.
        last, earlier = costs, costs
        if k > 2:
            stage = convolver(costs, self._combine)
        if k == 3:
            last = stage(last, jnp.int32(half))
        elif k > 3:

            def add_cluster(bits: Array, tables: tuple[Array, Array]) -> tuple[Array, Array]:
                losses, earlier = tables
                at = jnp.int32(1) << bits  # its tail is overwritten by the tables that follow
                return stage(losses, at), lax.dynamic_update_slice_in_dim(
                    earlier, losses, at // 2, 0
                )

            last, earlier = lax.fori_loop(
                jnp.int32(n - k + 2),
                jnp.int32(n),
                add_cluster,
                (costs[:half], jnp.zeros_like(costs)),
            )
        trace = functools.partial(self._trace, full=whole is None)
        return native(trace)(costs, last, earlier, rest)

    def _trace(self, costs: Array, last: Array, earlier: Array, rest: Array, full: bool) -> Array:
        """Split off one best cluster after another. Only the first stage has many to try."""
        n, k, nothing = len(costs).bit_length() - 1, self.k, jnp.zeros_like(rest)
        settled, open_bits = nothing, rest ^ top_bit(rest)
        if full and len(costs) > 2 * _RUN:
            settled, open_bits = self._best_run(costs, last), nothing + _RUN - 1
        first = self._split(costs, last, 0, rest, settled, open_bits)
        clusters = jnp.broadcast_to(rest ^ first, (k, len(rest)))

        def follow(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rest, clusters = carry
            offset = jnp.int32(1) << (n - 1 - number) if k > 3 else 0
            left = self._split(costs, earlier, offset, rest, nothing, rest ^ top_bit(rest))
            return left, put(clusters, rest ^ left, number)

        left, clusters = lax.fori_loop(jnp.int32(1), jnp.int32(k - 1), follow, (first, clusters))
        return put(clusters, left, k - 1)

    def _best_run(self, costs: Array, losses: Array) -> Array:
        """The high bits of what the first cluster leaves of all rows. All lanes go in step."""
        sets, lanes = costs.shape

        def total(left: Array) -> Array:
            return self._combine(get(costs, sets - 1 - left), get(losses, left))

        def try_run(run: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            lefts = [run * _RUN + i for i in range(_RUN)]
            loss = materialize(lambda: least_of(list(map(total, lefts))))
            return lesser(loss, best[0]), jnp.where(loss < best[0], lefts[0], best[1])

        start = jnp.full(lanes, jnp.inf, costs.dtype), jnp.zeros(lanes, jnp.int32)
        return repeat(sets // 2 // _RUN, try_run, start)[1]

    def _split(
        self, costs: Array, losses: Array, offset: Any, sets: Array, settled: Array, free: Array
    ) -> Array:
        """What its best cluster leaves of each lane's set: `settled` and a subset of `free`."""

        def one(lane: Array, out: Array) -> Array:
            whole, base, bits = get(sets, lane), get(settled, lane), get(free, lane)

            def try_left(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                part, best, chosen = carry
                left = base | part
                new, old = get(costs, whole ^ left, lane), get(losses, offset + left, lane)
                loss = self._combine(new, old)
                return (
                    (part - bits) & bits,
                    lesser(loss, best),
                    jnp.where(loss < best, left, chosen),
                )

            start = jnp.int32(0), jnp.full((), jnp.inf, costs.dtype), base
            chosen = repeat(jnp.int32(1) << lax.population_count(bits), try_left, start)[2]
            return put(out, chosen, lane)

        return repeat(len(sets), one, jnp.zeros_like(sets))
