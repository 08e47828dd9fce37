"""Solving the problems of a batch in step, as the lanes of the CPU's vectors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.runtime.cpu import backend
from jaxclust.runtime.cpu.compiler import materialize, native

LANES = 64
"""A full set of lanes. LLVM would unroll a light loop of 32 steps into scalar code."""

LANES_FOOTPRINT = 2.0**11
"""The `Kernel.footprint` that gets a kernel a full set of lanes on a CPU."""

NO_LANES = 2.0**18
"""A footprint that makes a CPU take the problems of a batch one at a time."""


def across_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of arrays whose last axis counts problems. `vmap` lengthens that axis."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, mapped: Any, *args: Any) -> Any:
        def merge(array: Array, is_mapped: bool) -> Array:
            array = array if is_mapped else jnp.broadcast_to(array[None], (size, *array.shape))
            shape = *array.shape[1:-1], size * array.shape[-1]
            return materialize(lambda: jnp.moveaxis(array, 0, -2).reshape(shape))

        out = wrapped(*jax.tree.map(merge, args, tuple(mapped)))
        return jax.tree.map(lambda a: _split(a, size), out), jax.tree.map(lambda _: True, out)

    return wrapped


def _split(array: Array, groups: int) -> Array:
    """The lanes in equal groups, along a new first axis."""
    return jnp.moveaxis(array.reshape(*array.shape[:-1], groups, array.shape[-1] // groups), -2, 0)


def in_lanes(function: Callable[..., Any], lanes: int, light: bool = True) -> Callable[..., Any]:
    """A function of one problem, from one whose arrays all have the problems on their last axis.

    It is compiled by `native`. Under `vmap` it gets up to `lanes` problems at once.

    Before jax 0.12, XLA fails on native code with a step that it would divide between threads. Our
    own compilations forbid that. Under a caller's `jit`, only `light` work, which has no step
    over more than about 200 kB, is native.
    """

    def compiled(*args: Any) -> Any:
        safe = light or backend.own_compilation.value or jax.__version_info__ >= (0, 12)
        return (whole if safe else stepwise)(*args)

    def marked(*args: Any) -> Any:
        return function(*args)

    marked.__name__ = backend.UNDIVIDED
    whole, stepwise = native(marked), jax.jit(function)

    @across_lanes
    def in_groups(*args: Any) -> Any:
        count = jax.tree.leaves(args)[0].shape[-1]
        groups = -(-count // lanes)
        if groups <= 1:
            return compiled(*args)

        def grouped(array: Array) -> Array:
            spare = [(0, 0)] * (array.ndim - 1) + [(0, -count % lanes)]
            return _split(jnp.pad(array, spare, mode="edge"), groups)

        def joined(array: Array) -> Array:
            return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)[..., :count]

        out = lax.map(lambda group: compiled(*group), jax.tree.map(grouped, args))
        return jax.tree.map(joined, out)

    def run(*args: Any) -> Any:
        out = in_groups(*jax.tree.map(lambda a: a[..., None], args))
        return jax.tree.map(lambda a: a[..., 0], out)

    return run
