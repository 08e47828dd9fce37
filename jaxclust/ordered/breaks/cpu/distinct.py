"""Merging equal values in one scalar pass."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxclust.core.indexing import get, put, repeat
from jaxclust.costs import double_word
from jaxclust.ordered.breaks.distinct import Distinct
from jaxclust.runtime.cpu.compiler import native


@native
def distinct(x: Array, w: Array | None) -> Distinct:
    """As in `breaks.distinct`."""

    def step(row: Array, state: Any) -> Any:
        found, last, total = state
        value = get(x, row)
        kept = jnp.isfinite(value) & (w is None or get(w, row) > 0)
        new = kept & (value != last)
        count, last = found.length + new, jnp.where(kept, value, last)
        if w is None:
            weight = total = jnp.where(new, 0, total) + kept
        else:
            before = jnp.where(new, 0, total[0]), jnp.where(new, 0, total[1])
            total = double_word.add(before, double_word.widen(jnp.where(kept, get(w, row), 0)))
            weight = total[0] + total[1]
        place = jnp.maximum(count - 1, 0)
        entries = None if found.entries is None else put(found.entries, place, row)
        values, weights = put(found.values, last, place), put(found.weights, weight, place)
        return Distinct(values, weights, count, entries), last, total

    zero, entries = jnp.zeros((), x.dtype), jnp.zeros(len(x), jnp.int32) if w is None else None
    empty = Distinct(jnp.zeros_like(x), jnp.zeros_like(x), jnp.int32(0), entries)
    return repeat(
        len(x), step, (empty, zero + jnp.nan, 0 * empty.length if w is None else (zero, zero))
    )[0]
