"""Checks of the options that the functions of ordered data share."""

from typing import Any

from jaxclust.core.checks import check_choice, check_count, check_memory
from jaxclust.core.inputs import Problems
from jaxclust.costs.base import BaseCost
from jaxclust.costs.named import Costed
from jaxclust.ordered.search import Spec
from jaxclust.runtime import devices, selection

_OPERATIONS_PER_SECOND = 1e10  # of `Search.work`, on one CPU core
_LONGEST_SECONDS = 7 * 86400


def make_spec(cost: BaseCost, d: int, min_size: Any, max_size: Any, method: str = "exact") -> Spec:
    """The static description of a segmentation."""
    least = cost.min_size(d) if min_size is None else check_count("min_size", min_size)
    most = None if max_size is None else check_count("max_size", max_size)
    if most is not None and most < least:
        raise ValueError(f"max_size={most} is less than min_size={least}.")
    return Spec(type(cost), least, most, check_choice("method", method, ("exact", "split")))


def spec_for(costed: Costed, min_size: Any, max_size: Any, method: str = "exact") -> Spec:
    """`make_spec` for loaded problems. A `max_size` that cannot bind is dropped."""
    spec = make_spec(costed.cost, costed.problems.d, min_size, max_size, method)
    if spec.max_size is not None and spec.max_size >= costed.problems.n:
        return Spec(spec.kind, spec.min_size, None, spec.method)
    if spec.method == "split" and spec.max_size is not None:
        raise ValueError(
            f"method='split' cannot keep to max_size={spec.max_size}, since its first segments "
            "are the longest. Use method='exact'."
        )
    return spec


def check_fit(spec: Spec, n: int, name: str, k: int, exactly: bool = False) -> None:
    """Raise unless `n` rows can hold `k` segments, or with `exactly` false, enough of them."""
    if k * spec.min_size > n:
        raise ValueError(
            f"{name}={k} segments of at least min_size={spec.min_size} rows need "
            f"{k} x {spec.min_size} = {k * spec.min_size} rows, but x has {n}. "
            f"Lower {name} or min_size."
        )
    if exactly and spec.max_size is not None and k * spec.max_size < n:
        raise ValueError(
            f"{name}={k} segments of at most max_size={spec.max_size} rows cover "
            f"{k} x {spec.max_size} = {k * spec.max_size} rows, but x has {n}. "
            f"Raise {name} or max_size."
        )


def check_lengths(spec: Spec, problems: Problems, name: str, k: int) -> None:
    """`check_fit` for a batch. In a ragged one, a series that does not fit sets its status."""
    check_fit(spec, problems.n, name, k, exactly=not problems.ragged)


def check_size(kernel: Any, problems: Problems) -> None:
    """Refuse a series that would not fit in memory, or would take more than a week."""
    n, d, dtype = problems.n, problems.d, problems.dtype
    search = selection.for_device(kernel, devices.home_of(problems.sharding)).search(n, d)
    remedy = "Use method='split', a max_size, a lower k, or cost='l2' on one column."
    job = f"Segmenting {n:,} rows"
    check_memory(job, search.memory(n, d) * dtype.itemsize, remedy)
    if (seconds := search.work(n, d) / _OPERATIONS_PER_SECOND) > _LONGEST_SECONDS:
        raise ValueError(f"{job} with this cost would take {seconds / 86400:,.0f} days. {remedy}")
