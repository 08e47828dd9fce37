"""Agglomerative clustering."""

from typing import Any

import numpy as np

from jaxclust.clustering.hierarchy.kernel import EUCLIDEAN, LinkageKernel, beta_fits
from jaxclust.clustering.hierarchy.methods import METHODS
from jaxclust.core.checks import check_choice, check_memory, is_traced
from jaxclust.core.inputs import Each, Problems
from jaxclust.geometry.metrics import resolve_metric
from jaxclust.runtime import devices, selection

_BETA_RANGES = {"beta": "from -0.25 to 0", "flexible": "from -1 up to but not including 1"}
_MOST_SECONDS = 6 * 3600
_REMEDY = (
    "Reduce the rows to a few thousand centres with kmeans, and link those with their sizes as "
    "weights."
)


def linkage(
    x: Any,
    method: str = "ward",
    *,
    metric: Any = "euclidean",
    beta: Any = None,
    weights: Any = None,
    batched: bool = False,
) -> Any:
    """Build a tree by merging the two closest clusters until one is left.

    The distances to a merged cluster follow the update of Lance and Williams (1967). The first
    five methods take O(n^2) time on any input, and the others on all but contrived input.

    Args:
        x: Rows `(n,)` or `(n, d)`; with `metric="precomputed"`, a square or condensed matrix.
        method: "single", "complete", "average", "weighted", "ward", "centroid" or "median", with
            SciPy's heights; "beta", which takes the mean of the two squared distances plus `beta`
            times the squared gap; or "flexible", which weighs the two distances by
            `(1 - beta) / 2` and the gap by `beta`.
        metric: As for `distances`, or "precomputed". Ward, centroid and median linkage need
            Euclidean distances, and take a precomputed matrix to hold them, unsquared.
        beta: From -0.25 (median linkage) to 0 for "beta", which needs it. From -1 to below 1 for
            "flexible", where the default is -0.25. May differ between the problems of a batch.
        weights: Positive. A row of weight w counts as w equal rows.
        batched: Whether the first axis of `x` counts problems.

    Returns:
        SciPy's linkage matrix `(n - 1, 4)`. Row i merges the clusters named in its first two
        columns, at the height in its third, into cluster n + i, whose count of rows is in its
        fourth. As a NumPy array it is always float64, which SciPy demands. A bad problem in a
        batch is NaN, and so are the rows that pad a short one.

    Examples:
        >>> import jaxclust
        >>> jaxclust.linkage([1, 2, 4.5, 6, 8], "single")
        array([[0. , 1. , 1. , 2. ],
               [2. , 3. , 1.5, 2. ],
               [4. , 6. , 2. , 3. ],
               [5. , 7. , 2.5, 5. ]])
    """
    check_choice("method", method, METHODS)
    measure = resolve_metric(metric)
    if METHODS[method].euclidean and measure.name not in (*EUCLIDEAN, "precomputed"):
        raise ValueError(
            f"method={method!r} works with cluster means, so it needs Euclidean distances, and "
            f"not metric={metric!r}. Use method='average' or 'complete' with that metric."
        )
    if method == "flexible" and weights is not None:
        raise ValueError(
            "method='flexible' takes no weights: even merging equal rows moves its distances. "
            "Repeat the rows, or use method='average'."
        )
    problems = measure.load(x, batched=batched, weights=weights)
    kernel = LinkageKernel(method, measure)
    running = selection.for_device(kernel, devices.home_of(problems.sharding))
    needed = running.numbers(problems.n, problems.d) * problems.dtype.itemsize
    check_memory(f"linkage of {problems.n:,} rows", needed, _REMEDY)
    if (seconds := kernel.work(problems.n, problems.d) / 1e10) > _MOST_SECONDS:
        raise ValueError(
            f"linkage of {problems.n:,} rows would take about {seconds / 3600:,.0f} hours. "
            + _REMEDY
        )
    tree = measure.solve(kernel, problems, {"beta": _beta(method, beta, problems)}).values
    return tree.astype(np.float64, copy=False) if isinstance(tree, np.ndarray) else tree


def _beta(method: str, beta: Any, problems: Problems) -> Any:
    if method not in _BETA_RANGES:
        if beta is not None:
            raise ValueError(
                f"beta has no meaning for method={method!r}. Use method='beta' or 'flexible'."
            )
        return 0.0
    if beta is None and method == "beta":
        raise ValueError(f"method='beta' needs beta=, {_BETA_RANGES[method]}.")
    given = problems.per_problem("beta", -0.25 if beta is None else beta)
    values = (given.value if isinstance(given, Each) else given) * 1.0
    if not is_traced(values) and not np.all(beta_fits(method, values)):
        raise ValueError(f"beta={beta!r} must lie {_BETA_RANGES[method]} for method={method!r}.")
    return Each(values) if isinstance(given, Each) else values
