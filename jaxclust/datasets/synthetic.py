"""Series with known segments, for tests and simulation studies."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxclust.core.arrays import as_numbers
from jaxclust.core.checks import check_count, is_traced
from jaxclust.core.keys import as_key


class Piecewise(NamedTuple):
    """A series `x` and the true, exclusive `ends` of its segments."""

    x: Array
    ends: Array


def piecewise(
    n: int,
    k: int | None = None,
    *,
    key: Any,
    step: ArrayLike = 3.0,
    noise: ArrayLike = 1.0,
    ar: ArrayLike = 0.0,
    d: int | None = None,
    min_size: int | None = None,
    ends: Any = None,
) -> Piecewise:
    """A series whose mean is constant in each of `k` segments, with normal noise added.

    The mean starts at zero and moves by `step` at each cut, in a random direction. The function
    works inside `jit`, `vmap` and `simulate`. It returns JAX arrays, and a key gives the same
    series with x64 on or off. A bad value that is traced gives NaN in `x` and ends of -1.

    Args:
        n: The number of rows. Static.
        k: The number of segments, whose cuts fall at random. Static.
        key: A JAX key or an integer.
        step: The distance between the means of neighbouring segments.
        noise: The standard deviation of the noise in each column.
        ar: The lag-one autocorrelation of the noise, which is a stationary AR(1) process.
        d: The number of columns. By default `x` has shape `(n,)`. Static.
        min_size: The fewest rows in a segment. By default half the mean length. Static.
        ends: The segments' exclusive ends, the last being `n`, in place of random ones.

    Returns:
        The pair `x, ends`.

    Examples:
        >>> from jaxclust import datasets
        >>> x, ends = datasets.piecewise(100, 3, key=0)
        >>> x.shape, ends.shape, int(ends[-1])
        ((100,), (3,), 100)
    """
    n = check_count("n", n)
    width = 1 if d is None else check_count("d", d)
    if ends is not None:
        if min_size is not None:
            raise ValueError("min_size limits random cuts, so it cannot be given with ends.")
        ends = _check_ends(ends, n, k)
        k, min_size = len(ends), 1
    elif k is None:
        raise TypeError("piecewise needs k, the number of segments, or their ends=.")
    k = check_count("k", k)
    min_size = max(n // (2 * k), 1) if min_size is None else check_count("min_size", min_size)
    if k * min_size > n:
        raise ValueError(
            f"k={k} segments of at least {min_size} rows need {k * min_size} rows, but n={n}."
        )
    numbers = {"step": step, "noise": noise, "ar": ar}
    for name, value in numbers.items():
        _check_number(name, value)
    white = not is_traced(ar) and bool(ar == 0)
    x, ends = _draw(as_key(key), ends, step, noise, ar, n, k, width, min_size, white)
    return Piecewise(x[:, 0] if d is None else x, ends)


_RANGES = {
    "step": ("finite and at least 0", lambda value: (value >= 0) & (value < np.inf)),
    "noise": ("finite and at least 0", lambda value: (value >= 0) & (value < np.inf)),
    "ar": ("strictly between -1 and 1", lambda value: abs(value) < 1),
}


def _check_number(name: str, value: Any) -> None:
    array = as_numbers(name, value)
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}, but must be one number. Use jax.vmap.")
    wanted, holds = _RANGES[name]
    if not is_traced(array) and not holds(array):
        raise ValueError(f"{name}={value!r} must be {wanted}.")


def _rise_to(ends: Any, n: int) -> Any:
    return (ends[0] > 0) & (ends[1:] > ends[:-1]).all() & (ends[-1] == n)


def _check_ends(ends: Any, n: int, k: int | None) -> Any:
    array = as_numbers("ends", ends)
    listed = array.ndim == 1 and len(array) and array.dtype.kind in "iu"
    if not listed or not (is_traced(array) or _rise_to(array, n)):
        raise ValueError(f"ends={ends!r} must be rising positive integers, the last being n={n}.")
    if k is not None and k != len(array):
        raise ValueError(f"k={k}, but ends has {len(array)} entries. Give only one of them.")
    return array.astype(np.int32)


@functools.partial(jax.jit, static_argnames=("n", "k", "d", "min_size", "white"))
def _draw(
    key: Array,
    ends: Array | None,
    step: Array,
    noise: Array,
    ar: Array,
    n: int,
    k: int,
    d: int,
    min_size: int,
    white: bool,
) -> tuple[Array, Array]:
    dtype = jnp.result_type(step, noise, ar, float)
    step, noise, ar = (jnp.asarray(value, dtype) for value in (step, noise, ar))
    cut_key, step_key, noise_key = jax.random.split(key, 3)
    if ends is None:
        spare = jax.random.randint(cut_key, (k - 1,), 0, n - k * min_size + 1, jnp.int32)
        cuts = jnp.sort(spare) + min_size * jnp.arange(1, k, dtype=jnp.int32)
        ends = jnp.append(cuts, jnp.int32(n))

    # Drawn in float32 whatever the dtype, because float64 would take other bits from the key.
    moves = jax.random.normal(step_key, (k - 1, d), jnp.float32).astype(dtype)
    moves *= step / jnp.linalg.norm(moves, axis=1, keepdims=True)
    means = jnp.concatenate([jnp.zeros((1, d), dtype), jnp.cumsum(moves, axis=0)])
    errors = jax.random.normal(noise_key, (n, d), jnp.float32).astype(dtype)
    if not white:
        errors = _autoregress(errors, ar)
    x = jnp.repeat(means, jnp.diff(ends, prepend=0), axis=0, total_repeat_length=n) + noise * errors

    sound = _rise_to(ends, n)
    for name, value in {"step": step, "noise": noise, "ar": ar}.items():
        sound &= _RANGES[name][1](value)
    return jnp.where(sound, x, jnp.nan), jnp.where(sound, ends, -1)


def _autoregress(shocks: Array, ar: Array) -> Array:
    """A stationary AR(1) process of unit variance from standard normal shocks."""

    def advance(last: Array, shock: Array) -> tuple[Array, Array]:
        return ar * last + jnp.sqrt(1 - ar**2) * shock, last

    return lax.scan(advance, shocks[0], jnp.roll(shocks, -1, axis=0))[1]
