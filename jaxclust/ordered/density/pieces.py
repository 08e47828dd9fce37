"""The intervals on which a density is constant, and the observations that each one holds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import pick
from jaxclust.ordered.breaks.distinct import Distinct
from jaxclust.ordered.search import span


class Pieces(NamedTuple):
    """`length` intervals with edges `origin + unit * places`, and the observations below each."""

    places: Array
    ranks: Array
    length: Array
    origin: Array
    unit: Array

    def between(self, i: Any, j: Any) -> Array:
        """The observations between two edges."""
        return jnp.abs(pick(self.ranks, j) - pick(self.ranks, i)).astype(self.places.dtype)

    def height(self, i: Any, j: Any) -> Array:
        """Their number per unit of width."""
        return self.between(i, j) / jnp.abs(pick(self.places, j) - pick(self.places, i))

    def score(self, i: Array, j: Array) -> Array:
        """Their log likelihood as one pool, less that under a flat density. Scores add."""
        count, gain = self.between(i, j), jnp.log(self.height(i, j) / self.height(0, self.length))
        return jnp.where(count > 0, count * gain, 0)


def bin_width(data: Distinct, n: Array, least: Array | None) -> Array:
    """The width of the bins that the data needs, or 0 if its gaps can serve as they are.

    Without `least`, repeated values are binned at the median gap between distinct values, which
    for rounded data is the rounding step. Gaps of a few units in the last place are left out of
    that median unless there are no others: they separate copies of one rounded number.
    """
    values = data.values
    real = jnp.arange(1, len(values), dtype=jnp.int32) < data.length
    gaps = jnp.where(real, jnp.diff(values), jnp.inf)
    repeated = (data.length < n) | (n == 1)
    if least is not None:
        return jnp.where(repeated | (gaps < least).any(), least, 0)
    clear = real & (gaps > 4 * jnp.finfo(gaps.dtype).eps * jnp.abs(values[1:]))
    counted = jnp.where(clear.any(), clear, real)
    ordered = jnp.append(lax.sort(jnp.where(counted, gaps, jnp.inf), is_stable=False), jnp.inf)
    return jnp.where(repeated, ordered[jnp.maximum(counted.sum(dtype=jnp.int32) - 1, 0) // 2], 0)


def lay_pieces(data: Distinct, width: Array) -> Pieces:
    """The gaps between the values; or bins centred on the least value and every `width` from it.

    A stretch of empty bins is one piece.
    """
    values, binned = data.values, width > 0
    origin, unit = jnp.where(binned, values[0], 0), jnp.where(binned, width, 1)
    middle, real = jnp.floor((values - origin) / unit + 0.5), span(0, len(values)) < data.length
    half = jnp.maximum(0.5, middle * jnp.finfo(middle.dtype).eps)  # far bins must not vanish
    first, high = jnp.where(binned, -0.5, values[0]), jnp.where(binned, middle + half, values)
    previous = jnp.append(first, high[:-1])
    skips, opens = real & binned & (middle - half > previous), real & (high > previous)
    edge = jnp.cumsum(skips.astype(jnp.int32) + opens, dtype=jnp.int32)
    counts = jnp.where(binned, data.weights.astype(jnp.int32), opens)
    size = 2 * len(values) + 1
    places = jnp.full(size, first).at[jnp.where(opens, edge, size)].set(high, mode="drop")
    places = places.at[jnp.where(skips, edge - 1, size)].set(middle - half, mode="drop")
    ranks = jnp.cumsum(jnp.zeros(size, jnp.int32).at[edge].add(counts), dtype=jnp.int32)
    return Pieces(places, ranks, edge[-1], origin, unit)
