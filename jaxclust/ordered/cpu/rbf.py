"""Every diameter under the kernel cost, for the dense search."""

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.costs.base import add_columns, ratio
from jaxclust.runtime.cpu.compiler import materialize, native
from jaxclust.runtime.cpu.elementary import negative_expm1
from jaxclust.runtime.cpu.scalars import get, part, put, repeat

_WIDTH = 256  # squares that are counted in one step


def kernel_diameters(x: Array, w: Array, gamma: Array) -> Array:
    """`[length - 1, start, lane]`, from rows `[column, row, lane]` and weights `[row, lane]`.

    The pairs in a run are those of its first row, and those of the run without that row. So the
    runs of one length follow from those of the last, all at once.
    """
    size = len(w)
    x, w = jnp.pad(x, ((0, 0), (0, size), (0, 0))), jnp.pad(w, ((0, size), (0, 0)))
    own, pairs, weight = (jnp.zeros_like(w[:size]),) * 2 + (w[:size],)
    matrix = jnp.zeros((size, *own.shape), w.dtype)
    # Long runs have few starts, so each third of the lengths takes only those that it needs.
    for first in range(1, size, step := max(-(-size // 3), 1)):
        count = size - first

        def longer(i: Array, state: tuple[Array, ...], first: int = first) -> tuple[Array, ...]:
            (own, pairs, weight, matrix), lag, count = state, first + i, len(state[0])
            gaps = x[:, :count] - lax.dynamic_slice_in_dim(x, lag, count, 1)
            terms = -2 * negative_expm1(-gamma[None] * add_columns(gaps * gaps))
            other = part(w, (lag,), own.shape)
            own = materialize(lambda: state[0] + other * terms)
            pairs = materialize(lambda: jnp.pad(state[1][1:], ((0, 1), (0, 0))) + w[:count] * own)
            weight = materialize(lambda: state[2] + other)
            return own, pairs, weight, put(matrix, ratio(pairs, weight), lag)

        # `pairs` is read one start further on, and the last start's run has left the series.
        state = own[: count + 1], pairs[: count + 1], weight[: count + 1], matrix
        own, pairs, weight, matrix = repeat(min(step, count), longer, state)
    return matrix


def bisect_rank(bits: Array, count: Array) -> Array:
    """`costs.rbf.bisect_rank`, which stops as soon as a trial has the wanted number below it."""
    flat, most = bits.ravel(), jnp.iinfo(bits.dtype).max
    parts = jnp.pad(flat, (0, -len(flat) % _WIDTH), constant_values=most).reshape(-1, _WIDTH)
    return _bisect(parts, count)


@native
def _bisect(parts: Array, count: Array) -> Array:
    def refine(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, bit = state
        trial = found | bit

        def tally(i: Array, below: Array) -> Array:
            return below + (get(parts, i) < trial)

        below = repeat(len(parts), tally, jnp.zeros_like(parts[0])).sum()
        found = jnp.where(below < count, trial, jnp.where(below == count, trial - 1, found))
        return found, jnp.where(below == count, 0, bit >> 1)

    zero = jnp.zeros_like(parts[0, 0])
    first = zero, zero + (jnp.iinfo(zero.dtype).max // 2 + 1)
    return lax.while_loop(lambda state: state[1] > 0, refine, first)[0]
