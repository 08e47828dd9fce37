"""Reading and writing at one traced place, and loops that update their state in place.

Unlike `array[i]` and `array.at[i].set(...)`, these take no negative index and are always slices,
so they cost next to nothing in a loop on any device.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def _corner(place: tuple[Any, ...], ndim: int, kind: Any) -> list[Array]:
    return [kind(i) for i in (*place, *[0] * (ndim - len(place)))]


def part(array: Array, starts: tuple[Any, ...], sizes: Any, kind: Any = jnp.int32) -> Array:
    """A slice, moved to lie inside the array.

    Args:
        kind: The type of the indices. Unsigned ones save some instructions, if none is below 0.
    """
    corner = _corner(starts, array.ndim, kind)
    return lax.dynamic_slice(array, corner, sizes, allow_negative_indices=False)


def get(array: Array, *place: Any, kind: Any = jnp.int32) -> Array:
    """`array[place]`."""
    rest = array.shape[len(place) :]
    return part(array, place, (*[1] * len(place), *rest), kind).reshape(rest)


def put(array: Array, value: Any, *place: Any, kind: Any = jnp.int32) -> Array:
    """The array with `value` written from `place` on."""
    value = jnp.asarray(value, array.dtype)
    value = value.reshape(*[1] * (array.ndim - value.ndim), *value.shape)
    corner = _corner(place, array.ndim, kind)
    return lax.dynamic_update_slice(array, value, corner, allow_negative_indices=False)


def add(array: Array, value: Any, place: Any) -> Array:
    """The array with `value` added to one entry or row."""
    return put(array, get(array, place) + value, place)


def pick(array: Array, places: Array) -> Array:
    """`array[places]`, with places out of range taken as the nearest end."""
    return array.at[places].get(mode="clip", wrap_negative_indices=False)


def repeat(count: Any, step: Callable[[Array, Any], Any], state: Any) -> Any:
    """`step(i, state)` for i below `count`. Unlike `cond`, a count of 0 or 1 copies no state."""
    return lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), step, state)


def when(condition: Array, change: Callable[[Any], Any], state: Any) -> Any:
    """`change(state)` if the condition holds. Under `vmap` it is skipped if it holds for none."""
    never = jnp.asarray(False)
    return lax.while_loop(lambda s: s[0], lambda s: (never, change(s[1])), (condition, state))[1]


def either(condition: Array, one: Any, other: Any) -> Any:
    """`jnp.where` for two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)
