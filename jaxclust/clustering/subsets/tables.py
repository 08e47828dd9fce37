"""A value for every subset of the rows, indexed by bit mask. Problems lie along the last axis."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.runtime.cpu.compiler import materialize
from jaxclust.runtime.cpu.scalars import get, put, repeat

Join = Callable[[Array, Array], Array]


def pair_table(matrix: Array, join: Join, factor: Array, addend: Array) -> Array:
    """The entries of `matrix` `(n, n, lanes)` joined over each subset's pairs: `(2**n, lanes)`.

    The rows fall into three parts. Every pair lies within two of them, so three small tables give
    the large one in a single pass. Nothing is subtracted, so no digits are lost.

    Args:
        join: Addition or maximum. Entries are non-negative, so zero is neutral to both.
        factor: Multiplies each subset's value, in the same pass.
        addend: Is then added.
    """
    n = len(matrix)
    cuts = n - 2 * (n // 3), n - n // 3
    low, middle, high = slice(0, cuts[0]), slice(*cuts), slice(cuts[1], n)

    def over_subsets(count: int, value: Callable[[int], Array], *shape: int) -> Array:
        """`value(i)`, of this shape and the lanes, joined over the members i of each subset."""
        total = jnp.zeros((2**count, *shape, matrix.shape[-1]), matrix.dtype)
        masks = lax.broadcasted_iota(jnp.int32, total.shape, 0)
        for i in range(count):
            total = join(total, jnp.where(masks & (1 << i) != 0, value(i), 0))
        return total

    def towards(own: slice, other: slice) -> Array:
        """From each subset of `other` to each row of `own`."""
        block = matrix[other, own]
        if own == other:
            block = jnp.where(jnp.triu(jnp.ones(block.shape[:2], bool), 1)[..., None], block, 0)
        return materialize(
            lambda: over_subsets(len(block), lambda i: block[i][None], block.shape[1])
        )

    def two_parts(own: slice, other: slice) -> Array:
        """The pairs within `own` and between the parts, `(subsets of own, of other, lanes)`."""
        count, inside, across = own.stop - own.start, towards(own, own), towards(own, other)

        def of_row(i: int) -> Array:
            return join(inside[:, None, i], across[None, :, i])

        return materialize(lambda: over_subsets(count, of_row, len(across)))

    first, second, third = two_parts(high, middle), two_parts(middle, low), two_parts(low, high)
    third = materialize(lambda: third.swapaxes(0, 1))
    shape = len(first), len(second), len(third[0]), 1
    factor, addend = factor.reshape(shape), addend.reshape(shape)

    # A slab at a time, or XLA hands this short pass to a thread pool and waits for it.
    def fill(i: Array, table: Array) -> Array:
        slab = join(join(get(first, i)[:, None], second), get(third, i)[None])
        return put(table, slab * get(factor, i) + get(addend, i), i)

    table = lax.empty((*shape[:3], matrix.shape[-1]), matrix.dtype)
    return repeat(len(first), fill, table).reshape(2**n, matrix.shape[-1])
