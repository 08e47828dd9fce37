"""Fisher's recurrence on sorted values, by divide and conquer (Wu 1991), in k log n wide steps.

The best start of the last class never falls as its end rises. So the ends are solved coarse to
fine, each between the starts of two solved neighbours, and one level tries every start once.

A loss far above the optimum is too coarsely rounded to bound its neighbours. The search therefore
heeds only losses up to that of a known partition, and is repeated if that was a poor one.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import repeat
from jaxclust.costs.base import Score
from jaxclust.ordered.search import span, tie_margin


def even_cuts(length: Array, k: Array, most: int) -> Array:
    """The boundaries of classes with equally many distinct values, padded to `most + 1`."""
    return jnp.where(span(0, most + 1) < k, span(0, most + 1) * lax.div(length, k), length)


def with_rounding(bound: Array, k: Array) -> Array:
    """The most that a sum of `k` costs up to `bound` may come to."""
    return bound * (1 + jnp.finfo(bound.dtype).eps * (64 + 8 * k).astype(bound.dtype))


def is_loose(bound: Array, loss: Array) -> Array:
    """Whether rounding errors relative to the bound would matter to a loss that much smaller."""
    return bound > jnp.maximum(loss, 0) * (8 if bound.dtype == jnp.float32 else 1024)


def optimal_cuts(cost: Score, size: int, length: Array, k: Array, most: int) -> Array:
    """The `k + 1` boundaries of the best classes of `length` values, padded to `most + 1`."""
    ends = jnp.minimum(span(0, size + 1), length)

    def search(state: tuple[Any, ...]) -> tuple[Any, ...]:
        def add_class(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            losses, starts = _layer(cost, carry[0], length, with_rounding(bound, k))
            return losses, carry[1].at[j + 1].set(starts)

        def back(end: Array, j: Array) -> tuple[Array, Array]:
            return jnp.where(j < k, jnp.clip(table[j, end], j, end - 1), end), end

        bound, table = state[0], jnp.zeros((most, size + 1), jnp.int32)
        losses, table = repeat(k - 1, add_class, (cost(0 * ends, ends), table))
        cuts = lax.scan(back, length, span(0, most), reverse=True)[1]
        return losses[length], is_loose(bound, losses[length]), jnp.pad(cuts, (1, 0))

    cuts = even_cuts(length, k, most)
    bound = cost(cuts[:-1], cuts[1:]).sum()
    first = jnp.fmin(bound, jnp.finfo(bound.dtype).max / 2), jnp.bool_(True), cuts
    return lax.while_loop(lambda state: state[1], search, first)[2]


def _layer(cost: Score, before: Array, length: Array, limit: Array) -> tuple[Array, Array]:
    """For each end, the least `before[start] + cost(start, end)` and its earliest start."""
    places, never = span(0, len(before)), jnp.full_like(before, jnp.inf)

    def level(solved: tuple[Array, Array], stride: Array) -> tuple[tuple[Array, Array], None]:
        losses, best = solved
        due = (places & (2 * stride - 1) == stride) & (places <= length)
        low = jnp.roll(best, stride)
        high = jnp.minimum(
            jnp.where(places + stride <= length, jnp.roll(best, -stride), length), places
        )
        # Each start serves the last end that can use it. Each end also tries its highest start.
        served = lax.cummax(jnp.zeros_like(places).at[low].max(jnp.where(due, places, 0)))
        starts, ends = (
            jnp.append(jnp.minimum(places, high[served]), high),
            jnp.append(served, places),
        )
        totals = before[starts] + cost(starts, ends)
        least = never.at[ends].min(jnp.where(totals <= limit, totals, jnp.inf))
        tied = totals <= jnp.minimum(least + tie_margin(least), limit)[ends]
        first = high.at[ends].min(jnp.where(tied, starts, length))
        return (jnp.where(due, least, losses), jnp.where(due, first, best)), None

    strides = 1 << span(0, (len(before) - 1).bit_length())
    return lax.scan(level, (never.at[0].set(0), 0 * places), strides, reverse=True)[0]
