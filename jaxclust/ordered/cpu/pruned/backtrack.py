"""From the start of the best last segment at each end to whole partitions."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.ordered.cpu.pruned.runs import item, with_item
from jaxclust.runtime.cpu.compiler import native


@native
def follow(starts: Array, n: Array, ends: Array) -> Array:
    """`ends` with those of the partition of `n` rows written over its first entries."""

    def back(end: Array) -> Array:
        return jnp.clip(item(starts, end), 0, end - 1)

    def place(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        end, count, ends = state
        return back(end), count - 1, with_item(ends, end, count - 1)

    count = lax.while_loop(lambda s: s[0] > 0, lambda s: (back(s[0]), s[1] + 1), (n, n * 0))[1]
    return lax.while_loop(lambda s: s[0] > 0, place, (n, count, ends))[2]


def follow_layers(starts: Array, n: Any, ks: Array) -> Array:
    """The ends `(len(ks), layers)` for each k, padded with n, from starts `[k - 1, end]`."""

    def back(ends: Array, layer: Array) -> tuple[Array, Array]:
        return jnp.where(layer < ks, jnp.clip(starts[layer, ends], 0, ends), ends), ends

    layers = jnp.arange(len(starts), dtype=jnp.int32)
    return lax.scan(back, jnp.full(ks.shape, n, jnp.int32), layers, reverse=True)[1].T
