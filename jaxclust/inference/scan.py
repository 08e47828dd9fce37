"""A test for change that allows for autocorrelation, heavy tails and a steady trend.

Each candidate change is added to an autoregression of the series, and the likelihood ratios of all
candidates are averaged. Unlike their maximum, twice the log of that average has nearly the same
null distribution at every length: chi-square with one degree of freedom. So no table is drawn.
`benchmarks/detection.py` measures how well this holds.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, ops
from jax.scipy.special import erfc

_POINTS = 128  # a longer series is averaged in blocks, which shortens the memory of its noise
_CLIP = 2.0  # standard deviations
_EDGES = 16  # places where a bump may start or end
_BUMP_SHARE = 0.15
_SPELLS = 4.0  # the long-run variance ratio of the sizes under GARCH(1, 1) with 0.1 and 0.85
_RIVAL_LOOKS = 2.2  # the independent places at which a step may beat a line
_BARTLETT = 3.5  # over the number of independent values, the excess of a likelihood ratio
_STEP_WITH_LINE = 0.75**0.5  # the correlation between a line and a step in its middle


class Scan(NamedTuple):
    """What a scan found.

    Attributes:
        level: The p-value of a step or a bump, against a steady level.
        trend: The p-value of a step or a turn, against a steady trend.
        rival: The chance that a steady trend would look as much like a step.
        slope: The slope of the whole series, in standard errors.
        rise: The same slope, in long-run standard deviations a row.
    """

    level: Array
    trend: Array
    rival: Array
    slope: Array
    rise: Array

    @property
    def step(self) -> Array:
        """The p-value of a step or a bump, against a steady level or a steady trend.

        No test can both find a small step and pass every gentle trend, for they look alike. A trend
        therefore counts in full only if it is steep or beyond doubt.
        """
        clear = jnp.maximum(self.rise / 0.015 - 1, self.slope / 5 - 1) / 0.6
        weight = 20 ** (jnp.clip(clear, 0, 1) - 1)
        return jnp.maximum(self.level, weight * self.rival)


def scan(y: Array, guide: Array, t: Array, n: Array, floor: Array, fitted: Array) -> Scan:
    """Scan the first `n` values of `y`, observed at times `t`.

    Args:
        guide: `y` without its gross outliers. It sets the band that `y` is clipped to.
        floor: The standard deviation below which differences are only rounding.
        fitted: The parameters already fitted to `y` and removed from it, as for a season.
    """
    real = jnp.arange(len(y), dtype=jnp.int32) < n
    count = n.astype(y.dtype)
    left = _residual(jnp.where(real, guide, 0), _lines(t, real))
    limit = _CLIP * jnp.sqrt((left * left).sum() / count)
    # Clipped rows would follow the line, which shrinks by their share so as not to gain from them.
    line = guide - left
    unclipped = (real & (jnp.abs(y - line) <= limit)).sum().astype(y.dtype) / count
    y = unclipped * line + jnp.clip(y - line, -limit, limit)
    y, t, m = _block_means(y, t, n)

    row = jnp.arange(len(y), dtype=jnp.int32)
    used, points = (row > 0) & (row < m), (m - 1).astype(y.dtype)
    constant, line = _lines(t, used)
    y = y - (y * constant).sum() * constant.max()
    past = jnp.pad(y, (4, 0), mode="edge")
    lags = past[3:-1], 3 * past[2:-2] + 2 * past[1:-3] + past[:-4]
    y, first, second = (jnp.where(used, v, 0) for v in (y, *lags))
    least = points * floor**2
    kept = 1 - fitted / count
    level = _Autoregression.of(y, first, second, [constant], least)
    trend = _Autoregression.of(y, first, second, [constant, line], least)

    # Sums from each row on give the products with a step there, and with a turn there.
    vectors = jnp.stack([constant, line, *level.vectors, *trend.vectors, y])
    sums = _from_each_row(jnp.concatenate([vectors, line[None] * vectors[:8]]))
    after = (m - row).astype(y.dtype)
    weights = jnp.where((row > 2) & (after > 1), after * (points - after), 0)
    turns = sums[9:] - line[None] * sums[:8]
    turn_norm = turns[1] - line * turns[0] / constant.max()
    bumps, width, bump_weights = _bumps(sums[:5], m)

    def average(fit: _Autoregression, products: Array, norm: Array, weights: Array) -> Array:
        """The mean likelihood ratio of some candidates, from their products with `vectors`."""
        taken, own = (1, products[2:5]) if fit is level else (2, products[5:8])
        free = norm - sum(p * p for p in products[:taken])
        ratios = fit.ratios(own, free, norm, weights > 0, points - taken - 2.5, points) * kept
        return _mean_ratio(ratios, weights)

    bump = average(level, bumps, width, bump_weights)
    step = (1 - _BUMP_SHARE) * average(level, sums, after, weights) + _BUMP_SHARE * bump
    bend = (average(trend, sums, after, weights) + average(trend, turns, turn_norm, weights)) / 2

    # A step and a line as rivals, each alone, in units of the noise's long-run deviation.
    rho = jnp.clip(trend.rho + (2 + 4 * trend.rho) / points, 0, 1 - 2 / points)
    long_run = trend.squares / (points - 2) / kept * (1 + rho) / (1 - rho)
    slope = jnp.abs((y * line).sum()) / jnp.sqrt(long_run)
    gains = sums[8] ** 2 * points / jnp.where(weights > 0, weights, jnp.inf)
    lead = (jnp.sqrt(gains.max() / long_run) - _STEP_WITH_LINE * slope) / 0.5
    rival = jnp.minimum(_RIVAL_LOOKS * erfc(lead / 2**0.5), 1)
    return Scan(_p_value(step), _p_value(bend), rival, slope, slope * (12 / count**3) ** 0.5)


def scan_sizes(sizes: Array, t: Array, n: Array, growing: Array) -> Array:
    """The p-value of a step or a bump in the first `n` sizes of some shocks.

    Calm and wild spells are common in stationary noise, but too faint to be measured beside a
    change. So the long-run variance allows for them in every series, the more so in a long one.

    Args:
        growing: Whether a steady growth of the sizes is no change.
    """
    row, count = jnp.arange(len(sizes), dtype=jnp.int32), n.astype(sizes.dtype)
    constant, line = _lines(t, row < n)
    line = jnp.where(growing, line, 0)
    left = _unit(_residual(jnp.where(row < n, sizes, 0), [constant, line]), 1e-4 * count)
    sums, after = _from_each_row(jnp.stack([line, left])), (n - row).astype(sizes.dtype)
    steps = sums, after, jnp.where((row > 2) & (after > 2), after * (count - after), 0)

    def shares(products: Array, norm: Array, weights: Array) -> Array:
        free = jnp.maximum(norm * (1 - norm / count) - products[0] ** 2, 1e-3)
        return jnp.where(weights > 0, jnp.minimum(products[1] ** 2 / free, 0.999), 0)

    kinds = [(shares(*kind), kind[2]) for kind in (steps, _bumps(sums, n))]
    best = jnp.maximum(*(share.max() for share, _ in kinds))
    rho = jnp.clip(((left[1:] * left[:-1]).sum() - best) / (1 - best), 0, 0.99)
    spells = 1 + (_SPELLS - 1) * count / (count + 300)
    df = (count - 3) / jnp.maximum(spells, 1.5 * (1 + rho) / (1 - rho))
    step, bump = (_mean_ratio(-df * jnp.log1p(-share), weights) for share, weights in kinds)
    return _p_value((1 - _BUMP_SHARE) * step + _BUMP_SHARE * bump)


def _bumps(sums: Array, n: Array) -> tuple[Array, Array, Array]:
    """For runs between evenly spaced rows: their sums, their lengths and their prior weights."""
    parts = np.arange(1, _EDGES + 1, dtype=np.int32)
    edges = 1 + (n - 1) * parts // (_EDGES + 1)
    opens, closes = np.triu_indices(_EDGES, 1)
    marks, width = sums[:, edges], (edges[closes] - edges[opens]).astype(sums.dtype)
    weights = jnp.where((width > 2) & (edges[opens] > 1), width, 0)
    return marks[:, opens] - marks[:, closes], width, weights


def _mean_ratio(ratios: Array, weights: Array) -> Array:
    """The weighted mean of likelihood ratios, from twice their logs."""
    weights = weights / jnp.maximum(weights.sum(), 1)
    return (weights * jnp.exp(jnp.minimum(ratios / 2, 80))).sum()


class _Autoregression(NamedTuple):
    """A series regressed on some columns and on its own past.

    Attributes:
        vectors: The first lag, the second lag and the residual after the first, of length one.
        rho: The autocorrelation at lag one.
        partial: The partial autocorrelation at lag two.
        squares: The sum of squares about the columns alone.
    """

    vectors: tuple[Array, Array, Array]
    rho: Array
    partial: Array
    squares: Array

    @classmethod
    def of(
        cls, y: Array, first: Array, second: Array, columns: list[Array], least: Array
    ) -> "_Autoregression":
        y, first = _residual(y, columns), _unit(_residual(first, columns), least)
        squares = (y * y).sum() + least
        second = _unit(_residual(second, [*columns, first]), least)
        left = _unit(_residual(y, [first]), least)
        rho = (y * first).sum() / jnp.sqrt(squares)
        return cls((first, second, left), rho, (left * second).sum(), squares)

    def ratios(
        self, products: Array, free: Array, norm: Array, valid: Array, df: Array, points: Array
    ) -> Array:
        """Twice the log likelihood ratio of each candidate.

        Args:
            products: Its products with `vectors`.
            free: What the columns leave of its squared length `norm`.
        """
        first, second, left = products
        free, least = free - first * first, 1e-5 * norm + 1e-20
        one = jnp.where(valid, left**2 / jnp.maximum(free, least), 0)
        two = (left - self.partial * second) ** 2 / jnp.maximum(free - second * second, least)
        rest = jnp.maximum(1 - self.partial**2, 1e-6)
        two = jnp.where(valid, two, 0)
        # Older rows count if they, or the last one, help even beside the best candidate. The more
        # that candidate explains, the more they must help.
        unexplained = 1 - self.rho**2
        alone = self.rho * first + jnp.sqrt(unexplained) * left
        alone = jnp.where(valid, alone**2 / jnp.maximum(free + first * first, least), 0)
        best = one.max()
        bar = 1 + jnp.maximum((df * jnp.log1p(-jnp.minimum(best, 0.99)) / 30) ** 2, 0.2) / df
        helps = 1 - best > bar * (rest - two.max())
        helps |= (self.rho > 0) & (1 - alone.max() > bar * unexplained * (1 - best))
        share = jnp.where(helps & (self.partial > 0), two / rest, one)
        # Few independent values inflate the ratio, most of all in a random walk or if skewed.
        skew = points * (self.vectors[2] ** 3).sum() ** 2
        inflation = 1 + _BARTLETT * (1 + skew) / jnp.maximum(points * (1 - self.rho), 2)
        # A short series understates a long memory, so a hint of one counts against the candidate.
        beside = jnp.maximum(1 - alone.max(), 1e-6)
        memory = jnp.sqrt(jnp.maximum(1 - unexplained * (1 - best) / beside, 0))
        memory = jnp.where(self.rho > 0, jnp.minimum(memory / 0.2, 1), 0)
        inflation += 1.2 * jnp.maximum(self.partial, 0) * memory
        return -df * jnp.log(jnp.maximum(1 - share, 1e-6)) / inflation


def _p_value(ratio: Array) -> Array:
    return erfc(jnp.sqrt(jnp.log(jnp.maximum(ratio, 1))))


def _unit(v: Array, least: Array | float) -> Array:
    return v * lax.rsqrt((v * v).sum() + least)


def _residual(v: Array, columns: list[Array]) -> Array:
    """What orthonormal columns leave of `v`."""
    return v - sum((v * column).sum() * column for column in columns)


def _lines(t: Array, used: Array) -> list[Array]:
    """A constant and a line over the used rows, orthonormal."""
    constant = _unit(used.astype(t.dtype), 1e-30)
    return [constant, _unit(_residual(jnp.where(used, t, 0), [constant]), 1e-30)]


def _block_means(y: Array, t: Array, n: Array) -> tuple[Array, Array, Array]:
    """At most `_POINTS` means of consecutive rows, their times and their number."""
    if len(y) <= _POINTS:
        return y, t, n
    block = jnp.maximum(-(-n // _POINTS), 1)
    row, m = jnp.arange(len(y), dtype=jnp.int32), n // block
    owner = jnp.where(row < n, jnp.minimum(row // block, m - 1), _POINTS)
    first = jnp.minimum(owner * block, len(y) - 1)
    terms = jnp.stack([y - y[first], t - t[first], jnp.ones_like(y)], axis=1)
    sums = ops.segment_sum(terms, owner, _POINTS, indices_are_sorted=True)
    first = jnp.minimum(row[:_POINTS] * block, len(y) - 1)
    count = jnp.maximum(sums[:, 2], 1)
    return y[first] + sums[:, 0] / count, t[first] + sums[:, 1] / count, m


def _from_each_row(vectors: Array) -> Array:
    return lax.cumsum(vectors, axis=1, reverse=True)
