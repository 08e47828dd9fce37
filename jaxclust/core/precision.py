"""Which precision a call runs in, and how float64 data survives a device that lacks it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.core.checks import is_traced
from jaxclust.core.kernel import LOCATION
from jaxclust.core.results import Result, fields, replace

Units = dict[str, float | str | None]

_SAFE = 2.0**30  # spreads between its inverse and it can be squared and summed in float32


def matmul(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which accelerators do not use unless told."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def cast(array: Any, dtype: np.dtype) -> Any:
    """Data in the working precision. A traced integer that it cannot hold becomes infinite."""
    if not is_traced(array):
        with np.errstate(over="ignore"):
            return np.asarray(array, dtype)
    floats = array.astype(dtype)
    if jnp.issubdtype(array.dtype, jnp.integer):
        return jnp.where(floats.astype(array.dtype) == array, floats, jnp.inf)
    return floats


def cast_params(params: Any, dtype: np.dtype) -> Any:
    """Floats in the working precision and integers in 32 bits. Keys and booleans stay."""

    def one(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        leaf = leaf if is_traced(leaf) else np.asarray(leaf)
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return cast(leaf, dtype)
        return leaf.astype(np.int32) if leaf.dtype == np.int64 else leaf

    return jax.tree.map(one, params)


@dataclasses.dataclass(frozen=True)
class Frame:
    """The origin `(count, d)` and power-of-two scale `(count,)` taken out before narrowing."""

    shift: np.ndarray
    scale: np.ndarray
    units: Units

    @classmethod
    def of(cls, x: np.ndarray, real: np.ndarray, units: Units) -> "Frame":
        """The frame for problems `(count, n, d)`, whose rows count where `real` is true."""
        used = np.isfinite(x) & real[..., None]
        middle = np.maximum(used.sum(axis=1, keepdims=True) - 1, 0) // 2
        ordered = np.sort(np.where(used, x, np.inf), axis=1)
        shift = np.nan_to_num(np.take_along_axis(ordered, middle, axis=1), posinf=0.0)
        spread = np.abs(np.where(used, x - shift, 0.0)).max(axis=(1, 2))
        unsafe = (spread > _SAFE) | (spread < 1 / _SAFE)
        scale = np.where(unsafe & (None not in units.values()), 2.0 ** np.frexp(spread)[1], 1.0)
        return cls(shift[:, 0], scale, units)

    def _terms(self, unit: Any, ndim: int) -> tuple[Any, Any]:
        """The offset and factor of a value with `ndim` axes, the batch axis included."""
        scale = self.scale.reshape(-1, *[1] * (ndim - 1))
        if unit != LOCATION:
            return 0.0, scale ** (unit or 0)
        if self.shift.shape[1] == 1:
            return self.shift.reshape(scale.shape), scale
        return self.shift.reshape(len(scale), *[1] * (ndim - 2), -1), scale

    def enter(self, value: Any, unit: Any) -> Any:
        """A value with a batch axis, in the kernel's units."""
        offset, factor = self._terms(unit, value.ndim)
        return (value - offset) / factor

    def leave(self, result: Any) -> Any:
        """A batched result in the data's units."""
        changes = {}
        for name, value in fields(result).items():
            if isinstance(value, Result):
                changes[name] = self.leave(value)
            elif name in self.units and value is not None:
                offset, factor = self._terms(self.units[name], value.ndim)
                changes[name] = value * factor + offset
        return replace(result, **changes)
