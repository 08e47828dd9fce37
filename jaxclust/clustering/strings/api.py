"""The public function and its kernel."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.clustering.medoids.pam import pam
from jaxclust.clustering.strings.counts import candidate_count
from jaxclust.clustering.strings.cpu import CpuStringSearch
from jaxclust.clustering.strings.search import StringSearch
from jaxclust.clustering.subsets.exact import MOST_ROWS
from jaxclust.clustering.subsets.partition import Partition, loss_of, pair_terms
from jaxclust.core.checks import check_choice, check_count, check_memory
from jaxclust.core.kernel import Kernel, Params, Rows
from jaxclust.core.precision import Units
from jaxclust.core.status import Status, first_status
from jaxclust.geometry.metrics import Metric, resolve_metric

_MOST_WORK = 1e11  # candidates x rows x clusters
_PAIRS_A_STEP = 2**22


class StringKernel(Kernel):
    """NEWDYNA, or with `any_leader` DYNARAO."""

    k: int
    any_leader: bool
    wide: bool
    metric: Metric
    tuned: bool = False

    def _width(self, n: int) -> int:
        """The strings that one step prices."""
        strings = candidate_count(n, self.k, self.any_leader, self.wide) / n
        return 1 if self.tuned else max(int(min(strings, _PAIRS_A_STEP / (n * n))), 1)

    def _labels(self, rows: Rows, distances: Array) -> tuple[Array, Array]:
        """The clusters, and whether PAM converged."""
        index = jnp.arange(rows.size, dtype=jnp.int32)
        leaders, converged = index, jnp.asarray(True)
        if self.k == 1:
            return jnp.zeros_like(index), converged
        squares, unit = pair_terms(distances, "sse")
        rank = 3 * (~rows.mask).astype(jnp.int32)
        if not self.any_leader:
            leaders, converged = pam(distances / unit, rows.weights, self.k)
            rank += (index[None, :] == leaders[:, None]).any(axis=0)
        # The leader first and the other medoids last, where no cluster but the last can reach.
        rank = jnp.where(index[None, :] == leaders[:, None], -1, rank[None, :])
        keys = rank, distances[leaders], jnp.broadcast_to(index, rank.shape)
        strings = lax.sort(keys, num_keys=3, is_stable=False)[2]
        form, in_turn = (
            CpuStringSearch if self.tuned else StringSearch,
            not (self.any_leader or self.wide),
        )
        search = form(self.k, in_turn, not self.wide, self._width(rows.size))
        return search.labels(squares, leaders, strings, jnp.asarray(rows.n, jnp.int32)), converged

    def __call__(self, rows: Rows, params: Params) -> Partition:
        distances, status = self.metric.matrix(rows)
        labels, converged = self._labels(rows, distances)
        labels = jnp.where(rows.mask, _by_first_appearance(labels, self.k), -1)
        loss = loss_of(distances, labels, "sse")
        status = first_status(
            (status != 0, status),
            (rows.n < self.k, Status.INFEASIBLE),
            (~jnp.isfinite(loss), Status.OVERFLOW),
            (~converged, Status.NOT_CONVERGED),
        )
        return Partition(labels, loss, status)

    def rescore(self, rows: Rows, params: Params, result: Partition) -> dict[str, Array]:
        return {"loss": loss_of(self.metric.matrix(rows)[0], result.labels, "sse")}

    def work(self, n: int, d: int) -> float:
        return n * n * (d + 100.0) + 4 * n * candidate_count(n, self.k, self.any_leader, self.wide)

    def footprint(self, n: int, d: int) -> float:
        return (5.0 + self._width(n)) * n * n + n * d

    def least_rows(self) -> int:
        return self.k

    def units(self) -> Units | None:
        return self.metric.units(loss=2)

    def explain(self, status: Status) -> str:
        if status == Status.INFEASIBLE:
            return f"there are fewer rows than the {self.k} clusters"
        return self.metric.explain(status)


def _by_first_appearance(labels: Array, k: int) -> Array:
    rows = jnp.arange(len(labels), dtype=jnp.int32)
    member = labels[None, :] == jnp.arange(k, dtype=jnp.int32)[:, None]
    first = jnp.where(member, rows[None, :], len(labels)).min(axis=1)
    return (first[None, :] < first[labels][:, None]).sum(axis=1, dtype=jnp.int32)


def string_clusters(
    x: Any,
    k: int,
    *,
    method: str = "newdyna",
    wide: bool = True,
    metric: Any = "euclidean",
    batched: bool = False,
) -> Partition:
    """Gafner's heuristics for the "sse" objective of `exact_clusters`, on Rao's string condition.

    Clusters are formed one after another, each from a leader and its nearest free rows, and the
    last is the remainder. The best such partition is returned. It need not be the optimum.

    Args:
        x: Rows `(n,)` or `(n, d)`, or dissimilarities with `metric="precomputed"`.
        k: The number of clusters. Static.
        method: With "newdyna" the leaders are PAM's medoids. With "dynarao" any free row may lead.
        wide: Try the sizes, and the medoids, in every order. If false, follow the paper literally:
            sizes never increase, and the medoids lead in the order in which PAM chose them.
        metric: Anything that `distances` takes, or "precomputed".
        batched: The first axis of `x` counts problems.

    Returns:
        A result with `labels`, `loss` and `status`, which also unpacks as `labels, loss`.

    Raises:
        ValueError: If the count of candidate partitions, times n times k, exceeds 1e11.

    Examples:
        >>> import jaxclust
        >>> x = [0, 1, 2, 5, 6, 12]
        >>> f"{jaxclust.string_clusters(x, 2).loss:.1f}"
        '30.7'
        >>> f"{jaxclust.string_clusters(x, 2, method='dynarao').loss:.1f}"
        '26.8'
    """
    k = check_count("k", k)
    any_leader = check_choice("method", method, ("newdyna", "dynarao")) == "dynarao"
    if not isinstance(wide, bool | np.bool_):
        raise TypeError(f"wide={wide!r} must be True or False, and static under jit.")
    kernel = StringKernel(k, any_leader, bool(wide), resolve_metric(metric))
    problems = kernel.metric.load(x, batched=batched)
    n = problems.n
    if k > n:
        raise ValueError(f"k={k} is more than the {n} rows of x. No cluster may be empty.")
    needed = 6.0 * n * n * problems.dtype.itemsize
    check_memory(f"string_clusters on {n:,} rows", needed, "Use kmeans.")
    _check_candidates(kernel, n, method)
    return kernel.metric.solve(kernel, problems)


def _check_candidates(kernel: StringKernel, n: int, method: str) -> None:
    k, limit = kernel.k, _MOST_WORK / (n * kernel.k)
    if (count := candidate_count(n, k, kernel.any_leader, kernel.wide)) <= limit:
        return
    shown = f"{count:,.0f}" if count < 1e15 else f"{count:.1e}"
    remedy = "exact_clusters" if n <= MOST_ROWS else "kmeans"
    if n > MOST_ROWS and candidate_count(n, k, False, False) <= limit:
        remedy = "method='newdyna' with wide=False, or kmeans"
    raise ValueError(
        f"method={method!r} with wide={kernel.wide} has "
        f"{'over 1e308' if math.isinf(count) else shown} candidate partitions of {n} rows into "
        f"k={k} clusters, and the limit at this size is {limit:,.0f}. Use {remedy}."
    )
