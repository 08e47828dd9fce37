"""Dissimilarities between two sets of points, with no array of all their differences.

Points come in columns: `a` is `(d, m)` and `b` is `(d, n)`, and the result is `(m, n)`. Each
formula works on differences, which lose no digits to an offset as dot products do. The terms of a
few columns are written out, so that XLA fuses them into one vectorised pass over the result.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.geometry.strips import in_strips

Term = Callable[[Array, Array], Array]

_UNROLLED = 32  # columns in one fused pass
_TILE = 2**15  # entries of a result that stay in cache between passes


def fold_columns(term: Term, a: Array, b: Array, join: Term = jnp.add) -> Array:
    """`term(a[j, :, None], b[j, None, :])` joined over all columns j. Zero is neutral to `join`."""
    d = len(a)

    def over(a: Array, b: Array, total: Any) -> Array:
        for j in range(len(a)):
            value = term(a[j][:, None], b[j][None, :])
            total = value if total is None else join(total, value)
        return total

    if d <= _UNROLLED:
        return over(a, b, None)
    step = _UNROLLED // 2
    head = d % step or step
    rest = tuple(p[head:].reshape(-1, step, p.shape[1]) for p in (a, b))
    first = over(a[:head], b[:head], None)
    return lax.scan(lambda total, ab: (over(ab[0], ab[1], total), None), first, rest)[0]


def by_strips(formula: Term, a: Array, b: Array, depth: int = 1) -> Array:
    """`formula(a, b)` for a few points of `a` at a time. It holds `depth` numbers for each pair."""
    numbers = b.shape[1] * depth
    cached = max(_TILE // numbers, 8 if depth == 1 else 1)
    return in_strips(lambda some: formula(some, b), a, numbers, cached, axis=1)


def tiled(formula: Term, a: Array, b: Array) -> Array:
    """`formula(a, b)`, in strips if it needs several passes."""
    return formula(a, b) if len(a) <= _UNROLLED else by_strips(formula, a, b)


def root(value: Array, p: float = 2) -> Array:
    """The p-th root, with a derivative of zero at zero."""
    safe = jnp.where(value == 0, 1, value)
    return jnp.where(value == 0, 0, jnp.sqrt(safe) if p == 2 else safe ** (1 / p))


def ratio(top: Array, bottom: Array) -> Array:
    """A quotient in which 0 / 0 is 0."""
    return top / jnp.where(bottom == 0, 1, bottom)


def squared(a: Array, b: Array) -> Array:
    """Squared Euclidean distances."""
    return fold_columns(lambda u, v: jnp.square(u - v), a, b)


def euclidean(a: Array, b: Array) -> Array:
    """Euclidean distances."""
    return root(squared(a, b))


def manhattan(a: Array, b: Array) -> Array:
    """Sums of absolute differences."""
    return fold_columns(lambda u, v: jnp.abs(u - v), a, b)


def chebyshev(a: Array, b: Array) -> Array:
    """Largest absolute differences."""
    return fold_columns(lambda u, v: jnp.abs(u - v), a, b, jnp.maximum)


def minkowski(a: Array, b: Array, p: float) -> Array:
    """p-norms of the differences, taken relative to the largest so that no power overflows."""
    largest = chebyshev(a, b)
    inverse = ratio(jnp.ones_like(largest), largest)

    def term(u: Array, v: Array) -> Array:
        share = jnp.abs(u - v) * inverse
        return share ** int(p) if p == int(p) and p < 2**31 else root(share, 1 / p)

    return largest * root(fold_columns(term, a, b), p)


def lance(a: Array, b: Array) -> Array:
    """Means of |u - v| / (u + v)."""
    return fold_columns(lambda u, v: ratio(jnp.abs(u - v), u + v), a, b) / len(a)


def angular(a: Array, b: Array) -> Array:
    """One minus the cosine between unit vectors, in a form that stays exact at small angles."""
    return jnp.minimum(squared(a, b) / 2, 2)


def mismatches(a: Array, b: Array) -> Array:
    """Counts of the columns that differ."""
    return fold_columns(lambda u, v: (u != v).astype(u.dtype), a, b)


def matching(a: Array, b: Array) -> Array:
    """Shares of the columns that differ."""
    return mismatches(a, b) / len(a)


def jaccard(a: Array, b: Array) -> Array:
    """For 0/1 data, the share that differ among the columns where either point has a 1."""
    differ = manhattan(a, b)
    return ratio(2 * differ, a.sum(axis=0)[:, None] + b.sum(axis=0)[None, :] + differ)
