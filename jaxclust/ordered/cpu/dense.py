"""Fisher's recurrence over every start and end, for many short series as the lanes of a vector.

A block of starts stays in cache while every later end is offered to it. All arrays have the series
on their last axis, so each step is a plain vector loop, and the whole search is one native
function. The hot loop keeps losses alone, since an `argmin` costs several times a `min`. The cuts
are found afterwards, from one column of costs each.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.costs.factors import FactorCost, Linear
from jaxclust.costs.huber import Huber
from jaxclust.costs.median import L1
from jaxclust.costs.moments import L2
from jaxclust.costs.rbf import RBF
from jaxclust.costs.summaries import SummaryCost
from jaxclust.ordered.backtrack import in_order
from jaxclust.ordered.cpu.rbf import bisect_rank
from jaxclust.ordered.cpu.robust import robust_diameters
from jaxclust.ordered.cpu.runs import KernelRuns, MedianRuns, MergedRuns, Runs, StoredRuns
from jaxclust.ordered.cpu.scatter import ScatterRuns
from jaxclust.ordered.fisher import diameter_matrix
from jaxclust.ordered.search import (
    Partitions,
    PathSearch,
    PenaltySearch,
    Search,
    Series,
    Spec,
    span,
    tie_margin,
)
from jaxclust.runtime.batching import power_below
from jaxclust.runtime.cpu.compiler import materialize
from jaxclust.runtime.cpu.extremes import least_of, lesser, unmasked
from jaxclust.runtime.cpu.lanes import LANES, LANES_FOOTPRINT, in_lanes
from jaxclust.runtime.cpu.scalars import get, part, put, repeat

_NUMBERS = 2**21  # the most in the tables of one set of lanes
_LONGEST_MATRIX = 4096


def fits_densely(spec: Spec, n: int) -> bool:
    """Whether the costs can be grown row by row, or are few enough to hold."""
    return issubclass(spec.kind, SummaryCost) or n <= _LONGEST_MATRIX


def _tries_every_median(spec: Spec, n: int) -> bool:
    """Whether `MedianRuns`, in O(n^3) vector steps, beats the walk of `robust_diameters`."""
    return spec.kind is L1 and n <= 256


def _runs_of(series: Series) -> tuple[Callable[..., Runs], tuple[Any, ...]]:
    """The quickest form of runs for one series, and its arguments before they become lanes."""
    rows, cost = series.rows, series.cost
    if isinstance(cost, SummaryCost):
        context = cost.context(rows.x, rows.weights)
        if not isinstance(cost, L2 | FactorCost):
            return MergedRuns, (cost, context, cost.summarize(rows.x, rows.weights))
        x = cost.design(rows.x) if isinstance(cost, FactorCost) else rows.x
        data = x if rows.w is not None else jnp.pad(x[1:] - x[:-1], ((1, 1), (0, 0)))
        return ScatterRuns, (cost, context, data, rows.w)
    if isinstance(cost, RBF):
        return KernelRuns, (rows.x.T, rows.weights, cost.bandwidth(rows, bisect_rank))
    if _tries_every_median(series.spec, rows.size):
        return MedianRuns, (rows.x, rows.weights)
    if isinstance(cost, L1 | Huber):
        return StoredRuns, (robust_diameters(rows, cost),)
    return StoredRuns, (series.marked(diameter_matrix(series, 128)),)


@dataclasses.dataclass(frozen=True)
class Recurrence:
    """The recurrence for one set of lanes. Its table is `[end, k, lane]`.

    Attributes:
        latest: `(size + 1, lanes)`: the last admissible start for each end, if sizes do not decide.
        penalty: The price of a cut in each lane. The table then has one column, for any k.
    """

    runs: Runs
    spec: Spec
    size: int
    latest: Array | None = None
    penalty: Array | None = None

    def _fits(self, lengths: Array) -> Array:
        fits = lengths >= self.spec.min_size
        return fits if self.spec.max_size is None else fits & (lengths <= self.spec.max_size)

    def _before(self, losses: Array, start: Array) -> Array:
        """The table's losses at a start, with the cut there paid for."""
        return losses if self.penalty is None else losses + jnp.where(start > 0, self.penalty, 0)

    def _extend(self, state: Any, first: Array, count: int, row: Array) -> tuple[Any, Array]:
        state, costs = self.runs.extend(state, first, count, row)
        if self.latest is None:
            return state, costs
        starts = span(first, count).astype(costs.dtype)[:, None]
        latest = get(self.latest, row + 1)[None]
        return state, materialize(lambda: jnp.where(starts <= latest, costs, jnp.inf))

    def table(self, layers: int, top: Array) -> Array:
        """The least losses of the first t rows in up to `layers` segments, for t up to `top`."""
        zeros, size = self.runs.zeros, self.size
        table = put(jnp.full((size + 1, layers + 1, len(zeros)), jnp.inf, zeros.dtype), zeros, 0, 0)
        if self.penalty is not None:
            return self._offer_starts(table, top, 0, 0, 1)

        def one_segment(row: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
            run, costs = self._extend(state[0], jnp.int32(0), 1, row)
            return run, put(state[1], jnp.where(self._fits(row + 1), costs, jnp.inf), row + 1, 1)

        if layers > 0:
            table = repeat(top, one_segment, (self.runs.empty(1), table))[1]
        return self._offer_starts(table, top, 1, 2, layers - 1) if layers > 1 else table

    def _offer_starts(
        self, table: Array, top: Array, source: int, target: int, count: int
    ) -> Array:
        """Fill `count` columns from `target` on, each with one segment more than from `source`."""
        lanes = table.shape[2]
        block = self.runs.block if lanes >= LANES else 12
        shape, earliest = (1, count, lanes), source * self.spec.min_size

        def from_block(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            first = earliest + number * block

            def offer(step: Array, state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
                run, before, table = state
                row = first + step
                run, costs = self._extend(run, first, block, row)

                def take_in(zero: Array, before: Array) -> Array:
                    # Flat, or the copy is scalar code. `zero` keeps it from being hoisted.
                    flat = table.reshape(len(table), -1)
                    losses = part(flat, (row + zero, source * lanes), before[:1].shape)
                    return put(before, self._before(losses[0], row), step)

                before = repeat(step < block, take_in, before)
                terms = [part(table, (row + 1, target, 0), shape)]
                for slot in range(block):  # an inadmissible start reads the last row, which is inf
                    place = jnp.where(self._fits(step + 1 - slot), slot, block)
                    losses = part(before.reshape(-1, count, lanes), (place, 0, 0), shape)
                    terms.append(losses + costs[None, slot, None])
                return run, before, put(table, least_of(terms), row + 1, target)

            steps = jnp.minimum(top - first, (self.spec.max_size or self.size) + block)
            return repeat(steps, offer, (self.runs.empty(block), *state))[1:]

        before = jnp.full((block + 1, count * lanes), jnp.inf, table.dtype)
        blocks = lax.div(top - earliest - self.spec.min_size + block, jnp.int32(block))
        return repeat(blocks, from_block, (before, table))[1]

    def last_segment(self, table: Array, column: Array, end: Array) -> tuple[Array, Array, Array]:
        """The least loss of `end` rows whose last segment follows a column; its start and cost."""
        zeros, top = self.runs.zeros, end.max()
        stop = end.astype(zeros.dtype)
        latest = stop if self.latest is None else self.latest[end, span(0, len(end))]

        def earlier(back: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            run, least, start, cost = state
            row = top - 1 - back
            at = row.astype(zeros.dtype)
            run, own = self.runs.prepend(run, row, stop)
            fits = self._fits(stop - at) & (at <= latest)
            total = self._before(get(table, row, column), row) + jnp.where(fits, own, jnp.inf)
            take = total <= least + tie_margin(least)  # a tie goes to the earlier start
            found = lesser(least, total), jnp.where(take, at, start), jnp.where(take, own, cost)
            return run, *(unmasked(update, stop) for update in found)

        first = self.runs.empty(1), zeros + jnp.inf, zeros, zeros
        _, least, start, cost = repeat(top - column, earlier, first)
        found = least < jnp.inf
        return least, jnp.where(found, start, 0).astype(jnp.int32), jnp.where(found, cost, jnp.inf)

    def partition(self, table: Array, n: Array, k: Array, most: int) -> Partitions:
        """The ends `(most, lanes)` of k segments. Under a penalty they run from n down to 0."""
        free, top = self.penalty is not None, k.max()

        def step_back(state: Any) -> Any:
            back, end, loss, ends = state
            column = back * 0 if free else top - 1 - back
            used = end > 0 if free else column < k
            _, start, cost = self.last_segment(table, column, jnp.where(used, end, 0))
            ends = put(ends, end, back if free else column)
            return back + 1, jnp.where(used, start, end), loss + jnp.where(used, cost, 0), ends

        def more(state: tuple[Array, ...]) -> Array:
            return (state[0] < most) & (state[1].max() > 0 if free else state[0] < top)

        first = jnp.int32(0), n, self.runs.zeros, jnp.tile(n[None] * (not free), (most, 1))
        _, _, loss, ends = lax.while_loop(more, step_back, first)
        return Partitions(ends, loss)


@functools.cache
def _program(search: "_Dense", form: Callable[..., Runs], size: int, d: int, result: str) -> Any:
    def run(data: Any, latest: Array | None, n: Array, penalty: Any, ks: Any) -> Any:
        recurrence, most = (
            Recurrence(form(*data), search.spec, size, latest, penalty),
            search.layers,
        )

        def fill(runs: Runs) -> Array:
            layers = most - (result != "table")
            return dataclasses.replace(recurrence, runs=runs).table(layers, n.max())

        table = recurrence.runs.forward(fill)
        if result == "table":
            return table
        if penalty is not None:
            return recurrence.partition(table, n, n, size)
        if result == "partitions":
            return lax.map(lambda k: recurrence.partition(table, n, k, most), ks)

        def own_row(back: Array, losses: Array) -> Array:
            row = n.max() - back
            return jnp.where((n == row)[None], get(table, row), losses)

        losses = repeat(n.max() - n.min() + 1, own_row, table[0])
        last = recurrence.last_segment(table, jnp.int32(most - 1), n)[0]
        return jnp.concatenate([losses[1:], last[None]])

    kind = search.spec.kind
    light = (kind is L2 and d <= 8) or (issubclass(kind, Linear) and size * (d + 1) <= 400)
    return in_lanes(run, search.lanes(size, d), light)


class _Dense(Search):
    """The whole search runs when its result is read, so it has no stages."""

    spec: Spec

    @property
    def layers(self) -> int:
        raise NotImplementedError

    def _numbers(self, n: int, d: int) -> int:
        kind = self.spec.kind
        grown = issubclass(kind, SummaryCost) or _tries_every_median(self.spec, n)
        return n * (self.layers + d) + (8 * kind.score_size(n, d) if grown else n * n)

    def lanes(self, n: int, d: int) -> int:
        """The series that are solved at once."""
        return min(LANES, power_below(_NUMBERS / self._numbers(n, d)))

    def work(self, n: int, d: int) -> float:
        pairs = n * min(n / 2, self.spec.max_size or n)
        return pairs * (self.layers + self.spec.kind.effort * d / 2) / 8  # in vectors

    def footprint(self, n: int, d: int) -> float:
        return LANES_FOOTPRINT * LANES / self.lanes(n, d)

    def memory(self, n: int, d: int) -> float:
        return 3.0 * self._numbers(n, d)

    def stages(self, n: int, d: int) -> int:
        return 0

    def start(self, series: Series, penalty: Array | None = None) -> Any:
        return penalty

    def advance(self, series: Series, state: Any, stage: Array) -> Any:
        return state

    def _run(self, series: Series, result: str, penalty: Any = None, ks: Any = None) -> Any:
        rows, (form, data) = series.rows, _runs_of(series)
        latest = series.latest_start().astype(rows.x.dtype) if series.counts_observed else None
        program = _program(self, form, *rows.x.shape, result)
        return program(data, latest, jnp.asarray(rows.n, jnp.int32), penalty, ks)


class DensePath(_Dense, PathSearch):
    """The search for every k, in O(k n^2) time."""

    @property
    def layers(self) -> int:
        return self.max_k

    def losses(self, series: Series, state: None) -> Array:
        return series.checked(self._run(series, "losses"))

    def partitions(self, series: Series, state: None, ks: Array) -> Partitions:
        ends, losses = self._run(series, "partitions", ks=ks)
        return Partitions(ends, series.checked(losses))

    def prefix_losses(self, series: Series, state: None) -> Array:
        return self._run(series, "table")[1:, 1:].T


class DensePenalty(_Dense, PenaltySearch):
    """The search under a penalty, in O(n^2) time."""

    @property
    def layers(self) -> int:
        return 1

    def partition(self, series: Series, state: Array) -> Partitions:
        backwards, loss = self._run(series, "partitions", penalty=state)
        return Partitions(in_order(backwards), series.checked(loss))
