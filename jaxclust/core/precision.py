"""Which precision a call runs in, and how float64 data survives a device that lacks it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.core.checks import is_traced
from jaxclust.core.kernel import LOCATION
from jaxclust.core.results import Result, fields, replace
from jaxclust.core.status import warn

Units = dict[str, float | str | None]

_SAFE = 2.0**30  # spreads between its inverse and it can be squared and summed in float32
_TINY, _HUGE = 2.0**-26, 2.0**40  # the same for values, whose spread may be one last digit


def matmul(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which accelerators do not use unless told."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def cast(array: Any, dtype: np.dtype) -> Any:
    """Data in the working precision. A JAX integer that it cannot hold becomes infinite."""
    if not isinstance(array, jax.Array):
        with np.errstate(over="ignore"):
            return np.asarray(array, dtype)
    floats = array.astype(dtype)
    if jnp.issubdtype(array.dtype, jnp.integer):
        return jnp.where(floats.astype(array.dtype) == array, floats, jnp.inf)
    return floats


def cast_params(params: Any, dtype: np.dtype) -> Any:
    """Floats in the working precision and integers in 32 bits. Keys and booleans stay."""

    def one(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            leaf = np.asarray(leaf)
        elif leaf.dtype == dtype or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        elif not is_traced(leaf) and leaf.is_fully_replicated:
            leaf = jax.device_get(leaf)
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return cast(leaf, dtype)
        return leaf.astype(np.int32) if leaf.dtype == np.int64 else leaf

    return jax.tree.map(one, params)


def _is_extreme(largest: Any) -> Any:
    return (largest > _HUGE) | ((largest > 0) & (largest < _TINY))


def beyond_float32(x: np.ndarray) -> np.ndarray:
    """Which problems of `(count, n, d)` have a column that float32 cannot square."""
    if (np.abs(x[:, 0]) >= _TINY).all() and -_HUGE <= x.min() <= x.max() <= _HUGE:
        return np.zeros(len(x), bool)  # the usual case, without a slow reduction by columns
    return _is_extreme(np.maximum(np.fmax.reduce(x, 1), -np.fmin.reduce(x, 1))).any(axis=1)


@functools.partial(jax.jit, static_argnums=1)
def loses_digits(x: Array, dtype: np.dtype) -> Array:
    """Whether `dtype` cannot hold the integers of a batch, or the squares of its floats."""
    if jnp.issubdtype(x.dtype, jnp.floating):
        return _is_extreme(jnp.nanmax(jnp.abs(cast(x, dtype)), axis=1)).any()
    return jnp.isinf(cast(x, dtype)).any()


def as_float32(result: Any) -> Any:
    """A batched float64 result in float32, with a warning for the fields that do not fit."""
    lost, info = [], np.finfo(np.float32)

    def narrow(path: Any, value: np.ndarray) -> np.ndarray:
        if value.dtype != np.float64:
            return value
        sizes = np.where(np.isfinite(value), np.abs(value), 0)
        largest = sizes.max(axis=tuple(range(1, value.ndim)), initial=0)
        small = (largest > 0) & (largest < info.tiny) & ("p_value" not in path[-1].name)
        if (small | (largest > info.max)).any():
            lost.append(path[-1].name)
        return cast(value, np.dtype(np.float32))

    result = jax.tree.map_with_path(narrow, result)
    if lost:
        warn(
            f"float32 cannot represent the {' and '.join(dict.fromkeys(lost))} of this result, "
            "though the rest is right. Pass float64, or rescale the data."
        )
    return result


class Rescaling(NamedTuple):
    """The origin `(count, d)` and power-of-two scale `(count,)` taken out before narrowing."""

    shift: np.ndarray
    scale: np.ndarray
    units: Units

    @classmethod
    def of(cls, x: np.ndarray, real: np.ndarray, units: Units) -> "Rescaling":
        """The rescaling of problems `(count, n, d)`, whose rows count where `real` is true."""
        x = cast(x, np.dtype(np.float64))
        used = np.isfinite(x) & real[..., None]
        middle = np.maximum(used.sum(axis=1, keepdims=True) - 1, 0) // 2
        ordered = np.sort(np.where(used, x, np.inf), axis=1)
        shift = np.nan_to_num(np.take_along_axis(ordered, middle, axis=1), posinf=0.0)
        spread = np.abs(np.where(used, x - shift, 0.0)).max(axis=(1, 2))
        unsafe = (spread > _SAFE) | (spread < 1 / _SAFE)
        scale = np.where(unsafe & (None not in units.values()), 2.0 ** np.frexp(spread)[1], 1.0)
        return cls(shift[:, 0], scale, units)

    def select(self, chosen: np.ndarray) -> "Rescaling":
        """That of some of the problems."""
        return Rescaling(self.shift[chosen], self.scale[chosen], self.units)

    def _terms(self, unit: Any, ndim: int) -> tuple[Any, Any]:
        """The offset and factor of a value with `ndim` axes, the batch axis included."""
        scale = self.scale.reshape(-1, *[1] * (ndim - 1))
        if unit != LOCATION:
            return 0.0, scale ** (unit or 0)
        if self.shift.shape[1] == 1:
            return self.shift.reshape(scale.shape), scale
        return self.shift.reshape(len(scale), *[1] * (ndim - 2), -1), scale

    def apply(self, value: Any, unit: Any) -> Any:
        """A value with a batch axis, in the kernel's units."""
        offset, factor = self._terms(unit, value.ndim)
        if value.dtype.kind in "iu" and value.itemsize == 8:
            low = value % 2048  # float64 holds both parts exactly
            return ((value - low) - offset + low) / factor
        return (value - offset) / factor

    def undo(self, result: Any) -> Any:
        """A batched result in the data's units."""
        changes = {}
        for name, value in fields(result).items():
            if isinstance(value, Result):
                changes[name] = self.undo(value)
            elif name in self.units and value is not None:
                offset, factor = self._terms(self.units[name], value.ndim)
                changes[name] = value * factor + offset
        return replace(result, **changes)
