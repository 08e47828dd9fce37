"""From a kernel and the user's problems to the user's result: check, choose, run, wrap."""

import dataclasses
import functools
from collections.abc import Callable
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
from jaxclust.runtime.progress import progress_bar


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
            return _by_length(
                _run_traced, Job(kernel, problems, params, problems.dtype, True), chosen
            )
    platform = devices.home_of(problems.sharding).platform
    return selection.with_fallback(platform, _run, kernel, problems, params, chosen)


def _needs_host(problems: Problems) -> bool:
    """Whether a batch on a device has numbers that only the host can centre or scale."""
    device = devices.home_of(problems.sharding)
    dtype = devices.working_dtype(problems.dtype, False, device)
    if problems.x.dtype == np.float64 or not problems.x.is_fully_addressable:
        return False
    with selection.eagerly(dtype == np.float64, device):
        return bool(loses_digits(problems.x, dtype))


def _run(kernel: Kernel, problems: Problems, params: Params, chosen: np.ndarray) -> Any:
    size = ragged.lone_size(kernel, problems, params)
    job = Job(kernel, problems.as_list() if size else problems, params, problems.dtype, False)
    if problems.on_device:
        return _run_on_device(job, chosen)

    def run(job: Job, chosen: np.ndarray) -> Any:
        if size:
            return ragged.unpad(_run_on_host(job, chosen, size), kernel, size - problems.n)
        return _by_length(_run_on_host, job, chosen)

    result = run(job, chosen)
    if not job.extreme.any():
        return result
    groups = [np.flatnonzero(~job.extreme[chosen]), np.flatnonzero(job.extreme[chosen])]
    wide = run(Job(kernel, job.problems, params, np.dtype(np.float64), False), chosen[groups[1]])
    return ragged.merge([jax.tree.map(lambda a: a[groups[0]], result), as_float32(wide)], groups)


def _by_length(run: Callable[..., Any], job: Job, chosen: np.ndarray) -> Any:
    """`run` for each group of problems that share a padded length."""
    problems = job.problems
    if not problems.ragged:
        return run(job, chosen, problems.n)
    groups = ragged.buckets(problems.lengths[chosen], job.task.kernel.least_rows(), problems.n)
    with progress_bar(len(chosen), "problems") as bar:
        parts = [run(job, chosen[members], size, bar.update) for size, members in groups]
    if len(parts) == 1:
        return parts[0]
    return ragged.merge(parts, [members for _, members in groups])


def _run_on_host(job: Job, chosen: np.ndarray, size: int, advance: Any = None) -> Any:
    task, shared, (work, footprint) = job.task, job.shared, job.effort(job.task, size)
    if len(chosen) == 1 and isinstance(task.kernel, StagedKernel) and work > staging.LONG_WORK:
        batch = job.arguments(chosen, size)
        stages = task.kernel.stages(*batch.x.shape[1:])
        result = staging.run_staged(task, stages, batch, shared, x64=job.x64, device=job.device)
        return job.restore_units(result)

    def fetch(span: slice) -> Any:
        return job.arguments(chosen[span], size, span.start)

    plan = Plan.of(len(chosen), work, footprint, job.device)
    result = map_blocks(task, len(chosen), fetch, shared, plan, x64=job.x64, advance=advance)
    return job.restore_units(result)


def _run_on_device(job: Job, chosen: np.ndarray) -> Any:
    problems, (_, footprint) = job.problems, job.effort(job.task, job.problems.n)
    sharding = devices.along_batch(problems.sharding, problems.count)
    with selection.eagerly(job.x64, job.device):
        batch = job.arguments(chosen, problems.n)
    result = map_shards(job.task, batch, job.shared, footprint, sharding, x64=job.x64)
    return devices.place_like(result, sharding, problems.x.dtype == job.dtype, batched=True)


def _run_traced(job: Job, chosen: np.ndarray, size: int, advance: Any = None) -> Any:
    def search(task: Guarded, platform: str, batch: Any, shared: Params) -> Any:
        return tracing.map_traced(task, batch, shared, job.effort(task, size)[1], platform)

    task, args = job.task, (job.arguments(chosen, size), job.shared)
    if task.kernel.plain:
        return job.restore_units(tracing.map_plain(task, *args))
    either = functools.partial(selection.for_platform, search, task)
    return job.restore_units(tracing.with_gradient(either, task.rescore, *args))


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
