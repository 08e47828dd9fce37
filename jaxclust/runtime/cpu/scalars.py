"""Loops, sums and minima for code that `native` compiles, which holds no long float reduction.

Such code must also index by slices alone, so the functions of `core.indexing` are offered here.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import get as get
from jaxclust.core.indexing import part as part
from jaxclust.core.indexing import pick as pick
from jaxclust.core.indexing import put as put
from jaxclust.core.indexing import repeat as repeat
from jaxclust.runtime.cpu.compiler import native

_LONG = 1024
_PART = 128
_BLOCK = 2048


def native_in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """`native` for microseconds of work: under `vmap` the loop over problems is native too."""
    run = jax.custom_batching.custom_vmap(native(function))

    @run.def_vmap
    def _(size: int, mapped: Any, *args: Any) -> Any:
        def all_problems(*args: Any) -> Any:
            def one(i: Array) -> Any:
                return function(
                    *jax.tree.map(lambda a, m: get(a, i) if m else a, args, tuple(mapped))
                )

            return lax.map(one, jnp.arange(size, dtype=jnp.int32))

        out = native(all_problems)(*args)
        return out, jax.tree.map(lambda _: True, out)

    return run


def for_each(flags: Array, step: Callable[[Array, Any], Any], state: Any) -> Any:
    """`step(i, state)` for the flagged places, in order."""

    def seek(i: Array) -> Array:
        return lax.while_loop(lambda i: (i < len(flags)) & ~get(flags, i), lambda i: i + 1, i)

    return lax.while_loop(
        lambda carry: carry[0] < len(flags),
        lambda carry: (seek(carry[0] + 1), step(*carry)),
        (seek(jnp.int32(0)), state),
    )[1]


def total(values: Array) -> Array:
    """The sum of a vector, by vector instructions."""
    if len(values) <= _LONG:
        return values.sum()
    parts = jnp.pad(values, (0, -len(values) % _PART)).reshape(-1, _PART)
    return repeat(len(parts), lambda i, sums: sums + get(parts, i), jnp.zeros_like(parts[0])).sum()


def row_sums(values: Array) -> Array:
    """Sums over the last axis, fused with what computes the values. Long rows go by blocks."""
    *lead, count = values.shape
    if count > 2 * _BLOCK:
        whole = count - count % _BLOCK
        blocks = row_sums(row_sums(values[..., :whole].reshape(*lead, -1, _BLOCK)))
        return blocks + row_sums(values[..., whole:]) if whole < count else blocks
    if count <= 8:
        return sum((values[..., j] for j in range(1, count)), values[..., 0])
    half, zero = count // 2, jnp.zeros((), values.dtype)
    halves = values[..., :half], values[..., half : 2 * half]
    low, high = lax.reduce(
        halves, (zero, zero), lambda p, q: (p[0] + q[0], p[1] + q[1]), [len(lead)]
    )
    return low + high + values[..., -1] if count % 2 else low + high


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
