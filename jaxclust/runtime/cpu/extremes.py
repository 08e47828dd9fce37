"""Minima and maxima in the forms that a CPU runs fastest. They need not propagate NaN."""

import jax.numpy as jnp
from jax import Array


def lesser(a: Array, b: Array) -> Array:
    """The minimum in one instruction. `jnp.minimum` spends several on propagating NaN."""
    return jnp.where(a < b, a, b)


def greater(a: Array, b: Array) -> Array:
    """The maximum in one instruction."""
    return jnp.where(a > b, a, b)


def unmasked(update: Array, finite: Array | None = None) -> Array:
    """An array that was selected from its own last state, to be written in full.

    LLVM turns such an update into a masked store, which is ten times slower on many AMD processors.

    Args:
        finite: Any finite array that is not a constant. Needed if `update` may be negative.
    """
    return jnp.abs(update) if finite is None else update + (finite - finite)


def least_of(terms: list[Array]) -> Array:
    """The elementwise minimum, as a tree, whose branches a processor works on at once."""
    half = len(terms) // 2
    return lesser(least_of(terms[:half]), least_of(terms[half:])) if half else terms[0]
