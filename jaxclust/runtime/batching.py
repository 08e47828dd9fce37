"""Running one function over a concrete batch, in bounded memory, on every core and device.

A batch is cut into *blocks*, each one call of compiled code. Inside a block, `lanes` problems at
a time are vectorised, few enough to stay in cache on a CPU. Several local devices take a block
each in one `shard_map`, and the processes of a distributed job share the calls (see `hosts`).
"""

import contextlib
import dataclasses
import functools
import hashlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

from jaxclust.core.checks import mappings_are_scarce
from jaxclust.runtime import devices, hosts, programs, selection
from jaxclust.runtime.progress import progress_bar

Task = Callable[[Any, Any], Any]
"""A hashable function of one problem's own arguments and of those that all problems share."""

# By platform: the bytes that the lanes may keep in use, and the operations in one block.
_LANE_BYTES = {"cpu": 2**20}
_BLOCK_WORK = {"cpu": 3e7}
_ACCELERATOR_LANE_BYTES = 2**32
_ACCELERATOR_BLOCK_WORK = 1e11


def power_below(value: float) -> int:
    return 1 << max(int(value).bit_length() - 1, 0)


def _power_above(value: int) -> int:
    return 1 << (value - 1).bit_length()


def lane_count(count: int, footprint: float, platform: str) -> int:
    """How many of `count` problems to vectorise, when each keeps `footprint` bytes in use."""
    budget = _LANE_BYTES.get(platform, _ACCELERATOR_LANE_BYTES)
    return min(power_below(budget / max(footprint, 1)), _power_above(count))


@dataclasses.dataclass(frozen=True)
class Plan:
    """How a batch runs: `block` problems a call, `lanes` at a time, on `workers` threads.

    A call gives one block to `device`, and one to each of the `others`.
    """

    lanes: int
    block: int
    workers: int
    device: Any
    others: tuple[Any, ...] = ()
    limited: bool = False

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
        others = devices.others_beside(device)[: _power_above(count) - 1] if count > 1 else ()
        spread = 1 + len(others)
        workers = -(-devices.core_count() // spread) if device.platform == "cpu" else 1
        share = -(-count // (workers * spread))
        lanes = lane_count(power_below(share), footprint, device.platform)
        budget = _BLOCK_WORK.get(device.platform, _ACCELERATOR_BLOCK_WORK)
        block = max(lanes, power_below(min(budget / max(work, 1), share)))
        return cls(lanes, block, workers, device, others, devices.thread_limit() is not None)


def map_lanes(task: Task, each: Any, shared: Any, lanes: int) -> Any:
    """`task` over the leading axis of `each`, vectorised `lanes` at a time. Traceable."""
    count = len(jax.tree.leaves(each)[0])

    def one(item: Any) -> Any:
        return task(item, shared)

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


@contextlib.contextmanager
def eagerly(x64: bool, device: Any) -> Iterator[None]:
    """Compute at once, even inside a caller's trace, in this precision and on this device."""
    with (
        jax.core.eval_context(),
        devices.without_mesh(),
        jax.enable_x64(x64),
        jax.default_device(device),
        selection.kernels(selection.choose(device.platform)),
    ):
        yield


def _sharding(plan: Plan, *axes: str) -> Any:
    if not plan.others:
        return make_single_device_sharding(plan.device)
    return NamedSharding(Mesh([plan.device, *plan.others], ("blocks",)), PartitionSpec(*axes))


def _options(plan: Plan) -> dict[str, Any]:
    """Where the workers keep every core busy, XLA's own threads would only wait for each other."""
    if plan.device.platform != "cpu" or (not plan.limited and 1 in (plan.workers, plan.block)):
        return {}
    return {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


@functools.lru_cache(maxsize=512)
def _compiled(task: Task, plan: Plan, x64: bool, structure: Any, leaves: tuple[Any, ...]) -> Any:
    if mappings_are_scarce():
        _compiled.cache_clear()
    each, shared = structure.unflatten([jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
    function = functools.partial(map_lanes, task, lanes=plan.lanes)
    with eagerly(x64, plan.device):
        if not plan.others:
            return jax.jit(function).lower(each, shared).compile(_options(plan))
        split, copied = _sharding(plan, "blocks"), _sharding(plan)
        sharded = jax.shard_map(
            function,
            mesh=split.mesh,
            in_specs=(split.spec, copied.spec),
            out_specs=split.spec,
            check_vma=False,
        )
        return jax.jit(sharded, in_shardings=(split, copied)).lower(each, shared).compile()


def _filled(each: Any, width: int) -> Any:
    """The problems with the last one repeated, up to `width`."""

    def fill(array: np.ndarray) -> np.ndarray:
        short = width - len(array)
        return np.concatenate([array, array[-1:].repeat(short, axis=0)]) if short else array

    return jax.tree.map(fill, each)


def _described(tree: Any) -> tuple[Any, tuple[Any, ...]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((a.shape, a.dtype) for a in leaves)


def block_runner(
    task: Task, example: Any, shared: Any, plan: Plan, *, x64: bool, once: bool = False
) -> Callable[[Any], Any]:
    """A compiled function from `plan.width` problems like `example` to their results in NumPy.

    Threads may share it. `once` says that it will be called only once.
    """
    function = _compiled(task, plan, x64, *_described((example, shared)))
    if plan.others or not once:
        with eagerly(x64, plan.device):
            shared = jax.device_put(shared, _sharding(plan))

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
    pool = ThreadPoolExecutor(workers)
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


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
    spans = [slice(at, min(at + plan.width, count)) for at in range(0, count, plan.width)]
    first = _filled(fetch(spans[0]), plan.width)
    out = None

    def compute(chosen: Sequence[slice]) -> None:
        nonlocal out
        run = block_runner(task, first, shared, plan, x64=x64, once=len(spans) == 1)
        blocks = in_threads(
            lambda span: run(_filled(fetch(span), plan.width) if span.start else first),
            chosen,
            min(plan.workers, len(spans)),
        )
        for span, block in zip(chosen, blocks, strict=True):
            if out is None:
                out = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), block)
            for whole, part in zip(jax.tree.leaves(out), jax.tree.leaves(block), strict=True):
                whole[span] = part[: span.stop - span.start]
            if advance is not None:
                advance(span.stop - span.start)

    program = outputs = None
    if len(spans) > 2 * plan.workers and hosts.process_count() > 1:
        program, outputs = _traced(task, plan.device, x64, *_described((first, shared)))
    if program is None:
        compute(spans)
        return out
    data = _data_digest(map(fetch, spans))
    name = programs.digest(program, count, plan.width, jax.tree.leaves(shared), data)
    out = jax.tree.map(lambda a: np.empty((count, *a.shape), a.dtype), outputs)
    received = hosts.cooperate(name, spans, compute, jax.tree.leaves(out))
    if advance is not None:
        advance(received)
    return out


@functools.lru_cache(maxsize=512)
def _traced(
    task: Task, device: Any, x64: bool, structure: Any, leaves: tuple[Any, ...]
) -> tuple[str | None, Any]:
    """A digest of what the task does to one problem (None if hidden) and its result's shapes."""
    each, shared = structure.unflatten([jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), each)
    with eagerly(x64, device):
        program, constants = programs.trace(task, one, shared)
    return None if program.opaque else programs.digest(program.name, constants), program.outputs


def _data_digest(blocks: Iterable[Any]) -> str:
    total = hashlib.sha256()
    for block in blocks:
        for leaf in jax.tree.leaves(block):
            total.update(programs.raw_bytes(leaf).data)
    return total.hexdigest()
