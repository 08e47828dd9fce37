"""The first partition of a problem, and its certificate without branching."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.certificates.lagrangian import Lagrangian
from jaxclust.clustering.certificates.relaxation import (
    PATIENCE,
    Instance,
    Node,
    Record,
    Relaxation,
    first_largest,
)
from jaxclust.clustering.certificates.result import Certificate
from jaxclust.clustering.kmeans import kmeans
from jaxclust.clustering.medoids.kmedoids import kmedoids
from jaxclust.core.kernel import Kernel, Params, Rows
from jaxclust.core.precision import Units
from jaxclust.core.status import Status, first_status, held_warnings, is_fatal
from jaxclust.geometry.metrics import Metric
from jaxclust.geometry.moments import safe_unit

ROOT_PATIENCE = 3 * PATIENCE
"""The `Node.idle` at which a search that may not branch gives up."""


class StartKernel(Kernel):
    """Makes the `Instance`. Its params are "key", "tol" and perhaps "labels".

    Attributes:
        float32_matrix: The user gave a matrix in float32, so it is checked to that precision.
    """

    relaxation: Relaxation
    metric: Metric
    float32_matrix: bool

    @property
    def _medoids(self) -> bool:
        return isinstance(self.relaxation, Lagrangian)

    def __call__(self, rows: Rows, params: Params) -> Any:
        relaxation, real, dtype = self.relaxation, rows.mask, rows.x.dtype
        given = Rows(rows.x.astype(jnp.float32), None, rows.n) if self.float32_matrix else rows
        distances, status = self.metric.matrix(given)
        distances = distances.astype(dtype)
        length = safe_unit(distances.max())
        costs = distances / length if self._medoids else jnp.square(distances / length) / 2

        with held_warnings():  # they have been given for `x` already
            solution, searched = self._heuristic(rows, costs, params["key"])
        record = Record.of(solution, relaxation.loss(costs, real, solution))
        outside = jnp.bool(False)
        if "labels" in params:  # they win a tie
            labels = params["labels"]
            outside = (real & ((labels < 0) | (labels >= relaxation.k))).any()
            own = relaxation.from_labels(costs, real, _filled(labels, real, relaxation.k))
            record = Record.of(own, relaxation.loss(costs, real, own)).offer(solution, record.loss)

        # Scaling by a power of two rounds nothing, and lowering a cost keeps every bound true.
        scale = jnp.ldexp(jnp.ones((), dtype), jnp.frexp(record.loss)[1])
        unit = scale * length if self._medoids else scale * length * length
        info, loss = jnp.finfo(dtype), record.loss / scale
        whole = self._medoids & (distances == jnp.round(distances)).all()
        whole &= loss * unit < 2.0 ** (info.nmant - 4)
        terms = 2 * rows.n + (0 if self.metric.precomputed else rows.x.shape[1]) + 8
        tol = jnp.asarray(params["tol"], dtype)
        return Instance(
            costs=jnp.minimum(costs / scale, relaxation.cap(rows.size)),
            real=real,
            k=jnp.int32(relaxation.k),
            twins=self._twins(rows, distances),
            grain=jnp.where(whole, 1 / unit, 0),
            error=jnp.where(whole, 0, jnp.asarray(terms, dtype) * info.eps),
            tol=tol,
            unit=unit,
            first=record.solution,
            first_loss=loss,
            status=first_status(
                (status != 0, status),
                (outside | ~((tol >= 0) & (tol < 1)), Status.OUT_OF_DOMAIN),
                (rows.n < relaxation.k, Status.INFEASIBLE),
                (is_fatal(searched), searched),
                (~jnp.isfinite(loss * unit), Status.OVERFLOW),
            ),
        )

    def _heuristic(self, rows: Rows, costs: Array, key: Array) -> tuple[Array, Array]:
        """The solution of `kmeans` or `kmedoids` at its default effort, and its status."""
        k, weights = self.relaxation.k, rows.weights if rows.padded else None
        if not self._medoids and self.metric.name == "euclidean":
            means = kmeans(rows.x, k, key=key, weights=weights)
            return means.labels, means.status
        fit = kmedoids(costs, k, key=key, metric="precomputed", method="fasterpam", weights=weights)
        if self._medoids:
            return fit.medoids, fit.status
        return self.relaxation.from_labels(costs, rows.mask, fit.labels), fit.status

    def _twins(self, rows: Rows, distances: Array) -> Array:
        """Equal points share a cluster in some optimum, if there are k different points."""
        own = jnp.arange(rows.size, dtype=jnp.int32)
        if self._medoids or self.metric.name != "euclidean":
            return own
        first = first_largest((distances == 0) & rows.mask[None])
        first = jnp.where(rows.mask & (rows.x[first] == rows.x).all(axis=1), first, own)
        first = jnp.where(first[first] == first, first, own)
        return jnp.where(((first == own) & rows.mask).sum() >= self.relaxation.k, first, own)

    def footprint(self, n: int, d: int) -> float:
        return 4.0 * n * n

    def least_rows(self) -> int:
        return self.relaxation.k

    def units(self) -> Units | None:
        power = 1 if self._medoids else 2
        return self.metric.units(unit=power, loss=power, lower_bound=power)

    def explain(self, status: Status) -> str:
        k = self.relaxation.k
        if status == Status.INFEASIBLE:
            return f"k={k} needs at least as many rows; lower k"
        if status == Status.OUT_OF_DOMAIN:
            return (
                f"labels must lie between 0 and k - 1 = {k - 1}, and tol between 0 and 1; "
                f"or else {self.metric.explain(status)}"
            )
        return self.metric.explain(status)


class RootKernel(StartKernel):
    """A certificate from at most `params["rounds"]` rounds at the root."""

    tuned: bool = False

    def __call__(self, rows: Rows, params: Params) -> Certificate:
        instance, relaxation = super().__call__(rows, params), self.relaxation

        def goes_on(state: tuple[Node, Record, Array]) -> Array:
            node, record, count = state
            wanted = (node.bound < instance.target(record.loss)) & (instance.status == 0)
            return wanted & ~node.leaf & (node.idle < ROOT_PATIENCE) & (count < params["rounds"])

        def one_round(state: tuple[Node, Record, Array]) -> tuple[Node, Record, Array]:
            node, record = relaxation.advance(instance, *state[:2], jnp.int32(relaxation.steps))
            return *relaxation.review(instance, node, record), state[2] + 1

        root, record = relaxation.root(instance), Record.of(instance.first, instance.first_loss)
        node, record, _ = lax.while_loop(goes_on, one_round, (root, record, jnp.int32(0)))
        return conclude(relaxation, instance, record, node.bound, jnp.int32(1))

    def work(self, n: int, d: int) -> float:
        return 10.0 * self.relaxation.steps * self.relaxation.work(n)

    def footprint(self, n: int, d: int) -> float:
        # Problems that are vectorised all wait for the slowest, which gains a CPU nothing.
        return math.inf if self.tuned else 30.0 * n * (n + 40)


def conclude(
    relaxation: Relaxation, instance: Instance, record: Record, bound: Array, nodes: Array
) -> Certificate:
    """The certificate in the data's units, given the least `bound` of the open nodes."""
    loss = record.loss
    bound = jnp.minimum(jnp.minimum(bound, record.discarded), loss) * (1 - instance.error)
    gap = jnp.where(loss > 0, (loss - bound) / loss, 0)
    labels, medoids = relaxation.clusters(instance, record.solution)
    return Certificate(
        jnp.where(instance.real, labels, -1),
        loss * instance.unit,
        bound * instance.unit,
        gap,
        gap <= instance.tol,
        medoids,
        nodes,
        instance.status,
    )


def _filled(labels: Array, real: Array, k: int) -> Array:
    """The labels with a row of the largest cluster moved into each empty one."""

    def fill(cluster: Array, labels: Array) -> Array:
        sizes = jnp.zeros(k, jnp.int32).at[labels].add(real.astype(jnp.int32))
        row = first_largest(real & (labels == first_largest(sizes)))
        return jnp.where(sizes[cluster] == 0, labels.at[row].set(cluster), labels)

    return lax.fori_loop(jnp.int32(0), jnp.int32(k), fill, jnp.clip(labels, 0, k - 1))
