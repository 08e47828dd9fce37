"""Driving a long lone problem from the host, so that it shows progress and heeds Ctrl-C."""

import time
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxclust.core.guard import Problem
from jaxclust.core.kernel import Params
from jaxclust.runtime.batching import compiled
from jaxclust.runtime.progress import progress_bar
from jaxclust.runtime.selection import eagerly

LONG_WORK = 5e9
"""The operations beyond which a lone problem is driven from the host."""

_SLICE_SECONDS = 0.25


def _start(task: Any, problem: Problem, shared: Params) -> Any:
    return task.kernel.start(*task.check(problem, shared)[:2])


def _advance(task: Any, state: Any, problem: Problem, shared: Params, span: Array) -> Any:
    rows, params, _ = task.check(problem, shared)
    first, stop = span
    return lax.fori_loop(first, stop, lambda i, s: task.kernel.advance(rows, params, s, i), state)


def _finish(task: Any, state: Any, problem: Problem, shared: Params) -> Any:
    rows, params, status = task.check(problem, shared)
    return task.mark(task.kernel.finish(rows, params, state), status)


def run_staged(task: Any, batch: Problem, shared: Params, *, x64: bool, device: Any) -> Any:
    """Run a `StagedKernel` on a batch of one, a fraction of a second at a time."""
    stages = task.kernel.stages(*batch.x.shape[1:])

    def call(function: Any, *args: Any, donate: tuple[int, ...] = ()) -> Any:
        return jax.block_until_ready(compiled(function, (task,), args, donate=donate)(*args))

    with eagerly(x64, device), progress_bar(stages, "steps") as bar:
        given = jax.device_put((jax.tree.map(lambda a: a[0], batch), shared), device)
        state, done, stride = call(_start, *given), 0, 1
        while done < stages:
            began, stop = time.perf_counter(), min(done + stride, stages)
            state = call(_advance, state, *given, np.array([done, stop], np.int32), donate=(0,))
            quick = time.perf_counter() - began < _SLICE_SECONDS
            bar.update(stop - done)
            done, stride = stop, 2 * stride if quick else max(stride // 2, 1)
        return jax.tree.map(lambda a: np.array(a)[None], call(_finish, state, *given))
