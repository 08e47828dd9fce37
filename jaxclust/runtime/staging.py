"""Driving a long lone problem from the host, so that it shows progress and heeds Ctrl-C."""

import functools
import time
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxclust.core.checks import mappings_are_scarce
from jaxclust.core.guard import Guarded, Item
from jaxclust.core.kernel import Params
from jaxclust.runtime.batching import eagerly
from jaxclust.runtime.progress import progress_bar

LONG_WORK = 5e9
"""The operations beyond which a lone problem is driven from the host."""

_SLICE_SECONDS = 0.25


@functools.partial(jax.jit, static_argnums=0)
def _start(task: Any, item: Item, shared: Params) -> Any:
    return task.kernel.start(*task.admit(item, shared)[:2])


@functools.partial(jax.jit, static_argnums=0, donate_argnums=3)
def _advance(task: Any, item: Item, shared: Params, state: Any, first: Array, stop: Array) -> Any:
    rows, params, _ = task.admit(item, shared)
    return lax.fori_loop(first, stop, lambda i, s: task.kernel.advance(rows, params, s, i), state)


@functools.partial(jax.jit, static_argnums=0)
def _finish(task: Any, item: Item, shared: Params, state: Any) -> Any:
    rows, params, status = task.admit(item, shared)
    return task.release(task.kernel.finish(rows, params, state), status)


def run_staged(
    task: Guarded, stages: int, items: Item, shared: Params, *, x64: bool, device: Any
) -> Any:
    """Run a `StagedKernel` on a batch of one, a fraction of a second at a time."""
    if mappings_are_scarce():
        for function in (_start, _advance, _finish):
            function.clear_cache()  # type: ignore[attr-defined]
    with eagerly(x64, device), progress_bar(stages, "steps") as bar:
        item, shared = jax.device_put((jax.tree.map(lambda a: a[0], items), shared))
        state, done, stride = _start(task, item, shared), 0, 1
        while done < stages:
            began, stop = time.perf_counter(), min(done + stride, stages)
            state = _advance(task, item, shared, state, np.int32(done), np.int32(stop))
            jax.block_until_ready(state)
            quick = time.perf_counter() - began < _SLICE_SECONDS
            bar.update(stop - done)
            done, stride = stop, 2 * stride if quick else max(stride // 2, 1)
        return jax.tree.map(lambda a: np.array(a)[None], _finish(task, item, shared, state))
