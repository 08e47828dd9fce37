"""The costs of runs of rows that grow by one row at a time, as the dense search reads them.

Arrays are `[column, run, lane]`. Each step is materialized, since XLA would otherwise repeat it
inside every later one.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.costs.base import add_columns
from jaxclust.costs.factors import Factor, FactorCost, is_rounding
from jaxclust.costs.huber import Huber
from jaxclust.costs.median import L1
from jaxclust.costs.moments import L2, Mean
from jaxclust.costs.summaries import SummaryCost
from jaxclust.ordered.cpu.robust import robust_diameters
from jaxclust.ordered.fisher import diameter_matrix
from jaxclust.ordered.search import Series, span
from jaxclust.runtime.cpu.compiler import materialize
from jaxclust.runtime.cpu.extremes import unmasked
from jaxclust.runtime.cpu.logarithm import with_vector_logs
from jaxclust.runtime.cpu.scalars import get, part, put, repeat


def runs_of(series: Series) -> tuple[type["Runs"], tuple[Any, ...]]:
    """The quickest form of runs for one series, and its arguments before they become lanes."""
    rows, cost = series.rows, series.cost
    if isinstance(cost, SummaryCost):
        context = cost.context(rows.x, rows.weights)
        if not isinstance(cost, L2 | FactorCost):
            return MergedRuns, (cost, context, cost.summarize(rows.x, rows.weights))
        x = cost.design(rows.x) if isinstance(cost, FactorCost) else rows.x
        return ScatterRuns, (cost, context, x if rows.w is not None else x[1:] - x[:-1], rows.w)
    if isinstance(cost, L1 | Huber):
        return StoredRuns, (robust_diameters(rows, cost),)
    return StoredRuns, (series.marked(diameter_matrix(series, 128)),)


class Runs:
    """Runs of rows in every lane. A subclass defines `add`, or else `extend` and `prepend`.

    Attributes:
        zeros: One for each lane.
    """

    zeros: Array

    def empty(self, count: int) -> Any:
        """That many runs of no rows."""
        raise NotImplementedError

    def add(self, runs: Any, row: Array, held: Array, backward: bool) -> tuple[Any, Array]:
        """The runs of `held` rows with one more, and their costs. Below 0, a run has not begun."""
        raise NotImplementedError

    def extend(self, runs: Any, first: Array, count: int, row: Array) -> tuple[Any, Array]:
        """Append a row to the runs from `count` starts, and give their costs `[run, lane]`."""
        held = (row - span(first, count)).astype(self.zeros.dtype)
        return self.add(runs, row, held[:, None], False)

    def prepend(self, run: Any, row: Array, end: Array) -> tuple[Any, Array]:
        """Prepend a row to the run up to each lane's `end`, a float, and give its cost."""
        run, cost = self.add(run, row, (end - (row + 1).astype(end.dtype))[None], True)
        return run, cost[0]

    def _zeros(self, *shape: int) -> Array:
        return jnp.broadcast_to(self.zeros, (*shape, len(self.zeros)))


class StoredRuns(Runs):
    """Any cost, from its matrix `[last row, start, lane]`."""

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.zeros = matrix, jnp.zeros_like(matrix[0, 0])

    def empty(self, count: int) -> None:
        return None

    def extend(self, runs: None, first: Array, count: int, row: Array) -> tuple[None, Array]:
        # Flat, so that a block of starts may run over the end of a row.
        flat = self.matrix.reshape(-1, len(self.zeros))
        places = span(row * len(self.matrix) + first, count)
        return None, materialize(lambda: flat.at[places].get(mode="clip"))

    def prepend(self, run: None, row: Array, end: Array) -> tuple[None, Array]:
        last = jnp.maximum(end.astype(jnp.int32) - 1, 0)
        costs = self.matrix.at[last, row, span(0, len(end))]
        return None, materialize(lambda: costs.get(mode="promise_in_bounds"))


class MergedRuns(Runs):
    """Any cost with a summary, by its own `merge`."""

    def __init__(self, cost: SummaryCost, context: Any, rows: Any) -> None:
        self.cost, self.context, self.rows = cost, context, rows
        self.zeros = jnp.zeros_like(jax.tree.leaves(rows)[0][0, 0])

    def empty(self, count: int) -> Any:
        return jax.tree.map(lambda a: self._zeros(len(a), count), self.rows)

    def add(self, runs: Any, row: Array, held: Array, backward: bool) -> tuple[Any, Array]:
        def own(rows: Array) -> Array:
            return jnp.where(held[None] >= 0, lax.dynamic_slice_in_dim(rows, row, 1, 1), 0)

        runs = materialize(
            lambda: with_vector_logs(self.cost.merge)(runs, jax.tree.map(own, self.rows))
        )
        return runs, materialize(lambda: with_vector_logs(self.cost.value)(runs, self.context))


class ScatterRuns(Runs):
    """Squared error, regression and the normal cost, which need the scatter about the mean.

    A new row adds `weight * outer(gap, gap)` to the scatter, where `gap` leads to it from the mean.
    Without weights a run keeps the sum of its rows' distances from the newest one. Only `data`, the
    steps between neighbours, enter that, so an offset costs no digits. With weights, `data` holds
    the rows, and a run keeps a `Mean`, since a row of little weight may lie anywhere.
    """

    def __init__(self, cost: Any, context: Any, data: Array, w: Array | None) -> None:
        self.data = jnp.pad(data, ((1, 1), (0, 0), (0, 0))) if w is None else data
        self.cost, self.context, self.w, self.d = cost, context, w, data.shape[1]
        self.pivots = cost.leading(self.d) if isinstance(cost, FactorCost) else 0
        self.zeros = jnp.zeros_like(self.data[0, 0])

    def empty(self, count: int) -> Any:
        p, columns, one = self.pivots, self._zeros(self.d, count), self._zeros(1, count)
        factor = self._zeros(p, count), self._zeros(p, self.d - 1, count), self._zeros(p, count)
        return columns if self.w is None else Mean(one, columns, columns), factor if p else (), one

    def add(self, runs: Any, row: Array, held: Array, backward: bool) -> tuple[Any, Array]:
        mean, factor, rest = runs
        if self.w is None:
            count = jnp.where(held > 0, held, 0)[None]
            total, weight = count + 1, 1 / jnp.where(count > 0, count * (count + 1), 1)
            mean = gap = materialize(
                lambda: runs[0] + count * get(self.data, row + backward)[:, None]
            )
        else:
            mean, gap, weight = self._add_to_mean(mean, row, held)
            total = mean.weight
        if self.pivots:
            factor, gap, weight = self._rotate_in(factor, gap, weight)
        rest = _add_squares(rest, gap, weight)
        if not isinstance(self.cost, FactorCost) or not self.cost.likelihood:
            return (mean, factor, rest), rest[0]
        summary = Factor(Mean(total, gap, gap), factor[0] if factor else rest[:0], gap, rest)
        costs = materialize(lambda: with_vector_logs(self.cost.value)(summary, self.context))
        return (mean, factor, rest), costs

    def _add_to_mean(self, mean: Mean, row: Array, held: Array) -> tuple[Mean, Array, Array]:
        """`merge_means` for one row."""
        assert self.w is not None
        x, own = get(self.data, row)[:, None], jnp.where(held >= 0, get(self.w, row)[None], 0)[None]
        gap = materialize(lambda: (x - mean.anchor) - mean.offset)
        inverse = materialize(lambda: 1 / (mean.weight + own + jnp.finfo(x.dtype).tiny))
        weight = materialize(lambda: mean.weight * inverse * own)
        heavier = own > mean.weight
        moved = jnp.where(heavier, -mean.weight, own) * inverse * gap
        offset = materialize(lambda: jnp.where(heavier, 0, mean.offset) + moved)
        anchor = materialize(lambda: unmasked(jnp.where(heavier, x, mean.anchor), x))
        return Mean(mean.weight + own, anchor, offset), gap, weight

    def _rotate_in(self, factor: Any, gap: Array, weight: Array) -> tuple[Any, Array, Array]:
        """Gentleman's Givens rotations without square roots, and what they leave of the gap."""
        p, (pivots, slopes, scatters) = self.pivots, factor
        if p > 1:
            scatters = materialize(lambda: factor[2] + weight * gap[:p] * gap[:p])

        def rotate(i: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
            pivots, slopes, lead, later, weight = state
            old, slope = get(pivots, i)[None], get(slopes, i)
            if p > 1:
                gain, given = weight * lead * lead, lead
                lead = materialize(
                    lambda: jnp.where(is_rounding(gain, get(scatters, i)[None]), 0, given)
                )
            pivot = old + weight * lead * lead
            inverse = materialize(lambda: 1 / jnp.where(pivot > 0, pivot, 1))
            kept = materialize(lambda: jnp.where(pivot > 0, old * inverse, 1))
            left = materialize(lambda: later - lead * slope)
            slopes = put(slopes, kept * slope + weight * lead * inverse * later, i)
            following = part(left, (i,), lead.shape)
            return put(pivots, pivot, i), slopes, following, left, weight * kept

        state = pivots, slopes, gap[:1], gap[1:], jnp.broadcast_to(weight, gap[:1].shape)
        pivots, slopes, _, left, weight = rotate(0, state) if p == 1 else repeat(p, rotate, state)
        return (pivots, slopes, scatters), left[p - 1 :], weight


def _add_squares(total: Array, gap: Array, weight: Array) -> Array:
    if len(gap) <= 8:
        return materialize(lambda: total + add_columns(gap * weight * gap)[None])
    return repeat(len(gap), lambda j, total: total + get(gap, j)[None] ** 2 * weight, total)
