"""What the machine offers: its cores, its devices and their precision."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

from jaxclust.core.arrays import reshard
from jaxclust.core.checks import check_count, default_settings

_ASSUMED_MEMORY = 2**34  # of an accelerator that does not say, or is not here
_thread_limit = contextvars.ContextVar[int | None]("thread_limit", default=None)


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    """Use at most `count` CPU threads in each call that this thread makes inside a `with` block.

    For workers that already run side by side, such as Dask's. The environment variable
    JAXCLUST_THREADS sets the same limit for a whole process.

    Args:
        count: The most threads of one call. By default a batch uses every core.

    Returns:
        A context manager, which restores the earlier limit on leaving.

    Examples:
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


def memory_of(device: Any = None) -> int:
    """The bytes that JAX may use on an accelerator, by default on its own."""
    return ((device or default_device()).memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)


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


def spread_over(devices: Any) -> Any:
    """The sharding that splits a leading axis among these devices."""
    if len(devices) == 1:
        return make_single_device_sharding(devices[0])
    return NamedSharding(Mesh(devices, ("blocks",)), PartitionSpec("blocks"))


def replicated(sharding: Any) -> Any:
    """The sharding that puts a whole copy on each device of this one."""
    if isinstance(sharding, NamedSharding):
        return NamedSharding(sharding.mesh, PartitionSpec())
    return make_single_device_sharding(home_of(sharding))


def along_batch(sharding: Any, count: int) -> Any:
    """The sharding that splits a batch of `count` as this one does, and no other axis."""
    if isinstance(sharding, NamedSharding):
        split = NamedSharding(sharding.mesh, PartitionSpec(*tuple(sharding.spec)[:1]))
        with contextlib.suppress(ValueError):  # a list of sharded series need not divide
            split.shard_shape((count,))
            return split
    return replicated(sharding)


def put(tree: Any, sharding: Any) -> Any:
    """`jax.device_put`, but of a host array each process reads only its own shards."""

    def one(array: Any) -> Any:
        now = getattr(array, "sharding", None)
        if now is not None and now.is_equivalent_to(sharding, array.ndim):
            return jax.device_put(array, sharding)
        if isinstance(now, NamedSharding) and now.mesh == getattr(sharding, "mesh", None):
            return reshard(array, sharding.spec)
        if sharding.is_fully_addressable:
            return jax.device_put(array, sharding)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(one, tree)


def place_like(tree: Any, sharding: Any, keep_width: bool, batched: bool = False) -> Any:
    """Results as JAX arrays beside the input. A batch is split as it was, and the rest copied.

    With `keep_width`, float64 stays float64 even where the caller has x64 off.
    """
    count = len(jax.tree.leaves(tree)[0]) if batched else 0
    target = along_batch(sharding, count) if batched else replicated(sharding)
    x64 = keep_width or jax.enable_x64.value
    with jax.core.eval_context(), without_mesh(), default_settings(), jax.enable_x64(x64):
        narrowed = jax.tree.map(lambda a: a.astype(jax.dtypes.canonicalize_dtype(a.dtype)), tree)
        return put(narrowed, target)
