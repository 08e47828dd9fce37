"""`natural_breaks` for one problem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.core.kernel import LOCATION, Kernel, Params, Rows
from jaxclust.core.status import Status, first_status
from jaxclust.ordered.breaks.choose import criteria
from jaxclust.ordered.breaks.classes import best_fits
from jaxclust.ordered.breaks.cpu import distinct as cpu_distinct
from jaxclust.ordered.breaks.cpu.dense import dense_fits, dense_search
from jaxclust.ordered.breaks.cpu.search import moments, optimal_cuts
from jaxclust.ordered.breaks.distinct import distinct, in_order, inverse_power, sort_on_host
from jaxclust.ordered.breaks.results import Classes
from jaxclust.runtime.cpu.lanes import NO_LANES

POWERS = {"l2": 2, "l1": 1}
_FEW_EDGES, _FEW_PAIRS = 32, 2**14  # up to which comparing with each beats a binary search


class Breaks(Kernel):
    """The best `most` classes or, with `choose`, the best number of them up to that."""

    cost: str
    most: int
    choose: bool
    weighted: bool
    tuned: bool = False

    def __call__(self, rows: Rows, params: Params) -> Classes:
        seen = rows.mask & ~params["gaps"] if "gaps" in params else rows.mask
        if not self.weighted:
            seen &= rows.weights > 0
        x, w = in_order(rows, params, seen, self.weighted)
        unit = 1 if w is None else inverse_power(rows.weights.max())
        w = None if w is None else w * unit
        ks = jnp.arange(1 if self.choose else self.most, self.most + 1, dtype=jnp.int32)
        merge = cpu_distinct.distinct if self.tuned else distinct
        if dense := self._dense(rows.size):
            fits = dense_fits(dense, x, w, ks)
        elif self.tuned:
            fits = best_fits(merge(x, w), self.cost, ks, self.most, optimal_cuts, moments)
        else:
            fits = best_fits(merge(x, w), self.cost, ks, self.most)
        best: Any = 0
        if self.choose:
            counted = (rows.weights > 0).sum(dtype=x.dtype)
            repeats = jnp.maximum(rows.weights.sum(), counted)
            scores = criteria(merge(x, w), fits, self.cost, repeats)
            best = lax.argmin(scores, 0, jnp.int32)
        fit = jax.tree.map(lambda a: a[best], fits)
        # The last class takes whatever lies above the others, such as a row of weight zero.
        inner = jnp.arange(1, self.most + 1, dtype=jnp.int32) < fit.k
        limits = jnp.where(inner, fit.edges[1:], jnp.inf)
        labels = jnp.where(seen, _classify(limits[:-1], rows.x[:, 0]), -1)
        sizes = _sizes(x, limits)
        loss = fit.costs.sum() / unit
        status = first_status((~jnp.isfinite(loss), Status.OVERFLOW))
        return Classes(labels, fit.edges, fit.centers, sizes, fit.k, loss, status)

    def _dense(self, size: int) -> Any:
        return self.tuned and dense_search(size, self.cost, self.most)

    def host_params(self, x: np.ndarray, w: np.ndarray | None, n: np.ndarray | None) -> Params:
        return sort_on_host(x, w, n)

    def work(self, n: int, d: int) -> float:
        if dense := self._dense(n):
            return 20.0 * n + dense.work(n, d)
        return 100.0 * n * self.most * (self.most / 2 if self.choose else 1)

    def footprint(self, n: int, d: int) -> float:
        if dense := self._dense(n):
            return dense.footprint(n, d)
        return max(16.0 * n, NO_LANES) if self.tuned else n * (32 + self.most + 8 * n.bit_length())

    def row_axes(self) -> dict[str, int]:
        return {"labels": 0}

    def units(self) -> dict[str, float | str | None]:
        return {"edges": LOCATION, "centers": LOCATION, "loss": POWERS[self.cost]}

    def rescore(self, rows: Rows, params: Params, result: Any) -> dict[str, Array]:
        x, w = rows.x[:, 0], rows.weights
        labels = jnp.where(w > 0, result.labels, -1)
        own = jnp.maximum(labels, 0)

        def largest(values: Array, where: Any = True) -> Array:
            return jax.ops.segment_max(jnp.where(where, values, -jnp.inf), labels, self.most)

        if self.cost == "l2":
            weights = jax.ops.segment_sum(w, labels, self.most)
            center = lax.stop_gradient(jnp.nan_to_num(result.centers))
            apart = x - center[own]
            moments = jax.ops.segment_sum(w * apart, labels, self.most)
            centers = center + moments / jnp.where(weights > 0, weights, 1)
            loss = (w * apart * apart).sum()  # the square of a weightless row may overflow
        else:
            center = lax.stop_gradient(result.centers)[own]
            centers = (largest(x, x <= center) - largest(-x, x >= center)) / 2
            loss = (w * jnp.sign(x - center) * (x - centers[own])).sum()
        tops = largest(x)[jnp.minimum(jnp.arange(self.most, dtype=jnp.int32), result.k - 1)]
        edges = jnp.append(-largest(-x)[0], tops)
        return {"loss": loss, "centers": centers, "edges": edges}


def _classify(limits: Array, x: Array) -> Array:
    """How many of the increasing limits lie below each value."""
    if len(limits) > _FEW_EDGES:
        return jnp.searchsorted(limits, x, method="scan_unrolled").astype(jnp.int32)
    return sum(((x > limit).astype(jnp.int32) for limit in limits), jnp.zeros(len(x), jnp.int32))


def _sizes(x: Array, limits: Array) -> Array:
    """How many of the sorted values lie at or below each limit, and above the one before."""
    below = jnp.searchsorted(
        jnp.where(jnp.isnan(x), jnp.inf, x),
        jnp.minimum(limits, jnp.finfo(x.dtype).max),
        side="right",
        method="compare_all" if len(x) * len(limits) <= _FEW_PAIRS else "scan",
    )
    return jnp.diff(below.astype(jnp.int32), prepend=jnp.int32(0))
