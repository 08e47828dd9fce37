"""What the machine offers: its cores, its devices and their precision."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxclust.core.checks import check_count

_thread_limit = contextvars.ContextVar[int | None]("thread_limit", default=None)


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    """Use at most `count` CPU threads in each call that this thread makes inside a `with` block.

    For workers that already run side by side, such as Dask's. The environment variable
    JAXCLUST_THREADS sets the same limit for a whole process.

    Args:
        count: The most threads of one call. By default a batch uses every core.

    Example:
        >>> import jaxclust
        >>> with jaxclust.threads(1):
        ...     jaxclust.segment([1, 2, 1, 8, 9, 8], 2).ends.tolist()
        [3, 6]
    """
    token = _thread_limit.set(check_count("count", count))
    try:
        yield
    finally:
        _thread_limit.reset(token)


def thread_limit() -> int | None:
    """The limit that `threads` or JAXCLUST_THREADS has set, if any."""
    text = os.environ.get("JAXCLUST_THREADS", "").strip()
    if text and not (text.isdecimal() and int(text) > 0):
        raise ValueError(f"JAXCLUST_THREADS={text!r} must be a whole number of at least 1.")
    return _thread_limit.get() or (int(text) if text else None)


def core_count() -> int:
    """The CPU cores that one call may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, thread_limit() or cores or 1)


def default_device() -> Any:
    """The device on which JAX would place a new array."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def others_beside(device: Any) -> tuple[Any, ...]:
    """The further local devices that share a batch with this one.

    There are none if the user has chosen a device, by `jax.default_device` or by putting the
    data on another than the first.
    """
    if not isinstance(jax.default_device.value, str | None):
        return ()
    first, *others = jax.local_devices(backend=device.client)
    return tuple(others) if device == first else ()


def mesh_is_set() -> bool:
    """Whether the caller is inside `jax.set_mesh` or `shard_map`."""
    return not jax.sharding.get_abstract_mesh().empty


def without_mesh() -> Any:
    """A context, outside any trace, in which the caller's mesh does not place our work."""
    return jax.set_mesh(None) if mesh_is_set() else contextlib.nullcontext()


def has_float64(device: Any) -> bool:
    """Whether the device computes in float64. TPUs do not."""
    return device.platform in ("cpu", "gpu")


def working_dtype(wanted: Any, traced: bool, device: Any = None) -> np.dtype:
    """The float type to compute in. A traced call cannot switch x64 on, and a TPU has none."""
    if traced:
        return np.dtype(jax.dtypes.canonicalize_dtype(wanted))
    wide = has_float64(device or default_device())
    return np.dtype(wanted if wide else np.float32)


def home_of(sharding: Any) -> Any:
    """The device that computes for an array with this sharding, or for host data if None."""
    if sharding is None:
        return default_device()
    return min(sharding.addressable_devices, key=lambda device: device.id)


def place_like(tree: Any, sharding: Any, keep_width: bool) -> Any:
    """NumPy results as JAX arrays beside the input: on its device, or copied to each of several.

    With `keep_width`, float64 stays float64 even where the caller has x64 off.
    """
    if isinstance(sharding, jax.sharding.NamedSharding):
        target = jax.sharding.NamedSharding(sharding.mesh, jax.sharding.PartitionSpec())
    else:
        target = home_of(sharding)
    with jax.core.eval_context(), jax.enable_x64(keep_width or jax.enable_x64.value):
        return jax.device_put(tree, target)
