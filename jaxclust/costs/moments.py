"""Means that merge without losing digits, and the squared-error cost."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.kernel import Rows
from jaxclust.core.status import Status, first_status
from jaxclust.costs.base import add_columns, ratio, segment_of
from jaxclust.costs.summaries import SummaryCost
from jaxclust.runtime.cpu.scalars import as_integers


class Mean(NamedTuple):
    """A weighted mean as `anchor + offset`, where the anchor is one of the values averaged.

    Two nearby anchors subtract exactly, so the gap between two means keeps its digits even when
    the level is a million times the noise.
    """

    weight: Array
    anchor: Array
    offset: Array

    @classmethod
    def of_rows(cls, x: Array, weights: Array) -> "Mean":
        """Each row as a mean of its own."""
        return cls(weights[None], x.T, jnp.zeros_like(x.T))


def merge_means(left: Mean, right: Mean) -> tuple[Mean, Array, Array]:
    """The pooled mean, the gap from left to right, and the weight of that gap in a sum of squares.

    This is the update of Chan, Golub and LeVeque.
    """
    weight = left.weight + right.weight
    gap = (right.anchor - left.anchor) + (right.offset - left.offset)
    keep_left = left.weight > right.weight
    share = ratio(jnp.where(keep_left, right.weight, -left.weight), weight)
    anchor = jnp.where(keep_left, left.anchor, right.anchor)
    offset = jnp.where(keep_left, left.offset, right.offset) + share * gap
    return Mean(weight, anchor, offset), gap, ratio(left.weight * right.weight, weight)


def check_squares(rows: Rows) -> Array:
    """`OVERFLOW` if sums of squared differences would leave the floating-point range."""
    if rows.w is None and not rows.padded:
        origin, seen = rows.x[:1], jnp.ones((1, 1), bool)
    else:
        seen = (rows.weights > 0)[:, None]
        origin = rows.x[jnp.argmax(seen)][None]
    widest = as_integers(jnp.where(seen, jnp.abs(rows.x - origin), 0)).max()
    spread = lax.bitcast_convert_type(widest, rows.x.dtype)
    info, weight = jnp.finfo(rows.x.dtype), rows.weights.sum()
    squares = spread * spread * weight
    small = (spread > 0) & (squares < rows.size * (float(info.tiny) / float(info.eps)))
    large = ~(squares < float(info.max) / (8 * rows.x.shape[1]))
    weighty = ~(weight < float(info.max) ** 0.5) | (weight < float(info.tiny) ** 0.25)
    return first_status((small | large | weighty, Status.OVERFLOW))


def centred(x: Array, weights: Array, labels: Array, count: int) -> Array:
    """`x` less the weighted mean of its segment. Labels of `count` or more mark padding."""

    def per_segment(reduce: Any, values: Array) -> Array:
        return reduce(values, labels, count + 1, indices_are_sorted=True)

    w = weights[:, None]
    seen = jnp.where(w > 0, lax.stop_gradient(x), -jnp.inf)
    top = per_segment(jax.ops.segment_max, seen)
    x = x - jnp.where(jnp.isfinite(top), top, 0)[labels]
    weight = per_segment(jax.ops.segment_sum, w)
    for _ in range(2):  # the second pass removes what the long sums of the first rounded away
        x = x - ratio(per_segment(jax.ops.segment_sum, w * x), weight)[labels]
    return x


class Moments(NamedTuple):
    """A mean, and the sum of squares about it over all columns."""

    mean: Mean
    squares: Array


class L2(SummaryCost):
    """The weighted sum of squared distances from the segment's mean. Finds changes of level."""

    likelihood: ClassVar[bool] = False
    shifts: ClassVar[bool] = True
    power: ClassVar[int | None] = 2
    effort: ClassVar[float] = 4.0

    def check(self, rows: Rows) -> Array:
        return check_squares(rows)

    def summarize(self, x: Array, weights: Array) -> Moments:
        return Moments(Mean.of_rows(x, weights), jnp.zeros_like(weights[None]))

    def merge(self, left: Moments, right: Moments) -> Moments:
        mean, gap, weight = merge_means(left.mean, right.mean)
        return Moments(mean, left.squares + right.squares + add_columns(weight * gap * gap)[None])

    def value(self, summary: Moments, context: None) -> Array:
        return summary.squares[0]

    def total(self, rows: Rows, ends: Array) -> Array:
        residuals = centred(rows.x, rows.weights, segment_of(ends, rows.size), len(ends))
        return (rows.weights[:, None] * residuals * residuals).sum()
