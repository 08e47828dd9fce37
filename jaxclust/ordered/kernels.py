"""The kernels behind `segment` and `segment_path`. Each runs the search that `dispatch` picks."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.arrays import pad_to
from jaxclust.core.checks import memory_limit
from jaxclust.core.kernel import Kernel, Params, Rows, StagedKernel
from jaxclust.core.status import MEANINGS, Status, first_status
from jaxclust.costs.base import Adapted, segment_of
from jaxclust.costs.precomputed import Precomputed
from jaxclust.ordered import dispatch
from jaxclust.ordered.ratios import msq_ratios
from jaxclust.ordered.results import Segmentation, SegmentPath
from jaxclust.ordered.search import Partitions, PathSearch, PenaltySearch, Search, Series, Spec


def status_of(series: Series, loss: Array) -> Array:
    """The status of a search that ended with this loss."""
    checked = series.cost.check(series.rows)
    return first_status(
        (checked != 0, checked),
        (jnp.isnan(loss), Status.OUT_OF_DOMAIN),
        (jnp.isinf(loss), Status.INFEASIBLE),
    )


def as_segmentation(series: Series, found: Partitions, labelled: Any = segment_of) -> Segmentation:
    """One partition with its labels and its status."""
    rows = series.rows
    labels = jnp.where(rows.mask, labelled(found.ends, rows.size), -1)
    k = (found.ends < rows.n).sum(dtype=jnp.int32) + 1
    return Segmentation(found.ends, k, found.loss, labels, status_of(series, found.loss))


class CostKernel(Kernel):
    """A kernel that reads a segment cost from its param `cost`."""

    spec: Spec

    def for_cpu(self) -> Self:
        return dataclasses.replace(self, spec=dataclasses.replace(self.spec, tuned=True))

    def series(self, rows: Rows, params: Params) -> Series:
        """The problem as a search sees it."""
        return Series(rows, params["cost"], self.spec)

    def units(self) -> dict[str, float | str | None] | None:
        names = ("loss", "losses", "prefix_losses", "penalty", "values")
        return dict.fromkeys(names, self.spec.kind.power) if self.spec.kind.shifts else None

    def explain(self, status: Status) -> str:
        if status == Status.OUT_OF_DOMAIN:
            return f"the cost needs {self.spec.kind.domain}"
        if status == Status.INFEASIBLE:
            return (
                "no partition is admissible: the series is too short or too long for k and the "
                "size limits, has too few observed rows, has an infinite cost, or needs more than "
                "max_k segments when the search within that cap cannot fit in memory"
            )
        if status == Status.OVERFLOW:
            return "the loss would leave the floating-point range; rescale the data or the weights"
        return MEANINGS[status]


class OrderedKernel(CostKernel, StagedKernel):
    """A kernel that runs one search. Its params are `cost` and perhaps `penalty`."""

    def search(self, n: int, d: int) -> Search:
        """The search for `n` rows, padding included."""
        raise NotImplementedError

    def work(self, n: int, d: int) -> float:
        return self.search(n, d).work(n, d)

    def footprint(self, n: int, d: int) -> float:
        return self.search(n, d).footprint(n, d)

    def row_axes(self) -> dict[str, int] | None:
        foreign = issubclass(self.spec.kind, Adapted | Precomputed)  # which may count the rows
        return None if foreign else {"labels": 0, "prefix_losses": 1, "_positions": 0}

    def stages(self, n: int, d: int) -> int:
        return self.search(n, d).stages(n, d)

    def start(self, rows: Rows, params: Params) -> Any:
        return self.search(*rows.x.shape).start(self.series(rows, params))

    def advance(self, rows: Rows, params: Params, state: Any, stage: Array) -> Any:
        return self.search(*rows.x.shape).advance(self.series(rows, params), state, stage)

    def rescore(self, rows: Rows, params: Params, result: Any) -> dict[str, Array]:
        return {"loss": params["cost"].total(rows, result.ends)}


class FixedKernel(OrderedKernel):
    """The best partition into `k` segments."""

    k: int

    def search(self, n: int, d: int) -> PathSearch:
        return dispatch.path_search(self.spec, n, d, self.k)

    def least_rows(self) -> int:
        return self.k

    def finish(self, rows: Rows, params: Params, state: Any) -> Segmentation:
        series, ks = self.series(rows, params), jnp.array([self.k], jnp.int32)
        found = self.search(*rows.x.shape).partitions(series, state, ks)
        return as_segmentation(series, jax.tree.map(lambda a: a[0], found))


class PathKernel(OrderedKernel):
    """The best partition for every k up to `max_k`."""

    max_k: int
    prefixes: bool = False

    def search(self, n: int, d: int) -> PathSearch:
        return dispatch.path_search(self.spec, n, d, self.max_k, self.prefixes)

    def least_rows(self) -> int:
        return self.max_k

    def finish(self, rows: Rows, params: Params, state: Any) -> SegmentPath:
        series, search = self.series(rows, params), self.search(*rows.x.shape)
        ends, losses = search.partitions(series, state, jnp.arange(self.max_k, dtype=jnp.int32) + 1)
        prefixes = None
        if self.prefixes:
            prefixes = jnp.where(rows.mask[None], search.prefix_losses(series, state), jnp.nan)
        fits = self.max_k * self.spec.min_size <= rows.n
        return SegmentPath(
            losses,
            jnp.where(jnp.isfinite(losses)[:, None], ends, -1),
            msq_ratios(series, losses),
            status_of(series, jnp.where(fits, losses.min(), jnp.inf)),
            prefixes,
            jnp.zeros((rows.size, 0), jnp.int8),
        )

    def rescore(self, rows: Rows, params: Params, result: SegmentPath) -> dict[str, Array]:
        ends = jnp.where(result.ends < 0, rows.n, result.ends)
        losses = jax.vmap(lambda ends: params["cost"].total(rows, ends))(ends)
        if self.prefixes:
            raise TypeError(
                "prefix_losses have no derivative. Differentiate without prefixes=True."
            )
        return {"losses": losses, "msq_ratios": msq_ratios(self.series(rows, params), losses)}


class PenaltyKernel(OrderedKernel):
    """The partition of least loss plus penalties, in at most `max_k` segments if that is given."""

    max_k: int | None

    def search(self, n: int, d: int) -> PenaltySearch:
        return dispatch.penalty_search(self.spec, n, d)

    def least_rows(self) -> int:
        return self.max_k or 1

    def start(self, rows: Rows, params: Params) -> Any:
        series = self.series(rows, params)
        return self.search(*rows.x.shape).start(series, _sound(params["penalty"]))

    def finish(self, rows: Rows, params: Params, state: Any) -> Segmentation:
        series, penalty = self.series(rows, params), params["penalty"]
        search = self.search(*rows.x.shape)
        ends, loss = capped(series, search.partition(series, state), _sound(penalty), self.max_k)
        found = Partitions(ends, jnp.where(penalty >= 0, loss, jnp.nan))
        return as_segmentation(series, found, search.labels)

    def explain(self, status: Status) -> str:
        also = ", and the penalty must be >= 0" if status == Status.OUT_OF_DOMAIN else ""
        return super().explain(status) + also


def _sound(penalty: Array) -> Array:
    """A penalty that a search can add up: a bad one is reported by the status."""
    return jnp.where(penalty >= 0, jnp.minimum(penalty, jnp.finfo(penalty.dtype).max / 2**24), 0)


def capped(series: Series, found: Partitions, penalty: Array, max_k: int | None) -> Partitions:
    """A penalised partition with `max_k` ends. If it has more, the best one that has not."""
    rows = series.rows
    if max_k is None:
        return found
    if max_k >= rows.size:
        return found._replace(ends=pad_to(found.ends, (max_k,), rows.n))
    kept = found._replace(ends=found.ends[:max_k])
    if max_k >= rows.size // series.spec.min_size:
        return kept
    search = dispatch.path_search(series.spec, rows.size, rows.x.shape[1], max_k)
    if search.memory(*rows.x.shape) * rows.x.dtype.itemsize > memory_limit() / 2:
        # Its tables are allocated even if it never runs, and a generous max_k seldom binds.
        return kept._replace(loss=jnp.where(kept.ends[-1] < rows.n, jnp.inf, kept.loss))

    def again(loop: tuple[Array, Partitions]) -> tuple[Array, Partitions]:
        # Tied to the loop, so that the compiler cannot hoist the search out of it.
        x, _ = lax.optimization_barrier((rows.x, loop[0]))
        inner = Series(Rows(x, rows.w, rows.n), series.cost, series.spec)
        state = search.run(inner)
        totals = search.losses(inner, state) + penalty * jnp.arange(max_k, dtype=penalty.dtype)
        best = search.partitions(inner, state, jnp.argmin(totals)[None].astype(jnp.int32) + 1)
        return jnp.bool_(False), jax.tree.map(lambda a: a[0], best)

    # A loop of at most one pass: under vmap, `cond` would run the search for every batch.
    return lax.while_loop(lambda loop: loop[0], again, (kept.ends[-1] < rows.n, kept))[1]
