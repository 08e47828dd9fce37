"""From the merges of a search to SciPy's linkage matrix. Everything here is fit for `native`."""

import jax.numpy as jnp
from jax import Array

from jaxclust.clustering.hierarchy.methods import Method
from jaxclust.runtime.cpu.compiler import materialize
from jaxclust.runtime.cpu.scalars import get, put, repeat


def assemble(method: Method, pairs: Array, gaps: Array, unit: Array, n: Array) -> Array:
    """The tree of `n` leaves, from the slots and the gap of each merge. Padding is NaN."""
    places = jnp.arange(len(gaps), dtype=jnp.int32)
    if method.chained:
        gaps = _raised(pairs, gaps, n)
        places = _ranks(gaps, n)
    heights = jnp.sqrt(jnp.maximum(gaps, 0)) if method.squared else gaps
    return _tree(pairs, heights * unit, places, n)


def _raised(pairs: Array, gaps: Array, n: Array) -> Array:
    """The gaps, with none that rounding has left below that of a merge inside it."""

    def step(i: Array, tops: Array) -> Array:
        a, b = get(pairs, i, 0), get(pairs, i, 1)
        top = jnp.maximum(get(gaps, i), jnp.maximum(get(tops, a), get(tops, b)))
        return put(put(tops, top, b), top, len(gaps) + 1 + i)

    tops = jnp.concatenate([jnp.zeros(len(gaps) + 1, gaps.dtype), gaps])
    return repeat(n - 1, step, tops)[len(gaps) + 1 :]


def _ranks(gaps: Array, n: Array) -> Array:
    """The place of each gap in a stable sort. Counting costs a few per cent of the search."""
    places = jnp.arange(len(gaps), dtype=jnp.int32)

    def count(i: Array, ranks: Array) -> Array:
        return ranks + jnp.where(i < places, get(gaps, i) <= gaps, get(gaps, i) < gaps)

    return repeat(n - 1, count, jnp.zeros_like(places))


def _tree(pairs: Array, heights: Array, places: Array, n: Array) -> Array:
    """SciPy's matrix from merges of slots, each put in its place. Padding is NaN."""
    size, dtype = len(heights) + 1, heights.dtype

    def step(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        nodes, tree = state
        one, other = materialize(lambda: [get(nodes, get(pairs, i, side)) for side in (0, 1)])
        children = jnp.minimum(one[0], other[0]), jnp.maximum(one[0], other[0])
        place = get(places, i)
        tree = put(tree, jnp.stack([*children, get(heights, i), one[1] + other[1]]), place)
        node = jnp.stack([(n + place).astype(dtype), one[1] + other[1]])
        return put(nodes, node, get(pairs, i, 1)), tree

    nodes = jnp.stack([jnp.arange(size, dtype=dtype), jnp.ones(size, dtype)], axis=1)
    return repeat(n - 1, step, (nodes, jnp.full((size - 1, 4), jnp.nan, dtype)))[1]
