"""Arrays from whatever users pass: NumPy, JAX, lists, pandas and polars."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclust.core.checks import default_settings, is_traced

_EXACT = 2**53  # float64 holds every integer up to it
_TABLES = (
    " For a table with a column of dates, or of the names of series, use jaxclust.detect(x) or "
    "jaxclust.tables.segment(x, value=..., time=...)."
)


def library_of(value: Any) -> str:
    """The top-level package that defines the value's type, without importing it."""
    for cls in type(value).__mro__:
        if (package := cls.__module__.partition(".")[0]) in ("pandas", "polars"):
            return package
    return type(value).__module__.partition(".")[0]


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is traced or on a device, else `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_on_device(value: Any) -> bool:
    """Whether it is a concrete JAX array that NumPy could not read in place, and should not."""
    if not isinstance(value, jax.Array) or is_traced(value) or value.dtype.kind == "c":
        return False
    on_cpu = all(getattr(device, "platform", None) == "cpu" for device in value.devices())
    spread = value.sharding.num_devices > 1
    elsewhere = isinstance(value.sharding, jax.NamedSharding) if spread else not on_cpu
    return elsewhere and not is_traced(jax.lax.iota(np.int32, 0))  # `jit` would trace its uses


def reshard(array: Any, spec: Any) -> Any:
    """An array split another way over its mesh. `jax.device_put` might pass through the host."""
    with jax.enable_x64():
        return jax.jit(jax.lax.stop_gradient, out_shardings=array.sharding.update(spec=spec))(array)


def to_host(array: Any) -> np.ndarray:
    """A concrete array in NumPy. All processes must ask for one that is spread over them."""
    if not isinstance(array, jax.Array):
        return np.asarray(array)
    with default_settings():
        if not (array.is_fully_addressable or array.is_fully_replicated):
            array = reshard(array, jax.P())
        return np.asarray(array)


def has_large_integers(array: Any) -> bool:
    """Whether float64 would lose digits of a host array."""
    if array.dtype.kind in "iu" and array.itemsize == 8:
        return bool(array.size) and max(int(array.max()), -int(array.min())) > _EXACT
    return array.itemsize > 8


def joint_dtype(arrays: list[np.ndarray]) -> np.dtype:
    """The dtype in which host arrays can be joined. A long double keeps large integers."""
    dtypes = {array.dtype for array in arrays}
    if len(dtypes) == 1 or all(dtype.kind == "f" for dtype in dtypes):
        return np.result_type(*dtypes)
    return np.dtype(np.longdouble if any(map(has_large_integers, arrays)) else np.float64)


def _with_gaps(values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Integers or floats with NaN in the gaps, as floats unless that would only lose digits."""
    large = has_large_integers(values)
    if large and not gaps.any():
        return values
    dtype = values.dtype if values.dtype.kind == "f" else np.longdouble if large else np.float64
    return np.where(gaps, np.nan, values.astype(dtype))


def as_numbers(name: str, value: Any) -> Any:
    """A real NumPy array, copied only if it must be. Tracers pass through. Nulls become NaN."""
    if isinstance(value, jax.core.Tracer) or (isinstance(value, list | tuple) and is_traced(value)):
        array: Any = jnp.asarray(value)
    elif library_of(value) in ("pandas", "polars"):
        array = _from_table(name, value)
    elif isinstance(value, np.ma.MaskedArray):
        array = _with_gaps(value.filled(0), np.ma.getmaskarray(value))
    elif isinstance(value, jax.Array):
        array = to_host(value)
    elif hasattr(value, "toarray"):
        raise TypeError(f"{name} is a sparse matrix. Pass {name}.toarray().")
    else:
        try:
            with default_settings():  # a list may hold JAX arrays
                array = np.asarray(value)
        except ValueError:
            raise ValueError(
                f"{name} has rows of different lengths. "
                "If each is a problem of its own, pass a list of them with batched=True."
            ) from None
    if array.dtype == object and array.ndim:
        array = _from_objects(name, array)
    if not (array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(f"{name} has dtype {array.dtype}, but must hold real numbers.")
    return array


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    large = any(isinstance(v, int | np.integer) and abs(int(v)) > _EXACT for v in array.flat)
    numbers = np.empty(array.shape, np.longdouble if large else np.float64)
    for place, item in np.ndenumerate(array):
        try:
            if isinstance(item, str | bytes):
                raise TypeError
            numbers[place] = np.nan if item is None or type(item).__name__ == "NAType" else item
        except (TypeError, ValueError):
            raise TypeError(f"{name} holds {item!r} in row {place[0]}: not a number.") from None
    return numbers


def _from_table(name: str, table: Any) -> np.ndarray:
    if not hasattr(table, "columns"):
        return _from_column(name, table)
    by_position = library_of(table) == "pandas"  # its labels may repeat
    parts = (table.iloc[:, i] if by_position else table[c] for i, c in enumerate(table.columns))
    try:
        columns = [_from_column(f"Column {part.name!r} of {name}", part) for part in parts]
    except TypeError as error:
        raise TypeError(f"{error}{_TABLES}") from None
    if not columns:
        return np.empty((len(table), 0))
    return np.stack(columns, axis=1, dtype=joint_dtype(columns))


def _from_column(name: str, column: Any) -> np.ndarray:
    dtype = column.dtype
    if library_of(column) == "polars":
        if dtype.is_integer() and "128" not in str(dtype):
            return _with_gaps(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
        if dtype.is_numeric() or str(dtype) == "Boolean":
            return column.to_numpy() if dtype.is_float() else column.cast(float).to_numpy()
    elif dtype == np.dtype(object):
        return _from_objects(name, column.to_numpy())
    elif dtype.kind in "iu":
        return _with_gaps(column.to_numpy(f"{dtype.kind}8", na_value=0), column.isna().to_numpy())
    elif dtype.kind in "bf":
        single = getattr(dtype, "numpy_dtype", dtype) == np.float32
        return column.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan)
    raise TypeError(f"{name} has dtype {dtype}. Select the numeric columns, or convert it.")


def square_form(name: str, condensed: Any) -> Any:
    """Square matrices from condensed ones (SciPy's `pdist` order) along the last axis."""
    pairs = condensed.shape[-1]
    n = (1 + math.isqrt(1 + 8 * pairs)) // 2
    if n * (n - 1) // 2 != pairs:
        raise ValueError(
            f"{name} has {pairs} entries, but a condensed matrix has n(n-1)/2 for some n. "
            "Pass a square matrix, or the output of scipy.spatial.distance.pdist."
        )
    shape = (*condensed.shape[:-1], n, n)
    if is_traced(condensed):
        upper = jnp.zeros(shape, condensed.dtype).at[..., *jnp.triu_indices(n, 1)].set(condensed)
        return upper + jnp.swapaxes(upper, -1, -2)
    square, done = np.zeros(shape, condensed.dtype), 0
    for row in range(n - 1):
        entries = condensed[..., done : done + n - 1 - row]
        square[..., row, row + 1 :] = square[..., row + 1 :, row] = entries
        done += n - 1 - row
    return square


class Packed(list):
    """A ragged batch that lies end to end in `rows`, so that it is padded without a Python loop."""

    def __init__(self, rows: np.ndarray, lengths: np.ndarray) -> None:
        ends = np.cumsum(lengths)
        self.rows, self.lengths, self.starts = rows, lengths.astype(np.int32), ends - lengths
        super().__init__(
            rows[a:b] for a, b in zip(self.starts.tolist(), ends.tolist(), strict=True)
        )

    def padded(self, chosen: np.ndarray, size: int, fill: Any) -> np.ndarray:
        """The chosen problems as one array, each filled up to `size` rows."""
        places = np.arange(size)
        padded = self.rows.take(self.starts[chosen, None] + places, axis=0, mode="clip")
        padded[places >= self.lengths[chosen, None]] = fill
        return padded


def pad_to(array: Any, shape: tuple[int, ...], fill: Any = 0) -> Any:
    """The array with `fill` added at the far end of each axis, up to `shape`."""
    if array.shape == shape:
        return array
    widths = [(0, want - have) for want, have in zip(shape, array.shape, strict=True)]
    if isinstance(array, jax.Array):
        return jnp.pad(array, widths, constant_values=fill)
    padded = np.full(shape, fill, array.dtype)
    padded[tuple(slice(have) for have in array.shape)] = array
    return padded
