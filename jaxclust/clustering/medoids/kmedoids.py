"""k-medoids: the public function, its kernel and its result."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.clustering.medoids.fasterpam import FasterPam
from jaxclust.clustering.medoids.matrix import cleaned_rows, is_faulty
from jaxclust.clustering.medoids.pam import pam
from jaxclust.clustering.medoids.swaps import assign
from jaxclust.core import frames
from jaxclust.core.checks import check_choice, check_count, check_memory
from jaxclust.core.inputs import Each, Problems
from jaxclust.core.kernel import Kernel, Params, Rows
from jaxclust.core.precision import Units
from jaxclust.core.results import Result
from jaxclust.core.status import Status, first_status
from jaxclust.geometry.metrics import Metric, resolve_metric
from jaxclust.runtime.cpu.compiler import materialize, native
from jaxclust.runtime.cpu.scalars import repeat

if TYPE_CHECKING:
    import pandas as pd


class Medoids(Result):
    """Clusters around representative rows. In a batch every field has a leading axis.

    Attributes:
        medoids: The representative rows `(k,)`, in increasing order.
        labels: For each row, the place in `medoids` of the nearest one. Ties go to the lower
            label, but a medoid is always in its own cluster.
        sizes: The count of rows in each cluster.
        loss: The weighted sum of the rows' dissimilarities to their medoids.
        status: A `Status`.
    """

    medoids: Array
    labels: Array
    sizes: Array
    loss: Array
    status: Array

    def to_frame(self) -> "pd.DataFrame":
        """One row for each row of the input: its `label`, and the index label of its `medoid`."""

        def table(one: Medoids) -> "pd.DataFrame":
            frame = frames.label_frame(one)
            rows = np.asarray(one.medoids)[frame["label"].to_numpy()]
            return frame.assign(medoid=list(frame.index[rows]))

        return frames.tabulate(self, table)


class MedoidsKernel(Kernel):
    """PAM or, if `eager`, FasterPAM, whose params are "key", "restarts" and "swaps"."""

    k: int
    metric: Metric
    eager: bool

    def __call__(self, rows: Rows, params: Params) -> Medoids:
        given = self.metric.precomputed
        matrix, status = rows.x, jnp.int32(Status.OK)
        if not given:  # materialized, or XLA keeps a second matrix for the readers of a few rows
            matrix, status = materialize(lambda: self.metric.matrix(rows))
        weights, enough = rows.weights, (rows.weights > 0).sum() >= self.k
        weights = jnp.where(enough, weights, 1)
        if self.eager:
            medoids, settled, faulty = native(self._search)(matrix, weights, params)
        else:
            medoids, settled = pam(matrix, weights, self.k)
            faulty = native(is_faulty)(matrix) if given else False
        medoids, slots = jnp.sort(medoids), jnp.arange(self.k, dtype=jnp.int32)
        reach = cleaned_rows(matrix, medoids)
        near = assign(reach)
        labels = jnp.where(rows.mask, near.slot.at[medoids].set(slots), -1)
        sizes = (labels[:, None] == slots[None]).sum(axis=0, dtype=jnp.int32)
        loss = (weights * near.first).sum()
        status = first_status(
            (status != 0, status),
            (faulty, Status.OUT_OF_DOMAIN),
            (~enough, Status.INFEASIBLE),
            # A search compares worse losses than the last, and they too must be finite.
            (~jnp.isfinite((weights * reach.max(axis=0)).sum()), Status.OVERFLOW),
            (~settled, Status.NOT_CONVERGED),
        )
        return Medoids(medoids, labels, sizes, loss, status)

    def _search(self, matrix: Array, weights: Array, params: Params) -> tuple[Array, Array, Array]:
        """FasterPAM, in one unit with the check so that a batch reads each matrix only once."""
        faulty = is_faulty(matrix) if self.metric.precomputed else jnp.bool(False)
        searcher, restarts = FasterPam(matrix, weights, self.k), params["restarts"]
        progress = repeat(
            jnp.where(faulty, 0, restarts + params["swaps"]),
            lambda i, progress: searcher.search(params["key"], i, restarts, progress),
            searcher.start(),
        )
        return progress.best.medoids, progress.settled, faulty

    def work(self, n: int, d: int) -> float:
        return (20.0 + 4 * self.k + (0 if self.metric.precomputed else d)) * n * n

    def footprint(self, n: int, d: int) -> float:
        return 2.0 * n * n

    def least_rows(self) -> int:
        return self.k

    def units(self) -> Units | None:
        return self.metric.units(loss=1)

    def rescore(self, rows: Rows, params: Params, result: Medoids) -> dict[str, Array]:
        reach = self.metric.prepare(rows).from_rows(result.medoids)
        own = jnp.take_along_axis(reach, jnp.maximum(result.labels, 0)[None], axis=0)[0]
        return {"loss": (rows.weights * own).sum()}

    def explain(self, status: Status) -> str:
        if status == Status.INFEASIBLE:
            return f"k={self.k} needs at least as many rows of positive weight; lower k"
        return self.metric.explain(status)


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

    Example:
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
    params = {"key": key, **_effort(problems, k, restarts, swaps)} if eager else None
    return measure.solve(MedoidsKernel(k, measure, eager), problems, params)


def _effort(problems: Problems, k: int, restarts: int | None, swaps: int | None) -> Params:
    """The searches of each problem. The defaults go by its own size, whatever the batch holds."""
    affordable = 1e9 / np.maximum(problems.lengths, 1).astype(float) ** 2
    if restarts is None:
        starts = np.clip(affordable / 20, 1, 4 if k > 1 else 1)
    else:
        starts = np.full(problems.count, check_count("restarts", restarts))
    if swaps is None:
        moves = np.minimum(affordable, min(20 * k, 500) if k > 1 else 0)
    else:
        moves = np.full(problems.count, check_count("swaps", swaps, least=0))
    return {"restarts": Each(starts.astype(np.int32)), "swaps": Each(moves.astype(np.int32))}
