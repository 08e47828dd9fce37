"""Running one task over a concrete batch, in bounded memory, on every core and device.

A batch on the host is cut into *blocks*, each one call of compiled code. A batch on a device stays
there, and each *shard* is one call. Inside a call, `lanes` problems at a time are vectorised: few
enough to stay in cache on a CPU, and as many as fit in memory on an accelerator.
"""

import dataclasses
import functools
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxclust.runtime import devices, selection
from jaxclust.runtime.cpu import allocator, backend
from jaxclust.runtime.progress import progress_bar
from jaxclust.runtime.selection import eagerly

Task = Callable[[Any, Any], Any]
"""A hashable function of one problem's own arguments and of those that all problems share."""

_CPU_LANE_BYTES = 2**20
_CPU_BLOCK_WORK = 3e7  # the operations in one block
_ACCELERATOR_BLOCK_WORK = 1e11
_LONG_COMPILATION = 3  # seconds

_kept = threading.local()


def power_below(value: float) -> int:
    """The largest power of two up to `value`, and at least 1."""
    return 1 << max(int(value).bit_length() - 1, 0)


def power_above(value: int) -> int:
    """The least power of two from `value` on."""
    return 1 << (value - 1).bit_length()


def lane_count(count: int, footprint: float, platform: str, device: Any = None) -> int:
    """How many of `count` problems to vectorise, when each keeps `footprint` bytes in use."""
    budget = _CPU_LANE_BYTES if platform == "cpu" else devices.memory_of(device) / 4
    return min(power_below(budget / max(footprint, 1)), power_above(count))


@dataclasses.dataclass(frozen=True)
class Plan:
    """How a host batch runs: `block` problems a call, `lanes` at a time, on `workers` threads.

    A call gives one block to `device`, and one to each of the `others`.
    """

    lanes: int
    block: int
    workers: int
    device: Any
    others: tuple[Any, ...] = ()

    @property
    def width(self) -> int:
        """The problems of one call, over all its devices."""
        return self.block * (1 + len(self.others))

    @classmethod
    def of(cls, count: int, work: float, footprint: float, device: Any = None) -> "Plan":
        """The plan for `count` problems of `work` operations and `footprint` bytes each.

        Sizes are powers of two, so that batches of many sizes share few compilations.
        """
        device = device or devices.default_device()
        others = devices.others_beside(device)[: power_above(count) - 1] if count > 1 else ()
        spread, cpu = 1 + len(others), device.platform == "cpu"
        workers = -(-devices.core_count() // spread) if cpu else 1
        share = -(-count // (workers * spread))
        lanes = lane_count(power_below(share), footprint, device.platform, device)
        budget = _CPU_BLOCK_WORK if cpu else _ACCELERATOR_BLOCK_WORK
        block = max(lanes, power_below(min(budget / max(work, 1), share)))
        return cls(lanes, block, workers, device, others)


def map_lanes(task: Task, each: Any, shared: Any, lanes: int) -> Any:
    """`task` over the leading axis of `each`, vectorised `lanes` at a time. Traceable."""
    count = len(jax.tree.leaves(each)[0])

    def one(own: Any) -> Any:
        return task(own, shared)

    if count == 1:
        return jax.tree.map(lambda a: a[None], one(jax.tree.map(lambda a: a[0], each)))
    if lanes == 1:
        return lax.map(one, each)
    if count <= lanes:
        return jax.vmap(one)(each)
    if count % lanes:  # repeating the last problem costs less than compiling a remainder
        spare = jnp.minimum(jnp.arange(count + -count % lanes, dtype=jnp.int32), count - 1)
        each = jax.tree.map(lambda a: a[spare], each)
    tiles = jax.tree.map(lambda a: a.reshape(len(a) // lanes, lanes, *a.shape[1:]), each)
    out = lax.map(jax.vmap(one), tiles)
    return jax.tree.map(lambda a: a.reshape(len(a) * lanes, *a.shape[2:])[:count], out)


def compiled(
    function: Any, static: tuple, args: tuple, *, one_thread: bool = False, donate: tuple = ()
) -> Any:
    """`function(*static, *args)`, compiled for arrays like `args`. Call it inside `eagerly`."""
    leaves, structure = jax.tree.flatten(args)
    device = jax.default_device.value
    choice = selection.choose(device.platform)
    one_thread = one_thread or devices.thread_limit() is not None
    options: tuple[tuple[str, Any], ...] = ()
    if choice == device.platform == "cpu":
        options = backend.FULL_VECTORS + backend.ONE_THREAD * one_thread
    shapes = tuple((a.shape, a.dtype, getattr(a, "sharding", None)) for a in leaves)
    setting = device, choice, jax.enable_x64.value
    return _compile(function, static, structure, shapes, options, donate, setting)


@functools.lru_cache(maxsize=512)
def _compile(
    function: Any, static: Any, structure: Any, shapes: Any, options: Any, donate: Any, setting: Any
) -> Any:
    if backend.mappings_are_scarce():
        _compile.cache_clear()
    args = structure.unflatten([jax.ShapeDtypeStruct(s, t, sharding=on) for s, t, on in shapes])
    with selection.compiling(), backend.own_compilation(True):
        jitted = jax.jit(functools.partial(function, *static), donate_argnums=donate)
        lowered = jitted.lower(*args)
        if backend.ONE_THREAD[0] not in options and backend.UNDIVIDED in lowered.as_text():
            options += backend.ONE_THREAD
        began = time.monotonic()
        program = lowered.compile(dict(options))
    if time.monotonic() - began > _LONG_COMPILATION:
        allocator.release_freed_memory()
    return program


def _map_sharded(task: Task, lanes: int, sharding: Any, each: Any, shared: Any) -> Any:
    function = functools.partial(map_lanes, task, lanes=lanes)
    if not isinstance(sharding, NamedSharding):
        return function(each, shared)
    mesh, spec = sharding.mesh, sharding.spec
    return jax.shard_map(
        function, mesh=mesh, in_specs=(spec, PartitionSpec()), out_specs=spec, check_vma=False
    )(each, shared)


def map_shards(
    task: Task, each: Any, shared: Any, footprint: float, sharding: Any, *, x64: bool
) -> Any:
    """Run `task` where `sharding` puts the leading axis of `each`, and leave the results there."""
    device = devices.home_of(sharding)
    (local,) = sharding.shard_shape(jax.tree.leaves(each)[0].shape[:1])
    lanes = lane_count(local, footprint, device.platform, device)
    with eagerly(x64, device):
        args = devices.put(each, sharding), devices.put(shared, devices.replicated(sharding))
        return compiled(_map_sharded, (task, lanes, sharding), args)(*args)


def block_runner(
    task: Task, example: Any, shared: Any, plan: Plan, *, x64: bool, once: bool = False
) -> Callable[[Any], Any]:
    """A compiled function from `plan.width` problems like `example` to their results in NumPy.

    Threads may share it. `once` says that it will be called only once.
    """
    sharding = devices.spread_over([plan.device, *plan.others])
    on_host = not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(shared))
    with eagerly(x64, plan.device):
        if plan.others or not (once and on_host):
            shared = devices.put(shared, devices.replicated(sharding))
        # Where our threads keep every core busy, XLA's own would only wait for each other.
        function = compiled(
            _map_sharded,
            (task, plan.lanes, sharding),
            (devices.put(example, sharding) if plan.others else example, shared),
            one_thread=plan.workers > 1 and plan.block > 1,
        )

    def run(each: Any) -> Any:
        with eagerly(x64, plan.device):
            return jax.tree.map(np.asarray, function(each, shared))

    return run


def in_threads(function: Callable[[Any], Any], items: Iterable[Any], workers: int) -> Iterator[Any]:
    """`map` on a pool of threads, in order, and never far ahead of the consumer."""
    if workers == 1:
        yield from map(function, items)
        return
    pending: deque[Future[Any]] = deque()
    # New threads would cost a quick call a fifth of its time. Each caller keeps a pool of its own,
    # so that nested calls cannot wait for each other. A forked process has lost its threads.
    if getattr(_kept, "owner", None) != (owner := (os.getpid(), workers)):
        _kept.owner, _kept.pool = owner, ThreadPoolExecutor(workers, "jaxclust")
    pool = _kept.pool
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        wait([future for future in pending if not future.cancel()])


def map_blocks(
    task: Task,
    count: int,
    fetch: Callable[[slice], Any],
    shared: Any,
    plan: Plan,
    *,
    x64: bool,
    advance: Callable[[int], Any] | None = None,
) -> Any:
    """Run `task` on `count` problems and stack its results as NumPy arrays.

    Args:
        fetch: Gives the NumPy arguments of a range of problems, with a leading batch axis.
        advance: Told how many more problems are done. By default a progress bar of its own.
    """
    if advance is None and count > plan.width:
        with progress_bar(count, "problems") as bar:
            return map_blocks(task, count, fetch, shared, plan, x64=x64, advance=bar.update)

    def filled(array: np.ndarray) -> np.ndarray:
        short = plan.width - len(array)
        return np.concatenate([array, array[-1:].repeat(short, axis=0)]) if short else array

    spans = [slice(at, min(at + plan.width, count)) for at in range(0, count, plan.width)]
    first, out = jax.tree.map(filled, fetch(spans[0])), None
    run = block_runner(task, first, shared, plan, x64=x64, once=len(spans) == 1)
    blocks = in_threads(
        lambda span: run(jax.tree.map(filled, fetch(span)) if span.start else first),
        spans,
        min(plan.workers, len(spans)),
    )
    for span, block in zip(spans, blocks, strict=True):
        if out is None:
            out = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), block)
        for whole, part in zip(jax.tree.leaves(out), jax.tree.leaves(block), strict=True):
            whole[span] = part[: span.stop - span.start]
        if advance is not None:
            advance(span.stop - span.start)
    return out
