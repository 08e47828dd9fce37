"""What the machine offers: its cores, its devices and their precision."""

import contextlib
import os
from typing import Any

import jax
import numpy as np


def core_count() -> int:
    """The CPU cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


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
