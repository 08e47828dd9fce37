"""From a kernel and the user's problems to the user's result: check, choose, run, wrap."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxclust.core.arrays import to_host
from jaxclust.core.checks import default_settings, is_traced
from jaxclust.core.guard import Guarded, check_values
from jaxclust.core.inputs import Each, Problems
from jaxclust.core.kernel import Kernel, Params, StagedKernel
from jaxclust.core.keys import as_key
from jaxclust.core.precision import as_float32, loses_digits
from jaxclust.core.results import remember
from jaxclust.core.status import Status, is_fatal, warn
from jaxclust.runtime import devices, ragged, selection, staging, tracing
from jaxclust.runtime.batching import Plan, map_blocks, map_shards
from jaxclust.runtime.cpu.backend import aligned_copy
from jaxclust.runtime.job import Job


def solve(kernel: Kernel, problems: Problems, params: Params | None = None) -> Any:
    """Run a kernel on every problem, and return the result in the user's own terms.

    Args:
        params: The kernel's traced arguments by name. Each is a pytree that all problems share,
            or an `Each`. The name "key" is special: it may be an integer, and problem i of a
            batch gets `fold_in(key, i)`.
    """
    lone = not (problems.batched or problems.square or problems.traced)
    if lone and problems.x.nbytes > 2**22:  # one copy serves both the kernel and the result
        problems = dataclasses.replace(problems, x=aligned_copy(problems.x), owned=True)
    return deliver(compute(kernel, problems, params), problems, kernel)


def compute(
    kernel: Kernel,
    problems: Problems,
    params: Params | None = None,
    *,
    only: np.ndarray | None = None,
) -> Any:
    """Check, choose and run. The result has a batch axis, and lies where `problems.x` does.

    It is in NumPy unless it is traced or `problems.on_device`. `core.arrays.namespace` tells.

    Args:
        only: Solve just these problems, in this order, from the host. For a second try at a few.
    """
    if not (problems.batched or problems.traced):
        check_values(problems)
    params = {name: as_key(p) if name == "key" else p for name, p in (params or {}).items()}
    values = [p.value if isinstance(p, Each) else p for p in params.values()]
    traced = problems.traced or is_traced(values)
    if problems.on_device and (traced or only is not None or _needs_host(problems)):
        problems = problems.on_host()
    chosen = np.arange(problems.count) if only is None else only
    if traced:
        with default_settings():
            return Job(kernel, problems, params, traced=True).by_length(_run_traced, chosen)
    platform = devices.home_of(problems.sharding).platform
    return selection.with_fallback(platform, _run_concrete, kernel, problems, params, chosen)


def _needs_host(problems: Problems) -> bool:
    """Whether a batch on a device has numbers that only the host can centre or scale."""
    device = devices.home_of(problems.sharding)
    dtype = devices.working_dtype(problems.dtype, False, device)
    if problems.x.dtype == np.float64 or not problems.x.is_fully_addressable:
        return False
    with selection.eagerly(dtype == np.float64, device):
        return bool(loses_digits(problems.x, dtype))


def _run_concrete(kernel: Kernel, problems: Problems, params: Params, chosen: np.ndarray) -> Any:
    """Run the job, and then once more in float64 for what float32 could not square."""
    job = Job(kernel, problems, params)
    result = job.by_length(_run_on_device if problems.on_device else _run_on_host, chosen)
    if not (extreme := job.extreme[chosen]).any():
        return result
    wide = Job(kernel, problems, params, widened=True).by_length(_run_on_host, chosen[extreme])
    parts = [jax.tree.map(lambda a: a[~extreme], result), as_float32(wide)]
    return ragged.merge(parts, [np.flatnonzero(~extreme), np.flatnonzero(extreme)])


def _run_on_host(job: Job, chosen: np.ndarray, size: int, advance: Any) -> Any:
    task, shared, (work, footprint) = job.task, job.shared, job.effort(job.task, size)
    if len(chosen) == 1 and isinstance(task.kernel, StagedKernel) and work > staging.LONG_WORK:
        batch = job.arguments(chosen, size)
        return staging.run_staged(task, batch, shared, x64=job.x64, device=job.device)

    def fetch(span: slice) -> Any:
        return job.arguments(chosen[span], size)

    plan = Plan.of(len(chosen), work, footprint, job.device)
    return map_blocks(task, len(chosen), fetch, shared, plan, x64=job.x64, advance=advance)


def _run_on_device(job: Job, chosen: np.ndarray, size: int, advance: Any) -> Any:
    sharding = devices.along_batch(job.problems.sharding, len(chosen))
    with selection.eagerly(job.x64, job.device):
        batch, (_, footprint) = job.arguments(chosen, size), job.effort(job.task, size)
    result = map_shards(job.task, batch, job.shared, footprint, sharding, x64=job.x64)
    return devices.place_like(result, sharding, job.problems.x.dtype == job.dtype, batched=True)


def _run_traced(job: Job, chosen: np.ndarray, size: int, advance: Any) -> Any:
    def search(task: Guarded, platform: str, batch: Any, shared: Params) -> Any:
        return tracing.map_traced(task, batch, shared, job.effort(task, size)[1], platform)

    args = job.arguments(chosen, size), job.shared
    if job.task.kernel.plain:
        return tracing.map_plain(job.task, *args)
    either = functools.partial(selection.for_platform, search, job.task)
    return tracing.with_gradient(either, job.task.rescore, *args)


def deliver(result: Any, problems: Problems, kernel: Kernel) -> Any:
    """Wrap what `compute` gave: raise or warn, drop a lone batch axis, match the input's type."""
    traced = is_traced(result)
    if not traced:
        _report(to_host(result.status), problems.batched, kernel)
    if not problems.batched:
        result = jax.tree.map(lambda a: jax.lax.squeeze(a, [0]) if traced else a[0], result)
    if traced:
        return result
    if problems.sharding is not None:
        keep_width = problems.dtype == problems.arrays[0].dtype
        result = devices.place_like(result, problems.sharding, keep_width, problems.batched)
    if not (problems.batched or problems.square or problems.owned):
        # The caller may overwrite the array before asking for a table. A batch is too big to copy.
        problems = dataclasses.replace(problems, x=problems.x.copy())
    return remember(result, problems)


def _report(status: np.ndarray, batched: bool, kernel: Kernel) -> None:
    failed = np.flatnonzero(status)
    if not len(failed):
        return
    if not batched:
        cause = kernel.explain(Status(status[0]))
        message = f"{cause[0].upper()}{cause[1:]}."
        if is_fatal(status[0]):
            raise ValueError(message)
        return warn(message)
    causes = [
        f"{np.sum(status == code)} {Status(code).name}, first problem {np.argmax(status == code)}: "
        f"{kernel.explain(Status(code))}"
        for code in np.unique(status[failed])
    ]
    warn(f"{len(failed)} of {len(status)} problems are not OK; see .status ({'; '.join(causes)}).")
