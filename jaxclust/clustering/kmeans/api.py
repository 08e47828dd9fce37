"""The public `kmeans`."""

from typing import Any

from jaxclust.clustering.kmeans.options import configure
from jaxclust.clustering.kmeans.passes import by_passes
from jaxclust.clustering.kmeans.result import Clustering
from jaxclust.core.checks import check_count
from jaxclust.core.inputs import load
from jaxclust.runtime.solve import solve


def kmeans(
    x: Any,
    k: int,
    *,
    key: Any = None,
    method: str = "hartigan-wong",
    init: Any = "k-means++",
    restarts: int | None = None,
    swaps: int | None = None,
    max_iter: int = 300,
    weights: Any = None,
    batched: bool = False,
) -> Clustering:
    """Split the rows into `k` clusters with a low sum of squared distances to the cluster means.

    A local search runs from each of `restarts` starts. Then, `swaps` times, one centre of the best
    partition moves elsewhere and the search runs again; an improvement is kept. No cluster is
    empty, and the centres and the loss are those of the returned labels.

    Args:
        x: Rows `(n, d)` or values `(n,)`.
        k: The number of clusters.
        key: An integer or a JAX key. A fixed `init` without swaps needs none.
        method: "hartigan-wong" (Hartigan and Wong, 1979) and "exchange" (Späth, 1985) move single
            rows, and end where no such move lowers the loss. "lloyd" and "macqueen" end where
            every row is with its nearest centre, which is weaker.
        init: A random start: "k-means++", "random" (rows) or "random-partition". Or a fixed one:
            centres `(k, d)`, labels `(n,)`, "sum-score", "density" or
            `("density", radius, separation)`.
        restarts: Random starts. By default from 10 on small problems down to 1 on large ones.
        swaps: Centres to relocate. By default up to 3 k^2 on small problems, and none on large
            ones or from a fixed `init`.
        max_iter: The most passes of one search. A result that needed more has the status
            `NOT_CONVERGED`.
        weights: A weight of at least 0 for each row.
        batched: The first axis of `x` counts problems. `init` and `weights` may have it too.

    Returns:
        A `Clustering` with `labels`, `centers`, `sizes` and `loss`. Its `predict` labels new rows.

    Examples:
        >>> from jaxclust import kmeans
        >>> fit = kmeans([0, 4, 7], 2, init=[2, 7])
        >>> fit.labels.tolist(), float(fit.loss)
        ([0, 1, 1], 4.5)
        >>> fit.predict([1, 6]).tolist()
        [0, 1]
    """
    k = check_count("k", k)
    problems = load(x, batched=batched, weights=weights)
    kernel, params = configure(
        problems,
        k,
        key=key,
        method=method,
        init=init,
        restarts=restarts,
        swaps=swaps,
        max_iter=max_iter,
    )
    return solve(by_passes(kernel, problems, max_iter), problems, params)
