"""Huber's loss: squared for small residuals and linear for large ones."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.kernel import Rows
from jaxclust.costs import double_word
from jaxclust.costs.base import BaseCost, neighbours, ratio, segment_of, starts_of
from jaxclust.costs.double_word import DoubleWord
from jaxclust.costs.moments import check_squares

_EFFICIENT = 1.345  # standard deviations, at which the centre is 95% efficient for normal noise
_MEDIAN_GAP, _MEAN_GAP = 0.9539, 1.1284  # between two standard normal values


def huber_loss(residual: Array, threshold: Array) -> tuple[Array, Array]:
    """The loss of a residual, and its derivative."""
    clipped = jnp.clip(residual, -threshold, threshold)
    return clipped * (2 * residual - clipped), 2 * clipped


def knots(x: Array, threshold: Array) -> tuple[Array, Array, Array]:
    """The centres at which some row's loss changes form, in order: their numbers and places.

    Knot i is `x[i] - threshold`, and knot n + i is `x[i] + threshold`. Each place is given as the
    value and the signed threshold, whose sum would lose digits.
    """
    values, shifts = jnp.tile(x, 2), jnp.repeat(jnp.stack([-threshold, threshold]), len(x))
    exact = double_word.add(double_word.widen(values), double_word.widen(shifts))
    order = lax.sort((*exact, jnp.arange(len(values), dtype=jnp.int32)), num_keys=2)[2]
    return order, values[order], shifts[order]


class Profile(NamedTuple):
    """One column's loss and its derivative with the centre at each knot, as `[knot, rows]` sums."""

    values: Array
    shifts: Array
    losses: DoubleWord
    slopes: DoubleWord


def _profile(x: Array, weights: Array, threshold: Array) -> Profile:
    _, values, shifts = knots(x, threshold)
    terms = huber_loss((values[:, None] - x[None]) + shifts[:, None], threshold)
    losses, slopes = (double_word.running_sum(double_word.widen(weights[None] * t)) for t in terms)
    return Profile(values, shifts, losses, slopes)


def _least(profile: Profile, start: Array, end: Array) -> tuple[Array, Array, Array]:
    """The least loss of each range, the knot just below its centre, and the way from there."""

    def over_range(sums: DoubleWord, knot: Array) -> Array:
        return jnp.add(
            *double_word.subtract(*((sums[0][knot, i], sums[1][knot, i]) for i in (end, start)))
        )

    def bisect(below: Array, stride: Array) -> tuple[Array, None]:
        further = jnp.minimum(below + stride, len(profile.values) - 2)
        return jnp.where(over_range(profile.slopes, further) < 0, further, below), None

    strides = 2 ** jnp.arange(len(profile.values).bit_length(), dtype=jnp.int32)[::-1]
    below = lax.scan(bisect, 0 * start, strides)[0]
    falling, rising = (over_range(profile.slopes, knot) for knot in (below, below + 1))
    width = (jnp.diff(profile.values) + jnp.diff(profile.shifts))[below]
    step = width * jnp.clip(ratio(-falling, rising - falling), 0, 1)
    return jnp.maximum(over_range(profile.losses, below) + falling * step / 2, 0), below, step


class Huber(BaseCost):
    """Huber's loss about the centre that minimises it. Finds changes of level, despite outliers.

    A residual r costs `r**2` up to the threshold c, and `2 c |r| - c**2` beyond it. Columns have
    their own centres. The tables take O(n^2) memory, so long series are better served by `L1`.

    Attributes:
        threshold: In the data's units: a number, or one for each column. By default 1.345
            standard deviations of the noise, judged from the differences of neighbouring rows.
    """

    threshold: Any = None

    likelihood: ClassVar[bool] = False
    shifts: ClassVar[bool] = True
    effort: ClassVar[float] = 500.0
    domain: ClassVar[str] = "a positive threshold"

    @classmethod
    def table_size(cls, n: int, d: int) -> float:
        return 16.0 * n * d

    def min_size(self, d: int) -> int:
        return 2  # alone in a segment, an outlier would cost nothing

    def accepts(self, x: Array) -> Array:
        return jnp.full(x.shape, self.threshold is None or jnp.all(self.threshold > 0))

    def check(self, rows: Rows) -> Array:
        return jnp.maximum(super().check(rows), check_squares(rows))

    def thresholds(self, x: Array, weights: Array) -> Array:
        """The threshold of each column. One beyond the column's range acts as the range does."""
        first, second, paired = neighbours(x, weights)
        gaps = jnp.where(paired, jnp.abs(second - first), jnp.nan)
        ordered, count = jnp.sort(gaps, axis=0), paired.sum(dtype=jnp.int32)
        median = (ordered[(count - 1) // 2] + ordered[count // 2]) / (2 * _MEDIAN_GAP)
        noise = jnp.where(median > 0, median, jnp.nanmean(gaps, axis=0) / _MEAN_GAP)
        wanted = _EFFICIENT * noise if self.threshold is None else self.threshold
        seen = jnp.where(weights[:, None] > 0, x, jnp.nan)
        extent = jnp.nanmax(seen, axis=0) - jnp.nanmin(seen, axis=0)
        return jnp.where(extent > 0, jnp.minimum(jnp.asarray(wanted, x.dtype), extent), 1)

    def prepare(self, x: Array, weights: Array) -> Profile:
        return jax.vmap(_profile, (1, None, 0))(x, weights, self.thresholds(x, weights))

    def score(self, tables: Profile, start: Array, end: Array) -> Array:
        return jax.vmap(lambda profile: _least(profile, start, end)[0])(tables).sum(axis=0)

    def residuals(self, rows: Rows, ends: Array) -> Array:
        """`x` less the centre of its segment."""
        start = jnp.minimum(starts_of(ends), ends - 1)
        labels = jnp.minimum(segment_of(ends, rows.size), len(ends) - 1)

        def of_column(x: Array, profile: Profile) -> Array:
            _, below, step = _least(profile, start, ends)
            return (x - profile.values[below][labels]) - (profile.shifts[below] + step)[labels]

        tables = lax.stop_gradient(self.prepare(rows.x, rows.weights))
        return jax.vmap(of_column, (1, 0), 1)(rows.x, tables)

    def total(self, rows: Rows, ends: Array) -> Array:
        thresholds = self.thresholds(rows.x, rows.weights)[None]
        return (rows.weights[:, None] * huber_loss(self.residuals(rows, ends), thresholds)[0]).sum()
