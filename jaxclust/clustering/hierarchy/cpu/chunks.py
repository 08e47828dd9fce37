"""Passes over the live slots only. Shapes must be static, so they go a chunk at a time."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.hierarchy.table import Span
from jaxclust.runtime.cpu.scalars import as_integers, least

CHUNK = 64


def split(slot: Array) -> tuple[Array, Array]:
    """The chunk of a slot, and its place there."""
    return lax.div(slot, jnp.int32(CHUNK)), lax.rem(slot, jnp.int32(CHUNK))


def chunk_count(count: Array) -> Array:
    """The chunks that hold so many slots."""
    return split(count + (CHUNK - 1))[0]


def span_at(start: Array) -> Span:
    """The stretch of one chunk's length from this slot on."""

    def span(array: Array) -> Array:
        axis = array.ndim - 1
        return lax.dynamic_slice_in_dim(array, start, CHUNK, axis, allow_negative_indices=False)

    return span


def sweep(low: Array, n: Array, step: Callable[[Array, Any], Any], state: Any) -> Any:
    """`step(chunk, state)` over the chunks that hold the slots from `low` up to `n`."""
    return lax.fori_loop(split(low)[0], chunk_count(n), step, state)


def least_by_chunks(
    distances: Callable[[Array], Array], low: Array, n: Array, dtype: Any
) -> tuple[Array, Array]:
    """The least of `distances(chunk)` over those chunks, and its first slot."""

    def step(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        lowest = as_integers(distances(i)).reshape(-1, 32).min()  # XLA splits longer axes
        return jnp.minimum(lowest, best[0]), jnp.where(lowest < best[0], i, best[1])

    chunk = sweep(low, n, step, (as_integers(jnp.array(jnp.inf, dtype)), split(low)[0]))[1]
    value, offset = least(distances(chunk))
    return value, chunk * CHUNK + offset
