"""Double-word arithmetic: a number as the unevaluated sum of two floats."""

import jax.numpy as jnp
from jax import Array, lax

DoubleWord = tuple[Array, Array]


def widen(value: Array) -> DoubleWord:
    """A float as a double word."""
    return value, jnp.zeros_like(value)


def add(a: DoubleWord, b: DoubleWord) -> DoubleWord:
    """`a + b`. The error of the leading sum is recovered exactly, as Knuth showed."""
    high = a[0] + b[0]
    part = high - a[0]
    return high, (a[0] - (high - part)) + (b[0] - part) + (a[1] + b[1])


def subtract(a: DoubleWord, b: DoubleWord) -> DoubleWord:
    """`a - b`."""
    return add(a, (-b[0], -b[1]))


def product(a: Array, b: Array) -> DoubleWord:
    """`a * b` from the exact products of their halves, which a fused multiply-add cannot alter."""
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    middle = add(widen(a_high * b_low), widen(a_low * b_high))
    return add((a_high * b_high, a_low * b_low), middle)


def _halves(value: Array) -> DoubleWord:
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(value, jnp.int32 if info.bits == 32 else jnp.int64)
    high = lax.bitcast_convert_type(bits & -(1 << (info.nmant + 2) // 2), value.dtype)
    return high, value - high


def running_sum(terms: DoubleWord) -> DoubleWord:
    """The sums of the first 0, 1, ..., n terms along the last axis."""

    def before_each(values: Array) -> Array:
        return jnp.pad(jnp.cumsum(values, axis=-1), [*[(0, 0)] * (values.ndim - 1), (1, 0)])

    # However the plain sums were rounded, what each step of them missed can be found exactly.
    high = lax.optimization_barrier(before_each(terms[0]))
    missed = subtract(terms, subtract(widen(high[..., 1:]), widen(high[..., :-1])))
    return high, before_each(missed[0] + missed[1])
