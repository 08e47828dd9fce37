"""Pieces of loops that visit one row at a time, in the forms that `native` compiles well.

Native code may hold no plain reduction of floats, so `total`, `least` and `largest` stand in.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.geometry import pairwise
from jaxclust.runtime.cpu.compiler import native
from jaxclust.runtime.cpu.scalars import as_integers

NARROW = 32
"""Up to this many columns, distances are vectorised over the centres; beyond, over the columns."""

_BLOCK = 2048


def on_cpu() -> bool:
    """Whether to use the forms that suit a CPU. Either form is right on any device."""
    return jax.default_backend() == "cpu"


def native_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """`native`, but an accelerator stays free to vectorise over problems."""
    compiled = native(function)
    return functools.wraps(function)(lambda *args: (compiled if on_cpu() else function)(*args))


def at(array: Array, i: Array, axis: int = 0) -> Array:
    """Entry `i` along an axis."""
    return lax.dynamic_index_in_dim(array, i, axis, False, allow_negative_indices=False)


def put(array: Array, i: Array, value: Any, axis: int = 0) -> Array:
    """The array with entry `i` along an axis replaced."""
    value = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, i, axis, allow_negative_indices=False)


def add(array: Array, i: Array, value: Any) -> Array:
    """The array with `value` added to entry `i`."""
    return put(array, i, at(array, i) + value)


def loop(first: Any, stop: Any, body: Callable[[Array, Any], Any], state: Any) -> Any:
    """`lax.fori_loop` with a 32-bit counter."""
    return lax.fori_loop(jnp.int32(first), jnp.int32(stop), body, state)


def when(condition: Array, change: Callable[[Any], Any], state: Any) -> Any:
    """`change(state)` if the condition holds. As a loop it works in place; `cond` would copy."""
    never = jnp.asarray(False)
    return lax.while_loop(lambda s: s[0], lambda s: (never, change(s[1])), (condition, state))[1]


def two_sums(u: Array, v: Array) -> tuple[Array, Array]:
    """The sums of two arrays over their last axis, in one pass."""
    zero = jnp.zeros((), u.dtype)
    return lax.reduce((u, v), (zero, zero), lambda p, q: (p[0] + q[0], p[1] + q[1]), (u.ndim - 1,))


def total(values: Array) -> Array:
    """Sums over the last axis. Long ones go by blocks, which bounds the rounding in float32."""
    *lead, count = values.shape
    if not on_cpu():
        return values.sum(axis=-1)
    if count > 2 * _BLOCK:
        whole = count - count % _BLOCK
        blocks = total(total(values[..., :whole].reshape(*lead, -1, _BLOCK)))
        return blocks + total(values[..., whole:]) if whole < count else blocks
    if count <= 8:
        return sum((values[..., j] for j in range(1, count)), values[..., 0])
    half = count // 2
    low, high = two_sums(values[..., :half], values[..., half : 2 * half])
    return low + high + values[..., -1] if count % 2 else low + high


def least(values: Array) -> Array:
    """The minimum over the first axis of non-negative floats."""
    return lax.bitcast_convert_type(as_integers(values).min(axis=0), values.dtype)


def largest(values: Array) -> Array:
    """The maximum over the first axis of non-negative floats."""
    return lax.bitcast_convert_type(as_integers(values).max(axis=0), values.dtype)


def squared_length(v: Array) -> Array:
    """Sums of squares over the last axis."""
    return total(jnp.square(v))


def by_column(centers: Array) -> Array | None:
    """The transposed centres, if `to_centers` wants them."""
    return centers.T if centers.shape[1] <= NARROW else None


def to_centers(row: Array, centers: Array, columns: Array | None) -> Array:
    """Squared distances from one row to every centre."""
    if columns is None:
        return squared_length(centers - row[None])
    return pairwise.squared(row[:, None], columns)[0]


def in_use(values: Array, used: Array | None, otherwise: Any) -> Array:
    """`values` with one entry or row for each slot, replaced in all but the first `used` slots."""
    if used is None:
        return values
    return jnp.where(lax.broadcasted_iota(jnp.int32, values.shape, 0) < used, values, otherwise)


def first_least(values: Array) -> Array:
    """`argmin` over the first axis of non-negative floats, several times faster on a CPU.

    Such floats order as their bits do, and integer minima vectorise. A float64 lends its last few
    bits to the index, so values within 1e-12 of each other may count as tied.
    """
    count, info = len(values), jnp.finfo(values.dtype)
    bits = as_integers(values)
    index = lax.broadcasted_iota(bits.dtype, bits.shape, 0)
    spare = (1 << (count - 1).bit_length()) - 1
    if spare * info.eps < 1e-12:
        return (((bits & ~spare) | index).min(axis=0) & spare).astype(jnp.int32)
    lowest = bits == bits.min(axis=0, keepdims=True)
    return jnp.where(lowest, index, count).min(axis=0).astype(jnp.int32)
