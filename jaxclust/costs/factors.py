"""Costs that need a segment's scatter matrix: regression, and the normal likelihood.

The matrix is kept as U'DU, with U unit upper triangular, and is updated by Gentleman's Givens
rotations without square roots. Pivot i is then the residual sum of squares of column i given the
columns before it. It only ever grows, so a close fit does not cancel.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.kernel import Rows
from jaxclust.costs.base import add_columns, ratio, resolution, segment_of
from jaxclust.costs.moments import Mean, check_squares, merge_means
from jaxclust.costs.summaries import SummaryCost, pick


class Factor(NamedTuple):
    """A mean and the leading rows of the factor of the scatter about it.

    Attributes:
        pivots: The leading entries of D.
        slopes: For each pivot, its row of U to the right of the diagonal.
        rest: The residual sum of squares of all later columns, given the leading ones.
    """

    mean: Mean
    pivots: tuple[Array, ...]
    slopes: tuple[Array, ...]
    rest: Array


def _single_rows(x: Array, weights: Array, leading: int) -> Factor:
    zero = jnp.zeros_like(weights[None])
    slopes = tuple(jnp.zeros_like(x.T[i + 1 :]) for i in range(leading))
    return Factor(Mean.of_rows(x, weights), (zero,) * leading, slopes, zero)


def _rotate_in(factor: Factor, row: Array, weight: Array, first: int) -> Factor:
    """Add a weighted row, which holds the columns from `first` on."""
    pivots, slopes = list(factor.pivots), list(factor.slopes)
    noise = 64 * float(jnp.finfo(row.dtype).eps)
    bulk = jnp.abs(row)
    for i in range(first, len(pivots)):
        # What rounding leaves of a collinear column must not pass for a new direction.
        lead = row[:1] if i == first else jnp.where(jnp.abs(row[:1]) > noise * bulk[:1], row[:1], 0)
        pivot = pivots[i] + weight * lead * lead
        kept = jnp.where(pivot > 0, ratio(pivots[i], pivot), 1)
        fitted = lead * slopes[i]
        slopes[i] = kept * slopes[i] + ratio(weight * lead, pivot) * row[1:]
        row, bulk = row[1:] - fitted, bulk[1:] + jnp.abs(fitted)
        pivots[i], weight = pivot, weight * kept
    rest = factor.rest + add_columns(weight * row * row)[None]
    return Factor(factor.mean, tuple(pivots), tuple(slopes), rest)


def _merge(left: Factor, right: Factor) -> Factor:
    mean, gap, weight = merge_means(left.mean, right.mean)
    merged = left._replace(mean=mean, rest=left.rest + right.rest)
    for i, (pivot, slope) in enumerate(zip(right.pivots, right.slopes, strict=True)):
        merged = _rotate_in(merged, jnp.concatenate([jnp.ones_like(slope[:1]), slope]), pivot, i)
    return _rotate_in(merged, gap, weight, 0)


class Linear(SummaryCost):
    """The residual sum of squares of a regression with an intercept, fitted in each segment.

    Attributes:
        covariates: `(n,)` or `(n, p)`; for a batch also `(B, n, p)` or a list. By default the
            row's position, which gives each segment a trend of its own.
    """

    covariates: Any = None

    likelihood: ClassVar[bool] = False
    shifts: ClassVar[bool] = True
    power: ClassVar[int | None] = 2
    effort: ClassVar[float] = 40.0

    def regressors(self) -> int:
        """The covariates besides the intercept."""
        shape = jnp.shape(self.covariates) if self.covariates is not None else ()
        return shape[-1] if len(shape) > 1 else 1

    def design(self, x: Array) -> Array:
        """The covariates, and then the responses."""
        given = jnp.arange(len(x)) if self.covariates is None else self.covariates
        columns = jnp.asarray(given, x.dtype).reshape(len(given), -1)
        return jnp.hstack([jnp.pad(columns, ((0, len(x) - len(columns)), (0, 0))), x])

    def responses(self, d: int) -> int:
        """How many of the `d` columns are fitted."""
        return d

    def min_size(self, d: int) -> int:
        return self.regressors() + 2

    def parameters(self, d: int) -> int:
        return self.responses(d) * (self.regressors() + 1)

    def check(self, rows: Rows) -> Array:
        return check_squares(rows)

    def summarize(self, x: Array, weights: Array) -> Factor:
        return _single_rows(self.design(x), weights, self.regressors())

    def merge(self, left: Factor, right: Factor) -> Factor:
        return _merge(left, right)

    def value(self, summary: Factor, context: None) -> Array:
        return summary.rest[0]

    def residuals(self, rows: Rows, ends: Array) -> Array:
        """The responses less the fit of their segment."""
        labels = jnp.minimum(segment_of(ends, rows.size), len(ends) - 1)
        fit = pick(self.of_segments(rows, ends), labels)
        left = (self.design(rows.x).T - fit.mean.anchor) - fit.mean.offset
        for slope in fit.slopes:
            left = left[1:] - left[:1] * slope
        return left.T


class Regression(Linear):
    """`Linear` with its covariates as the first columns of `x`, where batching can handle them."""

    count: int = dataclasses.field(default=1, metadata={"static": True})

    def regressors(self) -> int:
        return self.count

    def design(self, x: Array) -> Array:
        return x

    def responses(self, d: int) -> int:
        return d - self.count


class Normal(SummaryCost):
    """Length times the log determinant of the covariance. Finds changes of level and of spread.

    The likelihood is maximised with each column's variance, given the columns before it, held to
    at least `resolution**2 / 12`, the variance of rounding. A flat stretch therefore has a finite
    cost, and a segment above that floor has the plain one.

    Attributes:
        resolution: The step to which the data are rounded: a number, or one for each column.
            By default the least gap between two values of the column.
    """

    resolution: Any = None

    shifts: ClassVar[bool] = True
    effort: ClassVar[float] = 60.0
    needs_observed: ClassVar[bool] = True
    domain: ClassVar[str] = "a positive resolution"

    def min_size(self, d: int) -> int:
        return d + 1

    def parameters(self, d: int) -> int:
        return d * (d + 3) // 2

    def check(self, rows: Rows) -> Array:
        return jnp.maximum(super().check(rows), check_squares(rows))

    def accepts(self, x: Array) -> Array:
        return jnp.full(x.shape, self.resolution is None or jnp.all(self.resolution > 0))

    def context(self, x: Array, weights: Array) -> Array:
        x = lax.stop_gradient(x)
        step = resolution(x, weights) if self.resolution is None else self.resolution
        floor = jnp.broadcast_to(jnp.asarray(step, x.dtype), x.shape[1:]) ** 2 / 12
        return jnp.maximum(floor, float(jnp.finfo(x.dtype).tiny))

    def summarize(self, x: Array, weights: Array) -> Factor:
        return _single_rows(x, weights, x.shape[1] - 1)

    def merge(self, left: Factor, right: Factor) -> Factor:
        return _merge(left, right)

    def value(self, summary: Factor, context: Array) -> Array:
        weight = summary.mean.weight[0]
        scatters = (*summary.pivots, summary.rest)
        terms = [floored_log(ratio(s[0], weight), context[i]) for i, s in enumerate(scatters)]
        return weight * sum(terms[1:], terms[0])


def floored_log(scale: Array, floor: Array) -> Array:
    """The least of `log(s) + scale / s - 1` over `s >= floor`: `log(scale)` above the floor."""
    low = scale < floor
    return jnp.log(jnp.where(low, floor, scale)) + jnp.where(low, scale - floor, 0) / floor
