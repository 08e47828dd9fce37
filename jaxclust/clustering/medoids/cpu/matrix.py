"""A user's dissimilarity matrix, checked where it lies.

`Metric.matrix` returns a cleaned copy, which for a large matrix costs more than a whole search.
The searches need none: they test every swap against the loss itself.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import get, repeat
from jaxclust.geometry import domains
from jaxclust.runtime.cpu.scalars import as_integers, least

_TILE = 32


def is_faulty(matrix: Array) -> Array:
    """Whether more than rounding keeps it from being symmetric, non-negative and zero-diagonal.

    Fit for `native`.
    """
    n = len(matrix)
    places = jnp.arange(n, dtype=jnp.int32)
    diagonal = matrix.at[places, places].get(mode="clip", wrap_negative_indices=False)
    highest = -least(-diagonal)[0]

    def beyond_rounding() -> Array:
        tops = repeat(n, lambda i, tops: jnp.maximum(tops, get(matrix, i)), matrix[0])
        allowed = domains.slack(-least(-tops)[0])

        def faults(own: Array, mirror: Array) -> Array:
            return domains.asymmetric(own, mirror, allowed) | (jnp.minimum(own, mirror) < -allowed)

        return (highest > allowed) | _any_pair(matrix, faults)

    def odd_bits(own: Array, mirror: Array) -> Array:
        """Those that differ, and all if the sign is set. Bits are combined by vector code."""
        return (as_integers(own) ^ as_integers(mirror)) | (
            as_integers(own) >> 8 * own.dtype.itemsize - 1
        )

    inexact = (highest > 0) | _any_pair(matrix, odd_bits)
    return lax.cond(inexact, beyond_rounding, lambda: inexact)


def _any_pair(matrix: Array, test: Callable[[Array, Array], Array]) -> Array:
    """Whether the test is nonzero for some entry and its mirror image, a tile at a time."""
    n = len(matrix)
    count = -(-n // _TILE)
    side = -(-n // count)

    def strip(state: tuple[Array, Array]) -> tuple[Array, Array]:
        def tile(j: Array, found: Array) -> Array:
            top, left = (jnp.minimum(at * side, n - side) for at in (state[0], j))
            own, mirror = (
                lax.dynamic_slice(matrix, corner, (side, side), allow_negative_indices=False)
                for corner in ((top, left), (left, top))
            )
            marks = test(own, mirror.T)
            return found | lax.reduce(marks, marks.dtype.type(0), lax.bitwise_or, (0, 1)).astype(
                bool
            )

        return state[0] + 1, repeat(state[0] + 1, tile, state[1])

    start = jnp.int32(0), jnp.bool(False)
    return lax.while_loop(lambda s: (s[0] < count) & ~s[1], strip, start)[1]
