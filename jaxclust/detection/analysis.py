"""From a series without its season to one partition and one p-value."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import either
from jaxclust.core.precision import matmul
from jaxclust.detection import evidence
from jaxclust.detection.intervals import locate
from jaxclust.detection.noise import Noise
from jaxclust.detection.partitions import Partition, Segmenter, View
from jaxclust.detection.results import Model
from jaxclust.detection.sample import (
    Sample,
    autocorrelation,
    long_run_ratio,
    ratio,
    stacked,
    when,
)
from jaxclust.inference.scan import Scan

# Autocorrelations of residuals, beyond which they are:
_WHITE = 0.2  # no longer independent,
_MISFIT = 0.5  # smooth misfit rather than noise,
_WANDERING = 0.7  # those of a series that people would mark, changed or not,
_CURVE = 0.95  # a smooth curve, in which no one row is the change.

_CHANCE = -4.6  # the log of one in a hundred
_STEADY_TREND = 3.0  # standard errors
_SHORT = 40  # rows, below which a test that allows for any noise can confirm little
_ROUGH_KURTOSIS = 4.5  # normal noise has a little less about its running median
_SPREAD_COLUMNS = 3


class Verdict(NamedTuple):
    """The answer in terms of the observed rows.

    Attributes:
        low: For each cut, the first row of its interval.
        high: For each cut, the last.
        drifts: Whether all segments share the slope of the whole series.
    """

    partition: Partition
    p_value: Array
    low: Array
    high: Array
    drifts: Array


class _Means(NamedTuple):
    """What is known of the changes of level and of trend.

    Attributes:
        view: The view in which the partition is optimal.
        left: The partition's residuals in that view.
        trending: Whether the whole series has a clear slope.
        turned: Whether the evidence is stronger against a steady trend than for a plain step.
    """

    partition: Partition
    view: View
    left: Array
    rank: Array
    p_value: Array
    trending: Array
    turned: Array


@dataclasses.dataclass(frozen=True)
class Analysis:
    """The columns of one series, in units of their noise, and the options.

    Attributes:
        raw: The columns with their outliers.
        floor: For each column, the standard deviation below which differences are rounding.
        fitted: For each column, the parameters of its season.
        allowed: For each `Model`, whether it may be chosen.
    """

    segmenter: Segmenter
    raw: Array
    noise: Noise
    floor: Array
    fitted: Array
    allowed: Array
    alpha: Array
    max_k: Array | None

    def verdict(self) -> Verdict:
        """Choose the partition, test it, and give its cuts intervals."""
        segmenter, sample, automatic = self.segmenter, self.segmenter.sample, self.allowed.all()
        means = self._means()
        partition, view, sloped = means.partition, means.view, means.partition.model == Model.TREND
        rho = autocorrelation(means.left)

        # Changes of spread count where levels and noise are all that a partition leaves to explain.
        d = len(self.raw)
        left = means.left if d == 1 else segmenter.residuals(self.noise.clean, view.w, partition)
        p_columns = evidence.of_spread(
            left, sample, partition, self.floor, means.trending & automatic
        )
        plain = (partition.k == 1) | (view.fine & ~sloped & (d <= _SPREAD_COLUMNS))
        counted = jnp.where(
            automatic,
            plain & (rho < _WANDERING) & (sample.n >= _SHORT // 2),
            self.allowed[Model.SPREAD],
        )
        share = jnp.where(automatic, 0.1, 0.5 * self.allowed[Model.SPREAD]).astype(rho.dtype)
        p_spread = jnp.where(counted, evidence.simes(p_columns) / share, 1)
        p_value = jnp.minimum(jnp.minimum(means.p_value / (1 - share), p_spread), 1)
        significant = p_value <= self.alpha
        spreads = jnp.where(automatic, p_spread <= self.alpha, self.allowed[Model.SPREAD])

        chosen = lax.top_k(-p_columns, min(d, _SPREAD_COLUMNS))[1]
        columns = jnp.where(sloped, left, self.noise.clean)[chosen]
        inflation = long_run_ratio(
            means.left * jnp.sqrt(view.w)[None], sample, partition.parameters
        )
        by_spread = functools.partial(self._by_spread, columns, left, partition, inflation)
        varied = when(spreads & significant, by_spread, segmenter.uncut(Model.SPREAD))
        free = jnp.maximum(sample.count - partition.parameters, 1)
        unit = ((view.w[None] * means.left**2).sum() / free + (self.floor**2).sum()) / means.rank
        unit *= jnp.where(partition.k > 1, inflation, 1)
        partition = either(spreads, varied, self._limited(partition, view))

        # Evidence of a change puts at least one cut in the partition.
        forced = significant & (self.max_k != 1) & (spreads | (rho < _CURVE)) & (partition.k == 1)
        model = jnp.where(forced & automatic & ~spreads, means.turned, partition.model)
        partition = partition._replace(model=model.astype(jnp.int32))
        y = jnp.where(spreads, jnp.zeros_like(view.y).at[: len(chosen)].set(columns), view.y)
        w = jnp.where(spreads, sample.real, view.w)
        least = segmenter.least(partition.model, len(chosen))
        partition, low, high = when(
            forced | (partition.k > 1),
            lambda: locate(y, w, sample, partition, least, unit, self.alpha, segmenter.long),
            (partition, partition.ends, partition.ends),
        )
        return Verdict(partition, p_value, low, high, spreads & sloped)

    def _means(self) -> _Means:
        segmenter, sample, z = self.segmenter, self.segmenter.sample, self.noise.clean
        levels = self.allowed[Model.LEVEL] | self.allowed[Model.SPREAD]
        lines = self.allowed[Model.TREND]
        y, rank = _decorrelated(z, self.noise.rough, sample)
        w = sample.only(1 / self.noise.relative.mean(axis=0))
        kurtosis = _kurtosis(self.noise.rough**2 / self.noise.relative, sample)
        tails = jnp.clip(kurtosis / _ROUGH_KURTOSIS, 1, 1.6)
        fine = View.finely(y, w, sample, rank, (self.floor**2).sum(), tails)
        coarse = View.coarsely(z, sample)
        centred, detrended = coarse.y, jax.vmap(sample.detrended)(coarse.y)
        flat = segmenter.uncut(Model.LEVEL, (centred**2).sum())
        line = segmenter.uncut(Model.TREND, (detrended**2).sum())
        flatter = coarse.criterion(flat, sample.count) < coarse.criterion(line, sample.count)
        uncut = either(~lines | (levels & flatter), flat, line)
        rho = autocorrelation(jnp.where(uncut.model == Model.TREND, detrended, centred))
        detailed, rough = segmenter.partitions(fine, coarse, uncut, rho, jnp.stack([levels, lines]))

        steady = either(lines, line, flat)
        both = stacked(detailed, rough)
        support = evidence.of_partitions(segmenter, fine, steady, both, rank)
        # Outliers that are half as high as the highest run could have formed it.
        height = jnp.abs(jax.vmap(sample.detrended)(z)).max(axis=1, keepdims=True)
        share = sample.mean((2 * jnp.abs(self.raw - z) > height).any(axis=0).astype(z.dtype))
        bursts = jax.vmap(evidence.of_bursts, (0, None, None))(both, sample, share)
        fine_p, coarse_p = jnp.maximum(support.log_p, bursts)
        support = support._replace(log_p=jnp.where(bursts > _CHANCE, jnp.inf, support.log_p))
        fine_p = jnp.where(support.rho[1] > _MISFIT, jnp.inf, fine_p)
        scans = evidence.scan_columns(self.raw, z, sample, self.floor, self.fitted)
        p_value, turned = evidence.of_means(scans, jnp.minimum(fine_p, coarse_p), levels, lines)

        finely, coarsely = self._choice(fine, detailed, rough, support, scans, p_value)
        trending = lines & (scans.slope > _STEADY_TREND).any()
        steady = either(trending | (uncut.model == Model.TREND), line, flat)
        partition = either(finely, detailed, either(coarsely, rough, steady))
        view = either(coarsely, coarse, fine)
        left = segmenter.residuals(view.y, view.w, partition)
        return _Means(partition, view, left, rank, p_value, trending, turned)

    def _choice(
        self,
        fine: View,
        detailed: Partition,
        rough: Partition,
        support: evidence.Support,
        scans: Scan,
        p_value: Array,
    ) -> tuple[Array, Array]:
        """Whether to report the fine partition, and whether the coarse one."""
        sample, significant = self.segmenter.sample, p_value <= self.alpha
        steady_rho, fine_rho, coarse_rho = support.rho
        gains = fine.points * jnp.log(support.squares[0] / (support.squares[1:] + fine.unseen))
        hinted = jnp.where(sample.n < _SHORT, scans.level < 0.25, scans.level < 0.05).any()

        # The fine partition needs evidence, and must beat a coarse one that leaves smooth misfit.
        obvious = (gains[0] > 1.5 * fine.prices[0] * (detailed.k - 1)) & (fine_rho < _WHITE)
        obvious &= support.log_p[0] < 3
        price = (detailed.k - rough.k) * 2 * jnp.log(sample.count / detailed.k)
        better = (support.deviance[2] - support.deviance[1] > price) & (fine_rho <= _MISFIT)
        finely = (significant | obvious) & (detailed.k > 1) & (better | (coarse_rho <= _MISFIT))
        finely |= hinted & (sample.n < _SHORT) & (detailed.k == 2) & (rough.k <= 2)

        # In few rows no test can tell a step from a trend, but the step may well fit better.
        stepped = (rough.k == 2) & (rough.model == Model.LEVEL) & (coarse_rho < _WHITE)
        stepped &= hinted & (gains[1] > 2 * jnp.log(sample.count))
        wanders = steady_rho + (2 + 4 * steady_rho) / sample.count > _WANDERING  # less its bias
        wanted = significant | stepped | wanders | (sample.n < 10)
        return finely, ~finely & (rough.k > 1) & wanted

    def _limited(self, partition: Partition, view: View) -> Partition:
        """The partition of levels or of lines within `max_k`."""
        if self.max_k is None:
            return partition
        search = self.segmenter.searcher(view.y, view.w, partition)

        def again(penalty: Array) -> Partition:
            found = partition
            for model in (Model.LEVEL, Model.TREND):
                solve = functools.partial(search, model, penalty)
                found = when(partition.model == model, solve, found)
            return found

        return self.segmenter.limited(partition, again, self.max_k)

    def _by_spread(
        self, columns: Array, left: Array, means: Partition, inflation: Array
    ) -> Partition:
        """The best partition of means and variances. Heavy tails raise the price of a cut."""
        sample, d = self.segmenter.sample, len(columns)
        kurtosis = _kurtosis(left * left / self.noise.relative, sample)
        price = (2 + d * (d + 3) / 2) * jnp.log(sample.count)
        ones = sample.real.astype(columns.dtype)
        search = functools.partial(
            self.segmenter.searcher(columns, ones, means, True), Model.SPREAD
        )
        found = search(price * inflation * jnp.maximum((kurtosis - 1) / 2, 1))
        return found if self.max_k is None else self.segmenter.limited(found, search, self.max_k)


def _kurtosis(squares: Array, sample: Sample) -> Array:
    return ratio(sample.mean(squares * squares), sample.mean(squares) ** 2).mean()


def _decorrelated(z: Array, rough: Array, sample: Sample) -> tuple[Array, Array]:
    """The columns with uncorrelated noise, and how many of them are not mere duplicates."""
    d = len(z)
    if d == 1:
        return z, jnp.ones((), z.dtype)
    ridge = 0.05 + d / sample.count
    products = matmul(rough, rough.T) / sample.count
    scale = jnp.sqrt(jnp.diag(products))
    correlations = ratio(products, scale[:, None] * scale[None])
    shrunk = (correlations + ridge * jnp.eye(d, dtype=z.dtype)) / (1 + ridge)
    shrunk = jnp.where(jnp.eye(d, dtype=bool), 1, shrunk)
    factor = jnp.linalg.cholesky(shrunk)
    inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(d, dtype=z.dtype), lower=True)
    return matmul(inverse, z), jnp.maximum((matmul(inverse, correlations) * inverse).sum(), 1)
