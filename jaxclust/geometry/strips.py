"""Work on all pairs of rows in bounded memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

NUMBERS = 2**24
"""The numbers that a strip holds on an accelerator."""


def in_strips(
    function: Callable[[Array], Array], items: Array, numbers: int, cached: int, axis: int = 0
) -> Array:
    """`function(items)`, a strip of them at a time. Each item gives one row of the result.

    Args:
        numbers: How many the function holds for each item.
        cached: The items of a strip on a CPU, few enough to stay in its cache.
        axis: The axis of `items` that counts them.
    """
    count = items.shape[axis]

    def by(height: int) -> Array:
        if count <= height:
            return function(items)

        def part(first: Array) -> Array:
            return function(lax.dynamic_slice_in_dim(items, first, height, axis))

        def write(out: Array, first: Array) -> tuple[Array, None]:
            return lax.dynamic_update_slice_in_dim(out, part(first), first, 0), None

        # The last strip overlaps the one before.
        firsts = jnp.minimum(jnp.arange(0, count, height, dtype=jnp.int32), count - height)
        strip = jax.eval_shape(part, jnp.int32(0))
        return lax.scan(write, jnp.zeros((count, *strip.shape[1:]), strip.dtype), firsts)[0]

    cached = max(cached, 1)
    if count <= cached:
        return function(items)
    return lax.platform_dependent(
        cpu=lambda: by(cached), default=lambda: by(max(NUMBERS // numbers, cached))
    )
