"""Partitions from a relaxed partition matrix, and their improvement by transfers.

Labels lie below `slots`, which may be more than the clusters in use.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.certificates.relaxation import first_largest
from jaxclust.core.precision import matmul


def membership(labels: Array, real: Array, slots: int, like: Array) -> Array:
    """The 0-1 matrix `(slots, size)` of the clusters' real rows."""
    members = labels[None] == jnp.arange(slots, dtype=jnp.int32)[:, None]
    return (members & real[None]).astype(like.dtype)


def sum_of_squares(costs: Array, members: Array) -> Array:
    """The loss of a `membership`."""
    sizes, within = members.sum(axis=1), (matmul(members, costs) * members).sum(axis=1)
    return (within / jnp.maximum(sizes, 1)).sum()


def rounded(z: Array, real: Array, k: Array) -> Array:
    """Labels from the k rows that explain most of `z`. A partition matrix gives its own."""
    rows, least = jnp.arange(len(z), dtype=jnp.int32), 1e-3 / len(z)

    def seed(cluster: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, labels, likeness = state
        diagonal = jnp.maximum(jnp.diagonal(rest), least)
        explained = jnp.square(rest).sum(axis=1) / diagonal
        row = first_largest(jnp.where(real & (likeness < jnp.inf), explained, -1))
        own = jnp.where(rows == row, jnp.inf, z[row] * lax.rsqrt(jnp.maximum(z[row, row], least)))
        rest -= jnp.outer(rest[row], rest[row]) / diagonal[row]
        return rest, jnp.where(own > likeness, cluster, labels), jnp.fmax(own, likeness)

    start = z, jnp.zeros_like(rows), jnp.full(len(z), -jnp.inf, z.dtype)
    return lax.fori_loop(jnp.int32(0), k, seed, start)[1]


def transferred(costs: Array, real: Array, labels: Array, slots: int) -> Array:
    """Move the row that lowers the loss most to another cluster, until none does."""
    size, eps = len(costs), jnp.finfo(costs.dtype).eps

    def move(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        labels, _, count = state
        members = membership(labels, real, slots, costs)
        reach, sizes = matmul(members, costs), members.sum(axis=1, keepdims=True)
        losses = (reach * members).sum(axis=1, keepdims=True) / jnp.maximum(sizes, 1)
        leaving = (members * (2 * reach - losses) / jnp.maximum(sizes - 1, 1)).sum(axis=0)
        gains = leaving[None] - (2 * reach - losses) / (sizes + 1)
        free = (members == 0) & (sizes > 0) & ((members * sizes).sum(axis=0) > 1)[None]
        gains = jnp.where(free, gains, 0).ravel()
        cluster, row = jnp.divmod(first_largest(gains), size)
        helps = gains.max() > 64 * eps * losses.sum()
        return jnp.where(helps, labels.at[row].set(cluster), labels), helps, count + 1

    start = labels, jnp.bool(True), jnp.int32(0)
    return lax.while_loop(lambda state: state[1] & (state[2] < size), move, start)[0]
