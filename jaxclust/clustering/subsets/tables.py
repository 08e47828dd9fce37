"""A value for every subset of the rows, indexed by bit mask."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

Join = Callable[[Array, Array], Array]


def pair_parts(
    matrix: Array, join: Join, written: Callable[[Callable[[], Array]], Array]
) -> tuple[Array, Array, Array]:
    """Three small tables that give the entries of `matrix` joined over each subset's pairs.

    The rows fall into a high, a middle and a low part, and every pair lies within two of them.
    The value of a subset is the join of `[high, middle]`, `[middle, low]` and `[high, low]`.
    Nothing is subtracted, so no digits are lost.

    Args:
        matrix: `(n, n)`, and perhaps further axes, which the tables keep.
        join: Addition or maximum. Entries are non-negative, so zero is neutral to both.
        written: Computes a table that is read many times.
    """
    n = len(matrix)
    cuts = n - 2 * (n // 3), n - n // 3
    low, middle, high = slice(0, cuts[0]), slice(*cuts), slice(cuts[1], n)

    def over_subsets(count: int, value: Callable[[int], Array], *shape: int) -> Array:
        """`value(i)`, of this shape, joined over the members i of each subset."""
        total = jnp.zeros((2**count, *shape, *matrix.shape[2:]), matrix.dtype)
        masks = lax.broadcasted_iota(jnp.int32, total.shape, 0)
        for i in range(count):
            total = join(total, jnp.where(masks & (1 << i) != 0, value(i), 0))
        return total

    def towards(own: slice, other: slice) -> Array:
        """From each subset of `other` to each row of `own`."""
        block = matrix[other, own]
        if own == other:
            block = jnp.where(
                lax.lt(*(lax.broadcasted_iota(jnp.int32, block.shape, i) for i in (0, 1))), block, 0
            )
        return written(lambda: over_subsets(len(block), lambda i: block[i][None], block.shape[1]))

    def two_parts(own: slice, other: slice) -> Array:
        """The pairs within `own` and between the parts, `(subsets of own, of other)`."""
        count, inside, across = own.stop - own.start, towards(own, own), towards(own, other)

        def of_row(i: int) -> Array:
            return join(inside[:, None, i], across[None, :, i])

        return written(lambda: over_subsets(count, of_row, len(across)))

    first, second, third = two_parts(high, middle), two_parts(middle, low), two_parts(low, high)
    return first, second, written(lambda: third.swapaxes(0, 1))
