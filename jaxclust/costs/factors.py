"""Costs that need a segment's scatter matrix: regression, and the normal likelihood.

The matrix is kept as U'DU, with U unit upper triangular. Pivot i of D is then the residual sum of
squares of column i given the columns before it. Pivots are sums of squares of residuals, never
differences of sums, so a close fit does not cancel.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.kernel import Rows
from jaxclust.costs.base import add_columns, ratio, resolution, segment_of
from jaxclust.costs.moments import Mean, check_squares, merge_means
from jaxclust.costs.summaries import SummaryCost, by_column, pick


class Factor(NamedTuple):
    """A mean and the leading rows of the factor of the scatter about it.

    Attributes:
        pivots: The p leading entries of D.
        slopes: The p leading rows of U, one after another.
        rest: The residual sum of squares of all later columns, given the leading ones.
    """

    mean: Mean
    pivots: Array
    slopes: Array
    rest: Array


def is_rounding(pivot: Array, scatter: Array) -> Array:
    """Whether a pivot is only what rounding leaves of a collinear column with this scatter."""
    return pivot <= (64 * float(jnp.finfo(pivot.dtype).eps)) ** 2 * scatter


class FactorCost(SummaryCost):
    """A cost whose summary is a `Factor`."""

    shifts: ClassVar[bool] = True

    @classmethod
    def score_size(cls, n: int, d: int) -> int:
        return 4 * (d + 1) ** 2

    def design(self, x: Array) -> Array:
        """The columns whose scatter is wanted."""
        return x

    def leading(self, columns: int) -> int:
        """The pivots to keep apart."""
        raise NotImplementedError

    def summarize(self, x: Array, weights: Array) -> Factor:
        x = self.design(x)
        p, (n, columns) = self.leading(x.shape[1]), x.shape
        zeros = (jnp.zeros((count, n), x.dtype) for count in (p, p * columns, 1))
        return Factor(Mean.of_rows(x, weights), *zeros)

    def merge(self, left: Factor, right: Factor) -> Factor:
        """Modified Gram-Schmidt on the weighted rows of both factors and the gap between means."""
        mean, gap, weight = merge_means(left.mean, right.mean)
        p, (columns, *positions) = len(left.pivots), gap.shape

        def stacked(parts: tuple[Array, ...]) -> Array:
            return jnp.concatenate([jnp.broadcast_to(a, (len(a), *positions)) for a in parts])

        weights = stacked((left.pivots, right.pivots, weight))[:, None]
        rows = stacked((left.slopes, right.slopes, gap)).reshape(2 * p + 1, *gap.shape)
        scatters = add_columns(weights * rows * rows)
        column = jnp.arange(columns, dtype=jnp.int32).reshape(-1, *[1] * len(positions))

        def eliminate(rows: Array, i: Any) -> tuple[Array, tuple[Array, Array]]:
            lead = rows[:, i][:, None]
            products = add_columns(weights * lead * rows)
            pivot = jnp.where(is_rounding(products[i], scatters[i]), 0, products[i])[None]
            slopes = jnp.where((column >= i) & (pivot > 0), ratio(products, pivot), 0)
            return rows - lead * slopes[None], (pivot[0], slopes)

        if p == 1:
            rows, (pivots, slopes) = eliminate(rows, 0)
        else:  # a loop compiles in the same time for any p
            rows, (pivots, slopes) = lax.scan(eliminate, rows, jnp.arange(p, dtype=jnp.int32))
        rest = left.rest + right.rest + add_columns(add_columns(weights * rows[:, p:] ** 2))[None]
        return Factor(
            mean, pivots.reshape(p, *positions), slopes.reshape(p * columns, *positions), rest
        )


class Linear(FactorCost):
    """The residual sum of squares of a regression with an intercept, fitted in each segment.

    Attributes:
        covariates: `(n,)` or `(n, p)`; for a batch also `(B, n, p)` or a list. By default the
            row's position, which gives each segment a trend of its own.
    """

    covariates: Any = None

    likelihood: ClassVar[bool] = False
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

    def leading(self, columns: int) -> int:
        return self.regressors()

    def value(self, summary: Factor, context: None) -> Array:
        return summary.rest[0]

    def residuals(self, rows: Rows, ends: Array) -> Array:
        """The responses less the fit of their segment."""
        labels = jnp.minimum(segment_of(ends, rows.size), len(ends) - 1)
        fit = pick(self.of_segments(rows, ends), labels)
        left = (self.design(rows.x).T - fit.mean.anchor) - fit.mean.offset
        for i, slopes in enumerate(jnp.split(fit.slopes, self.regressors())):
            left = left - left[i][None] * slopes
        return left[self.regressors() :].T


class Regression(Linear):
    """`Linear` with its covariates as the first columns of `x`, where batching can handle them."""

    count: int = dataclasses.field(default=1, metadata={"static": True})

    def regressors(self) -> int:
        return self.count

    def design(self, x: Array) -> Array:
        return x

    def responses(self, d: int) -> int:
        return d - self.count


class Normal(FactorCost):
    """Length times the log determinant of the covariance. Finds changes of level and of spread.

    The likelihood is maximised with each column's variance, given the columns before it, held to
    at least `resolution**2 / 12`, the variance of rounding. A flat stretch therefore has a finite
    cost, and a segment above that floor has the plain one.

    Attributes:
        resolution: The step to which the data are rounded: a number, or one for each column.
            By default the least gap between two values of the column.
    """

    resolution: Any = None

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

    def leading(self, columns: int) -> int:
        return columns - 1

    def value(self, summary: Factor, context: Array) -> Array:
        weight, scatters = summary.mean.weight, jnp.concatenate([summary.pivots, summary.rest])
        logs = floored_log(ratio(scatters, weight), by_column(context, scatters))
        return weight[0] * add_columns(logs)


def floored_log(scale: Array, floor: Array) -> Array:
    """The least of `log(s) + scale / s - 1` over `s >= floor`: `log(scale)` above the floor."""
    low = scale < floor
    return jnp.log(jnp.where(low, floor, scale)) + jnp.where(low, scale - floor, 0) * (1 / floor)
