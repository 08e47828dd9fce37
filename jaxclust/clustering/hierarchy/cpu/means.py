"""Ward's distances from the clusters' means, in O(nd) memory."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.hierarchy.cpu.chunks import CHUNK, least_by_chunks, span_at, split
from jaxclust.clustering.hierarchy.cpu.dense import Dense
from jaxclust.clustering.hierarchy.table import Span, Update
from jaxclust.core.indexing import get, part, put

_RESOLVED = 1e-5  # float64 means further apart than this share of the extent keep ten digits


class Moments(NamedTuple):
    """The state of `Means`.

    Attributes:
        columns: `(chunks, 3d + 1, CHUNK)`. A slot's column holds its mass, its mean as seen from
            the first point, its own point, and the way from there to the mean. The last two keep
            the digits that the mean of a tight and distant cluster loses.
        column: The column that is pending for `slot`.
        extent: The largest squared distance from the first point.
    """

    columns: Array
    column: Array
    slot: Array
    extent: Array


@dataclasses.dataclass(frozen=True)
class Means(Dense):
    """For `n` points of few columns, computing a distance costs less than storing it."""

    n: Array

    def width(self, size: int) -> int:
        return size + -size % CHUNK

    def start(self, distances: Callable[[], Array], points: Array, mass: Array) -> Moments:
        """Every point `(d, size)` a cluster of its own."""
        size, means = len(mass), points - points[:, :1]
        columns = jnp.concatenate([mass[None], means, points, jnp.zeros_like(points)])
        padded = jnp.pad(columns, ((0, 0), (0, self.width(size) - size)), constant_values=1)
        squares = sum(means[1:] ** 2, means[0] ** 2)
        extent = -self.least(jnp.where(jnp.arange(size, dtype=jnp.int32) < self.n, -squares, 0))[0]
        chunks = padded.reshape(len(columns), -1, CHUNK).swapaxes(0, 1)
        return Moments(chunks, columns[:, 0], jnp.int32(0), extent)

    def settle(self, moments: Moments, low: Array) -> Moments:
        chunk, offset = split(moments.slot)
        columns = put(moments.columns, moments.column[:, None], chunk, 0, offset)
        return moments._replace(columns=columns)

    def distance(self, moments: Moments, a: Array, b: Array) -> Array:
        """The squared height at which two clusters would merge."""
        return _ward(_column(moments, a), _column(moments, b).__getitem__, careful=True)

    def nearest(
        self, moments: Moments, slot: Array, closed: Callable[[Span], Array], low: Array
    ) -> tuple[Array, Array]:
        own = _column(moments, slot)

        def search(careful: bool) -> tuple[Array, Array]:
            def candidates(i: Array) -> Array:
                # A slice for each row fuses into the sum. One slice of all rows would be copied.
                distances = _ward(own, lambda j: get(moments.columns, i, j), careful)
                return jnp.where(closed(span_at(i * CHUNK)), jnp.inf, distances)

            return least_by_chunks(candidates, low, self.n, own.dtype)

        if own.dtype != jnp.float64:
            return search(careful=True)
        quick = search(careful=False)
        # Ward's factor is below twice the mass, so this bounds how near any other mean can be.
        resolved = quick[0] >= 2 * own[0] * _RESOLVED**2 * moments.extent
        return lax.cond(resolved, lambda: quick, lambda: search(careful=True))

    def merge(self, moments: Moments, a: Array, b: Array, update: Update, low: Array) -> Moments:
        one, other = _column(moments, a), _column(moments, b)
        (_, point_a, way_a), (_, point, way) = (jnp.split(c[1:], 3) for c in (one, other))
        mass, origin = one[:1] + other[:1], moments.columns[0, 1 + len(way) : 1 + 2 * len(way), 0]
        way = way + ((point_a - point) + (way_a - way)) * (one[:1] / mass)
        column = jnp.concatenate([mass, (point - origin) + way, point, way])
        return moments._replace(column=column, slot=b)


def _column(moments: Moments, slot: Array) -> Array:
    (chunk, offset), shape = split(slot), (1, moments.columns.shape[1], 1)
    return part(moments.columns, (chunk, 0, offset), shape).ravel()


def _ward(own: Array, others: Callable[[int], Array], careful: bool) -> Array:
    """The distances from one column to others, whose j-th entries are `others(j)`."""
    d, mass = len(own) // 3, others(0)

    def apart(j: int) -> Array:
        return own[j] - others(j)

    squares = [
        (apart(d + j) + apart(2 * d + j) if careful else apart(j)) ** 2 for j in range(1, d + 1)
    ]
    return sum(squares[1:], squares[0]) * (2 * (own[0] * mass) / (own[0] + mass))
