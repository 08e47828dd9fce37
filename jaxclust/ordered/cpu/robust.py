"""Every diameter under the absolute and Huber losses, at a constant cost for each.

Either loss of a run of rows is convex in the run's centre, and quadratic between *knots*: the
values, or the values plus and minus the threshold. A new row moves the best centre past few knots,
so the centre walks along a linked list of them in sorted order. The list for the runs from one
start is made by unlinking all later rows, which then link in again in turn (Knuth's dancing links).
The loss only ever grows by positive terms, so it keeps its digits.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.kernel import Rows
from jaxclust.costs.huber import Huber, huber_loss, knots
from jaxclust.costs.median import L1
from jaxclust.ordered.cpu.pruned.runs import item, with_item
from jaxclust.ordered.search import span
from jaxclust.runtime.cpu.compiler import materialize, native
from jaxclust.runtime.cpu.extremes import greater, lesser
from jaxclust.runtime.cpu.scalars import repeat


def robust_diameters(rows: Rows, cost: L1 | Huber) -> Array:
    """`[last row, start]`: the cost of every segment. Zero where the start comes later."""
    x, w, n = rows.x, rows.weights, jnp.asarray(rows.n, jnp.int32)
    thresholds = cost.thresholds(x, w) if isinstance(cost, Huber) else None

    def add_column(matrix: Array, column: tuple[Array, Array | None]) -> tuple[Array, None]:
        values, threshold = column
        if threshold is None:
            order = lax.sort((values, span(0, len(x))), num_keys=1)[1]
            places = [values[order], jnp.zeros_like(values)]
        else:
            order, *places = knots(values, threshold)
        ranks = jnp.zeros_like(order).at[order].set(span(1, len(order)), unique_indices=True)
        # A knot's jump in slope for the absolute loss, and in curvature for Huber's.
        jumps = jnp.where(order < len(x), 2, -2) * w[order % len(x)]
        table = jnp.pad(jnp.stack([*places, jumps], axis=1), ((1, 1), (0, 0)), mode="edge")
        return _add_losses(
            matrix, table, ranks.reshape(-1, len(x)).T, values, w, n, threshold
        ), None

    return lax.scan(add_column, jnp.zeros((len(x), len(x)), x.dtype), (x.T, thresholds))[0].T


class _Centre(NamedTuple):
    """A knot, the run's loss with its centre there, and the loss's derivatives just above it."""

    knot: Array
    loss: Array
    slope: Array
    curvature: Array


@dataclasses.dataclass(frozen=True)
class _Walk:
    """The moves of the centre that one new row causes.

    Attributes:
        table: `[knot]`: its value, its signed threshold and its jump. The ends are sentinels.
        links: `[knot]`: its neighbours below and above, the new row's knots included.
        own: The new row's knots.
        threshold: None for the absolute loss.
    """

    table: Array
    links: Array
    own: tuple[Array, ...]
    x: Array
    w: Array
    threshold: Array | None

    def _jump(self, knot: Array) -> Array:
        return jnp.where(
            (knot == self.own[0]) | (knot == self.own[-1]), 0, item(self.table, knot, 2)
        )

    def _gap(self, low: Array, high: Array) -> Array:
        gap = item(self.table, high, 0) - item(self.table, low, 0)
        if self.threshold is None:
            return gap
        return gap + (item(self.table, high, 1) - item(self.table, low, 1))

    def with_row(self, centre: _Centre) -> _Centre:
        """The centre of the earlier rows, with the new one counted."""
        knot, loss, slope, curvature = centre
        residual = item(self.table, knot, 0) - self.x
        if self.threshold is None:
            own, rise = jnp.abs(residual), jnp.where(knot < self.own[0], -self.w, self.w)
            return _Centre(knot, loss + self.w * own, slope + rise, curvature)
        own, rise = huber_loss(residual + item(self.table, knot, 1), self.threshold)
        bend = jnp.where((knot >= self.own[0]) & (knot < self.own[1]), 2 * self.w, 0)
        return _Centre(knot, loss + self.w * own, slope + self.w * rise, curvature + bend)

    def _moved(self, centre: _Centre, up: Array) -> _Centre:
        knot, loss, slope, curvature = centre
        other = item(self.links, knot, up)
        gap = self._gap(knot, other)
        left, met = jnp.where(up, 0, self._jump(knot)), jnp.where(up, self._jump(other), 0)
        if self.threshold is None:
            return _Centre(other, loss + (slope - left) * gap, slope - left + met, curvature)
        # No row is quadratic across a long gap, whatever rounding has left of the curvature.
        curvature = jnp.where(jnp.abs(gap) < 3 * self.threshold, curvature - left, 0)
        loss += (slope + curvature * gap / 2) * gap
        return _Centre(other, loss, slope + curvature * gap, curvature + met)

    def settle(self, centre: _Centre) -> _Centre:
        """The centre at the first knot above which the loss rises, with the new row counted."""

        def step(state: tuple[_Centre, Array]) -> tuple[_Centre, Array]:
            up = self.with_row(state[0]).slope < 0
            moved = self._moved(state[0], up)
            rises = self.with_row(moved).slope >= 0
            go = (moved.knot > 0) & (moved.knot < len(self.table) - 1) & (up | rises)
            centre = jax.tree.map(lambda a, b: jnp.where(go, a, b), moved, state[0])
            return centre, go & (up != rises)

        return self.with_row(lax.while_loop(lambda s: s[1], step, (centre, jnp.bool_(True)))[0])

    def least(self, centre: _Centre) -> Array:
        """The least loss, which for Huber's lies between a settled centre and the knot below."""
        if self.threshold is None:
            return centre.loss
        curvature = centre.curvature - item(self.table, centre.knot, 2)
        gap = self._gap(item(self.links, centre.knot, 0), centre.knot)
        step = lesser(centre.slope / greater(curvature, 0 * gap + jnp.finfo(gap.dtype).tiny), gap)
        return greater(centre.loss - centre.slope * step / 2, 0 * gap)


@native
def _add_losses(
    matrix: Array, table: Array, ranks: Array, x: Array, w: Array, n: Array, threshold: Any
) -> Array:
    """The matrix `[start, last row]` plus one column's losses. Row i has the knots `ranks[i]`."""
    size, zero = len(x), jnp.zeros((), x.dtype)

    def knots_of(row: Array) -> tuple[Array, ...]:
        return tuple(item(ranks, row, side) for side in range(ranks.shape[1]))

    def relink(links: Array, knot: Array, present: bool) -> Array:
        below, above = materialize(lambda: (item(links, knot, 0), item(links, knot, 1)))
        links = with_item(links, knot if present else above, below, 1)
        return with_item(links, knot if present else below, above, 0)

    def unlink(links: Array, last: Any, count: Any) -> Array:
        def one(back: Array, links: Array) -> Array:
            return functools.reduce(
                lambda a, knot: relink(a, knot, False), knots_of(last - back)[::-1], links
            )

        return repeat(count, one, links)

    def from_start(start: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def add_row(i: Array, state: tuple[Array, Array, _Centre]) -> tuple[Array, Array, _Centre]:
            (matrix, links, centre), row = state, start + i
            links = functools.reduce(lambda a, knot: relink(a, knot, True), knots_of(row), links)
            walk = _Walk(table, links, knots_of(row), item(x, row), item(w, row), threshold)
            centre = walk.settle(centre)
            return (
                with_item(matrix, item(matrix, start, row) + walk.least(centre), start, row),
                links,
                centre,
            )

        first = (
            state[0],
            unlink(state[1], n - 1, n - start),
            _Centre(knots_of(start)[0], zero, zero, zero),
        )
        matrix, links, _ = repeat(n - start, add_row, first)
        return matrix, unlink(links, start, 1)

    links = span(0, len(table))[:, None] + jnp.array([[-1, 1]], jnp.int32)
    return repeat(n, from_start, (matrix, unlink(links, size - 1, size - n)))[0]
