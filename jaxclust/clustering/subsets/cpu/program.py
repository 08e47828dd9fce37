"""`Program` for many problems in step. Every array has them on a further, last axis."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.subsets.cpu.convolution import convolver
from jaxclust.clustering.subsets.program import Program, top_bit
from jaxclust.core.indexing import get, put, repeat
from jaxclust.runtime.cpu.compiler import materialize, native
from jaxclust.runtime.cpu.extremes import least_of, lesser
from jaxclust.runtime.cpu.lanes import across_lanes

_RUN = 16  # the subsets that one vector step compares


class CpuProgram(Program):
    """`vmap` lengthens the last axis."""

    written = staticmethod(materialize)

    def clusters(self, terms: Array, whole: Array | None) -> Array:
        whole = None if whole is None else whole[None]
        return across_lanes(super().clusters)(terms[..., None], whole)[:, 0]

    def convolver(self, costs: Array) -> Callable[[Array, Array], Array]:
        return convolver(costs, self._combine)

    def trace(self, costs: Array, last: Array, earlier: Array, rest: Array, full: bool) -> Array:
        return native(functools.partial(super().trace, full=full))(costs, last, earlier, rest)

    def first_split(self, costs: Array, losses: Array, sets: Array, full: bool) -> Array:
        if not full or len(costs) <= 2 * _RUN:
            return self.split(costs, losses, 0, sets)
        low = jnp.full_like(sets, _RUN - 1)
        return self._among(costs, losses, 0, sets, self._best_run(costs, losses), low)

    def split(self, costs: Array, losses: Array, offset: Any, sets: Array) -> Array:
        return self._among(costs, losses, offset, sets, jnp.zeros_like(sets), sets ^ top_bit(sets))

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

    def _among(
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
