"""The public function."""

import dataclasses
from typing import Any

from jaxclust.clustering.anticluster import links, options
from jaxclust.clustering.anticluster.kernel import (
    MOMENT_OBJECTIVES,
    OBJECTIVES,
    Anticlustering,
    AnticlusterKernel,
)
from jaxclust.core.checks import check_choice, check_count, check_memory, is_traced
from jaxclust.core.inputs import Problems
from jaxclust.core.kernel import Params
from jaxclust.core.status import Status
from jaxclust.geometry.metrics import resolve_metric
from jaxclust.runtime.solve import compute, deliver


def anticluster(
    x: Any,
    k: int,
    *,
    key: Any,
    objective: str = "variance",
    sizes: Any = "equal",
    categories: Any = None,
    must_link: Any = None,
    cannot_link: Any = None,
    metric: Any = "euclidean",
    restarts: int | None = None,
    batched: bool = False,
) -> Anticlustering:
    """Split rows into `k` groups that are as alike as possible (Späth, 1986).

    A heuristic: the best of several local searches from random partitions. For a proved optimum
    on a few rows, see `exact_clusters` with `maximize=True`. Columns count in their own units, so
    `scale` them first if those differ.

    Args:
        x: Rows `(n,)` or `(n, d)`, or dissimilarities with `metric="precomputed"`.
        k: The number of groups. Static.
        key: An integer or a JAX key.
        objective: What to maximise. "variance" is the within-group sum of squares, and makes the
            means alike. "kplus" adds each column's squared deviations, scaled to that column's
            spread, and makes the variances alike too. Both take O(nd) memory. "diversity" is the
            sum of the distances within groups, and "dispersion" the least of them. Both take
            O(n^2) memory.
        sizes: "equal" (within one row), a list of `k` sizes, bounds such as
            `{"min": 4, "max": [5, 6]}`, or "free": Späth's single transfers.
        categories: A label of any type for each row, or a table of them. Each category, or each
            combination, is shared among the groups in proportion, to within one row.
        must_link: Lists of row numbers such as `[[0, 1], [4, 7, 9]]`, or an id for each row, where
            a missing or negative id links nothing. Linked rows share a group.
        cannot_link: In the same two forms. The rows of one list, or of one id, all go to different
            groups.
        metric: For "diversity" and "dispersion": anything that `distances` takes, or "precomputed".
        restarts: The number of starts. By default 8 up to 128 rows, 2 up to 1,024 and then 1; for
            Späth's method 20. Static.
        batched: The first axis of `x` counts problems. `categories` and the ids of the links
            may carry it too.

    Returns:
        An `Anticlustering` with `labels`, `sizes` and the `objective` that they reach.

    Raises:
        ValueError: If the constraints cannot be met. In a batch, or under tracing, those that
            depend on values set the status `INFEASIBLE`.

    Examples:
        >>> import jaxclust
        >>> found = jaxclust.anticluster([1, 2, 3, 4, 5, 6], 2, key=0, must_link=[[0, 1]])
        >>> (found.labels == found.labels[0]).tolist()
        [True, True, False, False, False, True]
    """
    k = check_count("k", k)
    check_choice("objective", objective, OBJECTIVES)
    restarts = None if restarts is None else check_count("restarts", restarts)
    measure = resolve_metric(metric)
    if objective in MOMENT_OBJECTIVES and measure.name != "euclidean":
        raise ValueError(
            f"objective={objective!r} works on Euclidean coordinates, so it cannot take "
            f"metric={metric!r}. Pass objective='diversity' or 'dispersion'."
        )
    problems = measure.load(x, batched=batched)
    if k > problems.n:
        raise ValueError(f"k={k} is more than the {problems.n} rows of x. No group may be empty.")
    kind, params = options.read_sizes(sizes, k, problems)
    kinds = 0
    if categories is not None:
        params["category"], kinds = options.read_categories(categories, problems)
    if must_link is not None:
        params["leader"] = links.read_links(must_link, problems)
    reach = None
    if cannot_link is not None:
        params["apart"], reach = links.read_separations(cannot_link, k, problems)
    linked = must_link is not None
    kernel = AnticlusterKernel(k, objective, measure, kind, kinds, linked, reach, restarts)
    _check_memory(kernel, problems)
    values = [getattr(param, "value", param) for param in params.values()]
    if not problems.batched and not is_traced(values):
        if linked:
            links.check_links(k, kind, params)
        if reach is not None:
            links.check_separations(k, reach, params, problems.n)
    params["key"] = key
    result = compute(kernel, problems, params)
    if not problems.batched and not is_traced(result):
        _name_the_cause(Status(result.status[0]), kernel, problems, params)
    return deliver(result, problems, kernel)


def _check_memory(kernel: AnticlusterKernel, problems: Problems) -> None:
    n = problems.n
    if kernel.objective not in MOMENT_OBJECTIVES:
        check_memory(
            f"objective={kernel.objective!r} on {n:,} rows",
            5.0 * n * n * problems.dtype.itemsize,
            "Use objective='variance' or 'kplus', which need no distance matrix.",
        )
    traced = " Traced categories count as one for each row." if kernel.kinds == n else ""
    check_memory(
        f"Counting up to {kernel.kinds:,} categories",
        24.0 * kernel.kinds * (n if kernel.repairs else kernel.k),
        f"Merge the rare ones.{traced}",
    )


def _name_the_cause(
    status: Status, kernel: AnticlusterKernel, problems: Problems, params: Params
) -> None:
    """Raise a more exact error for a lone problem than its status can carry."""
    if status == Status.OUT_OF_DOMAIN:
        kernel.metric.check(problems)
    if status == Status.INFEASIBLE and kernel.repairs and kernel.kinds:
        plain = dataclasses.replace(kernel, kinds=0)
        rest = {name: value for name, value in params.items() if name != "category"}
        deliver(compute(plain, problems, rest), problems, plain)  # raises if the sizes are at fault
        names = ["must_link"] * kernel.linked + ["cannot_link"] * (kernel.reach is not None)
        raise ValueError(
            f"{' with '.join(names)} conflicts with categories: the linked rows fit the sizes, but "
            "no partition was found that also spreads every category evenly. Merge categories, "
            "link fewer rows, or raise restarts."
        )
