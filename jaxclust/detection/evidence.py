"""The evidence of change: from scans for one change, and from whole partitions.

A scan has the most power for a small change. It takes several large ones for wandering noise, so a
partition is also compared with noise that wanders and has heavy tails.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.detection.partitions import Partition, Segmenter, View
from jaxclust.detection.results import Model
from jaxclust.detection.sample import Sample, autocorrelation, ratio, shifted
from jaxclust.detection.segments import labels_of, totals
from jaxclust.inference.scan import Scan, scan, scan_sizes

_DEGREES = 4  # of Student's t
_MEMORY = 8  # rows
_PARTITION_SHARE = 0.04  # of the false alarms


class Support(NamedTuple):
    """For the partition without cuts, and then for each with cuts, how well it fits.

    Attributes:
        rho: The autocorrelation of the residuals.
        squares: Their weighted sum of squares.
        deviance: See `_deviance`.
        log_p: For the partitions with cuts only: see `_log_p_value`.
    """

    rho: Array
    squares: Array
    deviance: Array
    log_p: Array


def of_partitions(
    segmenter: Segmenter, view: View, steady: Partition, partitions: Partition, rank: Array
) -> Support:
    """Compare stacked partitions with a `steady` one, in `rank` independent columns."""
    sample = segmenter.sample

    def judge(case: tuple[Partition, Array]) -> tuple[Array, ...]:
        left = segmenter.residuals(view.y, view.w, case[0])
        squares = (view.w[None] * left * left).sum()
        return autocorrelation(left), squares, _deviance(left, view.w, sample, case[1])

    # The means of segments pull later rows back, and the older rows may not profit from that.
    limits = jnp.array([[0, 0], [-1, 1], *[[0, 1]] * len(partitions.k)], view.y.dtype)
    cases = jax.tree.map(lambda a, b: jnp.concatenate([a[None], a[None], b]), steady, partitions)
    rho, squares, deviances = lax.map(judge, (cases, limits))
    # Noise gets a long memory as far as a partition leaves correlation, or has cuts to mimic it.
    memory = (partitions.k - 1).astype(rho.dtype) / 8 + jnp.maximum(rho[2:] - 0.05, 0) / 0.15
    gains = deviances[0] + jnp.minimum(memory, 1) * (deviances[1] - deviances[0]) - deviances[2:]
    log_p = jax.vmap(_log_p_value, (0, 0, None, None))(gains, partitions, sample, rank)
    return Support(rho[1:], squares[1:], deviances[1:], log_p)


def _deviance(left: Array, w: Array, sample: Sample, limits: Array) -> Array:
    """Minus twice the log likelihood of residuals `(d, size)` as an autoregression with t shocks.

    Each row is predicted by the last and by the mean of a few before it. The unit is the noise of
    single rows, and the scale of the shocks may not fall far below it, as ties would let it.

    Args:
        limits: The least and the greatest weight of the older rows.
    """

    def one(e: Array) -> Array:
        last = shifted(e, 1)
        older = sum(shifted(e - e[0], lag) + e[0] for lag in range(2, _MEMORY + 1))
        root = jnp.where(sample.row > 0, jnp.sqrt(w), 0)
        e, last, older = e * root, last * root, older * root
        squares = (last * last).sum()
        older = older - last * ratio((last * older).sum(), squares)
        weight = ratio((older * e).sum(), (older * older).sum())
        shocks = e - last * ratio((last * e).sum(), squares)
        shocks = (shocks - older * jnp.clip(weight, limits[0], limits[1])) ** 2

        def rescale(_: int, scale: Array) -> Array:
            shares = sample.mean(shocks / (_DEGREES * scale + shocks))
            return jnp.maximum(scale * ((_DEGREES + 1) * shares) ** 1.5, 0.5)

        scale = lax.fori_loop(0, 4, rescale, jnp.maximum(sample.mean(jnp.sqrt(shocks)) ** 2, 0.5))
        tails = jnp.log(1 + shocks / (_DEGREES * scale)).sum()
        return (sample.count - 1) * jnp.log(scale) + (_DEGREES + 1) * tails

    return jax.vmap(one)(left).sum()


def _log_p_value(gain: Array, partition: Partition, sample: Sample, rank: Array) -> Array:
    """A bound on the log of the chance that any cuts at all would lower the deviance by `gain`.

    It is Chernoff's bound on the chi-square tail, times the number of ways to place the cuts.
    It may exceed zero.
    """
    count, cuts = sample.count, (partition.k - 1).astype(gain.dtype)
    sloped = partition.model == Model.TREND
    df = jnp.maximum(cuts * (1 + sloped) * rank, 1)
    gain = jnp.maximum(gain * (1 - (partition.parameters - cuts + 1) / count), df)
    some = jnp.maximum(cuts, 1)
    placings = some * (jnp.log(count / some) + 1) - jnp.log(2 * jnp.pi * some) / 2
    tail = (df - gain + df * jnp.log(gain / df)) / 2
    return jnp.where(
        cuts > 0, placings + jnp.log(some * (some + 1)) - (some - 1) * 0.75 + tail, jnp.inf
    )


def of_bursts(partition: Partition, sample: Sample, share: Array) -> Array:
    """The log of the chance that outliers, in this `share` of rows, bunch into the short segments.

    A run outlasts the running median if over half of its rows are outliers, and at least three.
    """
    sizes = jnp.diff(partition.ends, prepend=0)
    needed = jnp.maximum(sizes // 2 + 1, 3).astype(share.dtype)
    chance = needed * jnp.log(jnp.clip(2 * share, 1e-30, 1))
    segment = jnp.arange(len(sizes), dtype=jnp.int32)
    # A run inside the series may lie anywhere, and accounts for two cuts.
    inner = (segment > 0) & (segment < partition.k - 1)
    chance = jnp.minimum(jnp.where(inner, (chance + jnp.log(sample.count)) / 2, chance), 0)
    return jnp.where(segment[1:] < partition.k, jnp.maximum(chance[:-1], chance[1:]), 0).sum()


def scan_columns(y: Array, guide: Array, sample: Sample, floor: Array, fitted: Array) -> Scan:
    """`scan` for each column."""
    t = sample.t - sample.t[0]
    return jax.vmap(lambda y, g, f, q: scan(y, g, t, sample.n, f, q))(y, guide, floor, fitted)


def simes(p_values: Array) -> Array:
    """One p-value for all columns, by Simes' rule. Duplicates leave it as it is."""
    ranks = (p_values[None] <= p_values[:, None]).sum(axis=1).astype(p_values.dtype)
    return (p_values * len(p_values) / ranks).min()


def of_means(scans: Scan, log_p: Array, levels: Array, lines: Array) -> tuple[Array, Array]:
    """One p-value for all tests of the mean, and whether the test against a trend leads.

    Bonferroni's rule shares out the false alarms. The test for a step gets the most, unless the
    series has a trend beyond doubt.

    Args:
        log_p: The least `Support.log_p` of the partitions.
        levels: Whether the mean may be a level in each segment.
        lines: Whether it may be a line.
    """
    share = 0.15 + 0.5 * (scans.slope > 7).astype(log_p.dtype)
    share = jnp.where(levels & lines, share, lines)
    steps = jnp.where(lines, scans.step, scans.level)
    steps = jnp.where(levels, steps / (1 - share), jnp.inf)
    turns = jnp.where(lines, scans.trend / share, jnp.inf)
    scanned = simes(jnp.minimum(steps, turns)) / (1 - _PARTITION_SHARE)
    return jnp.minimum(scanned, jnp.exp(log_p) / _PARTITION_SHARE), turns.min() < steps.min()


def of_spread(
    left: Array, sample: Sample, partition: Partition, floor: Array, trend: Array
) -> Array:
    """For each column, a p-value for change in the size of the shocks within the segments.

    Noise often grows with the level, so under a `trend` its steady growth is no change.
    """
    count, labels = len(partition.ends), labels_of(partition.ends, left.shape[1])
    shocks = jnp.abs(left - jax.vmap(autocorrelation)(left)[:, None] * shifted(left, 1))
    shocks = jnp.maximum(shocks, 3 * floor[:, None])
    terms = sample.only(jnp.concatenate([jnp.ones_like(shocks[:1]), shocks]))
    sums = totals(terms, labels, count)[:, jnp.minimum(labels, count - 1)]
    sizes = jnp.sqrt(ratio(shocks * sums[:1], sums[1:]))  # roots are nearly symmetric
    return jax.vmap(lambda v: scan_sizes(v, sample.t - sample.t[0], sample.n, trend))(sizes)
