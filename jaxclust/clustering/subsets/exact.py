"""The public function and its kernel."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.clustering.subsets.cpu.program import CpuProgram
from jaxclust.clustering.subsets.partition import Partition, loss_of, pair_terms
from jaxclust.clustering.subsets.program import WIDE_BITS, Program
from jaxclust.core.checks import check_choice, check_count, check_memory
from jaxclust.core.inputs import Problems
from jaxclust.core.kernel import Kernel, Params, Rows
from jaxclust.core.precision import Units
from jaxclust.core.status import Status, first_status
from jaxclust.geometry.metrics import Metric, resolve_metric
from jaxclust.runtime import ragged
from jaxclust.runtime.solve import compute, deliver

MOST_ROWS = 24

_HEURISTICS = {"sse": "kmeans", "pairs": "kmedoids", "diameter": "linkage with method='complete'"}
_STEPS_A_SECOND = 3e9
_LENGTH_STEP = 4  # a ragged batch compiles once for each multiple of it


class ExactKernel(Kernel):
    """Jensen's program on the metric's matrix."""

    program: Program
    metric: Metric
    tuned: bool = False

    def __call__(self, rows: Rows, params: Params) -> Partition:
        program = CpuProgram(**vars(self.program)) if self.tuned else self.program
        distances, status = self.metric.matrix(rows)
        labels = program.labels(pair_terms(distances, program.objective)[0], rows.n)
        loss = loss_of(distances, labels, program.objective)
        most = program.k * (program.max_size or rows.size)
        status = first_status(
            (status != 0, status),
            ((rows.n < program.k * program.min_size) | (rows.n > most), Status.INFEASIBLE),
            (~jnp.isfinite(loss), Status.OVERFLOW),
        )
        return Partition(labels, loss, status)

    def rescore(self, rows: Rows, params: Params, result: Partition) -> dict[str, Array]:
        return {"loss": loss_of(self.metric.matrix(rows)[0], result.labels, self.program.objective)}

    def work(self, n: int, d: int) -> float:
        splits = 3.0 ** (n - 1) / 2 if self.program.k > 2 else 0
        return n * n * d + 2.0**n + splits / 4  # in vector operations

    def footprint(self, n: int, d: int) -> float:
        splits = 0 if self.tuned or self.program.k <= 2 else 3.0 ** min(n - 1, WIDE_BITS)
        return max(2.0**n + splits, 4.0 * n * max(n, d))

    def units(self) -> Units | None:
        return self.metric.units(loss=2 if self.program.objective == "sse" else 1)

    def explain(self, status: Status) -> str:
        if status == Status.INFEASIBLE:
            return f"the rows cannot fill {self.program.k} clusters of the allowed sizes"
        return self.metric.explain(status)


def exact_clusters(
    x: Any,
    k: int,
    *,
    objective: str = "sse",
    metric: Any = "euclidean",
    maximize: bool = False,
    min_size: int | None = None,
    max_size: int | None = None,
    batched: bool = False,
) -> Partition:
    """The best of all partitions of at most 24 rows into `k` clusters (Jensen, 1969).

    A dynamic program over subsets, in O(3^n) time and O(2^n) memory whatever `k` is.

    Args:
        x: Rows `(n,)` or `(n, d)`, or dissimilarities with `metric="precomputed"`.
        k: The number of clusters. None is empty. Static.
        objective: "sse" sums over the clusters the squared distances of their pairs, divided by
            their size: for Euclidean distances, the k-means loss. "pairs" is the total of the
            distances within clusters, and "diameter" the largest of them.
        metric: Anything that `distances` takes, or "precomputed".
        maximize: Find the largest value instead, which is exact anticlustering.
        min_size: The fewest rows in a cluster. Static.
        max_size: The most rows in a cluster. Static.
        batched: The first axis of `x` counts problems.

    Returns:
        A result with `labels`, `loss` and `status`, which also unpacks as `labels, loss`.

    Raises:
        ValueError: For more than 24 rows, or sizes that cannot fit.

    Examples:
        >>> import jaxclust
        >>> labels, loss = jaxclust.exact_clusters([0, 1, 2, 5, 6, 12], 2)
        >>> labels.tolist(), f"{loss:.1f}"
        ([0, 0, 0, 0, 0, 1], '26.8')
    """
    if not isinstance(maximize, bool | np.bool_):
        raise TypeError(f"maximize={maximize!r} must be True or False, and static under jit.")
    least = 1 if min_size is None else check_count("min_size", min_size)
    program = Program(
        check_count("k", k),
        check_choice("objective", objective, _HEURISTICS),
        bool(maximize),
        least,
        None if max_size is None else min(check_count("max_size", max_size, least), MOST_ROWS),
    )
    kernel = ExactKernel(program, resolve_metric(metric))
    problems = kernel.metric.load(x, batched=batched)
    _check_size(program, problems)
    if problems.ragged:
        return deliver(_by_length(kernel, problems), problems, kernel)
    return kernel.metric.solve(kernel, problems)


def _check_size(program: Program, problems: Problems) -> None:
    n, k = problems.n, program.k
    if k * program.min_size > n:
        raise ValueError(
            f"k={k} clusters of at least min_size={program.min_size} rows need "
            f"{k * program.min_size} rows, but x has {n}."
        )
    if not problems.ragged and k * (program.max_size or n) < n <= MOST_ROWS:
        raise ValueError(
            f"k={k} clusters of at most max_size={program.max_size} rows hold "
            f"{k * (program.max_size or n)} rows, but x has {n}."
        )
    heuristic = "anticluster" if program.maximize else _HEURISTICS[program.objective]
    if problems.d == 1 and program.objective == "sse" and not program.maximize:
        heuristic = "natural_breaks, which is exact for one variable, or kmeans"
    if n > MOST_ROWS:
        need = f"tables of 2**{n} numbers"
        if n <= 40:
            need = f"{2.0**n * 80 / 1e9:,.0f} GB"
            need += f" and {3.0 ** (n - 1) / 2 / _STEPS_A_SECOND:,.0f} s" if k > 2 else ""
        raise ValueError(
            f"exact_clusters takes at most {MOST_ROWS} rows, and x has {n}, which would need "
            f"{need}. Use {heuristic}."
        )
    needed = 2.0**n * problems.dtype.itemsize * (10 if k > 2 else 2)
    check_memory(f"exact_clusters on {n} rows", needed, f"Use {heuristic}.")


def _by_length(kernel: ExactKernel, problems: Problems) -> Partition:
    """A ragged batch in groups of like length, since each row of padding triples the work."""
    steps = -(-np.maximum(problems.lengths, kernel.program.k) // _LENGTH_STEP)
    groups = [np.flatnonzero(steps == step) for step in np.unique(steps)]
    parts = []
    for members in groups:
        chosen = [problems.x[i] for i in members]
        if max(map(len, chosen)) < kernel.program.k:  # all infeasible, and too short to trace
            chosen.append(min((p for p in problems.x if len(p) >= kernel.program.k), key=len))
        group = dataclasses.replace(problems, x=[p.astype(problems.dtype) for p in chosen])
        parts.append(compute(kernel, group, only=np.arange(len(members))))
    return ragged.merge(parts, groups)
