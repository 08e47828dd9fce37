"""The residuals of a partition, and what they say of the noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.core.precision import matmul
from jaxclust.costs.base import ratio, segment_of
from jaxclust.costs.factors import Linear, Normal
from jaxclust.costs.huber import Huber
from jaxclust.costs.median import L1
from jaxclust.costs.moments import centred
from jaxclust.costs.rates import Rate
from jaxclust.ordered.cpu.noise import has_residual_sums, residual_sums
from jaxclust.ordered.ratios import observed_count
from jaxclust.ordered.search import Series


def residuals(series: Series, ends: Array) -> Array:
    """The responses less their segment's mean, median or regression. Zero on unobserved rows."""
    rows, cost = series.rows, series.cost
    if isinstance(cost, L1 | Huber | Linear):
        left = cost.residuals(rows, ends)
    else:
        left = centred(rows.x, rows.weights, segment_of(ends, rows.size), len(ends))
    return jnp.where(rows.weights[:, None] > 0, left, 0)


def standardised(series: Series, ends: Array) -> Array:
    """Residuals that have one variance in all segments if the cost's model holds."""
    rows, cost, left = series.rows, series.cost, residuals(series, ends)
    weights = rows.weights[:, None]
    if isinstance(cost, Rate):
        left = ratio(
            left,
            jnp.sqrt(
                jnp.maximum(cost.variance(rows.x - left, cost.context(rows.x, rows.weights)), 0)
            ),
        )
    elif isinstance(cost, Normal):
        labels = segment_of(ends, rows.size)
        squares, weight = (
            jax.ops.segment_sum(terms, labels, len(ends) + 1, indices_are_sorted=True)
            for terms in (weights * left * left, weights)
        )
        left = ratio(left, jnp.sqrt(ratio(squares, weight))[labels])
    return jnp.sqrt(weights) * left


class Noise(NamedTuple):
    """Second moments of residuals, pooled over the columns.

    Attributes:
        seen: The observed rows.
        squares: The sum of squares.
        lag: The plain lag-one autocorrelation.
        roughness: Half the mean squared difference of neighbours, over the variance. This is
            1 - `lag`, but keeps its digits where a missed step swamps the variance.
        imbalance: From 1, if the columns are uncorrelated and equally variable, to their number,
            if one direction holds all the variance.
    """

    seen: Array
    squares: Array
    lag: Array
    roughness: Array
    imbalance: Array

    @classmethod
    def of(cls, series: Series, ends: Array) -> "Noise":
        """From the `standardised` residuals of a partition."""
        rows, count = series.rows, observed_count(series)
        spread = jnp.ones_like(count)
        if has_residual_sums(series):
            squares, gaps, products = residual_sums(rows, ends)
            gaps, products, paired = ratio(gaps, squares), ratio(products, squares), count - 1
        else:
            scores, seen = standardised(series, ends), rows.weights > 0
            pairs = (seen[1:] & seen[:-1])[:, None]
            squares, paired = (scores * scores).sum(), pairs.sum().astype(scores.dtype)
            unit = ratio(scores, jnp.sqrt(squares))
            gaps = (jnp.where(pairs, unit[1:] - unit[:-1], 0) ** 2).sum()
            products = (unit[1:] * unit[:-1]).sum()
            if (d := scores.shape[1]) > 1:
                spread = jnp.maximum(d * (matmul(unit.T, unit) ** 2).sum(), 1)
        roughness = jnp.where(paired > 0, ratio(gaps * count, 2 * paired), 1)
        return cls(count, squares, ratio(products * (count - 1), paired), roughness, spread)

    def autocorrelation(self, fitted: Array) -> Array:
        """The AR(1) coefficient, freed of the bias that `fitted` parameters of the mean cause.

        To first order, `lag` falls short of it by `(fitted (1 + phi) + 2 phi) / n`.
        """
        freed = (self.seen * self.lag + fitted) / jnp.maximum(self.seen - fitted - 2, 1)
        most = 1 - 2 / jnp.maximum(self.seen, 3)
        return jnp.clip(freed, -most, most)


def fitted_count(series: Series, k: Array) -> Array:
    """The parameters of one column's mean in k segments: those of each, and the cuts."""
    each = series.cost.regressors() + 1 if isinstance(series.cost, Linear) else 1
    return (k * (each + 1) - 1).astype(series.rows.x.dtype)
