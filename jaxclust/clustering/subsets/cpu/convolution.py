"""One stage of Jensen's recurrence as a native loop.

Tables are `(2**bits, lanes)`, and the innermost loop runs over the lanes. Problems fill them where
there are enough. Otherwise the splits of the lowest bits are written out, and act as problems.
"""

import functools
import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.clustering.subsets.program import top_bit
from jaxclust.clustering.subsets.tables import Join
from jaxclust.core.indexing import get, put, repeat
from jaxclust.runtime.cpu.compiler import materialize, native
from jaxclust.runtime.cpu.extremes import least_of

_LEAST_LANES = 27
_UNROLLED_BITS = 4


def convolver(costs: Array, combine: Join) -> Callable[[Array, Array], Array]:
    """`Program.convolver`."""
    sets, lanes = len(costs) // 2, costs.shape[1]
    bits = 0
    while lanes * 3**bits < _LEAST_LANES and 2**bits < sets:
        bits += 1
    run = native(functools.partial(_convolve, sets=sets >> bits, combine=combine))
    if not bits:
        return functools.partial(run, costs)
    splits = [(t, r) for t, r in itertools.product(range(2**bits), repeat=2) if not t & r]
    width = len(splits) + (-len(splits) % 8 if lanes == 1 else 0)  # whole vectors
    taken, left = np.resize(np.array(splits, np.int32), (width, 2)).T

    def spread(table: Array, part: np.ndarray) -> Array:
        return table[:sets].reshape(-1, 2**bits, lanes)[:, part].reshape(-1, width * lanes)

    wide_costs = spread(costs, taken)

    def stage(losses: Array, below: Array) -> Array:
        wide = run(wide_costs, spread(losses, left), jnp.maximum(below >> bits, 1))
        wide = wide.reshape(-1, width, lanes)
        folded = [
            least_of([wide[:, i] for i, (t, r) in enumerate(splits) if t | r == union])
            for union in range(2**bits)
        ]
        return jnp.stack(folded, axis=1).reshape(sets, lanes)

    return stage


def _convolve(costs: Array, losses: Array, below: Array, sets: int, combine: Join) -> Array:
    """Loops run over the high bits. The splits of the low ones are unrolled, and stay in cache."""
    bits, lanes = min(_UNROLLED_BITS if sets > 256 else 2, sets.bit_length() - 1), costs.shape[1]
    lows = range(2**bits)
    costs, losses = costs.reshape(-1, len(lows), lanes), losses.reshape(-1, len(lows), lanes)

    def fill(high: Array, out: Array) -> Array:
        rest = high ^ top_bit(high)

        def split(_: Array, carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            left, best = carry
            new = [get(costs, high ^ left, low) for low in lows]
            old = [get(losses, left, low) for low in lows]
            return (left - 1) & rest, [
                least_of([*(combine(new[t], old[s ^ t]) for t in lows if t & s == t), best[s]])
                for s in lows
            ]

        start = rest, [jnp.full(lanes, jnp.inf, costs.dtype)] * len(lows)
        _, best = repeat(jnp.int32(1) << lax.population_count(rest), split, start)
        return put(out, materialize(lambda: jnp.concatenate(best)), high)

    out = jnp.zeros((sets >> bits, len(lows) * lanes), costs.dtype)
    return repeat(jnp.maximum(below >> bits, 1), fill, out).reshape(sets, lanes)
