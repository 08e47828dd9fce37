"""The public `kmedoids`."""

import dataclasses
from typing import Any

import numpy as np

from jaxclust.clustering.medoids import kernels
from jaxclust.clustering.medoids.result import Medoids as Medoids
from jaxclust.clustering.restarts import round_width
from jaxclust.core.checks import check_choice, check_count, check_memory
from jaxclust.core.inputs import Each, Problems
from jaxclust.geometry.metrics import resolve_metric
from jaxclust.runtime import staging


def kmedoids(
    x: Any,
    k: int,
    *,
    key: Any = None,
    metric: Any = "euclidean",
    method: str = "pam",
    restarts: int | None = None,
    swaps: int | None = None,
    weights: Any = None,
    batched: bool = False,
) -> Medoids:
    """Choose `k` rows so that the sum of every row's dissimilarity to the nearest one is low.

    Both methods are heuristics that end where no swap of one medoid for another row helps. They
    hold the n x n matrix, and price all swaps in one O(n^2) pass. No cluster is empty.

    Args:
        x: Rows `(n,)` or `(n, d)`; with `metric="precomputed"`, a square or condensed matrix.
        k: The number of clusters.
        key: An integer or a JAX key, for "fasterpam".
        metric: As for `distances`, or "precomputed".
        method: "pam" (Kaufman and Rousseeuw, 1990) adds medoids greedily and then makes the best
            swap each time; it is deterministic. "fasterpam" (after Schubert and Rousseeuw, 2021)
            makes many swaps in a pass, from random starts, and finds lower losses.
        restarts: Random starts of "fasterpam". By default from 4 on small problems down to 1.
        swaps: How often "fasterpam" then moves a few of the best medoids at random and searches
            again. By default 20 k, but at most 500, on small problems, and few on large ones.
        weights: A weight of at least 0 for each row. A row of weight 0 is labelled, but is never
            a medoid.
        batched: The first axis of `x` counts problems. `weights` may have it too.

    Returns:
        A `Medoids`, with the chosen rows as `medoids`, and the `labels`, `sizes` and `loss`.

    Examples:
        >>> from jaxclust import kmedoids
        >>> fit = kmedoids([0, 1, 2, 10, 11, 30], 3)
        >>> fit.medoids.tolist(), fit.labels.tolist(), float(fit.loss)
        ([1, 3, 5], [0, 0, 0, 1, 1, 2], 3.0)
    """
    k = check_count("k", k)
    eager = check_choice("method", method, ("pam", "fasterpam")) == "fasterpam"
    if not eager and (restarts is not None or swaps is not None):
        raise ValueError(
            "method='pam' is deterministic, so it takes no restarts or swaps. "
            "Use method='fasterpam'."
        )
    measure = resolve_metric(metric)
    problems = measure.load(x, batched=batched, weights=weights)
    n = problems.n
    if k > n:
        raise ValueError(f"k={k} is more than the {n} rows of x. Lower k.")
    check_memory(
        f"kmedoids of {n:,} rows",
        (2 if measure.precomputed else 1) * n * (n + 3 * k) * problems.dtype.itemsize,
        "Cluster a sample of the rows and give the others to the nearest medoid, or use kmeans.",
    )
    if not eager:
        return measure.solve(kernels.Pam(k, measure), problems)
    starts, moves = _effort(problems, k, restarts, swaps)
    kernel = kernels.Faster(k, measure, width=round_width(int(starts.max()), n * (n + 3.0 * k)))
    # A search near the best medoids takes a small part of the time of a fresh one.
    effort = 1 << int(starts[0] + moves[0] // 16).bit_length() - 1
    if not problems.batched and effort * kernel.work(n, problems.d) > staging.LONG_WORK:
        kernel = dataclasses.replace(kernel, effort=effort)
    return measure.solve(
        kernel, problems, {"key": key, "restarts": Each(starts), "swaps": Each(moves)}
    )


def _effort(
    problems: Problems, k: int, restarts: int | None, swaps: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The restarts and swaps of each problem. The defaults go by its own size."""
    affordable = 1e9 / np.maximum(problems.lengths, 1).astype(float) ** 2
    if restarts is None:
        starts = np.clip(affordable / 20, 1, 4 if k > 1 else 1)
    else:
        starts = np.full(problems.count, check_count("restarts", restarts))
    if swaps is None:
        moves = np.minimum(affordable, min(20 * k, 500) if k > 1 else 0)
    else:
        moves = np.full(problems.count, check_count("swaps", swaps, least=0))
    return starts.astype(np.int32), moves.astype(np.int32)
