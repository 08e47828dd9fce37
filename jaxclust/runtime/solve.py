"""From a kernel and the user's problems to the user's result."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxclust.core.arrays import aligned_copy
from jaxclust.core.checks import is_traced
from jaxclust.core.guard import check_values
from jaxclust.core.inputs import Each, Problems
from jaxclust.core.kernel import Kernel, Params
from jaxclust.core.keys import as_key
from jaxclust.core.results import remember
from jaxclust.core.status import Status, is_fatal, warn
from jaxclust.runtime import devices, ragged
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
    """The first half of `solve`: a result with a batch axis, in NumPy unless it is traced.

    Args:
        only: Solve just these problems, in this order. For a second try at a few.
    """
    params = dict(params or {})
    if not problems.batched and not problems.traced:
        check_values(problems)
    values = [p.value if isinstance(p, Each) else p for p in params.values()]
    traced = problems.traced or is_traced(values)
    if "key" in params:
        params["key"] = as_key(params["key"])
    chosen = np.arange(problems.count) if only is None else only
    size = None if problems.batched or traced else ragged.lone_size(problems.n)
    own = [p.value for p in params.values() if isinstance(p, Each)]
    if size and all(isinstance(value, list) or np.ndim(value) <= 1 for value in own):
        weights = None if problems.weights is None else list(problems.weights)
        listed = dataclasses.replace(problems, x=list(problems.x), weights=weights)
        return Job(kernel, listed, params, traced).run(chosen, max(size, kernel.least_rows()), None)
    job = Job(kernel, problems, params, traced)
    if not problems.ragged:
        return job.run(chosen, problems.n, None)
    groups = ragged.buckets(problems.lengths[chosen], kernel.least_rows(), problems.n)
    with progress_bar(len(chosen), "problems") as bar:
        parts = [job.run(chosen[members], size, bar.update) for size, members in groups]
    return ragged.merge(parts, [members for _, members in groups])


def deliver(result: Any, problems: Problems, kernel: Kernel) -> Any:
    """The second half of `solve`: raise or warn, drop a lone batch axis, match the input's type."""
    traced = is_traced(result)
    if not traced:
        _report(np.asarray(result.status), problems.batched, kernel)
    if not problems.batched:
        result = jax.tree.map(lambda a: a[0], result)
    if traced:
        return result
    if problems.sharding is not None:
        result = devices.place_like(
            result, problems.sharding, problems.dtype == problems.x[0].dtype
        )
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
