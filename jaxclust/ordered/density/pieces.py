"""The intervals on which a density is constant, and the observations that each one holds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.ordered.breaks.distinct import Distinct
from jaxclust.runtime.cpu.scalars import get, put, repeat


class Pieces(NamedTuple):
    """`length` intervals with edges `origin + unit * places`, and the observations below each."""

    places: Array
    ranks: Array
    length: Array
    origin: Array
    unit: Array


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

    def add(i: Array, state: Any) -> Any:
        places, ranks, count, top, rank = state
        value = get(values, i)
        middle = jnp.floor((value - origin) / unit + 0.5)
        half = jnp.maximum(0.5, middle * jnp.finfo(middle.dtype).eps)  # far bins must not vanish
        low, high = jnp.where(binned, middle - half, top), jnp.where(binned, middle + half, value)
        skipped = low > top
        count += skipped
        at = jnp.where(skipped, count, count + 1)  # the latter is a spare place
        places, ranks = put(places, low, at), put(ranks, rank, at)
        count += high > top
        rank += jnp.where(binned, get(data.weights, i).astype(jnp.int32), i > 0)
        return put(places, high, count), put(ranks, rank, count), count, high, rank

    top, zero = jnp.where(binned, -0.5, values[0]), jnp.int32(0)
    size = 2 * len(values) + 1
    first = jnp.full(size, top), jnp.zeros(size, jnp.int32), zero, top, zero
    places, ranks, count, _, _ = repeat(data.length, add, first)
    return Pieces(places, ranks, count, origin, unit)
