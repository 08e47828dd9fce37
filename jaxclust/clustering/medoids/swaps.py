"""What every medoid search shares: the rows' nearest medoids, and the price of each swap."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.core.precision import matmul
from jaxclust.geometry.strips import in_strips

_TILE_ENTRIES = 2**17
_DENSE_SLOTS = 48  # up to here, a product with a 0-1 matrix sums by cluster faster than a scatter


class Assignment(NamedTuple):
    """For each row: the slot of its nearest medoid, and its distances to the nearest two."""

    slot: Array
    first: Array
    second: Array


def first_true(flags: Array) -> Array:
    """The first true place along the leading axis, or the last place if there is none."""
    places = jax.lax.broadcasted_iota(jnp.int32, flags.shape, 0)
    return jnp.where(flags, places, len(flags) - 1).min(axis=0)


def slack(loss: Array) -> Array:
    """The difference in loss that rounding can explain. Anything smaller is a tie."""
    return 16 * jnp.finfo(loss.dtype).eps * jnp.abs(loss)


def assign(reach: Array) -> Assignment:
    """The nearest two medoids, from their rows of the matrix. Ties go to the lower slot."""
    first = reach.min(axis=0)
    slot = first_true(reach == first[None])
    slots = jnp.arange(len(reach), dtype=jnp.int32)
    return Assignment(slot, first, jnp.where(slots[:, None] == slot[None], jnp.inf, reach).min(0))


def by_rows(function: Callable[[Array], Array], matrix: Array) -> Array:
    """A row-wise function of the matrix, in strips."""
    return in_strips(function, matrix, len(matrix), max(_TILE_ENTRIES // len(matrix), 16))


def swap_changes(matrix: Array, weights: Array, near: Assignment, k: int) -> Array:
    """The change in loss `(n, k)` if a candidate takes a slot.

    A row that is closer to the candidate than to its medoid gains whichever medoid leaves. Only
    its own medoid's leaving can cost it anything, so all k slots are priced in one pass
    (Schubert and Rousseeuw, 2021).
    """
    first, second = near.first[None], near.second[None]

    def changes(candidates: Array) -> Array:
        gain = (jnp.minimum(candidates - first, 0) * weights[None]).sum(axis=1, keepdims=True)
        stranded = jnp.clip(candidates, first, second) - first
        if k > _DENSE_SLOTS:
            return gain + jax.ops.segment_sum((stranded * weights[None]).T, near.slot, k).T
        members = near.slot[:, None] == jnp.arange(k, dtype=jnp.int32)[None]
        return gain + matmul(stranded, jnp.where(members, weights[:, None], 0))

    return by_rows(changes, matrix)


def is_free(weights: Array, medoids: Array) -> Array:
    """Whether each row could become a medoid."""
    rows = jnp.arange(len(weights), dtype=jnp.int32)
    return (weights > 0) & (rows[None] != medoids[:, None]).all(axis=0)
