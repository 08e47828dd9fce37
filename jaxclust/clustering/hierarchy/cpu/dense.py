"""Native loops: over the whole matrix, for problems that stay in cache, and over a tree."""

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.hierarchy.table import Table
from jaxclust.core.indexing import get, put, repeat
from jaxclust.geometry.pairwise import ratio
from jaxclust.runtime.cpu import scalars
from jaxclust.runtime.cpu.compiler import materialize, native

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


@native
def merge_losses(x: Array, weights: Array, children: Array, n: Array) -> Array:
    """By how much each merge raises the sum of squares within clusters, one after another."""

    def merge(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        nodes, losses = state  # a node is its mean, then its mass
        one, other = materialize(lambda: [get(nodes, get(children, i, side)) for side in (0, 1)])
        mass, apart = one[-1] + other[-1], other[:-1] - one[:-1]
        share = ratio(other[-1], mass)
        nodes = put(nodes, jnp.append(one[:-1] + share * apart, mass), n + i)
        return nodes, put(losses, one[-1] * share * scalars.total(apart**2), i)

    nodes = jnp.pad(jnp.concatenate([x, weights[:, None]], axis=1), ((0, len(x)), (0, 0)))
    return repeat(n - 1, merge, (nodes, jnp.zeros_like(weights)))[1]
