"""The nearest centres of a large problem, screened by a float32 matrix product.

That is several times faster than differences, and uses every core. A bound on its rounding error
tells which answers are certain, and the other rows are measured exactly, so no label changes.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.kmeans.points import Points, by_column, first_least
from jaxclust.core.indexing import get, put, repeat
from jaxclust.core.precision import matmul
from jaxclust.runtime.cpu.extremes import lesser
from jaxclust.runtime.cpu.scalars import for_each

_SCREEN_TILE = 2**19
_UNROLLED = 64  # centres in one pass over the scores


class Screen(NamedTuple):
    """The rows `(x - middle) * factor` in float32.

    Attributes:
        tiles: Those rows as columns, over a row of ones: `(count, d + 1, width)`.
        norms: Their squared lengths.
    """

    tiles: Array
    norms: Array
    middle: Array
    factor: Array

    @classmethod
    def of(cls, points: Points, k: int) -> "Screen":
        """The screen for these rows and `k` centres."""
        size = len(points.data)
        count = -(-size // max(_SCREEN_TILE // k, 64))
        width = -(-size // count)
        count = -(-size // width)
        # Any middle and factor give right answers; these make most of them certain.
        n = jnp.maximum(points.n, 1)
        picks = jnp.arange(256, dtype=jnp.int32) * jnp.maximum(n // 256, 1) % n
        sample = points.convert(points.data[picks])
        middle = sample.mean(axis=0)
        extent = jnp.abs(sample - middle[None]).max()
        factor = 1 / jnp.where(extent > 0, extent, 1)

        def tile(first: Array) -> tuple[Array, Array]:
            rows = points.convert(lax.dynamic_slice_in_dim(points.data, first, width))
            near = ((rows - middle[None]) * factor).astype(jnp.float32)
            ones = jnp.ones((1, width), jnp.float32)
            return jnp.concatenate([near.T, ones]), jnp.square(near).sum(axis=1)

        # The last tile overlaps the one before.
        firsts = jnp.minimum(jnp.arange(count, dtype=jnp.int32) * width, size - width)
        tiles, norms = lax.map(tile, firsts)
        return cls(tiles, norms, middle, factor)

    def nearest(self, points: Points, centers: Array) -> Array:
        """`Points.nearest`."""
        k, d = centers.shape
        groups = -(-k // _UNROLLED)
        slots = groups * -(-k // groups)
        used = jnp.arange(slots, dtype=jnp.int32)[:, None] < (
            k if points.used is None else points.used
        )
        near = ((centers - self.middle[None]) * self.factor).astype(jnp.float32)
        near = jnp.where(used, jnp.pad(near, ((0, slots - k), (0, 0))), 0)
        lengths = jnp.where(used, jnp.square(near).sum(axis=1, keepdims=True), 1e37)
        terms = jnp.concatenate([-2 * near, lengths], axis=1)
        # A score is a squared distance D less |x|^2, off by at most (d + 8) eps (|x| + |c|)^2 / 2.
        # Since |c| <= |x| + sqrt(D), that is within `rounding` times (D + 4 |x|^2).
        rounding = (d + 8) * float(jnp.finfo(jnp.float32).eps)

        size, width = len(points.data), self.norms.shape[1]

        def screen(i: Array, labels: Array) -> Array:
            scores, norms = matmul(terms, get(self.tiles, i)), get(self.norms, i)
            if groups > 1:
                best = scores.min(axis=0)
            else:  # a NaN in the first score stays, and a later one is passed over
                best = functools.reduce(lambda a, b: lesser(b, a), [scores[j] for j in range(k)])
            limit = best + 2.5 * rounding * (jnp.abs(best + norms) + 4 * norms) + 1e-30
            votes = _votes(scores.reshape(groups, slots // groups, -1), limit)
            certain = (votes >= slots) & (votes < 2 * slots) & (jnp.abs(limit) < 1e30)
            part = jnp.where(certain & (rounding < 0.1), votes - slots, -1)
            return put(labels, part, i)

        parts = repeat(len(self.tiles), screen, jnp.zeros(self.norms.shape, jnp.int32))
        labels = lax.dynamic_update_slice(parts.ravel()[:size], parts[-1], (size - width,))
        return points.run(_measure_the_rest, centers, labels)


def _votes(scores: Array, limit: Array) -> Array:
    """The sum of (slots + j) over the slots j whose score is within the limit.

    A sum below 2 * slots names the only such slot. Written out, it is one vectorised pass.
    """
    groups, height, _ = scores.shape

    def count(group: Array, votes: Array) -> Array:
        part, first = get(scores, group), (groups + group) * height
        for j in range(height):
            votes += jnp.where(part[j] <= limit, first + j, 0)
        return jnp.minimum(votes, 2 * groups * height)

    zero = jnp.zeros(len(limit), jnp.int32)
    return count(jnp.int32(0), zero) if groups == 1 else repeat(groups, count, zero)


def _measure_the_rest(points: Points, centers: Array, labels: Array) -> Array:
    """The labels with each -1 replaced by the nearest centre."""
    columns = by_column(centers)

    def measure(i: Array, labels: Array) -> Array:
        squares = points.to_centers(points.row(i), centers, columns)
        return put(labels, first_least(points.in_use(squares, jnp.inf)), i)

    return for_each(labels < 0, measure, labels)
