"""Likelihood costs for counts, waiting times and proportions. Columns are independent."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.costs.base import add_columns, neighbours, ratio
from jaxclust.costs.factors import floored_log
from jaxclust.costs.moments import Mean, merge_means
from jaxclust.costs.summaries import SummaryCost, by_column


class Rate(SummaryCost):
    """A cost whose model is fixed by the segment's mean, and can be simulated."""

    effort: ClassVar[float] = 60.0

    def merge(self, left: Any, right: Any) -> Any:
        return jax.tree.map(jnp.add, left, right)

    def draw(self, key: Array, mean: Array, context: Any) -> Array:
        """Data from the model with these means."""
        raise NotImplementedError

    def variance(self, mean: Array, context: Any) -> Array:
        """The variance of one trial under the model."""
        raise NotImplementedError


class Deviance(NamedTuple):
    """A mean, and the deviance about it over all columns."""

    mean: Mean
    deviance: Array


def _excess(change: Array) -> Array:
    """`(1 + u) log(1 + u) - u` for `u >= -1`, by its series where the two terms cancel."""
    small = jnp.abs(change) < (0.1 if change.dtype == jnp.float32 else 0.003)
    series = jnp.zeros_like(change)
    for power in range(7, 1, -1):
        series = 1 / (power * (power - 1)) - change * series
    direct = (1 + change) * jnp.log1p(jnp.where(change > -1, change, 0)) - change
    return jnp.where(small, series * change * change, direct)


class Poisson(Rate):
    """The Poisson deviance, `2 sum w x log(x / mean)`. Finds changes in the rate of counts.

    For unequal exposures, pass the rates as `x` and the exposures as `weights`.
    """

    effort: ClassVar[float] = 150.0
    domain: ClassVar[str] = "values >= 0"

    def accepts(self, x: Array) -> Array:
        return x >= 0

    def summarize(self, x: Array, weights: Array) -> Deviance:
        return Deviance(Mean.of_rows(x, weights), jnp.zeros_like(weights[None]))

    def merge(self, left: Deviance, right: Deviance) -> Deviance:
        mean, gap, _ = merge_means(left.mean, right.mean)
        level, a, b = mean.anchor + mean.offset, left.mean.weight, right.mean.weight
        step = jnp.where((a > 0) & (b > 0), ratio(gap, level * mean.weight), 0)
        between = 2 * level * (a * _excess(-b * step) + b * _excess(a * step))
        return Deviance(mean, left.deviance + right.deviance + add_columns(between)[None])

    def value(self, summary: Deviance, context: None) -> Array:
        return summary.deviance[0]

    def draw(self, key: Array, mean: Array, context: Any) -> Array:
        # JAX's sampler works in float32, and is off for large means, where the normal law holds.
        counts = jax.random.poisson(key, jnp.minimum(mean, 1e4), dtype=jnp.int32)
        noise = jnp.sqrt(mean) * jax.random.normal(key, mean.shape, mean.dtype)
        return jnp.where(mean < 1e4, counts, jnp.round(mean + noise))

    def variance(self, mean: Array, context: Any) -> Array:
        return mean


class Exponential(Rate):
    """Twice the length times the log of the mean. Finds changes in waiting times.

    The mean is held to at least a quarter of the least positive value, which is the mean of what
    rounds to zero, so that a run of zeros has a finite cost.
    """

    domain: ClassVar[str] = "values >= 0"

    def accepts(self, x: Array) -> Array:
        return x >= 0

    def context(self, x: Array, weights: Array) -> Array:
        seen = (x > 0) & (weights[:, None] > 0)
        least = jnp.where(seen, lax.stop_gradient(x), jnp.inf).min(axis=0)
        return jnp.where(jnp.isfinite(least), least, 1) / 4

    def summarize(self, x: Array, weights: Array) -> tuple[Array, Array]:
        return weights[None], weights[None] * x.T

    def value(self, summary: tuple[Array, Array], context: Array) -> Array:
        weight, sums = summary
        floor = by_column(context, sums)
        return 2 * add_columns(weight * floored_log(ratio(sums, weight), floor))

    def draw(self, key: Array, mean: Array, context: Any) -> Array:
        return mean * jax.random.exponential(key, mean.shape, mean.dtype)

    def variance(self, mean: Array, context: Any) -> Array:
        return mean * mean


def _trials_cost(successes: Array, failures: Array) -> Array:
    rare, common = jnp.minimum(successes, failures), jnp.maximum(successes, failures)
    odds = ratio(rare, common)
    surprise = -jnp.log(jnp.where(odds > 0, odds, 1))
    return 2 * add_columns((rare + common) * jnp.log1p(odds) + rare * surprise)


class Bernoulli(Rate):
    """-2 log likelihood of successes and failures. Finds changes in a probability.

    For grouped trials, pass the proportions as `x` and the numbers of trials as `weights`.
    """

    effort: ClassVar[float] = 120.0
    domain: ClassVar[str] = "values from 0 to 1"

    def accepts(self, x: Array) -> Array:
        return (x >= 0) & (x <= 1)

    def summarize(self, x: Array, weights: Array) -> tuple[Array, Array]:
        return weights[None] * x.T, weights[None] * (1 - x.T)

    def value(self, summary: tuple[Array, Array], context: None) -> Array:
        return _trials_cost(*summary)

    def draw(self, key: Array, mean: Array, context: Any) -> Array:
        return (jax.random.uniform(key, mean.shape, mean.dtype) < mean).astype(mean.dtype)

    def variance(self, mean: Array, context: Any) -> Array:
        return mean * (1 - mean)


class NegativeBinomial(Rate):
    """-2 log likelihood of counts with variance `mean + mean**2 / size`. Finds changes of mean.

    It suits counts that vary more than Poisson's. All segments share one size.

    Attributes:
        size: A number, or one for each column. By default it is estimated from how neighbouring
            counts divide their sum, which a change of mean barely affects.
    """

    size: Any = None

    effort: ClassVar[float] = 120.0
    domain: ClassVar[str] = "values >= 0 and a positive size"

    def accepts(self, x: Any) -> Any:
        return (x >= 0) & (self.size is None or (self.size > 0).all())

    def context(self, x: Array, weights: Array) -> Array:
        if self.size is not None:
            return jnp.broadcast_to(jnp.asarray(self.size, x.dtype), x.shape[1:])
        # Given their sum m, two counts differ by m + m (m - 1) / (2 size + 1) in mean square.
        first, second, paired = neighbours(lax.stop_gradient(x), weights)
        m = first + second
        paired &= m >= 2
        excess = jnp.where(paired, ((second - first) ** 2 - m) / jnp.maximum(m * (m - 1), 1), 0)
        share = ratio(excess.sum(axis=0), paired.sum(axis=0).astype(x.dtype))
        poisson = 0.005 / jnp.maximum(ratio((weights[:, None] * m).sum(0), 2 * weights.sum()), 1)
        return (1 / jnp.clip(share, lax.stop_gradient(poisson), 0.99) - 1) / 2

    def summarize(self, x: Array, weights: Array) -> tuple[Array, Array]:
        return weights[None] * x.T, weights[None]

    def value(self, summary: tuple[Array, Array], context: Array) -> Array:
        sums, weight = summary
        return _trials_cost(sums, weight * by_column(context, sums))

    def draw(self, key: Array, mean: Array, context: Any) -> Array:
        size, keys = context[None], jax.random.split(key)
        rates = mean * jax.random.gamma(keys[0], size, mean.shape, mean.dtype) / size
        return Poisson().draw(keys[1], rates, None)

    def variance(self, mean: Array, context: Any) -> Array:
        return mean + mean * mean / context[None]
