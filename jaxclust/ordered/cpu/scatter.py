"""The runs of squared error, regression and the normal cost: the scatter about the mean.

A new row adds `weight * outer(gap, gap)` to the scatter, where `gap` leads to it from the mean.
Without weights a run keeps the sum of its rows' distances from the newest one. Only the steps
between neighbours enter that, so an offset costs no digits. With weights a run keeps a `Mean`,
since a row of little weight may lie anywhere.
"""

import copy
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.costs.base import add_columns
from jaxclust.costs.factors import Factor, FactorCost, Linear, Regression, is_rounding
from jaxclust.costs.moments import Mean
from jaxclust.ordered.cpu.runs import Runs
from jaxclust.runtime.cpu.compiler import materialize
from jaxclust.runtime.cpu.elementary import with_vector_logs
from jaxclust.runtime.cpu.extremes import unmasked
from jaxclust.runtime.cpu.scalars import get, put, repeat


class ScatterRuns(Runs):
    """From `data`, `[row, column, lane]`: the step into each row and a 0, or with weights the rows.

    Attributes:
        groups: The `p` leading columns, if the cost has any, and the others. The leading ones have
            a single lane where all series share them, and so are factored once.
    """

    def __init__(self, cost: Any, context: Any, data: Array, w: Array | None) -> None:
        self.cost, self.context, self.data, self.w = cost, context, data, w
        self.p = p = cost.leading(data.shape[1]) if isinstance(cost, FactorCost) else 0
        self.groups = [data[:, :p], data[:, p:]] if p else [data]
        self.zeros = jnp.zeros_like(data[0, 0])
        self.block = 1 if p > 3 else 3 if p or w is not None else 5

    def forward(self, fill: Callable[[Runs], Array]) -> Array:
        if self.w is not None or not isinstance(self.cost, Linear) or len(self.zeros) < 4:
            return fill(self)
        shared, design = copy.copy(self), self.groups[0]
        shared.groups, shared.block = [design[..., :1], self.groups[1]], 3
        if not isinstance(self.cost, Regression):
            return fill(shared)
        alike = (design == design[..., :1]).all()
        return lax.cond(alike, lambda: fill(shared), lambda: fill(self))

    def empty(self, count: int) -> Any:
        gaps = [jnp.repeat(jnp.zeros_like(group[0, :, None]), count, 1) for group in self.groups]
        one = self._zeros(1, count)
        means = gaps if self.w is None else Mean(one, *[jnp.concatenate(gaps)] * 2)
        slopes = [jnp.repeat(gap[None], self.p, 0) for gap in gaps]
        return means, (gaps[0], gaps[0], slopes) if self.p else (), one

    def add(self, runs: Any, row: Array, held: Array, backward: bool) -> tuple[Any, Array]:
        means, factor, rest = runs
        if self.w is None:
            count = jnp.where(held > 0, held, 0)[None]
            total, weight = count + 1, 1 / jnp.where(count > 0, count * (count + 1), 1)
            steps = [get(group, row + backward)[:, None] for group in self.groups]
            means = gaps = materialize(
                lambda: [gap + count * step for gap, step in zip(runs[0], steps, strict=True)]
            )
        else:
            means, gap, weight = self._add_to_mean(means, row, held)
            total, gaps = means.weight, jnp.split(gap, [self.p] if self.p else [])
        gap = gaps[-1]
        if self.p:
            factor, gap, weight = self._rotate_in(factor, gaps, weight)
        rest = _add_squares(rest, gap, weight)
        if not isinstance(self.cost, FactorCost) or not self.cost.likelihood:
            return (means, factor, rest), rest[0]
        summary = Factor(Mean(total, gap, gap), factor[0] if factor else rest[:0], gap, rest)
        costs = materialize(lambda: with_vector_logs(self.cost.value)(summary, self.context))
        return (means, factor, rest), costs

    def _add_to_mean(self, mean: Mean, row: Array, held: Array) -> tuple[Mean, Array, Array]:
        """`merge_means` for one row."""
        assert self.w is not None
        x = get(self.data, row)[:, None]
        own = jnp.where(held >= 0, get(self.w, row)[None], 0)[None]
        gap = materialize(lambda: (x - mean.anchor) - mean.offset)
        inverse = materialize(lambda: 1 / (mean.weight + own + jnp.finfo(x.dtype).tiny))
        heavier = own > mean.weight
        moved = jnp.where(heavier, -mean.weight, own) * inverse * gap
        offset = materialize(lambda: jnp.where(heavier, 0, mean.offset) + moved)
        anchor = materialize(lambda: unmasked(jnp.where(heavier, x, mean.anchor), x))
        return Mean(mean.weight + own, anchor, offset), gap, mean.weight * inverse * own

    def _rotate_in(self, factor: Any, gaps: list[Array], weight: Array) -> tuple[Any, Array, Array]:
        """Gentleman's Givens rotations without square roots, and what they leave of the gap."""
        pivots, scatters, slopes = factor
        if self.p > 1:
            scatters = materialize(lambda: factor[1] + weight * gaps[0] * gaps[0])

        def rotate(i: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
            pivots, slopes, gaps, weight = state
            old, lead = materialize(lambda: get(state[0], i)[None]), get(gaps[0], i)[None]
            if self.p > 1:
                lost, given = is_rounding(weight * lead * lead, get(scatters, i)[None]), lead
                lead = materialize(lambda: jnp.where(lost, 0, given))
            pivot = materialize(lambda: old + weight * lead * lead)
            gain = materialize(lambda: weight * lead / jnp.where(pivot > 0, pivot, 1))
            kept = materialize(lambda: jnp.where(pivot > 0, old / pivot, 1))

            def turned(slopes: Array, gap: Array) -> tuple[Array, Array]:
                slope = get(slopes, i)
                new = materialize(lambda: kept * slope + gain * gap)
                return put(slopes, new, i), materialize(lambda: gap - lead * slope)

            design = turned(slopes[0], gaps[0]) if self.p > 1 else (slopes[0], gaps[0])
            slopes, gaps = map(list, zip(design, turned(slopes[1], gaps[1]), strict=True))
            return put(pivots, pivot, i), slopes, gaps, weight * kept

        state = pivots, slopes, gaps, jnp.broadcast_to(weight, gaps[0][:1].shape)
        state = rotate(0, state) if self.p == 1 else repeat(self.p, rotate, state)
        return (state[0], scatters, state[1]), state[2][1], state[3]


def _add_squares(total: Array, gap: Array, weight: Array) -> Array:
    if len(gap) <= 8:
        return materialize(lambda: total + add_columns(gap * weight * gap)[None])
    return repeat(len(gap), lambda j, total: total + get(gap, j)[None] ** 2 * weight, total)
