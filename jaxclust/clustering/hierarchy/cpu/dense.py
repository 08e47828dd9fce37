"""Native loops over the whole matrix, for problems that stay in cache."""

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.hierarchy.table import Table
from jaxclust.core.indexing import get, put, repeat
from jaxclust.runtime.cpu import scalars
from jaxclust.runtime.cpu.compiler import materialize

DENSE_ROWS = 512
"""Beyond so many rows a `Pool` or `Means` takes the place of the matrix."""


class Dense(Table):
    """`Table` in the operations that `native` compiles well."""

    compiled = staticmethod(scalars.native_in_turn)
    least = staticmethod(scalars.least)
    read = staticmethod(materialize)

    @staticmethod
    def in_order(merges: Array, keys: Array) -> tuple[Array, Array]:
        places = jnp.arange(len(keys), dtype=jnp.int32)

        def count(i: Array, ranks: Array) -> Array:  # for a few per cent of the search's time
            return ranks + jnp.where(i < places, get(keys, i) <= keys, get(keys, i) < keys)

        ranks = repeat(len(keys), count, jnp.zeros_like(places))
        return repeat(len(keys), lambda i, z: put(z, get(merges, i), get(ranks, i)), merges), ranks

    @staticmethod
    def first_open(closed: Array, low: Array) -> Array:
        last = jnp.int32(len(closed) - 1)
        return lax.while_loop(lambda i: get(closed, i) & (i < last), lambda i: i + 1, low)
