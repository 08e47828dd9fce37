"""Reading, writing and looping one number at a time, for code that `native` compiles."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

_LONG = 1024
_PART = 128


def _corner(place: tuple[Any, ...], ndim: int, kind: Any) -> list[Array]:
    return [kind(i) for i in (*place, *[0] * (ndim - len(place)))]


def part(array: Array, starts: tuple[Any, ...], sizes: Any, kind: Any = jnp.int32) -> Array:
    """A slice, moved to lie inside the array. XLA fuses it, but not a static slice of `get`.

    Args:
        kind: The type of the indices. Unsigned ones save some instructions, if none is below 0.
    """
    corner = _corner(starts, array.ndim, kind)
    return lax.dynamic_slice(array, corner, sizes, allow_negative_indices=False)


def get(array: Array, *place: Any, kind: Any = jnp.int32) -> Array:
    """`array[place]` for non-negative indices, as a slice and never as a gather."""
    rest = array.shape[len(place) :]
    return part(array, place, (*[1] * len(place), *rest), kind).reshape(rest)


def put(array: Array, value: Any, *place: Any, kind: Any = jnp.int32) -> Array:
    """The array with `value` written from `place` on, as a slice and never as a scatter."""
    value = jnp.asarray(value, array.dtype)
    value = value.reshape(*[1] * (array.ndim - value.ndim), *value.shape)
    corner = _corner(place, array.ndim, kind)
    return lax.dynamic_update_slice(array, value, corner, allow_negative_indices=False)


def repeat(count: Any, step: Callable[[Array, Any], Any], state: Any) -> Any:
    """`step(i, state)` for i below `count`. Unlike `cond`, a count of 0 or 1 copies no state."""
    return lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), step, state)


def pick(array: Array, places: Array) -> Array:
    """`array[places]`, with places out of range taken as the nearest end."""
    return array.at[places].get(mode="clip", wrap_negative_indices=False)


def total(values: Array) -> Array:
    """The sum of a vector. XLA gives a long plain sum to a library, which `native` cannot call."""
    if len(values) <= _LONG:
        return values.sum()
    parts = jnp.pad(values, (0, -len(values) % _PART)).reshape(-1, _PART)
    return repeat(len(parts), lambda i, sums: sums + get(parts, i), jnp.zeros_like(parts[0])).sum()


def least(values: Array) -> tuple[Array, Array]:
    """The least of a vector without NaN, and its first place."""

    def in_order(values: Array) -> tuple[Array, Array]:
        # The CPU reduces from left to right, so one comparison an entry settles ties too.
        def keep(best: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
            # Not `jnp.where`: that is a call, which keeps an unused reduction alive, and jax 0.10
            # then crashes in trying to prune its results.
            lower = lax.lt(other[0], best[0])
            return lax.select(lower, other[0], best[0]), lax.select(lower, other[1], best[1])

        places = jnp.arange(len(values), dtype=jnp.int32)
        start = jnp.array(jnp.inf, values.dtype), jnp.int32(0)
        return tuple(lax.reduce((values, places), start, keep, (0,)))

    return lax.platform_dependent(
        values, cpu=in_order, default=lambda v: (v.min(), lax.argmin(v, 0, jnp.int32))
    )


def as_integers(values: Array) -> Array:
    """Floats as integers: those above zero keep their order, and lie above all others.

    A CPU finds the least or greatest integer with vector instructions, and that of floats without.
    """
    return lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}"))
