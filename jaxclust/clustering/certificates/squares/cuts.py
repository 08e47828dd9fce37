"""Cutting planes that every partition matrix meets.

A *star* has an apex i and a few leaves. If s of the leaves are in the cluster of i, then
s <= 1 + s (s - 1) / 2, and so

    sum of Z[i, leaf]  <=  Z[i, i] + sum of Z[leaf, other leaf] over the pairs of leaves.

One and two leaves give the pair and triangle inequalities. A third closes gaps that those leave.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.clustering.certificates.relaxation import first_largest

_LEAVES = 3
_HELD = 40  # cuts for each row in the pool
_ADDED = 10  # cuts for each row that one separation may add
_SEARCHED = 3e7  # triples that one separation looks at
_LEAST_VIOLATION = 1e-7
_LEAST_GAIN = 0.4  # what a further leaf must add to the violation, as a share of it

# The entries of Z in a cut, as pairs of places in a star (0 is the apex), and their signs.
_FIRST, _SECOND = np.array([(0, 0), *itertools.combinations(range(_LEAVES + 1), 2)], np.int32).T
_SIGNS = np.where((_FIRST == 0) & (_SECOND > 0), 1, -1).astype(np.int32)


class Pool(NamedTuple):
    """A fixed number of cuts, each with a multiplier of at least zero.

    Attributes:
        stars: The apex and the leaves, `(4, cuts)`. An absent leaf is -1, and so is every member
            of an empty slot.
    """

    stars: Array
    multipliers: Array

    @classmethod
    def empty(cls, size: int, dtype: np.dtype) -> "Pool":
        """A pool without cuts."""
        slots = _HELD * size
        return cls(jnp.full((_LEAVES + 1, slots), -1, jnp.int32), jnp.zeros(slots, dtype))


class Cuts(NamedTuple):
    """The left sides of the cuts `A(Z) <= 0`, as a sparse linear map A.

    Attributes:
        places: The entries that each cut reads, in the flattened upper triangle.
        signs: Their coefficients: 1, -1, or 0 for an absent leaf.
    """

    places: Array
    signs: Array
    size: int

    @classmethod
    def of(cls, pool: Pool, size: int) -> "Cuts":
        """The map for the cuts of a pool."""
        first, second = pool.stars[_FIRST], pool.stars[_SECOND]
        low, high = jnp.minimum(first, second), jnp.maximum(first, second)
        signs = jnp.where(low >= 0, _SIGNS[:, None], 0).astype(pool.multipliers.dtype)
        return cls(jnp.where(low >= 0, low * size + high, 0), signs, size)

    def unsigned(self) -> "Cuts":
        """The map with the absolute values of these coefficients."""
        return self._replace(signs=jnp.abs(self.signs))

    def __call__(self, z: Array) -> Array:
        return (z.ravel().at[self.places].get(mode="promise_in_bounds") * self.signs).sum(axis=0)

    def adjoint(self, multipliers: Array) -> Array:
        """The symmetric matrix whose inner product with Z is that of `multipliers` with A(Z)."""
        flat = jnp.zeros(self.size**2, multipliers.dtype)
        terms = (self.signs * multipliers[None]).ravel()
        upper = flat.at[self.places.ravel()].add(terms, mode="promise_in_bounds")
        upper = upper.reshape(self.size, self.size)
        return (upper + upper.T) / 2


def separate(pool: Pool, z: Array, turn: Array) -> Pool:
    """The pool with the cuts that `z` violates most in place of those whose multiplier is zero.

    On large problems the stars searched rotate with `turn`.
    """
    size, slots = len(z), len(pool.multipliers)
    found, violations = _violated(z.astype(jnp.float32), turn)
    violations, best = lax.top_k(violations, min(_ADDED * size, len(violations)))
    stars = jnp.concatenate([pool.stars, found[:, best]], axis=1)
    scores = jnp.concatenate([jnp.where(pool.multipliers > 0, jnp.float32(np.inf), 0), violations])
    stars = jnp.where(scores[None] > _LEAST_VIOLATION, stars, -1)
    scores, kept = lax.top_k(jnp.where(_is_repeat(stars), 0, scores), slots)
    used = scores > _LEAST_VIOLATION
    multipliers = jnp.pad(pool.multipliers, (0, len(best)))[kept]
    return Pool(jnp.where(used[None], stars[:, kept], -1), jnp.where(used, multipliers, 0))


def _violated(z: Array, turn: Array) -> tuple[Array, Array]:
    """For each apex and first leaf, a star that is grown greedily, and its violation."""
    size = len(z)
    rows = jnp.arange(size, dtype=jnp.int32)
    width = int(np.clip(_SEARCHED / size**2, min(8, size), size))

    def around(apex: Array) -> tuple[Array, Array]:
        leaf = (rows[:width] + (apex + turn) % size * width) % size
        violation = jnp.where(leaf == apex, -jnp.inf, z[apex, leaf] - z[apex, apex])
        star = [jnp.full_like(leaf, apex), leaf]
        gains = jnp.where(rows == apex, -jnp.inf, z[apex])[None]  # of each row as a further leaf
        for count in range(1, _LEAVES):
            gains = jnp.where(rows[None] == leaf[:, None], -jnp.inf, gains - z[leaf])
            leaf, gain = first_largest(gains), gains.max(axis=1)
            grows = (star[-1] >= 0) & (gain > (count > 1) * _LEAST_GAIN * jnp.abs(violation))
            star.append(jnp.where(grows, leaf, -1))
            violation += jnp.where(grows, gain, 0)
        return jnp.stack(star, axis=1), violation

    stars, violations = lax.map(around, rows)
    return stars.reshape(-1, _LEAVES + 1).T, violations.ravel()


def _is_repeat(stars: Array) -> Array:
    """Marks nearly every star that has the apex and the leaves of an earlier one, by hashing."""
    leaves = stars[1:].astype(jnp.uint32) * jnp.uint32(2654435761)
    code = (leaves ^ leaves >> 15).sum(axis=0, dtype=jnp.uint32) * jnp.uint32(40503)
    code += stars[0].astype(jnp.uint32)
    order = jnp.arange(len(code), dtype=jnp.int32)
    bucket = (code % jnp.uint32(8 * len(code) + 1)).astype(jnp.int32)
    first = jnp.full(8 * len(code) + 1, len(code), jnp.int32).at[bucket].min(order)[bucket]
    return (first < order) & (code[first] == code)
