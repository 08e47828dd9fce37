"""Random replicates that need no data of their own, drawn where the data lies."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxclust.core.checks import is_traced
from jaxclust.core.inputs import Problems
from jaxclust.runtime import devices, selection
from jaxclust.runtime.batching import Plan, map_blocks, map_shards
from jaxclust.runtime.tracing import map_traced


def map_draws(
    task: Any,
    count: int,
    shared: Any,
    effort: Callable[[Any], tuple[float, float]],
    *,
    x64: bool,
    beside: Problems | None = None,
    advance: Callable[[int], Any] | None = None,
) -> Any:
    """`task(i, shared)` for each i below `count`, in the form (`for_cpu`) that suits the device.

    Args:
        effort: Gives the operations and the bytes of one replicate, for a form of the task.
        beside: The data. If it is `on_device`, its devices share the work and each keeps a copy
            of the result. Otherwise the result is in NumPy, unless `shared` is traced.
        advance: Told how many more replicates are done.
    """
    indices = np.arange(count, dtype=np.uint32)
    if is_traced(shared):

        def search(form: Any, platform: str, shared: Any) -> Any:
            return map_traced(form, indices, shared, effort(form)[1], platform)

        return selection.for_platform(search, task, shared)
    device = devices.home_of(beside and beside.sharding)

    def run() -> Any:
        form = selection.for_device(task, device)
        if beside is None or not beside.on_device:
            plan = Plan.of(count, *effort(form), device)
            fetch = indices.__getitem__
            return map_blocks(form, count, fetch, shared, plan, x64=x64, advance=advance)
        copied = split = devices.replicated(beside.sharding)
        if isinstance(copied, jax.NamedSharding):
            split = copied.update(spec=jax.P(copied.mesh.axis_names))
        padded = np.pad(indices, (0, -count % split.num_devices), "edge")
        out = map_shards(form, padded, shared, effort(form)[1], split, x64=x64)
        with selection.eagerly(x64, device):
            return jax.tree.map(lambda a: a[:count], devices.put(out, copied))

    return selection.with_fallback(device.platform, run)
